"""The shape of a set of draws: their widths, their modes and a typical one."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import gammainccinv

from ..arrays import Array, working_rows
from ..proposals.gaussian import positive_scale
from ..weights.resampling import systematic_resample

_CLOUD_POINTS = 2000
# A valley is a twenty-fifth of the draws, spread this many times as widely as on both sides of it.
_VALLEY_LEVELS, _VALLEY_FACTOR = np.linspace(0, 1, 26), 4.0
# A point is apart from a cloud if it lies this many of its scales outside its range.
APART = 1.0


def local_width(t: Array) -> Array:
    """The sd of a Gaussian as steep as the densest part of the draws `t` (n, ...)."""
    ordered, span = np.sort(t, axis=0), max(1, len(t) // 5)
    shortest = (ordered[span:] - ordered[:-span]).min(axis=0, initial=np.inf)
    # The densest fifth of a Gaussian is half an sd wide.
    width = np.where((shortest > 0) & (shortest < np.inf), 2 * shortest, t.std(axis=0))
    return positive_scale(width, ordered[len(t) // 2])


def has_modes(t: Array) -> Array:
    """For each column of the draws `t` (n, k), whether a valley parts them."""
    # A gap holds so many draws. Among few draws, or many columns, some gap is wide by chance.
    size = max(len(t) / (len(_VALLEY_LEVELS) - 1), 1)
    wide, narrow = gammainccinv(size, [1e-3 / max(t[0].size, 1), 0.85])
    edges = sorted_quantiles(np.sort(t, axis=0), _VALLEY_LEVELS)
    return np.asarray(_valleys(edges, max(_VALLEY_FACTOR, wide / narrow)).any(axis=0))


def sorted_quantiles(ordered: Array, levels: Array) -> Array:
    """NumPy's own takes several times as long as a sort, for many levels."""
    places = np.multiply(levels, len(ordered) - 1)
    low, high = (ordered[rounded(places).astype(int)] for rounded in (np.floor, np.ceil))
    return np.asarray(low + ((high - low).T * (places % 1)).T)


def widest_valley(t: Array) -> float:
    """The middle of the widest valley among the draws `t` (n,), which must have modes."""
    edges = np.quantile(t, _VALLEY_LEVELS)
    k = np.argmax(np.diff(edges) * _valleys(edges))
    return float(edges[k : k + 2].mean())


def _valleys(quantiles: Array, factor: float = _VALLEY_FACTOR) -> Array:
    gaps = np.diff(quantiles, axis=0)
    # The narrowest gap on either side stands for the peak there.
    left, right = np.minimum.accumulate(gaps), np.minimum.accumulate(gaps[::-1])[::-1]
    return np.asarray(gaps > factor * np.maximum(left, right))


@dataclass(frozen=True)
class Cloud:
    """Equally weighted draws (n, D).

    The columns `rugged` have spikes or modes, which would mislead a climb. They stay at the
    reference, unless they are tied to the scanned coordinate.
    """

    points: Array
    rugged: tuple[int, ...] = ()

    @cached_property
    def scales(self) -> Array:
        """The sd, or that within a mode where there are several."""
        return np.where(has_modes(self.points), local_width(self.points) / 2, self._sds)

    @cached_property
    def _sds(self) -> Array:
        return positive_scale(self.points.std(axis=0), self.points.mean(axis=0))

    @cached_property
    def standardised(self) -> Array:
        return (self.points - self.points.mean(axis=0)) / self._sds

    @cached_property
    def reference(self) -> Array:
        """The most central draw. The mean may lie between modes, or off a curved ridge."""
        return self.points[np.square(self.points - self._peaks).dot(self.scales**-2.0).argmin()]

    @cached_property
    def _peaks(self) -> Array:
        """The middle of the densest fifth of each column."""
        ordered, span = np.sort(self.points, axis=0), len(self.points) // 5
        first = (ordered[span:] - ordered[: len(ordered) - span]).argmin(axis=0)
        return ordered[first + span // 2, np.arange(len(first))]

    def beyond(self, points: Array) -> Array:
        """How far each coordinate of `points` lies outside the cloud's range, in its scales."""
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        return np.maximum(low - points, points - high) / self.scales

    def correlation_with(self, column: int) -> Array:
        return self.standardised[:, column] @ self.standardised / len(self.points)


def cloud_of(points: Array, weights: Array | None = None) -> Cloud:
    weights = np.ones(len(points)) if weights is None else weights
    count = min(int(np.count_nonzero(weights)), working_rows(_CLOUD_POINTS, points.shape[1]))
    return Cloud(points[systematic_resample(weights, count, np.random.default_rng(0))])
