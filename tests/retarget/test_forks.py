"""A new prior that pushes an unchanged parameter away from zero, to either side."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.smc.kernels.mode_jump import ModeJump
from tests.helpers import assert_moments, posterior, quadrature

pytestmark = pytest.mark.once

NOISE, NEW_MEAN, NEW_SD = 0.3, 6.0, 0.5
PRIORS = {"b": pm.Normal.dist(NEW_MEAN, NEW_SD)}


def log_marginal(a, lean, mean, sd):
    return stats.norm.logpdf(a, lean) + stats.norm.logpdf(a**2, mean, np.hypot(sd, NOISE))


def parabola(rng, lean):
    """The data say that b is about a^2. The fit has one mode, around a = 0."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b") - pm.Normal("a", lean) ** 2, NOISE, observed=0.0)
    grid = np.linspace(-4, 4, 200_001)
    chances = np.exp(log_marginal(grid, lean, 0, 1))
    a = rng.choice(grid, 4000, p=chances / chances.sum())
    share = 1 / (1 + NOISE**2)
    return model, posterior(a=a, b=rng.normal(share * a**2, NOISE * np.sqrt(share)))


@pytest.mark.parametrize("min_ess", [None, 1000])
@pytest.mark.parametrize("lean", [0.0, 0.15])
def test_both_branches_get_their_weight(rng, lean, min_ess):
    model, fit = parabola(rng, lean)
    result = pmr.change_prior(
        fit, PRIORS, model=model, min_ess=min_ess, random_seed=rng, progressbar=False
    )
    assert pmr.diagnose(result).reliable
    mean, sd, _ = quadrature(lambda a: log_marginal(a, lean, NEW_MEAN, NEW_SD), -5, 5)
    assert_moments(result, "a", mean, sd)


def test_modes_that_no_jump_joins_are_reported(rng, monkeypatch):
    monkeypatch.setattr(ModeJump, "step", lambda self, evaluate, particles, *_: particles)
    model, fit = parabola(rng, 0.15)
    with pytest.warns(pmr.UnreliableWeightsWarning, match="do not mix"):
        pmr.change_prior(fit, PRIORS, model=model, min_ess=1000, random_seed=rng, progressbar=False)
