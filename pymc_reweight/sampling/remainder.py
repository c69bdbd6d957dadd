"""Measure and sample what no proposal reaches, whatever its shape.

Wide points that the proposals would seldom draw become particles, which are narrowed to the inputs'
own spread. That measures their region. Unless it is slight, they start a proposal for it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array
from ..proposals import LowRankGaussian, Mixture
from ..proposals.base import Proposal
from ..proposals.pooled import fit_pooled
from .causes import Causes
from .narrowing import Particles
from .regions import Region, Regions
from .wide_look import REACH, AllowanceSpent, Probe, WideLook

# The share of the budget by which the measuring must end.
_UNTIL = 0.85
# A point is missed if it would weigh this many times the average. Such points may hold this share
# of the integral.
_SELDOM, _SLIGHT = 80.0, 0.01
# The wide look may go on with this share of what is left, in so many steps, for so many starts.
_LOOK_SHARE, _LOOK_STEPS, _ENOUGH_STARTS = 0.3, 4, 5


class Remainder:
    """The part of the integrand that the proposals of `regions` miss."""

    def __init__(self, regions: Regions, causes: Causes, look: WideLook) -> None:
        self._regions, self._causes, self._look = regions, causes, look
        self._integrand = regions.integrand
        self._count = int(np.clip(self._integrand.options.budget / 600, 10, 200))
        # The log of the integrand's mean over the particles.
        self._log_h = 0.0

    def cover(self) -> bool:
        """Add regions until it is slight. Say if that was reached."""
        self._look_further()
        wide, is_whole = self._look.points, False
        with suppress(AllowanceSpent):
            # A point that is only just missed lies at the rim of a region that is sampled.
            while self._is_missed(wide, known := self._trusted(), 5 * _SELDOM).any():
                particles = self._narrowed(missed := self._is_missed(wide, known), known)
                if self._log_share(particles) < np.log(_SLIGHT):
                    return True
                draws = self._probe(particles.draws())
                if self._is_covered(particles, draws):
                    return True
                region = self._add_region(particles, draws)
                # This verdict stands if the budget ends before what is left has been measured.
                is_whole = self._is_covered(particles, draws, region.log_mass)
                if is_whole and (self._is_missed(wide, self._trusted()) == missed).all():
                    return True
            return True
        return is_whole

    def _look_further(self) -> None:
        """Until there are enough missed points to start particles from, or the allowance ends.

        A plane takes in one wide point of twenty, but a corner of six parts one of five hundred.
        Each input allows one more part, which halves that.
        """
        look, known = self._look, self._trusted()
        wanted = 2 ** (6 + min(self._integrand.inputs.dimension, 10)) - len(look.widths)
        count = int(min(wanted, _LOOK_SHARE * self._integrand.remaining)) // _LOOK_STEPS
        for _ in range(_LOOK_STEPS if count > 0 else 0):
            if self._is_missed(look.points, known).sum() < _ENOUGH_STARTS:
                look.extend(count)

    def _probe(self, scores: Array) -> Probe:
        return self._look.probe(scores.clip(-REACH, REACH), _UNTIL)

    def _trusted(self) -> Proposal:
        regions = self._regions
        mixture = regions.mixture([each for each in regions.members if not each.is_doubtful])
        # Where wide points fail this often, a widened proposal is what the cause needs.
        is_spread_a_cause = np.isfinite(self._look.points.log_h).mean() > 0.4
        return mixture if is_spread_a_cause else _unwidened(mixture)

    def _is_missed(self, probe: Probe, proposal: Proposal, weight: float = _SELDOM) -> Array:
        """Which points matter, and under the `proposal` pass `weight` times the average."""
        missed = np.isfinite(probe.log_h)
        logs = (probe.log_h + probe.log_density)[missed] - proposal.logpdf(probe.points[missed])
        missed[missed] = logs > self._regions.log_total + np.log(weight)
        return missed & ~self._causes.are_negligible(probe.scores)

    def _narrowed(self, missed: Array, known: Proposal) -> Particles:
        """Particles from the `missed` wide points, at the inputs' spread or of a slight mass."""

        def is_inside(scores: Array) -> Array:
            found = self._probe(scores)
            if (inside := self._is_missed(found, known)).any():
                self._log_h = logsumexp(found.log_h[inside]) - np.log(inside.sum())
            return inside

        wide, widths, rng = self._look.points, self._look.widths, self._integrand.rng
        self._log_h = wide.log_h[missed].max()
        particles = Particles(
            is_inside, wide.scores[missed], widths[missed], np.log(missed.mean()), self._count, rng
        )
        while particles.is_wide and self._log_share(particles) > np.log(_SLIGHT):
            particles.narrow()
        return particles

    def _log_share(self, particles: Particles) -> float:
        """The log of the share of the integral that their region holds."""
        return float(particles.log_mass + self._log_h - self._regions.log_total)

    def _is_covered(self, particles: Particles, draws: Probe, log_reached: float = np.inf) -> bool:
        """Whether the proposals miss only a slight part of the particles' region."""
        log_share = self._log_share(particles)
        missed = self._is_missed(draws, self._regions.mixture()).mean()
        if missed < 0.5:
            # A proposal that reaches most of the draws measures them better than they do.
            log_share = min(log_share, log_reached - np.log1p(-missed) - self._regions.log_total)
        return bool(missed * np.exp(min(log_share, 0.0)) < 2 * _SLIGHT)

    def _add_region(self, particles: Particles, draws: Probe) -> Region:
        integrand, w = self._integrand, np.full(len(draws.scores), 1 / len(draws.scores))
        evaluations = integrand.options.budget // 14
        directions = particles.directions(lambda z: self._probe(z).excess, evaluations)
        near = fit_pooled(draws.scores, w, self._count / 4, directions)
        region = self._regions.add(near, directions=directions)
        for _ in range(3):
            if not region.is_settled:
                self._regions.adapt(region, integrand.remaining // 16)
        return region


def _unwidened(proposal: Proposal) -> Proposal:
    """Without any widening of all inputs at once, which would seem to reach every wide point."""
    if isinstance(proposal, Mixture):
        return Mixture([_unwidened(part) for part in proposal.components], proposal.weights)
    return replace(proposal, base=1.0) if isinstance(proposal, LowRankGaussian) else proposal
