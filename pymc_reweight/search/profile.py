"""Follow a density along one coordinate, with the other parameters on their ridge.

The result is that coordinate's marginal density far beyond the draws, and a way to carry a draw
there. Slopes from a regression on the draws only start the search, since they do not extrapolate.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..proposals.gaussian import LowRankGaussian
from ..smc.cloud import Cloud
from .climber import Climber, Fits
from .prober import Prober
from .tables import LOG_ZERO, floored

# A correlation below this changes a coordinate's sd by under 2%.
_TIED = 0.2
# Where no log scale changes by more than this, the correlations are taken to be steady too.
_STEADY_SCALE = 0.05


@dataclass(frozen=True)
class Hessians:
    """The eigenvalues (K, R) and eigenvectors (K, R, R) of one at each of K rising `knots`."""

    knots: Array
    curvatures: Array
    axes: Array

    def applied(self, z: Array, t: Array, power: float) -> tuple[Array, Array]:
        """Each row times a power of the Hessian nearest to its `t`, and the log determinant."""
        nearest = np.searchsorted((self.knots[1:] + self.knots[:-1]) / 2, t)
        found = np.empty_like(z)
        for k in np.unique(nearest):
            rows, axes = nearest == k, self.axes[k]
            found[rows] = (z[rows] @ axes * self.curvatures[k] ** power) @ axes.T
        return found, power * np.log(self.curvatures).sum(axis=1)[nearest]


@dataclass(frozen=True)
class Path:
    """The `centres` (G, R) of the columns `rest` at rising `positions`.

    They scatter about those as `spread` does, with each column stretched by exp(`log_scales`).
    Any `hessians` are in those sds, and say how the correlations change.
    """

    rest: Array
    positions: Array
    centres: Array
    log_scales: Array
    spread: LowRankGaussian
    hessians: Hessians | None = None

    def at(self, t: Array) -> tuple[Array, Array]:
        """The centres and the log scales."""
        place = np.interp(t, self.positions, np.arange(len(self.positions)))
        left = np.minimum(np.nan_to_num(place).astype(int), max(len(self.positions) - 2, 0))
        right, share = np.minimum(left + 1, len(self.positions) - 1), (place - left)[:, None]
        return tuple(
            x[left] + share * (x[right] - x[left]) for x in (self.centres, self.log_scales)
        )

    def carry(self, others: Array, start: Array, end: Array, turned: Array) -> tuple[Array, Array]:
        """`others` at the same place about the ridge, and the map's log Jacobian.

        The rows that are `turned` follow its correlations too.
        """
        (before, old_scales), (after, log_scales) = self.at(start), self.at(end)
        offsets, volume = (others - before) / np.exp(old_scales), (log_scales - old_scales).sum(1)
        if self.hessians is not None and turned.any():
            z = self.spread.whiten(offsets[turned])
            for t, power in ((start, 0.5), (end, -0.5)):
                z, growth = self.hessians.applied(z, t[turned], power)
                volume[turned] += growth
            offsets[turned] = self.spread.colour(z)
        return after + np.exp(log_scales) * offsets, volume

    def bends(self, t: Array) -> Array:
        """How many sds the ridge lies off its chord at each of `t`, but for the two ends."""
        if not len(self.rest):
            return np.zeros(len(t) - 2)
        (centres, log_scales), share = self.at(t), (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
        chord = centres[:-2] + share[:, None] * (centres[2:] - centres[:-2])
        offsets = (centres[1:-1] - chord) * np.exp(-log_scales[1:-1])
        return np.linalg.norm(self.spread.whiten(offsets), axis=1)


class Ridge:
    """A scan in progress. `profile` is the log marginal density at each of `path.positions`.

    Where the climb is `unfinished`, the profile is only a lower bound.
    """

    def __init__(self, evaluate: Prober, cloud: Cloud, column: int) -> None:
        self._column, self._reference = column, cloud.reference
        others = ~evaluate.discrete & (np.arange(len(cloud.reference)) != column)
        ties, rugged = cloud.correlation_with(column), list(cloud.rugged)
        others[rugged] &= np.abs(ties[rugged]) > _TIED
        self._rest = rest = np.flatnonzero(others)
        self._slopes = ties[rest] * cloud.scales[rest] / cloud.scales[column]
        offsets = cloud.standardised * cloud.scales
        residuals = offsets[:, rest] - np.outer(offsets[:, column], self._slopes)
        self._climber, self.origin = Climber(evaluate, rest, residuals), cloud.reference[[column]]
        first = self._climber.at(cloud.reference[None].copy(), np.zeros((1, len(rest))))
        self._climber.settle(first)
        self.path = Path(
            rest, self.origin, first.points[:, rest], first.log_scales, self._climber.spread
        )
        self.profile, self.unfinished = floored(first.heights), first.unfinished

    def points(self, t: Array, centres: Array) -> Array:
        points = self._reference[None].repeat(len(t), axis=0)
        points[:, self._column], points[:, self._rest] = t, centres
        return points

    def correct(self, knots: Array) -> None:
        """Where the others' scales change, their correlations may too. No position may follow."""
        centres, log_scales = self.path.at(knots)
        if self._climber.is_dense and np.ptp(log_scales, axis=0).max() > _STEADY_SCALE:
            found, *eigenpairs = self._climber.laplace(self.points(knots, centres), log_scales)
            if (known := np.isfinite(found)).any():
                rises = np.interp(self.path.positions, knots[known], found[known])
                # One at its floor stands for any lower value, and must stay known as such.
                self.profile += np.where(self.profile > LOG_ZERO, rises, 0)
                hessians = Hessians(knots[known], *(x[known] for x in eigenpairs))
                self.path = replace(self.path, hessians=hessians)

    def climb_again(self, rows: Array, sides: Array, floors: Array, limit: float) -> None:
        """From where the ridge leads on one side, -1 or 1, since a climb from afar can stall."""
        path, t = self.path, self.path.positions
        near, far = rows + sides, np.clip(rows + 2 * sides, 0, len(t) - 1)
        reach = (t[rows] - t[near]) / np.where(near == far, np.inf, t[near] - t[far])
        centres = path.centres[near] + reach[:, None] * (path.centres[near] - path.centres[far])
        fits = self._climber.at(self.points(t[rows], centres), path.log_scales[near])
        better = self._climber.settle(fits, floors[rows], limit).heights > self.profile[rows]
        kept = rows[better]
        path.centres[kept] = fits.points[better][:, self._rest]
        path.log_scales[kept] = fits.log_scales[better]
        self.profile[kept], self.unfinished[kept] = fits.heights[better], fits.unfinished[better]

    def extend(self, t: Array, floors: Callable[[], Array], limit: float) -> None:
        """Add positions. One that is clearly below its floor is climbed only roughly.

        `floors` gives one for each position, from the ridge with the new ones not yet climbed.
        """
        path, profile, unfinished, climber = self.path, self.profile, self.unfinished, self._climber
        if not len(t := np.setdiff1d(t, path.positions)):
            return
        centres, log_scales = path.at(t)
        fits = climber.at(self.points(t, centres), log_scales)
        beyond = t - np.clip(t, path.positions[0], path.positions[-1])
        if len(self._rest) and len(rows := np.flatnonzero(beyond)):
            straight = centres[rows] + np.outer(beyond[rows], self._slopes)
            climber.attempt(fits, rows, self.points(t[rows], straight), log_scales[rows])
        order = np.argsort(np.append(path.positions, t))

        def merged(old: Array, added: Array) -> Array:
            return np.concatenate([old, added])[order]

        def include(fits: Fits) -> None:
            self.path = Path(
                self._rest,
                merged(path.positions, t),
                merged(path.centres, fits.points[:, self._rest]),
                merged(path.log_scales, fits.log_scales),
                path.spread,
            )
            self.profile = merged(profile, floored(fits.heights))
            self.unfinished = merged(unfinished, fits.unfinished)

        include(fits)
        include(climber.settle(fits, floors()[order >= len(profile)], limit))
