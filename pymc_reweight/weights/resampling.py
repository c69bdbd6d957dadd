"""Systematic resampling, and the tempering that keeps weights fit for it."""

import numpy as np
from scipy.optimize import brentq

from ..arrays import Array, kish_ess
from ..distributions.laws import Samples
from .container import normalise


def systematic_resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """`count` indices in rising order, so that repeats sit side by side."""
    alive = np.flatnonzero(weights)
    if count == len(alive) and np.ptp(weights[alive]) == 0:
        return alive
    edges = np.cumsum(weights[alive])
    points = (rng.random() + np.arange(count)) * (edges[-1] / count)
    return alive[np.searchsorted(edges[:-1], points, side="right")]


def evenly_resampled(samples: Samples, most: int) -> Array:
    """At most `most` equally weighted points that stand for weighted samples."""
    even = np.ptp(samples.weights) == 0
    count = min(most, len(samples.points) * (1 if even else 4))
    return samples.points[systematic_resample(samples.weights, count, np.random.default_rng(0))]


def tempering_power(log_ratios: Array, ess_fraction: float, limit: float = 1.0) -> float:
    """The largest power up to `limit` at which the finite ratios keep `ess_fraction` of ESS."""
    finite = log_ratios[np.isfinite(log_ratios)]

    def surplus(log_power: float) -> float:
        return kish_ess(normalise(np.exp(log_power) * finite)) / len(finite) - ess_fraction

    if surplus(np.log(limit)) >= 0:
        return limit
    harmless = np.log(1e-3) - np.log(np.ptp(finite))
    return float(np.exp(brentq(surplus, harmless, np.log(limit), xtol=1e-3)))
