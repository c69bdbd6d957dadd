"""Effects that can pass through every one of their data, as the states of a series do.

Such data do not rule out a noise sd of zero, where they pin the effects: that is a second funnel.
What they say of the effects then depends on that sd, so it is read from the graph, and not fitted.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.graphs import substitute
from .effects import LARGEST_BASIS, Effect, names_in, observed_law
from .graph import ModelGraph
from .support import examples_of

# The coordinates stop narrowing at this share of the data's size, well above their rounding.
_LEAST_NOISE = 1e-9


def few_data(graph: ModelGraph) -> list[str]:
    """The observed variables that have no more elements than some free one."""
    most = max((np.prod(graph.shape(name)) for name in graph.free), default=0)
    return [name for name in graph.observed if 1 < np.prod(graph.shape(name)) <= most]


def with_noise(graph: ModelGraph, effect: Effect, observed: str) -> Effect | None:
    """The effect with its data's precision, if their mean is linear in it and their sd is free."""
    is_plain = not (graph.transform(effect.name) or effect.axis or effect.is_joint)
    if not is_plain or np.prod(graph.shape(observed)) > np.prod(effect.shape):
        return None
    if _users(graph, effect.name) != [observed] or not (law := observed_law(graph, observed)):
        return None
    y, mean, noise = law
    if not names_in([noise]) or effect.name in names_in([noise]) | names_in([y]):
        return None
    is_even = all(noise.broadcastable)
    roots = [x for x in explicit_graph_inputs([mean]) if x.name == effect.name]
    residual = y - substitute([mean], {x: pt.zeros(effect.shape, x.dtype) for x in roots})[0]
    weight = 1 / (noise**2 + (_LEAST_NOISE * abs(y).max()) ** 2)
    response, example = _response(graph, effect, mean + pt.zeros_like(y)), _example(effect)
    expected = response(example, 1)[0]
    if expected.shape == effect.shape and (is_even or effect.basis is None):
        slopes = response(np.ones_like(example), 0)[0]
        # In a basis, the precision is diagonal only if all its elements are alike.
        is_alike = effect.basis is None or np.allclose(slopes, slopes.flat[0])
        if is_alike and np.allclose(slopes * example[0], expected):
            return replace(effect, precision=weight * slopes**2, shift=weight * slopes * residual)
    can_turn = effect.basis is None and all(effect.scale.broadcastable) and is_even
    if can_turn and expected.ndim == len(effect.shape) == 1 and effect.shape[0] <= LARGEST_BASIS:
        slopes = response(np.eye(*effect.shape), 0)
        if np.allclose(example[0] @ slopes, expected):
            gains, basis = np.linalg.eigh(slopes @ slopes.T)
            precision, shift = weight * np.maximum(gains, 0), weight * pt.dot(slopes, residual)
            return replace(effect, precision=precision, shift=shift, basis=basis)
    return None


def _users(graph: ModelGraph, name: str) -> list[str]:
    """The other terms that depend on it directly."""
    variables, free = graph.model.named_vars, list(graph.free.values())
    return [
        term
        for term in graph.all_terms
        if variables[name] in set(ancestors(variables[term].owner.inputs, blockers=free))
    ]


def _example(effect: Effect) -> Array:
    return np.random.default_rng(0).normal(size=(1, *effect.shape))


def _response(graph: ModelGraph, effect: Effect, mean: Any) -> Callable[[Array, int], Array]:
    """How far given effects move the mean, at one of several examples of the other variables."""
    function = BatchedFunction([mean, effect.scale + pt.zeros(effect.shape)], as_they_are=True)
    examples = examples_of(graph, {effect.name, *function.input_names})

    def response(effects: Array, row: int) -> Array:
        held = {name: x[[row] * (len(effects) + 1)] for name, x in examples.items()}
        x = np.concatenate([0 * effects[:1], effects])
        with np.errstate(all="ignore"):
            if effect.unit is not None:
                x = x * effect.unit / function(held)[1]
            means = function(held | {effect.name: x})[0]
            return means[1:] - means[0]

    return response
