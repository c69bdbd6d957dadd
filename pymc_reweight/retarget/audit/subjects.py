"""The priors that state a belief, apart from those that are a model's structure."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import explicit_graph_inputs, toposort
from pytensor.tensor.shape import Shape, Shape_i

from ...backends.shapes import evaluate_constant
from ...model.fit import Fit
from ...model.graph import ModelGraph
from ...model.parts import present_prior
from ...model.usable import family_of, missing_density

NON_CENTRED = "It is the standardised part of a non-centred term, whose scale is audited instead."
# The last parameters of each family in its standard form.
_STANDARD = dict.fromkeys(["NormalRV", "StudentTRV", "LaplaceRV", "LogisticRV", "CauchyRV"], (0, 1))
_PRODUCTS = {"Mul", "TrueDiv", "Dot", "BatchedDot", "Einsum", "SolveTriangular"}


def reasons_to_skip(fit: Fit) -> dict[str, str]:
    """For each free variable whose prior is not audited by default, why."""
    graph, reasons = fit.graph, {}
    for name in graph.free:
        if name in graph.imputed:
            reasons[name] = "It stands for missing data."
        elif reason := missing_density(graph, name):
            reasons[name] = reason
        elif not fit.holds(name):
            reasons[name] = "The fit does not hold its draws."
        elif len(graph.sharing_density(name)) > 1:
            reasons[name] = "It has a density only together with other variables."
        elif parents := graph.parents(name):
            reasons[name] = f"Its prior is set by {', '.join(parents)}."
        elif is_non_centred(graph, name):
            reasons[name] = NON_CENTRED
    return reasons


def parameters_of(dist: Any) -> list[np.ndarray]:
    return evaluate_constant(*dist.owner.op.dist_params(dist.owner))


def is_non_centred(graph: ModelGraph, name: str) -> bool:
    """Whether the variable is standard, and is multiplied by a scale before anything else."""
    return _is_standard(graph, name) and _only_meets_scales(graph, name)


def _is_standard(graph: ModelGraph, name: str) -> bool:
    family = family_of(graph.free[name])
    if family not in (*_STANDARD, "ZeroSumNormalRV"):
        return False
    parameters = parameters_of(present_prior(graph, name).dist)
    if family == "ZeroSumNormalRV":
        return bool((parameters[0] == 1).all())
    is_vector = graph.free[name].type.ndim > 0
    return (is_vector or family == "NormalRV") and all(
        (found == wanted).all() for found, wanted in zip(parameters[-2:], _STANDARD[family])
    )


def _only_meets_scales(graph: ModelGraph, name: str) -> bool:
    """Looks at each operation in which the variable first meets another free variable."""
    outputs = [
        graph.term(term)
        for term in graph.all_terms
        if term != name and not missing_density(graph, term)
    ]
    sources = {x: {x.name} & set(graph.free) for x in explicit_graph_inputs(outputs)}
    # Those that are positive: bounded variables, and whatever passes through an exponential.
    scales = {x for x, names in sources.items() if any(graph.transform(n) for n in names)}
    meetings = []
    for node in toposort(outputs):
        own = [sources.get(x, set()) for x in node.inputs]
        kind = _kind(node.op)
        joined = set() if isinstance(node.op, Shape | Shape_i) else set().union(*own)
        others = [x for x, names in zip(node.inputs, own) if names and name not in names]
        if {name} in own and others:
            meetings.append(kind in _PRODUCTS and bool(scales.intersection(others)))
        sources |= dict.fromkeys(node.outputs, joined)
        if joined and (kind in ("Exp", "Softplus") or scales.intersection(node.inputs)):
            scales.update(node.outputs)
    return bool(meetings) and all(meetings)


def _kind(op: Any) -> str:
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", op)).__name__
