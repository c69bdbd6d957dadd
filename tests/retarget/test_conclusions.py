"""Quantities, Bayes factors and tipping points."""

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.demo import EFFECTS, ERRORS
from tests.helpers import (
    Regression,
    Z,
    assert_moments,
    eight_schools_truth,
    group,
    posterior,
    quadrature,
)
from tests.retarget.conjugate import Trial, benefit, sceptical
from tests.retarget.families import HIDDEN, Family, bump, normal

pytestmark = pytest.mark.once

QUIET = {"progressbar": False, "random_seed": 0}
CASE = Regression.simulate(np.random.default_rng(1), 3, rows=12)


def assert_estimate(found, truth, largest=0.05):
    assert abs(found.value - truth) < Z * found.mcse < Z * largest


def test_quantities_have_rows_errors_and_verdicts(rng):
    trial = Trial(1.0)
    quantities = {
        "P": benefit,
        "sure": lambda d: d["effect"] < 50,
        "ratio": lambda d: 1 / d["effect"],
    }
    grid = {"near": sceptical(2), "far": {"effect": pm.Normal.dist(-3, 0.3)}}
    with pytest.warns(pmr.UnreliableWeightsWarning, match="no mean"):
        table = pmr.sensitivity(
            trial.fit(rng), grid, model=trial.model(), quantities=quantities, **QUIET
        )
    for label, law in (("near", trial.exact(0, 2)), ("far", trial.exact(-3, 0.3))):
        row = table.loc[label, "P"]
        assert abs(row["mean"] - law.sf(0)) < Z * row["mcse_mean"] < 0.05
    assert table.loc["near", "reliable"].tolist() == [True, True, True, False]
    alone = pmr.summary(trial.fit(rng), var_names=[], quantities={"sure": quantities["sure"]})
    assert alone[["mean", "mcse_mean", "reliable"]].values.tolist() == [
        [1, pytest.approx(1 / 4000), True]
    ]
    with pytest.raises(ValueError, match="'P' must give a value for each draw"):
        pmr.summary(trial.fit(rng), quantities={"P": lambda d: benefit(d).mean()})


def test_the_highest_density_interval(rng):
    x = rng.gamma(2, 1, 4000)
    plain = pmr.summary(posterior(x=x), ci_prob=0.8, ci_kind="hdi")[["ci_lower", "ci_upper"]]
    np.testing.assert_allclose(plain.values[0], az.hdi(x, 0.8), atol=0.02)
    weighted = pmr.reweight(posterior(x=x), -np.log(x) / 2 - x)
    low, high = pmr.summary(weighted, ci_prob=0.8, ci_kind="hdi")[["ci_lower", "ci_upper"]].values[
        0
    ]
    law, starts = stats.gamma(1.5, scale=0.5), np.linspace(0, 0.2, 2000, endpoint=False)
    assert high - low == pytest.approx((law.ppf(starts + 0.8) - law.ppf(starts)).min(), rel=0.05)


@pytest.mark.parametrize("estimate", [0.5, 3.0, 6.0])
@pytest.mark.parametrize("null", [0, stats.norm(0, 0.5)])
def test_a_bayes_factor_near_and_far(rng, estimate, null):
    trial = Trial(estimate)
    found = pmr.log_bayes_factor(
        trial.fit(rng, 0.5), {"effect": null}, model=trial.model(), **QUIET
    )
    assert_estimate(found, trial.log_bayes_factor(0, 0.5 * (null != 0)))


@pytest.mark.parametrize(
    ("priors", "pinned"),
    [
        ({"beta[b1]": 0}, {1: 0}),
        ({"beta[0]": 4, "beta[2]": 0.5}, {0: 4, 2: 0.5}),
        ({"beta": [0, 1, 0]}, {0: 0, 1: 1, 2: 0}),
        ({"beta": 0}, {0: 0, 1: 0, 2: 0}),
    ],
)
def test_point_nulls_in_a_regression(rng, priors, pinned):
    found = pmr.log_bayes_factor(CASE.fit(rng), priors, model=CASE.model(), **QUIET)
    mean, sd = np.zeros(3), np.full(3, 3.0)
    mean[list(pinned)], sd[list(pinned)] = list(pinned.values()), 1e-6
    assert_estimate(found, CASE.log_evidence(mean, sd) - CASE.log_evidence())
    table, (centre, spread) = pmr.summary(found.idata, var_names="beta"), CASE.moments(mean, sd)
    assert (np.abs(table["mean"] - centre) <= Z * table["mcse_mean"] + 1e-9).all()
    np.testing.assert_allclose(table["sd"], spread, rtol=0.12, atol=1e-5)
    draws = group(found.idata, "posterior")
    np.testing.assert_allclose(draws["fitted"], draws["beta"].values @ CASE.x.T, atol=1e-9)


def test_a_null_on_a_contrast(rng):
    with CASE.model() as model:
        pm.Deterministic("gap", model["beta"][0] - model["beta"][1])
    (centre, covariance), c = CASE.exact(), np.array([1, -1, 0])
    truth = stats.norm.logpdf(0, c @ centre, np.sqrt(c @ covariance @ c)) - stats.norm.logpdf(
        0, 0, 18**0.5
    )
    assert_estimate(pmr.log_bayes_factor(CASE.fit(rng), {"gap": 0}, model=model, **QUIET), truth)


def test_nulls_at_a_bound_and_on_a_discrete_variable(rng):
    with pm.Model() as model:
        pm.Binomial("k", 5, pm.Beta("p", 2.0, 2.0), observed=0)
        pm.Normal("y", pm.Bernoulli("on", 0.5), 1, observed=1.0)
    chance = 1 / (1 + np.exp(-0.5))
    fit = posterior(p=rng.beta(2, 7, 4000), on=(rng.random(4000) < chance).astype(int))
    found = pmr.log_bayes_factor(fit, {"p": 0}, model=model, **QUIET)
    assert_estimate(found, -stats.betabinom.logpmf(0, 5, 2, 2))
    assert_estimate(pmr.log_bayes_factor(fit, {"on": 1}, model=model, **QUIET), np.log(2 * chance))
    with pytest.raises(ValueError, match="With 'p' pinned"):
        pmr.log_bayes_factor(fit, {"p": 1}, model=model, **QUIET)


@pytest.mark.parametrize("centred", [False, True])
def test_the_children_of_a_scale_of_zero_follow_it(schools, centred):
    model, fit = schools
    if centred:
        with pm.Model() as model:
            theta = pm.Normal("theta", pm.Normal("mu", 0, 20), pm.HalfCauchy("tau", 25), shape=8)
            pm.Normal("y", theta, ERRORS, observed=EFFECTS)
        fit = posterior(
            **{n: np.concatenate(group(fit, "posterior")[n].values) for n in ("mu", "tau", "theta")}
        )
    found = pmr.log_bayes_factor(fit, {"tau": 0}, model=model, **QUIET)
    pooled = quadrature(
        lambda mu: (
            stats.norm.logpdf(mu, 0, 20) + stats.norm.logpdf(EFFECTS, mu[:, None], ERRORS).sum(1)
        ),
        -40,
        50,
    )
    assert_estimate(
        found,
        pooled[2] - eight_schools_truth(20, stats.halfcauchy(0, 25).logpdf)["log_evidence"],
        0.1,
    )
    assert_moments(found.idata, "theta", np.full(8, pooled[0]), np.full(8, pooled[1]))


def test_an_improper_prior_has_no_bayes_factor(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Flat("x"), 1, observed=0.0)
    with pytest.raises(ValueError, match="'x' is improper"):
        pmr.log_bayes_factor(posterior(x=rng.normal(size=400)), {"x": 0}, model=model)


@pytest.mark.parametrize("estimate", [2.2, 5.0])
def test_the_tipping_point_of_a_sceptical_prior(rng, estimate):
    trial = Trial(estimate)
    found = pmr.tipping_point(
        trial.fit(rng), sceptical, benefit, bounds=(0.05, 10), model=trial.model(), **QUIET
    )
    assert found.reliable and found.crossings["rises"].item()
    assert_estimate(found, truth := trial.sceptical_scale(0.95), 0.1 * truth)
    exact = [trial.exact(0, sd).sf(0) for sd in found.curve.index]
    assert ((found.curve["probability"] - exact).abs() < Z * found.curve["mcse"]).all()


@pytest.mark.calibration
def test_the_tipping_point_of_a_robust_mixture(rng):
    trial = Trial(1.0)
    options = {"bounds": (0, 1), "probability": 0.975, "model": trial.model(), **QUIET}
    found = pmr.tipping_point(trial.fit(rng), trial.robust_mixture(2, 0.6), benefit, **options)
    assert_estimate(found, trial.borrowed_weight(0.975, 2, 0.6))


def test_no_crossing_is_told_and_costs_no_more_answers(rng):
    trial = Trial(1.0)
    options = {"bounds": (1, 10), "points": 4, "model": trial.model(), **QUIET}
    none = pmr.tipping_point(trial.fit(rng), sceptical, benefit, **options)
    assert np.isnan(none.value) and none.reliable and "There is no crossing" in repr(none)
    assert len(none.curve) == 4


def test_a_window_between_two_far_posteriors_is_found(rng):
    family = HIDDEN["a window in wide bounds"]
    with pytest.warns(UserWarning, match="2 times"):
        two = pmr.tipping_point(**family.question(rng), points=2, **QUIET)
    assert two.reliable and np.isnan(two.value)
    assert (np.abs(two.crossings["value"] - family.crossings()) < Z * two.crossings["mcse"]).all()


def test_bumps_near_zero_are_found_and_drawn_wide(rng):
    bounds = -30, 1e6
    family = Family(lambda t: normal(3 * t**2 / (1 + t**4), 2), bounds, 0.95, (0, np.inf), 1.6)
    with pytest.warns(UserWarning, match="times"):
        found = pmr.tipping_point(**family.question(rng), points=2, **QUIET)
    values, errors = found.crossings["value"], found.crossings["mcse"]
    assert (np.abs(values - family.crossings()) < Z * errors).all()
    axes = pmr.plot_tipping_point(found).axes[0]
    places = axes.xaxis.get_transform().transform([*values[-2:], *bounds])
    assert (places[1] - places[0]) / (places[3] - places[2]) > 0.03


def test_a_dip_beside_a_crossing_is_found(rng):
    def parts(t):
        return normal(t / 3 - 3 * bump(t, 6.7, 0.4), 2)

    family = Family(parts, (0, 10), 0.95, (0, np.inf), 1.6)
    with pytest.warns(UserWarning, match="3 times"):
        found = pmr.tipping_point(**family.question(rng), points=4, **QUIET).crossings
    assert (np.abs(found["value"] - family.crossings()) < Z * found["mcse"]).all()


def test_a_jump_is_placed(rng):
    family = Family(lambda t: normal(2.0 * (t > 4.3), 2), (0, 10), 0.95, (0, np.inf), 1.5)
    found = pmr.tipping_point(**family.question(rng), points=2, **QUIET)
    assert found.reliable and abs(found.value - 4.3) <= found.mcse < 1e-4


def test_a_curve_that_grazes_the_level_is_undecided(rng):
    family = Family(lambda t: normal(-((t - 0.3) ** 2), 3), (-2, 2), 0.5, (0, np.inf), 1.0)
    question = family.question(rng) | {"points": 2, **QUIET}
    peak = pmr.sensitivity(
        question["idata"],
        {"peak": family.priors(0.3)},
        model=question["model"],
        quantities={"P": family.conclusion},
        **QUIET,
    ).loc["peak", "P"]
    question["probability"] = peak["mean"] + 0.2 * peak["mcse_mean"]
    with pytest.warns(pmr.UnreliableWeightsWarning, match="undecided"):
        assert "no crossing" not in repr(pmr.tipping_point(**question))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"bounds": (2, 1)}, "lower first"),
        ({"points": 10**10}, "above the limit"),
        ({"probability": 95}, "between 0 and 1"),
        ({"conclusion": lambda d: d["effect"]}, "whether it holds"),
        ({"bounds": (0, 1)}, "t = 0.0 the prior has no density"),
    ],
)
def test_a_bad_question_is_refused(rng, changes, cause):
    arguments = {"family": sceptical, "conclusion": benefit, "bounds": (1, 2), **QUIET} | changes
    with pytest.raises(ValueError, match=cause):
        pmr.tipping_point(Trial(1.0).fit(rng), model=Trial(1.0).model(), **arguments)


def test_a_quantity_must_not_mix_draws(rng):
    fit = Trial(1.0).fit(rng)
    with pytest.raises(ValueError, match="'high' depends on other draws"):
        pmr.summary(fit, quantities={"high": lambda d: d["effect"] - d["effect"].mean()})
    noisy = pmr.summary(fit, quantities={"next": lambda d: rng.normal(d["effect"], 1)})
    assert noisy.loc["next", "sd"] == pytest.approx(np.sqrt(1.99), rel=Z / np.sqrt(8000))


def test_a_null_on_one_share(rng):
    with pm.Model() as model:
        pm.Multinomial("k", 12, pm.Dirichlet("t", np.full(3, 2.0)), observed=[6, 4, 2])
    fit = posterior(t=rng.dirichlet([8, 6, 4], 4000))
    truth = stats.beta.logpdf(0.3, 8, 10) - stats.beta.logpdf(0.3, 2, 4)
    assert_estimate(pmr.log_bayes_factor(fit, {"t[0]": 0.3}, model=model, **QUIET), truth, 0.1)


@pytest.mark.parametrize(
    ("priors", "cause"),
    [
        ({"beta[0]": 0, "beta[b0]": 1}, "overlap"),
        ({"beta": [0, 0]}, r"shape \(2,\)"),
        ({"beta[-1]": 0}, "each by itself"),
    ],
)
def test_a_bad_null_is_refused(rng, priors, cause):
    with pytest.raises(ValueError, match=cause):
        pmr.log_bayes_factor(CASE.fit(rng), priors, model=CASE.model())


@pytest.mark.calibration
def test_weights_are_not_trusted_with_the_null_of_a_funnel(rng):
    with pm.Model() as model:
        pm.Normal("theta", 0, pm.LogNormal("tau", 0, 0.5), shape=6)
    for _ in range(6):
        tau = rng.lognormal(0, 0.5, 4000)
        fit = posterior(tau=tau, theta=tau[:, None] * rng.normal(size=(4000, 6)))
        # Without data, every evidence is 1.
        assert_estimate(pmr.log_bayes_factor(fit, {"tau": 0}, model=model, **QUIET), 0)
