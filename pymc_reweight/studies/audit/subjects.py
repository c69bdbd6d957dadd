"""The priors that state a belief, apart from those that are a model's structure."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.graph.traversal import explicit_graph_inputs, toposort
from pytensor.tensor.shape import Shape, Shape_i

from ...backends.chooser import BatchedFunction
from ...backends.graphs import kind_of, roots_of_values
from ...backends.shapes import evaluate_constant
from ...model.effects import names_in
from ...model.fit import Fit
from ...model.graph import ModelGraph
from ...model.hierarchies import effects_of
from ...model.parts import present_prior
from ...model.usable import family_of, first_missing_density, missing_density
from .potentials import potentials_to_skip

NON_CENTRED = "It is the standardised part of a non-centred term, whose scale is audited instead."
# The last parameters of each family in its standard form.
_STANDARD = dict.fromkeys(["NormalRV", "StudentTRV", "LaplaceRV", "LogisticRV", "CauchyRV"], (0, 1))
_PRODUCTS = {"Mul", "TrueDiv", "Dot", "BatchedDot", "Einsum", "SolveTriangular"}
# With fewer effects to each scale, there is no population whose tails could matter.
_EFFECTS_PER_SCALE = 3


@dataclass(frozen=True)
class Hierarchy:
    """Normal `effects` whose spread is learnt.

    Attributes:
        owner: The prior under which their tails are audited: their own or, if they are
            non-centred, that of their scale.
        spreads: The variables that measure their spread, or follow it and not the effects.
    """

    effects: str
    owner: str
    spreads: frozenset[str]
    is_centred: bool


def hierarchies_in(fit: Fit, skipped: dict[str, str]) -> list[Hierarchy]:
    graph, found = fit.graph, []
    if first_missing_density(graph, graph.all_terms) or not all(map(fit.holds, graph.free)):
        return []
    for effect in effects_of(graph):
        name, scales = effect.name, names_in([effect.scale])
        if family_of(graph.free[name]) != "NormalRV" or not scales or not _feeds(graph, name):
            continue
        (widths,) = fit.evaluate(BatchedFunction([effect.scale]), fit.probe_rows[:1])
        if len(np.unique(widths)) * _EFFECTS_PER_SCALE > np.prod(effect.shape):
            continue
        above = [n for n in graph.with_ancestors(scales) if n not in skipped]
        owner = name if effect.is_centred else above[-1] if above else name
        inputs = {key: names_in([graph.output(key)]) for key in graph.deterministics}
        derived = {key for key, names in inputs.items() if names & scales and name not in names}
        found.append(Hierarchy(name, owner, frozenset(scales | derived), effect.is_centred))
    return found


def reasons_to_skip(fit: Fit) -> dict[str, str]:
    """For each free variable and Potential that states no number to vary, why."""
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
        elif (parents := graph.parents(name)) and not _has_fixed_part(graph, name):
            reasons[name] = (
                f"Its prior depends on {', '.join(parents)}. No number in it was varied."
            )
        elif not parents and is_non_centred(graph, name):
            reasons[name] = NON_CENTRED
    return reasons | potentials_to_skip(fit)


def _has_fixed_part(graph: ModelGraph, name: str) -> bool:
    if family_of(graph.free[name]) != "MixtureRV":
        return has_fixed_scale(graph, name)
    node = present_prior(graph, name).dist.owner
    return not _follows_a_variable(graph, node.op.dist_params(node)[1:])


def has_fixed_scale(graph: ModelGraph, name: str) -> bool:
    """Whether its spread about its centre is a number, and so a belief, wherever that centre is."""
    if family_of(graph.free[name]) not in _STANDARD:
        return False
    node = present_prior(graph, name).dist.owner
    return not _follows_a_variable(graph, node.op.dist_params(node)[-1:])


def _follows_a_variable(graph: ModelGraph, outputs: Any) -> bool:
    return any(x.name in graph.free for x in roots_of_values(graph.at_values(list(outputs))))


def is_non_centred(graph: ModelGraph, name: str) -> bool:
    """Whether the variable is standard, and is multiplied by a scale before anything else."""
    if not _is_standard(graph, name):
        return False
    if not _feeds(graph, name):
        # A prediction, such as a new study's effect.
        return bool(_scales_met(graph, name, list(map(graph.output, graph.deterministics))))
    others = [n for n in graph.all_terms if n != name and not missing_density(graph, n)]
    scales = _scales_met(graph, name, list(map(graph.term, others)))
    if not scales or np.prod(graph.shape(name)).item() > 1:
        return bool(scales)
    # One number has no spread to learn. Unless others teach it, this is a standardised effect.
    apart = [graph.parents(n) for n in others if name not in graph.parents(n)]
    return any(map(scales.intersection, apart)) and not scales & _noise_scales(graph)


def _feeds(graph: ModelGraph, name: str) -> bool:
    """Whether any other term of the density depends on the variable."""
    return any(
        missing_density(graph, term) or name in graph.parents(term)
        for term in graph.all_terms
        if term != name
    )


def _noise_scales(graph: ModelGraph) -> set[str]:
    """The variables that are themselves a parameter of the data's distribution."""
    found = set()
    for x in (x for rv in graph.observed.values() for x in rv.owner.inputs):
        while x.owner and not x.name and kind_of(x.owner.op) == "DimShuffle":
            x = x.owner.inputs[0]
        found.add(x.name)
    return found


def _is_standard(graph: ModelGraph, name: str) -> bool:
    family = family_of(graph.free[name])
    if family not in (*_STANDARD, "ZeroSumNormalRV"):
        return False
    node = present_prior(graph, name).dist.owner
    parameters = evaluate_constant(*node.op.dist_params(node))
    if family == "ZeroSumNormalRV":
        return bool((parameters[0] == 1).all())
    return all((found == wanted).all() for found, wanted in zip(parameters[-2:], _STANDARD[family]))


def _scales_met(graph: ModelGraph, name: str, outputs: list[Any]) -> set[str]:
    """The variables that it first meets in `outputs`, if each multiplies it as a scale."""
    sources = {x: {x.name} & set(graph.free) for x in explicit_graph_inputs(outputs)}
    # Those that are positive: bounded variables, and whatever passes through an exponential.
    scales = {x for x, names in sources.items() if any(_is_scale(graph, n) for n in names)}
    met: set[str] = set()
    for node in toposort(outputs):
        own = [sources.get(x, set()) for x in node.inputs]
        kind = kind_of(node.op)
        joined = set() if isinstance(node.op, Shape | Shape_i) else set().union(*own)
        others = [x for x, names in zip(node.inputs, own) if names and name not in names]
        if {name} in own and others:
            if kind not in _PRODUCTS or not scales.intersection(others):
                return set()
            met.update(*(sources[x] for x in others))
        sources |= dict.fromkeys(node.outputs, joined)
        if joined and (kind in ("Exp", "Softplus") or scales.intersection(node.inputs)):
            scales.update(node.outputs)
    return met


def _is_scale(graph: ModelGraph, name: str) -> bool:
    """A fraction can only shrink what it multiplies, so it does not set that one's size."""
    return graph.transform(name) is not None and family_of(graph.free[name]) != "BetaRV"
