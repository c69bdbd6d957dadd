"""The cumulative Jensen-Shannon distance (Nguyen and Vreeken), as priorsense uses it."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array


def _relative_entropy(p: Array, middle: Array) -> Array:
    """As SciPy's `rel_entr`, in a fifth of the time."""
    return p * np.log((p + 1e-300) / (middle + 1e-300))


def _order_and_gaps(x: Array) -> tuple[Array, Array]:
    """For each column of `x` (n, k), its order (k, n) and the gaps between its sorted draws."""
    columns = np.ascontiguousarray(x.T)
    order = np.argsort(columns, axis=1)
    return order, np.diff(np.take_along_axis(columns, order, axis=1), axis=1)


def _mass_below(weights: Array, order: Array) -> Array:
    """The weight that lies below each of those gaps."""
    return np.cumsum(weights[order], axis=1)[:, :-1].clip(0, 1)


def cumulative_jensen_shannon(x: Array, first: Array, second: Array) -> Array:
    """For each column of `x` (n, k), a distance in [0, 1] between its laws under two weightings.

    The distance changes with the sign of a variable, so the larger of both signs is taken.
    """
    order, widths = _order_and_gaps(x)
    p, q = _mass_below(first, order), _mass_below(second, order)

    def distance(p: Array, q: Array) -> Array:
        middle = (p + q) / 2
        divergence = (widths * (_relative_entropy(p, middle) + _relative_entropy(q, middle))).sum(
            axis=1
        ) / np.log(2)
        bound = (widths * (p + q)).sum(axis=1)
        return np.sqrt(np.maximum(divergence, 0) / np.where(bound > 0, bound, 1))

    return np.maximum(distance(p, q), distance(1 - p, 1 - q))


def jensen_shannon_slopes(x: Array, weights: Array, tilts: Sequence[Array]) -> Array:
    """The slopes (len(tilts), k) of that distance, as each of `tilts` joins the log weights."""
    order, widths = _order_and_gaps(x)
    below = _mass_below(weights, order)
    # Where masses p and q are close, their divergence is (p - q)^2 / 4 p.
    sides = np.stack([below, 1 - below], axis=1)
    bounds = 8 * np.log(2) * (sides @ widths[..., None]) * sides
    factors = np.where(bounds > 0, widths[:, None], 0) / np.where(bounds > 0, bounds, 1)
    slopes = []
    for tilt in tilts:
        moved = np.cumsum((weights * (tilt - weights @ tilt))[order[:, :-1]], axis=1)
        slopes.append(np.sqrt((factors @ np.square(moved)[..., None]).max(axis=(1, 2))))
    return np.reshape(slopes, (len(tilts), x.shape[1]))
