"""Recognise a regression, with or without a hierarchy.

No change of sign leaves its likelihood as it is. Without a hierarchy, and under log-concave priors,
that has one mode in each coefficient. With one it can have two, where precise groups agree and
others lie far away.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph.traversal import ancestors, toposort

from ..backends.graphs import REARRANGING, kind_of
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
_LOG_CONCAVE = {"NormalRV", "HalfNormalRV", "TruncatedNormalRV", "ZeroSumNormalRV", "LaplaceRV"}
_LOG_CONCAVE |= {"ExponentialRV", "UniformRV", "FlatRV", "HalfFlatRV"}
_REARRANGING = REARRANGING | {"Cast", "Alloc"}
_LINEAR = {"Add", "Sub", "Neg", "Sum", "CumOp", "Join", "MakeVector"}
_LINKS, _POWERS = {"Exp", "Sigmoid"}, {"Pow", "Sqr", "Sqrt", "Reciprocal", "Abs", "Sign"}


class _Role(Enum):
    """A value is a `SCALE` if it is made of positive parameters by products and powers.

    A `PREDICTOR` is linear in those that have a sign, and a `MEAN` is one under a link.
    """

    SCALE, PREDICTOR, MEAN, OTHER = auto(), auto(), auto(), auto()


@dataclass(frozen=True)
class Regression:
    """Its `coefficients` are listed only if it has no hierarchy."""

    coefficients: frozenset[str]


def has_one_mode(graph: ModelGraph, name: str) -> bool:
    """Whether the marginal likelihood of each element of `name` is known to have one mode."""
    if not (regression := regression_in(graph)) or name not in regression.coefficients:
        return False
    # A vector's other elements are integrated over their own prior.
    others = regression.coefficients - ({name} if np.prod(graph.shape(name)) == 1 else set())
    return all(kind_of(graph.free[other].owner.op) in _LOG_CONCAVE for other in others)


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
    if graph.potentials or any(kind_of(rv.owner.op) not in _PRIORS for rv in graph.free.values()):
        return None
    roles = _roles(graph, [*graph.observed.values(), *graph.free.values()])
    return None if roles is None else Regression(_coefficients(graph, roles))


def has_log_concave_prior(graph: ModelGraph, name: str) -> bool:
    return kind_of(graph.free[name].owner.op) in _LOG_CONCAVE and not graph.parents(name)


def has_plain_likelihood(graph: ModelGraph) -> bool:
    """Whether the likelihood is a regression's, whatever the priors are."""
    return _roles(graph, list(graph.observed.values())) is not None


def _roles(graph: ModelGraph, variables: list[Any]) -> dict[Any, _Role] | None:
    """Those of all that feeds these variables. None if any has no place in a regression."""
    if any(kind_of(rv.owner.op) not in _LIKELIHOODS for rv in graph.observed.values()):
        return None
    roles = {rv: _role_of(graph, name) for name, rv in graph.free.items()}
    laws = [rv.owner for rv in variables]
    for node in toposort([x for law in laws for x in law.inputs], blockers=list(roles)):
        if any(x in roles for x in node.inputs) and kind_of(node.op) not in ("Shape", "Shape_i"):
            roles |= dict.fromkeys(node.outputs, _result(node, [roles.get(x) for x in node.inputs]))
    return None if _Role.OTHER in roles.values() else roles


def _coefficients(graph: ModelGraph, roles: dict[Any, _Role]) -> frozenset[str]:
    """Empty, unless the predictors are linear in them and all else is one number for the noise."""
    free: list[Any] = list(graph.free.values())
    means: list[Any] = []
    scales: list[Any] = []
    for rv in graph.observed.values():
        parameters = rv.owner.op.dist_params(rv.owner)
        count = 1 if "Normal" in kind_of(rv.owner.op) else len(parameters)
        means, scales = [*means, *parameters[:count]], [*scales, *parameters[count:]]
    for node in toposort(means, blockers=free):
        kind, varying = kind_of(node.op), [x in roles for x in node.inputs]
        is_by_data = (kind in ("Mul", "Dot") and sum(varying) == 1) or (
            kind == "TrueDiv" and not varying[1]
        )
        is_link = kind in _LINKS and not scales and roles.get(node.outputs[0]) is _Role.MEAN
        if node.outputs[0] in roles and not (
            kind in {*_REARRANGING, *_LINEAR} or is_by_data or is_link
        ):
            return frozenset()
    used = set(ancestors(means, blockers=free))
    noises = [name for name, rv in graph.free.items() if rv not in used]
    is_apart = used.isdisjoint(set(free).intersection(ancestors(scales, blockers=free)))
    if any(map(graph.parents, graph.free)) or sum(np.prod(graph.shape(n)) for n in noises) > 1:
        return frozenset()
    return frozenset(graph.free.keys() - set(noises) if is_apart else ())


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
