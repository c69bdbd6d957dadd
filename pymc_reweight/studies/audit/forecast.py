"""What plain weights say of an audit's alternatives, before any slow work starts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ...arrays import kish_ess
from ...model.usable import first_missing_density
from ...reporting import warn
from ...retarget.effort import Effort
from ...retarget.forecast import LEAST_SECONDS, duration
from ...retarget.problem import Problem
from .together import Key

# On the applied models, an answer by weights takes about this long, and this for each parameter.
_WEIGHTS_SECONDS, _PARAMETER_SECONDS = 0.08, 1e-3
# Draws that move take about as long as this many values of the model, in this many batches.
_MOVING_VALUES, _MOVING_BATCHES = 40_000, 1500
# Weights that keep less than this many times the ESS needed seldom pass the other checks.
_SPARE_ESS = 2


def by_importance(problems: Mapping[Key, Problem]) -> list[Key]:
    """First those of the prior that has the most uneven weights, and so matters most."""
    sizes = {key: _ess(problem) for key, problem in problems.items()}
    least: dict[str, float] = {}
    for (prior, _), ess in sizes.items():
        least[prior] = min(ess, least.get(prior, ess))
    return sorted(sizes, key=lambda key: (least[key[0]], key[0], sizes[key]))


def with_forecast(effort: Effort, problems: Sequence[Problem], method: str) -> Effort:
    """`effort`, with a bar that says how long they should take. It warns of a long wait."""
    fit = problems[0].change.fit
    graph = fit.graph
    if method != "auto" or not all(map(fit.holds, graph.free)):
        return effort
    example = fit.values(graph.free, fit.probe_rows)
    size = sum(x[0].size for x in example.values())
    seconds = len(problems) * (_WEIGHTS_SECONDS + _PARAMETER_SECONDS * size)
    far = sum(_ess(problem) < _SPARE_ESS * (effort.min_ess or 0) for problem in problems)
    if far and not first_missing_density(graph, graph.all_terms):
        price = graph.log_density(graph.all_terms).backend_for(example).price
        seconds += far * price.of(_MOVING_VALUES, _MOVING_BATCHES)
    if seconds > max(fit.draws.origin.seconds, LEAST_SECONDS):
        warn(
            f"The audit may take about {duration(seconds)} on one core, since {far} of its "
            f"{len(problems)} alternatives need new draws. It takes the priors that matter most "
            "first, and Ctrl-C returns what is finished.",
            UserWarning,
        )
    (bar,) = effort.progress.parts(1, 0.0, 1.0, f"about {duration(max(seconds, 2))} in all")
    return replace(effort, progress=bar)


def _ess(problem: Problem) -> float:
    try:
        return kish_ess(problem.weights) if problem.change.has_weights else 0.0
    except ValueError:
        # Its own task reports that.
        return 0.0
