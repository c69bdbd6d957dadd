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
from ..reporting import Findings
from ..targets.layout import Layout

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


def check_convergence(variables: dict[str, xr.DataArray], stats: xr.Dataset | None) -> Findings:
    """`variables` have chain and draw first, and `stats` are the sampler's, if it left any."""
    faults, unchecked = [], []
    chains, length = next(iter(variables.values())).shape[:2]
    # A lone chain that no sampler vouches for may be independent samples, sorted.
    if not any(map(is_quick_to_read, variables.values())):
        unchecked.append("Convergence of the fit, whose draws are not in memory.")
    elif length < _SHORTEST_CHAIN or (chains == 1 and stats is None):
        unchecked.append("Convergence of the fit, which needs chains to compare.")
    elif all(map(_is_constant, _affordable(variables))) and any(
        x.dtype.kind == "f" for x in _affordable(variables)
    ):
        faults.append("The fit has not converged: all its draws are the same, so it has no R-hat.")
    elif worst := _worst_r_hat(variables, limit := _r_hat_limit(chains, stats)):
        faults.append(
            f"The fit has not converged: R-hat is {worst[0]:.2f} for {worst[1]}, above {limit:.2f}."
        )
    if stats is not None and "diverging" in stats:
        count = int(stats["diverging"].sum())
        if count > DIVERGENCE_LIMIT * chains * length:
            faults.append(
                f"The fit has {count} divergences, {count / (chains * length):.1%} of its draws "
                f"(limit {DIVERGENCE_LIMIT:.0%})."
            )
        elif count:
            unchecked.append(f"Whether the fit's divergences ({count}) hide a part that it missed.")
    return Findings(tuple(faults), tuple(unchecked))


def _r_hat_limit(chains: int, stats: xr.Dataset | None) -> float:
    if stats is not None and not set(stats) <= {"lp", "log_likelihood"}:
        return R_HAT_LIMIT
    return float(np.clip(np.sqrt(1 + 2 * chains / _ENSEMBLE_ESS), R_HAT_LIMIT, _ENSEMBLE_R_HAT))


def _is_constant(array: xr.DataArray) -> bool:
    return array.dtype != object and bool((array.values == array.values[0, 0]).all())


def _worst_r_hat(variables: dict[str, xr.DataArray], limit: float) -> tuple[float, str] | None:
    found, columns = [], 0
    for array in _affordable(variables):
        x = as_floats(array.values, "The draws").reshape(*array.shape[:2], -1)
        x = np.where(np.isfinite(x).all(axis=(0, 1)), x, 0.0)
        x /= np.maximum(np.abs(x).max(axis=(0, 1)), 1e-300)
        # Rounding noise about a constant, as on a correlation's diagonal, is no disagreement.
        x *= np.ptp(x, axis=(0, 1)) > 1e-9
        low, middle, high = np.quantile(
            x[:, :: max(1, x.shape[1] // 50)], [0.05, 0.5, 0.95], (0, 1)
        )
        bounded = np.clip(x, low, high) - middle
        rough = np.maximum(_split_r_hat(bounded), _split_r_hat(np.abs(bounded)))
        columns += len(rough)
        for column in np.argsort(-rough)[:_RANKED_COLUMNS]:
            if rough[column] > (1 + R_HAT_LIMIT) / 2:
                found.append((_rank_r_hat(x[..., [column]]), Layout.of(array).labels()[column]))
    if not found:
        return None
    chains, length = array.shape[:2]
    spread = chdtri(2 * chains - 1, _FALSE_ALARM / (2 * columns)) / (2 * chains - 1)
    by_chance = np.sqrt(1 + (spread - 1) / (length // 2))
    return max(found) if max(found)[0] > max(limit, by_chance) else None


def is_quick_to_read(array: xr.DataArray) -> bool:
    lazy = not array.variable._in_memory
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
