"""Jumps of a quantity that is derived from several coordinates, such as a contrast.

A spike in its prior is a thin sheet that lies along no axis. A point slides there in one fixed
direction, until the quantity has the value that was proposed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..smc.kernels.crank_nicolson import CrankNicolson
from ..smc.particles import Evaluator, Particles
from .marginal import Marginal
from .table_jump import TableJump

_MOST_NEWTON_STEPS = 12
# In units of the quantity's sd: when a slide has arrived, and the step that measures a slope.
_TOLERANCE, _NUDGE = 1e-10, 1e-5
# A peak this many nats above that of a Gaussian with the same sd is a spike.
_SPIKE_NATS = 2.0


@dataclass(frozen=True)
class Slide:
    """A step of s times `direction` changes the `quantity`, whose sd is `scale`, by about s."""

    quantity: Callable[[Array], Array]
    direction: Array
    scale: float

    def slopes(self, points: Array) -> Array:
        nudge = _NUDGE * self.scale
        around = np.vstack([points + nudge * self.direction, points - nudge * self.direction])
        return np.subtract(*np.split(self.quantity(around), 2)) / (2 * nudge)

    def to(self, points: Array, end: Array) -> tuple[Array, Array]:
        """By Newton's method. Also says which points have arrived."""
        with np.errstate(all="ignore"):
            for _ in range(_MOST_NEWTON_STEPS):
                short = end - self.quantity(points)
                is_going = np.abs(short) > _TOLERANCE * self.scale
                if not is_going.any():
                    break
                steps = np.nan_to_num(short / self.slopes(points), posinf=0, neginf=0)
                points = points + np.outer(steps * is_going, self.direction)
        return points, np.isfinite(short) & ~is_going


class QuantityJump(TableJump):
    """`inputs` marks the columns on which the quantity depends."""

    def __init__(self, marginal: Marginal, slide: Slide, inputs: Array) -> None:
        super().__init__(marginal)
        table, self._slide = marginal.table, slide
        sd = np.sqrt(table.masses @ np.square(table.middles - table.masses @ table.middles))
        peak = table.logpdf(table.middles[table.masses > 1e-6]).max()
        has_spike = peak + np.log(np.sqrt(2 * np.pi) * sd) > _SPIKE_NATS
        self.is_awkward = has_spike or marginal.has_odd_shape
        # The table's tails are only a guess.
        self.has_rare_variance = False
        self.held = list(np.flatnonzero(inputs)) if has_spike else []
        self._small = CrankNicolson(inputs)

    def positions(self, points: Array) -> Array:
        return self._slide.quantity(points)

    def moved(self, points: Array, end: Array, carried: Array) -> tuple[Array, Array]:
        slide = self._slide
        moved, has_arrived = slide.to(points, end)
        # Where the quantity turns back on itself, the way home may lead elsewhere.
        back = slide.to(moved, slide.quantity(points))[0]
        is_home = np.isclose(
            back, points, rtol=1e-6, atol=1e-6 * slide.scale * abs(slide.direction)
        )
        with np.errstate(all="ignore"):
            volume = np.log(np.abs(slide.slopes(points) / slide.slopes(moved)))
        is_valid = has_arrived & is_home.all(axis=1) & np.isfinite(volume)
        return np.where(is_valid[:, None], moved, points), np.where(is_valid, volume, -np.inf)

    def adapt(self, particles: Particles) -> None:
        super().adapt(particles)
        self._small.adapt(particles)

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        particles = super().step(evaluate, particles, rng, tune)
        # Untuned, so that these steps keep their length for the particles outside the spike.
        return self._small.step(evaluate, particles, rng, False) if self.held else particles
