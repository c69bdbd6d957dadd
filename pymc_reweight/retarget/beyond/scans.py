"""Scan the suspect coordinates of one or more changes, and say what the scans leave open.

Scanning the old model serves every prior of a grid, and is not upset by spikes in the other
elements' priors. Otherwise the new model itself is scanned.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...model.parts import layout_of
from ...model.unconstrained import Coordinates, LogDensity
from ...reporting import Findings
from ...sampling.target import DEAREST_SECONDS
from ...search.line import Line, Scans
from ...search.profile import Ridge
from ...search.scan import Scan
from ...smc.cloud import Cloud
from ...smc.particles import BudgetExhausted
from ...threads import single_threaded_blas
from ..problem import Problem
from .prior_lines import NEGLIGIBLE_PRIOR
from .probing import Guide, Prober, prober_for
from .scan_budget import allowances
from .suspect import Suspect

BEYOND = "Mass beyond the draws, such as another mode"
# Scans plan for half of this share of the budget, and are stopped at all of it.
_BUDGET_SHARE = 0.25
_MOST_RIDGE_VALUES, _SPREAD_STRIDE = 2**22, 4
# Within one sd of the posterior, a Normal prior falls by at most 0.5 nats and a Laplace by 1.4.
_NARROW_PEAK = 2.0


class _Question:
    """A suspect, as a scan of the old model or of the new one asks about it."""

    def __init__(
        self, problem: Problem, suspect: Suspect, coordinates: Coordinates, of_old_model: bool
    ) -> None:
        self.problem, self.suspect, screen = problem, suspect, problem.screen
        self._coordinates, self._of_old_model = coordinates, of_old_model
        reach = suspect.old_prior_reach if of_old_model else None
        self.nodes = suspect.nodes if reach is None else reach
        low, high = np.clip(suspect.even, self.nodes[0], self.nodes[-1])
        self.even = float(low), float(high)
        # A spike in a prior is tabulated apart. One in a Potential must be met by the scan.
        self.landmarks = np.empty(0) if problem.change.is_of_priors else suspect.landmarks
        self.value = suspect.value
        # Along a ridge, a prior that involves other coordinates is not what it is on its own line.
        alone = suspect.lines.is_elementwise and not suspect.lines.parents
        self._is_on_its_own = screen.is_rugged or screen.is_single
        self._is_partial = screen.is_rugged and not screen.is_single
        self._sets_prior_apart = alone or self._is_on_its_own

    def keep_to_likely_nodes(self) -> None:
        """Leave out the far ends, which a scan visits only because that is usually cheap."""
        logs = self.suspect.log_prior(self.nodes)
        likely = np.flatnonzero(logs > self.suspect.prior_level - NEGLIGIBLE_PRIOR)
        if len(likely):
            self.nodes = self.nodes[max(likely[0] - 1, 0) : likely[-1] + 2]

    def log_prior(self, t: Array) -> Array:
        return self.suspect.log_prior(t) if self._sets_prior_apart else np.zeros(len(t))

    def remainder(self, ridge: Ridge) -> Array:
        path = ridge.path
        new = self.log_prior(path.positions)
        if not self._of_old_model:
            return ridge.profile - new
        if self._is_on_its_own:
            # Rugged priors at the others' ridge would be far from their averages, so are left out.
            return ridge.profile - self.suspect.logs(path.positions)[1]
        values = self._coordinates.constrained(ridge.points(path.positions, path.centres))
        return ridge.profile + self.problem.change.log_ratio_at(values) - new

    def _has_narrow_peak(self, width: float) -> bool:
        """Whether the prior has one, anywhere that it has mass."""
        t = self.nodes[(self.even[0] <= self.nodes) & (self.nodes <= self.even[1])]
        sides = np.maximum(*(self.suspect.log_prior(t + step) for step in (-width, width)))
        return bool((self.suspect.log_prior(t) - sides > _NARROW_PEAK).any())

    def line(self, scan: Scan, column: int, cloud: Cloud) -> Line:
        table, suspect = scan.table(self), self.suspect
        # A quarter of the central 95%, which is an sd that no far tail can inflate.
        new_width = float(np.ptp(table.ppf(np.array([0.025, 0.975])))) / 4
        is_discrete, rest = suspect.lines.discrete, scan.ridge.path.rest
        line = Line(
            column=column,
            label=suspect.label,
            discrete=is_discrete,
            table=table,
            values=suspect.value(np.round(table.middles) if is_discrete else table.middles),
            path=scan.ridge.path,
            is_partial=self._is_partial,
            cut_short=suspect.cut_short(self.nodes, table.middles),
            spike=suspect.spike,
            carries_all=len(rest) + (not is_discrete) == (~self._coordinates.discrete).sum(),
            is_rigid=not scan.reshaped and len(rest) > 0,
            has_narrow_peak=not is_discrete and self._has_narrow_peak(new_width),
            is_rough=self.problem.is_rough,
        )
        follows = scan.reshaped and not line.is_partial
        return self._with_follower(line, scan, cloud) if follows else line

    def _with_follower(self, line: Line, scan: Scan, cloud: Cloud) -> Line:
        """Along a curved ridge, a mild tail of one parameter can be a long tail of another."""
        coordinates, t = self._coordinates, line.table.middles
        if len(t) * cloud.points.shape[1] > _MOST_RIDGE_VALUES:
            return line
        along, drawn = (
            {name: x.reshape(len(x), -1) for name, x in coordinates.constrained(points).items()}
            for points in (
                scan.ridge.points(t, line.path.centre(t)),
                cloud.points[::_SPREAD_STRIDE],
            )
        )

        def label(k: int) -> str:
            return [x for name in along for x in layout_of(coordinates.graph, name).labels()][k]

        values, draws = (np.hstack(list(part.values()), dtype=float) for part in (along, drawn))
        return line.with_follower(values, draws.var(axis=0), label)


def scan_new_model(problem: Problem, cloud: Cloud, guide: Guide | None = None) -> Scans:
    return _scanned([problem], problem.placement.density, cloud, False, guide)[0]


def scan_old_model(problems: Sequence[Problem]) -> list[Scans]:
    """One scan for changes that share an unconstrained space."""
    first = problems[0]
    density = LogDensity(first.change.new, [first.change.start_graph()], like=first.coordinates)
    return _scanned(problems, density, first.old_cloud, True)


def _scanned(
    problems: Sequence[Problem],
    density: LogDensity,
    cloud: Cloud,
    of_old_model: bool,
    guide: Guide | None = None,
) -> list[Scans]:
    asked: dict[int, list[tuple[Problem, Suspect]]] = {}
    for problem in problems:
        for suspect in problem.screen.suspects:
            asked.setdefault(suspect.column_in(density.coordinates), []).append((problem, suspect))
    if any(problem.screen.is_rugged for problem in problems):
        cloud = replace(cloud, rugged=tuple(asked))
    budget = problems[0].budget
    evaluate = prober_for(density, cloud, budget.part(_BUDGET_SHARE), guide)
    suspects = {column: pairs[0][1] for column, pairs in asked.items()}
    shares = allowances(suspects, density, cloud, evaluate, budget.spent)
    is_sparing = all(problem.is_rough for problem in problems)
    is_sparing |= density.backend_for(cloud.points).price.draw > DEAREST_SECONDS
    scanned, found = [], []
    with single_threaded_blas(), np.errstate(all="ignore"):
        with suppress(BudgetExhausted):
            for column, share in shares.items():
                questions = [
                    _Question(*pair, density.coordinates, of_old_model) for pair in asked[column]
                ]
                for question in questions if is_sparing else ():
                    question.keep_to_likely_nodes()
                scan = Scan(evaluate, cloud, column, questions, share)
                scanned += [(q, scan, q.line(scan, column, cloud)) for q in questions]
        for problem in problems:
            own = [entry for entry in scanned if entry[0].problem is problem]
            findings = _findings(problem, own, evaluate, density.coordinates.scale_names)
            lines = [line for *_, line in own]
            found.append(Scans(lines, findings, len(problems) > 1, guide is not None))
    return found


def _findings(
    problem: Problem, found: list[tuple[_Question, Scan, Line]], evaluate: Prober, scales: set[str]
) -> Findings:
    faults, unchecked, wanted = [], list(evaluate.unchecked), len(problem.screen.places)
    for question, scan, line in found:
        if line.runs_off:
            far = line.values[line.cut_short]
            side = np.sign(far) == np.sign(far[line.table.masses[line.cut_short].argmax()])
            nearest = min(far[side], key=abs)
            faults.append(
                f"The new posterior of {line.label} may be improper: its mass goes on growing "
                f"beyond {nearest:.3g}."
            )
        elif scan.is_too_coarse(question):
            low, high = np.sort(question.value(np.array(question.even)))
            faults.append(
                f"The new posterior of {line.label} has more modes between {low:.3g} and "
                f"{high:.3g} than the search could resolve."
            )
        elif line.loses_digits:
            faults.append(
                f"The new posterior of {line.label} reaches into a funnel whose neck is narrower "
                "than rounding. Use a non-centred model."
            )
    if wanted and not found:
        faults.append("The budget is too small for any search beyond the draws.")
    elif len(found) < wanted:
        left = f"{wanted - len(found)} of the {wanted} parameters that could have some"
        unchecked.append(f"{BEYOND}, for {left}.")
        if odd := [line.label for *_, line in found if line.has_separate_parts]:
            faults.append(
                f"The new posterior of {odd[0]} has a spike or separate modes, and the search for "
                f"more could not afford {left}."
            )
    rigid = [
        line.label
        for question, scan, line in found
        if line.is_rigid and question.suspect.lines.size == 1 and line.label not in scales
    ]
    if rigid:
        unchecked.append(
            f"{BEYOND}, where the other parameters' spread changes with {rigid[0]}, as in a funnel."
        )
    if found and evaluate.shortfall:
        unchecked.append(f"{BEYOND}, away from the paths along which the surrogate led the search.")
    if found and evaluate.discrete.sum() > any(line.discrete for *_, line in found):
        unchecked.append(f"{BEYOND}, where discrete variables take other values.")
    return Findings(tuple(faults[:2]), tuple(unchecked))
