"""Points that a new model allows, for a fit none of whose draws it does."""

import numpy as np

from ..arrays import Array
from ..proposals.gaussian import positive_scale
from .fit import Fit
from .graph import ModelGraph, NoDensity
from .unconstrained import Coordinates

# In sds of the draws. Each is tried while that doubles the points that are allowed.
_REACHES, _FEWEST = np.geomspace(1, 1e4, 9), 2


def scattered(
    fit: Fit, new: ModelGraph, names: list[str], terms: list[str]
) -> tuple[dict[str, Array], Array] | None:
    """The draws with noise added to `names`, and which of them the new `terms` allow."""
    if not all(map(fit.holds, new.free)):
        return None
    try:
        coordinates = Coordinates(new)
    except NoDensity:
        return None
    points, rng = coordinates.unconstrained(fit.values(new.free)), np.random.default_rng(0)
    # Outside a new bound a draw has no coordinate, and any value of that lies within the bound.
    is_lost = ~np.isfinite(points[fit.draws.alive]).all(axis=0)
    points = np.where(is_lost, rng.normal(size=points.shape), np.nan_to_num(points))
    scale = positive_scale(points.std(axis=0), points.mean(axis=0))
    scale = np.maximum(scale, coordinates.discrete) * np.isin(coordinates.owners, names)
    best = None
    for reach in _REACHES:
        steps = reach * scale * rng.normal(size=points.shape)
        steps = np.where(coordinates.discrete, steps.round(), steps)
        with np.errstate(all="ignore"):
            values = coordinates.constrained(points + steps)
            allowed = np.isfinite(new.log_density(terms)(values)[0]) & fit.draws.alive
        if best is not None and allowed.sum() < 2 * best[1].sum():
            break
        best = (values, allowed) if allowed.sum() >= _FEWEST else None
    return best
