"""Quick summaries of the same draws under many weights, each of which is near their own.

Most alternatives of an audit barely change the weights. Such a change cannot make a tail heavier or
move a quantile far, so the draws are scaled and sorted once for all of them.
"""

import numpy as np

from ..arrays import Array
from ..weights.autocorrelation import cautious_efficiency
from .errors import WeightedSample

# No draw's weight may change by more than this factor, relative to that of another.
_MOST_RATIO = 10.0


class Nearby:
    """The draws `x` (n, k), which must be finite, under weights near those of `old`."""

    def __init__(self, x: Array, old: WeightedSample, levels: Array) -> None:
        self._old, self._levels, self._x = old, levels, x
        self._low, self._high = x.min(axis=0), x.max(axis=0)
        # On a unit scale no square overflows, and a constant has no rounding noise.
        self._unit = np.where(self._high > self._low, self._high - self._low, 1)
        self._origin = np.clip(old.mean(x), self._low, self._high)
        self._scaled = (x - self._origin) / self._unit
        self._squares = np.square(self._scaled)
        self._order = np.argsort(np.ascontiguousarray(x.T), axis=1).astype(np.int32)
        self._old_terms = self._terms(old.weights)
        self._efficiency = self._efficiency_of(self._old_terms)

    @staticmethod
    def suits(sample: WeightedSample, old: WeightedSample) -> bool:
        if not (sample.is_plain and old.is_plain and old.weights.all()):
            return False
        ratios = sample.weights / old.weights
        return bool(ratios.max() <= _MOST_RATIO * ratios.min())

    def moments(self, weights: Array) -> tuple[Array, Array, Array]:
        """The means, the sds, and the Monte Carlo errors of the means."""
        shift = weights @ self._scaled
        variance = np.maximum(weights @ self._squares - shift**2, 0) / (1 - weights @ weights)
        mean = np.clip(self._origin + self._unit * shift, self._low, self._high)
        return mean, self._unit * np.sqrt(variance), self.paired_error(weights, 0.0)

    def paired_error(self, weights: Array, factor: Array | float) -> Array:
        """The error of the new means less `factor` times the old."""
        terms = self._terms(weights) - factor * self._old_terms
        change = self._old.run_sums(weights - self._old.weights)
        # A product of two series is no more autocorrelated than the worse of them.
        efficiency = np.minimum(self._efficiency, self._efficiency_of(change))
        return self._unit * np.sqrt(np.einsum("ij,ij->j", terms, terms) / efficiency)

    def quantiles(self, weights: Array) -> Array:
        """The two ends (2, k) of the interval. Only the draws that could be one are read."""
        (lower, upper), rows = self._levels, np.arange(len(self._order))
        reach = np.cumsum(np.sort(weights)).searchsorted(max(lower, 1 - upper)) + 2
        ends = []
        for order, mass in (
            (self._order, lower - 1e-12),
            (self._order[:, ::-1], 1 - upper + 1e-12),
        ):
            ranks = (np.cumsum(weights[order[:, :reach]], axis=1)[:, :-1] < mass).sum(axis=1)
            ends.append(self._x[order[rows, ranks], rows])
        return np.array(ends)

    def _terms(self, weights: Array) -> Array:
        """The sums of w (x - mean) over short runs."""
        sums = self._old.run_sums(weights, self._scaled)
        return sums - self._old.run_sums(weights) * sums.sum(axis=0)

    def _efficiency_of(self, terms: Array) -> Array:
        return cautious_efficiency(terms.reshape(self._old.chains, -1, terms.shape[1]))
