"""Whether a sampler's chains agree, by R-hat and divergences.

R-hat is that of Vehtari, Gelman, Simpson, Carpenter and Bürkner, "Rank-normalization, folding, and
localization". Ranking is slow, so a plain R-hat first picks the few parameters worth ranking.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from scipy.special import chdtri, ndtri
from scipy.stats import rankdata

from ..arrays import Array, as_floats
from ..distributions.layout import Layout
from ..reporting import Findings
from ..weights.autocorrelation import relative_efficiency
from ..weights.sample_set import FEWEST_EFFECTIVE

# Four chains reach this at an ESS of about 40. Below it, the MCSE still counts their disagreement.
R_HAT_LIMIT = 1.05
# An ensemble's many short walkers differ more: R-hat^2 is near 1 + 2 x chains / ESS. This ESS is
# asked of them, up to the R-hat that Brooks and Gelman allow.
_ENSEMBLE_ESS, _ENSEMBLE_R_HAT = 200, 1.2
# A centred eight-schools fit, whose scale is known to be biased, has about this share or more.
DIVERGENCE_LIMIT = 0.01
# Short chains of independent draws pass the limit by chance, but by more than this allows only once
# in so many fits.
_FALSE_ALARM = 1e-4
# Enough for a thousand parameters, without reading all of a large fit.
_MOST_VALUES = 2**22
_RANKED_COLUMNS = 3
_SHORTEST_CHAIN = 8


def check_convergence(
    variables: dict[str, xr.DataArray], divergences: int, is_sampled: bool
) -> Findings:
    """`variables` have chain and draw first. `is_sampled` is as in `Origin`."""
    faults, unchecked = [], []
    chains, length = next(iter(variables.values())).shape[:2]
    # A lone chain that no sampler vouches for may be independent samples, sorted.
    has_r_hat = length >= _SHORTEST_CHAIN and (chains > 1 or is_sampled)
    limit = R_HAT_LIMIT if is_sampled else _ensemble_limit(chains)
    if not any(map(is_quick_to_read, variables.values())):
        unchecked.append("Convergence of the fit, whose draws are not in memory.")
    elif all(map(_is_constant, _affordable(variables))) and any(
        x.dtype.kind == "f" for x in _affordable(variables)
    ):
        faults.append("The fit has not converged: all its draws are the same, so it has no R-hat.")
    elif has_r_hat and (worst := _worst_r_hat(variables, limit)):
        faults.append(
            f"The fit has not converged: R-hat is {worst[0]:.2f} for {worst[1]}, above {limit:.2f}."
        )
    elif chains == 1 and (slowest := _least_ess(variables))[0] < min(FEWEST_EFFECTIVE, length / 8):
        faults.append(
            f"The fit has not converged: its one chain has an ESS of {slowest[0]:.0f} for "
            f"{slowest[1]}, below {FEWEST_EFFECTIVE}."
        )
    elif not has_r_hat:
        unchecked.append("Convergence of the fit, which needs chains to compare.")
    if divergences > DIVERGENCE_LIMIT * chains * length:
        faults.append(
            f"The fit has {divergences} divergences, {divergences / (chains * length):.1%} of its "
            f"draws (limit {DIVERGENCE_LIMIT:.0%})."
        )
    elif divergences:
        unchecked.append(
            f"Whether the fit's divergences ({divergences}) hide a part that it missed."
        )
    return Findings(tuple(faults), tuple(unchecked))


def disagreeing(x: Array, count: int, is_sampled: bool) -> Array:
    """Whether R-hat is too high, for each column of `x` (chain, draw, k), out of `count` in all.

    `check_convergence` reads only a sample of a large fit's elements.
    """
    marks = np.zeros(x.shape[2], bool)
    if len(x) > 1 and x.shape[1] >= _SHORTEST_CHAIN:
        limit = R_HAT_LIMIT if is_sampled else _ensemble_limit(len(x))
        limit = max(limit, _by_chance(len(x), x.shape[1], count))
        for r_hat, column in _highest_r_hats(_judged(x), len(marks)):
            marks[column] = r_hat > limit
    return marks


def _ensemble_limit(chains: int) -> float:
    return float(np.clip(np.sqrt(1 + 2 * chains / _ENSEMBLE_ESS), R_HAT_LIMIT, _ENSEMBLE_R_HAT))


def _least_ess(variables: dict[str, xr.DataArray]) -> tuple[float, str]:
    """With its label. Two halves of a chain can agree by chance, though it hardly moves."""
    found = [(np.inf, "")]
    for array in _affordable(variables):
        ess = array.shape[1] * relative_efficiency(_bounded(_columns(array)))
        found.append((float(ess.min()), Layout.of(array).labels()[ess.argmin()]))
    return min(found)


def _columns(array: xr.DataArray) -> Array:
    return _judged(as_floats(array.values, "The draws").reshape(*array.shape[:2], -1))


def _judged(x: Array) -> Array:
    """(chain, draw, k) on a unit scale, with zeros for the elements that cannot be judged."""
    x = np.where(np.isfinite(x).all(axis=(0, 1)), x, 0.0)
    # A table's column that only counts its rows is no parameter.
    x *= ~(np.diff(x[:, : _SHORTEST_CHAIN * 4], axis=1) == 1).all(axis=(0, 1))
    x /= np.maximum(np.abs(x).max(axis=(0, 1)), 1e-300)
    # Rounding noise about a constant, as on a correlation's diagonal, is no disagreement.
    return x * (np.ptp(x, axis=(0, 1)) > 1e-9)


def _bounded(x: Array) -> Array:
    """Centred, and cut off in the tails, which is nearly as robust as ranks."""
    low, middle, high = np.quantile(x[:, :: max(1, x.shape[1] // 50)], [0.05, 0.5, 0.95], (0, 1))
    return np.clip(x, low, high) - middle


def _is_constant(array: xr.DataArray) -> bool:
    return array.dtype != object and bool((array.values == array.values[0, 0]).all())


def _worst_r_hat(variables: dict[str, xr.DataArray], limit: float) -> tuple[float, str] | None:
    found, columns = [], 0
    for array in _affordable(variables):
        columns += (x := _columns(array)).shape[2]
        found += [(r_hat, Layout.of(array).labels()[k]) for r_hat, k in _highest_r_hats(x)]
    if not found:
        return None
    chains, length = array.shape[:2]
    return max(found) if max(found)[0] > max(limit, _by_chance(chains, length, columns)) else None


def _highest_r_hats(x: Array, most: int = _RANKED_COLUMNS) -> list[tuple[float, int]]:
    """Those of at most `most` columns that look worst, with their places."""
    rough = np.maximum(_split_r_hat(bounded := _bounded(x)), _split_r_hat(np.abs(bounded)))
    worst = np.argsort(-rough)[:most]
    return [(_rank_r_hat(x[..., [k]]), k) for k in worst if rough[k] > (1 + R_HAT_LIMIT) / 2]


def _by_chance(chains: int, length: int, columns: int) -> float:
    """The R-hat that the worst of so many columns of independent draws hardly ever passes."""
    spread = chdtri(2 * chains - 1, _FALSE_ALARM / (2 * columns)) / (2 * chains - 1)
    return float(np.sqrt(1 + (spread - 1) / (length // 2)))


def is_quick_to_read(array: xr.DataArray | xr.Variable) -> bool:
    lazy = not array._in_memory
    return not lazy or array.ndim == 2 or (not array.chunks and array.size <= _MOST_VALUES)


def _affordable(variables: dict[str, xr.DataArray]) -> Iterator[xr.DataArray]:
    """The smaller variables whole, and evenly spaced elements of a large one in memory."""
    room = _MOST_VALUES
    for array in sorted(variables.values(), key=lambda array: array.size):
        if not is_quick_to_read(array):
            continue
        if array.size > room > 0 and array.ndim > 2:
            dim = array.dims[2]
            labelled = array if dim in array.coords else array.assign_coords({dim: array[dim]})
            array = labelled[:, :, :: -(-array.size // room)]
        if 0 < array.size <= 2 * room:
            room -= array.size
            yield array


def _split_r_hat(x: Array) -> Array:
    half = x.shape[1] // 2
    halves = np.concatenate([x[:, :half], x[:, -half:]])
    within, between = halves.var(axis=1, ddof=1).mean(axis=0), halves.mean(axis=1).var(0, ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(between > 0, np.sqrt((half - 1) / half + between / within), 1.0)


def _rank_r_hat(x: Array) -> float:
    scores = [
        ndtri((rankdata(values).reshape(x.shape) - 3 / 8) / (x.size + 1 / 4))
        for values in (x, np.abs(x - np.median(x)))
    ]
    return float(max(_split_r_hat(score)[0] for score in scores))
