"""Draws from several proposals, each weighted as if it came from their mixture.

This is the adaptive multiple importance sampling of Cornuet, Marin, Mira and Robert. Only the part
of the density that is common to several targets is kept, so one pool can serve them all.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ..arrays import Array
from ..proposals.base import Proposal

LogFunction: TypeAlias = Callable[[Array], Array]


@dataclass(frozen=True)
class Target:
    """A log density as a costly `common` part, and a cheap part of its `own`."""

    common: LogFunction
    own: LogFunction

    def __call__(self, points: Array) -> Array:
        return self.common(points) + self.own(points)


class Pool:
    def __init__(self, dimension: int) -> None:
        self.points, self._common = np.empty((0, dimension)), np.empty(0)
        self._counts: dict[Proposal, int] = {}
        # At each point, the log of the number of draws that were to be expected in a unit volume.
        self._intensities = np.empty(0)

    def __len__(self) -> int:
        return len(self.points)

    def draw(
        self, proposal: Proposal, count: int, target: Target, rng: np.random.Generator
    ) -> None:
        fresh = proposal.sample(count, rng)
        self._common = np.append(self._common, target.common(fresh))
        self._counts[proposal] = self._counts.get(proposal, 0) + count
        if len(self):
            added = np.log(count) + proposal.logpdf(self.points)
            self._intensities = np.logaddexp(self._intensities, added)
        self._intensities = np.append(self._intensities, self.log_intensity(fresh))
        self.points = np.vstack([self.points, fresh])

    def log_intensity(self, points: Array) -> Array:
        parts = [np.log(count) + part.logpdf(points) for part, count in self._counts.items()]
        return np.logaddexp.reduce(parts, axis=0)

    def log_weights(self, target: Target) -> Array:
        """Their exponentials sum to an estimate of the target's integral."""
        return self._common + target.own(self.points) - self._intensities
