"""Where a probability, which is known only with Monte Carlo error, crosses a level.

The work is on the probit scale, on which the probability of a sign is nearly straight.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ..arrays import Array

# In errors. Nearer to the level than this, a point may be on either side.
_CLEAR = 2.0
_MOST_STEPS = 8
# The slope is read between two points this many errors from the crossing, on either side.
_SLOPE_REACH = 4.0

# Takes new points, and gives `probability` and `mcse` at all so far, in order.
Evaluate = Callable[[Any], pd.DataFrame]


@dataclass(frozen=True)
class Crossing:
    value: float
    mcse: float
    rises: bool


def crossings_of(
    evaluate: Evaluate, grid: Array, level: float
) -> tuple[list[Crossing], pd.DataFrame]:
    """The crossings between the points of `grid`, and every point that was evaluated."""
    curve = evaluate(grid)
    gap, error = _scores(curve, level)
    # A point that is too near to tell makes no crossing of its own, unless it is at an end.
    marks = np.union1d(np.flatnonzero(np.abs(gap) > _CLEAR * error), [0, len(grid) - 1])
    found = []
    for left, right in pairwise(marks):
        if (gap[left] > 0) != (gap[right] > 0):
            crossing, curve = _refined(evaluate, curve, (grid[left], grid[right]), level)
            found.append(crossing)
    return found, curve


def _scores(curve: pd.DataFrame, level: float) -> tuple[Array, Array]:
    """How far each point is above the level, and the error of that."""
    # An answer without an error bar is flagged elsewhere, and here counts as a rough one.
    error = curve["mcse"].fillna(0.05).to_numpy(float)
    margin = np.minimum(error, min(level, 1 - level)) / 2
    scores = stats.norm.ppf(np.clip(curve["probability"].to_numpy(float), margin, 1 - margin))
    middle = (scores + stats.norm.ppf(level)) / 2
    return scores - stats.norm.ppf(level), error / stats.norm.pdf(middle)


def _refined(
    evaluate: Evaluate, curve: pd.DataFrame, span: tuple[float, float], level: float
) -> tuple[Crossing, pd.DataFrame]:
    def within(low: float, high: float) -> tuple[Array, Array, Array]:
        part = curve.loc[low:high]
        return part.index.to_numpy(float), *_scores(part, level)

    t, gap, _ = within(*span)
    rises = bool(gap[-1] > 0)
    for _ in range(_MOST_STEPS):
        t, gap, error = within(*span)
        k = int(np.argmax((gap > 0) == rises))
        # Not too near either end, or a bent curve would be approached from one side only.
        share = np.clip(gap[k - 1] / (gap[k - 1] - gap[k]), 0.1, 0.9)
        centre = t[k - 1] + share * (t[k] - t[k - 1])
        curve = evaluate([centre])
        (miss,), (noise,) = _scores(curve.loc[[centre]], level)
        if abs(miss) < noise:
            break
    t, gap, error = within(*span)
    far = np.abs(gap) > _CLEAR * error
    ends = [t[far & (t < centre)].max(initial=span[0]), t[far & (t > centre)].min(initial=span[1])]
    rough = abs(np.diff(np.interp(ends, t, gap))[0] / np.diff(ends)[0])
    sides = np.clip(
        centre + np.array([-1, 1]) * _SLOPE_REACH * noise / rough, *curve.index[[0, -1]]
    )
    if fresh := [side for side in sides if side not in curve.index]:
        curve = evaluate(fresh)
    t, gap, error = within(*sides)
    slope = (gap[-1] - gap[0]) / (t[-1] - t[0])
    if (slope > 0) != rises or abs(gap[-1] - gap[0]) < _CLEAR * noise:
        return Crossing(float(centre), np.nan, rises), curve
    near = np.abs(gap) < _CLEAR * noise
    root = np.mean((t - gap / slope)[near]) if near.any() else centre - miss / slope
    return Crossing(float(np.clip(root, *span)), float(noise / abs(slope)), rises), curve
