"""Repair a fit that a funnel or a wall has upset, before anything is asked of it.

Chains start from its draws, in coordinates that have no funnel. If they agree, their draws take the
fit's place, and its divergences and R-hat no longer matter.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

from ..adapters.base import Adapter
from ..adapters.registry import fit_of
from ..arrays import Array
from ..checks.funnels import missed_necks
from ..io.source import Draws
from ..model.fit import Fit, Repair
from ..results.weighting import stored_problems
from ..sampling.potentials import only_forbids, own_potentials
from ..smc.cloud import has_modes
from .change import Change
from .effort import Effort
from .engine import answer
from .plan import ROUTES
from .problem import Problem
from .revision import result_of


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
    problem = Problem(change, budget, faults=faults)
    if problem.obstacle():
        return _unrepaired(fit, necks if draws.origin.is_sampled else (), 0)
    if not (problem.coordinates.centrings or _has_a_wall(fit)):
        return fit
    (bar,) = effort.progress.parts(1, 0.0, 0.0, "repairing the fit")
    outcome = answer(problem, "auto", replace(effort, progress=bar))
    found = outcome.weighting
    # A fit whose chains found separate modes may have missed others.
    if found.is_sound and outcome.moved and not _has_modes(problem, outcome.moved):
        kept = tuple(x for x in found.inherited or () if x not in draws.convergence.faults)
        unchecked = tuple(x for x in found.unchecked if x not in draws.convergence.unchecked)
        found = replace(found, inherited=kept, unchecked=unchecked)
    if found.problems:
        reasons = tuple(x for x in found.faults if x not in faults)
        return _unrepaired(fit, necks + reasons, found.settings["evaluations"])
    result = result_of(change, replace(outcome, weighting=found), effort.rng)
    new = fit_of(Draws.read(result), adapter)
    # Changes that were built on the old graph stay valid, and so does all that it has compiled.
    new.graph, new.repair = fit.graph, Repair(True, found.settings["evaluations"])
    return new


def _has_a_wall(fit: Fit) -> bool:
    """NUTS counts a divergence whenever it meets a region that a Potential forbids."""
    return any(only_forbids(fit.graph, name, fit) for name in own_potentials(fit.graph))


def _has_modes(problem: Problem, values: Mapping[str, Array]) -> bool:
    coordinates = problem.coordinates
    return bool(has_modes(coordinates.unconstrained(values)[:, ~coordinates.discrete]).any())


def _unrepaired(fit: Fit, necks: tuple[str, ...], evaluations: int) -> Fit:
    new = copy(fit)
    new.repair = Repair(False, evaluations, necks)
    return new
