"""Many small optimisations in one batch: where the other parameters go when one is held.

Both maximise an average of the log density over a scatter of points, as variational inference does.
The density itself has no peak to find in the neck of a funnel.
"""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct

from ..arrays import Array

# (problem numbers (n,), points (n, R)) -> log densities (n,), and their gradients (n, R).
Objective = Callable[[Array, Array], tuple[Array, Array]]

# A fit that can gain fewer nats than this has arrived.
_CLIMB_GAIN, _FIT_GAIN = 0.01, 0.05
_MOST_CLIMBS, _MEMORY = 25, 6
# A climb is given up once even this many times its latest gain would leave it out of reach.
_OPTIMISM = 30.0
# A step that hit an exponential wall is cut by no more than this, whatever a parabola says.
_SHARPEST_CUT = 0.03
_TRUSTED_REACH = 2.0
# A curvature that is zero or negative doubles the scale. A small one may widen it ten-fold.
_FLAT_CURVATURE, _LEAST_CURVATURE = 0.25, 0.01


def climb(
    objective: Objective, heights: Array, slopes: Array, floors: Array
) -> tuple[Array, Array, Array]:
    """L-BFGS from the origin, where the objective has `heights` and `slopes` and curvature near 1.

    Gives the points reached, their heights, and which were still rising when the steps ran out.
    Climbs that cannot reach their `floors` stop early.
    """
    heights, slopes, x = heights.copy(), slopes.copy(), np.zeros_like(slopes)
    steps, turns = np.zeros((2, _MEMORY, *x.shape))
    length = np.ones(len(x))
    directions = slopes.copy()
    active = np.isfinite(heights) & (np.vecdot(slopes, slopes) / 2 > _CLIMB_GAIN)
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
        active[rows] = (ahead > _CLIMB_GAIN) & ((hope > floors[rows]) | (iteration == 0))
    return x, heights, active


def _direction(slopes: Array, steps: Array, turns: Array) -> Array:
    """Nocedal's two loops. Empty places in the memory are zeros."""
    curvatures = np.vecdot(steps, turns)
    inverse = np.where(curvatures > 0, 1 / curvatures, 0)
    direction, shares = slopes.copy(), {}
    used = np.flatnonzero(inverse.any(axis=1))
    for k in used[::-1]:
        shares[k] = inverse[k] * np.vecdot(steps[k], direction)
        direction -= shares[k][:, None] * turns[k]
    direction *= np.where(inverse[-1] > 0, curvatures[-1] / np.vecdot(turns[-1], turns[-1]), 1)[
        :, None
    ]
    for k in used:
        direction += (shares[k] - inverse[k] * np.vecdot(turns[k], direction))[:, None] * steps[k]
    return direction


def fit_gaussians(
    objective: Objective, centres: Array, factors: Array, rounds: int
) -> tuple[Array, Array, Array]:
    """Improve Gaussians with `centres` (M, R) and `factors` (M, R, R), by natural gradients.

    Each round costs 2 R gradients for each, and is exact if the density is Gaussian. Also gives
    each one's lower bound on the log mass, up to a constant.
    """
    count, size = centres.shape
    # Points with exactly the second moments of a standard normal, and no large coordinate.
    design = np.sqrt(size) * dct(np.eye(size), type=4, norm="ortho")
    centres, factors = centres.copy(), factors.copy()
    bounds, damping = np.full(count, -np.inf), np.ones(count)
    curvatures, pulls = np.ones((count, size)), np.zeros((count, size))
    axes, rows = np.tile(np.eye(size), (count, 1, 1)), np.arange(count)
    for _ in range(rounds):
        basis, share = factors[rows] @ axes[rows], damping[rows, None]
        newton = share * pulls[rows] / curvatures[rows]
        # A curvature holds only about as far out as the points that measured it.
        reach = np.linalg.norm(newton, axis=1, keepdims=True) / (_TRUSTED_REACH * np.sqrt(size))
        step = basis @ (newton / np.maximum(reach, 1))[..., None]
        centre = centres[rows] + step[..., 0]
        factor = basis * curvatures[rows, None] ** (-share[..., None] / 2) @ axes[rows].mT
        offsets = design @ factor.mT
        points = centre[:, None] + np.concatenate([offsets, -offsets], axis=1)
        values, gradients = objective(np.repeat(rows, 2 * size), points.reshape(-1, size))
        bound = values.reshape(len(rows), -1).mean(axis=1) + np.linalg.slogdet(factor)[1]
        whitened = gradients.reshape(points.shape) @ factor
        hessian = design.T @ (whitened[:, size:] - whitened[:, :size]) / (2 * size)
        gain = bound - bounds[rows]
        better = (gain > 0) & (np.abs(hessian) < 1e100).all(axis=(1, 2))
        moved = rows[better]
        centres[moved], factors[moved] = centre[better], factor[better]
        bounds[moved] = bound[better]
        found, axes[moved] = np.linalg.eigh((hessian[better] + hessian[better].mT) / 2)
        # Rounding spoils the curvatures that are far below the largest.
        usable = found > 1e-12 * np.abs(found).max(axis=1, keepdims=True)
        curvatures[moved] = np.where(usable, np.maximum(found, _LEAST_CURVATURE), _FLAT_CURVATURE)
        pulls[moved] = (whitened[better].mean(axis=1)[:, None] @ axes[moved])[:, 0]
        damping[rows] = np.minimum(damping[rows] * np.where(better, 2, 0.25), 1)
        h = curvatures[rows]
        ahead = (pulls[rows] ** 2 / h + h - 1 - np.log(h)).sum(axis=1) / 2
        rows = rows[(damping[rows] * ahead > _FIT_GAIN) & ~(better & (gain < _FIT_GAIN))]
        if not len(rows):
            break
    return centres, factors, bounds
