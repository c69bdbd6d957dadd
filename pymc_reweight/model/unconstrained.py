"""The one batched log density: a model as a function of flat (n, D) unconstrained points."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import bind, lowered, placeholder, substitute, total
from ..backends.shapes import shape_of
from ..execution import Runner
from .graph import ModelGraph


class Coordinates:
    """The map between a model's free variables and flat unconstrained points."""

    def __init__(self, graph: ModelGraph) -> None:
        self.graph, self.names = graph, list(graph.free)
        forward, self.inputs, backward, jacobians = [], {}, {}, []
        with without_compiler():
            for name, rv in graph.free.items():
                transform, label = graph.transform(name), f"{name} (unconstrained)"
                point = placeholder(graph.model.rvs_to_values[rv], label)
                self.inputs[name] = next(explicit_graph_inputs([point]))
                if transform is None:
                    forward.append(rv)
                    backward[name] = lowered([point])[0]
                    continue
                forward.append(transform.forward(rv, *rv.owner.inputs))
                maps = [
                    way(point, *rv.owner.inputs)
                    for way in (transform.backward, transform.log_jac_det)
                ]
                backward[name], jacobian = graph.at_values(maps)
                jacobians.append(jacobian)
                if transform.name == "circular":
                    # One turn of the circle, or the density would repeat for ever.
                    jacobians.append(pt.switch(abs(point) <= np.pi + 1e-6, 0.0, -np.inf))
        self._forward = BatchedFunction(graph.at_values(forward))
        # A bound may be another variable, whose own map must then come first.
        self.values = {point.name: point for point in self.inputs.values()}
        while pending := [name for name in self.names if name not in self.values]:
            for name in pending:
                if all(x.name in self.values for x in explicit_graph_inputs([backward[name]])):
                    (self.values[name],) = bind([backward[name]], self.values)
        (self.jacobian,) = bind([total(jacobians)], self.values)
        self._backward = BatchedFunction([self.values[name] for name in self.names])

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        ones = {name: np.ones((1, *shape_of(rv)), rv.dtype) for name, rv in self.graph.free.items()}
        return {name: out.shape[1:] for name, out in zip(self.names, self._forward(ones))}

    @cached_property
    def owners(self) -> Array:
        """The name of the variable behind each coordinate."""
        return np.repeat(self.names, [np.prod(shape, dtype=int) for shape in self.shapes.values()])

    @cached_property
    def discrete(self) -> Array:
        return np.isin(self.owners, [name for name in self.names if self.graph.is_discrete(name)])

    def unconstrained(self, values: Mapping[str, Array]) -> Array:
        parts = self._forward(values)
        return np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float)

    def split(self, points: Array) -> dict[str, Array]:
        """Flat points as the inputs of graphs in unconstrained space."""
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + int(np.prod(shape))
            part = points[:, start:stop].reshape(len(points), *shape)
            parts[self.inputs[name].name] = (
                part.astype(int) if self.graph.is_discrete(name) else part
            )
            start = stop
        return parts

    def constrained(self, points: Array) -> dict[str, Array]:
        return dict(zip(self.names, self._backward(self.split(points))))

    def log_jacobian(self, points: Array) -> Array:
        return BatchedFunction([self.jacobian])(self.split(points))[0]


def _without_underflow(outputs: list[Any]) -> list[Any]:
    """Keep exp(coordinate) above zero, where PyMC 5 ends densities such as Gamma(0.001, 1)."""
    positives = [
        variable
        for variable in ancestors(outputs)
        if variable.owner
        and type(getattr(variable.owner.op, "scalar_op", None)).__name__ == "Exp"
        and variable.owner.inputs[0].owner is None
    ]
    return substitute(outputs, {x: x + np.float64(1e-305) for x in positives})


class LogDensity:
    """Scalar graphs of a model's variables, over unconstrained points.

    The first is a log density and gets the Jacobian. Any others, such as a log ratio of two
    densities, are evaluated beside it.
    """

    def __init__(self, graph: ModelGraph, outputs: Sequence[Any]) -> None:
        self.coordinates = Coordinates(graph)
        first, *others = bind(outputs, self.coordinates.values)
        with without_compiler():
            # PyMC's stabilising rewrites, such as log(exp(u)) -> u. They work in place.
            self._outputs = rewrite_pregrad(
                clone_replace([first + self.coordinates.jacobian, *others])
            )
        self._outputs = _without_underflow(self._outputs)
        self._function = BatchedFunction(self._outputs)
        self._runner: Runner | None = None
        self._remote: dict[BatchedFunction, Callable[[Any], Array]] = {}
        self.evaluations = 0

    def send_to(self, runner: Runner) -> None:
        """From now on, evaluate through `runner`."""
        self._runner = runner

    def _evaluate(self, function: BatchedFunction, points: Array) -> Array:
        """All of the function's outputs side by side, one row for each point."""
        self.evaluations += len(points)
        inputs = self.coordinates.split(points)
        if self._runner is None:
            return _side_by_side(function, inputs)
        if function not in self._remote:
            task = partial(_side_by_side, function)
            self._remote[function] = self._runner.recorded(
                task, True, _as_it_is, cheap=not function.backend_for(inputs).is_slow
            )
        return self._remote[function](inputs)

    def __call__(self, points: Array) -> Array:
        """The outputs (n, k). A density of NaN is taken as zero."""
        return _checked(self._evaluate(self._function, points))

    @property
    def has_gradient(self) -> bool:
        return self._with_gradients is not None

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        """The outputs (n, k), and their gradients (n, k, C) in the continuous coordinates."""
        assert self._with_gradients is not None
        out, k = self._evaluate(self._with_gradients, points), len(self._outputs)
        if not np.isfinite(gradients := out[:, k:]).all():
            gradients[~np.isfinite(gradients)] = 0
        return _checked(out[:, :k]), gradients.reshape(len(points), k, -1)

    @cached_property
    def _with_gradients(self) -> BatchedFunction | None:
        inputs = [x for x in self.coordinates.inputs.values() if x.dtype.startswith("float")]
        try:
            with without_compiler():
                gradients = [
                    gradient
                    for output in self._outputs
                    for gradient in pytensor.grad(
                        pt.cast(output, "float64"), inputs, disconnected_inputs="ignore"
                    )
                ]
        except (NotImplementedError, NullTypeGradError):
            return None
        return BatchedFunction([*self._outputs, *gradients]) if inputs else None


def _side_by_side(function: BatchedFunction, inputs: Mapping[str, Array]) -> Array:
    return np.hstack([part.reshape(len(part), -1) for part in function(inputs)], dtype=float)


def _as_it_is(values: Array, count: int) -> Array:
    return values


def _checked(values: Array) -> Array:
    if np.isposinf(values[:, 0]).all():
        raise ValueError(
            "The model's log density is +inf. On PyMC 5, small whole numbers overflow as "
            "parameters: write Beta(100.0, 100.0), not Beta(100, 100)."
        )
    values[~np.isfinite(values[:, 0]), 0] = -np.inf
    return values
