"""Cross-validation and influence, against each fold's exact answer."""

from concurrent.futures import ThreadPoolExecutor

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from tests.helpers import Regression, Z, posterior, quadrature, unreliable
from tests.retarget.other_models import Mixed, on_a_grid

QUIET = {"progressbar": False, "random_seed": 0}


def fitted(model):
    return pmr.sample_importance(model=model, **QUIET)


def assert_scores(found, exact):
    assert found.reliable, found.folds
    miss = np.abs(np.ravel(found.elpd_i) - exact)
    np.testing.assert_array_less(miss, Z * np.ravel(found.mcse_i) + 1e-3)
    assert found.mcse_i.max() < 0.25 and np.isclose(found.elpd, found.elpd_i.sum())


def exact_score(case, kept, scored):
    """That of a conjugate regression's rows `scored`, given those that are `kept`."""
    both = np.union1d(kept, scored)
    return np.subtract(*(Regression(case.x[r], case.y[r]).log_evidence() for r in (both, kept)))


@pytest.fixture(scope="module")
def wide():
    """Many coefficients and some outliers, so that weights fail for several rows."""
    case = Regression.simulate(rng := np.random.default_rng(0), 10, 30)
    case.y[:2] += [8, -5]
    return case, case.model(), case.fit(rng, rho=0.3)


@pytest.fixture(scope="module", params=[True, False], ids=["centred", "non-centred"])
def hierarchy(request):
    case = Mixed.simulate(np.random.default_rng(1), 8, 120, tau=1.5, is_centred=request.param)
    case.table.loc[case.table["group"] == "g02", "y"] += 6
    options = {"chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    fit = pm.sample(model=(model := case.model()), **options, **QUIET)
    without = [case.rows(case.table["group"] != g).truth() for g in case.coords["group"]]
    return case, model, fit, without


def test_each_row(wide):
    case, model, fit = wide
    found, rows = pmr.cross_validate(fit, model=model, **QUIET), np.arange(30)
    assert_scores(found, [exact_score(case, np.delete(rows, k), [k]) for k in rows])
    assert (found.folds["pareto_k"] > 0.7).sum() >= 3 and "elpd" in str(found)
    with pytest.warns(UserWarning):
        table = az.compare({"ours": found, "psis": az.loo(fit, pointwise=True)})
    assert len(table) == 2


def test_k_folds_are_the_same_for_every_seed_and_executor(wide):
    case, model, fit = wide
    found, rows = pmr.cross_validate(fit, model=model, k=4, **QUIET), np.arange(30)
    folds = [np.random.default_rng(0).permutation(30)[k::4] for k in range(4)]
    exact = {k: exact_score(case, np.setdiff1d(rows, f), [k]) for f in folds for k in f}
    assert_scores(found, [exact[k] for k in rows])
    with ThreadPoolExecutor(2) as pool:
        again = pmr.cross_validate(fit, model=model, k=4, executor=pool, **QUIET)
    np.testing.assert_allclose(again.elpd_i, found.elpd_i, 1e-6)


@pytest.mark.parametrize("horizon", [1, 3])
def test_the_future(rng, horizon):
    y = np.zeros(61)
    for t in range(60):
        y[t + 1] = 0.7 * y[t] + rng.normal() + 5 * (t == 40)
    case = Regression(np.column_stack([np.ones(60), y[:-1]]), y[1:])
    options = {"model": case.model(), **QUIET}
    found = pmr.cross_validate(
        fit := case.fit(rng), min_observations=10, forecast_horizon=horizon, **options
    )
    starts = range(10, 61 - horizon)
    assert_scores(found, [exact_score(case, range(t), range(t, t + horizon)) for t in starts])
    assert list(found.folds.index) == list(starts) and len(az.compare({1: found, 2: found})) == 2
    with pytest.raises(ValueError, match="also predictors of its other rows"):
        pmr.cross_validate(fit, **options)


def test_each_group(hierarchy):
    case, model, fit, without = hierarchy
    exact = case.truth()[1] - np.array([evidence for _, evidence in without])
    for group_by in ("group", "g", case.table["group"]):
        assert_scores(
            found := pmr.cross_validate(fit, model=model, group_by=group_by, **QUIET), exact
        )
    assert list(found.folds.index) == case.coords["group"]


def test_folds_of_groups(hierarchy):
    case, model, fit, _ = hierarchy
    found = pmr.cross_validate(fit, model=model, group_by="group", k=3, **QUIET)
    labels, exact = np.array(case.coords["group"]), {}
    for fold in (labels[np.random.default_rng(0).permutation(8)[k::3]] for k in range(3)):
        kept = ~case.table["group"].isin(fold)
        for g in fold:
            exact[g] = (
                case.rows(kept | (case.table["group"] == g)).truth()[1] - case.rows(kept).truth()[1]
            )
    assert_scores(found, [exact[g] for g in labels])


def test_influence_of_groups(hierarchy, tmp_path):
    case, model, fit, without = hierarchy
    table = pmr.influence(fit, model=model, group_by="group", **QUIET)
    assert table["reliable"].all()
    for label, (truth, _) in zip(case.coords["group"], without):
        found = table.loc[label]
        # The group's own effect is back at its prior.
        truth.loc[f"u[{label}]"] = 0, np.hypot(*truth.loc["tau"])
        for column in ("mean", "sd"):
            miss = (found[column] - truth[column]) / found[f"mcse_{column}"]
            assert (miss[truth.index].abs() < Z + 0.5).all(), miss
    assert table.xs("tau", level=1)["shift"].idxmin() == "g02"
    assert len(pmr.plot_sensitivity(table, var_names="tau").axes) == 1
    plt.close("all")


def test_influence_of_rows_on_a_quantity(wide):
    case, model, fit = wide
    quantities = {"positive": lambda d: d["beta"].sel(term="b0") > d["beta"].sel(term="b1")}
    table = pmr.influence(fit, model=model, var_names=[], quantities=quantities, **QUIET)
    for k, found in enumerate(table.itertuples()):
        mean, covariance = Regression(*(np.delete(x, k, 0) for x in (case.x, case.y))).exact()
        contrast = np.eye(10)[0] - np.eye(10)[1]
        exact = stats.norm.cdf(contrast @ mean / np.sqrt(contrast @ covariance @ contrast))
        assert abs(found.mean - exact) < Z * np.sqrt(exact * (1 - exact) / found.ess) + 2e-3


def test_a_plot_of_many_rows_shows_the_most_influential(rng):
    case = Regression.simulate(rng, 1, 60)
    case.x[17], case.y[17] = 3, 20
    table = pmr.influence(case.fit(rng), model=case.model(), var_names="beta", **QUIET)
    labels = [x.get_text() for x in pmr.plot_sensitivity(table).axes[0].get_yticklabels()]
    assert len(labels) == 40 and labels[0] == "17"
    plt.close("all")


def test_two_effects_for_each_group_under_a_count_likelihood(rng):
    g, x = np.repeat(range(6), 12), rng.normal(size=72)
    y = rng.poisson(rng.gamma(4, 2, 6)[g] * np.exp(rng.normal(0, 0.3, 6)[g] * x))
    with pm.Model() as model:
        rate = pm.Gamma("rate", 4, 4 / pm.LogNormal("mean", 2, 1), shape=6)
        pm.Poisson("y", rate[g] * np.exp(pm.Normal("b", 0, 0.3, shape=6)[g] * x), observed=y)
    t, b = np.linspace(0, 4.5, 500)[:, None], np.linspace(-1.5, 1.5, 600)
    logs, beta = [], 4 / np.exp(t)
    for own in g == np.arange(6)[:, None]:
        n, exposure = y[own].sum(), np.exp(np.outer(b, x[own])).sum(1)
        given = b * (x[own] @ y[own]) + 4 * np.log(beta) - (4 + n) * np.log(beta + exposure)
        given += special.gammaln(4 + n) - special.gammaln(4) - special.gammaln(y[own] + 1).sum()
        logs.append(
            special.logsumexp(given + stats.norm.logpdf(b, 0, 0.3), 1) + np.log(b[1] - b[0])
        )
    whole = stats.norm.logpdf(t[:, 0], 2, 1) + np.sum(logs, axis=0)
    exact = special.logsumexp(whole) - special.logsumexp(whole - logs, axis=1)
    assert_scores(pmr.cross_validate(fitted(model), model=model, group_by=g, **QUIET), exact)


def test_a_discrete_label_for_each_row_is_summed_out(rng):
    """The labels never change, so plain weights would look perfect and miss their prior."""
    z = rng.random(50) < 0.3
    y = rng.normal(20 * z)
    with pm.Model() as model:
        pm.Normal("y", 20 * pm.Bernoulli("z", pm.Uniform("p"), shape=50), observed=y)
    fit = posterior(
        p=rng.beta(1 + z.sum(), 51 - z.sum(), 4000), z=np.tile(z.astype(int), (4000, 1))
    )
    exact = np.log(np.where(z, z.sum(), 50 - z.sum()) / 51) + stats.norm.logpdf(y, 20 * z)
    assert_scores(pmr.cross_validate(fit, model=model, **QUIET), exact)


def test_a_row_that_bounds_a_parameter(rng):
    y = np.append(rng.uniform(0, 1, 9), 1.3)
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Pareto("top", 1, 0.1), observed=y)
    fit = posterior(top=stats.pareto(11, scale=1.3).rvs(4000, random_state=rng))
    tops = np.array([np.delete(y, k).max() for k in range(10)])
    exact = np.log(10 / 11) + 10 * np.log(tops) - 11 * np.log(1.3)
    assert_scores(pmr.cross_validate(fit, model=model, **QUIET), exact)


def test_a_mode_that_appears_once_a_row_is_left_out():
    y = np.array([-5.0, -4.9, 4.9, 5.0, 5.1])
    with pm.Model() as model:
        pm.StudentT("y", 4, mu=pm.Normal("mu", 0, 10), sigma=0.3, observed=y)

    def truth(rows):
        return quadrature(
            lambda t: stats.t.logpdf(rows[:, None], 4, t, 0.3).sum(0) - t**2 / 200, -9, 9
        )

    fit, without = fitted(model), np.array([truth(np.delete(y, k)) for k in range(5)])
    assert_scores(pmr.cross_validate(fit, model=model, **QUIET), truth(y)[2] - without[:, 2])
    table = pmr.influence(fit, model=model, **QUIET)
    np.testing.assert_array_less(np.abs(table["mean"] - without[:, 0]), Z * table["mcse_mean"])


def test_rows_whose_absence_moves_the_mass_to_another_mode(rng):
    """Their score then rests on the fit's own mode, which has little mass without them."""
    y, groups = rng.normal(np.repeat([6, 0], [8, 12]), 0.2), np.repeat(range(4), [4, 4, 5, 7])
    with pm.Model() as model:
        pm.StudentT("y", 3, mu=pm.Normal("mu", 0, 10), sigma=0.3, observed=y)

    def evidence(rows):
        return quadrature(
            lambda t: stats.t.logpdf(rows[:, None], 3, t, 0.3).sum(0) - t**2 / 200, -5, 12
        )[2]

    found = pmr.cross_validate(fit := fitted(model), model=model, group_by=groups, **QUIET)
    assert_scores(found, [evidence(y) - evidence(y[groups != k]) for k in range(4)])
    found = pmr.cross_validate(fit, model=model, min_observations=10, **QUIET)
    assert_scores(found, np.diff([evidence(y[:k]) for k in range(10, 21)]))


def test_the_future_of_a_level_that_shifts_and_returns(rng):
    """In the fit, the level is correlated with the scale. That does not lead to the other mode."""
    y = rng.normal(np.repeat([0, 6, 0], [6, 11, 18]), 0.3)
    with pm.Model() as model:
        pm.StudentT("y", 2, mu=pm.Normal("mu", 0, 10), sigma=pm.LogNormal("s", -1, 0.3), observed=y)
    grids = np.meshgrid(np.linspace(-10, 16, 1001), np.linspace(-3.5, 2.5, 120))
    mu, log_s = (x.ravel() for x in grids)
    logs = np.cumsum(stats.t.logpdf(y[:, None], 2, mu, np.exp(log_s)), axis=0)
    logs += stats.norm.logpdf(mu, 0, 10) + stats.norm.logpdf(log_s, -1, 0.3)
    found = pmr.cross_validate(fitted(model), model=model, min_observations=4, **QUIET)
    assert_scores(found, np.diff(special.logsumexp(logs, axis=1))[3:])


def test_seasons_are_not_taken_for_lags(rng):
    x = np.column_stack([f(np.pi * np.arange(48) / 6) for f in (np.sin, np.cos)])
    case, rows = Regression(x, 10 * x[:, 0] + rng.normal(size=48)), np.arange(48)
    found = pmr.cross_validate(case.fit(rng), model=case.model(), **QUIET)
    assert_scores(found, [exact_score(case, np.delete(rows, k), [k]) for k in rows])


def test_potentials(rng):
    y = rng.normal(1, 1, 12)

    def build(likelihood):
        with pm.Model() as model:
            pm.Potential("penalty", -2 * (mu := pm.Flat("mu")) ** 2)
            likelihood(mu)
        return model

    def log_evidence(rows):
        return on_a_grid(
            lambda t: stats.norm.logpdf(rows[:, None], t).sum(0) - 2 * t**2, [-4], [4], 200
        )[2]

    exact = [log_evidence(y) - log_evidence(np.delete(y, k)) for k in range(12)]
    model = build(lambda mu: pm.Normal("y", mu, observed=y))
    assert_scores(pmr.cross_validate(fitted(model), model=model, **QUIET), exact)
    model = build(lambda mu: pm.Potential("rows", pm.logp(pm.Normal.dist(mu), y)))
    assert_scores(pmr.cross_validate(fitted(model), model=model, var_name="rows", **QUIET), exact)
    model = build(
        lambda mu: (
            pm.Normal("y", mu, observed=y),
            pm.Potential("tilt", 0 * mu * y**2 + mu * y / 99),
        )
    )
    with pytest.raises(ValueError, match="Potential 'tilt' holds data"):
        pmr.cross_validate(fitted(model), model=model)


def lagged(y, transform, rho):
    return pm.Poisson("y", np.exp(1 + rho * transform(y[:-1])), observed=y[1:])


COUNTS = np.random.default_rng(0).poisson(6, 50)
SERIES = np.random.default_rng(0).normal(size=50)


@pytest.mark.parametrize(
    ("likelihood", "message"),
    [
        (lambda r: pm.MvNormal("y", 0, np.eye(50) + r**2, observed=SERIES), "one density for all"),
        (lambda r: pm.AR("y", r[None], init_dist=pm.Normal.dist(), observed=SERIES), "one density"),
        (lambda r: lagged(COUNTS, np.log1p, r / 10), "also predictors"),
        (
            lambda r: pm.Normal("y", r * pm.Data("all", SERIES)[:-2], observed=SERIES[2:]),
            "also pred",
        ),
        (lambda r: pm.Normal("y", (r * (SERIES - r))[:-1], observed=SERIES[1:]), "also predictors"),
        (
            lambda r: pm.Normal("w", pm.Normal("y", r, observed=SERIES), observed=SERIES),
            "'w' depends",
        ),
        (lambda r: pm.Normal("y", r + pm.Flat("own", shape=50), observed=SERIES), "improper"),
    ],
)
def test_rows_that_cannot_be_left_out_are_refused(rng, likelihood, message):
    with pm.Model() as model:
        likelihood(pm.Normal("r"))
    fit = fitted(model)
    with pytest.raises(ValueError, match=message):
        pmr.cross_validate(fit, model=model, var_name="y", **QUIET)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"var_name": "beta"}, "observes no variable 'beta'"),
        ({"group_by": [1, 2]}, "a label for each row"),
        ({"group_by": "trem"}, "no dim or column.*term"),
        ({"group_by": "term"}, "do not each belong"),
        ({"group_by": [0] * 30}, "one group"),
        ({"group_by": [None, *range(29)]}, "no label for 1 rows"),
        ({"k": 31}, "only 30"),
        ({"k": 3, "min_observations": 5}, "not both"),
        ({"min_observations": 30}, "only 30 steps"),
        ({"forecast_horizon": 2}, "Give min_observations"),
    ],
)
def test_bad_requests(wide, options, message):
    with pytest.raises(ValueError, match=message):
        pmr.cross_validate(wide[2], model=wide[1], **options)


def test_a_fold_that_cannot_be_afforded_says_so(wide):
    with unreliable("budget of 3,000"):
        found = pmr.cross_validate(wide[2], model=wide[1], budget=3000, **QUIET)
    assert found.warning and not found.reliable_i.all() and found.reliable_i.any()


def test_draws_of_another_model_are_not_taken_on_trust(wide, rng):
    case, model, _ = wide
    narrow = posterior(beta=rng.normal(case.moments()[0], 0.02, (4000, 10)))
    found, rows = pmr.cross_validate(narrow, model=model, **QUIET), np.arange(30)
    assert_scores(found, [exact_score(case, np.delete(rows, k), [k]) for k in rows])
