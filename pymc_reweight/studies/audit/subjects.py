"""The priors that state a belief, apart from those that are a model's structure."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import explicit_graph_inputs, toposort
from pytensor.tensor.shape import Shape, Shape_i

from ...backends.graphs import roots_of_values
from ...backends.shapes import evaluate_constant
from ...model.fit import Fit
from ...model.graph import ModelGraph
from ...model.parts import present_prior
from ...model.usable import family_of, missing_density

NON_CENTRED = "It is the standardised part of a non-centred term, whose scale is audited instead."
_POTENTIAL = "It may be prior or likelihood. power_scale can weaken or strengthen it."
# The last parameters of each family in its standard form.
_STANDARD = dict.fromkeys(["NormalRV", "StudentTRV", "LaplaceRV", "LogisticRV", "CauchyRV"], (0, 1))
_PRODUCTS = {"Mul", "TrueDiv", "Dot", "BatchedDot", "Einsum", "SolveTriangular"}


def reasons_to_skip(fit: Fit) -> dict[str, str]:
    """For each free variable and Potential that is not audited by default, why."""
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
        elif (parents := graph.parents(name)) and not has_fixed_scale(graph, name):
            reasons[name] = (
                f"Its prior depends on {', '.join(parents)}. No number in it was varied."
            )
        elif not parents and is_non_centred(graph, name):
            reasons[name] = NON_CENTRED
    return reasons | {
        name: _POTENTIAL for name in graph.potentials if name not in graph.joint_priors
    }


def parameters_of(dist: Any) -> list[np.ndarray]:
    return evaluate_constant(*dist.owner.op.dist_params(dist.owner))


def has_fixed_scale(graph: ModelGraph, name: str) -> bool:
    """Whether its spread about its centre is a number, and so a belief, wherever that centre is."""
    if family_of(graph.free[name]) not in _STANDARD:
        return False
    node = present_prior(graph, name).dist.owner
    scale = node.op.dist_params(node)[-1]
    return not any(x.name in graph.free for x in roots_of_values(graph.at_values([scale])))


def is_non_centred(graph: ModelGraph, name: str) -> bool:
    """Whether the variable is standard, and is multiplied by a scale before anything else.

    One number alone, such as a standardised effect, has no spread that a scale could learn.
    """
    return (
        np.prod(graph.shape(name)).item() > 1
        and _is_standard(graph, name)
        and _only_meets_scales(graph, name)
    )


def _is_standard(graph: ModelGraph, name: str) -> bool:
    family = family_of(graph.free[name])
    if family not in (*_STANDARD, "ZeroSumNormalRV"):
        return False
    parameters = parameters_of(present_prior(graph, name).dist)
    if family == "ZeroSumNormalRV":
        return bool((parameters[0] == 1).all())
    return all((found == wanted).all() for found, wanted in zip(parameters[-2:], _STANDARD[family]))


def _only_meets_scales(graph: ModelGraph, name: str) -> bool:
    """Looks at each operation in which the variable first meets another free variable."""
    outputs = [
        graph.term(term)
        for term in graph.all_terms
        if term != name and not missing_density(graph, term)
    ]
    sources = {x: {x.name} & set(graph.free) for x in explicit_graph_inputs(outputs)}
    # Those that are positive: bounded variables, and whatever passes through an exponential.
    scales = {x for x, names in sources.items() if any(_is_scale(graph, n) for n in names)}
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


def _is_scale(graph: ModelGraph, name: str) -> bool:
    """A fraction can only shrink what it multiplies, so it does not set that one's size."""
    return graph.transform(name) is not None and family_of(graph.free[name]) != "BetaRV"


def _kind(op: Any) -> str:
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", op)).__name__
