"""A dense grid of priors is served by a few sets of chains, with true answers and honest errors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import softmax

import pymc_reweight as pmr
from pymc_reweight.smc.family import Family
from pymc_reweight.smc.particles import Budget
from pymc_reweight.smc.population import Population
from tests.helpers import Z, posterior

GROUPS = 40


def effects(rng):
    """The mean of 40 effects, with exact draws. Also its likelihood, as a normal law."""
    y = rng.normal(0, np.sqrt(2), GROUPS)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 5) + pm.Normal("z", shape=GROUPS), 1, observed=y)
    likelihood = stats.norm(y.mean(), np.sqrt(2 / GROUPS))
    mu = rng.normal(*updated(likelihood, 0, 5)[:2], 4000)
    z = rng.normal((y - mu[:, None]) / 2, np.sqrt(0.5))
    return model, posterior(mu=mu, z=z), likelihood


def updated(likelihood, mean, sd):
    """The posterior's mean and sd, and the log evidence."""
    variance = 1 / (1 / likelihood.var() + sd**-2)
    evidence = stats.norm.logpdf(likelihood.mean(), mean, np.hypot(sd, likelihood.std()))
    return variance * (likelihood.mean() / likelihood.var() + mean / sd**2), variance**0.5, evidence


def grid_errors(rng, count):
    """The table of a grid of prior means, with its errors against the exact answers."""
    model, fit, likelihood = effects(rng)
    means = likelihood.mean() + np.linspace(0.7, 2.2, count)
    grid = {k: {"mu": pm.Normal.dist(mean, 0.25)} for k, mean in enumerate(means)}
    table = pmr.sensitivity(fit, grid, model=model, var_names="mu", progressbar=False)
    mean, sd, evidence = updated(likelihood, means, 0.25)
    factors = evidence - updated(likelihood, 0, 5)[2]
    return table.assign(
        z=(table["mean"] - mean) / table["mcse_mean"],
        z_sd=(table["sd"] - sd) / table["mcse_sd"],
        off=table["log_bayes_factor"] - factors,
    )


def test_a_dense_grid_is_right_and_costs_little_more_than_a_coarse_one(rng, monkeypatch):
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    charge, spent = Budget.charge, []

    def counted(self, count):
        spent.append(count * (self.whole is None))
        charge(self, count)

    monkeypatch.setattr(Budget, "charge", counted)
    grid_errors(rng, 2)
    coarse, spent[:] = sum(spent), []
    table = grid_errors(rng, 30)
    assert sum(spent) < 5 * coarse
    assert table["reliable"].all()
    assert table[["z", "z_sd"]].abs().max(axis=None) < Z
    assert table["off"].abs().max() < Z * 0.05


@pytest.mark.calibration
def test_the_errors_of_a_dense_grid_are_honest(rng):
    z = np.array([grid_errors(rng, 20)["z"] for _ in range(12)])
    # A grid's labels share their draws, so each grid counts as about three.
    assert np.mean(z**2) < 1 + Z * np.sqrt(2 / 36)


def test_a_mode_that_the_sampled_priors_rule_out_is_kept_for_the_others(rng):
    """The sign of `x` is not identified, and each prior gives the negative one other odds."""
    with pm.Model() as model:
        x, z = pm.Normal("x", 0, 3), pm.Normal("z", shape=GROUPS)
        pm.Normal("y", x**2, 0.5, observed=4.0)
        pm.Normal("w", z, observed=np.zeros(GROUPS))
    t = np.linspace(-4, 4, 8001)

    def masses(mean, sd):
        return softmax(stats.norm.logpdf(4, t**2, 0.5) + stats.norm.logpdf(t, mean, sd))

    fit = posterior(
        x=rng.choice(t, 4000, p=masses(0, 3)), z=rng.normal(0, 0.5**0.5, (4000, GROUPS))
    )
    means = np.linspace(0, 0.3, 16)
    grid = {k: {"x": pm.Normal.dist(mean, 0.3)} for k, mean in enumerate(means)}
    table = pmr.sensitivity(fit, grid, model=model, var_names="x", progressbar=False)
    errors = table["mean"] - [masses(mean, 0.3) @ t for mean in means]
    assert table["reliable"].all()
    # A mode with less mass than a verdict counts may be missed.
    assert (errors.abs() < Z * table["mcse_mean"].fillna(0) + 0.015 * 4).all()


def test_the_pools_constants_and_their_errors_are_right(rng):
    """Three unit normals that only just overlap, and a target between the last two."""
    means, constants = np.array([0, 3.0, 6.0, 4.5]), np.array([0, 500.0, -70.0, 9.0])

    def sample(k):
        x = rng.normal(means[k], 1, (1000, 1))
        logs = constants[:, None] - (x.T - means[:, None]) ** 2 / 2
        return Population(x, np.zeros(1000), 4), logs

    scores = []
    for _ in range(50):
        family = Family(*sample(0))
        family.add(2, *sample(2))
        assert family.population(3, 300, rng) is None
        family.add(1, *sample(1))
        value, error = family.log_ratio(3)
        scores.append((value - 9) / error)
        found = family.population(3, 300, rng)
        assert found.weights @ found.points[:, 0] == pytest.approx(4.5, abs=Z / 300**0.5)
    assert abs(np.mean(scores)) < Z / 50**0.5
    assert 0.5 < np.std(scores) < 1 + Z / 10
