"""Many small optimisations by L-BFGS, in one batch."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array

# (problem numbers (n,), points (n, R)) -> log densities (n,), and their gradients (n, R).
Objective = Callable[[Array, Array], tuple[Array, Array]]

# A climb that can gain fewer nats than this has arrived.
GAIN = 0.01
_MOST_CLIMBS, _MEMORY = 25, 6
# A climb is given up once even this many times its latest gain would leave it out of reach.
_OPTIMISM = 30.0
# A step that hit an exponential wall is cut by no more than this, whatever a parabola says.
_SHARPEST_CUT = 0.03


def climb(objective: Objective, heights: Array, slopes: Array, floors: Array) -> Array:
    """L-BFGS from the origin, where the objective has `heights` and `slopes` and curvature near 1.

    The objective must keep its own best points. Says which were still rising when the steps ran
    out. Climbs that cannot reach their `floors` stop early.
    """
    heights, slopes, x = heights.copy(), slopes.copy(), np.zeros_like(slopes)
    steps, turns = np.zeros((2, _MEMORY, *x.shape))
    length = np.ones(len(x))
    directions = slopes.copy()
    active = np.isfinite(heights) & (np.vecdot(slopes, slopes) / 2 > GAIN)
    for iteration in range(_MOST_CLIMBS):
        if not len(rows := np.flatnonzero(active)):
            break
        step = length[rows, None] * directions[rows]
        found, found_slopes = objective(rows, x[rows] + step)
        gain, promised = found - heights[rows], np.vecdot(step, slopes[rows])
        better, turn = gain > 0, slopes[rows] - found_slopes
        kept = better & (np.vecdot(step, turn) > 0)
        for memory, latest in ((steps, step), (turns, turn)):
            memory[:, rows[kept]] = np.concatenate([memory[1:, rows[kept]], latest[None, kept]])
        # After a failure, step to the top of the parabola through what is known.
        shorter = np.fmin(np.fmax(promised / (2 * (promised - gain)), _SHARPEST_CUT), 0.5)
        length[rows] = np.where(kept, 1, length[rows] * np.where(better, 4, shorter))
        moved = rows[better]
        x[moved], heights[moved] = x[moved] + step[better], found[better]
        slopes[moved] = found_slopes[better]
        directions[rows] = _direction(slopes[rows], steps[:, rows], turns[:, rows])
        ahead = np.vecdot(slopes[rows], directions[rows]) / 2
        ahead *= np.where(better, length[rows], length[rows] / _SHARPEST_CUT)
        hope = heights[rows] + _OPTIMISM * np.maximum(ahead, np.where(better, gain, 0))
        active[rows] = (ahead > GAIN) & ((hope > floors[rows]) | (iteration == 0))
    return active


def _direction(slopes: Array, steps: Array, turns: Array) -> Array:
    """Nocedal's two loops. Empty places in the memory are zeros."""
    curvatures = np.vecdot(steps, turns)
    inverse = np.where(curvatures > 0, 1 / curvatures, 0)
    direction, shares = slopes.copy(), {}
    used = np.flatnonzero(inverse.any(axis=1))
    for k in used[::-1]:
        shares[k] = inverse[k] * np.vecdot(steps[k], direction)
        direction -= shares[k][:, None] * turns[k]
    latest = curvatures[-1] / np.vecdot(turns[-1], turns[-1])
    direction *= np.where(inverse[-1] > 0, latest, 1)[:, None]
    for k in used:
        direction += (shares[k] - inverse[k] * np.vecdot(turns[k], direction))[:, None] * steps[k]
    return direction
