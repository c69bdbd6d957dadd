"""Draws on a surface or in an order give the same answers after a file has rounded them."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from tests.helpers import Z, assert_moments, container, dataset

QUIET = {"progressbar": False, "random_seed": 0}
SEEN, COUNTS = np.array([1, -1, 0.5, -0.5]), np.array([9, 4, 1, 0])
ROUNDINGS = {
    "6 digits": lambda x: np.char.mod("%.6g", x).astype(float),
    "3 decimals": lambda x: x.round(3),
    "float32": lambda x: x.astype("float32"),
}


def stored(name, x, lp, rounding, library):
    stats = dataset({"lp": rounding(lp), "diverging": np.zeros(len(lp), dtype=bool)})
    return container(
        posterior=dataset({name: rounding(x)}),
        sample_stats=stats.assign_attrs(inference_library=library),
    )


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_zero_sum(rng, rounding):
    with pm.Model() as model:
        pm.Normal("y", pm.ZeroSumNormal("a", 1.0, shape=4), 1, observed=SEEN)
    z = rng.normal(0, 0.5**0.5, (4000, 4))
    a = z - z.mean(axis=1, keepdims=True) + SEEN / 2
    fit = stored("a", a, -np.square(a - SEEN / 2).sum(axis=1), ROUNDINGS[rounding], "pymc")
    new = pmr.change_prior(fit, {"a": pm.ZeroSumNormal.dist(0.8, shape=4)}, model=model, **QUIET)
    share = 0.64 / 1.64
    assert_moments(new, "a", share * SEEN, np.full(4, np.sqrt(0.75 * share)))
    evidence = stats.multivariate_normal(cov=2 * np.eye(4) - 0.25).logpdf(SEEN)
    found = pmr.log_evidence(fit, model=model, **QUIET)
    assert abs(found.value - evidence) < Z * found.mcse < 0.05


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_simplex(rng, rounding):
    with pm.Model() as model:
        pm.Multinomial("k", COUNTS.sum(), pm.Dirichlet("p", np.ones(4)), observed=COUNTS)
    p = rng.dirichlet(1 + COUNTS, 4000)
    fit = stored("p", p, np.log(p) @ (1 + COUNTS), ROUNDINGS[rounding], "stan")
    for prior in (1.5, 12.0):
        new = pmr.change_prior(
            fit, {"p": pm.Dirichlet.dist(np.full(4, prior))}, model=model, **QUIET
        )
        exact = stats.dirichlet(prior + COUNTS)
        assert_moments(new, "p", exact.mean(), np.sqrt(exact.var()))


@pytest.mark.once
def test_ordered_values_that_were_rounded_into_ties(rng):
    with pm.Model() as model:
        pm.Normal("x", 0, 1, shape=6, transform=pm.distributions.transforms.ordered)
    fit = pmr.as_fit({"x": np.sort(rng.normal(size=(4, 1000, 6))).round(2)})
    found = pmr.log_evidence(fit, model=model, **QUIET)
    assert abs(found.value) < Z * found.mcse < 0.05


@pytest.mark.calibration
def test_correlations():
    with pm.Model() as model:
        pm.LKJCorr("c", n=3, eta=3.0)
    x = pm.draw(model["c"], 4000, random_seed=0)
    priors = {"c": pm.LKJCorr.dist(n=3, eta=4.0)}
    exact, rounded = (
        pmr.summary(
            pmr.change_prior(pmr.as_fit({"c": y}, model=model), priors, model=model, method="ratio")
        )
        for y in (x, x.round(3))
    )
    np.testing.assert_allclose(rounded[["mean", "sd"]], exact[["mean", "sd"]], atol=1e-3)


@pytest.mark.once
def test_shares_that_were_often_rounded_to_zero(rng):
    with pm.Model() as model:
        pm.Dirichlet("p", [0.3, 1, 5])
        pm.Normal("x")
    p = rng.dirichlet([0.3, 1, 5], (4, 1000)).round(3)
    fit = pmr.as_fit({"p": p, "x": rng.normal(size=(4, 1000))})
    found = pmr.log_bayes_factor(fit, {"x": pm.Normal.dist(0, 0.8)}, model=model, **QUIET)
    assert abs(found.value) < Z * found.mcse
    with pytest.warns(pmr.UnreliableWeightsWarning, match="rounded onto a bound"):
        pmr.change_prior(fit, {"p": pm.Dirichlet.dist([0.2, 1, 5])}, model=model, method="ratio")


def test_draws_that_were_never_on_the_surface_are_refused(rng):
    with pm.Model() as model:
        pm.ZeroSumNormal("a", 1.0, shape=40)
    fit = pmr.as_fit({"a": rng.normal(size=(1000, 40))}, model=model)
    with pytest.raises(ValueError, match="cannot come from this model"):
        pmr.change_prior(fit, {"a": pm.ZeroSumNormal.dist(0.9, shape=40)}, model=model)
