"""The evidence that `sample_importance` finds on its way, as its result keeps it."""

from typing import Any

import numpy as np

from ..arrays import Array
from ..model.fit import Fit
from ..model.unconstrained import LogDensity
from ..results.weighting import stored_weighting

_CHECKED_DRAWS = 4


def integral_record(
    integral: tuple[float, float], density: LogDensity, points: Array
) -> dict[str, Any]:
    """With the model's log density at the first draws, by which to recognise it."""
    few = points[:_CHECKED_DRAWS]
    heights = density(few)[:, 0] - density.coordinates.log_jacobian(few)
    if not (np.isfinite(integral).all() and np.isfinite(heights).any()):
        return {}
    return {"log_integral": list(integral), "log_density": np.nan_to_num(heights).tolist()}


def stored_integral(fit: Fit) -> tuple[float, float] | None:
    """The log integral of the model's density and its error, if the draws record this model's."""
    settings = stored_weighting(fit.draws).settings
    if "log_integral" not in settings:
        return None
    graph, stored = fit.graph, np.array(settings["log_density"])
    (found,) = fit.evaluate(graph.log_density(graph.all_terms), np.arange(len(stored)))
    is_same = np.isclose(found, stored, rtol=1e-9, atol=1e-4) | (stored < -1e300)
    value, error = settings["log_integral"]
    return (value, error) if is_same.all() else None
