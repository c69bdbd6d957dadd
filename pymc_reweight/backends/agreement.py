"""Check a traced function against PyTensor as a whole, before it is trusted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from ..arrays import Array
from .batch_rules import perform
from .flags import without_compiler
from .pointwise import Interpreted, Unrewritten
from .protocol import OUTSIDE_DOMAIN

# With one, a value that the trace froze at its example could pass.
_DISTINCT_DRAWS = 2
# Draws of one batch to try, since some may be repeats or lie outside the graph's domain.
_CANDIDATES = 8
# Far above the rounding of a reordered sum, and far below any fault, by the least precise dtype.
_TOLERANCE = {"float16": 1e-1, "float32": 1e-4, "float64": 1e-8}
# A difference within this many times the effect of the inputs' last digits is rounding too.
_ROUNDING_GROWTH = 100

_Reference: TypeAlias = Callable[[Mapping[str, Array]], list[Array]]


def needs_own_runtime(outputs: Sequence[Any]) -> bool:
    """Whether the graph has a recursion or a lazy branch, which only a PyTensor function runs."""
    return any(map(_is_lazy, _nodes_of(outputs)))


def _is_lazy(node: Any) -> bool:
    return type(node.op).__name__ in ("Scan", "IfElse")


def _nodes_of(outputs: Sequence[Any]) -> Iterator[Any]:
    """The nodes of the graph, and of its inner graphs."""
    for node in toposort(outputs):
        yield node
        if inner := getattr(node.op, "inner_outputs", None):
            yield from _nodes_of(inner)


class Agreement:
    def __init__(self, outputs: Sequence[Any]) -> None:
        self._outputs, self._nodes = list(outputs), list(toposort(outputs))
        nodes = list(_nodes_of(outputs))
        dtypes = {getattr(x.type, "dtype", "") for node in nodes for x in node.outputs}
        self._tolerance = max(_TOLERANCE.get(dtype, 0.0) for dtype in (*dtypes, "float64"))
        self._checked: set[bytes] = set()
        self._references: list[_Reference] = [self._node_by_node]
        if any(map(_is_lazy, nodes)):
            # The first is quicker to build, but may leave an inner graph unstable.
            self._references = [
                partial(kind(outputs), count=1) for kind in (Unrewritten, Interpreted)
            ]

    @property
    def is_settled(self) -> bool:
        return len(self._checked) >= _DISTINCT_DRAWS

    def holds(self, values: Mapping[str, Array], found: list[Array]) -> bool:
        """Whether PyTensor gives `found` at a few of the draws, until enough have agreed."""
        if self.is_settled or not values:
            return True
        count = len(found[0])
        spread = np.linspace(0, count - 1, min(count, _CANDIDATES)).astype(int)
        for row in [*spread[::3], *spread]:
            draw = {name: x[row : row + 1] for name, x in values.items()}
            key = b"".join(x.tobytes() for x in draw.values())
            if key in self._checked or (expected := self._expected(draw)) is None:
                continue
            if not self._agrees(draw, [x[row : row + 1] for x in found], expected):
                del self._references[0]
                return bool(self._references) and self.holds(values, found)
            self._checked.add(key)
            if self.is_settled:
                break
        return True

    def _expected(self, draw: Mapping[str, Array]) -> list[Array] | None:
        """The graph at one draw, by PyTensor's own code for each operation."""
        try:
            return self._references[0](draw)
        except (*OUTSIDE_DOMAIN, ArithmeticError):
            return None

    def _node_by_node(self, draw: Mapping[str, Array]) -> list[Array]:
        known: dict[Any, Any] = {}

        def value_of(variable: Any) -> Any:
            if variable in known:
                return known[variable]
            if hasattr(variable, "get_value"):
                return variable.get_value(borrow=True)
            if isinstance(variable, Constant):
                return variable.data
            return np.array(draw[variable.name][0], variable.dtype)

        with without_compiler(), np.errstate(all="ignore"):
            for node in self._nodes:
                known.update(zip(node.outputs, perform(node, list(map(value_of, node.inputs)))))
        return [np.asarray(value_of(output))[None] for output in self._outputs]

    def _agrees(self, draw: Mapping[str, Array], found: list[Array], expected: list[Array]) -> bool:
        if any(a.shape != b.shape for a, b in zip(found, expected)):
            return False
        excess = [self._excess(a, b) for a, b in zip(found, expected)]
        if not any(excess):
            return True
        # An ill-conditioned graph, such as a Gaussian process, turns rounding into much more.
        nudged = self._expected({name: _nudged(x) for name, x in draw.items()}) or expected
        return all(
            miss <= _ROUNDING_GROWTH * _distance(a, b).max(initial=0) < np.inf
            for miss, a, b in zip(excess, nudged, expected)
            if miss
        )

    def _excess(self, found: Array, expected: Array) -> float:
        size = np.abs(expected[np.isfinite(expected)].astype(float)).max(initial=1e-3)
        return max(_distance(found, expected).max(initial=0) - self._tolerance * size, 0)


def _distance(a: Array, b: Array) -> Array:
    """Zero where neither is a number: NaN and an infinity both mean that there is no value."""
    with np.errstate(all="ignore"):
        gap = np.abs(np.subtract(a, b, dtype=np.result_type(a, b, float)))
    return np.where(np.isfinite(a) | np.isfinite(b), np.where(np.isnan(gap), np.inf, gap), 0)


def _nudged(x: Array) -> Array:
    return x + 4 * np.spacing(x) if x.dtype.kind == "f" else x
