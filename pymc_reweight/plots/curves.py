"""Weighted densities and distribution functions as curves."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..arrays import Array, kish_ess

_BINS = 512


def weighted_quantiles(x: Array, w: Array, levels: list[float]) -> Array:
    return np.quantile(x, levels, weights=w, method="inverted_cdf")


def density(x: Array, w: Array, view: tuple[float, float]) -> tuple[Array, Array]:
    """A kernel estimate within `view`, reflected at the outermost weighted draws.

    So it neither spills over a bound nor sags towards one.
    """
    low, high = max(x.min(), view[0]), min(x.max(), view[1])
    mass, edges = np.histogram(x, _BINS, (low, high), weights=w)
    centres, step = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    quartiles = np.ptp(weighted_quantiles(x, w, [0.25, 0.75])) / 1.34
    inside = np.clip(x, low, high)
    spread = np.sqrt(w @ np.square(inside - w @ inside))
    width = 0.9 * min(spread, quartiles or spread) * kish_ess(w) ** -0.2
    # That rule assumes one mode. Smooth no more than the draws' own local spacing needs.
    occupied = np.count_nonzero(gaussian_filter1d(mass, 2) > 0.02 * mass.max()) * step
    width = min(width, 0.3 * occupied * kish_ess(w) ** -0.2)
    return centres, gaussian_filter1d(mass, max(width / step, 0.5), mode="reflect") / step


def cumulative(x: Array, w: Array) -> tuple[Array, Array]:
    """The corners of the ECDF, to be drawn as steps."""
    values, tie = np.unique(x, return_inverse=True)
    mass = np.cumsum(np.bincount(tie, w))
    kept = np.unique(np.searchsorted(mass[:-1], np.linspace(0, 1, 2000)))
    return np.append(values[0], values[kept]), np.append(0, mass[kept])
