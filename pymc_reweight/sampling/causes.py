"""Search from wide points for design points, and give a proposal to each that needs one."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, logsumexp

from ..arrays import Array
from ..proposals import LowRankGaussian
from .design_points import DesignPoint, Search
from .regions import Regions
from .wide_look import AllowanceSpent, WideLook

# The share of the budget by which the searches must end.
_UNTIL = 0.6
# The share that they may spend in a row on what is known, before and after a first find.
_PATIENCE = 0.04, 0.15
_MOST_REGIONS, _TRIAL_POINTS = 24, 40
# The cosine above which two design points are taken for one.
_SAME_REGION = 0.95
# A region needs a proposal of its own if its draws would weigh this many times the average, unless
# it holds less than this share of the integral.
_HEAVY, _NEGLIGIBLE = 6.0, 1e-4


@dataclass(frozen=True)
class _Trial:
    """Points near a design point, their log of integrand x density, and the mass they suggest."""

    design: DesignPoint
    points: Array
    logs: Array
    log_mass: float


class Causes:
    """The design points found so far. Those that the proposals miss are added to `regions`."""

    def __init__(self, regions: Regions, look: WideLook) -> None:
        self._regions, self._look, self._integrand = regions, look, regions.integrand
        self._met: list[DesignPoint] = []
        self._trials: list[_Trial] = []

    def search_from(self, starts: Array) -> bool:
        """Say if new design points ceased to come before the allowance ended."""
        regions, integrand = self._regions, self._integrand
        known = regions.gaussian or LowRankGaussian.standard(integrand.inputs.dimension)
        search = Search(self._margin, starts, known.directions, integrand.rng)
        last_find, has_found, misses = integrand.evaluations, False, 0
        with suppress(AllowanceSpent):
            while len(search.starts) and len(regions.members) <= _MOST_REGIONS:
                misses += 1
                patience = _PATIENCE[has_found and misses < 4] * integrand.options.budget
                if (found := search.next_design_point()) and self._is_new(found):
                    last_find, has_found, misses = integrand.evaluations, True, 0
                elif integrand.evaluations - last_find > patience:
                    return True
        return not has_found or misses >= 3 or len(search.starts) == 0

    def cover_again(self) -> None:
        """A proposal may have let go of a region that it reached earlier."""
        for trial in self._trials:
            self._cover(trial)

    def are_negligible(self, scores: Array) -> Array:
        """Which points lie beyond a plane, whose probability is known, that hardly counts."""
        beyond, least = np.zeros(len(scores), bool), self._regions.log_total + np.log(_NEGLIGIBLE)
        for trial in self._trials:
            if trial.design.is_nearest and trial.log_mass < least:
                beyond |= scores @ trial.design.axis >= trial.design.distance
        return beyond

    def _margin(self, scores: Array) -> Array:
        return self._look.probe(scores, _UNTIL).excess

    def _is_new(self, design: DesignPoint) -> bool:
        for region in self._regions.members:
            if region.design and _are_alike(region.design, design):
                region.design = region.design.joined(design)
                region.proposal = self._regions.proposal_like(_gaussian_at(region.design))
                return False
        for other in self._met:
            if self._lie_on_an_arc(other, design):
                self._forget(other)
                return False
        self._met.append(design)
        # A thin region may hold none of the draws, but it holds the point at its edge.
        scores = _gaussian_at(design).sample(_TRIAL_POINTS, self._integrand.rng)
        near = self._look.probe(np.vstack([1.0001 * design.point, scores]), _UNTIL)
        if not (alive := np.isfinite(near.log_h)).any():
            return False
        logs = (near.log_h + near.log_density)[alive]
        log_mass = log_ndtr(-design.distance) + logsumexp(near.log_h) - np.log(alive.sum())
        self._trials.append(_Trial(design, near.points[alive], logs, log_mass))
        return self._cover(self._trials[-1])

    def _lie_on_an_arc(self, a: DesignPoint, b: DesignPoint) -> bool:
        """Whether the boundary is as near between two points as at them. No plane fits that."""
        if abs(a.distance - b.distance) > 0.05 or not -0.99 < a.axis @ b.axis < 0.7:
            return False
        middle = (a.axis + b.axis) / np.linalg.norm(a.axis + b.axis)
        return bool(self._margin(1.03 * a.distance * middle[None])[0] > 0)

    def _forget(self, design: DesignPoint) -> None:
        members = self._regions.members
        members[:] = [each for each in members if not _are_alike(each.design, design)]
        self._trials = [each for each in self._trials if not _are_alike(each.design, design)]

    def _cover(self, trial: _Trial) -> bool:
        """Add the trial's region unless it is negligible or well sampled. Say if it was added."""
        log_total = self._regions.log_total
        log_weight = np.median(trial.logs - self._regions.mixture().logpdf(trial.points))
        is_covered = log_weight < log_total + np.log(_HEAVY)
        if is_covered or trial.log_mass < log_total + np.log(_NEGLIGIBLE):
            return False
        self._regions.add(_gaussian_at(trial.design), trial.design, log_mass=trial.log_mass)
        return True


def _are_alike(a: DesignPoint | None, b: DesignPoint) -> bool:
    return a is not None and bool(a.axis @ b.axis > _SAME_REGION)


def _gaussian_at(design: DesignPoint) -> LowRankGaussian:
    """A first proposal: just inside the region, and wide wherever its boundary bends."""
    directions = design.directions
    variances = np.append(0.6, np.full(directions.shape[1] - 1, 2.0))
    return LowRankGaussian(design.point + 0.2 * design.axis, directions, variances)
