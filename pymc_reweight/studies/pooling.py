"""Move draws for a few of a family's priors, and serve the others from their pool."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array, working_rows
from ..model.split_density import SplitDensity
from ..results.inheritance import lasting_faults
from ..results.verdict import ess_limit
from ..retarget.effort import Effort
from ..retarget.placement import CannotMove
from ..retarget.problem import Problem
from ..retarget.steps import POOLED, Steps
from ..smc.family import Family
from ..smc.particles import BudgetExhausted
from ..smc.population import Population

_FEWEST_PRIORS = 3
# Draws that are to serve others get this many times the ESS that each is asked for.
_SURPLUS = 3
# Each prior that is served keeps its draws until its turn.
# Together they hold at most this many values.
_MOST_VALUES = 2**26


def pool_draws(problems: Sequence[Problem], effort: Effort) -> None:
    """Fill in `drawn` for those that the pool serves. They must share their `commons`.

    This is done one prior at a time, and the rest side by side. So it stops once it no longer pays.
    """
    count, graph = problems[0].change.fit.draws.count, problems[0].change.new
    # Several samples must fit in memory.
    if working_rows(count, graph.size) < count or len(problems) < _FEWEST_PRIORS:
        return
    problems = list(filter(_may_pool, problems))[: _MOST_VALUES // (count * graph.size)]
    if len(problems) < _FEWEST_PRIORS:
        return
    draws, commons = problems[0].change.fit.draws, problems[0].commons
    if commons is None or not np.isfinite(points := commons.points).all():
        return
    needed = effort.min_ess or ess_limit(draws.count)
    more = effort.min_ess and max(needed, min(_SURPLUS * needed, draws.count / 2))
    # The fit's own draws keep whatever the others' priors rule out.
    old = Population(points, draws.log_ratios, draws.shape[0])
    family, left, runs = Family(old, _log_densities(problems, points)), list(problems), 0
    while len(left) > 1 and len(problems) - len(left) >= 2 * runs:
        chosen, found, runs = left[len(left) // 2], None, runs + 1
        # The label's own task reports what goes wrong.
        with suppress(CannotMove, BudgetExhausted):
            found = Steps(chosen, replace(effort, min_ess=more)).moved_ahead()
        if found is None:
            break
        family.add(problems.index(chosen) + 1, found, _log_densities(problems, found.points))
        for problem in left:
            if served := family.population(problems.index(problem) + 1, needed, effort.rng):
                problem.drawn[POOLED] = served
        # Where the pool cannot serve even this one, its own draws do.
        chosen.drawn.setdefault(POOLED, replace(found, regions=()))
        left = [problem for problem in left if POOLED not in problem.drawn]


def _may_pool(problem: Problem) -> bool:
    """The pool holds the fit's draws, so weights on those must have no fault but their ESS."""
    change = problem.change
    if problem.drawn.get("importance") or lasting_faults(change.fit.draws) or problem.obstacle():
        return False
    found = problem.check_draws(may_use_likelihood=True), problem.check_funnels(may_move=True)
    is_special = change.new.pins or change.fit.labels or change.sample_priors
    return not (any(each.faults for each in found) or is_special or problem.screen.is_rugged)


def _log_densities(problems: Sequence[Problem], points: Array) -> Array:
    """The parts that differ, under the old priors and then under each problem's."""
    densities = [problem.placement.density for problem in problems]
    outputs = np.array([each.own(points) for each in densities if isinstance(each, SplitDensity)])
    with np.errstate(invalid="ignore"):
        olds = outputs[..., 0] - outputs[..., 1]
    # Where a new prior is far below the old, their ratio has lost the old one's digits.
    old = olds[outputs[..., 0].argmax(axis=0), np.arange(len(points))]
    return np.vstack([np.nan_to_num(old, nan=0.0), outputs[..., 0]])
