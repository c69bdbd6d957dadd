"""Fit a proposal to the points of all rounds, by cross-entropy or by variance minimisation."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq
from scipy.special import logsumexp

from ..arrays import Array, kish_ess
from ..weights.container import normalise
from .base import Proposal

Fitter = Callable[[Array, Array], Proposal]


@dataclass
class Pool:
    """Points from successive proposals, treated as draws from their mixture (Owen and Zhou).

    A point that one proposal reached by luck then has a moderate weight under the others.
    """

    points: Array
    _rounds: list[tuple[Proposal, int]] = field(default_factory=list)
    _log_total: Array = field(default_factory=lambda: np.empty(0))

    def add(self, proposal: Proposal, points: Array) -> None:
        earlier = np.log(len(points)) + proposal.logpdf(self.points)
        self._rounds.append((proposal, len(points)))
        fresh = self.log_intensity(points)
        self._log_total = np.concatenate([np.logaddexp(self._log_total, earlier), fresh])
        self.points = np.vstack([self.points, points])

    def log_intensity(self, points: Array) -> Array:
        """The log of the number of draws that were to be expected in a unit volume there."""
        return logsumexp([np.log(n) + part.logpdf(points) for part, n in self._rounds], axis=0)

    @property
    def log_density(self) -> Array:
        return self._log_total - np.log(len(self.points))


def clipped(log_weights: Array) -> Array:
    """Weights for fitting, with the largest sqrt(n) made equal. Never for estimating."""
    alive = np.sort(log_weights[np.isfinite(log_weights)])
    return normalise(np.minimum(log_weights, alive[-int(np.sqrt(len(alive)))]))


def affordable_power(log_start: Array, log_ratios: Array, ess: float) -> float:
    """The largest power up to 1 of the ratios at which start x ratio^power keeps `ess`."""
    alive = np.isfinite(log_ratios) & np.isfinite(log_start)

    def surplus(log_power: float) -> float:
        return kish_ess(clipped(log_start[alive] + np.exp(log_power) * log_ratios[alive])) - ess

    # The pool may fit a middle power better than either end, so search down from 1.
    grid = -0.5 * np.arange(60)
    gains = []
    for log_power in grid:
        gains.append(surplus(log_power))
        if gains[-1] >= 0:
            return (
                1.0
                if log_power == 0
                else float(np.exp(brentq(surplus, log_power, log_power + 0.5, xtol=0.02)))
            )
    return float(np.exp(grid[np.argmax(np.array(gains) > 0.8 * (max(gains) + ess) - ess)]))


def minimise_variance(fit: Fitter, x: Array, log_weights: Array, log_pool: Array) -> Proposal:
    """Lower the estimator's second moment from the cross-entropy fit to `log_weights`.

    In an exponential family the optimum q matches the moments of target^2 / q. Damped steps towards
    that fixed point are kept while the sampled second moment falls.
    """
    weights = clipped(log_weights)

    def second_moment(proposal: Proposal) -> Array:
        return 2 * log_weights + log_pool - proposal.logpdf(x)

    best = fit(x, weights)
    terms = second_moment(best)
    for _ in range(4):
        weights = 0.7 * weights + 0.3 * clipped(terms)
        trial = fit(x, weights)
        if logsumexp(found := second_moment(trial)) >= logsumexp(terms):
            break
        best, terms = trial, found
    return best
