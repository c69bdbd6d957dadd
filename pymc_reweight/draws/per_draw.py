"""A value for each draw, such as its weight, in any form."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_floats
from ..targets.long_form import columns_by_draw
from ..targets.tables import in_pandas, tidied
from .container import SAMPLE_DIMS, aligned, with_chain_and_draw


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
        values = values if "draw" in frame else values.values.ravel()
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
    return one_each(values, (like.sizes["chain"], like.sizes["draw"]), what)


def one_each(values: Any, shape: tuple[int, int], what: str = "weights") -> Array:
    is_mask = not isinstance(values, np.ma.MaskedArray) and np.asarray(values).dtype == bool
    array, count = np.asarray(values) if is_mask else as_floats(values, what), shape[0] * shape[1]
    if array.shape not in (shape, (count,), (count, 1)):
        raise ValueError(
            f"{what} has shape {array.shape}, but the draws need (chain, draw) = {shape} or "
            f"({count},)."
        )
    return array.reshape(shape)
