"""Weighted moments and their Monte Carlo errors.

A self-normalised mean errs by sum(w_i (f_i - mean)). Those terms are a time series, so their
variance counts the weights and the autocorrelation together. Two refinements apply:

- Weights that match a marginal remove whatever the matched variables explain. Only the residuals of
  a regression on `Controls` vary, and the mismatch that remains in the controls is known exactly.
- A prior known by samples adds their noise, measured by `replicates` of the weights.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..weights.autocorrelation import variance_of_sum

_BATCHES = 12
# From the sums of this many runs, an error is known to about 5%.
_RUNS = 512


@dataclass(frozen=True)
class Controls:
    """Functions of the draws (n, p) whose mean is 0 under the target.

    `noise` (p, p) is the covariance of that mean, where the target is itself a sample.
    """

    values: Array
    noise: Array


@dataclass(frozen=True)
class WeightedSample:
    """Weights (n,) that sum to 1, in chain order, and all that their error depends on.

    One that `is_rough` measures autocorrelation on the sums of short runs, which is much quicker.
    """

    weights: Array
    chains: int
    controls: Controls | None = None
    replicates: Array | None = None
    is_rough: bool = False

    @property
    def is_plain(self) -> bool:
        """Whether its error comes from its weights and its chains alone."""
        return self.controls is None and self.replicates is None

    def run_sums(self, weights: Array, x: Array | None = None) -> Array:
        """The sums (runs, k) of `weights` times any `x` (n, k), over short runs of each chain."""
        length, x = len(weights) // self.chains, np.ones((len(weights), 1)) if x is None else x
        if not 1 < (run := -(-len(weights) // _RUNS)) < length / 8:
            return weights[:, None] * x
        end, k = length // run * run, x.shape[1]
        w, x = weights.reshape(self.chains, 1, length), x.reshape(self.chains, length, k)
        runs = x[:, :end].reshape(self.chains, -1, run, k)
        sums = w[..., :end].reshape(self.chains, -1, 1, run) @ runs
        # The few draws that are left over join the last run.
        sums[:, -1] += w[..., end:] @ x[:, end:]
        return sums.reshape(-1, k)

    def variance_of_sum(self, terms: Array) -> Array:
        """That of the column sums of centred `terms` (n, k)."""
        terms = self.run_sums(np.ones(len(terms)), terms) if self.is_rough else terms
        return variance_of_sum(terms, self.chains)

    def mean(self, x: Array) -> Array:
        return self.weights @ self.live(x)

    def live(self, x: Array) -> Array:
        """`x` (n, k) with zeros at the draws of no weight, whose values must not matter."""
        return x if self.weights.all() else np.where(self.weights[:, None] > 0, x, 0.0)

    def centred(self, x: Array) -> Array:
        return self.live(x - self.mean(x))

    def sd(self, x: Array) -> Array:
        freedom = 1 - self.weights @ self.weights
        return np.sqrt(self.mean(self.centred(x) ** 2) / freedom) if freedom > 0 else 0 * x[0]

    def mcse(self, x: Array) -> Array:
        """The Monte Carlo error of the mean of each column of `x` (n, k)."""
        residuals, variance = self.centred(x), np.zeros(x.shape[1])
        if self.replicates is not None:
            variance += np.mean((self.replicates @ residuals) ** 2, axis=0)
        leverage = self.weights
        if self.controls is not None:
            mismatch, basis, projection, leverage = self._regression
            slopes = projection @ residuals
            residuals = residuals - basis @ slopes
            variance += (mismatch @ slopes) ** 2 + (slopes * (self.controls.noise @ slopes)).sum(0)
        # A heavy draw pulls the fit towards itself, which hides part of its own residual.
        terms = (self.weights / np.sqrt(1 - np.minimum(leverage, 0.99)))[:, None] * residuals
        return np.sqrt(variance + self.variance_of_sum(terms))

    @cached_property
    def _regression(self) -> tuple[Array, Array, Array, Array]:
        assert self.controls is not None
        mismatch = self.mean(self.controls.values)
        basis = self.live(self.controls.values - mismatch)
        weighted = basis.T * self.weights
        projection = np.linalg.pinv(weighted @ basis, rcond=1e-10, hermitian=True) @ weighted
        return mismatch, basis, projection, self.weights + (basis * projection.T).sum(axis=1)

    def quantiles(self, x: Array, levels: Array) -> Array:
        """Quantiles (len(levels), k): the least value with that much mass at or below it.

        A level is one number, or one for each column.
        """
        return self._quantile_function(x)(levels)

    def _quantile_function(self, x: Array) -> Callable[[Array], Array]:
        alive = self.weights > 0
        columns = np.ascontiguousarray((x if alive.all() else x[alive]).T)
        order = np.argsort(columns, axis=1)
        mass = np.cumsum(self.weights[alive][order], axis=1)
        rows = np.arange(len(columns))

        def at(levels: Array) -> Array:
            ranks = [(mass[:, :-1] < np.reshape(p, (-1, 1)) - 1e-12).sum(axis=1) for p in levels]
            return np.array([columns[rows, order[rows, rank]] for rank in ranks])

        return at

    def quantiles_with_errors(self, x: Array, levels: Array) -> tuple[Array, Array]:
        """The errors follow from those of the mass below each quantile."""
        found = (at := self._quantile_function(x))(levels)
        # Over two errors, since one may span too few draws to show their density.
        reach = 2 * np.array([self.mcse(1.0 * (x <= value)) for value in found])
        return found, (at(levels[:, None] + reach) - at(levels[:, None] - reach)) / 4

    def shortest_interval(self, x: Array, mass: float) -> tuple[Array, Array]:
        """The ends (2, k) of the shortest interval with this much of each column, and their errors.

        They are measured by how the intervals of consecutive batches differ. Such an interval
        slides freely, so the error of its middle falls only as the cube root of the draws.
        """
        alive = self.weights > 0
        x, weights = x[alive], self.weights[alive]
        count = min(_BATCHES, len(x))
        batches = zip(np.array_split(x, count), np.array_split(weights, count))
        low, high = np.stack([_shortest(part, w / w.sum(), mass) for part, w in batches], axis=1)
        middle, half = (np.std(each / 2, axis=0) for each in (high + low, high - low))
        fall = np.hypot(middle / count ** (1 / 3), half / count**0.5)
        errors = np.std([low, high], axis=1) * fall / np.maximum(np.hypot(middle, half), 1e-300)
        return _shortest(x, weights, mass), errors


def _shortest(x: Array, weights: Array, mass: float) -> Array:
    ends = []
    for column in x.T:
        order = np.argsort(column)
        values, upto = column[order], np.cumsum(weights[order])
        last = np.searchsorted(upto, np.append(0, upto[:-1]) + mass - 1e-12)
        first = np.flatnonzero(last < len(values))
        best = first[np.argmin(values[last[first]] - values[first])]
        ends.append([values[best], values[last[best]]])
    return np.transpose(ends)
