"""Weighted draws of a target, as each step of the engine takes and gives them.

A population has as many rows as the fit has draws. Where fewer were needed, each fills several
neighbouring rows and shares its weight among them. An ordinary autocorrelation estimate then sees
the repeats, so errors stay honest.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, kish_ess
from ..reporting import Findings
from ..weights.autocorrelation import slowest_columns, variance_of_sum
from ..weights.container import normalise
from ..weights.pareto import chain_efficiency, fit_tail, hill_shape
from .cloud import Cloud, cloud_of

# Columns beyond these are checked at even intervals, to bound the memory of the transforms.
MOST_COLUMNS = 2000
# Below the usual 0.7, since other ways of moving are left, and weights that steer are optimistic.
_K_LIMIT, _MODEST_WEIGHT = 0.6, 0.005
_FEWEST_EFFECTIVE = 50


class NotSuited(Exception):
    """This way of moving the draws does not suit the model, so the next one must be tried."""


@dataclass(frozen=True)
class Goal:
    """A step must reach the ESS that is `needed`.

    It goes on to that which is `welcome`, as far as `free` evaluations allow.
    """

    needed: float
    welcome: float = 0.0
    free: float = 0.0

    def at(self, cost: float) -> float:
        """The ESS at which to stop, if each effective draw takes `cost` evaluations."""
        return max(self.needed, min(self.welcome, self.free / cost))


@dataclass(frozen=True)
class Stage:
    """One round of weighting, as a result's group `adaptation` shows it."""

    beta: float
    ess_fraction: float
    pareto_k: float
    evaluations: int


@dataclass(frozen=True)
class Population:
    """`points` (count, D) in the order of `chains` chains, and the log weights to the target.

    Attributes:
        is_original: Whether these are the fit's own draws, or a map of them.
        regions: Those to which its chains have jumped.
        findings: What its own step holds against it.
        stages: The rounds that led to it, if there were several.
        log_integral: That of the target, with its error. Only independent draws measure it.
        log_ratio: That of the target's integral over the old one's, with its error, from a pool.
        replicates: Other log weights (r, count), which differ from its own as those may err.
    """

    points: Array
    log_weights: Array
    chains: int
    is_original: bool = False
    regions: Sequence[Any] = ()
    findings: Findings = field(default_factory=Findings)
    stages: Sequence[Stage] = ()
    log_integral: tuple[float, float] | None = None
    log_ratio: tuple[float, float] | None = None
    replicates: Array | None = None

    @classmethod
    def laid_out(cls, points: Array, log_weights: Array, shape: tuple[int, int]) -> "Population":
        """`points` must be in the order in which they depend on one another, if they do."""
        count = shape[0] * shape[1]
        index = evenly(np.arange(len(points)), count)
        return cls(points[index], log_weights[index] - np.log(np.bincount(index)[index]), shape[0])

    @cached_property
    def weights(self) -> Array:
        return normalise(self.log_weights)

    @cached_property
    def visited(self) -> Array:
        """The points that the target allows, however small their weights."""
        allowed = np.isfinite(self.log_weights)
        return self.points if allowed.all() else self.points[allowed]

    @cached_property
    def cloud(self) -> Cloud:
        return cloud_of(self.points, self.weights)

    @cached_property
    def ess(self) -> float:
        """The least ESS of a coordinate's mean, or of the weights as a verdict counts them."""
        x = self.points[:, :: -(-self.points.shape[1] // MOST_COLUMNS)]
        centred = x - self.weights @ x
        terms = self.weights[:, None] * centred
        spreads, noise = self.weights @ np.square(centred), np.einsum("ij,ij->j", terms, terms)
        # Only the likeliest need their autocorrelation measured.
        kept = slowest_columns(terms.reshape(self.chains, -1, x.shape[1]))
        kept = np.union1d(kept, np.argsort(noise / np.maximum(spreads, 1e-300))[-len(kept) // 2 :])
        errors = variance_of_sum(terms[:, kept], self.chains, are_own=True)
        efficiency = chain_efficiency(self.weights.reshape(self.chains, -1))
        varies = np.ptp(x[:, kept], axis=0) * errors > 0
        of_means = spreads[kept][varies] / errors[varies]
        return float(of_means.min(initial=efficiency * kish_ess(self.weights)))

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


def is_well_covered(log_weights: Array) -> bool:
    """Whether enough draws count for their weights to show a region that they lack."""
    if not np.isfinite(log_weights.max()):
        return False
    return kish_ess(normalise(log_weights)) >= _FEWEST_EFFECTIVE and not has_heavy_tail(log_weights)


def evenly(points: Array, count: int) -> Array:
    return points[np.arange(count) * len(points) // count]
