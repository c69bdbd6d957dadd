"""Samples that have a shape and no labels."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from ..arrays import Array, as_floats
from .layout import Layout

# Chains of one variable differ by far less than this share of its sd. Different variables need not.
_DIFFERENT_ROWS = 0.5
# A kernel estimate from fewer points is mostly its kernel, which the user then means.
_FEWEST_BEHIND_A_KERNEL = 100
_KERNEL_SAMPLES = 2**15


def from_array(target: Any, layouts: Sequence[Layout], are_columns: bool = False) -> list[Array]:
    """Samples with draws first, or with chains and draws first, as one array for each variable."""
    label = ", ".join(repr(layout.name) for layout in layouts)
    values, sizes = _as_array(target, label), [layout.size for layout in layouts]
    single = len(layouts) == 1
    one_draw: list[tuple[int, ...]] = (
        [layouts[0].shape, (sum(sizes),)] if single else [(sum(sizes),)]
    )
    if single and values.shape[1:] in ((), (1,)) and values.shape[1:] != layouts[0].shape:
        return [values.ravel()]
    if values.shape[1:] not in one_draw and not are_columns:
        values = _with_draws_first(values, one_draw, single, label)
    if single and values.shape[1:] in ((), layouts[0].shape):
        return [values]
    if values.shape[1:] != (sum(sizes),):
        wanted = ", ".join(map(str, ("m", *one_draw[0])))
        raise ValueError(
            f"The samples of {label} have shape {values.shape}; expected ({wanted}"
            f"{',' * (not one_draw[0])}), with draws first, or chains and then draws."
        )
    columns = np.hsplit(values, np.cumsum(sizes)[:-1])
    return [part.reshape(len(values), *layout.shape) for part, layout in zip(columns, layouts)]


def _as_array(target: Any, label: str) -> Array:
    if isinstance(target, np.ma.MaskedArray):
        is_text = target.dtype.kind in "OSU"
        return np.ma.filled(target.astype(object), np.nan) if is_text else as_floats(target, label)
    try:
        values = np.asarray(target)
    except ValueError:
        raise ValueError(f"The samples of {label} have rows of different lengths.") from None
    # NumPy would turn a NaN among text into the text "nan".
    return np.asarray(target, dtype=object) if values.dtype.kind == "U" else values


def _with_draws_first(
    values: Array, one_draw: list[tuple[int, ...]], single: bool, label: str
) -> Array:
    if values.ndim > 2 and values.shape[2:] in one_draw:
        # emcee puts the steps before the walkers.
        chains = values if values.shape[0] <= values.shape[1] else values.swapaxes(0, 1)
        return chains.reshape(-1, *values.shape[2:])
    if values.ndim != 2 or values.shape[0] >= values.shape[1]:
        return values
    if not single:
        return values.T if values.shape[:1] in one_draw else values
    if values.shape[:1] in one_draw and len(values) > 1:
        raise ValueError(
            f"The samples of {label} have shape {values.shape}, and their rows may be chains or "
            "elements. Pass them with draws first: transposed, or flattened."
        )
    if values.dtype.kind in "iuf" and np.isfinite(values).all():
        ranks = stats.rankdata(values).reshape(values.shape)
        chance = 4 / np.sqrt(values.shape[1])
        if ranks.mean(axis=1).std() > max(_DIFFERENT_ROWS, chance) * ranks.std():
            raise ValueError(
                f"The samples of {label} have shape {values.shape}, and their rows differ too much "
                "to be chains of one variable. Pass one row, or flatten them to pool them."
            )
    return values.ravel()


def from_kernel_density(density: stats.gaussian_kde) -> tuple[Array, Array | None]:
    """The samples that it was made from, with their weights.

    A kernel that the user has chosen is part of the prior, so then the samples are its own.
    """
    is_automatic = np.isclose(density.factor, [density.scotts_factor(), density.silverman_factor()])
    if is_automatic.any() and density.n >= _FEWEST_BEHIND_A_KERNEL:
        return density.dataset.T, density.weights if np.ptp(density.weights) else None
    return density.resample(_KERNEL_SAMPLES, seed=0).T, None
