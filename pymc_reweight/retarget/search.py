"""Look beyond the draws for mass that the new model has and they miss.

Each suspect coordinate is scanned once. Scanning the old model serves every prior of a grid, and is
not upset by spikes in the other elements' priors. Otherwise the new model itself is scanned.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..draws.convergence import Findings
from ..model.provenance import has_fitted_data
from ..model.support import same_region, support_of
from ..model.unconstrained import LogDensity
from ..moves.lines import Line
from ..moves.particles import BudgetExhausted, Evaluator
from ..moves.ridges import Cloud, Ridge
from ..moves.scan import Scan
from ..threads import single_threaded_blas
from ..weights.container import normalise
from ..weights.resampling import systematic_resample
from .change import Change
from .joint_modes import joint_modes
from .placement import CannotMove, Placement
from .prior_lines import MOST_SEPARATE_LINES, PriorLines
from .suspects import Suspect, suspects_of

BEYOND = "Mass beyond the draws, such as another mode"
# A search spends about a second. Costs are fixed, not timed, so that a seed gives one answer.
_SECONDS, _POINT_SECONDS, _ELEMENT_SECONDS = 1.0, 5e-6, 6e-9
_FEWEST_EVALUATIONS, _FEWEST_PER_LINE = 1000, 300
# Tabulating a line's prior takes time in proportion to the model's size.
_FEWEST_LINES, _LINES_TIMES_PARAMETERS = 4, 5000
_BUDGET_SHARE = 0.25
_CLOUD_POINTS = 2000


@dataclass(frozen=True)
class Survey:
    """The lines that were scanned for one change, and what the scan could not settle."""

    lines: list[Line] = field(default_factory=list)
    findings: Findings = field(default_factory=Findings)
    is_shared: bool = False


class Search:
    """The search for one change. It does no work until asked, and scans at most once."""

    def __init__(self, change: Change, budget: int) -> None:
        self.change, self.budget = change, budget
        self.survey: Survey | None = None
        # Of the budget, by the search and by any moves.
        self.spent = 0

    def __getstate__(self) -> dict[str, object]:
        # The rest is quicker to rebuild in another process than to send.
        return {key: vars(self)[key] for key in ("change", "budget", "survey", "spent")}

    @cached_property
    def placement(self) -> Placement:
        return Placement.of(self.change)

    @cached_property
    def weights(self) -> Array:
        return normalise(self.change.fit.draws.log_ratios + self.change.log_ratios)

    @cached_property
    def _variables(self) -> list[PriorLines]:
        found = (
            PriorLines(self.change, name, self.weights) for name in self.change.direct_variables
        )
        return [lines for lines in found if len(lines.points) > 1]

    @cached_property
    def places(self) -> list[tuple[PriorLines, int]]:
        """All the coordinates that want a scan. There may be more than `suspects` can hold."""
        return suspects_of(self._variables)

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
            survey_together([self])
        else:
            if points is None:
                points, weights = self.placement.points, self.weights * self.placement.alive
                weights = self.old_weights if self.can_start_from_old_draws else weights
            _survey([self], self.placement.density, _cloud(points, weights), _new_remainder)
        assert self.survey is not None
        return self.survey

    @property
    def old_weights(self) -> Array:
        return normalise(np.where(self.placement.alive, self.change.fit.draws.log_ratios, -np.inf))

    def judge(self, points: Array | None = None, tolerance: float = 1.0) -> Findings:
        """What the survey holds against draws at `points`, by default the fit's own."""
        survey = self.look(points)
        if survey.lines and points is None:
            points = self.placement.points[self.placement.alive]
        missed = [
            (holes.mass + holes.variance, line.describe(holes))
            for line in survey.lines
            if points is not None
            and (line.is_marginal or tolerance == 1)
            and (holes := line.holes(points)).exceed(tolerance)
        ]
        faults = [text for _, text in sorted(missed, reverse=True)[:2]]
        return replace(survey.findings, faults=(*faults, *survey.findings.faults))

    def judge_joint_modes(self, points: Array | None = None) -> Findings:
        """The same for modes that several coordinates reach only together."""
        survey = self.look(points)
        # In a grid this would cost each prior a search of its own, which only rugged ones repay.
        if len(survey.lines) < 2 or (points is None and survey.is_shared and not self.is_rugged):
            return Findings()
        density = self.placement.density
        if points is None:
            points = self.placement.points[self.placement.alive]
        evaluate = Evaluator(density, density.coordinates.discrete, self.budget - self.spent)
        found = joint_modes(self.suspects, density.coordinates, evaluate, points)
        self.spent += evaluate.spent
        return found


def share_surveys(searches: Sequence[Search]) -> None:
    """Scan the old model once for all the changes that can use it."""
    groups: list[list[Search]] = []
    for search in searches:
        if not search.suspects or not search.suits_old_model:
            continue
        group = next((g for g in groups if _same_space(g[0].change, search.change)), None)
        if group is not None:
            group.append(search)
        elif not search.obstacle():
            groups.append([search])
    for group in groups:
        survey_together(group)


def _same_space(first: Change, second: Change) -> bool:
    names = {*first.variables, *second.variables}
    return all(
        same_region(support_of(first.new, name).region, support_of(second.new, name).region)
        for name in names
    )


def survey_together(searches: Sequence[Search]) -> None:
    first = searches[0]
    for search in searches:
        for suspect in search.suspects:
            assert suspect.old_prior_reach is not None
            suspect.nodes = suspect.old_prior_reach
    density = LogDensity(first.change.new, [first.change.start_graph()])
    _survey(searches, density, _cloud(first.placement.points, first.old_weights), _old_remainder)


def _cloud(points: Array, weights: Array | None) -> Cloud:
    weights = np.ones(len(points)) if weights is None else weights
    count = min(int(np.count_nonzero(weights)), _CLOUD_POINTS)
    return Cloud(points[systematic_resample(weights, count, np.random.default_rng(0))])


def _new_remainder(search: Search, suspect: Suspect, density: LogDensity, ridge: Ridge) -> Array:
    return ridge.profile - suspect.log_prior(ridge.path.positions)


def _old_remainder(search: Search, suspect: Suspect, density: LogDensity, ridge: Ridge) -> Array:
    path = ridge.path
    new, old = suspect.logs(path.positions)
    if search.can_start_from_old_draws:
        # The others' ratios at their ridge would be far from their averages.
        return ridge.profile - old
    values = density.coordinates.constrained(ridge.points(path.positions, path.centres))
    return ridge.profile + search.change.log_ratio_at(values) - new


def _survey(
    searches: Sequence[Search],
    density: LogDensity,
    cloud: Cloud,
    remainder: Callable[[Search, Suspect, LogDensity, Ridge], Array],
) -> None:
    """Scan each suspect coordinate once, and give each search its survey."""
    asked: dict[int, list[tuple[Search, Suspect]]] = {}
    for search in searches:
        for suspect in search.suspects:
            suspect.remainder = partial(remainder, search, suspect, density)
            asked.setdefault(suspect.column_in(density.coordinates), []).append((search, suspect))
    if any(search.is_rugged for search in searches):
        cloud = replace(cloud, rugged=tuple(asked))
    cap = int(_BUDGET_SHARE * (searches[0].budget - searches[0].spent))
    allowance = _allowance(density, cloud)
    if any(search.is_rugged for search in searches):
        # Each spike needs a line of its own, or its weight stays wrong.
        allowance = max(allowance, _FEWEST_PER_LINE * len(asked))
    allowance = min(allowance, cap // 2)
    columns = list(asked)[: allowance // _FEWEST_PER_LINE]
    if not cloud.rugged:
        columns = columns[: max(_FEWEST_LINES, _LINES_TIMES_PARAMETERS // cloud.points.shape[1])]
    evaluate = Evaluator(density, density.coordinates.discrete, cap)
    scans: dict[Search, list[tuple[Suspect, Scan, Line]]] = {search: [] for search in searches}
    with single_threaded_blas(), np.errstate(all="ignore"), suppress(BudgetExhausted):
        for column in columns:
            questions = [suspect for _, suspect in asked[column]]
            scan = Scan(evaluate, cloud, column, questions, allowance // len(columns))
            for search, suspect in asked[column]:
                scans[search].append((suspect, scan, _line(search, suspect, scan, column)))
    with np.errstate(all="ignore"):
        for search, found in scans.items():
            findings = _findings(search, found, evaluate)
            search.survey = Survey([line for *_, line in found], findings, len(searches) > 1)
            search.spent += evaluate.spent


def _allowance(density: LogDensity, cloud: Cloud) -> int:
    backend = density.backend_for(cloud.points)
    affordable = _SECONDS / (_POINT_SECONDS + _ELEMENT_SECONDS * backend.elements)
    return _FEWEST_EVALUATIONS if backend.is_slow else max(_FEWEST_EVALUATIONS, int(affordable))


def _line(search: Search, suspect: Suspect, scan: Scan, column: int) -> Line:
    table = scan.table(suspect)
    values = suspect.value(np.round(table.middles) if suspect.lines.discrete else table.middles)
    return Line(
        column,
        suspect.label,
        suspect.lines.discrete,
        table,
        values,
        scan.ridge.path,
        is_marginal=search.is_single or not search.is_rugged,
        cut_short=suspect.cut_short(table.middles),
        spike=suspect.spike,
    )


def _findings(
    search: Search, found: list[tuple[Suspect, Scan, Line]], evaluate: Evaluator
) -> Findings:
    faults, unchecked, wanted = [], [], len(search.places)
    for suspect, scan, line in found:
        if line.runs_off:
            nearest = min(line.values[line.cut_short], key=abs)
            faults.append(
                f"The new posterior of {line.label} may be improper: its mass goes on growing "
                f"beyond {nearest:.3g}."
            )
        elif scan.is_too_coarse(suspect):
            low, high = np.sort(suspect.value(np.array(suspect.even)))
            faults.append(
                f"The new posterior of {line.label} has more modes between {low:.3g} and "
                f"{high:.3g} than the search could resolve."
            )
        elif line.loses_digits:
            faults.append(
                f"The new posterior of {line.label} reaches into a funnel whose neck is narrower "
                "than rounding. Use a non-centred model."
            )
    if len(found) < wanted:
        left = f"{wanted - len(found)} of the {wanted} parameters that could have some"
        unchecked.append(f"{BEYOND}, for {left}.")
        if odd := [line.label for *_, line in found if line.has_separate_parts]:
            faults.append(
                f"The new posterior of {odd[0]} has a spike or separate modes, and the search for "
                f"more could not afford {left}."
            )
    rigid = [
        line.label
        for suspect, scan, line in found
        if len(line.path.rest) and not scan.reshaped and suspect.lines.size == 1
    ]
    if rigid:
        unchecked.append(
            f"{BEYOND}, where the other parameters' spread changes with {rigid[0]}, as in a funnel."
        )
    if found and evaluate.discrete.sum() > any(line.discrete for *_, line in found):
        unchecked.append(f"{BEYOND}, where discrete variables take other values.")
    return Findings(tuple(faults[:2]), tuple(unchecked))
