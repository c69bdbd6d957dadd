"""Answer a few of many data sets in full, and serve the others from the pool of their draws.

The others get no search of their own. So this is only for a regression's likelihood, which makes no
modes. A prior can make one, near the likelihood's own peak. So unless the priors are log-concave,
the pool must also serve a data set's likelihood alone, whose tails cannot hide.
"""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model.regression import has_log_concave_prior, has_plain_likelihood
from ..reporting import Findings
from ..results.inheritance import inherit
from ..results.verdict import ess_limit
from ..retarget.change import Change
from ..retarget.effort import MOST_FOR_VALUES, Effort
from ..retarget.engine import answer
from ..retarget.judge import judge
from ..retarget.outcome import Outcome
from ..retarget.problem import Problem
from ..retarget.steps import POOLED
from ..smc.family import Family
from ..smc.population import Goal, Population

_FEWEST_DATA_SETS = 8
# The pool holds each data set's log likelihood at each of its draws.
_MOST_VALUES = 2**25
_UNSEARCHED = "Mass beyond the draws that were pooled from the other data sets."


def pool_data_sets(problems: Sequence[Problem], effort: Effort) -> None:
    """Fill in the `outcome` of those that differ from the fit in their data alone."""
    problems = [problem for problem in problems if _is_of_data(problem.change)]
    if len(problems) < _FEWEST_DATA_SETS or not has_plain_likelihood(problems[0].change.new):
        return
    fit = problems[0].change.fit
    origin = problems[0].check_draws(may_use_likelihood=True)
    if origin.faults or problems[0].obstacle() or fit.graph.size > MOST_FOR_VALUES:
        return
    changes, values = [problem.change for problem in problems], fit.values(fit.graph.free)
    needed, count = effort.min_ess or ess_limit(fit.draws.count), fit.draws.count
    first = Population(_flat(values), fit.draws.log_ratios, fit.draws.shape[0])
    family, left = Family(first, _log_likelihoods(changes, values)), list(range(len(problems)))
    is_concave = all(has_log_concave_prior(fit.graph, name) for name in fit.graph.free)
    is_concave &= not fit.graph.potentials
    log_prior = fit.graph.log_density(x for x in fit.graph.all_terms if x not in fit.graph.observed)
    priors = log_prior(values)[0]
    for runs in range(_MOST_VALUES // (count * len(problems))):
        for k in (k for k in left if is_concave or family.covers(k + 1, -priors)):
            if served := family.population(k + 1, needed, effort.rng):
                weighting = judge(POOLED, served, (), Goal(needed))
                weighting = weighting.noting(Findings(unchecked=(*origin.unchecked, _UNSEARCHED)))
                weighting = inherit(weighting, fit.draws, moved=True)
                problems[k].outcome = Outcome(weighting, None, _split(served.points, values))
        left = [k for k in left if problems[k].outcome is None]
        effort.progress.update(1 - len(left) / len(problems), f"{len(left)} are left")
        # This is done one at a time, and the rest side by side, so it stops once it no longer pays.
        if len(left) < 2 or len(problems) - len(left) < 2 * runs - _FEWEST_DATA_SETS:
            return
        left.remove(k := family.most_useful([k + 1 for k in left]) - 1)
        # The label's own task reports what goes wrong.
        with suppress(ValueError):
            problems[k].outcome = answer(problems[k], "auto", replace(effort, min_ess=None))
        if (found := problems[k].outcome) and found.moved and not found.weighting.problems:
            logs, moved = found.weighting.log_ratios, {name: found.moved[name] for name in values}
            drawn = Population(_flat(moved), logs.ravel(), len(logs))
            family.add(k + 1, drawn, _log_likelihoods(changes, moved))
            priors = np.append(priors, log_prior(moved)[0])


def _is_of_data(change: Change) -> bool:
    terms, old, new = {*change.old_terms, *change.new_terms}, change.fit.graph, change.new
    return (
        change.has_same_variables
        and old.observed.keys() == new.observed.keys() >= terms
        and not any(map(old.is_discrete, old.free))
        and all(type(old.observed[x].owner.op) is type(new.observed[x].owner.op) for x in terms)
    )


def _log_likelihoods(changes: Sequence[Change], values: Mapping[str, Array]) -> Array:
    """Under the fit's data, and then under each change's."""
    graphs = [changes[0].fit.graph, *(change.new for change in changes)]
    with np.errstate(all="ignore"):
        logs = np.array([graph.log_density(graph.observed)(values)[0] for graph in graphs])
    return np.where(np.isnan(logs), -np.inf, logs)


def _flat(values: Mapping[str, Array]) -> Array:
    return np.hstack([x.reshape(len(x), -1) for x in values.values()])


def _split(points: Array, like: Mapping[str, Array]) -> dict[str, Array]:
    parts = np.split(points, np.cumsum([x[0].size for x in like.values()]), axis=1)
    return {name: part.reshape(x.shape) for (name, x), part in zip(like.items(), parts)}
