"""Which kernels make up one sweep of the chains."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .kernels.base import Frame, Kernel
from .kernels.crank_nicolson import CrankNicolson
from .kernels.hamiltonian import Hamiltonian
from .kernels.integer_walk import IntegerWalk
from .kernels.mode_jump import ModeJump
from .particles import Evaluator, Particles
from .regions import Region


class Sweep:
    """A jump for each region, one between modes, a walk for whole numbers, and a small step."""

    def __init__(self, discrete: Array, by_gradients: bool, regions: Sequence[Region] = ()) -> None:
        self.by_gradients, self.regions, self._discrete = by_gradients, regions, discrete
        self._free = ~np.isin(np.arange(len(discrete)), [k for r in regions for k in r.held])
        self._modes, self._walk = ModeJump(self._free, discrete), IntegerWalk()
        self._choose_small_step()

    def _frame_of_regions(self) -> Frame | None:
        """A frame carries all other columns, so there can be only one, and no spike beside it."""
        frames = [region.frame for region in self.regions if region.frame]
        held = set(np.flatnonzero(~self._free))
        return frames[0] if len(frames) == 1 and held <= {frames[0].column} else None

    def _choose_small_step(self) -> None:
        self._frame = self._frame_of_regions() if self.by_gradients else None
        columns = self._free & ~self._discrete
        if self._frame is not None:
            columns[self._frame.column] = False
        self._small: Hamiltonian | CrankNicolson | None = None
        if columns.any() and self.by_gradients:
            self._small = Hamiltonian(columns, self._discrete, self._frame)
        elif columns.any():
            self._small = CrankNicolson(columns)

    @property
    def needs_gradients(self) -> bool:
        return isinstance(self._small, Hamiltonian)

    @property
    def divergent_share(self) -> float:
        return self._small.divergent_share if isinstance(self._small, Hamiltonian) else 0.0

    def retune(self, correlation: float, is_drifting: bool) -> bool:
        return isinstance(self._small, Hamiltonian) and self._small.retune(correlation, is_drifting)

    def find_modes(self, particles: Particles, remember: bool = False) -> None:
        if self._free.any():
            self._modes.adapt(particles)
        if remember:
            self._modes.remember()

    def adapt(self, particles: Particles) -> None:
        if self._frame is not None and self._frame_of_regions() is None:
            self._choose_small_step()
        if isinstance(self._small, Hamiltonian):
            has_modes = any(region.has_modes for region in self.regions)
            self._small.within_modes = has_modes or len(self._modes.modes) > 1
        for kernel in (*self.regions, *self._local):
            kernel.adapt(particles)

    @property
    def _local(self) -> list[Kernel]:
        # The small step comes last, so that its gradients stay with the particles.
        walks: list[Kernel] = [self._walk] if self._discrete.any() else []
        return walks if self._small is None else [*walks, self._small]

    def step(
        self,
        evaluate: Evaluator,
        particles: Particles,
        rng: np.random.Generator,
        tune: bool,
        may_jump: bool = True,
    ) -> Particles:
        jumps: list[Kernel] = [*self.regions, self._modes] if may_jump else []
        for kernel in jumps + self._local:
            particles = kernel.step(evaluate, particles, rng, tune)
        return particles
