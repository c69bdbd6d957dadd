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
    cloud = Cloud(draws)
    own_starts = draws[:: -(-len(draws) // _OWN_STARTS)]
    probe = _probe_for(evaluate, cloud, own_starts)
    peaks, heights, outside = _climbed(evaluate, cloud, probe, starts)
    if not (apart := outside.max(axis=1) > _APART).any():
        return None
    # These go on for as long as the others did, or their heights could not be compared.
    _, own, own_outside = _climbed(evaluate, cloud, probe, own_starts, patient=True)
    if (own_outside > _APART).any():
        # If the draws' own climbs leave them, peaks say nothing of where this density's mass is.
        return None
    best = np.argmax(np.where(apart, heights, -np.inf))
    if heights[best] < np.nanmax(np.append(own, heights[~apart])) - _LOWER_BY:
        return None
    return peaks[best], int(outside[best].argmax())


def _probe_for(evaluate: Evaluator, cloud: Cloud, draws: Array) -> Array:
    """An offset, in scales. An average over both its signs keeps a climb out of a funnel's neck.

    Across a thin ridge it is shortened, or the climbs would seek the ridge's widest place.
    """
    moving = ~evaluate.discrete
    probe, offset = (
        np.random.default_rng(0).choice([-0.5, 0.5], moving.sum()),
        np.zeros(len(moving)),
    )
    offset[moving] = probe * cloud.scales[moving]
    values = evaluate(np.vstack([draws, draws + offset, draws - offset])).values[:, 0]
    at, *sides = values.reshape(3, -1)
    cost = np.median(at - np.mean(sides, axis=0))
    return probe * np.sqrt(len(probe) / cost) if len(probe) < cost < np.inf else probe


def _climbed(
    evaluate: Evaluator, cloud: Cloud, probe: Array, starts: Array, patient: bool = False
) -> tuple[Array, Array, Array]:
    """The points reached, their heights, and how far each coordinate lies outside the cloud.

    Unless `patient`, a climb stops once it is among the cloud's points.
    """
    x, moving = starts.copy(), ~evaluate.discrete
    scales, low, high = cloud.scales[moving], cloud.points.min(axis=0), cloud.points.max(axis=0)
    heights, outside, going = np.empty(len(x)), np.empty(x.shape), np.arange(len(x))

    def objective(rows: Array, z: Array) -> tuple[Array, Array]:
        points = np.tile(x[going[rows]], (2, 1))
        points[:, moving] += np.vstack([z + probe, z - probe]) * scales
        found = evaluate(points, gradients=True)
        assert found.gradients is not None
        slopes = found.gradients[:, 0].reshape(2, len(rows), -1).mean(axis=0)
        return found.values[:, 0].reshape(2, -1).mean(axis=0), slopes * scales

    for _ in range(_LEGS):
        at_start = objective(np.arange(len(going)), np.zeros((len(going), len(scales))))
        steps, heights[going], _ = climb(objective, *at_start, np.full(len(going), -np.inf))
        x[np.ix_(going, moving)] += steps * scales
        outside = np.maximum(low - x, x - high) / cloud.scales
        outside[~np.isfinite(heights)] = 0
        if not len(going := np.flatnonzero(patient | (outside.max(axis=1) > _APART))):
            break
    return x, heights, outside
