"""A concave quadratic that stands in for a log likelihood, fitted to its gradients."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..proposals.gaussian import positive_scale

# A direction whose variance is below this share of the largest is a constraint, as on a simplex.
_LEAST_VARIANCE = 1e-12
# However flat it looks, the quadratic peaks within this many sds of the points, so it is proper.
_FARTHEST_PEAK = 300.0


@dataclass(frozen=True)
class Quadratic:
    """slope . (x - centre) - (x - centre)' curvature (x - centre) / 2."""

    centre: Array
    slope: Array
    curvature: Array

    @classmethod
    def fit(cls, x: Array, gradients: Array) -> "Quadratic":
        """By least squares, which needs more points `x` (n, k) than k."""
        centre, slope = x.mean(axis=0), gradients.mean(axis=0)
        scale = positive_scale(x.std(axis=0), centre)
        standard = (x - centre) / scale
        variances, axes = np.linalg.eigh(standard.T @ standard / len(x))
        kept = variances > _LEAST_VARIANCE * variances[-1]
        whiten, colour = (axes[:, kept] * variances[kept] ** power for power in (-0.5, 0.5))
        whiten, colour = whiten / scale[:, None], colour * scale[:, None]
        bends = ((x - centre) @ whiten).T @ ((slope - gradients) @ colour) / len(x)
        curvatures, turn = np.linalg.eigh((bends + bends.T) / 2)
        pulls, whiten = slope @ colour @ turn, whiten @ turn
        curvatures = np.maximum(curvatures, np.abs(pulls) / _FARTHEST_PEAK)
        return cls(centre, whiten @ pulls, whiten * curvatures @ whiten.T)

    def __call__(self, x: Array) -> Array:
        offsets = x - self.centre
        return np.einsum("ij,ij->i", offsets, self.slope - offsets @ self.curvature / 2)
