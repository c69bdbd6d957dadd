"""Climb from many starts, to find modes that only several coordinates moving together reach."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..smc.cloud import APART, Cloud, has_modes, widest_valley
from ..smc.particles import Evaluator, Particles
from ..smc.population import Population, evenly
from ..smc.regions import Region
from .climber import Climber
from .prober import Prober

# Climbs from the draws themselves show how high their own modes are.
_OWN_STARTS = 6
# A climb only estimates a mass, so a peak counts from this many nats below the draws' own.
_LOWER_BY = 5.0
# A climb that comes within this many scales of the draws' centre has found their own mode.
_HOME = 1.5
# Two climbs that end within this many of the draws' scales have found the same peak.
_SAME_PEAK, _MOST_PEAKS = 4.0, 4
# A mode with such a share of the mass can move a mean, yet starts too few chains to be seen.
_SMALL_MODE = 1e-3, 0.1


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


def small_modes(cloud: Cloud, population: Population, columns: Array) -> Array:
    """A point in each mode of `cloud` in `columns` where `population` has a little weight."""
    found: dict[bytes, Array] = {}
    for column in np.flatnonzero(has_modes(cloud.points) & columns):
        is_below = population.points[:, column] < widest_valley(cloud.points[:, column])
        for side in (is_below, ~is_below):
            if _SMALL_MODE[0] < (weights := population.weights * side).sum() < _SMALL_MODE[1]:
                found[side.tobytes()] = population.points[weights.argmax()]
    return np.reshape([*found.values()][:_MOST_PEAKS], (-1, len(columns)))


def missed_peaks(evaluate: Prober, cloud: Cloud, starts: Array) -> Array:
    """Peaks that hold about as much mass as those of `cloud`, far from it, the heaviest first."""
    columns = np.flatnonzero(~evaluate.discrete)
    climber = Climber(evaluate, columns, (cloud.standardised * cloud.scales)[:, columns])

    def climbed(points: Array, home: float) -> tuple[Array, Array, Array]:
        def is_away(x: Array) -> Array:
            return np.abs((x - cloud.reference) / cloud.scales).max(axis=1) >= home

        fits = climber.at(points.copy(), np.zeros((len(points), len(columns))))
        climber.settle(fits, goes_on=is_away)
        is_apart = (cloud.beyond(fits.points).max(axis=1) > APART) & np.isfinite(fits.heights)
        return fits.points, fits.heights, is_apart

    peaks, heights, apart = climbed(starts, _HOME)
    if apart.any():
        _, own, have_left = climbed(evenly(cloud.points, _OWN_STARTS), 0.0)
        # If the draws' own climbs leave them, peaks say nothing of where this density's mass is.
        apart &= (heights > np.nanmax(np.append(own, heights)) - _LOWER_BY) & ~have_left.any()
    found: list[Array] = []
    for peak in peaks[apart][np.argsort(-heights[apart])]:
        if all((np.abs(peak - other) > _SAME_PEAK * cloud.scales).any() for other in found):
            found.append(peak)
    return np.reshape(found[:_MOST_PEAKS], (-1, peaks.shape[1]))
