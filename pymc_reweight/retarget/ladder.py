"""Climb from weights to moment matching to the bridge, and stop at the first reliable answer."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from ..arrays import require_count
from ..model.fit import Fit
from ..reporting import Progress
from ..results.weighting import Weighting
from ..targets.marginals import pymc_law
from ..weights.sample_density import ESTIMATORS
from .change import Change
from .matching import Block, Matcher, matched_weighting
from .moving import CannotMove, Mover, Outcome
from .ratio import ratio_weighting

METHODS = ("auto", "ratio", "kde", *ESTIMATORS, "moment_match", "bridge")


@dataclass(frozen=True)
class Effort:
    budget: int
    progress: Progress
    rng: np.random.Generator

    @classmethod
    def of(
        cls, fit: Fit, budget: int | None, progress: Progress, rng: np.random.Generator
    ) -> "Effort":
        default = max(2_000_000, 500 * fit.draws.count)
        return cls(default if budget is None else require_count(budget, "budget"), progress, rng)


def answer(change: Change, method: str, effort: Effort) -> Outcome:
    moves = ("moment_match", "bridge")
    if method not in ("auto", "ratio", "l2o", "wasserstein", *moves) and not change.sample_priors:
        raise ValueError(f"method={method!r} estimates a prior from samples, and none was given.")
    weighting = _weighting(change, "ratio" if method in ("auto", *moves) else method, effort)
    log_mean = (weighting.weights.log_mean or 0.0) + np.log(change.fit.draws.count)
    outcome = Outcome(weighting, log_mean - logsumexp(change.fit.draws.log_ratios))
    if method not in ("auto", *moves) or (method == "auto" and weighting.diagnostics.reliable):
        return outcome
    path: tuple[str, ...] = (weighting.method,) if method == "auto" else ()
    try:
        mover = Mover(change, effort.budget, effort.progress, effort.rng)
        if method == "moment_match" or (method == "auto" and mover.may_match_moments):
            path += ("moment_match",)
            outcome = mover.match_moments(patient=method != "auto")
            if method != "auto" or outcome.weighting.diagnostics.reliable:
                return _along(outcome, path)
        path += ("bridge",)
        return _along(mover.bridge(), path)
    except CannotMove as reason:
        if method != "auto" and not reason.out_of_budget:
            raise ValueError(f"{reason} {reason.next_step}") from None
        faults = (*outcome.weighting.faults, str(reason))
        failed = replace(outcome.weighting, faults=faults, next_step=reason.next_step)
        return _along(replace(outcome, weighting=failed), path)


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
    if x.ndim > 1 or np.isnan(change.log_normaliser(rng)):
        return None
    return Block([name], x[:, None].astype(float), pymc_law(change.new.free[name], rng))
