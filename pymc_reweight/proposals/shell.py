"""The standard normal law outside a sphere in some directions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtrc, chdtri

from ..arrays import Array, Seed
from .gaussian import LowRankGaussian


@dataclass(frozen=True, eq=False)
class BeyondSphere:
    """A proposal for points at least `radius` from the origin in orthonormal `directions` (d, k).

    A region that bends around the origin has no one side for a Gaussian to aim at. Under this law
    all of it has the same weight.
    """

    directions: Array
    radius: float

    @property
    def _mass(self) -> float:
        return float(chdtrc(self.directions.shape[1], self.radius**2))

    def sample(self, n: int, rng: Seed = None) -> Array:
        rng = np.random.default_rng(rng)
        y = (x := rng.normal(size=(n, len(self.directions)))) @ self.directions
        squares = chdtri(y.shape[1], self._mass * (1 - rng.random((n, 1))))
        stretch = np.sqrt(squares) / np.linalg.norm(y, axis=1, keepdims=True)
        return np.asarray(x + (stretch - 1) * y @ self.directions.T)

    def logpdf(self, x: ArrayLike) -> Array:
        points = np.asarray(x, float)
        is_beyond = np.linalg.norm(points @ self.directions, axis=1) >= self.radius
        normal = LowRankGaussian.standard(points.shape[1]).logpdf(points)
        return np.where(is_beyond, normal - np.log(self._mass), -np.inf)
