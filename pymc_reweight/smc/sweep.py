"""Which kernels make up one sweep of the chains."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .kernels.base import Kernel
from .kernels.crank_nicolson import CrankNicolson
from .kernels.hamiltonian import Hamiltonian
from .kernels.integer_walk import IntegerWalk
from .kernels.mode_jump import ModeJump
from .particles import Evaluator, Particles
from .regions import Region


class Sweep:
    """A jump for each region, one between modes, a walk for whole numbers, and a small step."""

    def __init__(self, discrete: Array, by_gradients: bool, regions: Sequence[Region] = ()) -> None:
        self.regions, columns = regions, np.arange(len(discrete))
        self._free = ~np.isin(columns, [k for region in regions for k in region.held])
        self._modes = ModeJump(self._free, discrete)
        self._walks: list[Kernel] = [IntegerWalk()] if discrete.any() else []
        # Small steps take turns with and without the stiff columns. A jump alone cannot be trusted
        # with one, since it goes only where its table does.
        moved = self._free & ~discrete
        supple = moved & ~np.isin(columns, [k for region in regions for k in region.stiff])
        blocks = [moved] * bool(moved.any()) + [supple] * bool(0 < supple.sum() < moved.sum())
        self._hamiltonians = [Hamiltonian(block, discrete) for block in blocks if by_gradients]
        self._small: list[Kernel] = [*(self._hamiltonians or map(CrankNicolson, blocks))]

    @property
    def needs_gradients(self) -> bool:
        return bool(self._hamiltonians)

    @property
    def divergent_share(self) -> float:
        return min((kernel.divergent_share for kernel in self._hamiltonians), default=0.0)

    def retune(self, correlation: float, is_drifting: bool) -> bool:
        return sum(kernel.retune(correlation, is_drifting) for kernel in self._hamiltonians) > 0

    def shorten_steps(self) -> bool:
        return sum(kernel.shorten_steps() for kernel in self._hamiltonians) > 0

    def lengthen(self, correlation: float) -> None:
        for kernel in self._hamiltonians:
            kernel.lengthen(correlation)

    def find_modes(self, particles: Particles, remember: bool = False) -> None:
        if self._free.any():
            self._modes.adapt(particles)
        if remember:
            self._modes.remember()

    def adapt(self, particles: Particles) -> None:
        has_modes = len(self._modes.modes) > 1 or any(region.has_modes for region in self.regions)
        for is_partial, hamiltonian in enumerate(self._hamiltonians):
            hamiltonian.within_modes = has_modes or bool(is_partial)
        for kernel in (*self.regions, *self._walks, *self._small):
            kernel.adapt(particles)

    def step(
        self,
        evaluate: Evaluator,
        particles: Particles,
        rng: np.random.Generator,
        tune: bool,
        may_jump: bool = True,
    ) -> Particles:
        jumps: list[Kernel] = [*self.regions, self._modes] if may_jump else []
        self._small.reverse()
        # The small step comes last, so that its gradients stay with the particles.
        for kernel in jumps + self._walks + self._small[:1]:
            particles = kernel.step(evaluate, particles, rng, tune)
        return particles
