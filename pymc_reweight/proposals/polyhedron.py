"""The standard normal law beyond several planes at once."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from ..arrays import Array, Seed
from .gaussian import LowRankGaussian


class BeyondPlanes:
    """A proposal for the points x with `normals` x >= `offsets`, by Geweke's (GHK) sampler.

    In a basis where each plane involves one more coordinate, that coordinate is a normal truncated
    by its plane. The law is exact where the planes meet at right angles. The `normals` (k, d) must
    be independent. No coordinate is forced beyond `most`, as it would be in a thin wedge.
    """

    def __init__(self, normals: Array, offsets: Array, most: float) -> None:
        basis, triangle = np.linalg.qr(normals.T)
        diagonal = np.diag(triangle)
        self._basis, self._offsets = basis * np.sign(diagonal), offsets / np.abs(diagonal)
        self._slopes = np.triu(triangle * np.sign(diagonal)[:, None], 1) / np.abs(diagonal)
        self._most = most

    def sample(self, n: int, rng: Seed = None) -> Array:
        rng = np.random.default_rng(rng)
        y = np.zeros((n, len(self._offsets)))
        for k in range(y.shape[1]):
            y[:, k] = -ndtri_exp(log_ndtr(-self._bounds(y)[:, k]) - rng.exponential(size=n))
        x = rng.normal(size=(n, len(self._basis)))
        return x + (y - x @ self._basis) @ self._basis.T

    def logpdf(self, x: ArrayLike) -> Array:
        points = np.asarray(x, float)
        bounds = self._bounds(y := points @ self._basis)
        normal = LowRankGaussian.standard(points.shape[1]).logpdf(points)
        return np.where((y >= bounds).all(axis=1), normal - log_ndtr(-bounds).sum(axis=1), -np.inf)

    def _bounds(self, y: Array) -> Array:
        return np.minimum(self._offsets - y @ self._slopes, self._most)
