"""What the order of draws says about their errors.

Errors are read from autocorrelation, which takes the rows to be in the order of one Markov chain.
Independent draws that were sorted then look like a chain that never mixed. An ensemble's walkers,
stored step by step, look independent. And shuffled repeats look like new draws.
"""

from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from scipy import fft, ndimage, stats

from ..arrays import Array
from .autocorrelation import cautious_efficiency
from .rounding import is_rounded
from .sites import Sites

FEWEST_ROWS = 64
MOST_COLUMNS = 16
# In standard errors. Many lags and columns are tried, so a finding must be well clear of chance.
_SIGNIFICANT = 6.0
_BLOCKS = 32
# The correlation of neighbouring blocks' means above which they follow a trend.
_TREND = 0.5
# The mean of an ensemble drifts too. A trend with less than this share of the variance counts only
# if it has this correlation with the rows' numbers.
_FAINT, _STEADY = 0.1, 0.85
# A trend that makes this share of its way within two blocks is a step between groups.
_STEP = 0.3
# Quasi-random points and grids look autocorrelated, but their sums vary by less than this share of
# what chance would give.
_QUASI_RANDOM = 0.5
# Fewer repeats than this share change no error that matters.
_FEW_REPEATS = 0.05


class Kind(Enum):
    INDEPENDENT = auto()
    CHAIN = auto()
    WALKERS = auto()
    SORTED = auto()
    # Unlike sets of independent draws, end to end: several sources, or chains that disagree.
    GROUPED = auto()


@dataclass(frozen=True)
class Order:
    kind: Kind
    walkers: int = 1


def order_of(x: Array) -> Order:
    """The kind of order that the rows of `x` (n, d) are in."""
    ranks = _ranks(x)
    if len(x) < FEWEST_ROWS or not ranks.size:
        return Order(Kind.INDEPENDENT)
    series = np.hstack([ranks, _standard(np.abs(ranks))])
    if (walkers := _walkers(series)) > 1:
        return Order(Kind.WALKERS, walkers)
    efficiency = cautious_efficiency(series[None])
    if efficiency.min() > max(0.5, 1 - 15 / np.sqrt(len(x))):
        return Order(Kind.INDEPENDENT)
    slowest = series[:, efficiency.argmin()]
    means = np.array([block.mean() for block in np.array_split(slowest, _BLOCKS)])
    if means.var() * len(x) / _BLOCKS < _QUASI_RANDOM:
        return Order(Kind.INDEPENDENT)
    once = x[_starts_of_runs(x)]
    if len(once) < FEWEST_ROWS or any(map(_wanders, stats.rankdata(_some(once), axis=0).T)):
        return Order(Kind.CHAIN)
    if not np.ptp(means) or np.corrcoef(means[1:], means[:-1])[0, 1] < _TREND:
        return Order(Kind.CHAIN)
    if means.var() < _FAINT and abs(np.corrcoef(means, np.arange(_BLOCKS))[0, 1]) < _STEADY:
        return Order(Kind.CHAIN)
    steps = np.diff(ranks, axis=0)
    is_key = (steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)
    noise = _SIGNIFICANT * np.sqrt(_BLOCKS / len(x))
    has_step = np.abs(means[2:] - means[:-2]).max() > _STEP * np.ptp(means) + noise
    return Order(Kind.GROUPED if has_step and not is_key.any() else Kind.SORTED)


def efficiency_of(x: Array) -> float:
    """The least ESS of a column over the number of rows, for rows in the order of sampling."""
    ranks = _ranks(x)
    return min(1.0, float(cautious_efficiency(ranks[None]).min())) if ranks.size else 1.0


def by_walker(count: int, walkers: int) -> Array:
    """The rows of each walker in turn."""
    return np.argsort(np.arange(count) % walkers, kind="stable")


def scrambled(x: Array) -> Array:
    """An order that looks random, depends only on the rows' values, and keeps repeats together."""
    sites, rng = Sites.of(x), np.random.default_rng(0)
    if _has_copies(x):
        return np.argsort(rng.permutation(len(sites.points))[sites.of_draw], kind="stable")
    return np.argsort(sites.of_draw, kind="stable")[rng.permutation(len(x))]


def copy_numbers(x: Array) -> Array:
    """One number for each row, shared by the copies of a draw."""
    return Sites.of(x).of_draw if _has_copies(x) else np.arange(len(x))


def has_scattered_copies(x: Array) -> bool:
    copies = len(x) - len(np.unique(copy_numbers(x)))
    return copies - (len(x) - len(_starts_of_runs(x))) > _FEW_REPEATS * len(x)


def _has_copies(x: Array) -> bool:
    """Whether equal rows are one draw repeated, as they are unless values can meet by chance."""
    for column in _some(x).T:
        counts = np.sort(np.unique(column, return_counts=True)[1])
        # A spike, or values clipped to two bounds, among draws that are otherwise distinct.
        is_spike = (counts[:-2] > 1).sum() < 0.01 * len(counts)
        if len(counts) == len(column):
            return False
        if len(counts) > 2 and not is_spike and (column % 1).any() and not is_rounded(column):
            return True
    return False


def _starts_of_runs(x: Array) -> Array:
    numbers = copy_numbers(x)
    return np.flatnonzero(np.append(True, numbers[1:] != numbers[:-1]))


def _some(x: Array) -> Array:
    return x[:, np.linspace(0, x.shape[1] - 1, min(x.shape[1], MOST_COLUMNS)).astype(int)]


def _ranks(x: Array) -> Array:
    return _standard(stats.rankdata(_some(x), axis=0))


def _standard(x: Array) -> Array:
    x = x[:, np.ptp(x, axis=0) > 1e-9]
    return (x - x.mean(axis=0)) / x.std(axis=0)


def _walkers(series: Array) -> int:
    """The least lag at which the autocorrelation has a peak of its own, or 1."""
    count, longest = len(series), len(series) // 8
    length = fft.next_fast_len(2 * count, real=True)
    correlation = fft.irfft(np.abs(fft.rfft(series.T, length)) ** 2, length)[:, :count] / count
    sides = np.maximum(np.abs(correlation[:, 1:longest]), np.abs(correlation[:, 3 : longest + 2]))
    peaks = correlation[:, 2 : longest + 1] - sides
    column, best = np.unravel_index(peaks.argmax(), peaks.shape)
    if peaks[column, best] < _SIGNIFICANT / np.sqrt(count):
        return 1
    lag = 2 + int(np.argmax(peaks[column] > 0.7 * peaks[column, best]))
    sums = ndimage.uniform_filter1d(series[:, column], 4 * lag, mode="wrap")
    return lag if 4 * lag * sums.var() > _QUASI_RANDOM else 1


def _wanders(ranks: Array) -> bool:
    """Whether near rows are more alike than far ones, once any smooth trend is taken out."""

    def roughness(lag: int) -> float:
        bends = np.abs(ranks[2 * lag :] - 2 * ranks[lag:-lag] + ranks[: -2 * lag])
        # Without the few that span a step between groups.
        return float(np.sort(bends)[: int(0.85 * len(bends))].mean())

    count = len(ranks)
    lag = max(4, count // 200)
    near, far = roughness(1), roughness(lag)
    # A walk that crosses its range in n steps moves by sqrt(n) ranks in each.
    return far > np.sqrt(count * lag) / 4 and near < (0.97 - _SIGNIFICANT / np.sqrt(count)) * far
