"""Tell a Potential that is a prior from one that is a likelihood or a constraint."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors, toposort

from ...arrays import Array
from ...backends.graphs import is_random, kind_of, roots_of_values
from ...model.fit import Fit
from ...model.graph import ModelGraph
from ...model.usable import missing_density
from ...sampling.potentials import only_forbids, own_potentials
from .operations import values_of

_HOLDS_DATA = "It seems to hold data, as a likelihood does. If it is a prior, name it in priors."
_ONLY_SOURCE = "No other term holds data, so it may be the likelihood. If not, name it in priors."
# A censored observation has the probability of a range, and a prior seldom needs one.
_DISTRIBUTION_FUNCTIONS = {"Log1mexp", "Erf", "Erfc", "Erfcx", "GammaInc", "GammaIncC", "BetaInc"}
_LOGS = {"Log", "Log1p", "Softplus"}


def potentials_to_skip(fit: Fit) -> dict[str, str]:
    """For each Potential that is not audited by default, why."""
    graph, reasons = fit.graph, {}
    for name in own_potentials(graph):
        if reason := missing_density(graph, name):
            reasons[name] = reason
        elif not all(map(fit.holds, parents := graph.parents(name))):
            reasons[name] = "The fit does not hold the draws that it depends on."
        elif not parents:
            reasons[name] = "It is a constant."
        elif only_forbids(graph, name, fit):
            reasons[name] = "It only forbids a region."
        elif power_in(graph.potentials[name]) is None and _holds_data(graph, name):
            reasons[name] = _HOLDS_DATA
    if graph.observed or _HOLDS_DATA in reasons.values():
        return reasons
    return dict.fromkeys(own_potentials(graph), _ONLY_SOURCE) | reasons


def power_in(potential: Any) -> float | None:
    """The a of a power prior, or the largest of several. It is a times a log likelihood."""
    if (weighted := _weighted(potential)) is None:
        return None
    factors, is_density = weighted
    is_power = factors.min() >= 0 and (0 < factors.max() < 1 or (factors.max() == 1 and is_density))
    return float(factors.max()) if is_power else None


def _weighted(potential: Any) -> tuple[Array, bool] | None:
    """The fixed numbers that multiply all of it, and whether the rest is a density of PyMC's."""
    node = _beneath_sums(potential).owner
    if node is None or kind_of(node.op) not in ("Mul", "TrueDiv") or len(node.inputs) != 2:
        return None
    is_product = kind_of(node.op) == "Mul"
    for rest, factor in (node.inputs, node.inputs[::-1])[: 1 + is_product]:
        inner = _beneath_sums(rest).owner
        is_density = inner is not None and _is_log_density(inner)
        values = values_of(factor)
        # A likelihood written by hand has logarithms, which the half of a square does not.
        if values is not None and (is_density or (values.size == 1 and _kinds_in(rest) & _LOGS)):
            return (values if is_product else 1 / values), is_density
    return None


def _counts_observations(potential: Any) -> bool:
    """Whether it is a number of rows times their log probability, as for censored ones."""
    factors, is_density = _weighted(potential) or (np.zeros(1), False)
    is_count = factors.max() > 1 and not (factors % 1).any()
    return bool((is_count and is_density) or _kinds_in(potential) & _DISTRIBUTION_FUNCTIONS)


def _kinds_in(x: Any) -> set[str]:
    """The operations between it and the model's named variables."""
    named = [each for each in ancestors([x]) if each.name and each is not x and is_random([each])]
    return {kind_of(node.op) for node in toposort([x], blockers=named)}


def _is_log_density(node: Any) -> bool:
    """PyMC ends each of its own with a check of the parameters."""
    if kind_of(node.op) == "Add":
        parts = [_beneath_sums(x).owner for x in node.inputs]
        return all(part and _is_log_density(part) for part in parts)
    return kind_of(node.op) == "CheckParameterValue"


def _beneath_sums(x: Any) -> Any:
    while x.owner and (
        type(x.owner.op).__name__ in ("Sum", "DimShuffle", "ViewOp")
        or kind_of(x.owner.op) == "Identity"
    ):
        x = x.owner.inputs[0]
    return x


def _holds_data(graph: ModelGraph, name: str) -> bool:
    """Whether it has an array whose length is not that of its parameters, as rows of data have.

    A prior's own arrays are a value for each parameter, a matrix that acts on them, or indices of
    pairs of them.
    """
    if _counts_observations(graph.term(name)):
        return True
    term, shapes = graph.term(name), [graph.shape(parent) for parent in graph.parents(name)]
    lengths, most = {n for shape in shapes for n in shape}, max(map(np.prod, shapes))
    indices = {
        x
        for node in toposort([term])
        if "Subtensor" in kind_of(node.op)
        for x in ancestors(node.inputs[1:])
    }
    for root in roots_of_values([term]):
        value = root.get_value() if hasattr(root, "get_value") else getattr(root, "data", None)
        if not (shape := [n for n in getattr(value, "shape", ()) if n > 1]):
            continue
        if root in indices:
            if max(shape) > max(most, most * (most - 1) / 2):
                return True
        elif max(shape) not in lengths:
            return True
    return False
