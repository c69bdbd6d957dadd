"""Scan the suspect coordinates of one or more changes, and say what the scans leave open.

Scanning the old model serves every prior of a grid, and is not upset by spikes in the other
elements' priors. Otherwise the new model itself is scanned.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...model.regression import has_one_mode, regression_in
from ...model.unconstrained import Coordinates, LogDensity
from ...reporting import Findings
from ...sampling.target import DEAREST_SECONDS, scan_allowance
from ...search.line import Line, Scans
from ...search.prober import Prober
from ...search.profile import Ridge
from ...search.scan import FEWEST_PER_LINE, Question, Scan
from ...search.tables import LOG_ZERO
from ...smc.cloud import Cloud
from ...smc.particles import BudgetExhausted
from ...threads import single_threaded_blas
from ..problem import Problem
from .elements import open_places
from .prior_lines import NEGLIGIBLE_PRIOR
from .probing import BUDGET_SHARE, Guide, errors_met, prober_for
from .suspect import Suspect

BEYOND = "Mass beyond the draws, such as another mode"
# Tabulating a line's prior takes time in proportion to the model's size.
_FEWEST_LINES, _LINES_TIMES_PARAMETERS = 4, 5000
_MOST_GUIDED_LINES = 10


def scan_new_model(problem: Problem, cloud: Cloud, guide: Guide | None = None) -> Scans:
    return _scanned([problem], problem.placement.density, cloud, False, guide)[0]


def scan_old_model(problems: Sequence[Problem]) -> list[Scans]:
    """One scan for changes that share an unconstrained space."""
    first = problems[0]
    change = first.change
    density = LogDensity(
        change.new, [change.start_graph()], like=first.coordinates, old=change.fit.graph
    )
    return _scanned(problems, density, first.old_cloud, True)


def _scanned(
    problems: Sequence[Problem],
    density: LogDensity,
    cloud: Cloud,
    of_old_model: bool,
    guide: Guide | None = None,
) -> list[Scans]:
    asked: dict[int, list[tuple[Problem, Suspect]]] = {}
    wanted: dict[Problem, int] = {}
    for problem in problems:
        places = problem.screen.places if guide else open_places(problem, cloud)
        wanted[problem] = len(places)
        for suspect in problem.screen.suspects_at(places):
            asked.setdefault(suspect.column_in(density.coordinates), []).append((problem, suspect))
    if any(problem.screen.is_rugged for problem in problems):
        cloud = replace(cloud, rugged=tuple(asked))
    budget = problems[0].budget
    evaluate = prober_for(density, cloud, budget.part(BUDGET_SHARE), guide)
    count, share = _allowance(len(asked), density, cloud, evaluate)
    is_sparing = all(problem.is_rough for problem in problems)
    is_sparing |= density.backend_for(cloud.points).price.draw > DEAREST_SECONDS
    may_ripple = not all(regression_in(problem.change.new) for problem in problems)
    lines: dict[Problem, list[Line]] = {problem: [] for problem in problems}
    faults: dict[Problem, list[str]] = {problem: [] for problem in problems}
    with single_threaded_blas(), np.errstate(all="ignore"), suppress(BudgetExhausted):
        for column, pairs in asked.items():
            if not any(_wants_a_line(lines[problem], count) for problem, _ in pairs):
                continue
            questions = [
                _question(*pair, density.coordinates, of_old_model, is_sparing) for pair in pairs
            ]
            one_mode = all(
                has_one_mode(graph, suspect.lines.name)
                for problem, suspect in pairs
                for graph in (problem.change.fit.graph, problem.change.new)
            )
            scan = Scan(evaluate, cloud, column, questions, share, one_mode, may_ripple)
            for (problem, suspect), question in zip(pairs, questions):
                line = _line(problem, suspect, question, scan, column)
                lines[problem].append(replace(line, is_guided=guide is not None))
                faults[problem] += _faults(line, question, scan)
    return [Scans(own, _findings(wanted[x], own, faults[x], evaluate)) for x, own in lines.items()]


def _wants_a_line(lines: list[Line], count: int) -> bool:
    """Once one has a spike or modes, any other may have too."""
    return len(lines) < count or any(line.has_modes or line.has_spike for line in lines)


def _allowance(wanted: int, density: LogDensity, cloud: Cloud, evaluate: Prober) -> tuple[int, int]:
    """How many of the `wanted` lines each change may ask for, and the gradients for each."""
    total = scan_allowance(density, cloud.points)
    if evaluate.shortfall is not None:
        total = FEWEST_PER_LINE * min(wanted, _MOST_GUIDED_LINES)
    elif cloud.rugged:
        # Each spike needs a line of its own, or its weight stays wrong.
        total = max(total, FEWEST_PER_LINE * wanted)
    else:
        wanted = min(wanted, max(_FEWEST_LINES, _LINES_TIMES_PARAMETERS // cloud.points.shape[1]))
    total = min(total, evaluate.budget.limit // (2 * evaluate.gradient_cost))
    count = min(wanted, total // FEWEST_PER_LINE)
    return count, total // max(count, 1)


def _question(
    problem: Problem,
    suspect: Suspect,
    coordinates: Coordinates,
    of_old_model: bool,
    is_sparing: bool,
) -> Question:
    """One that `is_sparing` leaves out the far ends, which are visited only if that is cheap."""
    reach = suspect.old_prior_reach if of_old_model else None
    nodes = suspect.nodes if reach is None else reach
    low, high = np.clip(suspect.even, nodes[0], nodes[-1])
    if is_sparing:
        likely = np.flatnonzero(suspect.log_prior(nodes) > suspect.prior_level - NEGLIGIBLE_PRIOR)
        nodes = nodes[max(likely[0] - 1, 0) : likely[-1] + 2] if len(likely) else nodes
    # A spike in a prior is tabulated apart. One in a Potential must be met by the scan.
    marks = suspect.lines.landmarks[:, suspect.element]
    marks = marks[(nodes[0] < marks) & (marks < nodes[-1]) & (not problem.change.is_of_priors)]
    is_on_its_own = problem.screen.is_rugged or problem.screen.is_single
    # Along a ridge, a prior that involves other coordinates is not what it is on its own line.
    is_apart = is_on_its_own or (suspect.lines.is_elementwise and not suspect.lines.parents)
    log_prior = suspect.log_prior if is_apart else np.zeros_like

    def remainder(ridge: Ridge) -> Array:
        t = ridge.path.positions
        if not of_old_model:
            return ridge.profile - log_prior(t)
        if is_on_its_own:
            # Rugged priors at the others' ridge would be far from their averages, so are left out.
            return ridge.profile - suspect.logs(t)[1]
        values = coordinates.constrained(ridge.points(t, ridge.path.centres))
        # A profile at its floor is lower by an unknown amount, which no ratio may make up.
        ratios = np.where(ridge.profile > LOG_ZERO, problem.change.log_ratio_at(values), 0)
        return ridge.profile + ratios - log_prior(t)

    return Question(nodes, (low, high), marks, suspect.value, log_prior, remainder)


def _line(problem: Problem, suspect: Suspect, question: Question, scan: Scan, column: int) -> Line:
    table, is_discrete = scan.table(question), suspect.lines.discrete
    return Line(
        column=column,
        label=suspect.label,
        discrete=is_discrete,
        table=table,
        values=suspect.value(np.round(table.middles) if is_discrete else table.middles),
        path=scan.ridge.path,
        is_partial=problem.screen.is_rugged and not problem.screen.is_single,
        cut_short=suspect.cut_short(question.nodes, table.middles),
        favoured=suspect.is_favoured(table.middles),
        spike=suspect.spike,
        is_rough=problem.is_rough,
    )


def _faults(line: Line, question: Question, scan: Scan) -> Iterator[str]:
    if line.runs_off:
        far = line.values[line.cut_short]
        side = np.sign(far) == np.sign(far[line.table.masses[line.cut_short].argmax()])
        yield (
            f"The new posterior of {line.label} may be improper: its mass goes on growing "
            f"beyond {min(far[side], key=abs):.3g}."
        )
    elif scan.is_too_coarse(question):
        low, high = np.sort(question.value(np.array(question.even)))
        yield (
            f"The new posterior of {line.label} has more modes between {low:.3g} and "
            f"{high:.3g} than the search could resolve."
        )


def _findings(wanted: int, lines: list[Line], faults: list[str], evaluate: Prober) -> Findings:
    unchecked = errors_met(evaluate)
    if wanted and not lines:
        return Findings(("The budget is too small for any search beyond the draws.",))
    if len(lines) < wanted:
        left = f"{wanted - len(lines)} of the {wanted} parameters that could have some"
        unchecked.append(f"{BEYOND}, for {left}.")
        if odd := [line.label for line in lines if line.has_modes or line.has_spike]:
            faults.append(
                f"The new posterior of {odd[0]} has a spike or separate modes, and the search for "
                f"more could not afford {left}."
            )
    if evaluate.shortfall:
        unchecked.append(f"{BEYOND}, away from the paths along which the surrogate led the search.")
    if evaluate.discrete.sum() > any(line.discrete for line in lines):
        unchecked.append(f"{BEYOND}, where discrete variables take other values.")
    return Findings(tuple(faults[:2]), tuple(unchecked))
