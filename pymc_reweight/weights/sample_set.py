"""A user's samples, in the order that their errors need, and how many they are worth."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, as_probabilities, kish_ess
from ..distributions.grids import is_grid
from .ordering import Kind, by_walker, copy_numbers, efficiency_of, order_of, scrambled
from .resampling import systematic_resample
from .rounding import unrounded

# Noise is measured on 16 parts of the samples, and each must hold independent ones.
FEWEST_EFFECTIVE = 32
# Points that stand for a histogram or a tabulated density.
_TABLE_POINTS = 2**14


@dataclass(frozen=True)
class SampleSet:
    """Points (m, d) whose dependent rows are neighbours, and the independent ones they equal."""

    points: Array
    weights: Array
    size: float

    @classmethod
    def of(
        cls, points: Array, weights: Array | None = None, continuous: bool = True
    ) -> "SampleSet":
        """Independent samples give the same set, whatever their order."""
        mass = as_probabilities(weights, len(points), "The samples' weights")
        if continuous and np.ptp(mass) and is_grid(points):
            rows = systematic_resample(mass, _TABLE_POINTS, np.random.default_rng(0))
            return cls.of(points[rows])
        order = order_of(points)
        if order.kind in (Kind.CHAIN, Kind.WALKERS):
            rows = by_walker(len(points), order.walkers)
            size = efficiency_of(points[rows]) * kish_ess(mass)
        else:
            rows, size = scrambled(points), np.inf
        size = min(size, kish_ess(np.bincount(copy_numbers(points), mass)))
        return cls(points[rows], mass[rows], size)

    @property
    def shortfall(self) -> str | None:
        """Why the samples are too few for their error to be known, though they look enough."""
        if self.size >= min(FEWEST_EFFECTIVE, len(self.points) / 2):
            return None
        return (
            f"are worth only {self.size:.0f} independent ones, given their weights, repeats and "
            f"autocorrelation (limit {FEWEST_EFFECTIVE}). Give more, or a distribution."
        )

    def unrounded(self, bounds: tuple[Array, Array], columns: Array | None = None) -> "SampleSet":
        return replace(self, points=unrounded(self.points, self.weights, bounds, columns))

    def evenly_weighted(self) -> "SampleSet":
        if not np.ptp(self.weights):
            return self
        count = max(len(self.points), min(4 * len(self.points), _TABLE_POINTS))
        rows = systematic_resample(self.weights, count, np.random.default_rng(0))
        return SampleSet(self.points[rows], np.full(count, 1 / count), self.size)
