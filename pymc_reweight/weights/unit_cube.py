"""Map one column to [0, 1], and integrate a marginal's CDF there."""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import leggauss

from ..arrays import Array
from ..distributions.laws import Marginal

# Range over the central 68% width. Normal samples of 10^6 reach 5, and exponential ones 9.
_HEAVY_RANGE = 12.0


@dataclass(frozen=True)
class Axis:
    """Linear between `low` and `high`, or through asinh((x - centre) / width) if width > 0."""

    low: float
    high: float
    centre: float = 0.0
    width: float = 0.0

    @classmethod
    def spanning(cls, values: Array) -> "Axis":
        """Ranks would lose accuracy, so tails are compressed only if they dwarf the bulk."""
        low, left, centre, right, high = np.quantile(values, [0, 0.16, 0.5, 0.84, 1])
        heavy = right > left and high - low > _HEAVY_RANGE * (right - left)
        return cls(low, high, centre, (right - left) / 2 if heavy else 0.0)

    def _warp(self, x: Array | float) -> Array:
        shifted = np.asarray(x) - self.centre
        return np.arcsinh(shifted / self.width) if self.width else shifted

    def to_unit(self, x: Array) -> Array:
        low, high = self._warp(self.low), self._warp(self.high)
        if high == low:
            return np.zeros_like(x)
        return np.clip((self._warp(x) - low) / (high - low), 0, 1)

    def from_unit(self, u: Array) -> Array:
        warped = (1 - u) * self._warp(self.low) + u * self._warp(self.high)
        return self.centre + (self.width * np.sinh(warped) if self.width else warped)


@dataclass(frozen=True)
class CdfIntegrals:
    """Integrals of a CDF F over [0, 1]: in the gaps between sites, and of its square."""

    below: Array
    above: Array
    of_square: float

    @classmethod
    def between(cls, sites: Array, marginal: Marginal, axis: Axis) -> "CdfIntegrals":
        """Integrate F (`below`) and 1 - F (`above`) over the len(sites) + 1 gaps."""
        stepped = marginal.discrete or marginal.atoms is not None
        # The target's own nodes split the gaps, so that its jumps and narrow peaks are resolved.
        nodes = axis.to_unit(marginal.nodes.points[:, 0])
        cuts = np.unique(np.concatenate([[0.0, 1.0], sites, nodes]))
        widths = np.diff(cuts)
        positions, weights = leggauss(1 if stepped else 3)
        x = axis.from_unit((cuts[:-1, None] + widths[:, None] * (positions + 1) / 2).ravel())
        cdf = marginal.cdf(x).reshape(len(widths), -1)
        gap = np.searchsorted(sites, cuts[:-1], side="right")
        below = np.bincount(gap, widths * (cdf @ weights) / 2, len(sites) + 1)
        above = np.bincount(gap, widths * ((1 - cdf) @ weights) / 2, len(sites) + 1)
        return cls(below, above, float(widths @ (cdf**2 @ weights) / 2))
