"""How the search beyond the draws evaluates a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...model.unconstrained import LogDensity
from ...search.prober import Prober
from ...smc.cloud import Cloud
from ...smc.particles import VALUES_PER_GRADIENT, Budget
from ..effort import MOST_FOR_VALUES, is_costly

# Scans plan for half of this share of the budget, and are stopped at all of it.
BUDGET_SHARE = 0.25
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


def prober_for(
    density: LogDensity, cloud: Cloud, budget: Budget, guide: Guide | None = None
) -> Prober:
    """The cheapest source of gradients: a guide, finite differences, or the density's own."""
    discrete, owners = density.coordinates.discrete, density.coordinates.owners
    own = Prober(density, discrete, budget, owners=owners, safe=cloud.reference[None])
    if guide is not None:
        # The shortfall charges the real budget itself.
        return replace(
            own, density=guide.density, budget=Budget(budget.left), shortfall=guide.shortfall
        )
    price, dimension = density.backend_for(cloud.points).price, np.count_nonzero(~discrete)
    extra = (dimension + 1 - VALUES_PER_GRADIENT) * price.of(_SEARCH_GRADIENTS, 0)
    cheaper = extra < _GRADIENT_GRAPH_SECONDS + _GRADIENT_GRAPH_BATCHES * price.batch
    if is_costly(price) and dimension <= MOST_FOR_VALUES and (cheaper or not density.has_gradient):
        return replace(own, nudges=_NUDGE * cloud.scales)
    return own


def errors_met(evaluate: Prober) -> list[str]:
    text = f"Mass beyond the draws, at values where the model raised an error ({evaluate.error})."
    return [text] if evaluate.error else []
