"""A regression is spared the search that its shape rules out, and keeps its true answers."""

import json

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

import pymc_reweight as pmr
from pymc_reweight.model.centred_density import centred_density
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.hierarchies import effects_of
from pymc_reweight.model.regression import has_one_mode, regression_in
from pymc_reweight.sampling.target import posterior_density
from tests.helpers import assert_moments, posterior

QUIET = {"progressbar": False, "random_seed": 0}
X = np.linspace(0.1, 2, 5)


def evaluations(result):
    return json.loads(result["weights"].attrs["settings"])["evaluations"]


@pytest.mark.parametrize(
    ("mean", "coefficients"),
    [
        (lambda a, b, s: a + b * X, "ab"),
        (lambda a, b, s: a + b * X + s / X, "abs"),
        (lambda a, b, s: a + s * b * X, ""),
        (lambda a, b, s: a + b * X / pt.sqrt(s), ""),
        (lambda a, b, s: pt.exp(a) * b * X, ""),
        (lambda a, b, s: pt.exp(a + b * X), ""),
        (lambda a, b, s: a * b * X, None),
        (lambda a, b, s: a**2 + X, None),
        (lambda a, b, s: a * pt.exp(b * X), None),
        (lambda a, b, s: pt.exp(a * X) + pt.exp(b * X), None),
        (lambda a, b, s: X / (s + X), None),
        (lambda a, b, s: s**X, None),
        (lambda a, b, s: pt.sin(a * X), None),
    ],
)
def test_which_models_are_regressions(mean, coefficients):
    with pm.Model() as model:
        pm.Normal("y", mean(pm.Normal("a"), pm.Normal("b"), pm.HalfNormal("s")), observed=X)
    found = regression_in(ModelGraph(model))
    assert (found and "".join(sorted(found.coefficients))) == coefficients


def test_another_coefficient_with_heavy_tails_could_make_a_second_mode():
    with pm.Model() as model:
        pm.Poisson("y", pt.exp(pm.Normal("a") + pm.Cauchy("b", 0, 1) * X), observed=np.arange(5))
    assert [has_one_mode(ModelGraph(model), name) for name in "ab"] == [False, True]


def studies(rng, y, se, centred):
    """A meta-analysis about a known mean, exact draws, and the grid of its scale."""
    with pm.Model() as model:
        tau = pm.HalfNormal("tau", 0.5)
        z = pm.Normal("z", 0, tau if centred else 1, shape=len(y))
        pm.Normal("y", z if centred else tau * z, se, observed=y)
    grid = np.geomspace(1e-3, 300, 3000)[:, None]
    logs = stats.norm.logpdf(y, 0, np.hypot(se, grid)).sum(axis=1) + np.log(grid[:, 0])
    tau = rng.choice(grid, 4000, p=softmax(logs - 2 * grid[:, 0] ** 2))
    share = tau**2 / (tau**2 + se**2)
    effects = rng.normal(share * y, share**0.5 * se)
    return model, posterior(tau=tau[:, 0], z=effects if centred else effects / tau), grid, logs


def moments(x, logs):
    mean = softmax(logs) @ x
    return mean, (softmax(logs) @ (x - mean) ** 2) ** 0.5


def test_a_scale_whose_likelihood_has_a_second_mode_far_out(rng):
    y, se = np.array([0, 0.2, -0.1, 0.1, -0.2, 40, -45, 38]), np.r_[np.full(5, 0.1), 8, 8, 8]
    model, fit, grid, logs = studies(rng, y, se, centred=False)
    new = pmr.change_prior(fit, {"tau": pm.HalfCauchy.dist(0.5)}, model=model, **QUIET)
    assert_moments(new, "tau", *moments(grid[:, 0], logs + stats.cauchy.logpdf(grid[:, 0], 0, 0.5)))


@pytest.mark.parametrize("centred", [False, True])
def test_an_effect_that_breaks_away_under_heavier_tails(rng, centred):
    y, se = np.array([65, 0.3, -0.2, 0.1, 0.45, -0.35, 0.05, -0.1]), np.r_[10, np.full(7, 0.1)]
    model, fit, *_ = studies(rng, y, se, centred)
    priors = {"z": lambda m: pm.StudentT.dist(4, sigma=m["tau"] if centred else 1)}
    new = pmr.change_prior(fit, priors, model=model, **QUIET)
    tau, u = np.linspace(0.01, 2.5, 250)[:, None], np.linspace(-6, 7, 4001)
    effect = 0.2 * np.sinh(u)
    prior = stats.t.logpdf(effect, 4, 0, tau) + np.log(np.cosh(u))
    own, *others = (prior + stats.norm.logpdf(a, effect, b) for a, b in zip(y, se))
    joint = own + sum(logsumexp(x, axis=1, keepdims=True) for x in others) - 2 * tau**2
    truth = softmax(joint)[:, effect > 10].sum()
    far = {"far": lambda d: d["z"][..., 0] * (1 if centred else d["tau"]) > 10}
    found = pmr.summary(new, var_names=[], quantities=far)
    assert abs(found["mean"].item() - truth) < 4 * found["mcse_mean"].item() < 0.2


def one_mean(rng, bounds, centre, noise):
    with pm.Model() as model:
        pm.Normal("y", pm.Uniform("b", *bounds), noise, observed=centre)
    exact = stats.truncnorm(*(np.array(bounds) - centre) / noise, centre, noise)
    return model, posterior(b=exact.rvs(4000, rng))


@pytest.mark.parametrize("prior", [pm.Normal.dist(0, 100), pm.Cauchy.dist(0, 100)])
def test_a_wider_support_that_the_data_rule_out_costs_next_to_nothing(rng, prior):
    model, fit = one_mean(rng, (-10, 10), -0.23, 0.02)
    same = pmr.change_prior(fit, {"b": pm.Uniform.dist(-9, 9)}, model=model, **QUIET)
    new = pmr.change_prior(fit, {"b": prior}, model=model, **QUIET)
    assert_moments(new, "b", -0.23, 0.02)
    assert evaluations(new) == evaluations(same)


@pytest.mark.parametrize("gap", [-2.0, 0.0, 2.0, 3.5])
def test_a_wider_support_that_the_draws_come_near_is_filled(rng, gap):
    model, fit = one_mean(rng, (-10, 1), 1 - 0.02 * gap, 0.02)
    new = pmr.change_prior(fit, {"b": pm.Normal.dist(0, 100)}, model=model, **QUIET)
    assert_moments(new, "b", 1 - 0.02 * gap, 0.02)


def test_a_likelihood_that_the_old_prior_held_back_is_followed(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", 0, 0.1), 1, observed=12.0)
    fit = posterior(b=rng.normal(12 / 101, 101**-0.5, 4000))
    new = pmr.change_prior(fit, {"b": pm.Cauchy.dist(0, 0.1)}, model=model, **QUIET)
    grid = np.linspace(0, 20, 4001)
    weights = stats.norm.pdf(12, grid) * stats.cauchy.pdf(grid, 0, 0.1)
    mean = np.average(grid, weights=weights)
    assert_moments(new, "b", mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5)


@pytest.mark.parametrize("scale", [lambda s: s, pt.sqrt, lambda s: 2 * s])
def test_a_centred_hierarchy_keeps_its_density_where_its_scale_underflows(rng, scale):
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, scale(pm.HalfNormal("s")), shape=4)
        pm.Normal("y", effects, observed=np.arange(4.0))
    graph = ModelGraph(model)
    values = {"s": rng.uniform(0.5, 2, 50), "effects": rng.normal(size=(50, 4))}
    density = centred_density(
        lambda found: posterior_density(graph, found), effects_of(graph), values, np.full(50, 0.02)
    )
    logs = np.array([-100.0, -700, -1000, -5000])
    found = density(np.column_stack([logs, np.full((4, 4), 0.5)]))[:, 0]
    # Nothing is left but the Jacobian of the logarithm.
    np.testing.assert_allclose(found - found[0], logs - logs[0], atol=1e-6)


def test_rates_whose_draws_are_stuck_far_below_their_wall_are_repaired(rng):
    counts, exposure = np.r_[np.zeros(12), 3, 5], 10.0
    with pm.Model() as model:
        pm.Poisson("y", exposure * pm.Gamma("rate", 0.01, 0.01, shape=14), observed=counts)
    draws = rng.gamma(0.01 + counts, 1 / exposure, (4000, 14))
    draws[:, :12] = np.exp(-rng.uniform(200, 600, (4, 12))).repeat(1000, axis=0)
    priors = {"rate": pm.Gamma.dist(0.01, 0.02)}
    new = pmr.change_prior(posterior(rate=draws), priors, model=model, budget=200_000, **QUIET)
    found = pmr.summary(new, var_names=[], quantities={"low": lambda d: d["rate"][..., 0] < 1e-30})
    truth = stats.gamma.cdf(1e-30, 0.01, scale=1 / 10.02)
    assert abs(found["mean"].item() - truth) < 4 * found["mcse_mean"].item()
