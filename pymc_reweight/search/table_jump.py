"""Jumps of one parameter to any mode, spike or tail that its table shows.

The Metropolis rule uses the real density, so a poor table costs time and never truth.
"""

from contextlib import suppress

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array
from ..smc.cloud import local_width
from ..smc.kernels.base import log_acceptance, metropolis
from ..smc.particles import BudgetExhausted, Evaluator, Particles
from ..smc.population import Population, evenly
from ..smc.regions import TRIAL_JUMPS, Region
from .marginal import Holes, Marginal
from .tables import Table

# The correlation of a position's normal score with the last. Most jumps are independent draws, and
# the short ones serve a parameter that the others pin more tightly than its marginal is wide.
_PERSISTENCE, _PERSISTENCE_SHARES = (0.0, 0.8, 0.98), (0.8, 0.12, 0.08)
# Shares of the proposal for a flattened table, and for where the particles are.
_FLATTENED_SHARE, _PARTICLE_SHARE = 0.05, 0.6
_BIN_LEVELS = np.linspace(0, 1, 41)
# A jump leaves all else where it is, which is best where the ridge is a poor one; or carries it
# along the ridge; or also turns it with the ridge's correlations.
TURNED, _CARRYING_SHARES = 2, (0.3, 0.3, 0.4)
# Beyond this many widths from any draw, a refused jump does not show that there is no mass.
_FAR_WIDTHS = 4.0
_LEAST_KNOWN = 0.1


class TableJump(Region):
    """A subclass says what a point's position is, and how it is moved to another."""

    def __init__(self, marginal: Marginal) -> None:
        self.marginal, self.label, self._table = marginal, marginal.extent, marginal.table
        self.has_rare_variance = marginal.has_rare_variance

    def positions(self, points: Array) -> Array:
        raise NotImplementedError

    def moved(self, points: Array, end: Array, carried: Array) -> tuple[Array, Array]:
        """The points at the positions `end`, and the map's log Jacobian.

        Where `carried` is 1 or `TURNED`, other parameters follow along their ridge.
        """
        raise NotImplementedError

    def features(self, points: Array) -> list[Array]:
        # Ranks see through a long tail, and the table's height tells a spike apart.
        t, table = self.positions(points), self.marginal.table
        return [table.cdf(t), table.logpdf(t)]

    def squares(self, points: Array) -> Array:
        marginal = self.marginal
        return np.interp(self.positions(points), marginal.table.middles, marginal.bounded_squares)

    def missed_afar(self, population: Population) -> str | None:
        marginal, drawn = self.marginal, self.positions(population.visited)
        width = max(float(local_width(drawn)), marginal.discrete)
        is_missed = marginal.holes(drawn, margin=_FAR_WIDTHS * width).matter()
        return marginal.describe(marginal.holes(drawn)) if is_missed else None

    def missed_by(
        self, population: Population, evaluate: Evaluator, rng: np.random.Generator
    ) -> str | None:
        if afar := self.missed_afar(population):
            return afar
        marginal, drawn = self.marginal, self.positions(population.visited)
        # Draws in a mode that the table does not know of close none of its gaps.
        known = max(1 - marginal.is_empty_at(drawn).mean(), _LEAST_KNOWN)
        holes = marginal.holes(drawn, np.inf if population.is_original else known * population.ess)
        # So near its draws, a sound fit knows better than a scan what its own priors leave empty.
        if not holes.matter(marginal.favoured_in(holes) if population.is_original else 1.0):
            return None
        with suppress(BudgetExhausted):
            if not holes.matter(self._real(holes, population, evaluate, rng)):
                return None
        return marginal.describe(holes)

    def _real(
        self, holes: Holes, population: Population, evaluate: Evaluator, rng: np.random.Generator
    ) -> float:
        """The mean ratio of jumps into the holes is their real mass over the table's."""
        table, start = self.marginal.table, evenly(population.cloud.points, TRIAL_JUMPS)
        end = table.ppf(holes.levels(TRIAL_JUMPS, rng))
        points, volume = self.moved(start, end, np.ones(TRIAL_JUMPS, dtype=int))
        correction = volume + table.logpdf(self.positions(start)) - table.logpdf(end)
        logs = log_acceptance(evaluate(start), evaluate(points), correction)
        if not (allowed := np.isfinite(logs)).any():
            return 0.0
        # The mean of a log-normal, since a plain mean is mostly too low where the ratios vary.
        log_mean = logs[allowed].mean() + logs[allowed].var() / 2
        return float(allowed.mean() * np.exp(min(log_mean, 0)))

    def adapt(self, particles: Particles) -> None:
        """Make the proposal cover the particles, and lean towards them if the table is partial."""
        t, table = self.positions(particles.points), self.marginal.table
        if self.has_rare_variance:
            table = table.times(1 + self.marginal.bounded_squares / 2)
        low, high = min(table.edges[0], t.min()), max(table.edges[-1], t.max())
        edges = np.hstack([low - 1 - 1e-9 * abs(low), table.edges, high + 1 + 1e-9 * abs(high)])
        masses = np.pad(table.masses, 1)
        flattened = np.pad(self.marginal.levelled, 1) ** (1 / 3)
        # A particle in a cell that the table thinks empty must still be able to leave.
        masses = masses + _FLATTENED_SHARE * flattened / flattened.sum() + 1e-12
        counts = np.bincount(np.searchsorted(edges, t) - 1, minlength=len(masses)) / len(t)
        masses += np.where(masses < 1e-3 * counts, counts, 0)
        if self.marginal.is_partial:
            # Bins of equal counts are as narrow as a spike, where there is one.
            histogram = np.diff(np.interp(edges, np.quantile(t, _BIN_LEVELS), _BIN_LEVELS))
            masses = (1 - _PARTICLE_SHARE) * masses + _PARTICLE_SHARE * histogram
        self._table = Table(edges, masses / masses.sum())

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        table, count = self._table, len(particles.points)
        t = self.positions(particles.points)
        t = t + rng.uniform(-0.5, 0.5, count) if self.marginal.discrete else t
        scores = ndtri(np.clip(table.cdf(t), 1e-16, 1 - 1e-16))
        kept = rng.choice(_PERSISTENCE, count, p=_PERSISTENCE_SHARES)
        landed = kept * scores + np.sqrt(1 - kept**2) * rng.normal(size=count)
        end, carried = table.ppf(ndtr(landed)), rng.choice(3, count, p=_CARRYING_SHARES)
        points, volume = self.moved(particles.points, end, carried)
        correction = volume + table.logpdf(t) - table.logpdf(end)
        return metropolis(particles, evaluate(points), correction, rng)[0]
