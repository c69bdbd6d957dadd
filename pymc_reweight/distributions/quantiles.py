"""Quantiles from a CDF, where a library has none or its own fail in the far tails."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from ..arrays import Array

_BISECTIONS = 56


def bisect(reached: Callable[[Array], Array], shape: tuple[int, ...], discrete: bool) -> Array:
    """The least x at which `reached` holds, searched on a scale that spans every magnitude."""

    def position(t: Array) -> Array:
        return np.sinh(t) * (1.0 if discrete else 1e-150)

    high = np.full(shape, 40.0 if discrete else 690.0)
    low = -high
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        with np.errstate(all="ignore"):
            there = reached(position(middle))
        low, high = np.where(there, low, middle), np.where(there, middle, high)
    return np.round(position(high)) if discrete else position(high)


def solve_scores(
    cdf: Callable[[Array], Array], sf: Callable[[Array], Array], z: Array, discrete: bool
) -> Array:
    """Quantiles at normal scores. Each tail uses its own side, as a CDF near 1 has no digits."""
    upper, tail = z > 0, ndtr(-np.abs(z))

    def reached(x: Array) -> Array:
        excess = np.empty(len(x))
        excess[~upper], excess[upper] = cdf(x[~upper]) - tail[~upper], tail[upper] - sf(x[upper])
        # Some CDFs overflow to NaN far out, where the sign of x says which tail it is.
        return np.where(np.isnan(excess), x > 0, excess >= 0)

    return bisect(reached, z.shape, discrete) if len(z) else z
