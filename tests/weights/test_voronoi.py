import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from scipy.spatial.distance import cdist

import pymc_reweight as pmr
from pymc_reweight.weights import wasserstein


@pytest.mark.parametrize("dimension", [1, 3, 12])
@pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning")
def test_solves_the_transport_problem(rng, dimension):
    x, y = rng.normal(size=(12, dimension)), rng.normal(size=(30, dimension))
    v = rng.dirichlet(np.ones(30))
    plan = optimize.linprog(cdist(x, y).ravel(), A_eq=np.tile(np.eye(30), 12), b_eq=v)
    found = wasserstein(x, (y, v))
    np.testing.assert_allclose(found, plan.x.reshape(12, 30).sum(axis=1), atol=1e-9)
    assert found.distance == pytest.approx(plan.fun)


@pytest.mark.parametrize("target", [stats.norm(), stats.Normal(), "preliz", pm.Normal.dist(0, 1)])
def test_far_tails_keep_their_digits(target):
    if isinstance(target, str):
        # The runs at the lowest and highest versions have no optional libraries.
        target = pytest.importorskip(target).Normal(0, 1)
    x = np.append(np.linspace(-4, 4, 99), [14, -14])
    expected = [stats.norm.sf(9)] * 2
    np.testing.assert_allclose(np.asarray(wasserstein(x, target))[-2:], expected, rtol=1e-6)


def test_discrete_target():
    found = wasserstein([0, 1, 1, 2], pm.Binomial.dist(2, 0.5))
    np.testing.assert_allclose(found, [0.25] * 4)
    assert found.uncovered_mass == 0


def test_distribution_in_several_dimensions():
    x = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 2
    p = stats.norm.cdf(-0.5)
    with pytest.warns(pmr.UnreliableWeightsWarning, match="do not cover"):
        found = wasserstein(x, [stats.norm(0.5), stats.norm()], random_seed=0)
    np.testing.assert_allclose(found, np.array([p, p, 1 - p, 1 - p]) / 2, atol=1e-3)


def test_reports_mass_beyond_and_between_the_draws(rng):
    with pytest.warns(pmr.UnreliableWeightsWarning):
        beyond = wasserstein(np.linspace(0, 1, 500), stats.uniform(0, 2))
    assert beyond.uncovered_mass == pytest.approx(0.5)
    assert beyond.distance == pytest.approx(0.25, abs=1e-3)
    with pytest.warns(pmr.UnreliableWeightsWarning):
        hole = wasserstein(
            np.append(np.linspace(0, 0.3, 300), np.linspace(0.7, 1, 300)), stats.uniform()
        )
    assert hole.uncovered_mass == pytest.approx(0.4)


def test_chance_gaps_among_wider_draws_are_no_holes(rng):
    target, runs = stats.norm(1, 1), [rng.normal(0, 2, 500) for _ in range(200)]
    # The largest gap passes the limit by chance in about one run of 200, and 6 would be 1 in 1,000.
    assert sum(wasserstein(x, target).uncovered_mass > 0.02 for x in runs) < 6
    with pytest.warns(pmr.UnreliableWeightsWarning, match="do not cover"):
        found = wasserstein(runs[0][abs(runs[0] - 1) > 0.2], target)
    assert found.uncovered_mass >= 2 * stats.norm.cdf(0.2) - 1


def test_sum_of_squares_tends_to_three_halves(rng):
    values = [1e4 / wasserstein(rng.normal(size=10_000), stats.norm()).ess for _ in range(30)]
    assert abs(np.mean(values) - 1.5) < 4 * stats.sem(values)
