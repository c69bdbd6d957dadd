"""Climb from weights to ever costlier moves, and stop at the first reliable answer."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ..distributions.marginals import pymc_law
from ..matching.matcher import Block, Matcher, matched_weighting
from ..model.normalisation import Unnormalised
from ..reporting import Findings
from ..results.inheritance import inherit
from ..results.weighting import Weighting
from ..weights.sample_density import ESTIMATORS
from .change import Change
from .effort import LEAST_ESS, Effort
from .moving import Mover, Outcome
from .placement import CannotMove
from .ratio import ratio_weighting
from .search import Search
from .survey import BEYOND, Survey


@dataclass(frozen=True)
class Route:
    """What a method tries. With `stops_early`, a sound answer by weights spares the `moves`."""

    estimator: str = "ratio"
    moves: tuple[str, ...] = ()
    stops_early: bool = False
    needs_samples: bool = False


ROUTES = {
    "auto": Route(moves=("moment_match", "bridge"), stops_early=True),
    "ratio": Route(),
    **{name: Route(name, needs_samples=True) for name in ("kde", *ESTIMATORS)},
    "l2o": Route("l2o"),
    "wasserstein": Route("wasserstein"),
    "moment_match": Route(moves=("moment_match",)),
    "bridge": Route(moves=("bridge",)),
}
METHODS = tuple(ROUTES)
# Two estimates of one ESS differ by about this much.
_NEAR_ENOUGH = 0.85
_NO_BASELINE = (
    "The new posterior was sampled afresh. The fit's own draws do not follow the old one, so a "
    "comparison with them does not show what the change did."
)


def answer(search: Search, method: str, effort: Effort) -> Outcome:
    """The answer to the search's change, with all that it inherits from the fit."""
    change, route = search.change, ROUTES[method]
    if route.needs_samples and not change.sample_priors:
        raise ValueError(f"method={method!r} estimates a prior from samples, and none was given.")
    weighting = _weighting(change, route.estimator, effort)
    if search.is_rough and effort.min_ess:
        weighting = replace(weighting, ess_floor=LEAST_ESS)
    origin = search.check_draws(may_use_likelihood=bool(route.moves))
    log_mean = (weighting.weights.log_mean or 0.0) + np.log(change.fit.draws.count)
    log_mean -= logsumexp(change.fit.draws.log_ratios)
    funnels = search.check_funnels(may_move=bool(route.moves))
    outcome = _judged(Outcome(weighting.noting(funnels), log_mean), search, origin)
    if not route.moves:
        unchecked = f"{BEYOND}, which weights cannot see. method='auto' looks for it."
        return replace(_noting(outcome, Findings(unchecked=(unchecked,))), old_faults=origin.faults)
    enough = route.stops_early and outcome.weighting.weights.ess >= (effort.min_ess or 0)
    enough = enough and not search.must_move
    if enough and outcome.weighting.is_sound:
        effort.progress.update(0.0, "looking beyond the draws")
        outcome = _noting(outcome, search.judge())
    if (funnels.faults or change.fit.repair.faults) and (obstacle := search.obstacle()):
        outcome = _noting(outcome, Findings((f"The fit cannot be repaired. {obstacle}",)))
    elif not (enough and outcome.weighting.is_sound):
        # Moment matching only maps the fit's own draws, and keeps what is wrong with them.
        known = replace(origin, faults=origin.faults + funnels.faults)
        outcome = _moved(outcome, search, route, known, effort)
    survey, weighting = search.survey or Survey(), outcome.weighting
    if search.is_rough and any(line.has_rare_variance for line in survey.lines):
        tails = "The sds, which may owe much to a rare tail that the draws miss."
        weighting = weighting.noting(Findings(unchecked=(tails,)))
    if unscanned := [n for n in change.direct_variables if n not in change.scanned_variables]:
        weighting = weighting.noting(Findings(unchecked=(f"{BEYOND}, along {unscanned[0]!r}.",)))
    heavy = (*weighting.heavy_tails, *(ln.label for ln in survey.lines if ln.has_no_variance))
    settings = {"evaluations": search.spent, **weighting.settings}
    weighting = replace(weighting, heavy_tails=heavy, settings=settings)
    remarks = [_NO_BASELINE] if origin.faults else []
    if weighting.weights.ess < _NEAR_ENOUGH * (effort.min_ess or 0):
        remarks.append(f"The ESS stops short of min_ess={effort.min_ess:,.0f}.")
    weighting = replace(weighting, remark=" ".join(remarks) or weighting.remark)
    if change.fit.repair.succeeded:
        weighting = replace(weighting, path=("repair", *(weighting.path or [weighting.method])))
    return replace(outcome, weighting=weighting, old_faults=origin.faults)


def _moved(
    outcome: Outcome, search: Search, route: Route, origin: Findings, effort: Effort
) -> Outcome:
    """The first sound answer of the route's moves, or the last answer with why it stopped."""
    path: tuple[str, ...] = (outcome.weighting.method,) if route.stops_early else ()
    try:
        mover = Mover(search, effort)
        # These routes and the bridge end by sampling the new model, wherever the draws came from.
        afresh = replace(origin, faults=())
        for name in mover.frugal.routes() if route.stops_early else ():
            path += (name,)
            if found := mover.frugally(name):
                return _along(_judged(found, search, afresh), path)
        last = route.moves == ("moment_match",)
        may_match = route.stops_early and not origin.faults and mover.frugal.goal is None
        if last or (may_match and mover.may_match_moments):
            path += ("moment_match",)
            outcome = _judged(mover.match_moments(patient=last), search, origin)
            if last or outcome.weighting.is_sound:
                return _along(outcome, path)
        path += ("bridge",)
        return _along(_judged(mover.bridge(route.stops_early), search, afresh), path)
    except CannotMove as reason:
        if not route.stops_early and not reason.out_of_budget:
            raise ValueError(f"{reason} {reason.next_step}") from None
        if outcome.moved is None and search.survey is not None:
            outcome = _noting(outcome, search.judge_lines())
        failed = outcome.weighting.noting(Findings((str(reason),)))
        return _along(replace(outcome, weighting=replace(failed, next_step=reason.next_step)), path)


def _judged(outcome: Outcome, search: Search, origin: Findings) -> Outcome:
    draws, moved = search.change.fit.draws, outcome.moved is not None
    return replace(outcome, weighting=inherit(outcome.weighting.noting(origin), draws, moved))


def _noting(outcome: Outcome, findings: Findings) -> Outcome:
    return replace(outcome, weighting=outcome.weighting.noting(findings))


def _along(outcome: Outcome, path: tuple[str, ...]) -> Outcome:
    return replace(outcome, weighting=replace(outcome.weighting, path=path))


def _weighting(change: Change, method: str, effort: Effort) -> Weighting:
    weighting = ratio_weighting(change, method)
    block = _root_marginal(change, effort.rng) if method in ("l2o", "wasserstein") else None
    if block is None:
        return weighting
    matched = matched_weighting(change.fit.draws, [block], Matcher(method), effort.rng)
    faults = tuple(dict.fromkeys([*weighting.faults, *matched.faults]))
    return replace(matched, faults=faults, next_step=weighting.next_step)


def _root_marginal(change: Change, rng: np.random.Generator) -> Block | None:
    """In prior draws, one scalar without parents has its new prior as its marginal."""
    if not change.fit.draws.is_prior or change.sample_priors or len(change.new_terms) != 1:
        return None
    (name,) = change.new_terms
    graphs = change.fit.graph, change.new
    if any(graph.log_density([name]).input_names != [name] for graph in graphs):
        return None
    x = change.fit.values([name])[name]
    if x.ndim > 1 or change.changed_potentials:
        return None
    try:
        change.log_mass_ratio(rng)
    except Unnormalised:
        return None
    return Block([name], x[:, None].astype(float), pymc_law(change.new.free[name], rng))
