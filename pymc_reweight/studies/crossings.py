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

    @property
    def text(self) -> str:
        """The value, with digits enough to show a weight such as 0.99997."""
        ratio = abs(self.value) / self.mcse if self.mcse > 0 else 1.0
        return f"{self.value:.{int(np.log10(np.clip(ratio, 10, 1e8))) + 2}g}"


def crossings_of(evaluate: Evaluate, level: float) -> list[Crossing]:
    """The crossings between the points that have been evaluated."""
    curve = evaluate([])
    grid, (gap, error) = curve.index.to_numpy(float), _scores(curve, level)
    marks = _marks(gap, error)
    runs = np.split(marks, 1 + np.flatnonzero(np.diff(gap[marks] > 0)))
    # Beyond its peak, the curve is on the way to the next crossing.
    peaks = [0, *(run[np.abs(gap[run]).argmax()] for run in runs[1:-1]), len(grid) - 1]
    return [
        _refined(evaluate, (grid[before[-1]], grid[after[0]]), grid[peaks[k : k + 2]], level)
        for k, (before, after) in enumerate(pairwise(runs))
    ]


def touches(curve: pd.DataFrame, level: float) -> bool:
    """Whether the curve comes within its error of the level, other than on its way across."""
    gap, error = _scores(curve, level)
    is_near = np.abs(gap) <= _CLEAR * error
    return any(
        (gap[left] > 0) == (gap[right] > 0) and is_near[left : right + 1].any()
        for left, right in pairwise(_marks(gap, error))
    )


def _marks(gap: Array, error: Array) -> Array:
    """A point that is too near to tell makes no crossing of its own, unless it is at an end."""
    return np.union1d(np.flatnonzero(np.abs(gap) > _CLEAR * error), [0, len(gap) - 1])


def _scores(curve: pd.DataFrame, level: float) -> tuple[Array, Array]:
    """How far each point is above the level, and the error of that."""
    # An answer without an error bar is flagged elsewhere, and here counts as a rough one.
    error = curve["mcse"].fillna(0.05).to_numpy(float)
    margin = np.minimum(error, min(level, 1 - level)) / 2
    scores = stats.norm.ppf(np.clip(curve["probability"].to_numpy(float), margin, 1 - margin))
    middle = (scores + stats.norm.ppf(level)) / 2
    return scores - stats.norm.ppf(level), error / stats.norm.pdf(middle)


def _refined(evaluate: Evaluate, span: tuple[float, float], peaks: Array, level: float) -> Crossing:
    """The crossing within `span`, whose slope may be read as far out as `peaks`."""
    curve = evaluate([])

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
    if abs(miss) > _CLEAR * noise and np.all(np.abs(gap) > _CLEAR * error):
        # The probability jumps across the level, somewhere between two neighbours.
        k = int(np.argmax((gap > 0) == rises))
        return Crossing(float(t[k - 1] + t[k]) / 2, float(t[k] - t[k - 1]) / 2, rises)
    far = np.abs(gap) > _CLEAR * error
    ends = [t[far & (t < centre)].max(initial=span[0]), t[far & (t > centre)].min(initial=span[1])]
    rough = abs(np.diff(np.interp(ends, t, gap))[0] / np.diff(ends)[0])
    sides = np.clip(centre + np.array([-1, 1]) * _SLOPE_REACH * noise / rough, *peaks)
    curve = evaluate(sides)
    t, gap, error = within(*sides)
    slope = (gap[-1] - gap[0]) / (t[-1] - t[0])
    if (slope > 0) != rises or abs(gap[-1] - gap[0]) < _CLEAR * noise:
        return Crossing(float(centre), np.nan, rises)
    near = np.abs(gap) < _CLEAR * noise
    root = np.mean((t - gap / slope)[near]) if near.any() else centre - miss / slope
    return Crossing(float(np.clip(root, *span)), float(noise / abs(slope)), rises)
