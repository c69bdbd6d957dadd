"""The share of a new prior that a derived quantity can reach. The rest is cut off."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from ..arrays import Array
from ..reporting import warn

# Of the new prior's mass, the share that may be out of the quantity's reach without a word, and
# the least that must be within it.
_UNNOTICED, _LEAST_REACHED = 0.01, 0.05
# The first give that least share to about 1%. The second, 64 MB, do so for a share of 0.1%.
_USUAL_DRAWS, _MOST_VALUES = 2**17, 2**23


def share_reached(
    dist: Any, bounds: Array, reach: Array, name: str, rng: np.random.Generator
) -> float:
    """Of the new prior's mass, the share within the quantity's reach.

    `bounds` are where the old prior's density is defined, and a prior far outside them is refused.
    """
    if np.isinf(reach).all():
        return 1.0

    def draw(count: int) -> Array:
        return np.asarray(pm.draw(change_dist_size(dist, count, expand=True), random_seed=rng))

    try:
        x = draw(_USUAL_DRAWS)
    except NotImplementedError:
        return 1.0
    if _inside(x, bounds).mean(axis=0).min() < _LEAST_REACHED:
        raise _out_of_reach(reach)
    if _inside(x, reach).mean(axis=0).min() < _LEAST_REACHED:
        # A vague prior needs more draws for its small share to be known well.
        x = draw(max(_MOST_VALUES // x[0].size, len(x)))
    return share_inside(x, None, reach, bool(getattr(dist.owner.op, "ndim_supp", 0)), name)


def share_inside(x: Array, weights: Array | None, reach: Array, is_joint: bool, name: str) -> float:
    """The same by samples `x`, whose elements are independent unless `is_joint`."""
    inside = _inside(x, reach)
    each = np.average(inside, axis=0, weights=weights)
    share = np.average(inside.all(axis=1), weights=weights) if is_joint else each.prod()
    if not share:
        raise _out_of_reach(reach)
    if each.min() < 1 - _UNNOTICED:
        warn(
            f"The values of {name!r} run from {_span(reach)}. Its new prior is cut off there, "
            f"which removes {1 - each.min():.0%} of it.",
            UserWarning,
        )
    return float(share)


def _inside(x: Array, ends: Array) -> Array:
    return ((ends[0] <= x) & (x <= ends[1])).reshape(len(x), -1)


def _span(ends: Array) -> str:
    return f"{ends[0].min():.3g} to {ends[1].max():.3g}"


def _out_of_reach(ends: Array) -> ValueError:
    return ValueError(f"its values run from {_span(ends)}, where the new prior has next to no mass")
