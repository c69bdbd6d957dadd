"""The components of the mixtures in a likelihood, read from its graph.

Far from a narrow component, a wide one is all of the mixture, and no slope leads to the narrow one.
"""

from typing import Any

import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.tensor.elemwise import Elemwise

from ..backends.graphs import kind_of, total
from .graph import ModelGraph

# A component that rules an observation out must not drown the others' digits.
_LOWEST = -1e16


def distances_from_components(graph: ModelGraph) -> list[Any]:
    """Penalties whose slopes lead each component to the data. There are none without a mixture.

    They grow with the nats by which a component falls short of the best at each observation. The
    first gives a Gaussian component the tails of a Laplace law, which leave one peak. The second
    gives it those of a Cauchy, which outliers pull less.
    """
    terms = [graph.term(name) for name in [*graph.observed, *graph.potentials]]
    found = [_components(x) for x in ancestors(terms)]
    mixtures = [each for each in found if each and list(explicit_graph_inputs([each[0]]))]

    def penalty(growth: Any, logs: Any, axis: Any) -> Any:
        logs = pt.maximum(logs, _LOWEST)
        each = growth(1 + logs.max(axis, keepdims=True) - logs)
        # Even one observation must outpull the prior, whose pull grows with the parameters.
        return each.mean(axis).sum() + graph.size * each.mean()

    growths = (pt.sqrt, pt.log) if mixtures else ()
    return [total(penalty(growth, *each) for each in mixtures) for growth in growths]


def _kind(variable: Any) -> str:
    op = variable.owner and variable.owner.op
    # By its scalar operation, a sum along an axis would pass for an addition.
    return kind_of(op) if isinstance(op, Elemwise) else type(op).__name__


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
