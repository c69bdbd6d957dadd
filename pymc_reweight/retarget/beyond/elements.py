"""Choose which elements of a long vector are scanned."""

from contextlib import suppress
from itertools import zip_longest

import numpy as np

from ...arrays import Array, kish_ess
from ...sampling.tail_check import open_columns
from ...search.side_by_side import harms_beyond
from ...smc.cloud import Cloud
from ...smc.particles import BudgetExhausted
from ...smc.population import evenly
from ..effort import is_costly
from ..problem import Problem
from .prior_lines import PriorLines
from .probing import prober_for
from .screen import Place

# One look at all elements costs about as much as scanning two.
_LONG_VECTOR = 8
# The look holds all else still, so it cannot see a ridge. This many are scanned whatever it shows.
_ALWAYS_SCANNED, _HELD_DRAWS = 2, 3
# The share of their ESS that nearly even weights keep.
_EVEN = 0.25


def open_places(problem: Problem, cloud: Cloud) -> list[Place]:
    """The screen's places, less the elements that a look at all of them together has cleared."""
    screen, by_variable = problem.screen, []
    if is_slight_and_costly(problem):
        with np.errstate(all="ignore"), suppress(BudgetExhausted):
            return _open_on_straight_lines(problem, cloud)
    if len(screen.places) < _LONG_VECTOR or screen.is_rugged:
        return screen.places
    held = evenly(cloud.points, _HELD_DRAWS)
    for lines in screen.variables:
        own = np.array([k for each, k in screen.places if each is lines], dtype=int)
        if len(own) >= _LONG_VECTOR and lines.region.is_box and not lines.discrete:
            harms = element_harms(problem, cloud, lines.name, held, lines)[own]
            order = np.argsort(-np.nan_to_num(harms, nan=1.0), kind="stable")
            own = own[order[: max(_ALWAYS_SCANNED, np.count_nonzero(~(harms < 1)))]]
        by_variable.append([(lines, k) for k in own.tolist()])
    # The variables take turns, since not all may be afforded.
    return [place for turn in zip_longest(*by_variable) for place in turn if place]


def _open_on_straight_lines(problem: Problem, cloud: Cloud) -> list[Place]:
    density, owners = problem.placement.density, problem.coordinates.owners
    evaluate = prober_for(density, cloud, problem.budget)
    found = open_columns(density, cloud, lambda x: evaluate(x).values[:, 0], allowance=0)
    return [(x, k) for x, k in problem.screen.places if np.argmax(owners == x.name) + k in found]


def is_slight_and_costly(problem: Problem) -> bool:
    """New data that leave the weights nearly even do not repay a scan of every parameter."""
    change, placement = problem.change, problem.placement
    return (
        change.changes_likelihood
        and change.has_weights
        and not (change.variables or change.wider)
        and kish_ess(problem.weights) > _EVEN * len(problem.weights)
        and is_costly(placement.density.backend_for(placement.points).price)
    )


def element_harms(
    problem: Problem, cloud: Cloud, name: str, held: Array, lines: PriorLines | None = None
) -> Array:
    """Those of `harms_beyond` for one variable, or NaN where gradients are lacking or dear."""
    columns = np.flatnonzero(problem.coordinates.owners == name)
    evaluate = prober_for(problem.placement.density, cloud, problem.budget)
    if evaluate.nudges is None and evaluate.has_gradient:
        with np.errstate(all="ignore"), suppress(BudgetExhausted):
            value = lines.values if lines else np.asarray
            return harms_beyond(evaluate, cloud, columns, held, value, problem.is_rough)
    return np.full(len(columns), np.nan)
