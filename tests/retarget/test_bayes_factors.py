"""A Bayes factor is a ratio of evidences: of normalised priors, and of the same data."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from tests.helpers import Z, assert_moments, posterior, quadrature

QUIET = {"progressbar": False, "random_seed": 0}
SEEN = np.random.default_rng(3).normal(size=20)


@pytest.fixture
def positive(rng):
    """A Potential keeps `a` positive. `b` has a constraint and an improper prior of its own."""
    with pm.Model() as model:
        a, b = pm.Normal("a", 0, 1), pm.Flat("b")
        pm.Potential("positive", pm.math.switch(a > 0, 0, -np.inf))
        pm.Potential("finite", pm.math.switch(b < 50, 0, -np.inf))
        pm.Normal("y", [a, b], 0.5, observed=[0.5, 0])
    a = stats.truncnorm(-0.4 / 0.2**0.5, np.inf, 0.4, 0.2**0.5).rvs(4000, rng)
    return model, posterior(a=a, b=rng.normal(0, 0.5, 4000))


def log_evidence(prior, is_normalised=True):
    integral = quadrature(lambda a: prior.logpdf(a) + stats.norm.logpdf(0.5, a, 0.5), 0, 9)[2]
    return integral - is_normalised * prior.logsf(0)


def assert_near(found, truth):
    assert abs(found.value - truth) < Z * found.mcse < 0.15


@pytest.mark.parametrize("centre", [-1, pytest.param(-4, marks=pytest.mark.once)])
def test_a_potential_that_truncates_the_prior_is_normalised(positive, centre):
    model, fit = positive
    priors = {"a": pm.Normal.dist(centre, 1)}
    truth = log_evidence(stats.norm(centre)) - log_evidence(stats.norm())
    found = pmr.log_bayes_factor(fit, priors, model=model, **QUIET)
    assert_near(found, truth)
    assert found.diagnostics.advice == "The Potentials ['positive'] were counted as prior."
    table = pmr.sensitivity(fit, {"new": priors}, model=model, **QUIET)
    assert abs(table["log_bayes_factor"].iloc[0] - truth) < Z * found.mcse


def test_a_point_null_at_the_truncation_and_the_other_reading(positive):
    model, fit = positive
    null = pmr.log_bayes_factor(fit, {"a": 0}, model=model, **QUIET)
    assert_near(null, stats.norm.logpdf(0.5, 0, 0.5) - log_evidence(stats.norm()))
    priors = {"a": pm.Normal.dist(-1, 1)}
    found = pmr.log_bayes_factor(fit, priors, model=model, potentials="likelihood", **QUIET)
    assert_near(found, log_evidence(stats.norm(-1), False) - log_evidence(stats.norm(), False))


@pytest.mark.once
@pytest.mark.parametrize("is_joint", [False, True])
def test_a_constraint_that_the_change_reaches_through_a_parent(rng, is_joint):
    with pm.Model() as model:
        a, _ = pm.Normal("a", pm.Normal("centre"), 1), pm.Normal("b")
        pm.Potential("positive", pm.math.switch(a > 0, 0, -1e10))
    x = rng.normal(size=(10_000, 3)) @ [[1, 1, 0], [0, 1, 0], [0, 0, 1]]
    fit = posterior(**dict(zip(["centre", "a", "b"], x[x[:, 1] > 0][:4000].T)))
    joint = {("centre", "b"): stats.multivariate_normal([-0.5, 0.3], [[0.7, 0.2], [0.2, 0.7]])}
    priors = joint if is_joint else {"centre": pm.Normal.dist(-0.7, 0.7)}
    # Without data, every evidence is 1.
    assert_near(found := pmr.log_bayes_factor(fit, priors, model=model, **QUIET), 0)
    assert_near(pmr.log_evidence(found.idata, model=pmr.with_priors(model, priors), **QUIET), 0)


@pytest.mark.once
def test_an_order_constraint(rng):
    centre, sd = 1, 0.5
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Potential("order", pm.math.switch(a < b, 0, -np.inf))
        pm.Normal("y", [a, b], 0.35, observed=[0, 0.3])
    variance = 1 / (1 + 0.35**-2)
    b_alone = stats.norm(0.3 * variance / 0.35**2, variance**0.5)
    a, b = rng.normal(0, variance**0.5, 10_000), b_alone.rvs(10_000, rng)
    fit = posterior(a=a[a < b][:4000], b=b[a < b][:4000])

    def exact(m, s):
        def density(a):
            return stats.norm.logpdf(a, m, s) + stats.norm.logpdf(0, a, 0.35) + b_alone.logsf(a)

        *moments, integral = quadrature(density, -4, 4)
        return moments, integral - stats.norm.logsf(m / np.hypot(s, 1))

    found = pmr.log_bayes_factor(fit, {"a": pm.Normal.dist(centre, sd)}, model=model, **QUIET)
    assert abs(found.value - exact(centre, sd)[1] + exact(0, 1)[1]) < Z * found.mcse < 0.3
    assert_moments(found.idata, "a", *exact(centre, sd)[0])


def normal_model(y, sd=1.0, as_potential=False):
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 10)
        if as_potential:
            pm.Potential("y", pm.logp(pm.Normal.dist(mu, sd), y))
        else:
            pm.Normal("y", mu, sd, observed=y)
    return model


@pytest.fixture
def fit(rng):
    return posterior(mu=rng.normal(SEEN.sum() / 20.01, 20.01**-0.5, 4000))


@pytest.mark.parametrize("other", [SEEN[1:], 1.01 * SEEN], ids=["fewer", "rescaled"])
def test_models_of_different_data_have_none(fit, other):
    options = {"model": normal_model(SEEN), **QUIET}
    with pytest.raises(ValueError, match="no Bayes factor.*different data"):
        pmr.log_bayes_factor(fit, normal_model(other), **options)
    table = pmr.sensitivity(fit, {"other": normal_model(other)}, **options)
    assert table["log_bayes_factor"].isna().all() and table["reliable"].all()
    with pytest.warns(pmr.UnreliableWeightsWarning, match="may hold different data"):
        old, new = (normal_model(y, as_potential=True) for y in (SEEN, other))
        pmr.log_bayes_factor(fit, new, model=old, **QUIET)


@pytest.mark.parametrize("as_potential", [False, True])
def test_another_likelihood_for_the_same_data_in_any_order_has_one(fit, as_potential):
    old, new = normal_model(SEEN, 1, as_potential), normal_model(SEEN[::-1], 0.9, as_potential)
    after, before = (
        stats.multivariate_normal(cov=100 + sd**2 * np.eye(20)).logpdf(SEEN) for sd in (0.9, 1)
    )
    assert_near(pmr.log_bayes_factor(fit, new, model=old, **QUIET), after - before)


def test_draws_under_weights_that_are_no_part_of_a_model_have_none(fit):
    tilted = pmr.reweight(fit, lambda draws: draws["mu"])
    with pytest.raises(ValueError, match="no Bayes factor.*reweight"):
        pmr.log_bayes_factor(tilted, {"mu": pm.Normal.dist()}, model=normal_model(SEEN))
