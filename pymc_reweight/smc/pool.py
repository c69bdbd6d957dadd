"""Draws from several proposals, each weighted as if it came from their mixture.

This is the adaptive multiple importance sampling of Cornuet, Marin, Mira and Robert. Only the part
of the density that is common to several targets is kept, so one pool can serve them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..proposals.adaptation import Pool
from ..proposals.base import Proposal

LogFunction: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Target:
    """A log density as a costly `common` part, and a cheap part of its `own`."""

    common: LogFunction
    own: LogFunction

    def __call__(self, points: Array) -> Array:
        return self.common(points) + self.own(points)


class SharedPool(Pool):
    """A pool that keeps the `common` part of the density at each of its points."""

    def __init__(self, dimension: int) -> None:
        super().__init__(np.empty((0, dimension)))
        self._common = np.empty(0)

    def __len__(self) -> int:
        return len(self.points)

    def draw(
        self, proposal: Proposal, count: int, target: Target, rng: np.random.Generator
    ) -> None:
        fresh = proposal.sample(count, rng)
        self._common = np.append(self._common, target.common(fresh))
        self.add(proposal, fresh)

    def log_weights(self, target: Target) -> Array:
        """Their exponentials sum to an estimate of the target's integral."""
        return self._common + target.own(self.points) - self._log_total
