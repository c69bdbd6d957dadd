"""The answer that weights on the fit's own draws give."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..distributions.marginals import pymc_law
from ..matching.matcher import Block, Matcher, matched_weighting
from ..model.normalisation import Unnormalised
from ..results.inheritance import inherit
from ..results.weighting import Weighting
from .beyond.symmetries import mirrors_of
from .change import Change
from .effort import LEAST_ESS, Effort
from .outcome import Outcome
from .plan import ROUTES
from .problem import Problem
from .ratio import ratio_weighting

# An interval's end rests on the last few hundredths of the mass. Where one draw holds this much,
# or as much as this many others, the weights must have a finite variance.
_HEAVY_WEIGHT, _HEAVY_DRAWS, _FINITE_VARIANCE = 0.005, 20, 0.5


def by_weights(problem: Problem, method: str, effort: Effort) -> Outcome:
    change, draws = problem.change, problem.change.fit.draws
    is_far = method == "auto" and change.has_weights and change.wider_far_off
    can_look = is_far and not (
        (problem.screen.suspects or mirrors_of(change)) and problem.obstacle()
    )
    searched = change.wider_far_off if can_look else []
    weighting = _weighting(change, ROUTES[method].estimator, searched, effort)
    found = weighting.weights
    if problem.is_rough:
        weighting = replace(weighting, ess_floor=LEAST_ESS if effort.min_ess else None)
    else:
        weighting = with_strict_tail(weighting)
    log_mean = (found.log_mean or 0.0) + np.log(draws.count) - logsumexp(draws.log_ratios)
    return Outcome(weighting, float(log_mean))


def with_strict_tail(weighting: Weighting) -> Weighting:
    """With a lower limit for Pareto k, if a draw is heavy enough to decide an interval's end."""
    weights = weighting.weights.values
    if weights.max() <= max(_HEAVY_WEIGHT, _HEAVY_DRAWS / len(weights)):
        return weighting
    return replace(weighting, k_limit=min(_FINITE_VARIANCE, weighting.limits[0]))


def suffice(weighted: Outcome, problem: Problem, effort: Effort) -> bool:
    """Whether the weights answer the problem, unless a search finds something against them."""
    # The old draws' own autocorrelation counts against the ESS.
    found = inherit(weighted.weighting, problem.change.fit.draws)
    return found.is_sound and found.weights.ess >= (effort.min_ess or 0) and not problem.must_move


def _weighting(change: Change, method: str, searched: list[str], effort: Effort) -> Weighting:
    weighting = ratio_weighting(change, method, searched)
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
