"""Climb from many starts, to find a mode that only several coordinates moving together reach."""

import numpy as np

from ..arrays import Array
from .conditionals import climb
from .particles import Evaluator
from .ridges import Cloud

# Climbs from the draws themselves show how high their own modes are.
_OWN_STARTS = 6
# The climbs know only the coordinates' scales, so they need to go on for longer than on a ridge.
_LEGS = 3
# A peak is apart if it lies this many of the draws' scales outside their range.
_APART = 1.0
# Height is only a rough guide to mass, so a peak counts from this many nats below the draws' own.
_LOWER_BY = 4.0


def missed_peak(evaluate: Evaluator, draws: Array, starts: Array) -> tuple[Array, int] | None:
    """A peak as high as those of `draws` (n, D) and far from them, and its farthest column."""
    cloud, moving = Cloud(draws), ~evaluate.discrete
    x = np.vstack([starts, draws[:: -(-len(draws) // _OWN_STARTS)]])
    scales = cloud.scales[moving]
    # As on a ridge, an average over two points keeps a climb out of the neck of a funnel.
    probe = np.random.default_rng(0).choice([-0.5, 0.5], len(scales))

    def objective(rows: Array, z: Array) -> tuple[Array, Array]:
        points = np.tile(x[rows], (2, 1))
        points[:, moving] += np.vstack([z + probe, z - probe]) * scales
        found = evaluate(points, gradients=True)
        assert found.gradients is not None
        slopes = found.gradients[:, 0].reshape(2, len(rows), -1).mean(axis=0)
        return found.values[:, 0].reshape(2, -1).mean(axis=0), slopes * scales

    for _ in range(_LEGS):
        heights, slopes = objective(np.arange(len(x)), np.zeros((len(x), len(scales))))
        steps, heights, _ = climb(objective, heights, slopes, np.full(len(x), -np.inf))
        x[:, moving] += steps * scales
        outside = np.maximum(draws.min(axis=0) - x, x - draws.max(axis=0)) / cloud.scales
        apart = (outside > _APART).any(axis=1) & np.isfinite(heights)
        if not apart[: len(starts)].any():
            return None
    if apart[len(starts) :].any():
        # If the draws' own climbs leave them, peaks say nothing of where this density's mass is.
        return None
    best = np.argmax(np.where(apart, heights, -np.inf))
    if heights[best] < np.nanmax(heights[~apart]) - _LOWER_BY:
        return None
    return x[best], int(outside[best].argmax())
