"""Bayes factors for nulls and priors on derived quantities that are skewed, bounded or spiked."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import betaln, comb, expit, logit

import pymc_reweight as pmr
from pymc_reweight.distributions.black_box import ArrayFunction
from tests.helpers import Z, assert_moments, posterior, quadrature

QUIET = {"progressbar": False, "random_seed": 0}
SIZES = np.array([20, 40])


def assert_estimate(found, truth, largest=0.06):
    assert found.diagnostics.reliable
    assert abs(found.value - truth) < Z * found.mcse < Z * largest


def two_arms(rng, events):
    """Two binomial arms with uniform priors, and exact draws."""
    with pm.Model() as model:
        p = pm.Beta("p", 1.0, 1.0, shape=2)
        pm.Deterministic("difference", p[1] - p[0])
        pm.Deterministic("risk_ratio", p[1] / p[0])
        pm.Deterministic("odds_ratio", p[1] * (1 - p[0]) / (p[0] * (1 - p[1])))
        pm.Binomial("y", SIZES, p, observed=events)
    return model, posterior(p=rng.beta(1 + np.array(events), 1 + SIZES - events, (4000, 2)))


@pytest.mark.calibration
@pytest.mark.parametrize(
    ("name", "null", "common_prior", "events"),
    [
        ("difference", 0, (1, 1), [6, 24]),
        ("risk_ratio", 1, (2, 1), [0, 5]),
        ("odds_ratio", 1, (2, 2), [2, 30]),
    ],
)
def test_a_null_of_equal_arms(rng, name, null, common_prior, events):
    """Each way to say that the arms are equal leaves their common rate another Beta prior."""
    model, fit = two_arms(rng, events)
    found = pmr.log_bayes_factor(fit, {name: null}, model=model, **QUIET)
    after = np.add(common_prior, [sum(events), SIZES.sum() - sum(events)])
    evidence = np.log(comb(SIZES, events)).sum() + betaln(*after) - betaln(*common_prior)
    assert_estimate(found, evidence + np.log(SIZES + 1).sum())
    common = stats.beta(*after)
    means = pmr.summary(found.idata, var_names="p")["mean"]
    np.testing.assert_allclose(means, common.mean(), atol=0.25 * common.std())


def test_a_null_at_a_spike_of_the_old_prior_is_refused(rng):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Deterministic("product", x.prod())
        pm.Normal("y", x, 1, observed=np.zeros(2))
    fit = posterior(x=rng.normal(0, 0.5**0.5, (4000, 2)))
    with pytest.raises(ValueError, match="'product' has a spike at the null"):
        pmr.log_bayes_factor(fit, {"product": 0}, model=model, **QUIET)


def steep_excess(rng):
    """No scale suits exp(x) - 1, so the first width of a null at 0 is far too large."""
    with pm.Model() as model:
        x = pm.Normal("x", 0, 10)
        pm.Deterministic("excess", pm.math.exp(x) - 1)
        pm.Normal("y", x, 0.5, observed=3.0)
    exact = stats.norm(12 / 4.01, 4.01**-0.5)
    truth = exact.logpdf(0) - stats.norm.logpdf(0, 0, 10)
    return model, posterior(x=exact.rvs(4000, rng)), truth


@pytest.mark.calibration
def test_a_null_is_narrowed_where_the_likelihood_is_steep(rng):
    model, fit, truth = steep_excess(rng)
    assert_estimate(pmr.log_bayes_factor(fit, {"excess": 0}, model=model, **QUIET), truth)


@pytest.mark.calibration
def test_a_null_that_is_still_too_wide_at_the_last_try_is_flagged(rng, monkeypatch):
    monkeypatch.setattr("pymc_reweight.evidence.hypotheses._MOST_WIDTHS", 1)
    model, fit, _ = steep_excess(rng)
    with pytest.warns(pmr.UnreliableWeightsWarning, match="too sharply at the null for 'excess'"):
        found = pmr.log_bayes_factor(fit, {"excess": 0}, model=model, **QUIET)
    assert not found.diagnostics.reliable


@pytest.mark.once
@pytest.mark.parametrize(("sd", "by_samples"), [(1, False), (100, False), (1, True)])
def test_a_prior_is_cut_where_a_difference_of_probabilities_ends(rng, sd, by_samples):
    model, fit = two_arms(rng, [6, 24])
    target = rng.normal(0, sd, 4000) if by_samples else pm.Normal.dist(0, sd)
    with pytest.warns(UserWarning, match="run from -1 to 1"):
        found = pmr.log_bayes_factor(fit, {"difference": target}, model=model, **QUIET)
    grid = (np.arange(1000) + 0.5) / 1000
    difference = grid - grid[:, None]
    prior = stats.norm.pdf(difference, 0, sd) / (1 - np.abs(difference))
    likelihood = np.outer(stats.beta.pdf(grid, 7, 15), stats.beta.pdf(grid, 25, 17))
    assert_estimate(found, np.log(np.average(likelihood, weights=prior)))


def test_the_reach_of_many_bounded_terms_and_of_a_reciprocal():
    with pm.Model() as model:
        pm.Deterministic("total", pm.Uniform("u", 1, 2, shape=40).sum())
        pm.Deterministic("inverse", 1 / pm.Exponential("rate", 1))
        pm.Deterministic("quotient", pm.Normal("a") / pm.Normal("b"))
    for name, span in {"total": "40 to 80", "inverse": "0 to inf"}.items():
        with pytest.warns(UserWarning, match=f"run from {span}"):
            pmr.with_priors(model, {name: pm.Normal.dist(60, 100)})
    # A quotient has no end, so no warning of a cut.
    assert pmr.with_priors(model, {"quotient": pm.Normal.dist(0, 1e6)}).potentials


def test_a_function_that_fails_far_from_its_prior_can_take_a_prior():
    def simulator(x):
        if (np.abs(x) > 20).any():
            raise RuntimeError("The solver did not converge.")
        return np.exp(x)

    with pm.Model() as model:
        pm.Deterministic("output", ArrayFunction(simulator, 0)(pm.Normal("x")))
    changed = pmr.with_priors(model, {"output": pm.LogNormal.dist(0.2, 0.5)})
    logs = changed.compile_logp(mode="FAST_COMPILE")({"x": 0.5})
    # The old prior's density is estimated to about 1.5%.
    assert logs == pytest.approx(stats.norm.logpdf(0.5, 0.2, 0.5), abs=Z * 0.015)


@pytest.mark.parametrize("end", ["underflow", "rounding"])
def test_a_probability_that_is_rounded_to_0_or_1_can_take_a_prior(rng, end):
    with pm.Model() as model:
        x = pm.Normal("x", 0, 4 if end == "underflow" else 30)
        p = pm.math.exp(-pm.math.exp(x)) if end == "underflow" else pm.math.sigmoid(x)
        pm.Binomial("y", 20, pm.Deterministic("p", p), observed=8)
    sd, link = (4, lambda x: np.exp(-np.exp(x))) if end == "underflow" else (30, expit)

    def log_posterior(x):
        return stats.norm.logpdf(x, 0, sd) + stats.binom.logpmf(8, 20, link(x))

    grid = np.linspace(logit(0.002), 2.5, 20_001)
    density = np.exp(log_posterior(grid))
    x = rng.choice(grid, 4000, p=density / density.sum())
    found = pmr.log_bayes_factor(
        posterior(x=x, p=link(x)), {"p": pm.Beta.dist(6.0, 4.0)}, model=model, **QUIET
    )
    old = quadrature(log_posterior, grid[0], grid[-1])[2]
    assert_estimate(found, stats.betabinom.logpmf(8, 20, 6, 4) - old)
    assert_moments(found.idata, "p", stats.beta.mean(14, 16), stats.beta.std(14, 16))
