"""The values that a transform can give a variable, found by running the transform.

Its name says too little. `Ordered` may descend or keep values positive, and a chain means what its
links make of each other: an order after an upper bound comes out reversed.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs
from scipy.special import expit

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.graphs import total

Values: TypeAlias = Mapping[str, Array]

VALUE, POINT = "(value)", "(point)"
# A transform that is not ordered puts two values in order this many times running once in 10^9.
PROBES = 32
# Coordinates at which some transform reaches a bound. Beyond _UNBOUNDED it has none.
_FAR, _UNBOUNDED = 1e200, 1e150
_EXTREMES = np.array([0.0, 1.0, np.pi / 2, np.pi, _FAR, np.inf])
# A round trip keeps this share of a value, even in single precision.
_ROUND_TRIP = 1e-5
# Below this log Jacobian a transform has saturated, and its round trip says nothing.
_SATURATED = -25.0


@dataclass(frozen=True)
class Maps:
    """Graphs of a transform, whose inputs are VALUE or POINT, and any parents of the variable."""

    forward: Any
    backward: Any
    log_jacobian: Any

    @cached_property
    def parents(self) -> list[str]:
        names = (root.name for root in explicit_graph_inputs([self.forward, self.backward]))
        return [name for name in dict.fromkeys(names) if name not in (VALUE, POINT)]


class Region:
    """The image of a transform. `examples` holds PROBES valid values of each of its parents."""

    def __init__(self, maps: Maps, shape: tuple[int, ...], examples: Values) -> None:
        self.maps, self.shape, self.examples = maps, shape, dict(examples)
        self._forward, self._backward = (
            BatchedFunction([graph], as_they_are=True) for graph in (maps.forward, maps.backward)
        )

    def forward(self, x: Array, parents: Values) -> Array:
        return self._forward({VALUE: x, **parents})[0]

    def backward(self, points: Array, parents: Values) -> Array:
        return self._backward({POINT: points, **parents})[0]

    @cached_property
    def point_shape(self) -> tuple[int, ...]:
        # An identity matrix, where it fits, is in the domain of a transform of matrices too.
        square = len(self.shape) > 1 and self.shape[-1] == self.shape[-2]
        x = np.broadcast_to(np.eye(self.shape[-1]) if square else 1.0, (PROBES, *self.shape))
        return self.forward(x, self.examples).shape[1:]

    @cached_property
    def _points(self) -> Array:
        # Fixed probes: what a transform does must not depend on the caller's seed.
        return np.random.default_rng(0).uniform(-2, 2, (PROBES, *self.point_shape))

    @cached_property
    def members(self) -> Array:
        """Values well inside the region, one for each of the examples."""
        return self.backward(self._points, self.examples)

    @property
    def is_surface(self) -> bool:
        """Whether the region has fewer dimensions than its array, as a simplex has."""
        return bool(np.prod(self.point_shape) < np.prod(self.shape))

    @cached_property
    def is_box(self) -> bool:
        """Whether each element follows its own coordinate alone."""
        if self.point_shape != self.shape:
            return False
        kept = np.random.default_rng(1).random(self._points.shape) < 0.5
        moved = self.backward(np.where(kept, self._points, -self._points), self.examples)
        return np.array_equal(moved[kept], self.members[kept], equal_nan=True)

    @cached_property
    def order(self) -> int:
        """1 where the region is all ascending values within bounds, -1 descending, else 0."""
        if self.is_box or self.is_surface:
            return 0
        valid = np.isfinite(self._log_jacobians)
        steps = np.diff(self.members[valid])
        direction = 1 if (steps >= 0).all() else -1 if (steps <= 0).all() else 0
        low, high = self.bounds(self.examples)
        if not direction or (low != low[..., :1]).any() or (high != high[..., :1]).any():
            return 0
        with np.errstate(invalid="ignore"):
            x = np.sort(into_box(self._points, low, high))[..., ::direction]
        return direction if self.contains(x, self.examples)[valid].all() else 0

    @cached_property
    def is_periodic(self) -> bool:
        turned = self.backward(self._points + 2 * np.pi, self.examples)
        return np.allclose(turned, self.members, rtol=_ROUND_TRIP, atol=0) and bool(
            np.ptp(self.members, axis=0).any() and self._returns().all()
        )

    @cached_property
    def is_one_to_one(self) -> bool:
        """Whether each value has one point, within a single turn if the transform is periodic."""
        return bool((self._returns() | ~(self._log_jacobians > _SATURATED)).all())

    def _returns(self) -> Array:
        with np.errstate(invalid="ignore"):
            strayed = np.abs(self.forward(self.members, self.examples) - self._points) > 0.5
        return np.logical_not(_rows(strayed).any(axis=1))

    def log_jacobian(self, points: Array, parents: Values) -> Array:
        return self._log_jacobian({POINT: points, **parents})[0]

    @cached_property
    def log_jacobian_terms(self) -> BatchedFunction:
        """Before they are summed. Those of a box have one for each element, or none."""
        return BatchedFunction([self.maps.log_jacobian], as_they_are=True)

    @cached_property
    def _log_jacobian(self) -> BatchedFunction:
        return BatchedFunction([total([self.maps.log_jacobian])], as_they_are=True)

    @cached_property
    def _log_jacobians(self) -> Array:
        return self.log_jacobian(self._points, self.examples)

    def log_volume(self, log_jacobian: Any, point: Any) -> Any:
        """The graph `log_jacobian`, cut to one turn if the density would repeat for ever."""
        if not self.is_periodic:
            return log_jacobian
        # The slack admits a value of pi that was stored in single precision.
        return total([log_jacobian, pt.switch(abs(point) <= np.pi + 1e-6, 0.0, -np.inf)])

    def bounds(self, parents: Values) -> tuple[Array, Array]:
        """The least and greatest value of each element: (1, *shape), or a row for each draw."""
        if not self.maps.parents:
            return self._fixed_bounds
        return self._bounds({name: parents[name] for name in self.maps.parents})

    @cached_property
    def _fixed_bounds(self) -> tuple[Array, Array]:
        return self._bounds({})

    def _bounds(self, parents: Values) -> tuple[Array, Array]:
        count = max(map(len, parents.values()), default=1)
        probes = [*_EXTREMES, *-_EXTREMES, *([] if self.is_box else _FAR * np.sign(self._points))]
        low = high = np.full((count, *self.shape), np.nan)
        for probe in probes:
            x = self.backward(np.broadcast_to(probe, (count, *self.point_shape)), parents)
            low, high = np.fmin(low, x), np.fmax(high, x)
        if self.is_surface:
            # The probes cannot reach every corner of a surface, but its corners are alike.
            own = tuple(range(1, low.ndim))
            low = np.broadcast_to(np.fmin.reduce(low, own, keepdims=True), low.shape)
            high = np.broadcast_to(np.fmax.reduce(high, own, keepdims=True), high.shape)
        return np.where(low > -_UNBOUNDED, low, -np.inf), np.where(high < _UNBOUNDED, high, np.inf)

    def contains(self, x: Array, parents: Values) -> Array:
        """Whether each draw lies in the region."""
        if self.is_box:
            low, high = self.bounds(parents)
            return np.all(_rows((low <= x) & (x <= high)), axis=1)
        points = self.forward(x, parents)
        with np.errstate(invalid="ignore"):
            miss = _rows(np.abs(self.backward(points, parents) - x)).max(axis=1)
        returned = miss <= _ROUND_TRIP * _rows(np.abs(x)).max(axis=1)
        return _rows(np.isfinite(points)).all(axis=1) & returned


def into_box(points: Array, low: Array, high: Array) -> Array:
    """A rising map from the line to each interval."""
    between = low + (high - low) * expit(points)
    above = np.where(np.isfinite(high), between, low + np.exp(points))
    below = np.where(np.isfinite(high), high - np.exp(-points), points)
    return np.where(np.isfinite(low), above, below)


def _rows(x: Array) -> Array:
    return x.reshape(len(x), -1)
