"""A discrete target given as the share of each level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_floats, require_finite
from .tables import in_pandas

# Fewer numbers than this say next to nothing as samples, and are far more often shares.
FEWEST_VALUES = 10
# Published shares are rounded, and so miss their total by a little.
_TOTAL_TOLERANCE = 0.025
_SHARE_NAMES = {"count", "counts", "n", "len", "proportion", "share", "shares", "p", "probability"}


@dataclass(frozen=True)
class Shares:
    """`levels` has a column for each variable. `size` is the count behind the shares, if known."""

    levels: pd.DataFrame
    shares: Array
    size: float = np.inf


def as_shares(target: Any, names: Sequence[str]) -> Shares | None:
    """`target` as the shares of the variables' levels, or None if it is something else."""
    series = _by_level(in_pandas(target), names)
    if series is None:
        return None
    label = f"The target for {', '.join(map(repr, names))}"
    levels = series.index.to_frame(index=False)
    if levels.shape[1] != len(names):
        raise ValueError(f"{label} needs levels of {len(names)} variables, not {levels.shape[1]}.")
    if set(levels.columns) == set(names):
        levels = levels[list(names)]
    elif len(names) > 1 and any(column in names for column in levels.columns):
        raise ValueError(f"{label} has the levels of {list(levels.columns)}.")
    values = as_floats(series, label)
    require_finite(values, label)
    if missing := int(levels.isna().sum().sum()):
        raise ValueError(f"{label} holds {missing} NaN or infinite values among its levels.")
    if series.index.has_duplicates:
        raise ValueError(
            f"{label} repeats the level {series.index[series.index.duplicated()][0]!r}."
        )
    total, are_counts = values.sum(), not (values % 1).any()
    if (values < 0).any() or not total:
        raise ValueError(f"{label} has shares that are negative or all zero.")
    if not are_counts and min(abs(total - 1), abs(total / 100 - 1)) > _TOTAL_TOLERANCE:
        raise ValueError(
            f"{label} has shares that sum to {total:g}, not to 1 or 100. Add the missing levels, "
            "or divide by the sum."
        )
    counted = are_counts and series.name in ("count", "len")
    if counted and total < FEWEST_VALUES:
        raise ValueError(f"{label} counts {total:g} values, too few to be samples.")
    return Shares(levels, values / total, total if counted else np.inf)


def _by_level(target: Any, names: Sequence[str]) -> pd.Series | None:
    if isinstance(target, xr.DataArray) and target.ndim and set(target.dims) == set(names):
        return target.to_series()
    if isinstance(target, pd.DataFrame):
        return _from_table(target, names)
    if isinstance(target, Mapping) and not isinstance(target, xr.Dataset | xr.DataTree):
        are_numbers = all(np.isscalar(x) or x is None or x is pd.NA for x in target.values())
        return pd.Series(dict(target)) if target and are_numbers else None
    if not isinstance(target, pd.Series) or not len(target) or target.dtype.kind not in "iuf":
        return None
    index = target.index
    if {"chain", "draw", "sample"} & set(index.names):
        return None
    is_named = set(index.names) == set(names) or target.name in ("count", "proportion")
    is_total = abs(target.sum() - 1) < 1e-6 and (target >= 0).all()
    has_text = index.nlevels == 1 and index.inferred_type in ("string", "boolean", "categorical")
    # Samples too may have text for an index, but then their values are no shares.
    is_few = len(target) < FEWEST_VALUES and not isinstance(index, pd.RangeIndex)
    is_percent = has_text and abs(target.sum() / 100 - 1) < _TOTAL_TOLERANCE
    return target if is_named or is_total or is_few or is_percent else None


def _from_table(table: pd.DataFrame, names: Sequence[str]) -> pd.Series | None:
    """A table with a row for each level, or a cross table."""
    if len(names) == 2 and {table.index.name, table.columns.name} == set(names):
        return table.stack()
    if set(table.index.names) == set(names):
        table = table.reset_index()
    others = [column for column in table.columns if column not in names]
    if len(others) != 1 or table.shape[1] != len(names) + 1:
        return None
    series = table.set_index(list(names))[others[0]]
    return (
        series
        if str(others[0]).lower() in _SHARE_NAMES
        and series.index.is_unique
        and (table[list(names)].dtypes.map(lambda dtype: dtype.kind != "f").all())
        else None
    )
