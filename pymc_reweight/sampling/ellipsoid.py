"""An ellipsoid around the origin, along the inputs' axes: a norm or a sum of squares at its limit.

What lies beyond it has no one side, so planes would take it for hundreds of causes.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array
from ..proposals.gaussian import LowRankGaussian


@dataclass(frozen=True)
class Ellipsoid:
    """The points where x^2 . `squares` + x . `slopes` = 1. Both are 0 for any other input."""

    squares: Array
    slopes: Array

    @classmethod
    def through(cls, points: Array, normals: Array) -> "Ellipsoid | None":
        """The one with these `normals` (2, d) at two `points` on opposite sides, if any."""
        x, involved = points[0], normals.any(axis=0)
        ratio = np.linalg.norm(points[1]) / np.linalg.norm(x)
        with np.errstate(all="ignore"):
            # The equation at both points fixes the lengths of its gradients.
            near, far = normals * (1 + 1 / ratio) / (normals @ x)[:, None]
            squares = np.where(involved, (near + far) / (2 * (1 + ratio) * x), 0)
        if involved.sum() < 2 or not (np.isfinite(squares) & (squares > 0))[involved].all():
            return None
        return cls(squares, near - 2 * squares * x)

    @property
    def inputs(self) -> Array:
        return np.asarray(self.squares > 0)

    def normal_at(self, point: Array) -> Array:
        gradient = 2 * self.squares * point + self.slopes
        return np.asarray(gradient / np.linalg.norm(gradient))

    def radii(self, points: Array) -> Array:
        """How far out each point is, as a multiple of the boundary's distance on its ray."""
        half = points @ self.slopes / 2
        return np.asarray(half + np.sqrt(half**2 + np.square(points) @ self.squares))

    def moved(self, points: Array, radius: float) -> Array:
        """The points at that multiple. Other inputs stay as they are."""
        return np.where(self.inputs, points * radius / self.radii(points)[:, None], points)

    @cached_property
    def tilted(self) -> LowRankGaussian:
        """The inputs' law, tilted until the boundary is typical. Beyond it, weights are bounded."""

        def moments(tilt: float) -> tuple[Array, Array]:
            variances = 1 / (1 - 2 * tilt * self.squares)
            return tilt * self.slopes * variances, variances

        def excess(tilt: float) -> float:
            mean, variances = moments(tilt)
            return float((mean**2 + variances) @ self.squares + mean @ self.slopes - 1)

        most = (1 - 1e-9) / (2 * self.squares.max())
        mean, variances = moments(brentq(excess, 0, most) if excess(0) < 0 < excess(most) else 0)
        return LowRankGaussian(mean, np.eye(len(mean))[:, self.inputs], variances[self.inputs])
