"""How the search beyond the draws evaluates a model."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array
from ...model.support import support_of
from ...model.unconstrained import Coordinates, LogDensity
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
# A positive parameter may grow by this many e-folds, which is a little further than any scan goes.
_FAR_ABOVE = 23.0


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
    own.ceilings = _ceilings(density.coordinates, cloud)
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


def _ceilings(coordinates: Coordinates, cloud: Cloud) -> Array:
    """Far above its draws, a shape's terms cancel to noise, which a climb takes for a peak."""
    is_log = np.zeros(len(coordinates.owners), dtype=bool)
    for name in filter(coordinates.graph.transform, coordinates.names):
        support = support_of(coordinates.graph, name)
        if support.region.is_box and not (support.parents or name in coordinates.centrings):
            low, high = support.bounds({})
            is_log[coordinates.owners == name] = (np.isfinite(low) & np.isinf(high)).ravel()
    return np.where(is_log, np.maximum(cloud.points.max(axis=0), 0) + _FAR_ABOVE, np.inf)


def errors_met(evaluate: Prober) -> list[str]:
    text = f"Mass beyond the draws, at values where the model raised an error ({evaluate.error})."
    return [text] if evaluate.error else []
