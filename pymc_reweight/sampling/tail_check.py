"""Check importance draws against scans of the model, and Markov chains that start from them.

A proposal's own draws never land in a thin tail or a funnel's neck that it misses, so its weights
look healthy while an sd comes out low.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model.support import support_of
from ..model.unconstrained import Coordinates, LogDensity
from ..proposals.base import Proposal
from ..reporting import Findings, Progress
from ..results.weighting import Weighting
from ..search.line import Line
from ..search.line_jump import LineJump
from ..search.profile import Ridge
from ..search.scan import FEWEST_PER_LINE, Scan
from ..smc.adaptive_importance import UNSEEN_VARIANCE, is_unseen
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
    lines = _scalar_lines(density, evaluate, cloud := cloud_of(points, weighting.weights.values))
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


class _Marginal:
    """A scan's question about a coordinate whose prior is not set apart."""

    landmarks = np.empty(0)

    def __init__(self, coordinates: Coordinates, cloud: Cloud, column: int) -> None:
        self._coordinates, self._reference, self._column = coordinates, cloud.reference, column
        centre, width = cloud.reference[column], local_width(cloud.points[:, column])
        self.nodes = centre + width * np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(_REACH))
        self.even = centre - _EVEN_REACH * width, centre + _EVEN_REACH * width
        self.name = str(coordinates.owners[column])

    def log_prior(self, t: Array) -> Array:
        return np.zeros(len(t))

    def value(self, t: Array) -> Array:
        points = np.tile(self._reference, (len(t), 1))
        points[:, self._column] = t
        return self._coordinates.constrained(points)[self.name].ravel()

    def remainder(self, ridge: Ridge) -> Array:
        return ridge.profile


def _scalar_lines(density: LogDensity, evaluate: Evaluator, cloud: Cloud) -> list[Line]:
    """Scans of the model's scalars, which is what its scales most often are."""
    coordinates, allowance = density.coordinates, scan_allowance(density, cloud.points)
    regions = {name: support_of(coordinates.graph, name).region for name in coordinates.names}
    scalars = [name for name, region in regions.items() if np.prod(region.shape) == 1]
    columns = np.flatnonzero(np.isin(coordinates.owners, scalars))
    columns, lines = columns[: min(_MOST_LINES, allowance // FEWEST_PER_LINE)], []
    with np.errstate(all="ignore"), suppress(BudgetExhausted):
        for column in map(int, columns):
            question = _Marginal(coordinates, cloud, column)
            scan = Scan(evaluate, cloud, column, [question], allowance // len(columns))
            table = scan.table(question)
            values, ends = question.value(table.middles), np.zeros(len(table.masses), dtype=bool)
            lines.append(
                Line(
                    column=column,
                    label=question.name,
                    table=table,
                    values=values,
                    path=scan.ridge.path,
                    cut_short=ends,
                    carries_all=True,
                    is_rigid=not scan.reshaped,
                )
            )
    return lines


def _misses_a_tail(density: LogDensity, proposal: Proposal, logs: Array, chains: Array) -> bool:
    """Whether the chains owe much of a variance to places where the proposal's draws are too few.

    Those are the places whose weight would be among the few largest of `logs`.
    """
    unseen = is_unseen(density(chains)[:, 0] - proposal.logpdf(chains), logs)
    values = density.coordinates.constrained(chains).values()
    x = np.hstack([chains, *(value.reshape(len(chains), -1) for value in values)])
    squares = np.square(x - x.mean(axis=0))
    return bool((unseen @ squares > UNSEEN_VARIANCE * squares.sum(axis=0)).any())
