"""Adapt a proposal of any family to a posterior, by the cross-entropy method."""

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..arrays import Array
from ..proposals.adaptation import Pool, affordable_power, clipped
from ..proposals.base import Proposal
from ..weights.pareto import psis
from .pool import LogFunction

_MOST_ROUNDS, _PATIENCE = 8, 2
# The weights of a fit are tempered until they keep this share of one round's draws.
_FITTING_SHARE = 1 / 8
_FEWEST_POINTS = 20

Family = TypeVar("Family", bound=Proposal)


def share_and_k(log_weights: Array) -> tuple[float, float]:
    """The ESS for each draw, and Pareto k."""
    if not np.isfinite(log_weights).any():
        return 0.0, np.inf
    weights = psis(log_weights)
    return weights.ess / len(log_weights), weights.pareto_k or 0.0


def adapted(
    log_density: LogFunction,
    proposal: Family,
    fit: Callable[[Array, Array], Family],
    size: int,
    enough: float,
    rng: np.random.Generator,
    record: Callable[[Array], None] = lambda log_weights: None,
    rounds: int = _MOST_ROUNDS,
    least: float = 0.0,
) -> tuple[Family, float]:
    """The best proposal, with its ESS for each draw, less a discount for a heavy tail.

    Each round draws `size` points, and `fit` gets those of all rounds with their weights. Rounds
    end at a share of `enough`, at one of `least` or less, or once they stop helping.
    """
    x, best, quality, stalled = proposal.sample(size, rng), proposal, 0.0, 0
    pool, log_target = Pool(x[:0]), np.empty(0)
    for left in reversed(range(rounds)):
        log_target = np.append(log_target, values := log_density(x))
        record(logs := values - proposal.logpdf(x))
        share, k = share_and_k(logs)
        found = share * float(np.clip(1.5 - k, 0.1, 1))
        stalled = 0 if found > 1.1 * quality else stalled + 1
        if found > quality:
            best, quality = proposal, found
        if quality > enough or stalled == _PATIENCE or not left or share <= least:
            break
        pool.add(proposal, x)
        logs = log_target - pool.log_density
        w = clipped(affordable_power(np.zeros(len(logs)), logs, _FITTING_SHARE * size) * logs)
        if np.count_nonzero(kept := w > 1e-12) < _FEWEST_POINTS:
            break
        proposal = fit(pool.points[kept], w[kept])
        x = proposal.sample(size, rng)
    return best, quality
