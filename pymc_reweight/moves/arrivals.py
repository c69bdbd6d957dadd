"""New draws, as few as an ESS needs, laid out in the fit's shape.

Where there are fewer than the fit has, each fills several neighbouring places and shares its weight
among them. An ordinary autocorrelation estimate then sees the repeats, so errors stay honest.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, kish_ess
from ..weights.autocorrelation import variance_of_sum
from ..weights.container import normalise
from ..weights.pareto import chain_efficiency, fit_tail, hill_shape

# Columns beyond these are checked at even intervals, to bound the memory of the transforms.
MOST_COLUMNS = 2000
# Below the usual 0.7, since other ways of moving are left, and weights that steer are optimistic.
_K_LIMIT, _MODEST_WEIGHT = 0.6, 0.005


class NotSuited(Exception):
    """This way of moving the draws does not suit the model, so the next one must be tried."""


class Aim(NamedTuple):
    """A route fails below the ESS that is `needed`, and stops at that which is `welcome`."""

    needed: float
    welcome: float


@dataclass(frozen=True)
class Arrivals:
    """`points` (count, D) in the order of `chains` chains, and the log weights to the target.

    Independent draws also give the target's `log_integral`, with its error.
    """

    points: Array
    log_weights: Array
    chains: int
    log_integral: tuple[float, float] | None = None

    @classmethod
    def laid_out(cls, points: Array, log_weights: Array, shape: tuple[int, int]) -> "Arrivals":
        """`points` must be in the order in which they depend on one another, if they do."""
        count = shape[0] * shape[1]
        index = evenly(np.arange(len(points)), count)
        return cls(points[index], log_weights[index] - np.log(np.bincount(index)[index]), shape[0])

    @cached_property
    def weights(self) -> Array:
        return normalise(self.log_weights)

    @cached_property
    def ess(self) -> float:
        """The least ESS of a coordinate's mean, or of the weights as a verdict counts them."""
        x = self.points[:, :: -(-self.points.shape[1] // MOST_COLUMNS)]
        centred = x - self.weights @ x
        errors = variance_of_sum(self.weights[:, None] * centred, self.chains, are_own=True)
        if not errors.all():
            return 0.0
        of_weights = chain_efficiency(self.weights.reshape(self.chains, -1)) * kish_ess(
            self.weights
        )
        return min(of_weights, float((self.weights @ np.square(centred) / errors).min()))

    @property
    def efficiency(self) -> float:
        return min(1.0, self.ess / kish_ess(self.weights))


def thinned_by_weight(
    log_weights: Array, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The rows and log weights of at most `count` draws that stand for all, without bias.

    This is the priority sampling of Duffield, Lund and Thorup. Heavy draws are always kept.
    """
    if len(log_weights) <= count:
        return np.arange(len(log_weights)), log_weights
    priorities = log_weights + rng.exponential(size=len(log_weights))
    order = np.argsort(-priorities)
    rows = np.sort(order[:count])
    return rows, np.maximum(log_weights[rows], priorities[order[count]])


def has_heavy_tail(log_weights: Array) -> bool:
    """A few modest outliers among nearly equal weights are none, whatever their Pareto k."""
    modest = normalise(log_weights).max() < _MODEST_WEIGHT
    shape = fit_tail(log_weights).shape
    return (min(shape, hill_shape(log_weights)) if modest else shape) > _K_LIMIT


def evenly(points: Array, count: int) -> Array:
    return points[np.arange(count) * len(points) // count]
