"""What a Markov kernel is, and the Metropolis rule that they all end with."""

from typing import Protocol

import numpy as np

from ...arrays import Array
from ..particles import Evaluator, Particles


class Kernel(Protocol):
    def adapt(self, particles: Particles) -> None:
        """Fit its proposal to these. A poor fit costs time, and never changes the target."""

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        """With `tune`, it may also adjust itself to how often its proposals are accepted."""


def log_acceptance(current: Particles, proposal: Particles, correction: Array | float) -> Array:
    """`correction` is the log of the Hastings factor."""
    with np.errstate(invalid="ignore"):
        logs = proposal.values[:, 0] - current.values[:, 0] + correction
    return np.where(np.isnan(logs), -np.inf, logs)


def metropolis(
    current: Particles, proposal: Particles, correction: Array | float, rng: np.random.Generator
) -> tuple[Particles, Array]:
    """Accept or reject each proposal. Also says which were accepted."""
    logs = log_acceptance(current, proposal, correction)
    accepted = -rng.exponential(size=len(logs)) < logs
    return current.accepting(proposal, accepted), accepted
