"""Moment matching keeps the old posterior's funnel, and so may leave holes in the new one."""

import warnings

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.demo import EFFECTS, ERRORS, eight_schools
from pymc_reweight.reporting import Progress
from pymc_reweight.smc.moment_matching import match_moments
from pymc_reweight.smc.particles import Budget, Evaluator
from pymc_reweight.smc.unseen_mass import unseen_mass
from tests.helpers import Regression, Z, eight_schools_truth, posterior

pytestmark = pytest.mark.once

QUIET = {"progressbar": False, "random_seed": 0}
OLD_TAU = stats.halfcauchy(0, 25)


def exact_fit(rng):
    """Eight schools: tau from a grid, and then mu and z from their normal conditionals."""
    grid = np.exp(np.linspace(-12, 7, 20_001))
    variance = ERRORS**2 + grid[:, None] ** 2
    precision = 1 / 20**2 + (1 / variance).sum(axis=1)
    centre = (EFFECTS / variance).sum(axis=1) / precision
    logs = stats.norm.logpdf(EFFECTS, 0, np.sqrt(variance)).sum(axis=1) + precision * centre**2 / 2
    mass = np.exp(logs) / np.sqrt(precision) * OLD_TAU.pdf(grid) * grid
    at = rng.choice(len(grid), 4000, p=mass / mass.sum())
    tau, mu = grid[at, None], rng.normal(centre[at], precision[at] ** -0.5)[:, None]
    z = rng.normal(tau * (EFFECTS - mu) / variance[at], ERRORS / np.sqrt(variance[at]))
    return posterior(
        {"z": ["school"]}, {"school": list("ABCDEFGH")}, mu=mu[:, 0], tau=tau[:, 0], z=z
    )


def test_matched_draws_that_lack_a_tail_are_not_called_reliable(rng):
    """Unchecked, about half of these pass on Pareto k, with an sd some 4 errors too small."""
    model, priors = eight_schools(), {"tau": pm.HalfNormal.dist(1)}
    sd, advice = eight_schools_truth(20, stats.halfnorm().logpdf)["tau"][1], []
    for _ in range(8):
        with warnings.catch_warnings(action="ignore", category=pmr.UnreliableWeightsWarning):
            new = pmr.change_prior(
                exact_fit(rng), priors, model=model, method="moment_match", **QUIET
            )
        advice.append((verdict := pmr.diagnose(new)).advice)
        if verdict.reliable:
            row = pmr.summary(new, var_names="tau").iloc[0]
            assert abs(row["sd"] - sd) < Z * row["mcse_sd"]
    assert "The matched draws miss about" in " ".join(advice)


def test_the_pooled_model_s_bayes_factor(rng):
    pooled = stats.multivariate_normal(np.zeros(8), np.diag(ERRORS**2) + 20**2).logpdf(EFFECTS)
    truth = pooled - eight_schools_truth(20, OLD_TAU.logpdf)["log_evidence"]
    for _ in range(2):
        found = pmr.log_bayes_factor(exact_fit(rng), {"tau": 0}, model=eight_schools(), **QUIET)
        assert abs(found.value - truth) < Z * found.mcse


class Gaussians:
    """From a standard normal to a shifted one."""

    has_gradient = False

    def __call__(self, points):
        new, old = (-np.square(points - mean).sum(axis=1) / 2 for mean in (0.5, 0))
        return np.column_stack([new, new - old])


@pytest.mark.parametrize("dimension", [3, 12])
def test_maps_can_be_undone_and_leave_no_hole_between_gaussians(rng, dimension):
    points, log_base = rng.normal(size=(4000, dimension)), np.zeros(4000)
    evaluate = Evaluator(Gaussians(), np.zeros(dimension, dtype=bool), Budget(10**6))
    matched = match_moments(evaluate, points, log_base, 10, Progress(False))[-1]
    assert not np.allclose(matched.points, points)
    np.testing.assert_allclose(matched.origins(matched.points, np.arange(4000))[0], points)
    # Sound draws leave about one draw's weight unseen, which few of the 500 probes can find.
    assert unseen_mass(evaluate, matched, log_base, rng) < 0.01


def test_holes_are_unchecked_when_the_budget_runs_out(rng):
    case = Regression.simulate(rng, 2)
    priors, options = {"beta": pm.Normal.dist(0.5, 0.4)}, {"method": "moment_match", **QUIET}
    fit, model = case.fit(rng), case.model()
    whole = pmr.change_prior(fit, priors, model=model, **options)
    assert "Holes" not in " ".join(pmr.diagnose(whole).unchecked)
    for_maps = 4000 * whole["adaptation"].sizes["round"]
    with warnings.catch_warnings(action="ignore", category=pmr.UnreliableWeightsWarning):
        short = pmr.change_prior(fit, priors, model=model, budget=for_maps + 2000, **options)
    assert "Holes" in " ".join(pmr.diagnose(short).unchecked)
