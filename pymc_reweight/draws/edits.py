"""Edits to a result's equally weighted draws, which its weighted draws know nothing of."""

import numpy as np
import xarray as xr

from ..reporting import warn
from .container import SAMPLE_DIMS
from .convergence import is_quick_to_read
from .lazy import read_rows

_COMPARED_DRAWS = 8
# A cast to single precision is no edit.
_ROUNDING = 1e-5


def advice_on_edits(group: str) -> str:
    return (
        f"This package reads a result's 'weighted_draws', not its {group!r}. Make the same change "
        "in both groups, or pass a function of the draws in `quantities`."
    )


def warn_of_edits(group: str, shown: xr.Dataset, weighted: xr.Dataset, stored: xr.Dataset) -> None:
    """`shown` should be `weighted` at the resampling index of the `stored` weights."""
    if "resampling_index" not in stored or not _is_whole_and_in_order(stored):
        return
    index = stored["resampling_index"].values.ravel()
    rows = np.linspace(0, len(index) - 1, _COMPARED_DRAWS).astype(int)
    edited = [
        str(name)
        for name, source in weighted.data_vars.items()
        if name in shown
        and _are_comparable(shown[name], source)
        and not np.allclose(
            read_rows(shown[name].variable, rows),
            read_rows(source.variable, index[rows]),
            rtol=_ROUNDING,
            atol=0,
            equal_nan=True,
        )
    ]
    if edited:
        warn(
            f"The values of {edited[:5]} were edited in this result, and the edit is not used. "
            f"{advice_on_edits(group)}",
            UserWarning,
        )


def _is_whole_and_in_order(stored: xr.Dataset) -> bool:
    """The index counts positions, which slicing or sorting a result would change."""
    labels = [stored.indexes[dim] for dim in SAMPLE_DIMS if dim in stored.indexes]
    is_whole = stored["resampling_index"].size == stored.attrs["draws"]
    return is_whole and all(index.is_monotonic_increasing for index in labels)


def _are_comparable(one: xr.DataArray, other: xr.DataArray) -> bool:
    if (one.dims, one.shape) != (other.dims, other.shape) or one.dims[:2] != SAMPLE_DIMS:
        return False
    labelled = set(one.indexes) & set(other.indexes)
    return all(one.indexes[dim].equals(other.indexes[dim]) for dim in labelled) and all(
        array.dtype.kind in "biuf" and is_quick_to_read(array) for array in (one, other)
    )
