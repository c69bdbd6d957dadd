"""Steps for discrete variables."""

import numpy as np

from ..particles import Evaluator, Particles
from .base import metropolis


class IntegerWalk:
    """A symmetric random-walk step in each integer coordinate in turn."""

    def adapt(self, particles: Particles) -> None:
        self._lengths = np.maximum(1.2, 1.5 * particles.points.std(axis=0))

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        count = len(particles.points)
        for column in np.flatnonzero(evaluate.discrete):
            points = particles.points.copy()
            length = rng.geometric(1 / self._lengths[column], count)
            points[:, column] += rng.choice([-1, 1], count) * length
            particles, _ = metropolis(particles, evaluate(points), 0.0, rng)
        return particles
