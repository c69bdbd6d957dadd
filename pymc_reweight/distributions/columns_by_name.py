"""The draws and target of an array method, lined up by column name where both have names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ..arrays import Array
from ..reporting import warn
from .laws import is_distribution
from .layout import Layout
from .long_form import is_counter
from .samples import is_container, read_samples
from .sampling_order import sampling_order
from .shares import as_shares
from .tables import in_pandas, positions_named, tidied
from .weight_columns import weights_among


def named_points(x: Any) -> tuple[Any, list[str] | None]:
    """The values, row for row, and the columns' names if they have any."""
    x = in_pandas(x)
    if isinstance(x, Mapping) and not isinstance(x, xr.Dataset) and not is_container(x):
        x = pd.DataFrame({name: np.ravel(in_pandas(column)) for name, column in x.items()})
    if isinstance(x, xr.Dataset) or is_container(x):
        raise TypeError("x must be an array or a table. For a container, use pmr.match_marginals.")
    if not isinstance(x, pd.DataFrame):
        return x, None
    frame = tidied(x.reset_index(drop=True))
    if frame.shape[1] > 1:
        frame = frame[[name for name, column in frame.items() if not is_counter(name, column)]]
    names = list(frame.columns)
    return frame, None if positions_named(names) else names


def named_target(target: Any, names: list[str] | None, weights: Any) -> tuple[Any, Any]:
    """The target with its columns in the order of `names`, and its weights."""
    target = in_pandas(target)
    if isinstance(target, Mapping) and any(map(is_distribution, target.values())):
        if names is None or set(target) != set(names):
            raise ValueError(f"The target is for {list(target)}, but x has the columns {names}.")
        return [target[name] for name in names], weights
    if isinstance(target, Mapping) and (shares := as_shares(target, (names or ["x"])[:1])):
        return shares.levels.to_numpy(), shares.shares
    if isinstance(target, stats.gaussian_kde):
        layouts = [Layout("target", (None,), (target.d,))]
    elif isinstance(target, pd.Series):
        return _in_sampling_order(target, target.index, weights)
    elif isinstance(target, pd.DataFrame) and (
        weights is not None or not _shares_names(target, names)
    ):
        return _in_sampling_order(_rows_as_they_are(target, names), target.index, weights)
    elif isinstance(target, pd.DataFrame | Mapping | xr.Dataset) or is_container(target):
        if names is None:
            raise ValueError("The target's variables have names, so x must be a table with them.")
        layouts = [Layout(name, (), ()) for name in names]
    else:
        return target, weights
    given = read_samples(target, layouts, fewest=1)
    return given.flat, given.weights if weights is None else weights


def _in_sampling_order(target: Any, index: pd.Index, weights: Any) -> tuple[Any, Any]:
    order = sampling_order(index)
    if order is None or (weights is not None and np.shape(weights) != order.shape):
        return target, weights
    return target.iloc[order], None if weights is None else np.asarray(weights)[order]


def _shares_names(table: pd.DataFrame, names: list[str] | None) -> bool:
    return names is not None and set(names) <= set(tidied(table).columns)


def _rows_as_they_are(table: pd.DataFrame, names: list[str] | None) -> Array | pd.DataFrame:
    frame, own = named_points(table)
    if names is not None and own is not None:
        if set(names) <= set(own):
            return frame[names]
        if set(names) & set(own):
            missing = next(name for name in names if name not in own)
            raise ValueError(f"The target lacks the column {missing!r} of x. It has {own[:12]}.")
        warn(f"The target's columns {own[:5]} are taken for {names[:5]}, in order.", UserWarning)
    for name in weights_among(dict(frame.items())):
        warn(
            f"The target's column {name!r} looks like weights. Pass it as target_weights.",
            UserWarning,
        )
    return frame
