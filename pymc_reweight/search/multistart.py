"""Climb from many starts, to find modes that only several coordinates moving together reach."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..smc.cloud import APART, Cloud
from ..smc.particles import Evaluator, Particles
from ..smc.population import Population
from ..smc.regions import Region
from .optimisers import climb

# Climbs from the draws themselves show how high their own modes are.
_OWN_STARTS = 6
# The climbs know only the coordinates' scales, so they need to go on for longer than on a ridge.
_LEGS = 3
# Height is only a rough guide to mass, so a peak counts from this many nats below the draws' own.
_LOWER_BY = 5.0
# Two climbs that end within this many of the draws' scales have found the same peak.
_SAME_PEAK, _MOST_PEAKS = 4.0, 4


class Peaks(Region):
    """Modes at `points`. Chains are put there, and their jumps between modes do the rest.

    `describe` gives the place of a point, and of the column in which it differs most.
    """

    has_modes = True

    def __init__(self, points: Array, cloud: Cloud, describe: Callable[[Array, int], str]) -> None:
        self._points = points
        self._places = [describe(x, int(cloud.beyond(x).argmax())) for x in points]
        self.label = f"a mode where {self._places[0]}"

    def missed_by(
        self, population: Population, evaluate: Evaluator, rng: np.random.Generator
    ) -> str | None:
        missed = np.flatnonzero(population.cloud.beyond(self._points).max(axis=1) > APART)
        if not len(missed):
            return None
        return f"The draws miss a mode of the new posterior, where {self._places[missed[0]]}."

    def seeded(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator
    ) -> Particles:
        points = particles.points.copy()
        points[::2] = np.resize(self._points, points[::2].shape)
        return evaluate(points)


def missed_peaks(evaluate: Evaluator, cloud: Cloud, starts: Array) -> Array:
    """Peaks that are about as high as those of `cloud`, and far from it, the highest first."""
    own_starts = cloud.points[:: -(-len(cloud.points) // _OWN_STARTS)]
    probe = _probe_for(evaluate, cloud, own_starts)
    peaks, heights, outside = _climbed(evaluate, cloud, probe, starts)
    if not (apart := outside.max(axis=1) > APART).any():
        return peaks[:0]
    # These go on for as long as the others did, or their heights could not be compared.
    _, own, own_outside = _climbed(evaluate, cloud, probe, own_starts, patient=True)
    if (own_outside > APART).any():
        # If the draws' own climbs leave them, peaks say nothing of where this density's mass is.
        return peaks[:0]
    apart &= heights > np.nanmax(np.append(own, heights)) - _LOWER_BY
    found: list[Array] = []
    for peak in peaks[apart][np.argsort(-heights[apart])]:
        if all((np.abs(peak - other) > _SAME_PEAK * cloud.scales).any() for other in found):
            found.append(peak)
    return np.reshape(found[:_MOST_PEAKS], (-1, peaks.shape[1]))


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
    scales = cloud.scales[moving]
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
        outside = cloud.beyond(x)
        outside[~np.isfinite(heights)] = 0
        if not len(going := np.flatnonzero(patient | (outside.max(axis=1) > APART))):
            break
    return x, heights, outside
