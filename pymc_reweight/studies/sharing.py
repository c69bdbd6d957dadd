"""Do once what the priors of a grid have in common.

It is all done before the labels' own tasks, and in their order, so that no answer depends on which
worker took which label.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from ..backends.workers import has_executor
from ..evidence.bayes_factor import old_integral
from ..model.hierarchies import vague_effects
from ..model.support import same_region, support_of
from ..retarget.beyond.prior_lines import MOST_SEPARATE_LINES
from ..retarget.beyond.scans import scan_old_model
from ..retarget.by_weights import by_weights, suffice
from ..retarget.densities import Commons
from ..retarget.effort import MOST_FOR_VALUES, Effort
from ..retarget.placement import CannotMove
from ..retarget.problem import Problem
from ..retarget.steps import Steps
from ..smc.particles import BudgetExhausted
from ..smc.pool import SharedPool
from ..threads import single_threaded_blas
from .data_sets import pool_data_sets
from .pooling import pool_draws

# The part of a grid's progress bar that this work fills.
SHARED_PROGRESS = 0.3


def share_work(problems: Sequence[Problem], effort: Effort, may_share_points: bool) -> None:
    if may_share_points:
        (bar,) = effort.progress.parts(1, 0.0, SHARED_PROGRESS, "drawing for several data sets")
        with single_threaded_blas():
            pool_data_sets(problems, replace(effort, progress=bar))
    usable = [each for each in problems if each.outcome is None and _has_weights(each)]
    is_rough = all(problem.is_rough for problem in problems)
    is_near = cache(partial(_is_near, effort))
    # The search can still fail weights that suffice, so all may need the likelihood.
    spaces = _by_space(filter(_keeps_the_likelihood, usable))
    for group in (group for group in spaces if len(group) > 1):
        commons = Commons([problem.change for problem in group], group[0].budget.limit // 2)
        for problem in group:
            problem.commons = commons
    # A change to all of a long vector is like no other, and its screen is large.
    usable = [problem for problem in usable if not _is_of_a_long_vector(problem)]
    far = [[each for each in group if each in usable and not is_near(each)] for group in spaces]
    far = [group for group in far if len(group) > 1]
    scannable = (s for s in usable if is_near(s) or s.screen.is_single or s.screen.is_rugged)
    for group in _by_space(s for s in scannable if s.screen.suspects and s.screen.suits_old_model):
        if len(group) > 1 and not group[0].obstacle():
            effort.progress.update(0.0, "looking beyond the draws")
            for problem, scans in zip(group, scan_old_model(group)):
                problem.scans = scans
    for group in far if may_share_points else ():
        _share_points(group, effort)
        (bar,) = effort.progress.parts(1, 0.0, SHARED_PROGRESS, "drawing for several priors")
        pool_draws(group, replace(effort, progress=bar))
    if has_executor() and not is_rough and sum(not is_near(problem) for problem in usable) > 1:
        # Each worker would find it for itself. An error is for the labels that need it to report.
        with suppress(ValueError):
            old_integral(usable[0].change.fit)


def _share_points(problems: Sequence[Problem], effort: Effort) -> None:
    """Each prior weights the points that earlier ones evaluated, and adds only what it lacks."""
    # A transform may have as few as half of the values.
    if problems[0].change.new.size > 2 * MOST_FOR_VALUES:
        return
    pool = None
    bars = effort.progress.parts(len(problems), 0.0, SHARED_PROGRESS, "sharing, {}")
    for problem, bar in zip(problems, bars):
        # The label's own task reports what goes wrong.
        with suppress(CannotMove, BudgetExhausted):
            pool = SharedPool(len(problem.coordinates.owners)) if pool is None else pool
            Steps(problem, replace(effort, progress=bar)).draw_ahead(pool)


def _has_weights(problem: Problem) -> bool:
    try:
        return problem.change.has_weights
    except ValueError:
        # The label's own task reports it, after the others have been kept.
        return False


def _is_of_a_long_vector(problem: Problem) -> bool:
    change = problem.change
    return any(np.prod(change.new.shape(x)) > MOST_SEPARATE_LINES for x in change.variables)


def _is_near(effort: Effort, problem: Problem) -> bool:
    return suffice(by_weights(problem, "auto", effort), problem, effort)


def _keeps_the_likelihood(problem: Problem) -> bool:
    change = problem.change
    return change.is_of_priors and list(change.new.free) == list(change.fit.graph.free)


def _by_space(problems: Iterable[Problem]) -> list[list[Problem]]:
    groups: list[list[Problem]] = []
    for problem in problems:
        if group := next((g for g in groups if _same_space(g[0], problem)), None):
            group.append(problem)
        else:
            groups.append([problem])
    return groups


def _same_space(first: Problem, second: Problem) -> bool:
    return all(
        same_region(*(support_of(s.change.new, name).region for s in (first, second)))
        and len({not vague_effects(s.change.new, [name]) for s in (first, second)}) == 1
        for name in {*first.change.variables, *second.change.variables}
    )
