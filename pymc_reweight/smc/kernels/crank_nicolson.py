"""Steps that need no gradient."""

import numpy as np
from scipy.linalg import solve_triangular

from ...arrays import Array
from ...proposals.gaussian import positive_scale
from ..particles import Evaluator, Particles
from .base import metropolis

_FREEDOM = 8.0
# Shorter steps reach into tails that the fit has missed, and serve columns that others pin down.
_SHORTENINGS = (1.0, 1.0, 0.5, 0.2)


class CrankNicolson:
    """The Student-t preconditioned Crank-Nicolson step of Grumitt, Karamanis and Seljak.

    It leaves a fitted t distribution invariant, so near that shape it takes independent draws.
    """

    def __init__(self, columns: Array) -> None:
        self._columns, self._step = columns, 1.0

    def adapt(self, particles: Particles) -> None:
        x = particles.points[:, self._columns]
        self._mean = x.mean(axis=0)
        scale = positive_scale(x.std(axis=0), self._mean)
        z = (x - self._mean) / scale
        ridge = 1e-9 * len(scale) if len(np.unique(z[:, 0])) > 3 * len(scale) else 0.1
        correlation = z.T @ z / len(z) + np.diag(ridge + (z.std(axis=0) == 0))
        self._factor = scale[:, None] * np.linalg.cholesky(correlation)

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        points = particles.points.copy()
        z = solve_triangular(self._factor, (points[:, self._columns] - self._mean).T, lower=True).T
        shape, before = (_FREEDOM + z.shape[1]) / 2, _FREEDOM + np.square(z).sum(axis=1)
        spread = np.sqrt(before / (2 * rng.gamma(shape, size=len(z))))
        step = self._step * rng.choice(_SHORTENINGS, (len(z), 1))
        z = np.sqrt(1 - step**2) * z + step * spread[:, None] * rng.normal(size=z.shape)
        correction = shape * np.log((_FREEDOM + np.square(z).sum(axis=1)) / before)
        points[:, self._columns] = self._mean + z @ self._factor.T
        particles, accepted = metropolis(particles, evaluate(points), correction, rng)
        if tune:
            self._step = min(1.0, self._step * np.exp(2 * (accepted.mean() - 0.3)))
        return particles
