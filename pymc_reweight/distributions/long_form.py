"""Rows as draws: which chain and draw a row belongs to, and which element it holds."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array
from .layout import Layout, positions_in
from .sampling_order import SAMPLING_ORDER, in_sampling_order, sampling_order
from .tables import column_names

# As ArviZ, CmdStanPy, emcee and R's packages call them. The earlier name of a list is used.
CHAIN_NAMES = ("chain", ".chain", "chain__", "walker")
DRAW_NAMES = ("draw", ".iteration", "iter__", "iteration", "iter", ".draw", "draw__", "sample")
# Names that say nothing of which variable a column holds.
GENERIC_NAMES = {
    "value",
    "values",
    ".value",
    "sample",
    "samples",
    "draw",
    "draws",
    "prior",
    "0",
    "",
}
_NAME_COLUMNS = {"variable", ".variable", "parameter", "param", "name", "label"}
# Every label of a long table is on as many rows as the others, but for rows that were lost.
_UNEVEN_LABELS = 0.1


def columns_by_draw(frame: pd.DataFrame, layouts: Sequence[Layout]) -> dict[str, xr.DataArray]:
    """Each column of a tidied table, with the dims chain, draw and any that it varies along."""
    return columns_and_order(in_sampling_order(frame).reset_index(drop=True), layouts)[0]


def columns_and_order(
    frame: pd.DataFrame, layouts: Sequence[Layout]
) -> tuple[dict[str, xr.DataArray], bool]:
    """The same, and whether the rows were one for each draw, chain by chain.

    Shuffled rows that are whole draws and have no numbers stay in their order, and get the column
    `SAMPLING_ORDER`.
    """
    reserved = {layout.name for layout in layouts}
    chain, draw, frame = _counters(frame, reserved)
    dims = _label_columns(frame, chain, draw, layouts)
    if not dims:
        _refuse_uneven_names(frame, reserved)
    order = sampling_order(frame.index)
    if order is not None and draw is None and not dims:
        frame, order = frame.assign(**{SAMPLING_ORDER: np.argsort(order)}), None
    elif order is not None:
        chain, draw, frame = chain[order], None if draw is None else draw[order], frame.iloc[order]
    labels = {dim: _levels(frame[dim]) for dim in dims}
    codes = [index.get_indexer(frame[dim]) for dim, index in labels.items()]
    rows, coords = _rows_as_draws(chain, draw, codes)
    for dim, index in labels.items():
        coords[dim] = xr.Variable(dim, index.to_numpy())
    shape = (len(coords["chain"]), len(coords["draw"]), *map(len, labels.values()))
    columns = {}
    for name in frame.columns:
        if name not in dims and not re.fullmatch(r"level_\d", name):
            values = _placed(frame[name].to_numpy(), (rows, *codes), shape)
            columns[name] = _varying(xr.DataArray(values, coords, list(coords)))
    is_in_order = (rows == (np.arange(len(rows)) if order is None else order)).all()
    return _unmelted(columns, dims, reserved), bool(is_in_order)


def is_counter(name: str, column: pd.Series) -> bool:
    """Whether a column numbers the chains or the draws."""
    is_whole = column.dtype.kind in "iu" or (column.dtype.kind == "f" and not (column % 1).any())
    if name.lower() in CHAIN_NAMES:
        return is_whole or column.dtype.kind not in "fb"
    return name.lower() in DRAW_NAMES and is_whole


def _counters(frame: pd.DataFrame, reserved: set[str]) -> tuple[Array, Array | None, pd.DataFrame]:
    """Each row's chain and draw, and the other columns."""
    found = {
        name.lower(): name
        for name in frame.columns
        if name not in reserved and frame.shape[1] > 1 and is_counter(name, frame[name])
    }
    if "walker" in found and "step" in frame and "step" not in reserved:
        found["draw"] = "step"
    for name in found.values():
        if frame[name].isna().any():
            raise ValueError(f"The column {name!r} holds {frame[name].isna().sum()} NaN values.")
    chain, draw = (
        next((frame[found[name]].to_numpy() for name in names if name in found), None)
        for names in (CHAIN_NAMES, DRAW_NAMES)
    )
    chain = np.zeros(len(frame), dtype=int) if chain is None else chain
    return chain, draw, frame.drop(columns=list(found.values()))


def _label_columns(
    frame: pd.DataFrame, chain: Array, draw: Array | None, layouts: Sequence[Layout]
) -> list[str]:
    """The columns that say which element a row holds. None in a wide table."""
    own = {layout.name for layout in layouts}
    if draw is not None and not pd.MultiIndex.from_arrays([chain, draw]).has_duplicates:
        return []
    candidates = [
        name
        for name, column in frame.items()
        if name not in own and frame.shape[1] > 1 and _could_be_labels(column)
    ]
    named = [name for name in candidates if _labels_an_axis(name, frame[name], layouts)]
    if draw is None:
        has_values = any(name.lower() in GENERIC_NAMES for name in frame.columns)
        return named or [n for n in candidates if has_values and n.lower() in _NAME_COLUMNS][:1]
    dims: list[str] = []
    keys = [chain, draw]
    count = pd.MultiIndex.from_arrays(keys).nunique()
    for name in sorted(candidates, key=lambda name: name not in named):
        found = pd.MultiIndex.from_arrays([*keys, frame[name]]).nunique()
        if found >= (1 - _UNEVEN_LABELS) * count * frame[name].nunique():
            dims, keys, count = [*dims, name], [*keys, frame[name]], found
    return dims


def _refuse_uneven_names(frame: pd.DataFrame, reserved: set[str]) -> None:
    """Else the values of several variables would be pooled as those of one."""
    columns = {name.lower(): name for name in frame.columns if name not in reserved}
    for name in (_NAME_COLUMNS - {"name", "label"}) & set(columns):
        counts = frame[columns[name]].value_counts()
        is_text = counts.index.dtype.kind not in "iufb"
        if is_text and 1 < len(counts) < len(frame) and GENERIC_NAMES & set(columns):
            raise ValueError(
                f"In the column {columns[name]!r}, {counts.index[0]!r} is on {counts.iloc[0]} rows "
                f"and {counts.index[-1]!r} on {counts.iloc[-1]}. Each needs a row for each draw."
            )


def _could_be_labels(column: pd.Series) -> bool:
    counts = column.value_counts(dropna=False)
    is_even = counts.min() >= (1 - _UNEVEN_LABELS) * counts.max()
    return bool(1 < len(counts) < len(column) and is_even and column.notna().all())


def _labels_an_axis(name: str, column: pd.Series, layouts: Sequence[Layout]) -> bool:
    found = pd.Index(column.unique())
    axes = [pair for layout in layouts for pair in zip(layout.axis_names, layout.axis_labels)]
    elements = pd.Index([label for layout in layouts for label in layout.labels()])
    if any(name == dim for dim, _ in axes):
        return True
    if column.dtype.kind in "iufb" and not re.fullmatch(r"level_\d|variable", name):
        return False
    options = [labels for _, labels in axes] + [elements] * bool(layouts)
    return any((positions_in(found, labels) >= 0).all() for labels in options)


def _levels(column: pd.Series) -> pd.Index:
    levels = pd.Index(column.unique())
    return levels.sort_values() if column.dtype.kind in "iufM" else levels


def _rows_as_draws(
    chain: Array, draw: Array | None, codes: list[Array]
) -> tuple[Array, dict[str, xr.Variable]]:
    """Each row's flat draw number, and the labels of the chains and draws."""
    keys = [chain, *([] if draw is None else [draw]), *codes]
    repeat = pd.Series(chain).groupby(keys).cumcount().to_numpy()
    if draw is None:
        draw, repeat = repeat, 0 * repeat
    elif len(draw) > 1 and ((repeat[1:] > 0) & (draw[1:] == draw[:-1])).mean() > 0.45:
        raise ValueError(
            "The table has several rows for each draw, and no column that tells them apart. Keep "
            "the column of labels, or give one row for each draw."
        )
    # Where the draws' numbers start again, another run has been put below the first.
    runs = pd.MultiIndex.from_arrays([repeat, chain])
    run, run_labels = runs.factorize(sort=True)
    rows, pairs = pd.MultiIndex.from_arrays([run, draw]).factorize(sort=True)
    lengths = np.bincount(pairs.get_level_values(0))
    if np.ptp(lengths):
        # Chains of unequal length are put end to end, so that no draw is lost.
        chains, draws = np.arange(1), np.arange(len(pairs))
    else:
        chains = np.arange(len(lengths)) if repeat.any() else run_labels.get_level_values(1)
        numbers = pairs.get_level_values(1).to_numpy().reshape(len(lengths), -1)
        draws = numbers[0] if (numbers == numbers[0]).all() else np.arange(lengths[0])
    labels = {"chain": np.asarray(chains), "draw": draws.astype(int)}
    return rows, {dim: xr.Variable(dim, values) for dim, values in labels.items()}


def _placed(values: Array, where: tuple[Array, ...], shape: tuple[int, ...]) -> Array:
    """A cell that no row fills is missing."""
    flat = (shape[0] * shape[1], *shape[2:])
    if len(values) == np.prod(flat):
        out = np.empty(flat, values.dtype)
    else:
        out = np.full(flat, np.nan, float if values.dtype.kind in "biuf" else object)
    out[where] = values
    return out.reshape(shape)


def _varying(array: xr.DataArray) -> xr.DataArray:
    """Without the dims along which the table only repeats it."""
    for dim in array.dims[2:]:
        first = array.isel({dim: 0}, drop=True)
        if ((array == first) | array.isnull() & first.isnull()).all():
            array = first
    return array


def _unmelted(
    columns: dict[str, xr.DataArray], dims: list[str], reserved: set[str]
) -> dict[str, xr.DataArray]:
    """A column of mere values becomes one column for each name that its rows give."""
    generic = [n for n in columns if n.lower() in GENERIC_NAMES and n not in reserved]
    if len(dims) != 1 or len(generic) != 1 or columns[generic[0]].ndim != 3:
        return columns
    values = columns.pop(generic[0])
    names = enumerate(column_names(values.indexes[dims[0]]))
    return {name: values[..., k].drop_vars(dims[0]) for k, name in names if name} | columns
