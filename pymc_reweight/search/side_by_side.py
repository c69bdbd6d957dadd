"""Look along every element of a long vector at once.

Given all else, such elements are often independent. Each one's own log density is then the integral
of its gradient, so a few hundred gradients show which elements are worth a scan of their own.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from ..arrays import Array
from ..smc.cloud import Cloud
from ..smc.regions import MISSED_MASS
from .marginal import MISSED_VARIANCE, ROUGH_SHIFT
from .prober import Prober

# In an element's sds. With steps of a tenth, the slope turns before any mode that a prior allows.
_OFFSETS = 3 * np.sinh(np.arange(0, 11.1, 0.1))[:, None]
# Draws vouch for what lies within this many sds of their range.
_MARGIN = 2.0
# A tie to one other element shows in half of these trials.
_TRIALS = 8
# Where the density rises again, a peak between two offsets may be this many nats above them.
_HIDDEN_PEAK = 25.0


def harms_beyond(
    evaluate: Prober,
    cloud: Cloud,
    columns: Array,
    held: Array,
    value: Callable[[Array], Array],
    is_rough: bool,
) -> Array:
    """For each of `columns`, what lies beyond the draws, where 1 is as much as they may miss.

    It is NaN for one that is tied to others, and at least 1 where a far mode may matter.
    All else stays at each of the points `held`. `value` gives the parameters' own values at
    positions (n, len(columns)).
    """
    if (is_tied := _are_tied(evaluate, cloud, columns)).all():
        return np.full(len(columns), np.nan)
    drawn, scales = cloud.points[:, columns], cloud.scales[columns]
    low, high = drawn.min(axis=0) - _MARGIN * scales, drawn.max(axis=0) + _MARGIN * scales
    mean, sd = (values := value(drawn)).mean(axis=0), values.std(axis=0)
    shares, hopes = np.zeros((2, len(columns))), np.full(len(columns), -np.inf)
    for centre in held:
        sums = np.zeros((3, len(columns)))
        for side in (-1, 1):
            t = centre[columns] + side * _OFFSETS * scales
            slopes = side * scales * _slopes_at(evaluate, centre, columns, t)
            is_beyond = (t < low) | (t > high)
            levels, errors = _levels(slopes)
            hopes = np.fmax(
                hopes, np.where(is_beyond & (slopes > 0), levels + errors, -np.inf).max(0)
            )
            masses = np.exp(levels.clip(-300, 300)) * np.gradient(_OFFSETS, axis=0)
            far, squares = masses * is_beyond, np.fmin(np.square((value(t) - mean) / sd), 1e100)
            sums += [x.sum(axis=0) for x in (masses, far, far * squares)]
        shares += sums[1:] / sums[0] / len(held)
    mass, variance = shares
    spread = np.sqrt(mass * variance) / ROUGH_SHIFT if is_rough else variance / MISSED_VARIANCE
    doubts = np.where(hopes > -_HIDDEN_PEAK, 1 + expit(hopes / _HIDDEN_PEAK), 0)
    return np.where(is_tied, np.nan, np.maximum(mass / MISSED_MASS + spread, doubts))


def _slopes_at(evaluate: Prober, centre: Array, columns: Array, t: Array) -> Array:
    points = np.tile(centre, (len(t), 1))
    points[:, columns] = t
    return evaluate.with_slopes(points, columns)[1]


def _are_tied(evaluate: Prober, cloud: Cloud, columns: Array) -> Array:
    """Whether the slope of each changes when it stays, and some of the others move."""
    # A fixed seed: what the search finds must not depend on the caller's.
    rng, centre, scales = np.random.default_rng(0), cloud.points[0], cloud.scales[columns]
    steps = rng.normal(size=(_TRIALS + 1, len(columns))) * scales
    steps[0], steps[1::2] = 0, steps[1::2] * (is_moved := rng.random(steps[1::2].shape) < 0.5)
    steps[2::2] *= ~is_moved
    slopes = scales * _slopes_at(evaluate, centre, columns, centre[columns] + steps)
    return np.asarray(((np.abs(slopes - slopes[0]) > 1e-6) & (steps == 0)).any(axis=0))


def _levels(slopes: Array) -> tuple[Array, Array]:
    """The log density at each offset, from the `slopes` there, and how far it may be off."""
    # A slope that could not be computed reads as zero. The last that could goes on as a power law.
    last = np.maximum.accumulate(np.where(slopes != 0, np.arange(len(slopes))[:, None], 0))
    slopes = np.take_along_axis(slopes * (1 + _OFFSETS), last, axis=0) / (1 + _OFFSETS)
    widths, levels, errors = np.diff(_OFFSETS, axis=0), 0 * slopes, 0 * slopes
    levels[1:] = np.cumsum(widths * (slopes[1:] + slopes[:-1]) / 2, axis=0)
    # The trapezoid rule errs by a twelfth of the slopes' second differences.
    errors[2:] = np.cumsum(widths[1:] * np.abs(np.diff(slopes, 2, axis=0)) / 12, axis=0)
    return levels, errors
