"""Take ever costlier steps, from weights to Markov chains, until the answer is reliable."""

from dataclasses import replace

import numpy as np

from ..arrays import AllWeightsZero
from ..reporting import Findings
from ..results.inheritance import inherit, lasting_faults
from ..smc.particles import BudgetExhausted
from ..smc.regions import NAMED_REGIONS
from ..threads import single_threaded_blas
from .beyond.scans import BEYOND
from .beyond.search import Search
from .by_weights import by_weights, suffice
from .effort import Effort
from .judge import judge
from .moment_match import moment_matched
from .outcome import Outcome
from .placement import REFIT, CannotMove, for_a_model
from .plan import ROUTES
from .problem import Problem
from .steps import Steps

# Two estimates of one ESS differ by about this much.
_NEAR_ENOUGH = 0.85
_NOT_MOVED = (
    "What moving the draws would give, since the fit's own faults would remain. method='bridge' "
    "moves them all the same."
)
_NO_BASELINE = (
    "The new posterior was sampled afresh. The fit's own draws do not follow the old one, so a "
    "comparison with them does not show what the change did."
)


def answer(problem: Problem, method: str, effort: Effort) -> Outcome:
    """The answer to the problem's change, with all that it inherits from the fit."""
    change, route, draws = problem.change, ROUTES[method], problem.change.fit.draws
    if route.needs_samples and not change.sample_priors:
        raise ValueError(f"method={method!r} estimates a prior from samples, and none was given.")
    needs_weights = change.has_weights or method not in ("auto", "bridge")
    weighted = by_weights(problem, method, effort) if needs_weights else None
    origin = problem.check_draws(may_use_likelihood=route.moves)
    funnels = problem.check_funnels(may_move=route.moves)
    if weighted is not None:
        weighted = weighted.noting(funnels).noting(origin)
    if route.moves:
        search = Search(problem)
        outcome = _searched(search, method, effort, weighted, bool(funnels.faults))
        outcome = outcome.noting(search.findings)
    else:
        assert weighted is not None
        unchecked = f"{BEYOND}, which weights cannot see. method='auto' looks for it."
        outcome = weighted.noting(Findings(unchecked=(unchecked,)))
    if outcome.moved is not None:
        # Moment matching only maps the fit's own draws, and keeps what is wrong with them.
        faults = origin.faults + funnels.faults if method == "moment_match" else ()
        outcome = outcome.noting(replace(origin, faults=faults))
    if change.changes_likelihood or not change.has_same_variables:
        outcome = outcome.with_verdict(next_step=for_a_model(outcome.weighting.next_step))
    weighting = inherit(outcome.weighting, draws, moved=outcome.moved is not None)
    outcome = replace(outcome, weighting=weighting, old_faults=origin.faults)
    return _annotated(outcome, search, effort) if route.moves else outcome


def _searched(
    search: Search, method: str, effort: Effort, weighted: Outcome | None, has_funnels: bool
) -> Outcome:
    """The answer by weights if the search finds nothing against it, and else by moving."""
    problem, is_auto, path = search.problem, method == "auto", []
    needs_repair = has_funnels or problem.change.fit.repair.faults
    if weighted is not None and needs_repair and (obstacle := problem.obstacle()):
        return weighted.noting(Findings((f"The fit cannot be repaired. {obstacle}",)))
    if weighted is not None and is_auto:
        path.append(weighted.weighting.method)
        if suffice(weighted, problem, effort):
            effort.progress.update(0.0, "looking beyond the draws")
            if not search.missed_by(None):
                return weighted.with_verdict(next_step=REFIT)
    missed = tuple(search.missed.values())[:NAMED_REGIONS]
    is_hopeless = lasting_faults(problem.change.fit.draws) and not problem.faults
    if weighted is not None and is_auto and is_hopeless and not problem.obstacle():
        # No move could make the verdict reliable, so none is paid for.
        return weighted.noting(Findings(missed, (_NOT_MOVED,)))
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            outcome = _moved(Steps(problem, effort, search), method, path)
    except (BudgetExhausted, CannotMove) as failure:
        reason, next_step = _why_stopped(failure, problem)
        if isinstance(failure, CannotMove) and not is_auto:
            raise ValueError(f"{reason} {next_step}") from None
        if not problem.change.has_same_variables:
            raise ValueError(f"{reason} {for_a_model(next_step)}") from None
        if weighted is None:
            raise AllWeightsZero(f"All weights are zero. {reason} {next_step}") from None
        outcome = weighted.noting(Findings((*missed, reason))).with_verdict(next_step=next_step)
    return outcome.with_verdict(path=tuple(path))


def _moved(steps: Steps, method: str, path: list[str]) -> Outcome:
    """The first sound answer of the method's steps, or else the last. Each is added to `path`."""
    problem, search = steps.problem, steps.search
    if method == "moment_match":
        path.append(method)
        return moment_matched(problem, search, steps.evaluate, steps.effort)
    for population in steps.populations(method, path):
        missed = list(search.missed_by(population).values())
        weighting = judge(path[-1], population, missed, steps.goal)
        # No later step could mend a fault of the search.
        if weighting.is_sound or search.findings.faults:
            break
    weighting = replace(weighting, heavy_tails=tuple(search.tails_missed_by(population)))
    steps.forget_chains()
    outcome = Outcome.at(population.points, weighting, population.stages, problem)
    centred = tuple(problem.coordinates.centrings)
    # Independent draws may have spread over a mixture's other labellings, and counted them.
    log_integral = None if problem.change.fit.labels else population.log_integral
    return replace(
        outcome, log_integral=log_integral, log_ratio=population.log_ratio, centred=centred
    )


def _why_stopped(failure: Exception, problem: Problem) -> tuple[str, str]:
    """A sentence that says so, and the next step."""
    if isinstance(failure, CannotMove):
        return str(failure), failure.next_step
    return (
        f"The budget of {problem.budget.limit:,} evaluations ran out before the draws arrived.",
        "Raise budget, or refit with with_priors.",
    )


def _annotated(outcome: Outcome, search: Search, effort: Effort) -> Outcome:
    """With what a reader should know of a searched answer, though it is no fault."""
    problem, found, lines = search.problem, outcome.weighting, search.lines
    change, unchecked = problem.change, []
    if problem.is_rough and any(line.has_rare_variance for line in lines):
        unchecked.append("The sds, which may owe much to a rare tail that the draws miss.")
    if unscanned := [n for n in change.direct_variables if n not in change.scanned_variables]:
        unchecked.append(f"{BEYOND}, along {unscanned[0]!r}.")
    remarks = [_NO_BASELINE] if outcome.old_faults else []
    if found.weights.ess < _NEAR_ENOUGH * (effort.min_ess or 0):
        remarks.append(f"The ESS stops short of min_ess={effort.min_ess:,.0f}.")
    return outcome.noting(Findings(unchecked=tuple(unchecked))).with_verdict(
        heavy_tails=(*found.heavy_tails, *(line.label for line in lines if line.has_no_variance)),
        settings={**found.settings, "evaluations": problem.budget.spent},
        remark=" ".join(remarks) or found.remark,
        path=("repair",) * change.fit.repair.succeeded + (found.path or (found.method,)),
    )
