"""How the search beyond the draws evaluates a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...arrays import Array
from ...model.unconstrained import LogDensity
from ...smc.cloud import Cloud
from ...smc.particles import (
    VALUES_PER_GRADIENT,
    Budget,
    BudgetExhausted,
    Evaluator,
    Found,
    Particles,
)
from ..effort import MOST_FOR_VALUES, is_costly

# A search needs about this many gradients.
_SEARCH_GRADIENTS = 1000
# Building and checking a gradient's graph takes this long, and for a recursion much longer.
_GRADIENT_GRAPH_SECONDS, _GRADIENT_GRAPH_BATCHES = 0.5, 400
# In sds: above the noise of an ODE solver, and too small for curvature to matter.
_NUDGE = 1e-4


@dataclass(frozen=True)
class Guide:
    """A cheap `density` that is close to the target, and the target's excess over it."""

    density: LogDensity
    shortfall: Callable[[Array], Array]


@dataclass(kw_only=True)
class Prober(Evaluator):
    """Goes far from the posterior, where a user's Op may raise. Such a point has no density.

    `safe` (1, D) is one of the draws. An error there is not the search's doing, and is raised.
    """

    safe: Array
    error: str | None = None

    def __call__(self, points: Array, gradients: bool = False) -> Particles:
        evaluate = partial(super().__call__, gradients=gradients)
        try:
            return evaluate(points)
        except (BudgetExhausted, MemoryError):
            raise
        except Exception:
            like = evaluate(self.safe)
        slopes = None if like.gradients is None else np.zeros_like(like.gradients)
        none = Particles(self.safe, np.full_like(like.values, -np.inf), slopes)
        return replace(Particles.joined(self._one_by_one(evaluate, points, none)), points=points)

    def shortfall_at(self, points: Array) -> Array:
        evaluate = super().shortfall_at
        try:
            return evaluate(points)
        except (BudgetExhausted, MemoryError):
            raise
        except Exception:
            evaluate(self.safe)
        return np.concatenate(self._one_by_one(evaluate, points, np.full(1, -np.inf)))

    def _one_by_one(
        self, evaluate: Callable[[Array], Found], points: Array, otherwise: Found
    ) -> list[Found]:
        found = []
        for point in points:
            try:
                found.append(evaluate(point[None]))
            except BudgetExhausted:
                raise
            except Exception as error:
                first_line = str(error).partition("\n")[0]
                self.error = self.error or f"{type(error).__name__}: {first_line}"
                found.append(otherwise)
        return found

    @property
    def unchecked(self) -> tuple[str, ...]:
        if self.error is None:
            return ()
        return (
            f"Mass beyond the draws, at values where the model raised an error ({self.error}).",
        )


def prober_for(
    density: LogDensity, cloud: Cloud, budget: Budget, guide: Guide | None = None
) -> Prober:
    """The cheapest source of gradients: a guide, finite differences, or the density's own."""
    discrete, safe = density.coordinates.discrete, cloud.reference[None]
    if guide is not None:
        # The shortfall charges the real budget itself.
        return Prober(
            guide.density, discrete, Budget(budget.left), shortfall=guide.shortfall, safe=safe
        )
    price, dimension = density.backend_for(cloud.points).price, np.count_nonzero(~discrete)
    extra = (dimension + 1 - VALUES_PER_GRADIENT) * price.of(_SEARCH_GRADIENTS, 0)
    cheaper = extra < _GRADIENT_GRAPH_SECONDS + _GRADIENT_GRAPH_BATCHES * price.batch
    if is_costly(price) and dimension <= MOST_FOR_VALUES and (cheaper or not density.has_gradient):
        return Prober(density, discrete, budget, nudges=_NUDGE * cloud.scales[~discrete], safe=safe)
    return Prober(density, discrete, budget, safe=safe)
