"""Whether draws follow a model's posterior, judged by its density where no record can tell."""

from contextlib import suppress

import numpy as np

from ..backends.graphs import total
from ..moves.particles import BudgetExhausted, Evaluator
from ..moves.stein import misfit
from .fit import Fit
from .provenance import has_fitted_data
from .support import support_of
from .unconstrained import LogDensity
from .usable import first_missing_density

FEWEST_DRAWS, NO_LIMIT = 100, 2**62
# The most draws find a mean 0.15 sd off. A costly density gets fewer, which find one 0.3 sd off.
_MOST_DRAWS, _DRAWS_IF_COSTLY = 4000, 400
# What one evaluation at each of the draws may cost. The test makes about a dozen.
_SECONDS = 0.02
# The most that a draw costs the test, with many discrete variables.
_MOST_EACH = 30


def draws_misfit(fit: Fit, budget: int = NO_LIMIT) -> bool | None:
    """Whether they clearly do not. None if that cannot be tested within `budget` evaluations.

    The test runs once for each fit.
    """
    if fit.test_evaluations is None and _can_be_tested(fit):
        graph = fit.graph
        density = LogDensity(graph, [total(map(graph.term, graph.all_terms))])
        evaluate = Evaluator(density, density.coordinates.discrete, budget)
        with suppress(BudgetExhausted):
            fit.misfits = _misfit(fit, density, evaluate)
        fit.test_evaluations = evaluate.spent
    return fit.misfits


def _can_be_tested(fit: Fit) -> bool:
    draws, graph = fit.draws, fit.graph
    # Chains that disagree have a plainer fault.
    if draws.count < FEWEST_DRAWS or draws.convergence.faults:
        return False
    if not all(fit.holds(name) and draws.is_quick_to_read(name) for name in graph.free):
        return False
    if any(support_of(graph, name).obstacle for name in graph.free):
        return False
    return has_fitted_data(fit) and not first_missing_density(graph, graph.all_terms)


def _misfit(fit: Fit, density: LogDensity, evaluate: Evaluator) -> bool | None:
    values = fit.values(fit.graph.free, fit.typical_rows(_MOST_DRAWS))
    points = density.coordinates.unconstrained(values)
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < FEWEST_DRAWS:
        return None
    price = density.backend_for(points).price
    affordable = 0 if price.is_guessed else int(_SECONDS / price.draw)
    count = min(max(_DRAWS_IF_COSTLY, affordable), max(FEWEST_DRAWS, evaluate.budget // _MOST_EACH))
    # A fixed seed, so that a fit has one verdict.
    return misfit(evaluate, points, count, np.random.default_rng(0))
