"""Repair a fit that a funnel or a wall has upset, before anything is asked of it.

Chains start from its draws, in coordinates that have no funnel. If they agree, their draws take the
fit's place, and its divergences and R-hat no longer matter.
"""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace

import numpy as np

from ..adapters.base import Adapter
from ..adapters.registry import fit_of
from ..arrays import Array
from ..checks.funnels import missed_necks
from ..io.source import Draws
from ..model.fit import Fit, Repair
from ..model.hierarchies import effects_of
from ..reporting import Findings
from ..results.inheritance import lasting_faults
from ..results.verdict import ess_limit
from ..results.weighting import stored_problems
from ..sampling.potentials import only_forbids, own_potentials
from ..smc.cloud import has_modes
from ..smc.population import Population
from .change import Change
from .effort import Effort
from .engine import answer
from .outcome import Outcome
from .plan import ROUTES
from .problem import Problem
from .revision import result_of

_MEASURED = 100
_REPAIRED = (
    "No check failed. The fit's own draws had faults that these do not, so a comparison with them "
    "shows the repair as well as the change. sensitivity compares with a repaired fit."
)


def repaired(
    fit: Fit,
    adapter: Adapter,
    budget: int,
    effort: Effort,
    method: str = "auto",
    is_thin: bool = False,
) -> Fit:
    """`fit` itself if it needs no repair, or if `method` may not move draws.

    Where the repair fails, a copy of it holds the faults of its funnels. One that `is_thin`, with
    a low ESS, gets new draws too, so that many changes need not each make their own.
    """
    if not ROUTES[method].moves:
        return fit
    change = Change(fit, fit.graph, [], [])
    faults = _faults_of(fit)
    outcome = _by_chains(change, faults, budget, effort) if faults else fit
    if outcome is fit and is_thin:
        outcome = _with_more_draws(change, budget, effort)
    return outcome if isinstance(outcome, Fit) else _as_fit(change, outcome, adapter, effort)


def made_sound(fit: Fit, adapter: Adapter, budget: int, effort: Effort) -> tuple[Fit, Findings]:
    """Draws of the fit's own posterior, as far as they can be had, and what is wrong with them."""
    fit = repaired(fit, adapter, budget, effort, is_thin=_is_thin(fit))
    change = Change(fit, fit.graph, [], [])
    outcome = answer(Problem(change, budget), "auto", effort)
    found = outcome.weighting
    if outcome.moved is not None and not found.problems:
        fit = _as_fit(change, outcome, adapter, effort)
    return fit, Findings(found.problems, found.unchecked)


def _is_thin(fit: Fit) -> bool:
    """Whether its ESS would leave too little for weights to take from."""
    values = fit.values(fit.graph.free)
    x = np.hstack([each.reshape(len(each), -1)[:, :_MEASURED] for each in values.values()])
    found = Population(x.astype(float), fit.draws.log_ratios, fit.draws.shape[0])
    return found.ess < ess_limit(fit.draws.count)


def _as_fit(change: Change, outcome: Outcome, adapter: Adapter, effort: Effort) -> Fit:
    fit = change.fit
    new = fit_of(Draws.read(result_of(change, outcome, effort.rng)), adapter)
    # Changes that were built on the old graph stay valid, and so does all that it has compiled.
    new.graph, new.repair = fit.graph, Repair(True, outcome.weighting.settings["evaluations"])
    return new


def answer_with_repair(
    change: Change, adapter: Adapter, budget: int, effort: Effort, method: str
) -> tuple[Change, Outcome]:
    """The answer to one change, and that change of the draws which the answer started from.

    Chains that must run anyway go straight to the new posterior. They cannot where the change is to
    the effects themselves, which then keep their usual coordinates. Nor can they show that a funnel
    was the fit's fault, if the new model has none.
    """
    fit = change.fit
    if not (ROUTES[method].moves and (faults := _faults_of(fit))):
        return change, answer(Problem(change, budget), method, effort)
    has_lost_funnels = not (change.has_same_variables or effects_of(change.new))
    if method == "auto" and not (
        has_lost_funnels or effects_of(change.new, change.scanned_variables)
    ):
        found = _by_chains(change, faults, budget, effort)
    else:
        found = repaired(fit, adapter, budget, effort, method)
    if isinstance(found, Outcome):
        path = "repair", *found.weighting.path[change.has_weights :]
        return change, found.with_verdict(path=path, remark=found.weighting.remark or _REPAIRED)
    change = replace(change, fit=found)
    return change, answer(Problem(change, budget), method, effort)


def _faults_of(fit: Fit) -> tuple[str, ...]:
    """Those that a repair could mend."""
    return () if stored_problems(fit.draws) else missed_necks(fit) + fit.draws.convergence.faults


def _by_chains(
    change: Change, faults: tuple[str, ...], budget: int, effort: Effort
) -> Outcome | Fit:
    """An answer that is free of the fit's `faults`, or else the fit to go on with."""
    fit, draws = change.fit, change.fit.draws
    necks = tuple(x for x in faults if x not in draws.convergence.faults)
    problem = Problem(change, budget, faults=faults)
    if problem.obstacle():
        return _unrepaired(fit, necks if draws.origin.is_sampled else (), 0)
    if not (problem.coordinates.centrings or _has_a_wall(fit)):
        return fit
    (bar,) = effort.progress.parts(1, 0.0, 0.0, "repairing the fit")
    outcome = answer(problem, "auto", replace(effort, progress=bar))
    found = outcome.weighting
    if found.is_sound and outcome.moved and not _had_modes(problem, outcome.moved):
        kept = tuple(x for x in found.inherited or () if x not in draws.convergence.faults)
        unchecked = tuple(x for x in found.unchecked if x not in draws.convergence.unchecked)
        found = replace(found, inherited=kept, unchecked=unchecked)
    if found.problems:
        reasons = tuple(x for x in found.faults if x not in faults)
        return _unrepaired(fit, necks + reasons, found.settings["evaluations"])
    return replace(outcome, weighting=found)


def _with_more_draws(change: Change, budget: int, effort: Effort) -> Outcome | Fit:
    problem = Problem(change, budget, faults=("The fit's ESS is low.",))
    if lasting_faults(change.fit.draws) or problem.obstacle():
        return change.fit
    (bar,) = effort.progress.parts(1, 0.0, 0.0, "adding to the fit's draws")
    outcome = answer(problem, "auto", replace(effort, progress=bar))
    # New draws must not hide from later checks that the fit's own are not this model's.
    return change.fit if outcome.weighting.problems or outcome.old_faults else outcome


def _has_a_wall(fit: Fit) -> bool:
    """NUTS counts a divergence whenever it meets a region that a Potential forbids."""
    return any(only_forbids(fit.graph, name, fit) for name in own_potentials(fit.graph))


def _had_modes(problem: Problem, moved: Mapping[str, Array]) -> bool:
    """A fit whose chains found separate modes may have missed others. A stuck chain finds none."""
    coordinates, change = problem.coordinates, problem.change
    clouds = [coordinates.unconstrained(moved)]
    # A new prior may have made them.
    clouds += [problem.old_cloud.points] * bool(change.new_terms)
    return all(has_modes(x[:, ~coordinates.discrete]).any() for x in clouds)


def _unrepaired(fit: Fit, necks: tuple[str, ...], evaluations: int) -> Fit:
    new = copy(fit)
    new.repair = Repair(False, evaluations, necks)
    return new
