"""Small questions about the nodes of a graph."""

from typing import Any

import numpy as np
from pytensor.graph.traversal import explicit_graph_inputs

from ...arrays import Array
from ...backends.graphs import is_random, lowered
from ...backends.shapes import evaluate_constant


def values_of(x: Any) -> Array | None:
    """Those that a graph always gives, or None if it depends on a variable."""
    if is_random([x]) or any(True for _ in explicit_graph_inputs([x])):
        return None
    return np.asarray(evaluate_constant(*lowered([x]))[0], float)
