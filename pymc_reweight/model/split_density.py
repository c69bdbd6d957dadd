"""A log density whose costly part is built once for many priors."""

from collections.abc import Callable, Sequence
from typing import Any

from ..arrays import Array
from ..backends.protocol import Backend
from .graph import ModelGraph
from .unconstrained import LogDensity


class SplitDensity(LogDensity):
    """`outputs`, with `common` added to the first. It has these coordinates, and no Jacobian."""

    def __init__(
        self,
        graph: ModelGraph,
        outputs: Callable[[], Sequence[Any]],
        common: LogDensity,
        old: ModelGraph,
    ) -> None:
        super().__init__(graph, outputs, like=common.coordinates, old=old)
        # Compiling the priors of each alternative would take longer than it saved.
        self.common, self.on_jax = common, False

    def own(self, points: Array) -> Array:
        return super().__call__(points)

    def __call__(self, points: Array) -> Array:
        return _plus(self.own(points), self.common(points))

    @property
    def has_gradient(self) -> bool:
        return super().has_gradient and self.common.has_gradient

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        own, common = super().with_gradients(points), self.common.with_gradients(points)
        return _plus(own[0], common[0]), own[1] + common[1]

    def gradients(self, points: Array) -> Array:
        return super().gradients(points) + self.common.gradients(points)

    def backend_for(self, points: Array) -> Backend:
        """That of the costlier part."""
        parts = super().backend_for(points), self.common.backend_for(points)
        return max(parts, key=lambda backend: backend.price.of(len(points)))

    def expect(self, values: float, gradients: float) -> None:
        super().expect(values, gradients)
        self.common.expect(values, gradients)


def _plus(outputs: Array, to_first: Array) -> Array:
    outputs[:, 0] += to_first[:, 0]
    return outputs
