"""What a variable's transform says about its support."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform

from ..backends.graphs import has_named_dims
from .graph import ModelGraph

_FIXED_BOUNDS = {
    "log": (0.0, np.inf),
    "log_exp_m1": (0.0, np.inf),
    "logodds": (0.0, 1.0),
    "simplex": (0.0, 1.0),
    "sumto1": (-np.inf, np.inf),
    "circular": (-np.pi, np.pi),
}
# Transforms whose variables live on a surface within their array's shape.
_SURFACES = {
    "simplex": "simplex",
    "sumto1": "simplex",
    "zerosum": "zero-sum plane",
    "cholesky-cov-packed": "set of Cholesky factors",
    "cholesky_corr": "set of correlation matrices",
    "cholesky-corr": "set of correlation matrices",
}


def links(transform: Any) -> list[Any]:
    """The transforms of a chain, outermost constraint first."""
    if transform is None:
        return []
    chain = getattr(transform, "transform_list", None)
    return [transform] if chain is None else [link for part in chain for link in links(part)]


def default_transform(rv: Any) -> Any:
    # Variables with named dims declare their transforms elsewhere.
    return None if has_named_dims(rv) else _default_transform(rv.owner.op, rv)


def is_ordered(transform: Any) -> bool:
    return any(link.name == "ordered" for link in links(transform))


def is_truncated(graph: ModelGraph, name: str) -> bool:
    """Whether the user bounded an unbounded distribution by giving it a transform."""
    rv, transform = graph.free[name], graph.transform(name)
    ours = getattr(rv.tag, "own_transform", False)
    bounding = any(link.name != "ordered" for link in links(transform))
    return bounding and not ours and not has_named_dims(rv) and default_transform(rv) is None


def surface(transform: Any) -> str | None:
    return next((_SURFACES[link.name] for link in links(transform) if link.name in _SURFACES), None)


def bounds(graph: ModelGraph, name: str) -> list[Any]:
    """Graphs of the lower and upper bound of each element; infinite where none is known."""
    rv = graph.free[name]
    lower, upper = pt.constant(-np.inf, dtype="float64"), pt.constant(np.inf, dtype="float64")
    for link in links(graph.transform(name))[:1] + links(default_transform(rv)):
        low, high = _FIXED_BOUNDS.get(link.name, (-np.inf, np.inf))
        if hasattr(link, "get_a_and_b"):
            low, high = link.get_a_and_b(rv.owner.inputs)[:2]
        elif getattr(link, "positive", False):
            low = 0.0
        lower, upper = pt.maximum(lower, low), pt.minimum(upper, high)
    return graph.at_values([lower, upper])
