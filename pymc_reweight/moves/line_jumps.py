"""A Markov kernel that jumps along a scanned line, to any mode, spike or tail that it has.

The new position comes from the line's table, and the other parameters are carried along their
ridge. The Metropolis rule uses the real density, so a poor table costs time and never truth.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array
from .lines import Line
from .markov import metropolis
from .particles import Density, Evaluator, Particles
from .tables import Table

# The correlation of a position's normal score with the last. Most jumps are independent draws, and
# the short ones serve a parameter that the others pin more tightly than its marginal is wide.
_PERSISTENCE, _PERSISTENCE_SHARES = (0.0, 0.8, 0.98), (0.8, 0.12, 0.08)
# Shares of the proposal for a flattened table, and for where the particles are.
_FLATTENED_SHARE, _PARTICLE_SHARE = 0.05, 0.6
_BIN_LEVELS = np.linspace(0, 1, 41)
# Neither carrying the others along nor leaving them is ever given up.
_LEAST_SHARE = 0.1


class LineJump:
    """Jumps along `line`. Those of `spiked` stay where they are while inside their spikes."""

    def __init__(
        self, evaluate: Evaluator, line: Line, table: Table, spiked: Sequence[Line]
    ) -> None:
        self._evaluate, self._line, self._scanned = evaluate, line, table
        self._spiked = [other for other in spiked if other.column in line.path.rest]
        self._carried_share, self.table, self.acceptance = 0.7, table, 1.0

    def fit(self, particles: Particles) -> None:
        """Make the proposal cover the particles, and lean towards them if the table is partial."""
        t, edges = particles.points[:, self._line.column], self._scanned.edges
        edges = np.hstack([min(edges[0], t.min()) - 1, edges, max(edges[-1], t.max()) + 1])
        masses = np.pad(self._scanned.masses, 1)
        flattened = masses ** (1 / 3)
        # A particle in a cell that the table thinks empty must still be able to leave.
        masses = masses + _FLATTENED_SHARE * flattened / flattened.sum() + 1e-12
        counts = np.bincount(np.searchsorted(edges, t) - 1, minlength=len(masses)) / len(t)
        masses += np.where(masses < 1e-3 * counts, counts, 0)
        if not self._line.is_marginal:
            # Bins of equal counts are as narrow as a spike, where there is one.
            histogram = np.diff(np.interp(edges, np.quantile(t, _BIN_LEVELS), _BIN_LEVELS))
            masses = (1 - _PARTICLE_SHARE) * masses + _PARTICLE_SHARE * histogram
        self.table = Table(edges, masses / masses.sum())

    def sweep(self, particles: Particles, rng: np.random.Generator, tune: bool) -> Particles:
        line, table, count = self._line, self.table, len(particles.points)
        start = particles.points[:, line.column]
        t = start + rng.uniform(-0.5, 0.5, count) if line.discrete else start
        scores = ndtri(np.clip(table.cdf(t), 1e-16, 1 - 1e-16))
        kept = rng.choice(_PERSISTENCE, count, p=_PERSISTENCE_SHARES)
        landed = kept * scores + np.sqrt(1 - kept**2) * rng.normal(size=count)
        target = table.ppf(ndtr(landed))
        correction = table.logpdf(t) - table.logpdf(target)
        points = particles.points.copy()
        points[:, line.column] = np.round(target) if line.discrete else target
        carried = rng.random(count) < self._carried_share
        if len(line.path.rest):
            block = np.ix_(carried, line.path.rest)
            with np.errstate(all="ignore"):
                points[block], volume = self._carry(
                    points[block], start[carried], points[carried, line.column]
                )
            correction[carried] += volume
        particles, accepted = metropolis(particles, self._evaluate(points), 1.0, correction, rng)
        if tune:
            self.acceptance = float(accepted.mean())
            travelled = accepted * np.square(landed - scores)
            along, alone = (
                travelled[rows].sum() / (rows.sum() + 1) for rows in (carried, ~carried)
            )
            share = (along + 1e-9) ** 2 / ((along + 1e-9) ** 2 + (alone + 1e-9) ** 2)
            self._carried_share = float(np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE))
        return particles

    def _carry(self, others: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """The other parameters at the same place about their ridge, and the map's log Jacobian."""
        path = self._line.path
        if not self._spiked:
            spread, offsets = path.spread, others - path.centre(start)
            moved = path.centre(end) + spread.colour(end, spread.whiten(start, offsets))
            return moved, spread.log_volume(end) - spread.log_volume(start)
        moved = others + path.centre(end) - path.centre(start)
        reversible = np.ones(len(moved), dtype=bool)
        for line in self._spiked:
            k = np.searchsorted(path.rest, line.column)
            before, after = (line.in_spike(x[:, k]) for x in (others, moved))
            moved[before, k] = others[before, k]
            reversible &= before | ~after
        return moved, np.where(reversible, 0.0, -np.inf)


@dataclass(frozen=True)
class Tilted:
    """A density with more of its mass where the variances of `lines` come from.

    Draws from it, weighted back, measure an sd that a small far mode or a long tail dominates. At
    most a third of the mass moves, so they keep two thirds of their ESS.
    """

    density: Density
    lines: Sequence[Line]

    def factors(self, line: Line) -> Array:
        """About how much the tilt raises each cell of the line's table."""
        tilted = any(line is other for other in self.lines)
        return 1.5 + (line.bounded_squares - 1) * (0.5 / len(self.lines) if tilted else 0)

    def log_tilt(self, points: Array) -> Array:
        squares = [
            np.interp(points[:, line.column], line.table.middles, line.bounded_squares)
            for line in self.lines
        ]
        return np.log1p(np.mean(squares, axis=0) / 2) if squares else np.zeros(len(points))

    @property
    def has_gradient(self) -> bool:
        return self.density.has_gradient

    def __call__(self, points: Array) -> Array:
        return self.density(points) + self.log_tilt(points)[:, None]

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        # Gradients only steer a proposal, so they can leave the tilt out.
        values, gradients = self.density.with_gradients(points)
        return values + self.log_tilt(points)[:, None], gradients

    def gradients(self, points: Array) -> Array:
        return self.density.gradients(points)
