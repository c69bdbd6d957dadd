import io

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from benchmarks import manifolds
from tests.helpers import Regression, Z, posterior, reloaded, weights_of
from tests.retarget.conjugate import Trial, benefit, sceptical


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def line(axes, label):
    return next(found.get_data() for found in axes.lines if found.get_label() == label)


def rendered(figure):
    with plt.rc_context({"svg.fonttype": "none"}):
        figure.savefig(buffer := io.StringIO(), format="svg")
    return buffer.getvalue()


def test_weights_plot_shows_the_exact_mass(rng, tmp_path):
    result = reloaded(pmr.reweight(posterior(x=rng.normal(size=1000)), lambda d: d["x"]), tmp_path)
    figure = pmr.plot_weights(result)
    np.testing.assert_allclose(
        line(figure.axes[0], "weights")[1][1:], np.cumsum(np.sort(weights_of(result))[::-1])
    )
    assert "Pareto fit" in rendered(figure)


def test_a_mode_without_weight_is_absent(rng):
    x = rng.normal(size=4000) + rng.choice([-10, 10], 4000)
    result = pmr.reweight(posterior(x=np.where(x < -12, np.nan, x)), np.where(x > 0, 0, -np.inf))
    with pytest.warns(UserWarning, match="NaN"):
        grid, density = line(pmr.plot_shift(result).axes[0], "after")
    assert grid.min() > 0
    assert np.trapezoid(density, grid) == pytest.approx(1, abs=0.01)


def test_density_is_right_at_a_bound_and_the_target_is_drawn(rng, tmp_path):
    result = pmr.match_marginals(posterior(x=rng.exponential(size=40_000)), {"x": stats.uniform()})
    axes = pmr.plot_shift(reloaded(result, tmp_path)).axes[0]
    for side in ("after", "target"):
        grid, density = line(axes, side)
        assert 0 <= grid.min() < grid.max() < 1.001
        np.testing.assert_allclose(density, 1, atol=0.05)


def test_discrete_variables_get_probabilities(rng):
    result = pmr.match_marginals(
        posterior(k=rng.integers(3, size=4000)), {"k": stats.binom(2, 0.5)}
    )
    bars = {bars.get_label(): bars.datavalues for bars in pmr.plot_shift(result).axes[0].containers}
    np.testing.assert_allclose([bars["after"], bars["target"]], [[0.25, 0.5, 0.25]] * 2)


def test_moved_draws_keep_their_before(rng, tmp_path):
    case = Regression.simulate(rng, 3)
    moved = pmr.change_prior(
        case.fit(rng), {"beta": pm.Normal.dist(9, 0.2)}, model=case.model(), random_seed=0
    )
    result = reloaded(moved, tmp_path)
    (axes,) = pmr.plot_shift(result, var_names="beta", coords={"term": ["b1"]}, kind="ecdf").axes
    assert axes.get_title() == "beta[b1]"
    for side, (mean, sd) in (("before", case.moments()), ("after", case.moments(9, 0.2))):
        x, mass = line(axes, side)
        assert abs(np.interp(0.5, mass, x) - mean[1]) < Z * 1.26 * sd[1] / np.sqrt(2000)
    assert pmr.plot_adaptation(result).axes[2].lines[0].get_ydata()[-1] == 1


def test_sensitivity_marks_unreliable_priors(rng):
    case = Regression.simulate(rng, 2)
    grid = {"$5 or $6": {"beta": pm.Normal.dist(0, 2)}, "<far>": {"beta": pm.Normal.dist(5, 0.1)}}
    with pytest.warns(pmr.UnreliableWeightsWarning):
        table = pmr.sensitivity(case.fit(rng), grid, model=case.model(), method="ratio")
    figure = pmr.plot_sensitivity(table, var_names="beta", coords={"term": "b1"})
    (axes,) = figure.axes
    assert line(axes, "not reliable")[0] == table.loc[("<far>", "beta[b1]"), "mean"]
    assert "$5 or $6" in rendered(figure)
    (band,) = (x for x in axes.patches if x.get_label() == "old interval")
    old = table.loc[("<far>", "beta[b1]"), ["old_ci_lower", "old_ci_upper"]]
    drawn = band.get_window_extent().transformed(axes.transData.inverted())
    np.testing.assert_allclose(drawn.intervalx, old.to_numpy(float))


def test_spectrum_and_adaptation(rng, tmp_path):
    fit = pmr.proposals.LowRankGaussian.fit(
        rng.normal(size=(500, 30)) * np.append([0.1, 3], np.ones(28))
    )
    np.testing.assert_allclose(
        np.sort(line(pmr.plot_spectrum(fit).axes[0], "kept: 2")[1]), [0.01, 9], rtol=0.3
    )
    estimate = pmr.rare_event(lambda x: np.abs(x[:, 0]), 10, above=4, random_seed=0)
    for source in (estimate, reloaded(estimate.idata, tmp_path)):
        assert pmr.plot_spectrum(source).axes[0].lines[0].get_ydata()[0] > 16
        assert pmr.plot_adaptation(source).axes[0].lines[0].get_ydata()[-1] > 0.1


def test_design(tmp_path):
    design = pmr.fill_space(manifolds.torus, manifolds.TORUS_BOX, 200, random_seed=0)
    for source in (design, reloaded(design.to_idata(), tmp_path)):
        axes = pmr.plot_design(source).axes
        assert [each.get_title() for each in axes] == ["inputs"] + ["outputs"] * 3
        np.testing.assert_array_equal(axes[0].collections[0].get_offsets(), design.inputs)


def test_names_stay_text(rng, tmp_path):
    name, labels = "coût_$x^$ <b>", ["a/b", r"$\bad$"]
    fit = posterior({name: ["où"]}, {"où": labels}, **{name: rng.normal(size=(4000, 2))})
    with pytest.warns(pmr.UnreliableWeightsWarning):
        result = reloaded(pmr.match_marginals(fit, {name: stats.norm(2, 1)}), tmp_path)
    text = rendered(pmr.plot_shift(result))
    assert all(f"coût_$x^$ &lt;b&gt;[{label}]" in text for label in labels)
    page = pmr.diagnose(result)._repr_html_()
    assert "&lt;b&gt;" in page
    assert "<b>" not in page


def test_requests_that_cannot_be_drawn(rng):
    result = pmr.reweight(posterior(x=rng.normal(size=(400, 50))), np.zeros(400))
    with pytest.raises(ValueError, match="50 panels.*var_names"):
        pmr.plot_shift(result)
    with pytest.raises(ValueError, match="no eigenvalue"):
        pmr.plot_spectrum(result)


def test_both_priors_are_drawn_with_their_own_densities(rng):
    trial = Trial(1.0, prior_sd=3.0)
    options = {"model": trial.model(), "priors": sceptical(1.0)}
    axes = pmr.plot_shift(pmr.change_prior(trial.fit(rng), **options), **options).axes[0]
    for label, sd in (("old prior", 3), ("new prior", 1)):
        grid, density = line(axes, label)
        np.testing.assert_allclose(density, stats.norm.pdf(grid, 0, sd), rtol=1e-6)


def test_the_pictures_of_an_audit_and_a_tipping_point(rng):
    trial, options = Trial(2.5, prior_sd=0.8), {"random_seed": 0, "progressbar": False}
    fit, options["model"] = trial.fit(rng), trial.model()
    audit = pmr.audit_priors(fit, quantities={"$a$ & b": benefit}, **options)
    figure, row = pmr.plot_audit(audit), audit.table.iloc[0]
    assert row["shift"] in line(figure.axes[0], row["diagnosis"])[0]
    assert "$a$ &amp; b" in rendered(figure)
    found = pmr.tipping_point(fit, sceptical, benefit, bounds=(0.1, 2), **options)
    axes = pmr.plot_tipping_point(found).axes[0]
    assert line(axes, f"tips at {found.value:.3g}")[0][0] == found.value
