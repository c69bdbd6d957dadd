"""The components of the mixtures in a likelihood, read from its graph.

Far from a narrow component, a wide one is all of the mixture, and no slope leads to the narrow one.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from ..backends.graphs import kind_of, total
from .graph import ModelGraph


def distance_from_components(graph: ModelGraph) -> Any | None:
    """A penalty whose slope leads each component to the data, or None if there is no mixture.

    It is the log of the nats by which a component falls short of the best, for each observation.
    So it gives a Gaussian component the tails of a Cauchy, and outliers do not pull it far.
    """
    terms = [graph.term(name) for name in [*graph.observed, *graph.potentials]]
    penalties = []
    for variable in ancestors(terms):
        if (found := _components(variable)) and list(explicit_graph_inputs([variable])):
            logs, axis = pt.maximum(found[0], -1e300), found[1]
            shortfall = logs.max(axis, keepdims=True) - logs
            penalty = pt.log1p(shortfall)
            # Even one observation must outpull the prior, whose pull grows with the parameters.
            penalties += [penalty.mean(axis), graph.size * penalty.mean()]
    return total(penalties) if penalties else None


def _kind(variable: Any) -> str:
    return kind_of(variable.owner.op) if variable.owner else ""


def _components(variable: Any) -> tuple[Any, Any] | None:
    """If this is the log of a sum of exponentials, their logs and the axis of the sum."""
    if (kind := _kind(variable)) == "LogSumExp":
        return variable.owner.inputs[0], variable.owner.op.axis
    if kind == "LogAddExp":
        return pt.stack(pt.broadcast_arrays(*variable.owner.inputs)), 0
    if kind != "Log" or not _has_exp(whole := variable.owner.inputs[0]):
        return None
    if _kind(whole) == "Sum":
        return _log_of(whole.owner.inputs[0]), whole.owner.op.axis
    if _kind(whole) == "Add":
        return pt.stack(pt.broadcast_arrays(*map(_log_of, _summands(whole)))), 0
    return None


def _summands(x: Any) -> list[Any]:
    return [y for part in x.owner.inputs for y in _summands(part)] if _kind(x) == "Add" else [x]


def _has_exp(x: Any) -> bool:
    if _kind(x) in ("Add", "Sum", "Mul", "TrueDiv", "DimShuffle"):
        return any(map(_has_exp, x.owner.inputs))
    return _kind(x) == "Exp"


def _log_of(x: Any) -> Any:
    """Without the exponentials, which underflow just where their slope is needed."""
    kind, inputs = _kind(x), x.owner.inputs if x.owner else []
    if kind == "Exp":
        return inputs[0]
    if kind == "Mul":
        return pt.add(*map(_log_of, inputs))
    if kind == "TrueDiv":
        return _log_of(inputs[0]) - _log_of(inputs[1])
    return x.owner.op(_log_of(inputs[0])) if kind == "DimShuffle" else pt.log(pt.abs(x))
