"""A value for each draw, such as its weight, in any form."""

import zlib
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_floats
from ..distributions.long_form import columns_and_order
from ..distributions.sampling_order import SAMPLING_ORDER
from ..distributions.tables import in_pandas, tidied
from ..reporting import warn
from .container import SAMPLE_DIMS, aligned, with_chain_and_draw

# On draws that came from a table: checksums of its index, or that its rows were regrouped.
_ROWS_ATTR, _REGROUPED = "pymc_reweight_rows", "regrouped"


def rows_note(index: pd.Index, row_numbers: pd.Index, is_in_order: bool) -> dict[str, str]:
    """Attributes by which a column of the same table is later lined up with the draws.

    The `row_numbers` differ from the `index` where the table has them as a column, as a file does.
    """
    checksums = [_checksum(index), _checksum(row_numbers), _checksum(index, in_any_order=True)]
    return {_ROWS_ATTR: " ".join(checksums) if is_in_order else _REGROUPED}


def _checksum(index: pd.Index, in_any_order: bool = False) -> str:
    hashes = pd.util.hash_pandas_object(index, index=False).to_numpy()
    return str(zlib.crc32((np.sort(hashes) if in_any_order else hashes).tobytes()))


def _in_order_of_rows(values: Any, like: xr.Dataset, what: str, places: Array | None) -> Any:
    """Flat values, with no labels of chains or draws, in the order of the draws."""
    note = like.attrs.get(_ROWS_ATTR)
    advice = "Pass a function of the draws, or a Series indexed by chain and draw."
    if note == _REGROUPED:
        raise ValueError(
            f"The rows of this fit's table were regrouped by chain, so {what} may be in either "
            f"order. {advice}"
        )
    if not isinstance(values, pd.Series):
        return values
    if note is None:
        if not values.index.is_monotonic_increasing:
            warn(f"{what} is taken by position, though its index is in another order.", UserWarning)
        return values
    known, unordered = note.split()[:2], note.split()[2:]
    if _checksum(values.index) in known:
        return values
    options = [values.sort_index()] if values.index.is_unique else []
    if options and places is not None and places.size == len(values):
        options.append(options[0].iloc[np.argsort(np.argsort(places.ravel()))])
    if len(fitting := [x for x in options if _checksum(x.index) in known]) == 1:
        return fitting[0]
    if values.index.is_monotonic_increasing and _checksum(values.index, True) not in unordered:
        return values
    raise ValueError(
        f"The index of {what} is not that of this fit's table, or does not tell which row is "
        f"which. {advice}"
    )


def per_draw(
    values: Any,
    like: xr.Dataset,
    what: str,
    given: xr.Dataset | None = None,
    places: Array | None = None,
) -> Array:
    """One number or truth value for each draw of `like`, as (chain, draw).

    Labelled values are aligned. Others are in the order of `given`, from which `like` was made.
    `places` are those of the draws in the order of sampling, if their table was shuffled.
    """
    values = in_pandas(values)
    if isinstance(values, pd.Series) and set(values.index.names) & set(SAMPLE_DIMS):
        values = values.to_frame("value")
    if isinstance(values, pd.DataFrame):
        frame = tidied(values)
        columns = columns_and_order(frame, ())[0]
        columns.pop(SAMPLING_ORDER, None)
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
        values = _in_order_of_rows(values, like, what, places)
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
