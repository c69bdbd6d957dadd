"""The audit's quick summaries agree with the full ones."""

import numpy as np
import pytest

from pymc_reweight.results.divergence import cumulative_jensen_shannon, jensen_shannon_slopes
from pymc_reweight.results.errors import WeightedSample
from pymc_reweight.results.nearby import Nearby
from pymc_reweight.weights.container import normalise
from tests.helpers import Z, autocorrelated

LEVELS, EVEN = np.array([0.03, 0.97]), np.full(4000, 1 / 4000)


def test_means_sds_and_intervals_are_those_of_the_full_summary(rng):
    x = rng.normal(size=(4000, 5)) * [1, 1e-9, 1e200, 0, 3] + [0, 1, 0, 7, 0]
    x[:, 4] = np.round(x[:, 4])
    new = WeightedSample(normalise(np.tanh(x[:, 0])), 4)
    nearby = Nearby(x, old := WeightedSample(EVEN, 4), LEVELS)
    assert Nearby.suits(new, old)
    assert not Nearby.suits(WeightedSample(normalise(x[:, 0]), 4), old)
    mean, sd, _ = nearby.moments(new.weights)
    assert mean == pytest.approx(new.mean(x))
    assert sd[[0, 1, 4]] == pytest.approx(new.sd(x[:, [0, 1, 4]]), rel=1e-5)
    assert (sd[2], sd[3]) == (pytest.approx(1e200 * new.sd(x[:, [2]] / 1e200)[0]), 0)
    assert np.array_equal(nearby.quantiles(new.weights), new.quantiles(x, LEVELS))


@pytest.mark.parametrize("rhos", [(0.0, 0.9), (0.9, 0.0), (0.9, 0.9)])
def test_the_error_of_a_change_counts_either_autocorrelation(rng, rhos):
    """The weights follow another variable, so the true change is none."""
    scores = []
    for _ in range(100):
        x, other = (autocorrelated(rng, rho, (1000, 4)).T.reshape(-1, 1) for rho in rhos)
        nearby, weights = (
            Nearby(x, WeightedSample(EVEN, 4), LEVELS),
            normalise(np.tanh(other[:, 0])),
        )
        scores.append((nearby.moments(weights)[0] - x.mean()) / nearby.paired_error(weights, 1.0))
    assert 0.5 < np.std(scores) < 1 + Z / np.sqrt(200)


def test_slopes_of_the_distance_are_its_finite_differences(rng):
    x = rng.gamma(2, size=(4000, 3))
    tilt = x[:, 0] - np.log(x[:, 1])
    distances = cumulative_jensen_shannon(x, EVEN, normalise(1e-3 * tilt))
    assert jensen_shannon_slopes(x, EVEN, [tilt])[0] == pytest.approx(distances / 1e-3, rel=0.01)
