"""How many independent draws a set of chains is worth.

Split chains and Geyer's initial monotone sequence, as in Vehtari, Gelman, Simpson, Carpenter and
Bürkner, "Rank-normalization, folding, and localization", for many series at once.
"""

import numpy as np
from scipy import fft

from ..arrays import Array

# From this many blocks, an estimate is this many times too low in up to 1% of series.
_BLOCKS, _CLEARLY_LOWER = 128, 2.5
# So the blocks must also be too spread, or too like their neighbours, by this many errors.
_SIGNIFICANT = 4.0
_FEW_COLUMNS, _SHORT_RUN = 12, 16


def relative_efficiency(series: Array) -> Array:
    """ESS of the mean over the number of draws, for `series` of shape (chain, draw, k)."""
    chains, draws, columns = series.shape
    half = draws // 2
    if half < 4:
        return np.ones(columns)
    split = np.concatenate([series[:, :half], series[:, -half:]]).transpose(2, 0, 1)
    means = split.mean(axis=2, keepdims=True)
    length = fft.next_fast_len(2 * half, real=True)
    spectrum = fft.rfft(np.ascontiguousarray(split - means), length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = fft.irfft(power, length)[:, :half] / half
    within = covariance[:, :1] * half / (half - 1)
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    varies = total[:, 0] > 0
    correlation = 1 - (within - covariance) / np.where(total > 0, total, 1)
    correlation[:, 0] = 1
    pairs = correlation[:, : half - 1 : 2] + correlation[:, 1:half:2]
    time = 2 * np.minimum.accumulate(np.maximum(pairs, 0), axis=1).sum(axis=1) - 1
    return np.where(varies, 1 / np.maximum(time, 1 / np.log10(chains * draws + 10)), 1.0)


def slowest_columns(series: Array) -> Array:
    """The few of `series` (chain, draw, k) among which the least efficiency is likely to be.

    They are those whose means vary most, over short runs or between the halves of chains.
    """
    chains, draws, columns = series.shape
    if columns <= 2 * _FEW_COLUMNS or draws < 2:
        return np.arange(columns)
    run, chosen = min(_SHORT_RUN, draws // 2), []
    variances = np.maximum(series.var(axis=(0, 1)), 1e-300)
    for size in (run, draws // 2):
        means = series[:, : draws // size * size].reshape(chains, -1, size, columns).mean(axis=2)
        chosen.append(np.argsort(means.var(axis=(0, 1)) / variances)[-_FEW_COLUMNS:])
    return np.union1d(*chosen)


def cautious_efficiency(series: Array) -> Array:
    """The same, for draws whose dependence may skip the near lags, as that of walkers does.

    Geyer's sum stops at the first lag without correlation. Between the means of blocks that hold
    every walker, there is no such lag.
    """
    fine, (chains, draws, columns) = relative_efficiency(series), series.shape
    size = chains * draws // _BLOCKS
    if size < 4 or draws // size < 8:
        return fine
    means = series[:, : draws // size * size].reshape(chains, -1, size, columns).mean(axis=2)
    spread, overall = size * means.var(axis=(0, 1)), series.var(axis=(0, 1))
    coarse = (
        relative_efficiency(means)
        * overall
        / np.where(np.minimum(spread, overall) > 0, spread, np.nan)
    )
    centred, limit = means - means.mean(axis=(0, 1)), _SIGNIFICANT / np.sqrt(_BLOCKS)
    is_linked = size * (centred[:, 1:] * centred[:, :-1]).mean(axis=(0, 1)) > limit * spread
    is_spread = spread * np.minimum(fine, 1) > (1 + np.sqrt(2) * limit) * overall
    is_lower = coarse < np.minimum(fine, 1) / _CLEARLY_LOWER
    return np.where(is_lower & (is_linked | is_spread), coarse, fine)


def variance_of_sum(terms: Array, chains: int, are_own: bool = False) -> Array:
    """Variance of the column sums of centred `terms` (n, k), whose rows are `chains` chains.

    Chains that `are_own` are known to be plain Markov chains.
    """
    estimate = relative_efficiency if are_own else cautious_efficiency
    efficiency = estimate(terms.reshape(chains, -1, terms.shape[1]))
    return np.square(terms).sum(axis=0) / efficiency
