"""Some of a model's variables as a function of a box of the free variables behind them."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import explicit_graph_inputs

from ..arrays import Array, suggestion
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.shapes import shape_of
from ..weights.sample_density import reference_points
from .graph import ModelGraph
from .prior_map import PriorMap
from .support import support_of

# The share of an unbounded prior that the box leaves out on each side.
_TAIL = 0.001


class OutputMap:
    def __init__(self, model: Any, names: list[str], as_stored: Callable[..., Any]) -> None:
        """`as_stored` turns values by name into those that the model's library would store."""
        self.as_stored = as_stored
        self.graph = graph = ModelGraph(model)
        known = graph.free | graph.deterministics
        for name in names:
            if name in graph.observed:
                raise ValueError(
                    f"{name!r} is observed and random. Name a Deterministic, such as its mean."
                )
            if name not in known:
                raise ValueError(f"The model has no variable {name!r}. {suggestion(name, known)}")
        outputs = graph.at_values([known[name] for name in names])
        flat = pt.concatenate([pt.cast(output, "float64").ravel() for output in outputs])
        roots = {root.name: root for root in explicit_graph_inputs([flat])}
        self.shapes = {name: shape_of(rv) for name, rv in graph.free.items() if name in roots}
        if not self.shapes:
            raise ValueError(f"{names} depend on no free variable.")
        for name in self.shapes:
            support = support_of(graph, name)
            if graph.is_discrete(name) or support.surface or not support.region.is_box:
                raise ValueError(
                    f"{name!r} is discrete or constrained, so its values do not fill a box."
                )
        self.names, self._outputs = names, BatchedFunction(outputs)
        self._output_shapes = {name: shape_of(known[name]) for name in names}
        self.size = sum(int(np.prod(shape)) for shape in self._output_shapes.values())
        self._pullback = None
        direction = pt.TensorType("float64", (None,))("(direction)")
        with without_compiler(), suppress(NotImplementedError, NullTypeGradError):
            slopes = pytensor.grad(
                None,
                [roots[name] for name in self.shapes],
                known_grads={flat: direction},
                disconnected_inputs="ignore",
            )
            self._pullback = BatchedFunction(slopes)

    def split(self, x: Array, outputs: bool = False) -> dict[str, Array]:
        """Flat inputs, or `outputs`, as arrays by name."""
        shapes = self._output_shapes if outputs else self.shapes
        sizes = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])
        parts = zip(shapes.items(), np.hsplit(x, sizes[:-1]))
        return {name: part.reshape(len(x), *shape) for (name, shape), part in parts}

    def __call__(self, x: Array) -> Array:
        return np.hstack([part.reshape(len(x), -1) for part in self._outputs(self.split(x))])

    @property
    def has_jacobian(self) -> bool:
        """Whether the area formula applies: a gradient, and no more inputs than outputs."""
        inputs = sum(np.prod(shape, dtype=int) for shape in self.shapes.values())
        return self._pullback is not None and bool(inputs <= self.size)

    def jacobian(self, x: Array) -> Array:
        assert self._pullback is not None
        rows = []
        for unit in np.eye(self.size):
            slopes = self._pullback({**self.split(x), "(direction)": np.tile(unit, (len(x), 1))})
            rows.append(np.hstack([slope.reshape(len(x), -1) for slope in slopes]))
        return np.stack(rows, axis=1)

    def box(self, given: Mapping[str, Any], rng: np.random.Generator) -> Array:
        """(lower, upper) rows: those `given`, else the support, else quantiles of the prior."""
        for name in given:
            if name not in self.shapes:
                raise ValueError(
                    f"The outputs do not depend on {name!r}. {suggestion(name, self.shapes)}"
                )
        rows = []
        for name, shape in self.shapes.items():
            sides = given[name] if name in given else self._prior_range(name, rng)
            rows.append(np.column_stack([np.broadcast_to(side, shape).ravel() for side in sides]))
        return np.vstack(rows)

    def _prior_range(self, name: str, rng: np.random.Generator) -> list[Array]:
        try:
            prior = PriorMap.of(self.graph, [name], rng)
        except ValueError as error:
            raise ValueError(f"{error} Or pass bounds={{{name!r}: (lower, upper)}}.") from None
        values, log_weights = prior(reference_points(prior.dimension, 2**13))
        weights = np.exp(log_weights - log_weights.max())
        tails = np.quantile(
            values[name], [_TAIL, 1 - _TAIL], 0, weights=weights, method="inverted_cdf"
        )
        support = support_of(self.graph, name)
        if support.parents:
            return list(tails)
        return [
            np.where(np.isfinite(limit[0]), limit[0], tail)
            for limit, tail in zip(support.bounds({}), tails)
        ]
