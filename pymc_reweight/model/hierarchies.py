"""Read a model's hierarchies from its graph.

An effect is a variable whose spread follows other variables. It is centred if its prior says so, as
in `Normal(mu, tau)`, and non-centred if the model multiplies it, as in `mu + tau * z`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort
from scipy.fft import dct

from ..arrays import Array
from ..backends.flags import without_compiler
from ..backends.graphs import beneath_views, lowered
from ..backends.program import traced_shapes
from ..backends.shapes import evaluate_constant
from .graph import ModelGraph
from .support import examples_of, support_of

# From a family's parameters, its location and scale in unconstrained space. The scale is the
# inverse root of the Fisher information, so that a standardised effect has a mean curvature of 1.
_FAMILIES: dict[str, Callable[..., tuple[Any, Any]]] = {
    "NormalRV": lambda mu, sigma: (mu, sigma),
    "LogNormalRV": lambda mu, sigma: (mu, sigma),
    "SkewNormalRV": lambda mu, sigma, alpha: (mu, sigma),
    "GumbelRV": lambda mu, beta: (mu, beta),
    "LaplaceRV": lambda mu, b: (mu, b),
    "LogisticRV": lambda mu, s: (mu, 3**0.5 * s),
    "CauchyRV": lambda alpha, beta: (alpha, 2**0.5 * beta),
    "StudentTRV": lambda nu, mu, sigma: (mu, sigma * pt.sqrt((nu + 3) / (nu + 1))),
    "ZeroSumNormalRV": lambda sigma, shape: (0 * sigma, sigma),
    "GammaRV": lambda alpha, scale: (pt.log(alpha * scale), alpha**-0.5),
    "InvGammaRV": lambda alpha, beta: (pt.log(beta / alpha), alpha**-0.5),
    "CARRV": lambda mu, w, alpha, tau, _: (mu, (tau * w.sum(axis=-1)) ** -0.5),
    "BetaRV": lambda a, b: (pt.log(a / b), pt.sqrt((a + b + 1) / (a * b))),
}
# An exponential rounds its argument, and a large shape's terms cancel to the square of the scale.
_LEAST_SCALES = {"LogNormalRV": 1e-12, "GammaRV": 1e-6, "InvGammaRV": 1e-6, "BetaRV": 1e-6}
_ZERO = pt.constant(np.float64(0))
_MULTIVARIATE = ("MvNormalRV", "MvStudentTRV")
_PRODUCTS = ("Dot", "Dot22", "Matmul")
_UNCHANGED = ("SpecifyShape", "ViewOp", "Cast", "Identity")
_LINEAR = ("Mul", "Neg", "DimShuffle", "Reshape", "CumOp", *_PRODUCTS)
# Each correlated component adds its own steps to the graph.
_MOST_COMPONENTS = 6
# A basis is a dense matrix, which every evaluation multiplies by.
LARGEST_BASIS = 1000


@dataclass(frozen=True, eq=False)
class Effect:
    """A variable that enters the model as `loc + scale * z`, with z of a fixed law.

    Attributes:
        shape: That of the variable's unconstrained values.
        loc, scale: Graphs of the model's variables.
        unit: If the effect is non-centred, the variable itself is `unit * z`.
        axis: The axis of any correlated components, -1 or -2. `scale` is then a triangular factor.
        basis: An orthogonal matrix. `scale` then applies to the last axis in that basis.
        least_scale: Below this, rounding swamps the variable's density even at a `loc` of 0.
        is_cholesky: It is a packed Cholesky factor, whose rows are their own scales.
    """

    name: str
    shape: tuple[int, ...]
    loc: Any
    scale: Any
    unit: float | None = None
    axis: int | None = None
    basis: Array | None = None
    least_scale: float = 0.0
    is_cholesky: bool = False

    @property
    def is_centred(self) -> bool:
        return self.unit is None

    @property
    def scale_names(self) -> set[str]:
        return {self.name} if self.is_cholesky else _names_in([self.scale])

    @property
    def parents(self) -> set[str]:
        return _names_in([self.loc, self.scale])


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
    for effect in filter(None, (_non_centred(graph, name, clients) for name in candidates)):
        try:
            TopologicalSorter(wider := needs | {effect.name: effect.parents}).prepare()
        except CycleError:
            # In a product of two vectors, only one can be the other's scale.
            continue
        needs, found[effect.name] = wider, effect
    # Sorted, since the order of a set differs from one process to the next.
    order = TopologicalSorter({name: sorted(parents) for name, parents in needs.items()})
    return [found[name] for name in order.static_order() if name in found]


def centred_effects(graph: ModelGraph, names: Iterable[str]) -> list[Effect]:
    """These can be read from the priors alone."""
    free, found = set(graph.free.values()), []
    for name in names:
        is_cholesky = type(graph.transform(name)).__name__ == "CholeskyCovPacked"
        has_parents = not free.isdisjoint(ancestors(graph.free[name].owner.inputs))
        if not (is_cholesky or has_parents) or not _may_be_effect(graph, name):
            continue
        if is_cholesky:
            found.append(Effect(name, graph.shape(name), _ZERO, _ZERO, is_cholesky=True))
        elif (effect := _law(graph, name)) and effect.scale_names:
            found.append(effect)
    return found


def _may_be_effect(graph: ModelGraph, name: str) -> bool:
    if graph.is_discrete(name) or name in graph.imputed or name in graph.pins:
        return False
    return bool(np.prod(graph.shape(name)) > 1) and not support_of(graph, name).is_cut


def _law(graph: ModelGraph, name: str) -> Effect | None:
    """The variable's own prior, if that is a known family under its usual transform."""
    support = support_of(graph, name)
    with without_compiler():
        rv, order = beneath_views(lowered(graph.given_parents(name))[0])
        if support.region is not support.own or rv.owner is None:
            return None
        family, shape = type(rv.owner.op).__name__, support.region.point_shape
        # A CAR's matrix may be sparse.
        is_dense = not any(hasattr(x.type, "format") for x in rv.owner.inputs)
        if family in _FAMILIES and is_dense:
            loc, scale = (_arranged(x, order) for x in _location_and_scale(rv))
            return Effect(name, shape, loc, scale, least_scale=_LEAST_SCALES.get(family, 0.0))
        if order != tuple(sorted(order)):
            return None
        if family in _MULTIVARIATE and shape[-1] <= _MOST_COMPONENTS:
            mean, covariance = _parameters(rv)[-2:]
            return Effect(name, shape, mean, pt.linalg.cholesky(covariance), axis=-1)
        if family == "AutoRegressiveRV" and not rv.owner.op.constant_term:
            return _autoregression(name, shape, *rv.owner.op.dist_params(rv.owner)[1:3])
        if family == "RandomWalkRV" and shape[-1] <= LARGEST_BASIS:
            return _random_walk(name, shape, rv.owner.op.dist_params(rv.owner)[1])
    return None


def _parameters(rv: Any) -> list[Any]:
    return [pt.cast(x, "float64") for x in rv.owner.op.dist_params(rv.owner)]


def _location_and_scale(rv: Any) -> tuple[Any, Any]:
    return _FAMILIES[type(rv.owner.op).__name__](*_parameters(rv))


def _arranged(x: Any, order: tuple[int, ...]) -> Any:
    return pt.atleast_Nd(x, n=len(order)).transpose(order)


def _random_walk(name: str, shape: tuple[int, ...], steps: Any) -> Effect | None:
    """In the cosine basis, a walk's prior makes each frequency independent of the others."""
    if type(steps.owner.op).__name__ not in _FAMILIES:
        return None
    drift, step = (pt.atleast_Nd(x, n=len(shape)) for x in _location_and_scale(steps))
    if not (drift.broadcastable[-1] and step.broadcastable[-1]):
        return None
    k = np.arange(shape[-1])
    # The steps say nothing about the walk's mean, which is the first frequency.
    gain = np.append(0, 0.5 / np.sin(np.pi * k[1:] / (2 * len(k))))
    basis = dct(np.eye(len(k)), norm="ortho")
    return Effect(name, shape, drift * k, step * gain + (k == 0), basis=basis)


def _autoregression(name: str, shape: tuple[int, ...], sigma: Any, first: Any) -> Effect | None:
    """The whole series shrinks with `sigma` only if its first values do, as stationary ones do."""
    if not _names_in([sigma]) <= _names_in([first]):
        return None
    return Effect(name, shape, _ZERO, pt.shape_padright(pt.cast(sigma, "float64")))


def _non_centred(graph: ModelGraph, name: str, clients: Mapping[Any, list[Any]]) -> Effect | None:
    law = _law(graph, name)
    if law is None or law.parents or law.axis or law.basis is not None:
        return None
    loc, scale = evaluate_constant(law.loc, law.scale)
    is_linear = (is_plain := graph.transform(name) is None) or law.shape != graph.shape(name)
    if loc.any() or np.ptp(scale) or not is_linear:
        return None
    unit, roots = float(scale.flat[0]), (x for x in clients if x.owner is None and x.name == name)
    order = "same" if is_plain else "mixed"
    for factor, axis in filter(None, (_multiplier(x, law.shape, clients, order) for x in roots)):
        if axis is None or _is_square(graph, factor):
            return replace(law, loc=_ZERO, scale=unit * factor, unit=unit, axis=axis)
    return None


def _is_square(graph: ModelGraph, matrix: Any) -> bool:
    example = {name: x[0] for name, x in examples_of(graph, _names_in([matrix])).items()}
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
        kind, output = _kind(node), node.outputs[0]
        found: tuple[Any, int | None] | None = None
        others = [other for other in node.inputs if other is not x]
        if _names_in(others):
            if kind == "Mul" and (factor := _factor(others, shape, order)) is not None:
                further = _multiplier(output, shape, clients, order)
                found = (factor * further[0] if further and not further[1] else factor), None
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


def _matrix(
    is_left: bool, matrix: Any, shape: tuple[int, ...], order: str
) -> tuple[Any, int] | None:
    axis = -1 if is_left == (order == "same") else -2
    if order == "mixed" or shape[axis] > _MOST_COMPONENTS:
        return None
    return (matrix.T if is_left else matrix), axis


def _kind(node: Any) -> str:
    op = getattr(node.op, "core_op", getattr(node.op, "scalar_op", node.op))
    return type(op).__name__


def _names_in(graphs: list[Any]) -> set[str]:
    return {x.name for x in explicit_graph_inputs(graphs)}
