"""A value for each draw, such as its weight, in any form."""

import zlib
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_floats
from ..reporting import warn
from ..targets.long_form import columns_by_draw
from ..targets.tables import in_pandas, tidied
from .container import SAMPLE_DIMS, aligned, with_chain_and_draw

# On draws that came from a table: a checksum of its index, or that its rows were regrouped.
_ROWS_ATTR, _REGROUPED = "pymc_reweight_rows", "regrouped"


def rows_note(index: pd.Index, is_in_order: bool) -> dict[str, str]:
    """Attributes by which a column of the same table is later lined up with the draws."""
    return {_ROWS_ATTR: _checksum(index) if is_in_order else _REGROUPED}


def _checksum(index: pd.Index) -> str:
    return str(zlib.crc32(pd.util.hash_pandas_object(index, index=False).to_numpy().tobytes()))


def _in_order_of_rows(values: Any, like: xr.Dataset, what: str) -> Any:
    """Flat values, with no labels of chains or draws, in the order of the draws."""
    note = like.attrs.get(_ROWS_ATTR)
    advice = "Pass a function of the draws, or a Series indexed by chain and draw."
    if note == _REGROUPED:
        raise ValueError(
            f"The rows of this fit's table were regrouped by chain, so {what} may be in either "
            f"order. {advice}"
        )
    if not isinstance(values, pd.Series) or note == _checksum(values.index):
        return values
    if values.index.is_monotonic_increasing:
        return values
    if note is None:
        warn(f"{what} is taken by position, though its index is in another order.", UserWarning)
        return values
    if note != _checksum(values.sort_index().index):
        raise ValueError(f"The index of {what} is not that of this fit's table. {advice}")
    return values.sort_index()


def per_draw(values: Any, like: xr.Dataset, what: str, given: xr.Dataset | None = None) -> Array:
    """One number or truth value for each draw of `like`, as (chain, draw).

    Labelled values are aligned. Others are in the order of `given`, from which `like` was made.
    """
    values = in_pandas(values)
    if isinstance(values, pd.Series) and set(values.index.names) & set(SAMPLE_DIMS):
        values = values.to_frame("value")
    if isinstance(values, pd.DataFrame):
        frame = tidied(values)
        columns = columns_by_draw(frame, ())
        if len(columns) != 1:
            raise ValueError(f"{what} must be one column, not {list(columns)[:5]}.")
        (values,) = columns.values()
        values = values if "draw" in frame else pd.Series(values.values.ravel(), frame.index)
        if isinstance(values, xr.DataArray) and "chain" not in frame:
            values = values.drop_vars("chain")
    is_labelled = isinstance(values, xr.DataArray) and {"draw", "sample"} & set(values.dims)
    is_stacked = given is not None and "sample" in given.dims and "draw" not in given.dims
    if given is not None and is_stacked and not is_labelled and np.ndim(values) == 1:
        # Unstacking may have reordered the draws, and the values must follow.
        flat = one_each(values, (1, given.sizes["sample"]), what)[0]
        return per_draw(given["sample"].copy(data=flat), like, what)
    if is_labelled:
        labelled = with_chain_and_draw(values, what)
        if labelled.ndim > 2:
            raise ValueError(f"{what} has the extra dims {labelled.dims[2:]}; sum over them.")
        values = aligned(labelled, like, what).values
    elif given is not None and np.ndim(values) == 1:
        values = _in_order_of_rows(values, like, what)
    return one_each(values, (like.sizes["chain"], like.sizes["draw"]), what)


def one_each(values: Any, shape: tuple[int, int], what: str = "weights") -> Array:
    array, count = as_floats(values, what), shape[0] * shape[1]
    if pd.api.types.infer_dtype(np.ravel(values)) == "boolean" and not np.isnan(array).any():
        array = array == 1
    if array.shape not in (shape, (count,), (count, 1)):
        raise ValueError(
            f"{what} has shape {array.shape}, but the draws need (chain, draw) = {shape} or "
            f"({count},)."
        )
    return array.reshape(shape)
