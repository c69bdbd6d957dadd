"""The order in which a table's rows were sampled, which its index keeps through any shuffle."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array

# A fit from a shuffled table has a group of this name. Its one variable, of the same name, is each
# draw's place in the order of sampling.
SAMPLING_ORDER = "sampling_order"
# Row numbers are at least this many times as many as the chains, unlike the labels of a long table.
_DRAWS_PER_CHAIN = 10
_LOG_ODDS = 20


def sampling_order(index: pd.Index) -> Array | None:
    """The rows in the order of sampling. None if they are in it, or the index does not tell."""
    if index.inferred_type == "string" and len(index):
        # Numbers as text, which may all follow one word, as in `draw_17`.
        digits = index.str.removeprefix(str(index[0]).rstrip("0123456789"))
        index = pd.to_numeric(digits, errors="coerce")
    if index.dtype.kind not in "iuf" or index.is_monotonic_increasing:
        return None
    numbers = index.to_numpy(float, na_value=np.nan)
    if not np.isfinite(numbers).all() or (numbers % 1).any():
        return None
    # Where chains were put end to end, each number comes once for each chain.
    repeat = pd.Series(numbers).groupby(numbers).cumcount().to_numpy()
    if (np.diff(numbers) < 0).sum() <= repeat.max():
        return None
    if (np.diff(repeat) >= 0).all():
        return np.lexsort((numbers, repeat))
    # The chains cannot be told apart any more, but their steps can. Rows that stayed sorted within
    # each step would look like chains that disagree.
    return np.lexsort((np.random.default_rng(0).permutation(len(numbers)), numbers))


def numbers_the_rows(column: pd.Series | pd.Index) -> bool:
    """Whether whole numbers come once each, or once for each chain, and not by chance."""
    if column.dtype.kind not in "iu":
        return False
    counts = column.value_counts()
    if len(counts) < _DRAWS_PER_CHAIN * max(1, counts.max()) or counts.min() < counts.max():
        return False
    steps = np.diff(np.sort(counts.index.to_numpy()))
    # Among m values, n draws have no repeat with a chance of about exp(-n^2 / 2m).
    return bool(len(counts) ** 2 / (2 * steps.sum(dtype=float) / np.gcd.reduce(steps)) > _LOG_ODDS)


def in_sampling_order(frame: pd.DataFrame) -> pd.DataFrame:
    order = sampling_order(frame.index)
    return frame if order is None else frame.iloc[order]


def rows_by_place(places: Array) -> Array:
    """The flat positions that put each chain of `places` (chain, draw) in the order of sampling."""
    rows = np.argsort(np.atleast_2d(places), kind="stable")
    return (rows + rows.shape[1] * np.arange(len(rows))[:, None]).ravel()


def shared_index(columns: Iterable[Any]) -> pd.Index | None:
    """The index of Series and tables that all have the same one."""
    indexes = [x.index if isinstance(x, pd.Series | pd.DataFrame) else None for x in columns]
    is_shared = indexes and all(x is not None and x.equals(indexes[0]) for x in indexes)
    return indexes[0] if is_shared else None
