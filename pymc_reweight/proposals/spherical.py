"""The von Mises-Fisher-Nakagami proposal (Papaioannou, Geyer and Straub)."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from ..arrays import Array, Seed
from .base import as_rows, sample_size, weighted_points


@dataclass(frozen=True, eq=False)
class VonMisesFisherNakagami:
    """A direction about `direction` and an independent radius: d + 3 parameters in all.

    The squared radius is a gamma variable with the given `shape` and the mean `spread`.
    """

    direction: Array
    concentration: float
    shape: float
    spread: float

    @classmethod
    def fit(cls, x: ArrayLike, *, weights: ArrayLike | None = None) -> "VonMisesFisherNakagami":
        """Match the moments of points (n, d) with d >= 2."""
        points, w = weighted_points(x, weights)
        squares = np.square(points).sum(axis=1)
        if points.shape[1] < 2 or not squares.all() or not np.ptp(squares):
            raise ValueError("The points need two or more dimensions and varied, non-zero lengths.")
        spread, resultant = w @ squares, w @ (points / np.sqrt(squares)[:, None])
        length = min(float(np.linalg.norm(resultant)), 0.95)
        direction = resultant / np.linalg.norm(resultant) if length else np.eye(len(resultant))[0]
        concentration = max(length * (len(direction) - length**2) / (1 - length**2), 1e-6)
        return cls(direction, concentration, spread**2 / (w @ np.square(squares - spread)), spread)

    def sample(self, n: int, rng: Seed = None) -> Array:
        n = sample_size(n, len(self.direction))
        rng, freedom, kappa = (
            np.random.default_rng(rng),
            len(self.direction) - 1,
            self.concentration,
        )
        # Wood's rejection sampler for the cosine. SciPy's would rotate with a d x d matrix.
        b = freedom / (2 * kappa + np.hypot(2 * kappa, freedom))
        mode, cosines = (1 - b) / (1 + b), np.empty(0)
        while len(cosines) < n:
            beta = rng.beta(freedom / 2, freedom / 2, n)
            trial = (1 - (1 + b) * beta) / (1 - (1 - b) * beta)
            log_accept = kappa * (trial - mode) + freedom * np.log(
                (1 - mode * trial) / (1 - mode**2)
            )
            cosines = np.append(cosines, trial[log_accept > -rng.exponential(size=n)])
        across = rng.normal(size=(n, freedom + 1))
        across -= np.outer(across @ self.direction, self.direction)
        across *= (np.sqrt(1 - cosines[:n] ** 2) / np.linalg.norm(across, axis=1))[:, None]
        radius = np.sqrt(rng.gamma(self.shape, self.spread / self.shape, (n, 1)))
        return radius * (np.outer(cosines[:n], self.direction) + across)

    def logpdf(self, x: ArrayLike) -> Array:
        dimension = len(self.direction)
        points = as_rows(x, dimension)
        radius = np.linalg.norm(points, axis=1)
        radial = stats.nakagami.logpdf(radius, self.shape, scale=np.sqrt(self.spread))
        area = np.log(2) + dimension * np.log(np.pi) / 2 - special.gammaln(dimension / 2)
        # The Bessel function underflows in many dimensions, but its series in logs does not.
        k = np.arange(int(self.concentration) + 60)
        terms = 2 * k * np.log(self.concentration / 2) - special.gammaln(k + 1)
        terms -= special.gammaln(dimension / 2 + k) - special.gammaln(dimension / 2)
        angular = self.concentration * points @ self.direction / radius - special.logsumexp(terms)
        return radial + angular - area - (dimension - 1) * np.log(radius)
