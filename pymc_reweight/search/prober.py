"""How a search evaluates a density, far from where the posterior is."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..smc.particles import BudgetExhausted, Evaluator, Particles


@dataclass(kw_only=True)
class Prober(Evaluator):
    """An evaluator for which a point where a user's Op raises has no density.

    Attributes:
        owners: The name of the variable behind each coordinate.
        safe: One of the draws (1, D). An error there is not the search's doing, and is raised.
        nudges: A small step for each coordinate, if gradients are to be differences.
        shortfall: If the density is only a surrogate, the real one's excess over it.
        ceilings: For each coordinate, the value above which a point counts as having no density.
        error: The first that was met.
    """

    owners: Array
    safe: Array
    nudges: Array | None = None
    shortfall: Callable[[Array], Array] | None = None
    ceilings: Array | float = np.inf
    error: str | None = None

    @property
    def has_gradient(self) -> bool:
        return self.nudges is not None or self.density.has_gradient

    @property
    def gradient_cost(self) -> int:
        """The evaluations that one gradient counts as."""
        return 1 if self.nudges is None else int(np.count_nonzero(~self.discrete)) + 1

    def __call__(self, points: Array, gradients: bool = False) -> Particles:
        values = self.guarded(lambda x: self.paid(self.density, x), points)
        return Particles(points, self._capped(points, values))

    def _capped(self, points: Array, rows: Array) -> Array:
        return np.where((points > self.ceilings).any(axis=1, keepdims=True), -np.inf, rows)

    def with_slopes(self, points: Array, columns: Array) -> tuple[Array, Array]:
        """The log density (n,), and its gradient in continuous `columns`, or zeros if none."""
        if self.nudges is not None:
            return self.by_differences(points, columns, self.nudges[columns])
        if not self.has_gradient:
            return self(points).values[:, 0], np.zeros((len(points), len(columns)))
        found = self._capped(points, self.guarded(self._side_by_side, points))
        slopes = found[:, np.cumsum(~self.discrete)[columns]]
        return found[:, 0], np.where(np.isfinite(slopes), slopes, 0)

    def _side_by_side(self, points: Array) -> Array:
        values, gradients = self.paid(self.density.with_gradients, points)
        return np.column_stack([values[:, 0], gradients])

    def guarded(self, function: Callable[[Array], Array], points: Array) -> Array:
        """The function's row for each point, or a row of -inf where it raises."""
        try:
            return function(points)
        except (BudgetExhausted, MemoryError):
            raise
        except Exception as error:
            if len(points) > 1:
                return np.concatenate([self.guarded(function, x[None]) for x in points])
            self.error = self.error or f"{type(error).__name__}: {error}".partition("\n")[0]
        return np.full_like(function(self.safe), -np.inf)
