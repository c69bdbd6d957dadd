"""Repair a hierarchical fit before anything is asked of it.

Chains start from its draws, in coordinates that have no funnel. If they agree, their draws take the
fit's place, and its divergences and R-hat no longer matter.
"""

from copy import copy
from dataclasses import replace

from ..adapters.base import Adapter
from ..adapters.registry import fit_of
from ..checks.funnels import missed_necks
from ..io.source import Draws
from ..model.fit import Fit, Repair
from ..results.weighting import stored_problems
from .change import Change
from .effort import COSTLY_ESS, USUAL_SHARE, Effort
from .ladder import ROUTES, answer
from .revision import result_of
from .search import Search

# The chains go on past the usual ESS while that takes no noticeable time, at this cost for each.
_FREE_SECONDS, _PER_ESS = 0.5, 100


def repaired(fit: Fit, adapter: Adapter, budget: int, effort: Effort, method: str = "auto") -> Fit:
    """`fit` itself if it needs no repair, or if `method` may not move draws.

    Where the repair fails, a copy of it holds the faults of its funnels.
    """
    draws = fit.draws
    if not ROUTES[method].moves or stored_problems(draws):
        return fit
    necks = missed_necks(fit)
    if not (faults := necks + draws.convergence.faults):
        return fit
    change = Change(fit, fit.graph, [], [])
    search = Search(change, budget, faults=faults)
    if search.obstacle():
        return _unrepaired(fit, necks if draws.origin.is_sampled else (), 0)
    if not search.placement.density.coordinates.centrings:
        return fit
    (bar,) = effort.progress.parts(1, 0.0, 0.0, "repairing the fit")
    price = search.placement.density.backend_for(search.placement.points).price
    # With a goal, a few long chains are run. Many short ones would stay near their biased starts.
    goal = min(max(COSTLY_ESS, _FREE_SECONDS / price.of(_PER_ESS, 0)), USUAL_SHARE * draws.count)
    outcome = answer(search, "auto", Effort(bar, effort.rng, effort.min_ess or goal))
    found = outcome.weighting
    # The bridge does not count divergences, and so cannot vouch for a fit that has not converged.
    if found.is_sound and found.method != "bridge":
        kept = tuple(x for x in found.inherited or () if x not in draws.convergence.faults)
        unchecked = tuple(x for x in found.unchecked if x not in draws.convergence.unchecked)
        found = replace(found, inherited=kept, unchecked=unchecked)
    if found.problems:
        return _unrepaired(fit, necks, found.settings["evaluations"])
    result = result_of(change, replace(outcome, weighting=found), effort.rng)
    new = fit_of(Draws.read(result), adapter)
    # Changes that were built on the old graph stay valid, and so does all that it has compiled.
    new.graph, new.repair = fit.graph, Repair(True, found.settings["evaluations"])
    return new


def _unrepaired(fit: Fit, necks: tuple[str, ...], evaluations: int) -> Fit:
    new = copy(fit)
    new.repair = Repair(False, evaluations, necks)
    return new
