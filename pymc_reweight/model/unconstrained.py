"""The one batched log density: a model as a function of flat (n, D) unconstrained points."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from ..arrays import Array, row_blocks
from ..backends.choice import wants_jax
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.gradients import Differentiable, slopes_of
from ..backends.graphs import bind, has_named_dims, lowered, placeholder, substitute, total
from ..backends.links import with_stable_links
from ..backends.protocol import Backend
from ..backends.rewrites import stabilised
from ..backends.wide import seal, unsealed
from ..backends.workers import has_executor
from ..execution import Runner
from .cholesky import centring_for
from .effects import Effect, names_in
from .graph import ModelGraph, NoDensity, with_stable_terms
from .regions import Region
from .support import Support, support_of

_WORTH_KEEPING_SECONDS = 1e-3
# Their maps need no rewrites but those of links.
_PLAIN_TRANSFORMS = ("LogTransform", "LogOddsTransform", "ZeroSumTransform")
_MAPS: WeakKeyDictionary[Support, tuple[Any, Any, Any, Any]] = WeakKeyDictionary()


class Coordinates:
    """The map between a model's free variables and flat unconstrained points.

    Each of `effects` has a `Centring` beneath its usual transform.
    """

    def __init__(
        self, graph: ModelGraph, names: Sequence[str] | None = None, effects: Sequence[Effect] = ()
    ) -> None:
        self.graph, self.names = graph, list(graph.free if names is None else names)
        self.centrings = {effect.name: centring_for(effect) for effect in effects}
        # Those of a density that went into fitting the centrings.
        self.evaluations = 0
        self._held: dict[str, Array] = {}
        forward, self.inputs, backward, jacobians = [], {}, {}, []
        with without_compiler():
            for name in self.names:
                self.inputs[name], to_point, backward[name], jacobian = _maps_of(graph, name)
                forward.append(to_point)
                jacobians += [] if jacobian is None else [jacobian]
            for name, centring in self.centrings.items():
                usual, volume = centring.backward(root := self.inputs[name])
                # PyTensor 2 would never finish cancelling the scale against that of the prior.
                mapped = {root: seal(usual)}
                backward[name], *jacobians = substitute([backward[name], *jacobians], mapped)
                jacobians.append(volume)
        self._forward = BatchedFunction(forward, as_they_are=True)
        # A bound may be another variable, whose own map must then come first.
        self.values = {point.name: point for point in self.inputs.values()}
        self.values |= {x.name: x for centring in self.centrings.values() for x in centring.inputs}
        while pending := [name for name in self.names if name not in self.values]:
            for name in pending:
                if all(x.name in self.values for x in explicit_graph_inputs([backward[name]])):
                    (self.values[name],) = bind([backward[name]], self.values)
        (self.jacobian,) = bind([total(jacobians)], self.values)
        self._backward = BatchedFunction(
            unsealed([self.values[name] for name in self.names]), as_they_are=True
        )

    def for_model(self, graph: ModelGraph) -> "Coordinates":
        """These maps, without building them again, for a model that has the same transforms."""
        for name in self.names:
            if not graph.lender_of(name):
                _usable_region(graph, name)
        shared = copy(self)
        shared.graph = graph
        return shared

    def hold(self, variable: Any, value: Array) -> None:
        """Give the graphs one more input, which is the same at every point."""
        self.values[variable.name], self._held[variable.name] = variable, value

    def holding(self, name: str, value: Array) -> "Coordinates":
        """A copy with another value for such an input, whose centrings are yet to be fitted."""
        new = copy(self)
        new._held = self._held | {name: value}
        new.centrings = {key: centring.unfitted() for key, centring in self.centrings.items()}
        return new

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: support_of(self.graph, name).region.point_shape for name in self.names}

    @cached_property
    def owners(self) -> Array:
        """The name of the variable behind each coordinate."""
        return np.repeat(self.names, [np.prod(shape, dtype=int) for shape in self.shapes.values()])

    @cached_property
    def discrete(self) -> Array:
        return np.isin(self.owners, [name for name in self.names if self.graph.is_discrete(name)])

    def unconstrained(self, values: Mapping[str, Array]) -> Array:
        points = np.empty((len(values[self.names[0]]), len(self.owners)))
        for block in row_blocks(*points.shape):
            parts = self.usual_values(some := {name: x[block] for name, x in values.items()})
            for name, centring in self.centrings.items():
                with np.errstate(all="ignore"):
                    parts[name] = centring.forward(parts[name], some)
            points[block] = np.hstack([part.reshape(len(part), -1) for part in parts.values()])
        return points

    def usual_values(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Each variable under its own transform alone."""
        return dict(zip(self.names, self._forward(values)))

    @cached_property
    def scale_names(self) -> set[str]:
        """The variables whose funnels these coordinates remove."""
        return {name for each in self.centrings.values() for name in each.effect.scale_names}

    def split(self, points: Array) -> dict[str, Array]:
        """Flat points as the inputs of graphs in unconstrained space."""
        parts = {}
        for key, columns, shape, discrete in self._places:
            part = points[:, columns].reshape(len(points), *shape)
            parts[key] = part.astype(int) if discrete else part
        for centring in self.centrings.values():
            parts |= centring.input_values(len(points))
        return parts | {
            k: np.broadcast_to(x, (len(points), *x.shape)) for k, x in self._held.items()
        }

    @cached_property
    def _places(self) -> list[tuple[str, slice, tuple[int, ...], bool]]:
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in self.shapes.values())])
        return [
            (self.inputs[name].name, slice(start, stop), shape, self.graph.is_discrete(name))
            for (name, shape), start, stop in zip(self.shapes.items(), ends, ends[1:])
        ]

    def constrained(self, points: Array) -> dict[str, Array]:
        return dict(zip(self.names, self._backward(self.split(points))))

    def log_jacobian(self, points: Array) -> Array:
        return self._log_jacobian(self.split(points))[0]

    @cached_property
    def _log_jacobian(self) -> BatchedFunction:
        return BatchedFunction(with_stable_links(unsealed([self.jacobian])), as_they_are=True)


def _maps_of(graph: ModelGraph, name: str) -> tuple[Any, Any, Any, Any]:
    """A variable's unconstrained input, the graphs to and from it, and any log Jacobian.

    Models that share its support share these too.
    """
    region, support = _usable_region(graph, name), support_of(graph, name)
    if support not in _MAPS:
        rv, transform = graph.free[name], graph.transform(name)
        point = placeholder(graph.model.rvs_to_values[rv], f"{name} (unconstrained)")
        root = next(explicit_graph_inputs([point]))
        if transform is None:
            _MAPS[support] = root, graph.at_values([rv])[0], lowered([point])[0], None
            return _MAPS[support]
        maps = [way(point, *rv.owner.inputs) for way in (transform.backward, transform.log_jac_det)]
        if has_named_dims(rv):
            maps[0] = maps[0].transpose(*rv.dims)
        forward, *maps = graph.at_values([transform.forward(rv, *rv.owner.inputs), *maps])
        is_plain = type(transform).__name__ in _PLAIN_TRANSFORMS
        backward, jacobian = maps if is_plain else stabilised(maps)
        _MAPS[support] = root, forward, backward, region.log_volume(jacobian, root)
    return _MAPS[support]


def _usable_region(graph: ModelGraph, name: str) -> Region:
    support = support_of(graph, name)
    if support.obstacle:
        raise NoDensity(f"The transform of {name!r} {support.obstacle}.")
    return support.region


def _without_underflow(outputs: list[Any], coordinates: Coordinates) -> list[Any]:
    """Keep exp(coordinate) above zero, where PyMC 5 ends densities such as Gamma(0.001, 1)."""
    centrings = coordinates.centrings.items()
    vague = {coordinates.inputs[name].name for name, each in centrings if each.effect.long_tail}

    def is_a_log(x: Any) -> bool:
        return x.owner is None or bool(vague and names_in([x]) <= vague)

    positives = [
        variable
        for variable in ancestors(outputs)
        if variable.owner
        and type(getattr(variable.owner.op, "scalar_op", None)).__name__ == "Exp"
        and is_a_log(variable.owner.inputs[0])
        and variable.dtype == "float64"
    ]
    return substitute(outputs, {x: x + np.float64(1e-305) for x in positives})


class LogDensity:
    """Scalar graphs of a model's variables, over unconstrained points.

    The first is a log density and gets the `jacobian`. Any others, such as a log ratio of two
    densities, are evaluated beside it. `names` are the variables, if not all of the model's.
    It takes its maps from `like`, if that is given, and else centres the `effects`. The graphs may
    also hold terms of an `old` model. A function that gives them is called only once they are
    needed.
    """

    def __init__(
        self,
        graph: ModelGraph,
        outputs: Sequence[Any] | Callable[[], Sequence[Any]],
        names: Sequence[str] | None = None,
        *,
        jacobian: bool = True,
        like: Coordinates | None = None,
        effects: Sequence[Effect] = (),
        old: ModelGraph | None = None,
    ) -> None:
        self.coordinates = like.for_model(graph) if like else Coordinates(graph, names, effects)
        self._graphs, self._given, self._has_jacobian = [graph, old or graph], outputs, jacobian
        self._runner: Runner | None = None
        self._remote: dict[BatchedFunction, Callable[[Any], Array]] = {}
        self.evaluations, self.on_jax = 0, wants_jax()

    @cached_property
    def _outputs(self) -> list[Any]:
        first, *others = self._given() if callable(self._given) else self._given
        return [first + self.coordinates.jacobian if self._has_jacobian else first, *others]

    @cached_property
    def _function(self) -> Differentiable:
        # Each term is rewritten once, if at all, and serves every density that holds it.
        outputs, coordinates = with_stable_terms(self._outputs, self._graphs), self.coordinates
        outputs = with_stable_links(unsealed(bind(outputs, coordinates.values)))
        return Differentiable(_without_underflow(outputs, coordinates), self.on_jax)

    def send_to(self, runner: Runner) -> None:
        """From now on, evaluate through `runner`."""
        self._runner = runner

    def _evaluate(self, function: BatchedFunction, points: Array, first: int = 0) -> Array:
        """The function's outputs from number `first` on, side by side, a row for each point."""
        self.evaluations += len(points)
        inputs = self.coordinates.split(points)
        if self._runner is None:
            return _side_by_side(function, inputs, first)
        if function not in self._remote:
            task = partial(_side_by_side, function)
            price = function.backend_for(inputs).price
            cheap = not price.is_guessed and price.draw < _WORTH_KEEPING_SECONDS
            self._remote[function] = self._runner.recorded(task, True, _as_it_is, cheap)
        return self._remote[function](inputs)[:, first:]

    def __call__(self, points: Array) -> Array:
        """The outputs (n, k). A density of NaN is taken as zero."""
        return _checked(self._evaluate(self._function, points))

    def is_batched(self, points: Array, with_gradients: bool = False) -> bool:
        """Whether NumPy takes all points at once, with no loop over them."""
        function = self._with_gradients if with_gradients else self._function
        assert function is not None
        backend = function.backend_for(self.coordinates.split(points))
        return backend.name == "numpy" and not backend.loop_seconds

    def backend_for(self, points: Array) -> Backend:
        """The back end that gives the values, with `points` as its example."""
        return self._function.backend_for(self.coordinates.split(points))

    @property
    def has_gradient(self) -> bool:
        return self._with_gradients is not None

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        """The outputs (n, k), and the first one's gradients (n, C) in continuous coordinates."""
        assert self._with_gradients is not None
        out, k = self._evaluate(self._with_gradients, points), len(self._outputs)
        return _checked(out[:, :k]), _finite(out[:, k:])

    def gradients(self, points: Array) -> Array:
        """Those alone. Their values often cost several times as much."""
        assert self._with_gradients is not None
        return _finite(self._evaluate(self._with_gradients, points, len(self._outputs)))

    @cached_property
    def leapfrog(self) -> Callable[..., tuple[Array, Array]] | None:
        """Whole trajectories, where the back end that is in use can run them by itself."""
        if not self.on_jax or self._runner is not None or has_executor():
            return None
        backend: Any = self.backend_for(np.zeros((1, len(self.coordinates.owners))))
        return backend.leapfrog(self.coordinates.split)

    def ratio_gradients(self, points: Array) -> Array:
        """Those of the second output."""
        if self._with_ratio_gradients is None:
            return np.zeros((len(points), np.count_nonzero(~self.coordinates.discrete)))
        return _finite(self._evaluate(self._with_ratio_gradients, points, len(self._outputs)))

    def expect(self, values: float, gradients: float) -> None:
        """Say how much work is ahead, so that a slow graph is compiled at once."""
        self._function.expect(values)
        # Only a slow graph could be compiled.
        if gradients and self._function.is_slow and self._with_gradients:
            self._with_gradients.expect(gradients)

    @cached_property
    def _with_gradients(self) -> BatchedFunction | None:
        return self._differentiated(0)

    @cached_property
    def _with_ratio_gradients(self) -> BatchedFunction | None:
        return self._differentiated(1)

    def _differentiated(self, output: int) -> BatchedFunction | None:
        coordinates = self.coordinates
        inputs = [x for x in coordinates.inputs.values() if x.dtype.startswith("float")]
        # Not zeros, at which a wrong rule could agree with the right one.
        point = np.random.default_rng(0).uniform(0.1, 0.5, (1, len(coordinates.owners)))
        graphs = partial(_gradient_graphs, self._outputs[output], inputs, coordinates)
        names, example = [x.name for x in inputs], coordinates.split(point)
        return self._function.with_gradients(output, names, example, graphs) if inputs else None

    def forget_constants(self) -> None:
        """Call this once a shared variable in the graph has a new value."""
        for name in ("_function", "_with_gradients"):
            if function := vars(self).get(name):
                function.forget_constants()


def _gradient_graphs(output: Any, inputs: Sequence[Any], coordinates: Coordinates) -> list[Any]:
    (bound,) = bind([output], coordinates.values)
    return _without_underflow(slopes_of(bound, inputs), coordinates)


def _side_by_side(function: BatchedFunction, inputs: Mapping[str, Array], first: int = 0) -> Array:
    parts = [part.reshape(len(part), -1) for part in function(inputs, first)]
    return np.concatenate(parts, axis=1, dtype=float)


def _finite(gradients: Array) -> Array:
    if not (finite := np.isfinite(gradients)).all():
        gradients[~finite] = 0
    return gradients


def _as_it_is(values: Array, count: int) -> Array:
    return values


def _checked(values: Array) -> Array:
    if np.isposinf(values[:, 0]).all():
        raise ValueError(
            "The model's log density is +inf. In PyMC, small whole numbers overflow as "
            "parameters: write Beta(100.0, 100.0), not Beta(100, 100)."
        )
    values[~np.isfinite(values[:, 0]), 0] = -np.inf
    return values
