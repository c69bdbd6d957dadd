"""Notice a user's edits to a result: those that are not used, and those that spoil a change."""

import json
from collections.abc import Iterable

import numpy as np
import xarray as xr

from ..arrays import Array
from ..reporting import warn
from .container import SAMPLE_DIMS
from .convergence import is_quick_to_read
from .lazy import read_rows

RANGES_ATTR = "pymc_reweight_ranges"
# A variable is compared at as many draws as hold this many values, to keep the check quick.
_COMPARED_VALUES, _FEWEST_COMPARED_DRAWS = 2**14, 8
# The range of a larger variable is not worth a pass over it.
_MOST_RANGED_VALUES = 2**22
# A cast to single precision is no edit.
_ROUNDING = 1e-5
# Nor is rounding to a few digits, which moves the ends of a range by less than this share of it.
_RANGE_SLACK = 0.01
# Other draws may be a selection from several pooled results, whose ranges differ by chance.
_POOLED_SLACK = 0.25


def advice_on_edits(group: str) -> str:
    return (
        f"This package reads a result's 'weighted_draws', not its {group!r}. Pass a function of "
        "the draws in `quantities`, or add a new variable to both groups."
    )


def warn_of_edits(group: str, shown: xr.Dataset, weighted: xr.Dataset, stored: xr.Dataset) -> None:
    """`shown` should be `weighted` at the resampling index of the `stored` weights."""
    if "resampling_index" not in stored or not _is_whole_and_in_order(stored):
        return
    index = stored["resampling_index"].values.ravel()
    relabelled = {d for d, x in weighted.indexes.items() if not x.equals(shown.indexes.get(d, x))}
    edited = [
        str(name)
        for name, source in weighted.data_vars.variables.items()
        if name in shown
        and relabelled.isdisjoint(source.dims)
        and _are_comparable(shown.variables[name], source)
        and not _is_resampled(shown.variables[name], source, index)
    ]
    if edited:
        warn(
            f"The values of {edited[:5]} were edited in this result, and the edit is not used. "
            f"{advice_on_edits(group)}",
            UserWarning,
        )


def _is_resampled(shown: xr.Variable, source: xr.Variable, index: Array) -> bool:
    affordable = _COMPARED_VALUES * len(index) // max(source.size, 1) if source._in_memory else 0
    count = min(len(index), max(_FEWEST_COMPARED_DRAWS, affordable))
    rows = np.linspace(0, len(index) - 1, count).astype(int)
    found, expected = read_rows(shown, rows), read_rows(source, index[rows])
    return np.allclose(found, expected, rtol=_ROUNDING, atol=0, equal_nan=True)


def with_ranges(dataset: xr.Dataset, edited: Iterable[str]) -> xr.Dataset:
    """A new result's draws, with each variable's size and range, by which edits will show.

    Variables that were `edited` before keep their old record.
    """
    ranges = {
        str(name): found
        for name, array in dataset.data_vars.variables.items()
        if array._in_memory and (found := _range_of(array))
    }
    recorded = _recorded_ranges(dataset)
    ranges |= {name: recorded[name] for name in edited if name in recorded}
    return dataset.assign_attrs({RANGES_ATTR: json.dumps(ranges)})


def edited_variables(dataset: xr.Dataset, names: Iterable[str], is_all: bool) -> list[str]:
    """Those of `names` whose values have left the range that they had when the result was made.

    If `dataset` `is_all` the weighted draws, they must also still fill that range.
    """
    recorded, edited = _recorded_ranges(dataset), []
    for name in names:
        if (
            name not in recorded
            or name not in dataset
            or not (now := _range_of(dataset.variables[name]))
        ):
            continue
        size, low, high = recorded[name]
        is_same = is_all and now[0] == size
        slack = (_RANGE_SLACK if is_same else _POOLED_SLACK) * (high - low)
        slack += _ROUNDING * max(abs(low), abs(high))
        outwards = np.array([low - now[1], now[2] - high])
        moved = np.abs(outwards) if is_same else outwards
        # More values than before come from several results, and the record is of one.
        if now[0] <= size and moved.max() > slack:
            edited.append(name)
    return edited


def _recorded_ranges(dataset: xr.Dataset) -> dict[str, list[float]]:
    return json.loads(dataset.attrs.get(RANGES_ATTR, "{}"))


def _range_of(array: xr.Variable) -> list[float] | None:
    """The number of values, and the least and greatest finite one."""
    if array.dtype.kind not in "iuf" or array.size > _MOST_RANGED_VALUES:
        return None
    if not is_quick_to_read(array) or not (is_finite := np.isfinite(values := array.values)).any():
        return None
    values = values if is_finite.all() else values[is_finite]
    return [array.size, float(values.min()), float(values.max())]


def _is_whole_and_in_order(stored: xr.Dataset) -> bool:
    """The index counts positions, which slicing or sorting a result would change."""
    labels = [stored.indexes[dim] for dim in SAMPLE_DIMS if dim in stored.indexes]
    is_whole = stored["resampling_index"].size == stored.attrs["draws"]
    return is_whole and all(index.is_monotonic_increasing for index in labels)


def _are_comparable(one: xr.Variable, other: xr.Variable) -> bool:
    if (one.dims, one.shape) != (other.dims, other.shape) or one.dims[:2] != SAMPLE_DIMS:
        return False
    return all(array.dtype.kind in "biuf" and is_quick_to_read(array) for array in (one, other))
