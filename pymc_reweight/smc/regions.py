"""Parts of a target that small steps may not reach.

A search proposes them, and the real density decides. Chains that jump to a region either stay there
in the right proportion, or fail to agree.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .particles import Density, Evaluator, Particles
from .population import Population

# Draws may miss this much of the mass. That moves a mean by about 0.05 sd.
MISSED_MASS = 0.015
# The draws from which a trial of jumps starts.
TRIAL_JUMPS = 200
# A verdict names at most this many.
NAMED_REGIONS = 2
_NUDGE = 1e-6


class Region:
    """A place, and a Markov kernel that jumps there.

    Attributes:
        label: The place, in words.
        is_awkward: Whether chains need its jumps, even if their draws seem to cover it.
        has_modes: Whether it is a separate mode in columns that small steps move.
        held: The columns that small steps must leave alone, since a spike would shrink them all.
        stiff: Those whose tail or bend may shrink them, so that only every other step moves these.
        has_rare_variance: Whether `squares`, a function of one `column`, should tilt the target.
    """

    label, column = "", 0
    is_awkward = has_modes = has_rare_variance = False
    held: Sequence[int] = ()
    stiff: Sequence[int] = ()

    def missed_by(
        self, population: Population, evaluate: Evaluator, rng: np.random.Generator
    ) -> str | None:
        """A sentence on what `population` lacks here, if that matters."""
        raise NotImplementedError

    def seeded(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator
    ) -> Particles:
        """With some of them put here by force, if jumps alone might never bring any."""
        return particles

    def features(self, points: Array) -> list[Array]:
        """Functions of the points, beside their coordinates, on which chains must agree."""
        return []

    def squares(self, points: Array) -> Array:
        """Each point's share of a variance, over its share of the mass."""
        raise NotImplementedError

    def adapt(self, particles: Particles) -> None:
        pass

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        return particles


@dataclass(frozen=True)
class Tilted:
    """A density with more of its mass where the variances of `regions` come from.

    Draws from it, weighted back, measure an sd that a small far mode or a long tail dominates. At
    most a third of the mass moves, so they keep two thirds of their ESS.
    """

    density: Density
    regions: Sequence[Region]
    discrete: Array

    def log_tilt(self, points: Array) -> Array:
        squares = [region.squares(points) for region in self.regions]
        return np.log1p(np.mean(squares, axis=0) / 2) if squares else np.zeros(len(points))

    @property
    def has_gradient(self) -> bool:
        return self.density.has_gradient

    @property
    def leapfrog(self) -> Callable[..., tuple[Array, Array]] | None:
        return None if self.regions else getattr(self.density, "leapfrog", None)

    def _tilted(self, points: Array, values: Array) -> Array:
        return values + self.log_tilt(points)[:, None] if self.regions else values

    def __call__(self, points: Array) -> Array:
        return self._tilted(points, self.density(points))

    def _steered(self, points: Array, gradients: Array) -> Array:
        """Without the tilt's own slope, no step would be short enough to be accepted often."""
        places = np.cumsum(~self.discrete) - 1
        for column in {x.column for x in self.regions if not self.discrete[x.column]}:
            gradients = gradients.copy()
            nudge = _NUDGE * (np.arange(len(places)) == column)
            rise = self.log_tilt(points + nudge) - self.log_tilt(points - nudge)
            gradients[:, places[column]] += rise / (2 * _NUDGE)
        return gradients

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.density.with_gradients(points)
        return self._tilted(points, values), self._steered(points, gradients)

    def gradients(self, points: Array) -> Array:
        return self._steered(points, self.density.gradients(points))
