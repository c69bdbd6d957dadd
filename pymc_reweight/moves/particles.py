"""Points on a path of densities, and the budget that evaluating them draws on."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array


class BudgetExhausted(Exception):
    """The next batch of evaluations would pass the cap."""


class Density(Protocol):
    """Columns: the target's log density, and its log ratio to the starting density."""

    @property
    def has_gradient(self) -> bool: ...

    def __call__(self, points: Array) -> Array: ...

    def with_gradients(self, points: Array) -> tuple[Array, Array]: ...


def tempered(values: Array, beta: float) -> Array:
    """start x ratio^beta, from log densities (n, 2) or their gradients (n, 2, d)."""
    if beta == 1:
        return values[:, 0]
    with np.errstate(invalid="ignore"):
        mixed = values[:, 0] - (1 - beta) * values[:, 1]
    return mixed if mixed.ndim > 1 else np.where(np.isfinite(mixed), mixed, -np.inf)


@dataclass(frozen=True)
class Particles:
    points: Array
    values: Array
    gradients: Array | None = None

    def take(self, index: Array) -> "Particles":
        gradients = None if self.gradients is None else self.gradients[index]
        return Particles(self.points[index], self.values[index], gradients)

    def accepting(self, proposal: "Particles", accepted: Array) -> "Particles":
        gradients = None
        if self.gradients is not None and proposal.gradients is not None:
            gradients = np.where(accepted[:, None, None], proposal.gradients, self.gradients)
        return Particles(
            np.where(accepted[:, None], proposal.points, self.points),
            np.where(accepted[:, None], proposal.values, self.values),
            gradients,
        )


@dataclass
class Evaluator:
    """A density under a hard cap on evaluated points. `discrete` marks its integer coordinates."""

    density: Density
    discrete: Array
    budget: int
    spent: int = 0

    @contextmanager
    def using(self, density: Density) -> Iterator[None]:
        """Spend the same budget on another density for a while."""
        usual, self.density = self.density, density
        try:
            yield
        finally:
            self.density = usual

    def __call__(self, points: Array, gradients: bool = False) -> Particles:
        if self.spent + len(points) > self.budget:
            raise BudgetExhausted
        self.spent += len(points)
        if gradients:
            return Particles(points, *self.density.with_gradients(points))
        return Particles(points, self.density(points))
