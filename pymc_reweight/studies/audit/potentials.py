"""Tell a Potential that is a prior from one that is a likelihood or a constraint."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from ...arrays import Array
from ...backends.chooser import BatchedFunction
from ...backends.graphs import is_random, kind_of, roots_of_values, substitute
from ...model.fit import Fit
from ...model.usable import family_of, missing_density
from ...sampling.potentials import only_forbids, own_potentials
from .operations import values_of

HOLDS_DATA = "It seems to hold data, as a likelihood does. If it is a prior, name it in priors."
_ONLY_SOURCE = "No other term holds data, so it may be the likelihood. If not, name it in priors."
# A censored observation has the probability of a range, and a prior seldom needs one.
_DISTRIBUTION_FUNCTIONS = {"Log1mexp", "Erf", "Erfc", "Erfcx", "GammaInc", "GammaIncC", "BetaInc"}
_LOGS = {"Log", "Log1p", "Softplus", "Exp"}
# So many numbers can be one for each earlier study or component. More are rows of data.
_FEW = 10
# Probes: a power next to zero, where a log is still finite, and a shift far past any estimate.
_TINY, _FAR = 1e-12, 1e4
# A belief that two things are alike is borrowing, and no penalty.
_CONTRAST = 2


def potentials_to_skip(fit: Fit) -> dict[str, str]:
    """For each Potential that is not audited by default, why."""
    graph, reasons, powers = fit.graph, {}, set[str]()
    for name in own_potentials(graph):
        if reason := missing_density(graph, name):
            reasons[name] = reason
        elif not all(map(fit.holds, parents := graph.parents(name))):
            reasons[name] = "The fit does not hold the draws that it depends on."
        elif not parents:
            reasons[name] = "It is a constant."
        elif only_forbids(graph, name, fit):
            reasons[name] = "It only forbids a region."
        elif own := learnt_powers(fit, name):
            powers |= own
        elif power_in(graph.potentials[name]) is None and _holds_data(fit, name):
            reasons[name] = HOLDS_DATA
    for name in own_potentials(graph):
        if reasons.get(name, HOLDS_DATA) == HOLDS_DATA and powers.issuperset(graph.parents(name)):
            reasons[name] = "It depends only on a learnt power, as a normalising constant does."
    if graph.observed or HOLDS_DATA in reasons.values():
        return reasons
    return dict.fromkeys(own_potentials(graph), _ONLY_SOURCE) | reasons


def power_in(potential: Any) -> float | None:
    """The a of a power prior, or the largest of several. It is a times a log likelihood."""
    if (weighted := _weighted(potential)) is None:
        return None
    factors, is_density = weighted
    is_power = factors.min() >= 0 and (0 < factors.max() < 1 or (factors.max() == 1 and is_density))
    # A number for each of many rows is a survey's weights.
    return float(factors.max()) if is_power and len(np.unique(factors)) <= _FEW else None


def learnt_powers(fit: Fit, name: str) -> frozenset[str]:
    """The fractions at whose zero it says nothing of the rest, as in a normalised power prior."""
    graph, term = fit.graph, fit.graph.log_density([name])
    values = fit.values(term.input_names, fit.probe_rows)
    fractions = {
        key
        for key, x in values.items()
        if family_of(graph.free[key]) in ("BetaRV", "UniformRV") and 0 <= x.min() <= x.max() <= 1
    }
    # Several earlier trials may have a power each, and the present data know none of them.
    for data in (key for key in graph.observed if fractions and not missing_density(graph, key)):
        fractions -= set(graph.with_ancestors(graph.parents(data)))
    for powers in (fractions, *({key} for key in sorted(fractions))):
        if set() < powers < set(values):
            with np.errstate(all="ignore"):
                (logs,) = term(values | {key: np.full_like(values[key], _TINY) for key in powers})
                if np.ptp(logs) < np.sqrt(_TINY) * np.ptp(term(values)[0]):
                    return frozenset(powers)
    return frozenset()


def is_a_penalty(fit: Fit, name: str) -> bool:
    """Whether it smooths or shrinks a vector. Unlike earlier results, that favours neither sign."""
    graph, term = fit.graph, fit.graph.log_density([name])
    values = fit.values(term.input_names, fit.probe_rows)
    mirrored = {
        key: -x
        for key, x in values.items()
        if x.min() < 0 or not (graph.transform(key) or graph.is_discrete(key))
    }
    if all(x[0].size <= _CONTRAST for x in mirrored.values()):
        return False
    with np.errstate(all="ignore"):
        return bool(np.allclose(term(values | mirrored)[0], term(values)[0]))


def _weighted(potential: Any) -> tuple[Array, bool] | None:
    """The fixed numbers that multiply all of it, and whether the rest is a density of PyMC's."""
    node = _beneath_sums(potential).owner
    if node is None or kind_of(node.op) not in ("Mul", "Dot", "TrueDiv") or len(node.inputs) != 2:
        return None
    is_product = kind_of(node.op) != "TrueDiv"
    for rest, factor in (node.inputs, node.inputs[::-1])[: 1 + is_product]:
        inner = _beneath_sums(rest).owner
        is_density = inner is not None and _is_log_density(inner)
        values = values_of(factor)
        # A likelihood written by hand has logs or exponentials, and half of a square has not.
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


def _holds_data(fit: Fit, name: str) -> bool:
    """Whether it has an array whose length is not that of its parameters, as rows of data have.

    A prior's own arrays are a value for each parameter, a matrix that acts on them, or indices of
    pairs of them. Or they are a few estimates, to which it draws the parameters.
    """
    graph = fit.graph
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
    few: dict[bytes, dict[Any, Array]] = {}
    for root in roots_of_values([term]):
        value = root.get_value() if hasattr(root, "get_value") else getattr(root, "data", None)
        if not (shape := [n for n in getattr(value, "shape", ()) if n > 1]):
            continue
        if root in indices:
            if max(shape) > max(most, most * (most - 1) / 2):
                return True
        elif max(shape) not in lengths:
            if max(shape) > _FEW:
                return True
            numbers = np.asarray(value, float)
            few.setdefault(numbers.tobytes(), {})[root] = numbers
    return bool(few) and not any(_are_estimates(fit, name, each) for each in few.values())


def _are_estimates(fit: Fit, name: str, copies: dict[Any, Array]) -> bool:
    """Whether the term falls as these numbers move far either way, unlike one for censored rows."""
    term = fit.graph.term(name)
    nodes = toposort([term])
    if any(kind_of(node.op) == "CheckParameterValue" for node in nodes):
        return True
    # Other numbers may be a shape, which must not be made large.
    if not all(isinstance(x.op, Elemwise | DimShuffle) for x in nodes if copies.keys() & x.inputs):
        return False

    def moved(distance: float) -> Any:
        new = {root: pt.constant(x + distance * (1 + abs(x).max())) for root, x in copies.items()}
        return substitute([term], new)[0].sum()

    with np.errstate(all="ignore"):
        function = BatchedFunction([moved(x) for x in (0, -_FAR, _FAR)])
        here, *there = fit.evaluate(function, fit.probe_rows)
    return bool((np.array(there) < here).all())
