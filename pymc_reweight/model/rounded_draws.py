"""Put draws that were rounded, by a file or to single precision, back in the model's support."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from .regions import Values
from .support import Support

# Small enough to change no sum, large enough that its reciprocal is finite.
TINY = 1e-300
# Values with more digits than this count as exact.
_MOST_DIGITS = 9
# These many values show how all were rounded.
_JUDGED_VALUES = 1000


def last_digit(x: Array) -> Array:
    """The step to which each value was rounded, if all were, by a file or by single precision."""
    x = np.where(np.isfinite(x), x, 0).astype(float)
    # Short numbers may have a fixed count of both decimals and significant digits.
    steps = np.maximum(_step(x, np.ones_like), _step(x, _power_of_ten))
    if not steps.any() and ((single := x.astype(np.float32)) == x).all():
        return np.abs(np.spacing(single), dtype=float)
    return steps


def _step(x: Array, unit: Callable[[Array], Array]) -> Array:
    some = x.ravel()[:: 1 + x.size // _JUDGED_VALUES]
    for digits in range(_MOST_DIGITS):
        if all(_are_multiples(y, unit(y) * 10.0**-digits) for y in (some, x)):
            return unit(x) * 10.0**-digits
    return np.zeros(x.shape)


def _power_of_ten(x: Array) -> Array:
    """Just below 1, say, the steps are a tenth of those above. This gives the smaller."""
    return 10.0 ** np.floor(np.log10(np.maximum(np.abs(x), TINY)) - 1e-12)


def _are_multiples(x: Array, step: Array) -> bool:
    counts = np.round(x / step)
    return bool(((np.abs(x / step - counts) < 1e-5) & ((counts != 0) | (x == 0))).all())


def inside_bounds(x: Array, support: Support, parents: Values, dtype: str) -> tuple[Array, Array]:
    """The draws, with any that were rounded onto a bound just inside it, and which those were."""
    region, moved, steps = support.region, np.zeros(len(x), dtype=bool), None
    # On a surface, an element may have to equal a bound, as on a correlation's diagonal.
    is_free = True if region.is_box else np.ptp(region.members, axis=0) > 1e-9
    for limit, side in zip(support.bounds(parents), (1, -1)):
        limit = np.where(np.isfinite(limit), limit, np.nan)
        outside = np.where(is_free, side * (limit - x), np.nan)
        if not (outside >= 0).any():
            continue
        steps = last_digit(x) if steps is None else steps
        rounded = (outside >= 0) & (outside <= np.maximum(steps / 2, 1e-7 * np.abs(limit)))
        least = np.maximum(np.abs(np.spacing(limit.astype(dtype))), np.finfo(dtype).tiny)
        # The middle of the half of a rounding cell that lies inside.
        gap = np.maximum(steps / 4, np.maximum(least, TINY))
        x = np.where(rounded, limit + side * gap, x)
        moved |= rounded.reshape(len(x), -1).any(axis=1)
    return x, moved


def in_region(x: Array, support: Support, parents: Values, stored: Array) -> Array:
    """The draws on their surface, such as a simplex, and with no ties if they are ordered.

    `stored` shows how they were rounded. Draws that are further off than that explains are left
    for the model's density to refuse.
    """
    if surface := support.surface:
        with np.errstate(all="ignore"):
            nearest = surface.backward(surface.forward(x, parents), parents)
            nearest = np.where(np.isfinite(nearest), nearest, x)
        miss, size = np.sqrt(np.mean(np.square(nearest - x))), np.abs(x).max()
        # Draws that are on it already keep every digit.
        if 1e-14 * size < miss < last_digit(stored).max() + 10.0**-_MOST_DIGITS * size:
            x = nearest
    if (order := support.region.order) and (ties := np.diff(x) == 0).any():
        spread = last_digit(stored) * order * np.linspace(0, 0.5, x.shape[-1])
        x = x + spread * ties.any(axis=-1, keepdims=True)
    return x
