"""Search from wide points for design points, and give a proposal to each that needs one."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, kish_ess
from ..proposals import LowRankGaussian, Mixture
from ..weights.container import normalise
from .design_points import DesignPoint, PointOnEllipsoid, Search
from .regions import Regions
from .wide_look import AllowanceSpent, WideLook

# The share of the budget that may go in a row on what is known, before and after a first find.
_PATIENCE = 0.06, 0.15
_MOST_REGIONS, _TRIAL_POINTS = 200, 20
# The cosine above which two design points are taken for one.
_SAME_REGION = 0.95
# A region needs a proposal of its own if its draws would weigh this many times the average, unless
# it holds less than this share of the integral.
_HEAVY, _NEGLIGIBLE = 4.0, 1e-4


@dataclass(frozen=True)
class _Trial:
    """Draws near a design point: their log of integrand x density, and their terms of its mass."""

    design: DesignPoint
    points: Array
    logs: Array
    log_terms: Array


class Causes:
    """The design points found so far. Those that the proposals miss are added to `regions`."""

    def __init__(self, regions: Regions, look: WideLook) -> None:
        self._regions, self._look, self._integrand = regions, look, regions.integrand
        self._met: list[DesignPoint] = []
        self._trials: list[_Trial] = []
        self._until = 1.0
        # Whether a search had to end while it was still finding new regions.
        self.was_cut_short = False

    def search_from(self, starts: Array, until: float) -> None:
        """Go on while new regions come, at most `until` that share of the budget is spent."""
        regions, integrand, self._until = self._regions, self._integrand, until
        known = regions.gaussian or LowRankGaussian.standard(integrand.inputs.dimension)
        starts = starts[~self.account_for(starts)]
        search = Search(self._margin, starts, known.directions, integrand.rng)
        last_find, has_found, misses = integrand.evaluations, False, 0
        with suppress(AllowanceSpent):
            while len(search.starts) and len(regions.members) <= _MOST_REGIONS:
                misses += 1
                patience = _PATIENCE[has_found and misses < 4] * integrand.options.budget
                if (found := search.next_design_point()) and self._is_new(found):
                    last_find, has_found, misses = integrand.evaluations, True, 0
                elif integrand.evaluations - last_find > patience:
                    return
                elif found and search.look_past(found) and not self._look.is_surrounded:
                    last_find = integrand.evaluations
        self.was_cut_short |= has_found and misses < 3 and len(search.starts) > 0

    def cover_again(self) -> None:
        """A proposal may have let go of a region that it reached earlier."""
        for trial in self._trials:
            if not any(_are_alike(each.design, trial.design) for each in self._regions.members):
                self._cover(trial)

    def account_for(self, scores: Array) -> Array:
        """Which points lie beyond the planes of a design point."""
        beyond = np.zeros(len(scores), bool)
        for trial in self._trials:
            beyond |= trial.design.accounts_for(scores)
        return beyond

    def _margin(self, scores: Array) -> Array:
        return self._look.probe(scores, self._until).excess

    def _is_new(self, design: DesignPoint) -> bool:
        """Try the design point, and say if it got a region."""
        is_closed = isinstance(design, PointOnEllipsoid)
        twin = (not is_closed and self._on_an_arc_with(design)) or design
        if twin is design:
            self._met.append(design)
            if (trial := self._try(design)) is None:
                return False
            self._trials.append(trial)
        for region in self._regions.members:
            if region.design and _are_alike(region.design, twin):
                region.design = region.design.joined(design)
                region.proposal = self._regions.proposal_like(_first_proposal(region.design))
                return False
        return twin is design and self._cover(self._trials[-1])

    def _try(self, design: DesignPoint) -> _Trial | None:
        """None if no draw near it matters."""
        base, proposal = self._integrand.inputs.base, _first_proposal(design)
        # A thin region may hold none of the draws, but it holds the point at its edge.
        scores = proposal.sample(_TRIAL_POINTS, self._integrand.rng)
        near = self._look.probe(np.vstack([1.0001 * design.point, scores]), self._until)
        if not (alive := np.isfinite(near.log_h) & design.accounts_for(near.scores)).any():
            return None
        scores, points = near.scores[alive], near.points[alive]
        logs = (near.log_h + near.log_density)[alive]
        log_normal = LowRankGaussian.standard(len(design.point)).logpdf(scores)
        log_ratios = log_normal - base.logpdf(points) - proposal.logpdf(scores)
        return _Trial(design, points, logs, logs + log_ratios - np.log(len(alive)))

    def _on_an_arc_with(self, design: DesignPoint) -> DesignPoint | None:
        """An earlier point, if the boundary is as near between the two as at them."""
        for other in self._met:
            if (
                abs(other.distance - design.distance) < 0.05
                and -0.99 < other.axis @ design.axis < 0.7
            ):
                middle = (other.axis + design.axis) / np.linalg.norm(other.axis + design.axis)
                return other if self._margin(1.03 * design.distance * middle[None])[0] > 0 else None
        return None

    def _cover(self, trial: _Trial) -> bool:
        """Add the trial's region unless it is negligible or well sampled. Say if it was added."""
        log_total, log_mass = self._regions.log_total, logsumexp(trial.log_terms)
        log_weights = trial.logs - self._regions.mixture().logpdf(trial.points)
        log_usual = logsumexp(log_weights + trial.log_terms) - log_mass
        # A few draws cannot show that every side of an ellipsoid is well sampled.
        is_sampled = log_usual < log_total + np.log(_HEAVY)
        is_sampled &= not isinstance(trial.design, PointOnEllipsoid)
        if is_sampled or log_mass < log_total + np.log(_NEGLIGIBLE):
            return False
        region = self._regions.add(_first_proposal(trial.design), trial.design, log_mass=log_mass)
        region.ess_fraction = kish_ess(normalise(trial.log_terms)) / (_TRIAL_POINTS + 1)
        return True


def _are_alike(a: DesignPoint | None, b: DesignPoint) -> bool:
    if isinstance(a, PointOnEllipsoid) or isinstance(b, PointOnEllipsoid):
        return a is b
    return a is not None and bool(a.axis @ b.axis > _SAME_REGION)


def _first_proposal(design: DesignPoint) -> Mixture:
    """A Gaussian that is wide where the boundary bends, and the inputs' law beyond the faces."""
    if isinstance(design, PointOnEllipsoid):
        return Mixture(design.beyond_faces)
    directions = design.directions
    variances = np.append(0.6, np.full(directions.shape[1] - 1, 2.0))
    around = LowRankGaussian(design.point + 0.2 * design.axis, directions, variances)
    return Mixture([around, *design.beyond_faces])
