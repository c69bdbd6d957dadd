"""Do once what the priors of a grid have in common.

It is all done before the labels' own tasks, and in their order, so that no answer depends on which
worker took which label.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial

from ..arrays import kish_ess
from ..backends.workers import has_executor
from ..evidence.bayes_factor import old_integral
from ..model.support import same_region, support_of
from ..moves.particles import BudgetExhausted
from ..moves.pool import SharedPool
from ..results.verdict import ess_limit
from ..retarget.densities import Commons
from ..retarget.effort import Effort
from ..retarget.moving import Mover
from ..retarget.placement import CannotMove
from ..retarget.search import Search, survey_old_model

# The part of a grid's progress bar that this work fills.
SHARED_PROGRESS = 0.3


def share_work(searches: Sequence[Search], effort: Effort, may_be_frugal: bool) -> None:
    usable = list(filter(_has_weights, searches))
    is_rough = all(search.is_rough for search in searches)
    is_near = partial(_keeps, effort.min_ess if is_rough else None)
    # Weights that keep their ESS can still fail another check, so all may need the likelihood.
    spaces = _by_space(filter(_keeps_the_likelihood, usable))
    for group in (group for group in spaces if len(group) > 1):
        commons = Commons([search.change for search in group], group[0].budget // 2)
        for search in group:
            search.commons = commons
    far = [[search for search in group if not is_near(search)] for group in spaces]
    far = [group for group in far if len(group) > 1]
    scannable = (s for s in usable if is_near(s) or s.can_start_from_old_draws)
    for group in _by_space(s for s in scannable if s.suspects and s.suits_old_model):
        if not group[0].obstacle():
            effort.progress.update(0.0, "looking beyond the draws")
            survey_old_model(group)
    for group in far if may_be_frugal else ():
        _share_points(group, effort)
    if has_executor() and not is_rough and sum(not is_near(search) for search in usable) > 1:
        # Each worker would find it for itself. An error is for the labels that need it to report.
        with suppress(ValueError):
            old_integral(usable[0].change.fit)


def _share_points(searches: Sequence[Search], effort: Effort) -> None:
    """Each prior weights the points that earlier ones evaluated, and adds only what it lacks."""
    pool = None
    bars = effort.progress.parts(len(searches), 0.0, SHARED_PROGRESS, "sharing, {}")
    for search, bar in zip(searches, bars):
        # The label's own task reports what goes wrong.
        with suppress(CannotMove, BudgetExhausted):
            routes = Mover(search, replace(effort, progress=bar)).frugal
            if routes.goal is None:
                return
            pool = SharedPool(search.placement.points.shape[1]) if pool is None else pool
            routes.try_ahead(pool)


def _has_weights(search: Search) -> bool:
    try:
        search.weights  # noqa: B018
    except ValueError:
        # The label's own task reports it, after the others have been kept.
        return False
    return True


def _keeps(ess: float | None, search: Search) -> bool:
    """Whether its weights keep this ESS, or else what a reliable answer needs."""
    return kish_ess(search.weights) > (ess or ess_limit(len(search.weights)))


def _keeps_the_likelihood(search: Search) -> bool:
    change = search.change
    return change.is_of_priors and list(change.new.free) == list(change.fit.graph.free)


def _by_space(searches: Iterable[Search]) -> list[list[Search]]:
    groups: list[list[Search]] = []
    for search in searches:
        if group := next((g for g in groups if _same_space(g[0], search)), None):
            group.append(search)
        else:
            groups.append([search])
    return groups


def _same_space(first: Search, second: Search) -> bool:
    return all(
        same_region(*(support_of(s.change.new, name).region for s in (first, second)))
        for name in {*first.change.variables, *second.change.variables}
    )
