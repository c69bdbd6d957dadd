"""The parameters that place a curve's features, such as a peak, a change point or a frequency.

A regression's likelihood has one mode in its coefficients. In these, it can have many.
"""

from pytensor.graph.traversal import toposort

from .graph import ModelGraph

# None of these gives a curve a feature with a place of its own.
_PLAIN = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Cast", "Identity", "Second", "Exp", "Log", "Sqrt"}


def curve_parameters(graph: ModelGraph) -> list[str]:
    """Those that enter an array through a non-linear function, which others then scale or shift.

    A link function does not count, since nothing is done to it afterwards. A wave always counts.
    """
    outputs = [x for rv in graph.observed.values() for x in rv.owner.inputs]
    outputs += graph.potentials.values()
    inputs = {rv: {name} for name, rv in graph.free.items()}
    bent: dict[object, set[str]] = {}
    found: set[str] = set()
    for node in toposort(outputs, blockers=list(inputs)):
        fed = [x for x in node.inputs if inputs.get(x)]
        names = {name for x in fed for name in inputs[x]}
        before = {name for x in fed for name in bent.get(x, ())}
        operation = type(getattr(node.op, "scalar_op", None)).__name__
        if len(fed) > 1 and not hasattr(node.op, "ndim_supp"):
            found |= before
        if operation in ("Sin", "Cos"):
            found |= names
        is_array = any(size != 1 for size in getattr(node.outputs[0].type, "shape", ()))
        is_bend = is_array and operation not in {*_PLAIN, "NoneType"}
        for output in node.outputs:
            if output not in inputs and "Shape" not in type(node.op).__name__:
                inputs[output], bent[output] = names, names if is_bend else before
    return [name for name in graph.free if name in found]
