"""The stopping rule, on series whose autocorrelation is known."""

import numpy as np
import pytest
from scipy import signal

from pymc_reweight.smc.stopping import Mixing

CHAINS = 100


def series(rng, length, correlation, features=3):
    noise = rng.normal(size=(CHAINS, 500 + length, features))
    return signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 500:]


@pytest.mark.parametrize("correlation", [0.0, 0.5, 0.9])
def test_it_stops_near_the_length_that_the_ess_needs(rng, correlation):
    x, length, delay = series(rng, 1000, correlation), 8, (1 + correlation) / (1 - correlation)
    while more := (found := Mixing.of(x[:, :length], 1e-3)).more_sweeps(2000):
        assert more <= length
        length += more
    assert found.agrees
    # The delay is measured from 2,000 effective draws, to about a tenth.
    assert 0.7 < length / (2000 * delay / CHAINS) < 1.5


def test_many_chains_must_each_go_everywhere(rng):
    """Together they are worth far more than is asked."""
    found = Mixing.of(series(rng, 16, 0.9), 1e-3)
    assert found.ess > 50
    assert found.more_sweeps(50) == 16
    assert not found.agrees


def test_a_few_chains_in_a_mode_of_their_own_never_agree(rng):
    x = series(rng, 1000, 0.0)
    x[:5, :, 0] += 6
    assert not any(Mixing.of(x[:, :length], 1e-3).agrees for length in (16, 100, 1000))
    assert Mixing.of(x, 1e-3).is_stuck


def test_a_slow_part_of_the_variance_is_not_hidden_by_a_quick_one(rng):
    x = series(rng, 64, 0.0) + 0.5 * series(rng, 64, 0.999)
    found = Mixing.of(x, 1e-3)
    assert found.length > 4 * found.delay
    assert not found.agrees


@pytest.mark.parametrize("change", [lambda x, t: x + t, lambda x, t: x * (1 + t)])
def test_a_drift_of_a_mean_or_a_spread_is_seen(rng, change):
    x = series(rng, 24, 0.2)
    assert not Mixing.of(x, 1e-3).drifts
    x[..., 1] = change(x[..., 1], np.linspace(0, 0.8, 24))
    assert not Mixing.of(x, 1e-3).has_settled


def test_a_feature_that_never_varies_does_not_hold_the_chains_up(rng):
    x = series(rng, 16, 0.0)
    x[..., 0] = 1.0
    found = Mixing.of(x, 1e-3)
    assert found.agrees
    assert found.correlation < 0.2
