"""Effects that can pass through every one of their data, as the states of a series do.

Such data do not rule out a noise sd of zero, where they pin the effects: that is a second funnel.
What they say of the effects then depends on that sd, so it is read from the graph, and not fitted.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from scipy.linalg import block_diag, eigh

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.graphs import substitute
from .effects import LARGEST_BASIS, Effect, Noise, names_in, observed_law
from .graph import ModelGraph
from .support import examples_of


def few_data(graph: ModelGraph) -> list[str]:
    """The observed variables that have no more elements than some free one."""
    most = max((np.prod(graph.shape(name)) for name in graph.free), default=0)
    return [name for name in graph.observed if 1 < np.prod(graph.shape(name)) <= most]


def unread_noise(graph: ModelGraph, effects: Mapping[str, Effect]) -> set[str]:
    """The variables in a noise sd whose data may have such a funnel, which `effects` leave."""
    names = set()
    for observed in few_data(graph):
        if law := observed_law(graph, observed):
            size, sources = np.prod(graph.shape(observed)), names_in([law[1]])
            is_read = any(effects[name].noise for name in sources & set(effects))
            if not is_read and any(np.prod(graph.shape(name)) >= size for name in sources):
                names |= names_in([law[2]])
    return names


def with_noise(graph: ModelGraph, effect: Effect, observed: str) -> Effect | None:
    """The effect with its data's noise, if their mean is linear in it and their sd is free."""
    is_plain = not (graph.transform(effect.name) or effect.axis)
    if not is_plain or np.prod(graph.shape(observed)) > np.prod(effect.shape):
        return None
    if _users(graph, effect.name) != [observed] or not (law := observed_law(graph, observed)):
        return None
    y, mean, sd = law
    if not names_in([sd]) or effect.name in names_in([sd]):
        return None
    roots = [x for x in explicit_graph_inputs([mean]) if x.name == effect.name]
    residual = y - substitute([mean], {x: pt.zeros(effect.shape, x.dtype) for x in roots})[0]
    precision, share = sd**-2.0, sd.min() / (abs(y) + abs(residual)).max()
    data = _Data(graph, effect, mean + pt.zeros_like(y), precision)
    example = np.random.default_rng(0).normal(size=effect.shape)
    (expected,) = data.response(example[None], 1)
    # In a basis, the data's precision is diagonal only if all its elements are alike.
    is_free = effect.basis is None and not effect.is_joint
    if expected.shape == effect.shape and (is_free or precision.broadcastable[-1:] != (False,)):
        (slopes,) = data.response(np.ones((1, *effect.shape)), 0)
        if np.allclose(slopes * example, expected) and (is_free or np.allclose(slopes, 1)):
            noise = Noise(precision * slopes**2, precision * slopes * residual, share)
            return replace(effect, noise=noise)
    if expected.ndim == len(effect.shape) == 1 and effect.shape[0] <= LARGEST_BASIS:
        slopes, shares = data.response(np.eye(*effect.shape), 0), data.precisions
        shares = shares / shares.mean(axis=1, keepdims=True)
        if np.allclose(example @ slopes, expected) and np.allclose(shares, shares[0]):
            shift, coupling = pt.dot(slopes, precision * residual), slopes * shares[0] @ slopes.T
            is_diagonal = is_free and not np.triu(coupling, 1).any()
            if is_diagonal or not is_free or all(effect.scale.broadcastable):
                return replace(effect, noise=Noise(precision.mean(), shift, share, coupling))
    return None


def turned(effect: Effect, values: Mapping[str, Array]) -> Effect:
    """In a basis that makes the data's precision diagonal, and the prior's about `values`."""
    if not effect.noise or (coupling := effect.noise.coupling) is None:
        return effect
    basis, tail = np.eye(len(coupling)) if effect.basis is None else effect.basis, effect.order
    turn = basis.T @ coupling @ basis
    if np.allclose(turn, np.diag(turn.diagonal()), atol=1e-12 * turn.max()):
        return effect
    (scales,) = BatchedFunction([effect.scale])(values)
    if effect.is_joint:
        typical = (scales / np.trace(scales, axis1=1, axis2=2)[:, None, None]).mean(axis=0)
        prior = np.linalg.inv(basis.T @ typical @ basis)[tail:, tail:]
    else:
        scales = scales.reshape(len(scales), -1) + np.zeros(len(basis))
        # A part with a fixed scale, such as a walk's mean, must stay apart from those that shrink.
        shrinks = np.ptp(scales, axis=0) > 0
        prior = np.diag(np.where(shrinks, 1, 1e-12) / np.median(scales, axis=0) ** 2)[tail:, tail:]
    data = turn[tail:, tail:] / turn.trace()
    turn = block_diag(np.eye(tail), eigh(data, data + prior / prior.trace())[1])
    turn /= np.linalg.norm(turn, axis=0)
    turn[:, tail:] /= np.exp(np.linalg.slogdet(turn)[1] / len(data))
    is_kept = effect.is_joint or all(effect.scale.broadcastable)
    scale = effect.scale if is_kept else pt.dot(effect.scale**-2.0, turn**2) ** -0.5
    return replace(effect, basis=basis @ turn, scale=scale)


def _users(graph: ModelGraph, name: str) -> list[str]:
    """The other terms that depend on it directly. Missing data say nothing of it."""
    variables, free = graph.model.named_vars, list(graph.free.values())
    return [
        term
        for term in graph.all_terms
        if term not in graph.imputed
        and variables[name] in set(ancestors(variables[term].owner.inputs, blockers=free))
    ]


class _Data:
    """The data's mean and precision, at several examples of the model's variables."""

    def __init__(self, graph: ModelGraph, effect: Effect, mean: Any, precision: Any) -> None:
        self._name = effect.name
        multiplier = 1.0 if effect.is_centred else effect.scale / effect.unit
        outputs = [mean, multiplier + pt.zeros(effect.shape), precision + 0 * mean]
        self._function = BatchedFunction(outputs, as_they_are=True)
        self._examples = examples_of(graph, {effect.name, *self._function.input_names})
        with np.errstate(all="ignore"):
            _, self._multipliers, self.precisions = self._function(self._examples)

    def response(self, effects: Array, row: int) -> Array:
        """How far each of `effects` moves the mean, at the example in `row`."""
        held = {name: x[[row] * (len(effects) + 1)] for name, x in self._examples.items()}
        with np.errstate(all="ignore"):
            x = np.concatenate([0 * effects[:1], effects]) / self._multipliers[row]
            means = self._function(held | {self._name: x})[0]
            return means[1:] - means[0]
