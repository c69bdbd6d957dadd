"""Points on a path of densities, and the budget that evaluating them draws on."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from ..arrays import Array

# A gradient takes about as long as this many values.
VALUES_PER_GRADIENT = 4

Found = TypeVar("Found")


class BudgetExhausted(Exception):
    """The next batch of evaluations would pass the cap."""


@dataclass
class Budget:
    """A hard cap on evaluated points. What a part spends, its `whole` spends too."""

    limit: int
    spent: int = 0
    whole: "Budget | None" = None

    @property
    def left(self) -> int:
        own = self.limit - self.spent
        return own if self.whole is None else min(own, self.whole.left)

    def part(self, share: float) -> "Budget":
        return Budget(int(share * self.left), whole=self)

    def charge(self, count: int) -> None:
        if count > self.left:
            raise BudgetExhausted
        self.spent += count
        if self.whole is not None:
            self.whole.charge(count)


class Density(Protocol):
    """Columns: the target's log density, and its log ratio to the starting density.

    Gradients (n, C) are those of the first, in the continuous coordinates.
    """

    @property
    def has_gradient(self) -> bool: ...

    def __call__(self, points: Array) -> Array: ...

    def with_gradients(self, points: Array) -> tuple[Array, Array]: ...

    def gradients(self, points: Array) -> Array: ...


def tempered(values: Array, beta: float) -> Array:
    """start x ratio^beta, from a density's columns."""
    with np.errstate(invalid="ignore"):
        mixed = values[:, 0] - (1 - beta) * values[:, 1]
    return np.where(np.isfinite(mixed), mixed, -np.inf)


@dataclass(frozen=True)
class Particles:
    points: Array
    values: Array
    gradients: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence["Particles"]) -> "Particles":
        slopes = [part.gradients for part in parts if part.gradients is not None]
        return cls(
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.values for part in parts]),
            np.concatenate(slopes) if len(slopes) == len(parts) else None,
        )

    def accepting(self, proposal: "Particles", accepted: Array) -> "Particles":
        gradients = None
        if self.gradients is not None and proposal.gradients is not None:
            gradients = np.where(accepted[:, None], proposal.gradients, self.gradients)
        return Particles(
            np.where(accepted[:, None], proposal.points, self.points),
            np.where(accepted[:, None], proposal.values, self.values),
            gradients,
        )


@dataclass
class Evaluator:
    """A density under a budget. `discrete` marks its integer coordinates."""

    density: Density
    discrete: Array
    budget: Budget
    # Told the size and seconds of each batch.
    observer: Callable[[int, float], None] | None = None

    @property
    def spent(self) -> int:
        return self.budget.spent

    @property
    def has_gradient(self) -> bool:
        return self.density.has_gradient

    @property
    def suits_trajectories(self) -> bool:
        """Whether Hamiltonian steps are possible, and worth building a gradient for."""
        return int(np.count_nonzero(~self.discrete)) > 1 and self.has_gradient

    def on(self, density: Density) -> "Evaluator":
        """Another density under the same budget."""
        return replace(self, density=density)

    def __call__(self, points: Array, gradients: bool = False) -> Particles:
        if gradients:
            return Particles(points, *self.paid(self.density.with_gradients, points))
        return Particles(points, self.paid(self.density, points))

    def gradients(self, points: Array) -> Array:
        """The density's own, without its values."""
        return self.paid(self.density.gradients, points)

    def by_differences(self, points: Array, columns: Array, nudges: Array) -> tuple[Array, Array]:
        """The log density, and its slopes over a small step in each of the `columns`."""
        # Far out, a fixed step would be lost to rounding.
        steps = np.maximum(nudges, 1e-10 * np.abs(points[:, columns]))
        around = np.tile(points, (len(columns) + 1, 1, 1))
        around[1 + np.arange(len(columns)), :, columns] += steps.T
        values = self(np.concatenate(around)).values[:, 0].reshape(len(around), -1).T
        with np.errstate(invalid="ignore", over="ignore"):
            slopes = (values[:, 1:] - values[:, :1]) / steps
        return values[:, 0], np.where(np.isfinite(slopes), slopes, 0)

    def paid(self, function: Callable[[Array], Found], points: Array) -> Found:
        """Any function that costs as much as the density, charged to the budget."""
        self.budget.charge(len(points))
        start, found = time.perf_counter(), function(points)
        if self.observer is not None:
            self.observer(len(points), time.perf_counter() - start)
        return found
