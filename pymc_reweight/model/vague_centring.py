"""Coordinates for a vector of rates under a vague Gamma prior.

The log of a rate with no events has a flat tail that is 1 / shape long, and ends at a wall that is
about 1 thick. No step size suits both. Here that tail is drawn in by a second logarithm, which
leaves a Gumbel of unit width whatever the shape.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy.special import wrightomega

from ..arrays import Array
from ..backends.graphs import beneath_views, lowered
from ..backends.shapes import evaluate_constant
from .centring import Centring
from .effects import ZERO, Effect, names_in
from .graph import ModelGraph
from .usable import family_of

# Below this shape, a Gamma or inverse gamma prior is one of those that are meant to say nothing.
VAGUE_SHAPE = 0.5
# The outermost of a sound fit's draws lie within this of their wall, on the log scale.
_STUCK = 10.0
_TAIL_SIDES = {"GammaRV": -1, "InvGammaRV": 1}


def vague_rates(graph: ModelGraph, name: str) -> Effect | None:
    """None unless it has such a prior, with a fixed shape, under PyMC's usual transform."""
    side = _TAIL_SIDES.get(family_of(graph.free[name]))
    if side is None or type(graph.transform(name)).__name__ != "LogTransform":
        return None
    node = beneath_views(lowered(graph.given_parents(name))[0])[0].owner
    shape = node.op.dist_params(node)[0]
    if names_in([shape]) or evaluate_constant(shape)[0].min() >= VAGUE_SHAPE:
        return None
    return Effect(name, graph.shape(name), ZERO, ZERO, long_tail=side)


def at_its_wall(effect: Effect, values: Mapping[str, Array]) -> Effect:
    """With the outermost of the draws as its `loc`."""
    if not effect.long_tail:
        return effect
    logs = np.log(values[effect.name])
    return replace(effect, loc=pt.constant(logs.max(0) if effect.long_tail < 0 else logs.min(0)))


def wall_by_gradients(effect: Effect, slopes_at: Callable[[Array], Array]) -> Any:
    """A `loc` at each element's wall, if stuck draws have put some far from theirs, or else None.

    `slopes_at` gives the density's gradient in this effect, at given coordinates.
    """
    depths = effect.long_tail * effect.loc.data
    low, high = np.zeros(effect.shape), depths - depths.min()
    if high.max() < _STUCK:
        return None
    high += _STUCK
    while (high - low).max() > 1:
        is_past = slopes_at(middle := (low + high) / 2) < -1
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    return pt.constant(effect.loc.data - effect.long_tail * low) if low.max() > _STUCK else None


class VagueCentring(Centring):
    """The log lies w - exp(-w) from `loc`, on the side away from its tail. It needs no fitting."""

    def __init__(self, effect: Effect) -> None:
        self.effect, self.inputs = effect, []

    def input_values(self, count: int) -> dict[str, Array]:
        return {}

    def backward(self, point: Any) -> tuple[Any, Any]:
        x = self.effect.loc - self.effect.long_tail * (point - pt.exp(-point))
        return point.type.filter_variable(x.astype(point.dtype)), pt.softplus(-point).sum()

    def forward(self, x: Array, values: Mapping[str, Array]) -> Array:
        distance = self.effect.long_tail * (self.effect.loc.data - x)
        return distance + wrightomega(-distance)
