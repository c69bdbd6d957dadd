"""Variables whose density cannot be used.

A variable with a step method of its own needs none, and BART's is a placeholder of zeros. Its term
cancels in the weights for any other prior, but draws moved under it would follow a flat prior.
"""

from typing import Any

import numpy as np

from ..backends.graphs import beneath_views, is_random, roots_of_values, same_computation
from .graph import ModelGraph, NoDensity
from .support import examples_of, support_of

# Where CustomDist and Simulator keep the user's function.
_DRAWING_FUNCTIONS = ("_random_fn", "fn")


def family_of(rv: Any) -> str:
    """The class name of the operation that draws `rv`."""
    op = beneath_views(rv)[0].owner.op
    return type(getattr(op, "core_op", op)).__name__


def missing_density(graph: ModelGraph, name: str) -> str | None:
    """Why the term `name` is not a usable density, if it is not."""
    if lender := graph.lender_of(name):
        return missing_density(lender, name)
    if name not in graph.missing_densities:
        graph.missing_densities[name] = _missing_density(graph, name)
    return graph.missing_densities[name]


def _missing_density(graph: ModelGraph, name: str) -> str | None:
    names = [name] if name in graph.potentials else graph.sharing_density(name)
    try:
        terms = list(map(graph.term, names))
    except NoDensity as error:
        return str(error)
    if is_random(terms) or name in graph.free:
        # Rewrites drop what only lends its shape. They take time, so a likelihood is spared them.
        terms = list(map(graph.stable_output, names))
    if is_random(terms):
        return (
            f"The density of {name!r} draws random numbers, as with pm.Minibatch or pm.Simulator."
        )
    if name not in graph.free or family_of(graph.free[name]) == "FlatRV":
        return None
    if any(root.name == name for root in roots_of_values(terms)):
        return None
    support = support_of(graph, name)
    examples = examples_of(graph, [name, *graph.parents(name)])
    if not np.isfinite(graph.log_density([name])(examples)[0]).any():
        # Its parameters are invalid, which is reported where that matters.
        return None
    if np.isfinite(support.bounds(support.examples)).all():
        # Constant between bounds is uniform.
        return None
    return (
        f"{name!r} has no usable density: its log density is a constant placeholder, as BART's "
        "is. (For a flat prior, use pm.Flat.)"
    )


def first_missing_density(graph: ModelGraph, names: list[str]) -> str | None:
    return next(filter(None, (missing_density(graph, name) for name in names)), None)


def require_densities(graph: ModelGraph, names: list[str], consequence: str) -> None:
    if reason := first_missing_density(graph, names):
        raise NoDensity(f"{reason} {consequence}")


def require_own_density(graph: ModelGraph, name: str) -> None:
    """Refuse a variable whose prior cannot be told apart from other variables' terms."""
    if others := [other for other in graph.sharing_density(name) if other != name]:
        raise ValueError(
            f"{name!r} has a density only together with {others}, so its prior cannot change alone."
        )


def same_process(old: ModelGraph, new: ModelGraph, name: str) -> bool:
    """Whether two variables are drawn alike, judged without their densities."""
    first, second = (graph.given_parents(name)[0].owner for graph in (old, new))
    inputs = [[x for x in node.inputs if not is_random([x])] for node in (first, second)]
    # Sampling leaves further notes on an operation.
    before, after = _settings(first.op), _settings(second.op)
    return (
        all(before[key] == after[key] for key in before.keys() & after.keys())
        and len(inputs[0]) == len(inputs[1])
        and all(map(same_computation, *inputs))
    )


def _settings(op: Any) -> dict[str, str]:
    """BART makes a class for each variable, and keeps its options there."""
    options = {**vars(type(op)), **vars(op), "class": type(op).__name__}
    plain = bool | int | float | str | tuple | list | np.ndarray
    found = {key: repr(x) for key, x in options.items() if key[0] != "_" and isinstance(x, plain)}
    functions = {key: getattr(op, key) for key in _DRAWING_FUNCTIONS if hasattr(op, key)}
    return found | {key: _recipe(function) for key, function in functions.items()}


def _recipe(function: Any) -> str:
    """The same for two functions that one piece of code made from the same values."""
    function = getattr(function, "__func__", function)
    if not hasattr(function, "__code__"):
        return repr(function)
    held = [cell.cell_contents for cell in function.__closure__ or ()]
    return repr((id(function.__code__), function.__defaults__, held))
