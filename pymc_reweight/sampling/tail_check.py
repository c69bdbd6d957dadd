"""Check importance draws against scans of the model, and Markov chains that start from them.

A proposal's own draws never land in a thin tail or a funnel's neck that it misses, so its weights
look healthy while an sd comes out low.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..arrays import Array
from ..model.support import support_of
from ..model.unconstrained import Coordinates, LogDensity
from ..proposals.base import Proposal
from ..reporting import Findings, Progress
from ..results.weighting import Weighting
from ..search.line import Line
from ..search.line_jump import LineJump
from ..search.prober import Prober
from ..search.scan import FEWEST_PER_LINE, Question, Scan
from ..smc.adaptive_importance import UNSEEN_VARIANCE
from ..smc.chains import FEWEST_CHAINS, Chains
from ..smc.cloud import Cloud, cloud_of, local_width
from ..smc.particles import Budget, BudgetExhausted, Evaluator
from ..smc.population import evenly
from .target import goal_for, scan_allowance

_BUDGET = 2_000_000
_MOST_LINES, _MOST_CHAINS = 8, 250
# In widths of the draws: how far a scan goes, and how far it goes in even steps.
_REACH, _EVEN_REACH = 300.0, 30.0


def with_tails_checked(
    density: LogDensity,
    proposal: Proposal,
    points: Array,
    weighting: Weighting,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Array, Weighting]:
    """The importance draws, or chains started from them if the proposal falls short."""
    logs, shape = weighting.log_ratios.ravel(), weighting.log_ratios.shape
    evaluate = Evaluator(density, density.coordinates.discrete, Budget(_BUDGET))
    cloud = cloud_of(points, weighting.weights.values)
    lines = _scalar_lines(density, evaluate.budget, cloud)
    missed = [line for line in lines if line.holes(points[:, line.column]).matter()]
    odd = [line for line in lines if line.has_odd_shape or line.bends_the_others]
    jumps = [LineJump(line, lines) for line in dict.fromkeys(missed + odd)]
    goal = goal_for(density, points, len(points))
    try:
        starts = evenly(cloud.points, int(np.clip(goal.needed / 8, FEWEST_CHAINS, _MOST_CHAINS)))
        sampler = Chains(evaluate, starts, cloud.points, rng, progress)
        sampler.include(jumps)
        chains = sampler.draw((shape[0], shape[1]), goal)
    except BudgetExhausted:
        fault = "Chains from these draws did not settle, so a tail may be missing from them."
        return points, weighting.noting(Findings((fault,)))
    if not weighting.is_sound and chains.findings.faults:
        return points, weighting
    doubted = missed or chains.findings.faults or not weighting.is_sound
    if not doubted and not _misses_a_tail(density, proposal, logs, chains.points):
        return points, weighting
    return chains.points, replace(
        weighting,
        method="bridge",
        path=("importance", "bridge"),
        log_ratios=chains.log_weights[None],
        faults=tuple(chains.findings.faults),
        efficiency=chains.efficiency,
        remark="The proposal fell short, so these draws come from chains started at its own.",
    )


def _scalar_lines(density: LogDensity, budget: Budget, cloud: Cloud) -> list[Line]:
    """Scans of the model's scalars, which is what its scales most often are."""
    coordinates, allowance = density.coordinates, scan_allowance(density, cloud.points)
    owners, safe = coordinates.owners, cloud.reference[None]
    evaluate = Prober(density, coordinates.discrete, budget, owners=owners, safe=safe)
    regions = {name: support_of(coordinates.graph, name).region for name in coordinates.names}
    scalars = [name for name, region in regions.items() if np.prod(region.shape) == 1]
    columns = np.flatnonzero(np.isin(owners, scalars))
    columns, lines = columns[: min(_MOST_LINES, allowance // FEWEST_PER_LINE)], []
    with np.errstate(all="ignore"), suppress(BudgetExhausted):
        for column in map(int, columns):
            question = _question(coordinates, cloud, column)
            scan = Scan(evaluate, cloud, column, [question], allowance // len(columns))
            table, path = scan.table(question), scan.ridge.path
            values, ends = question.value(table.middles), np.zeros(len(table.masses), dtype=bool)
            line = partial(Line, column=column, label=str(owners[column]), path=path)
            lines.append(line(table=table, values=values, cut_short=ends))
    return lines


def _question(coordinates: Coordinates, cloud: Cloud, column: int) -> Question:
    """About a coordinate whose prior is not set apart."""
    centre, width = cloud.reference[column], local_width(cloud.points[:, column])
    nodes = centre + width * np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(_REACH))
    even = centre - _EVEN_REACH * width, centre + _EVEN_REACH * width

    def value(t: Array) -> Array:
        points = np.tile(cloud.reference, (len(t), 1))
        points[:, column] = t
        return coordinates.constrained(points)[str(coordinates.owners[column])].ravel()

    return Question(nodes, even, np.empty(0), value, np.zeros_like, lambda ridge: ridge.profile)


def _misses_a_tail(density: LogDensity, proposal: Proposal, logs: Array, chains: Array) -> bool:
    """Whether the chains owe much of a variance to places where the proposal's draws are too few.

    Those are the places whose weight would be among the few largest of `logs`.
    """
    # Their weights would be among the three largest of the proposal's own.
    unseen = density(chains)[:, 0] - proposal.logpdf(chains) > np.sort(logs)[-3:][0]
    values = density.coordinates.constrained(chains).values()
    x = np.hstack([chains, *(value.reshape(len(chains), -1) for value in values)])
    squares = np.square(x - x.mean(axis=0))
    return bool((unseen @ squares > UNSEEN_VARIANCE * squares.sum(axis=0)).any())
