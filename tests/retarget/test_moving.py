import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.demo import eight_schools
from pymc_reweight.io.container import groups_of
from tests.helpers import (
    Regression,
    assert_moments,
    eight_schools_truth,
    group,
    posterior,
    quadrature,
    reloaded,
    scalar_case,
    scalar_truth,
)
from tests.retarget.counting import CHECKED_ROWS, counted_model

pytestmark = pytest.mark.once


def change(*args, **options):
    return pmr.change_prior(*args, **{"progressbar": False, "random_seed": 0, **options})


@pytest.mark.parametrize(
    ("dimension", "mean", "sd", "moves"),
    [(3, 0, 2, False), (3, 2, 0.4, True), (3, 9, 0.2, True), (60, 0.5, 0.3, True)],
)
def test_auto_moves_draws_only_where_weights_fail(rng, dimension, mean, sd, moves, tmp_path):
    case = Regression.simulate(rng, dimension)
    new = change(case.fit(rng), {"beta": pm.Normal.dist(mean, sd)}, model=case.model())
    assert (pmr.diagnose(reloaded(new, tmp_path)).path != ("ratio",)) == moves
    assert_moments(new, "beta", *case.moments(mean, sd))
    fitted = group(new, "posterior")["beta"].values @ case.x.T
    np.testing.assert_allclose(group(new, "posterior")["fitted"], fitted, atol=1e-10)
    np.testing.assert_allclose(group(new, "log_likelihood")["y"], stats.norm.logpdf(case.y, fitted))


@pytest.mark.parametrize(
    ("prior", "law", "target", "new_law", "observed", "noise"),
    [
        (lambda: pm.HalfNormal("x"), stats.halfnorm(), pm.Normal.dist(), stats.norm(), -0.3, 0.5),
        (
            lambda: pm.Uniform("x"),
            stats.uniform(),
            pm.Uniform.dist(0, 2),
            stats.uniform(0, 2),
            0.9,
            0.4,
        ),
        (
            lambda: pm.Uniform("x"),
            stats.uniform(),
            pm.Uniform.dist(0, 2),
            stats.uniform(0, 2),
            1.7,
            0.05,
        ),
        (
            lambda: pm.Normal("x", 0, 0.3),
            stats.norm(0, 0.3),
            pm.Flat.dist(),
            stats.uniform(-20, 40),
            3.0,
            1.0,
        ),
        (
            lambda: pm.Normal("x"),
            stats.norm(),
            stats.triang(0.5, 2, 2),
            stats.triang(0.5, 2, 2),
            0.5,
            1.0,
        ),
    ],
)
def test_another_support_or_transform(rng, prior, law, target, new_law, observed, noise):
    model, fit = scalar_case(rng, prior, law, observed, noise)
    assert_moments(
        change(fit, {"x": target}, model=model), "x", *scalar_truth(new_law, observed, noise)[:2]
    )


def test_a_mirror_mode_is_found(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.HalfNormal("x", 2) ** 2, 0.3, observed=4.0)
    new = change(
        posterior(x=rng.normal(2, 0.075, 4000)), {"x": pm.Normal.dist(0.5, 2)}, model=model
    )
    truth = quadrature(
        lambda x: stats.norm.logpdf(x, 0.5, 2) + stats.norm.logpdf(4, x**2, 0.3), -5, 5
    )
    assert_moments(new, "x", *truth[:2])


def test_hierarchical_model_against_quadrature(schools):
    model, fit = schools
    new = change(fit, {"mu": pm.Normal.dist(0, 1), "tau": pm.LogNormal.dist(3.5, 0.2)}, model=model)
    truth = eight_schools_truth(1, stats.lognorm(0.2, scale=np.exp(3.5)).logpdf)
    for name in ("mu", "tau"):
        assert_moments(new, name, *truth[name])
    assert "posterior_predictive" not in groups_of(new)


@pytest.mark.parametrize("method", ["auto", "bridge"])
def test_second_model_with_other_data(rng, method):
    old = Regression.simulate(rng, 3)
    new = Regression(old.x[:20] * 1.1, old.y[:20])
    result = change(old.fit(rng), new.model(1, 2), model=old.model(), method=method)
    assert_moments(result, "beta", *new.moments(1, 2))
    fitted = group(result, "posterior")["beta"].values @ new.x.T
    np.testing.assert_allclose(group(result, "posterior")["fitted"], fitted, atol=1e-10)
    np.testing.assert_allclose(
        group(result, "log_likelihood")["y"], stats.norm.logpdf(new.y, fitted)
    )
    np.testing.assert_array_equal(group(result, "observed_data")["y"], new.y)
    np.testing.assert_array_equal(group(result, "constant_data")["x"], new.x)
    with pytest.raises(ValueError, match="already re-targeted"):
        change(result, {"beta": pm.Normal.dist()}, model=old.model(1, 2))
    again = change(result, {"beta": pm.Normal.dist(2, 0.2)}, model=new.model(1, 2))
    assert_moments(again, "beta", *new.moments(2, 0.2))


def test_second_model_cancels_an_equal_likelihood(schools):
    model, fit = schools
    new = change(fit, eight_schools(5.0, 5.0), model=model)
    assert '"changed": ["mu", "tau"]' in group(new, "weights").attrs["settings"]
    assert "posterior_predictive" in groups_of(new)


def test_a_lifted_potential_is_wider_support(rng):
    with pm.Model() as old:
        pm.Potential("positive", pt.switch(pm.Normal("x") > 0, 0, -np.inf))
    with pm.Model() as new:
        pm.Normal("x")
    assert_moments(change(posterior(x=np.abs(rng.normal(size=4000))), new, model=old), "x", 0, 1)


def test_draws_must_belong_to_the_model(rng, schools):
    case = Regression.simulate(rng, 2)
    model = case.model()
    pm.set_data({"x": case.x + 1}, model=model)
    with pytest.raises(ValueError, match="data 'x' differ"):
        change(case.fit(rng), {"beta": pm.Normal.dist(5, 0.1)}, model=model)
    with pytest.raises(ValueError, match="log_prior of 'beta'"):
        change(case.fit(rng), {"beta": pm.Normal.dist(5, 0.1)}, model=case.model(sd=1))
    with pytest.raises(ValueError, match="do not belong to this model"):
        change(schools[1], {"mu": pm.Normal.dist()}, model=eight_schools(20, 5), method="bridge")


@pytest.mark.parametrize(("method", "budget"), [("auto", 450), ("bridge", 3000), ("bridge", 9000)])
def test_budget_is_a_hard_cap(rng, method, budget):
    model, fit, likelihood = counted_model(rng)
    with pytest.warns(pmr.UnreliableWeightsWarning, match=f"budget of {budget:,}"):
        change(fit, {"x": pm.Normal.dist(9, 0.2)}, model=model, method=method, budget=budget)
    assert budget / 2 < likelihood.calls <= budget + CHECKED_ROWS


def test_discrete_and_continuous_variables_move_together(rng):
    with pm.Model() as model:
        k = pm.Categorical("k", [0.5, 0.3, 0.2])
        pm.Normal(
            "y", pm.Normal("x", shape=2) + pt.as_tensor([0.0, 1.0, 2.0])[k], observed=[1.0, 2.0]
        )

    def exact(chances, centre):
        mass = chances * stats.norm.pdf([[1.0], [2.0]], centre + np.arange(3), np.sqrt(2)).prod(
            axis=0
        )
        return stats.rv_discrete(values=(range(3), mass / mass.sum()))

    k = exact([0.5, 0.3, 0.2], 0).rvs(size=4000, random_state=rng)
    fit = posterior(k=k, x=rng.normal(([1.0, 2.0] - k[:, None]) / 2, np.sqrt(0.5)))
    new = change(
        fit,
        {"x": pm.Normal.dist(3, 1), "k": pm.Categorical.dist([0.01, 0.1, 0.89])},
        model=model,
        method="bridge",
    )
    law = exact([0.01, 0.1, 0.89], 3)
    assert_moments(new, "k", law.mean(), law.std())
    assert_moments(new, "x", (np.array([4.0, 5.0]) - law.mean()) / 2, np.sqrt(0.5 + law.var() / 4))


def test_many_discrete_values_are_refused_by_name(rng):
    with pm.Model() as model:
        pm.Bernoulli("z", 0.5, shape=100)
    fit, priors = posterior(z=rng.integers(2, size=(400, 100))), {"z": pm.Bernoulli.dist(0.1)}
    with pytest.raises(ValueError, match=r"\['z'\] hold 100"):
        change(fit, priors, model=model, method="bridge")
    with pytest.warns(pmr.UnreliableWeightsWarning, match="Marginalise"):
        change(fit, priors, model=model)


def test_an_improper_posterior_is_not_called_reliable(rng):
    with pm.Model() as model:
        pm.Normal("x")
    with pytest.warns(pmr.UnreliableWeightsWarning):
        change(
            posterior(x=rng.normal(size=4000)), {"x": pm.Flat.dist()}, model=model, method="bridge"
        )


def test_separate_modes_get_their_new_weights(rng):
    with pm.Model() as model:
        pm.Normal("y", pt.abs(pm.Normal("x", 0, 10)), 0.05, observed=5.0)
    fit = posterior(x=rng.choice([-1, 1], 4000) * rng.normal(5, 0.05, 4000))
    new = change(fit, {"x": pm.Normal.dist(0.5, 2)}, model=model, method="bridge")
    truth = quadrature(
        lambda x: stats.norm.logpdf(x, 0.5, 2) + stats.norm.logpdf(5, abs(x), 0.05), -6, 6
    )
    assert_moments(new, "x", *truth[:2])


@pytest.mark.parametrize("method", ["auto", "bridge", "moment_match"])
def test_a_log_of_minus_800(rng, method, recwarn):
    with pm.Model() as model:
        x = pm.Gamma("x", 0.002, 1.0)
        pm.Deterministic("small", x < 1e-100)
    logs = np.log(rng.gamma(1.002, size=4000)) + np.log(rng.random(4000)) / 0.002
    assert logs.min() < -800
    fit = posterior(x=np.exp(logs), small=logs < np.log(1e-100))
    new = change(fit, {"x": pm.Gamma.dist(0.003, 1.0)}, model=model, method=method)
    if method == "moment_match":
        assert "rounded onto a bound" in pmr.diagnose(new).advice
    else:
        p = special.gammainc(0.003, 1e-100)
        assert_moments(new, "small", p, np.sqrt(p * (1 - p)), truth_error=1e-3)


def test_seed_and_progress(rng, capsys):
    case = Regression.simulate(rng, 2)
    fit, model, priors = case.fit(rng), case.model(), {"beta": pm.Normal.dist(9, 0.2)}
    first = change(fit, priors, model=model)
    assert capsys.readouterr().out == ""
    second = change(fit, priors, model=model, progressbar=True)
    assert "evaluations" in capsys.readouterr().out
    assert group(first, "posterior").equals(group(second, "posterior"))
