"""Points on a straight line through the draws along each coordinate: the cheapest look afar."""

import numpy as np

from ..arrays import Array
from ..smc.cloud import Cloud

# In sds of the draws. A sharp peak can stand on a floor that is as wide as its prior.
REACH = 1e4
# The nats by which a separate peak stands out.
VALLEY = 0.5
# A weaker correlation may be noise, which a long step would blow up.
_TIED = 0.2


def columns_of(owners: Array, most: int) -> Array:
    """So many columns, those of the smallest variables first."""
    _, variable, sizes = np.unique(owners, return_inverse=True, return_counts=True)
    return np.argsort(sizes[variable], kind="stable")[:most]


def steps_along(cloud: Cloud, columns: Array) -> Array:
    """For each column, a step of one sd, with which the columns that are tied to it move too."""
    ties = np.array([cloud.correlation_with(column) for column in columns])
    return np.asarray(np.where(np.abs(ties) > _TIED, ties, 0) * cloud.points.std(axis=0))


def offsets_of(count: int, reach: float = REACH) -> Array:
    """An odd number of distances in sds, which are evenly spaced nearby and then in their log."""
    return np.asarray(2 * np.sinh(np.linspace(-1, 1, count | 1) * np.arcsinh(reach / 2)))


def past_a_valley(logs: Array) -> Array:
    """Where each line (..., offset) has risen again, on its way out from the draws."""

    def has_risen(x: Array) -> Array:
        falls = np.where(x < np.maximum.accumulate(x, axis=-1), x, np.inf)
        return np.asarray(x > np.minimum.accumulate(falls, axis=-1) + VALLEY)

    left, right = (has_risen(logs[..., logs.shape[-1] // 2 :: way]) for way in (-1, 1))
    return np.concatenate([left[..., :0:-1], right], axis=-1)
