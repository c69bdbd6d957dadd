"""Pareto smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry).

The largest ratios are replaced by quantiles of a generalised Pareto distribution fitted to them.
Its shape k says how many moments the ratios have: above 0.7 no practical sample is enough.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import boxcox, softmax

from ..arrays import AllWeightsZero, Array, as_floats
from .autocorrelation import cautious_efficiency
from .container import Weights

_SHORTEST_TAIL = 5
# Under k = 0.7, the 20 largest ratios lie within a factor of 2 in 1.5 samples of 10,000.
_PLATEAU_DRAWS, _PLATEAU_FACTOR = 20, 2.0


@dataclass(frozen=True)
class Tail:
    """The largest ratios, in rising order. `fitted` is None where no smoothing applies."""

    index: Array
    shape: float
    fitted: Array | None = None


def psis(log_ratios: ArrayLike, *, r_eff: float | None = None) -> Weights:
    """Smoothed weights proportional to exp(`log_ratios`), pooled over chains.

    Args:
        log_ratios: log(target / proposal), up to a constant. Shape (n,) for independent draws,
            or (chain, draw), whose autocorrelation lengthens the tail and lowers the ESS.
            -inf is a weight of zero.
        r_eff: The draws' relative efficiency, in place of the estimate from the chains.

    Returns:
        Flat weights in chain order, with `pareto_k` and `log_mean`.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> np.asarray(pmr.weights.psis(np.log([3, 1, 3, 1])))
        array([0.375, 0.125, 0.375, 0.125])
    """
    logs = checked_log_ratios(log_ratios, "log_ratios")
    if logs.ndim not in (1, 2):
        raise ValueError(f"log_ratios must have shape (n,) or (chain, draw), not {logs.shape}.")
    peak = logs.max()
    ratios = np.exp(logs - peak)
    if r_eff is None:
        r_eff = chain_efficiency(ratios) if logs.ndim == 2 else 1.0
    elif not 0 < r_eff < np.inf:
        raise ValueError(f"r_eff must be positive, not {r_eff}.")
    ratios = ratios.ravel()
    tail = fit_tail(logs.ravel(), r_eff)
    if tail.fitted is not None:
        ratios[tail.index] = np.minimum(tail.fitted, 1)
        # Equal ratios get equal weights, also where the tail's edge runs between them.
        top = np.flatnonzero(logs.ravel() >= logs.ravel()[tail.index[0]])
        _, tie, size = np.unique(logs.ravel()[top], return_inverse=True, return_counts=True)
        ratios[top] = (np.bincount(tie, ratios[top]) / size)[tie]
    return Weights(
        ratios,
        "psis",
        pareto_k=tail.shape,
        log_mean=float(peak + np.log(ratios.mean())),
        relative_efficiency=r_eff,
    )


def checked_log_ratios(log_ratios: ArrayLike, name: str) -> Array:
    logs = as_floats(log_ratios, name)
    if logs.size == 0:
        raise ValueError(f"{name} is empty.")
    for label, bad in (("NaN", np.isnan(logs)), ("+inf", np.isposinf(logs))):
        if bad.any():
            raise ValueError(f"{name} is {label} at {bad.sum()} of {logs.size} draws.")
    if np.isneginf(logs).all():
        raise AllWeightsZero(f"All weights are zero: {name} is -inf at every draw.")
    return logs


def chain_efficiency(ratios: Array) -> float:
    """Relative efficiency of (chain, draw) ratios; 1 unless it is lower beyond noise."""
    if np.ptp(ratios) <= 1e-9 * ratios.max():
        return 1.0
    estimate = float(cautious_efficiency(ratios[..., None])[0])
    return 1.0 if estimate > max(0.5, 1 - 10 / np.sqrt(ratios.size)) else estimate


def fit_tail(log_ratios: Array, r_eff: float = 1.0) -> Tail:
    """The upper tail of flat `log_ratios`, on a scale where the largest ratio is 1."""
    alive = int(np.isfinite(log_ratios).sum())
    length = min(int(np.ceil(min(alive / 5, 3 * np.sqrt(alive / r_eff)))), alive - 1)
    top = np.argpartition(log_ratios, -length - 1)[-length - 1 :]
    top = top[np.argsort(log_ratios[top])]
    logs, index = log_ratios[top] - log_ratios[top[-1]], top[1:]
    if logs[0] > -1e-9:
        return Tail(index, 0.0)
    if length < _SHORTEST_TAIL:
        return Tail(index, np.inf)
    cutoff = np.exp(logs[0])
    excess = np.exp(logs[1:]) - cutoff
    quartile = excess[int(length / 4 + 0.5) - 1]
    # A continuous law cannot be fitted to a few repeated values, but Hill's estimate holds.
    if len(np.unique(logs.round(9))) <= length / 4 or quartile <= 1e-150:
        shape, fitted = _hill(logs), None
    else:
        shape, scale = _fit_generalised_pareto(excess, quartile)
        survival = 1 - (np.arange(length) + 0.5) / length
        with np.errstate(over="ignore"):
            fitted = cutoff + scale * boxcox(1 / survival, shape)
    plateau = logs[-_PLATEAU_DRAWS:]
    if shape > 0.5 and len(plateau) == _PLATEAU_DRAWS and plateau[0] > -np.log(_PLATEAU_FACTOR):
        return Tail(index, _hill(plateau))
    return Tail(index, shape, fitted)


def hill_shape(log_ratios: Array) -> float:
    """The tail's shape from how many times larger its ratios are, not from their differences."""
    index = fit_tail(log_ratios).index
    return _hill(log_ratios[index]) if len(index) > 1 else 0.0


def _hill(sorted_logs: Array) -> float:
    return float(np.mean(sorted_logs[1:] - sorted_logs[0]))


def _fit_generalised_pareto(excess: Array, quartile: float) -> tuple[float, float]:
    """Shape and scale by Zhang and Stephens' posterior mean, the shape shrunk towards 0.5."""
    count = len(excess)
    points = 30 + int(np.sqrt(count))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    grid = grid[grid != 0]
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    rate = softmax(count * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = np.log1p(-rate * excess).mean()
    return float((count * shape + 5) / (count + 10)), float(-shape / rate)
