"""`method="moment_match"`: the fit's own draws under affine maps, and the verdict on them."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..reporting import Findings
from ..results.weighting import Weighting
from ..smc.moment_matching import match_moments
from ..smc.particles import BudgetExhausted, Evaluator
from ..smc.population import Population, Stage
from ..smc.regions import NAMED_REGIONS
from ..smc.unseen_mass import unseen_mass, unseen_mass_limit
from ..weights.pareto import fit_tail
from .beyond.search import Search
from .effort import Effort
from .outcome import Outcome
from .problem import Problem
from .ratio import coverage_faults

# A map is tuned to flatten the very weights that judge it, so they must clear a higher bar.
_K_LIMIT, _ESS_SHARE = 0.5, 0.25
_MOST_MAPS = 60


def moment_matched(
    problem: Problem, search: Search, evaluate: Evaluator, effort: Effort
) -> Outcome:
    draws, alive = problem.change.fit.draws, problem.placement.alive
    points, logs = problem.placement.points.copy(), np.full(draws.count, -np.inf)
    log_base = (draws.log_ratios - logsumexp(draws.log_ratios))[alive]
    maps = match_moments(evaluate, points[alive], log_base, _MOST_MAPS, effort.progress)
    points[alive], logs[alive] = maps[-1].points, maps[-1].log_ratios
    if np.isneginf(logs).all():
        raise ValueError("The model's density is zero or undefined at every draw.")
    weighting = Weighting(
        "moment_match",
        logs.reshape(draws.shape),
        "Use method='bridge', or refit with with_priors.",
        faults=coverage_faults(problem.change),
        k_limit=_K_LIMIT,
    )
    if (share := weighting.weights.ess / alive.sum()) < _ESS_SHARE:
        fault = f"The matched draws keep {share:.0%} of their ESS, below {_ESS_SHARE:.0%}."
        weighting = weighting.noting(Findings((fault,)))
    if weighting.is_sound:
        try:
            share = unseen_mass(evaluate, maps[-1], log_base, *effort.rng.spawn(1))
            weighting = weighting.noting(_holes(share, weighting.weights.ess))
        except BudgetExhausted:
            unchecked = ("Holes among the matched draws, since the budget ran out.",)
            weighting = weighting.noting(Findings(unchecked=unchecked))
    if weighting.is_sound:
        missed = search.missed_by(Population(points, logs, draws.shape[0], is_original=True))
        weighting = weighting.noting(Findings(tuple(missed.values())[:NAMED_REGIONS]))
    stages = [Stage(1.0, m.ess_fraction, fit_tail(m.log_ratios).shape, m.evaluations) for m in maps]
    return replace(Outcome.at(points, weighting, stages, problem), log_mean=float(logsumexp(logs)))


def _holes(share: float, ess: float) -> Findings:
    if share <= (limit := unseen_mass_limit(ess)):
        return Findings()
    return Findings(
        (f"The matched draws miss about {share:.1%} of the new posterior, above {limit:.1%}.",)
    )
