"""What all proposals share."""

from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Seed, as_floats, as_points, as_probabilities, require_count

_MOST_VALUES = 2**29


class Proposal(Protocol):
    def sample(self, n: int, rng: Seed = None) -> Array: ...

    def logpdf(self, x: ArrayLike) -> Array: ...


def sample_size(n: int, dimension: int) -> int:
    """`n` as a number of points that fit in memory."""
    if (n := require_count(n, "n", 0)) * dimension > _MOST_VALUES:
        raise ValueError(
            f"n is {n:,}, above the limit of {_MOST_VALUES // dimension:,} for points of "
            f"{dimension} values. Draw them in batches."
        )
    return n


def weighted_points(x: ArrayLike, weights: ArrayLike | None) -> tuple[Array, Array]:
    """The points (n, d) that carry weight, and their weights."""
    points = as_floats(x, "x")
    w = as_probabilities(weights, max(1, len(np.atleast_1d(points))), "weights")
    if points.ndim == 0 or np.count_nonzero(w) < 2:
        raise ValueError("A fit needs at least two points with weight.")
    return as_points(points[w > 0], "x"), w[w > 0]


def as_rows(x: ArrayLike, dimension: int) -> Array:
    points = as_floats(x, "x")
    if points.ndim > 2 or (
        points.shape[-1:] != (dimension,) and (dimension, points.ndim) != (1, 1)
    ):
        raise ValueError(f"x must have shape (n, {dimension}), not {points.shape}.")
    return points.reshape(-1, dimension)
