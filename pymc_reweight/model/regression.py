"""Recognise a regression, with or without a hierarchy.

Its likelihood has one mode along each parameter, so a search may stop once that has fallen far
enough. Any model that is not recognised is searched to the ends of its priors.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph.traversal import ancestors, toposort

from ..backends.graphs import kind_of
from .graph import PLAIN_FAMILIES, ModelGraph
from .support import support_of

# Each is log-concave in its linear predictor. A Student t is not.
_LIKELIHOODS = {
    "NormalRV",
    "LogNormalRV",
    "BernoulliRV",
    "BinomialRV",
    "PoissonRV",
    "ExponentialRV",
}
_PRIORS = PLAIN_FAMILIES | {"FlatRV", "HalfFlatRV", "TruncatedNormalRV", "ZeroSumNormalRV"}
_PRIORS |= {"RandomWalkRV"}
_WITH_SHAPES = {"StudentTRV", "HalfStudentTRV", "GammaRV", "InvGammaRV", "BetaRV"}
_REARRANGING = {"DimShuffle", "Identity", "ViewOp", "SpecifyShape", "Cast", "Reshape", "Alloc"}
_REARRANGING |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_LINEAR = {"Add", "Sub", "Neg", "Sum", "CumOp", "Join", "MakeVector"}
_LINKS, _POWERS = {"Exp", "Sigmoid"}, {"Pow", "Sqr", "Sqrt", "Reciprocal", "Abs", "Sign"}


class _Role(Enum):
    """A value is a `SCALE` if it is made of positive parameters by products and powers.

    A `PREDICTOR` is linear in those that have a sign, and a `MEAN` is one under a link.
    """

    SCALE, PREDICTOR, MEAN, OTHER = auto(), auto(), auto(), auto()


@dataclass(frozen=True)
class Regression:
    """The likelihood of each `linear` parameter goes on falling, however large that grows.

    That of a precision or of a log scale may level off.
    """

    linear: frozenset[str]


def regression_in(graph: ModelGraph) -> Regression | None:
    if graph not in _KNOWN:
        _KNOWN[graph] = _as_in_lender(graph) or _read(graph)
    return _KNOWN[graph]


def _as_in_lender(graph: ModelGraph) -> Regression | None:
    """A model whose own priors are plain, and keep their signs, need not be read again."""
    lenders = {name: graph.lender_of(name) for name in graph.all_terms}
    if (old := next(filter(None, lenders.values()), None)) is None:
        return None
    for name in (name for name, lender in lenders.items() if not lender):
        if name not in graph.free or kind_of(graph.free[name].owner.op) not in _PRIORS:
            return None
        if graph.parents(name) or _role_of(graph, name) != _role_of(old, name):
            return None
    return regression_in(old)


def _read(graph: ModelGraph) -> Regression | None:
    pairs = (graph.observed, _LIKELIHOODS), (graph.free, _PRIORS)
    if graph.potentials or not all(
        kind_of(rv.owner.op) in known for variables, known in pairs for rv in variables.values()
    ):
        return None
    roles = {rv: _role_of(graph, name) for name, rv in graph.free.items()}
    laws = [rv.owner for variables, _ in pairs for rv in variables.values()]
    bent = [x for law in laws if kind_of(law.op) in _WITH_SHAPES for x in law.inputs]
    for node in toposort([x for law in laws for x in law.inputs], blockers=list(roles)):
        kind = kind_of(node.op)
        if any(x in roles for x in node.inputs) and kind not in ("Shape", "Shape_i"):
            role = _result(node, [roles.get(x) for x in node.inputs])
            roles |= dict.fromkeys(node.outputs, role)
            is_bend = kind in {*_POWERS, *_WITH_SHAPES} or (kind in _LINKS and role is _Role.SCALE)
            bent += node.inputs if is_bend else node.inputs[1:] * (kind == "TrueDiv")
    if _Role.OTHER in roles.values():
        return None
    curved = set(ancestors(bent, blockers=graph.free.values()))
    return Regression(frozenset(name for name, rv in graph.free.items() if rv not in curved))


_KNOWN: WeakKeyDictionary[ModelGraph, Regression | None] = WeakKeyDictionary()


def _role_of(graph: ModelGraph, name: str) -> _Role:
    support = support_of(graph, name)
    is_positive = not support.parents and np.all(support.bounds({})[0] >= 0)
    return _Role.SCALE if is_positive else _Role.PREDICTOR


def _result(node: Any, roles: list[_Role | None]) -> _Role:
    """`roles` are those of its inputs, with None for data."""
    kind, varying = kind_of(node.op), [role for role in roles if role]
    if kind in _PRIORS:
        # The steps of a random walk.
        return _Role.PREDICTOR
    if kind in _REARRANGING and roles[0] and len(varying) == 1:
        return roles[0]
    if kind in _LINEAR and _Role.MEAN not in varying:
        return _Role.PREDICTOR
    if kind in _LINKS and varying != [_Role.MEAN]:
        return _Role.SCALE if node.inputs[0].ndim == 0 else _Role.MEAN
    if kind in _POWERS and varying == roles[:1] == [_Role.SCALE]:
        return _Role.SCALE if all(all(x.broadcastable) for x in node.inputs[1:]) else _Role.OTHER
    if kind in ("Mul", "Dot") or (kind == "TrueDiv" and roles[1] in (None, _Role.SCALE)):
        others = [role for role in varying if role is not _Role.SCALE]
        if len(others) <= 1:
            # Data may have either sign, and so may a sum of products.
            is_scale = kind != "Dot" and all(
                role or all(x.broadcastable) for x, role in zip(node.inputs, roles)
            )
            return others[0] if others else _Role.SCALE if is_scale else _Role.PREDICTOR
    return _Role.OTHER
