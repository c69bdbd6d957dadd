"""Whether draws follow a model's posterior, judged by its gradient where no record can tell."""

import numpy as np

from ..backends.graphs import total
from ..moves.stein import misfit
from .fit import Fit
from .provenance import has_fitted_data
from .support import support_of
from .unconstrained import LogDensity
from .usable import first_missing_density

FEWEST_DRAWS, _MOST_DRAWS = 100, 1000


def draws_misfit(fit: Fit) -> bool:
    """Whether they clearly do not. This costs up to 1,000 gradients, once for each fit."""
    if fit.misfits is None:
        fit.misfits = _can_judge(fit) and _misfit(fit)
    return fit.misfits


def _can_judge(fit: Fit) -> bool:
    draws, graph = fit.draws, fit.graph
    if draws.count < FEWEST_DRAWS or not all(map(fit.holds, graph.free)):
        return False
    if not all(map(draws.is_quick_to_read, graph.free)):
        return False
    if any(graph.is_discrete(name) or support_of(graph, name).obstacle for name in graph.free):
        return False
    return has_fitted_data(fit) and not first_missing_density(graph, graph.all_terms)


def _misfit(fit: Fit) -> bool:
    graph, rows = fit.graph, fit.typical_rows(_MOST_DRAWS)
    density = LogDensity(graph, [total(map(graph.term, graph.all_terms))])
    points = density.coordinates.unconstrained(fit.values(graph.free, rows))
    if not np.isfinite(points).all() or not np.ptp(points, axis=0).all():
        return False
    return density.has_gradient and misfit(points, density.with_gradients(points)[1][:, 0])
