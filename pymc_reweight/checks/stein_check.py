"""Whether draws follow a model's posterior, judged by its density where no record can tell."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array, working_rows
from ..backends.graphs import total
from ..model.fit import Fit
from ..model.support import support_of
from ..model.unconstrained import LogDensity
from ..model.usable import first_missing_density
from ..smc.particles import Budget, BudgetExhausted, Evaluator
from .provenance import has_fitted_data
from .stein import misfit

FEWEST_DRAWS, NO_LIMIT = 100, 2**62
# The most draws find a mean 0.15 sd off. A costly density gets fewer, which find one 0.3 sd off.
_MOST_DRAWS, _DRAWS_IF_COSTLY = 4000, 400
# What one evaluation at each of the draws may cost. The test makes about a dozen.
_SECONDS = 0.02
# The most that a draw costs the test, with many discrete variables.
_MOST_EACH = 30
_COARSE_CELLS = 4.5


def draws_misfit(fit: Fit, budget: int = NO_LIMIT) -> bool | None:
    """Whether they clearly do not. None if that cannot be tested within `budget` evaluations.

    The test runs once for each fit.
    """
    if fit.test_evaluations is None and _can_be_tested(fit):
        graph = fit.graph
        count = max(working_rows(_MOST_DRAWS, graph.size), 2 * FEWEST_DRAWS)
        values = fit.values(graph.free, fit.typical_rows(count))
        walls, is_inside = _walls_before_bounds(fit, values)
        density = LogDensity(graph, [total([*map(graph.term, graph.all_terms), *walls])])
        points = density.coordinates.unconstrained(values)[is_inside]
        evaluate = Evaluator(density, density.coordinates.discrete, Budget(budget))
        with suppress(BudgetExhausted):
            fit.misfits = _misfit(points, density, evaluate)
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


def _walls_before_bounds(fit: Fit, values: Mapping[str, Array]) -> tuple[list[Any], Array]:
    """Terms that cut the density off near bounds onto which draws were rounded, and the draws left.

    On a log scale, the draws in the last few rounding cells are too coarse to be tested.
    """
    walls, is_inside = [], np.ones(len(next(iter(values.values()))), dtype=bool)
    for name, rounded in fit.on_boundary.items():
        if rounded.any() and not (support := support_of(fit.graph, name)).parents:
            (low, high), x = support.bounds({}), fit.values([name])[name]
            distances = np.minimum(x - low, high - x)
            # Such a draw was put a quarter of a cell inside.
            margin = 4 * _COARSE_CELLS * distances[distances > 0].min()
            (value,) = fit.graph.at_values([fit.graph.free[name]])
            clear = (value > low[0] + margin) & (value < high[0] - margin)
            walls.append(pt.switch(clear, 0.0, -np.inf))
            clear = (values[name] > low + margin) & (values[name] < high - margin)
            is_inside &= clear.reshape(len(clear), -1).all(axis=1)
    return walls, is_inside


def _misfit(points: Array, density: LogDensity, evaluate: Evaluator) -> bool | None:
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < FEWEST_DRAWS:
        return None
    price = density.backend_for(points).price
    affordable = 0 if price.is_guessed else int(_SECONDS / price.draw)
    count = min(
        max(_DRAWS_IF_COSTLY, affordable), max(FEWEST_DRAWS, evaluate.budget.limit // _MOST_EACH)
    )
    # A fixed seed, so that a fit has one verdict.
    return misfit(evaluate, points, count, np.random.default_rng(0))
