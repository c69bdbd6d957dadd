"""Look beyond the draws for mass that the new model has and they miss.

Each suspect coordinate is scanned once. Scanning the old model serves every prior of a grid, and is
not upset by spikes in the other elements' priors. Otherwise the new model itself is scanned.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, kish_ess
from ..checks.draws_check import check_draws
from ..checks.funnels import missed_necks
from ..checks.provenance import has_fitted_data
from ..model.unconstrained import LogDensity
from ..moves.arrivals import Arrivals
from ..moves.lines import Holes, Line
from ..moves.ridges import Cloud, cloud_of
from ..moves.scan import reshaping_cost
from ..reporting import Findings
from ..weights.container import normalise
from .change import Change
from .densities import Commons
from .effort import LEAST_ESS
from .hidden_spikes import hidden_spikes, may_hide_spikes
from .joint_modes import joint_modes
from .placement import CannotMove, Placement
from .prior_lines import MOST_SEPARATE_LINES, PriorLines
from .probing import Guide, Prober, prober_for
from .survey import BEYOND, Request, Survey, survey
from .suspects import Suspect, suspects_of

# Jumps have tested a line against the density itself, so only a large hole can be theirs.
HOLE_TOLERANCE = 3.0


class Leeway(NamedTuple):
    """How the draws were made, which decides what gaps between them are held against them.

    `jumped` are the columns along which chains have jumped.
    """

    factor: float = 1.0
    by_chains: bool = False
    ess: float = np.inf
    jumped: tuple[int, ...] = ()


_NO_LEEWAY = Leeway()
# Faults on more lines than this are no accident of one scan.
_MOST_SECOND_SCANS = 2
# Weights that keep this share of the ESS have moved no parameter by more than a third of an sd.
_NEARLY_EVEN = 0.9
# Weights that missed two thirds of a funnel's null kept 5% of the ESS. This is well clear of that.
_EVEN_FOR_A_NULL = 0.4


class Search:
    """The search for one change. It does no work until asked, and keeps what it has found.

    An answer that `is_rough` needs only means and central intervals, at the ESS asked for.
    `faults` are known reasons why weights on the fit's draws will not do.
    """

    _has_moved = False
    # Once a stand-in has carried the draws, it leads the search too.
    guide: Guide | None = None
    commons: Commons | None = None

    def __init__(
        self, change: Change, budget: int, is_rough: bool = False, faults: tuple[str, ...] = ()
    ) -> None:
        self.change, self.budget, self.is_rough, self.faults = change, budget, is_rough, faults
        self.survey: Survey | None = None
        # Of the budget, by the fit's repair, the search and any moves.
        self.spent = change.fit.repair.evaluations
        # By route, what a grid has found ahead of the label's own task. None if it did not suit.
        self.tried: dict[str, Arrivals | None] = {}

    def __getstate__(self) -> dict[str, object]:
        # The rest is quicker to rebuild in another process than to send.
        kept = ("change", "budget", "is_rough", "faults", "survey", "spent", "commons", "tried")
        return {key: getattr(self, key) for key in kept}

    def check_draws(self, may_use_likelihood: bool) -> Findings:
        """Whether the draws follow the old model. A test of that gets up to half of the budget."""
        fit, before = self.change.fit, self.change.fit.test_evaluations or 0
        found = check_draws(
            fit, self.change.presumed_terms, may_use_likelihood * -(-self.budget // 2)
        )
        self.spent += (fit.test_evaluations or 0) - before
        return replace(found, faults=found.faults + fit.repair.faults)

    def check_funnels(self, may_move: bool) -> Findings:
        """What the fit's sampler may have missed of the new posterior."""
        fit = self.change.fit
        if self.faults or not (necks := missed_necks(fit, self.change.log_ratios)):
            return Findings(self.faults)
        # Draws of unknown origin may be exact, so only chains of our own could tell.
        if fit.draws.origin.is_sampled or (may_move and not self.obstacle()):
            return Findings(necks)
        return Findings(unchecked=necks)

    @cached_property
    def placement(self) -> Placement:
        found = Placement.of(self.change, (self.budget - self.spent) // 2, self.commons)
        self.spent += found.density.coordinates.evaluations
        return found

    @cached_property
    def weights(self) -> Array:
        return normalise(self.change.fit.draws.log_ratios + self.change.log_ratios)

    @property
    def must_move(self) -> bool:
        """Whether weights could miss much of a point null's mass without a sign.

        A pinned variable's stand-in is independent of all else. Where the old posterior ties it to
        others, as in a funnel, most of the new mass may lie where no draw does.
        """
        if not self.change.new.pins:
            return False
        before = kish_ess(normalise(self.change.fit.draws.log_ratios))
        return kish_ess(self.weights) < _EVEN_FOR_A_NULL * before

    @cached_property
    def _variables(self) -> list[PriorLines]:
        found = (
            PriorLines(self.change, name, self.weights) for name in self.change.scanned_variables
        )
        return [lines for lines in found if len(lines.points) > 1]

    @cached_property
    def places(self) -> list[tuple[PriorLines, int]]:
        """All the coordinates that want a scan. There may be more than `suspects` can hold."""
        return [(lines, k) for lines, k in suspects_of(self._variables) if not lines.is_pinned(k)]

    @cached_property
    def suspects(self) -> list[Suspect]:
        return [Suspect(*place) for place in self.places[:MOST_SEPARATE_LINES]]

    def prepare_to_move(self) -> None:
        """Add the coordinates with modes or spikes, since only jumps can weigh those anew."""
        rugged = []
        for lines in self._variables:
            # The elements of a vector most often share their prior.
            shared = not lines.has_modes[0] and Suspect(lines, 0).is_rugged
            shared |= lines.may_have_spikes and bool(lines.has_modes.any())
            rugged += [(lines, int(k)) for k in np.flatnonzero(lines.has_modes | shared)]
        known = set(self.places)
        if added := [place for place in rugged if place not in known]:
            self.places, self.survey = self.places + added, None
            vars(self).pop("suspects", None)

    def forget_guide(self) -> None:
        """A stand-in whose draws have failed is no guide, and nor are its scans."""
        if self.guide is not None:
            self.guide = self.survey = None

    def forget_rigid_lines(self) -> None:
        """Once draws have moved, scan again if the first scan holds only near the old ones."""
        rigid = self.survey and any(line.is_rigid for line in self.survey.lines)
        # If the weights kept enough draws for a rough answer, the new ones are near the old.
        stayed = self.is_rough and kish_ess(self.weights) > LEAST_ESS
        if rigid and not (self._has_moved or self.is_rugged or stayed):
            self.survey = None
        self._has_moved = True

    @property
    def is_single(self) -> bool:
        """Whether one number has a new prior, and nothing else depends on the change."""
        alone = [(lines.size, lines.parents) for lines in self._variables] == [(1, [])]
        return alone and self.change.is_of_priors

    @property
    def is_rugged(self) -> bool:
        return self.change.is_of_priors and any(suspect.is_rugged for suspect in self.suspects)

    @property
    def can_start_from_old_draws(self) -> bool:
        """Whether a scan need not wait for the draws to reach the new posterior."""
        return self.is_single or self.is_rugged

    @property
    def suits_old_model(self) -> bool:
        usable = self.change.is_of_priors and not self.change.wider
        return usable and all(suspect.old_prior_reach is not None for suspect in self.suspects)

    def obstacle(self) -> str | None:
        """Why the model cannot be scanned, though its draws can be weighted."""
        if not self.change.fit.draws.is_prior and not has_fitted_data(self.change.fit):
            return "The model no longer holds the data that were fitted."
        try:
            self.placement  # noqa: B018
        except CannotMove as error:
            return error.reason
        return None

    def look(self, points: Array | None = None, weights: Array | None = None) -> Survey:
        """The survey. A first call scans from `points`, or else from the fit's own draws."""
        if self.survey is not None:
            return self.survey
        if not self.suspects:
            self.survey = Survey()
        elif reason := self.obstacle():
            self.survey = Survey(findings=Findings(unchecked=(f"{BEYOND}. {reason}",)))
        elif self.is_rugged and not self.is_single and self.suits_old_model:
            survey_old_model([self])
        else:
            if points is None:
                points, weights = self.placement.points, self.weights * self.placement.alive
                weights = self.old_weights if self.can_start_from_old_draws else weights
            _survey([self], self.placement.density, cloud_of(points, weights), of_old_model=False)
        assert self.survey is not None
        return self.survey

    @property
    def old_weights(self) -> Array:
        return normalise(np.where(self.placement.alive, self.change.fit.draws.log_ratios, -np.inf))

    def scan_again_where_in_doubt(self, points: Array, weights: Array, allowed: Leeway) -> None:
        """Fit the others' spread along any rigid line that finds fault with the draws at `points`.

        Such a line can lean far, and a closer look costs less than moving the draws again.
        """
        found, density = self.look(points, weights), self.placement.density
        rigid = [line for line in found.lines if line.is_rigid]
        doubtful = {
            line.column: line.may_lean
            for line in rigid
            if _missed(line, points, allowed)
            or (allowed.by_chains and line.misjudges_variance(points, weights))
        }
        if not 0 < len(doubtful) <= _MOST_SECOND_SCANS or not reshaping_cost(points.shape[1]):
            return
        suspects = [s for s in self.suspects if s.column_in(density.coordinates) in doubtful]
        request = Request(
            self.change,
            suspects,
            len(suspects),
            self.is_single,
            self.is_rugged,
            self.is_rough,
            thorough=True,
        )
        cloud, left = cloud_of(points, weights), self.budget - self.spent
        (again,), spent = survey([request], density, cloud, False, left, self.guide)
        # Among many parameters even this is rough, so it keeps the first scan's excuse.
        closer = {
            line.column: replace(line, may_lean=doubtful[line.column])
            for line in again.lines
            if not line.is_rigid
        }
        self.survey = replace(found, lines=[closer.get(ln.column, ln) for ln in found.lines])
        self.spent += spent

    def judge(
        self,
        points: Array | None = None,
        allowed: Leeway = _NO_LEEWAY,
        weights: Array | None = None,
    ) -> Findings:
        """What the search holds against draws at `points`, by default the fit's own."""
        findings = self.judge_lines(points, allowed)
        if points is not None and weights is not None:
            # A stray draw without weight does not show that a mode near it has been counted.
            points = cloud_of(points, weights).points
        for further in (self._judge_hidden_spikes, self._judge_joint_modes):
            if not findings.faults:
                found = further(points)
                unchecked = dict.fromkeys(findings.unchecked + found.unchecked)
                findings = Findings(found.faults, tuple(unchecked))
        return findings

    def judge_lines(self, points: Array | None = None, allowed: Leeway = _NO_LEEWAY) -> Findings:
        found = self.look(points)
        lines = found.lines
        if lines and points is None:
            points = self.placement.points[self.placement.alive]
            if kish_ess(self.weights) > _NEARLY_EVEN * kish_ess(self.old_weights):
                # The fit's own chains would have gone to mass that is so near, and no likelier.
                lines = [ln for ln in lines if not (ln.is_level_nearby and ln.only_leans(points))]
        missed = [
            (holes.mass + holes.variance, line.describe(holes))
            for line in lines
            if points is not None and (holes := _missed(line, points, allowed))
        ]
        faults = [text for _, text in sorted(missed, reverse=True)[:2]]
        return replace(found.findings, faults=(*faults, *found.findings.faults))

    def _judge_joint_modes(self, points: Array | None) -> Findings:
        found, have_moved = self.look(points), points is not None
        # In a grid this would cost each prior a search of its own, which only rugged ones repay.
        repays = have_moved or self.is_rugged or not found.is_shared
        together = self.suspects if repays and len(found.lines) > 1 else []
        if not (together or (have_moved and found.lines)):
            return Findings()
        density, old = self.placement.density, None
        if points is None:
            points = self.placement.points[self.placement.alive]
        else:
            old = cloud_of(self.placement.points, self.old_weights).points
        evaluate = prober_for(density, cloud_of(points), self.budget - self.spent, self.guide)
        findings = joint_modes(together, density.coordinates, evaluate, points, old)
        self.spent += evaluate.real_evaluations
        return replace(findings, unchecked=findings.unchecked + evaluate.unchecked)

    def _judge_hidden_spikes(self, points: Array | None) -> Findings:
        names = [lines.name for lines in self._variables if may_hide_spikes(lines)]
        if not names or self.obstacle():
            return Findings()
        density = self.placement.density
        if points is None:
            points = cloud_of(self.placement.points, self.weights * self.placement.alive).points
        left = self.budget - self.spent
        evaluate = Prober(density, density.coordinates.discrete, left, safe=points[:1])
        findings = hidden_spikes(names, density.coordinates, evaluate, points)
        self.spent += evaluate.spent
        return replace(findings, unchecked=findings.unchecked + evaluate.unchecked)


def _missed(line: Line, points: Array, allowed: Leeway) -> Holes | None:
    """The gaps between draws at `points`, if `line` holds them against the draws."""
    if not line.is_marginal and allowed.factor > 1:
        return None
    holes = line.holes(points, allowed.ess)
    may_excuse = allowed.by_chains or line.is_oblique
    factor = HOLE_TOLERANCE if line.column in allowed.jumped else allowed.factor
    counts = holes.exceed(factor) and not (may_excuse and line.only_leans(points))
    return holes if counts else None


def survey_old_model(searches: Sequence[Search]) -> None:
    """One scan for changes that share an unconstrained space."""
    first = searches[0]
    like = first.placement.density.coordinates
    density = LogDensity(first.change.new, [first.change.start_graph()], like=like)
    cloud = cloud_of(first.placement.points, first.old_weights)
    _survey(searches, density, cloud, of_old_model=True)


def _survey(
    searches: Sequence[Search], density: LogDensity, cloud: Cloud, of_old_model: bool
) -> None:
    requests = [
        Request(
            s.change, s.suspects, len(s.places), s.is_single, s.is_rugged, s.is_rough, spent=s.spent
        )
        for s in searches
    ]
    left = searches[0].budget - searches[0].spent
    surveys, spent = survey(
        requests, density, cloud, of_old_model, left, None if of_old_model else searches[0].guide
    )
    for search, found in zip(searches, surveys):
        search.survey, search.spent = found, search.spent + spent
