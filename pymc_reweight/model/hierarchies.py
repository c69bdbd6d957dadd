"""Read a model's hierarchies from its graph.

An effect is a variable whose spread follows other variables. It is centred if its prior says so, as
in `Normal(mu, tau)`, and non-centred if the model multiplies it, as in `mu + tau * z`.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from itertools import product
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from ..backends.graphs import kind_of
from ..backends.program import traced_shapes
from ..backends.shapes import evaluate_constant
from .effects import MOST_COMPONENTS, ZERO, Effect, law_of, names_in
from .graph import ModelGraph
from .noise import few_data, with_noise
from .support import examples_of, support_of
from .vague_centring import vague_rates

_PRODUCTS = ("Dot", "Dot22", "Matmul")
_UNCHANGED = ("SpecifyShape", "ViewOp", "Cast", "Identity")
_LINEAR = ("Mul", "Neg", "DimShuffle", "Reshape", "CumOp", *_PRODUCTS)


def effects_of(graph: ModelGraph, names: Iterable[str] | None = None) -> list[Effect]:
    """The effects among `names`, each after those that it depends on."""
    names = list(graph.free if names is None else names)
    found = {effect.name: effect for effect in centred_effects(graph, names)}
    candidates = [name for name in names if name not in found and _may_be_effect(graph, name)]
    if not (found or candidates):
        return []
    needs = {name: set(support_of(graph, name).parents) for name in graph.free}
    needs |= {name: effect.parents for name, effect in found.items()}
    clients = _clients(graph) if candidates else {}

    def take(effect: Effect | None) -> None:
        # Of two vectors in a product or a sum, only one can follow the other.
        with suppress(CycleError):
            if effect:
                TopologicalSorter(needs | {effect.name: effect.parents}).prepare()
                needs[effect.name], found[effect.name] = effect.parents, effect

    for name in candidates:
        take(_non_centred(graph, name, clients))
    for observed, effect in product(few_data(graph) if found else (), list(found.values())):
        take(with_noise(graph, effect, observed))
    if any(effect.noise for effect in found.values()):
        # Missing data narrow with the noise too.
        for name in set(names).intersection(graph.imputed):
            take(law_of(graph, name))
    for effect in vague_effects(graph, candidates):
        take(effect)
    # Sorted, since the order of a set differs from one process to the next.
    order = TopologicalSorter({name: sorted(parents) for name, parents in needs.items()})
    return [found[name] for name in order.static_order() if name in found]


def effects_with_funnels(graph: ModelGraph) -> list[Effect]:
    """Without reading the likelihood, where its data are too many to matter."""
    if not few_data(graph):
        return centred_effects(graph, graph.free)
    return [each for each in effects_of(graph) if each.narrows]


def centred_effects(graph: ModelGraph, names: Iterable[str]) -> list[Effect]:
    """These can be read from the priors alone."""
    free, found = set(graph.free.values()), []
    for name in names:
        is_cholesky = type(graph.transform(name)).__name__ == "CholeskyCovPacked"
        has_parents = not free.isdisjoint(ancestors(graph.free[name].owner.inputs))
        if not (is_cholesky or has_parents) or not _may_be_effect(graph, name):
            continue
        if is_cholesky:
            found.append(Effect(name, graph.shape(name), ZERO, ZERO, is_cholesky=True))
        elif (effect := law_of(graph, name)) and effect.scale_names:
            found.append(effect)
    return found


def vague_effects(graph: ModelGraph, names: Iterable[str]) -> list[Effect]:
    """Vectors of rates whose logs have long tails. A scalar's is left to the scan and its jumps."""
    found = (vague_rates(graph, name) for name in names)
    return [effect for effect in found if effect and _may_be_effect(graph, effect.name)]


def _may_be_effect(graph: ModelGraph, name: str) -> bool:
    if graph.is_discrete(name) or name in graph.imputed or name in graph.pins:
        return False
    return bool(np.prod(graph.shape(name)) > 1) and not support_of(graph, name).is_cut


def _non_centred(graph: ModelGraph, name: str, clients: Mapping[Any, list[Any]]) -> Effect | None:
    law = law_of(graph, name)
    if law is None or law.parents or law.axis or law.is_joint or law.order or law.basis is not None:
        return None
    loc, scale = evaluate_constant(law.loc, law.scale)
    is_plain = (transform := graph.transform(name)) is None
    is_linear = is_plain or "ZeroSum" in type(transform).__name__
    if loc.any() or np.ptp(scale) or not is_linear:
        return None
    unit, roots = float(scale.flat[0]), (x for x in clients if x.owner is None and x.name == name)
    order = "same" if is_plain else "mixed"
    for factor, axis in filter(None, (_multiplier(x, law.shape, clients, order) for x in roots)):
        if axis is None or _is_square(graph, factor):
            return replace(law, loc=ZERO, scale=unit * factor, unit=unit, axis=axis)
    return None


def _is_square(graph: ModelGraph, matrix: Any) -> bool:
    example = {name: x[0] for name, x in examples_of(graph, names_in([matrix])).items()}
    return len(set(traced_shapes([matrix], example).get(matrix, ()))) == 1


def _clients(graph: ModelGraph) -> dict[Any, list[Any]]:
    """The nodes that use each variable, in the terms that may hold an effect."""
    clients = defaultdict(list)
    for node in toposort([graph.term(name) for name in graph.all_terms]):
        for x in node.inputs:
            clients[x].append(node)
    return dict(clients)


def _multiplier(
    x: Any, shape: tuple[int, ...], clients: Mapping[Any, list[Any]], order: str
) -> tuple[Any, int | None] | None:
    """What the model multiplies `x` by, and the axis on which that acts if it is a matrix.

    The elements of `x` are in the "same" `order` as the variable's, "transposed" or "mixed".
    """
    for node in clients.get(x, ()):
        kind, output = kind_of(node.op), node.outputs[0]
        found: tuple[Any, int | None] | None = None
        others = [other for other in node.inputs if other is not x]
        if kind == "TrueDiv" and node.inputs[0] is x:
            # As in z / sqrt(precision).
            kind, others = "Mul", [1 / other for other in others]
        if names_in(others):
            if kind == "Mul" and (factor := _factor(others, shape, order)) is not None:
                further = _multiplier(output, shape, clients, order)
                found = (factor * further[0] if further and not further[1] else factor), None
            elif kind in _PRODUCTS and (factor := _scalar_in(others[0])) is not None:
                found = factor, None
            elif kind in _PRODUCTS and len(shape) == x.ndim == others[0].ndim == 2:
                found = _matrix(node.inputs[0] is x, others[0], shape, order)
        elif kind in _UNCHANGED:
            found = _multiplier(output, shape, clients, order)
        elif kind == "DimShuffle" and node.op.new_order == (1, 0) and order == "same":
            found = _multiplier(output, shape, clients, "transposed")
        elif kind in _LINEAR or "Subtensor" in kind:
            found = _multiplier(output, shape, clients, "mixed")
        if found:
            return found
    return None


def _factor(others: list[Any], shape: tuple[int, ...], order: str) -> Any:
    factor = pt.mul(*others) if len(others) > 1 else others[0]
    if all(factor.broadcastable):
        return factor.squeeze()
    if order == "mixed" or factor.ndim != len(shape):
        return None
    factor = factor.T if order == "transposed" else factor
    return factor if all(one or n > 1 for one, n in zip(factor.broadcastable, shape)) else None


def _scalar_in(matrix: Any) -> Any:
    """The number that scales a fixed matrix, as in `tau * chol @ z`."""
    if not matrix.owner or kind_of(matrix.owner.op) != "Mul":
        return None
    factor = pt.mul(1.0, *(x for x in matrix.owner.inputs if names_in([x])))
    return factor.squeeze() if all(factor.broadcastable) else None


def _matrix(
    is_left: bool, matrix: Any, shape: tuple[int, ...], order: str
) -> tuple[Any, int] | None:
    axis = -1 if is_left == (order == "same") else -2
    if order == "mixed" or shape[axis] > MOST_COMPONENTS:
        return None
    return (matrix.T if is_left else matrix), axis
