"""Measure and sample the part of an integrand that no plane accounts for, whatever its shape.

Its wide points become particles, which are narrowed to the inputs' own spread. They are then draws
of that part, and show how much of it the proposals miss. A wide point itself cannot show that, as a
proposal with long tails reaches it and may still miss the corner from which it came.
"""

from contextlib import suppress

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array
from ..proposals.pooled import fit_pooled
from .causes import Causes
from .integrand import LAST_SHARE
from .narrowing import Particles
from .regions import Region, Regions
from .wide_look import REACH, AllowanceSpent, Probe, WideLook

_UNTIL = 1 - LAST_SHARE
# A draw is missed if it would weigh this many times the average.
_SELDOM = 80.0
# The nats by which the particles and a few draws may disagree about a mass.
_ROUGHLY = 2.0
# A share of the integral that needs no proposal.
SLIGHT = 0.01


class Remainder:
    """The part of the integrand that the planes of `causes` leave. It is measured at once."""

    def __init__(self, regions: Regions, causes: Causes, look: WideLook) -> None:
        self._regions, self._causes, self._look = regions, causes, look
        self._integrand = regions.integrand
        self._count = int(np.clip(self._integrand.options.budget / 400, 10, 200))
        # The log of the integrand's mean over the particles.
        self._log_h = 0.0
        self._measured: tuple[Particles, Probe] | None = None
        self._share_unmeasured = np.nan
        with suppress(AllowanceSpent):
            if particles := self._narrowed():
                self._measured = particles, self._probe(particles.draws())
            self._share_unmeasured = 0.0

    def cover(self, round_size: int) -> float:
        """Add regions for what is missed, and return the share of the integral that still is."""
        if self._measured is None:
            return self._share_unmeasured
        particles, draws = self._measured
        regions, log_mass = self._regions, particles.log_mass + self._log_h

        def share() -> float:
            return float(np.exp(min(log_mass - regions.log_total, 0.0)))

        def missed() -> float:
            # Particles stand for a few separate causes, but not for the many that were not found.
            return share() * (1.0 if self._causes.was_cut_short else self._is_missed(draws).mean())

        # Draws that lie all around the origin lead to no plane.
        if missed() > SLIGHT and not self._look.is_surrounded:
            known = len(regions.members)
            starts = np.unique(draws.scores[self._is_missed(draws)], axis=0)
            self._causes.search_from(starts, _UNTIL)
            regions.settle(regions.members[known:], round_size)
        if (before := missed()) <= 2 * SLIGHT:
            return before
        log_missed = regions.log_total + np.log(before)
        region = self._add_region(particles, draws.scores, round_size)
        # A proposal reaches the draws that it was fitted to, so its own draws must bear that out.
        if region and region.ess_fraction > 1 / _SELDOM and region.log_mass > log_missed - _ROUGHLY:
            return missed()
        return before

    def _probe(self, scores: Array) -> Probe:
        return self._look.probe(scores.clip(-REACH, REACH), _UNTIL)

    def _is_left(self, probe: Probe) -> Array:
        return np.isfinite(probe.log_h) & ~self._causes.account_for(probe.scores)

    def _is_missed(self, draws: Probe) -> Array:
        logs = draws.log_h + draws.log_density - self._regions.mixture().logpdf(draws.points)
        return logs > self._regions.log_total + np.log(_SELDOM)

    def _narrowed(self) -> Particles | None:
        """None if no wide point is left, or their region proves slight on the way."""

        def is_inside(scores: Array) -> Array:
            if (inside := self._is_left(found := self._probe(scores))).any():
                self._log_h = logsumexp(found.log_h[inside]) - np.log(inside.sum())
            return inside

        wide, widths, rng = self._look.points, self._look.widths, self._integrand.rng
        if not (left := self._is_left(wide)).any():
            return None
        self._log_h, log_mass = wide.log_h[left].max(), np.log(left.mean())
        particles = Particles(
            is_inside, wide.scores[left], widths[left], log_mass, self._count, rng
        )
        while particles.log_mass + self._log_h > self._regions.log_total + np.log(SLIGHT):
            if not particles.is_wide:
                return particles
            particles.narrow()
        return None

    def _add_region(self, particles: Particles, scores: Array, round_size: int) -> Region | None:
        """One proposal for all the draws that no plane accounts for."""
        if len(scores := scores[~self._causes.account_for(scores)]) < 2:
            return None
        allowance = min(self._integrand.options.budget // 14, self._integrand.spare // 3)
        directions = particles.directions(lambda z: self._look.probe(z).excess, allowance)
        w = np.full(len(scores), 1 / len(scores))
        near = fit_pooled(scores, w, self._count / 4, directions)
        region = self._regions.add(near, None, directions, particles.log_mass + self._log_h)
        self._regions.settle([region], round_size)
        return region
