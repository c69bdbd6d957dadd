"""Rows of totals, which a spreadsheet puts at an end of a table and need not label."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..reporting import warn

# A footer of totals has at most this many rows.
FOOTER_ROWS = 8
# A spreadsheet adds up more digits than it saves.
_ROUNDING = 0.01
# In widths of a column's bulk, how far beyond it a value is out of all proportion.
_FAR = 4.0


def without_totals(table: pd.DataFrame) -> pd.DataFrame:
    """Without a row near either end that adds up or counts the others, and the rows beyond it."""
    above, below, rows = _totals(table)
    if not rows:
        return table
    warn(f"A row adds up or counts the others, so the table is read without {rows}.", UserWarning)
    return table.iloc[above : len(table) - below].reset_index(drop=True)


def require_no_totals(table: pd.DataFrame) -> None:
    """For a table in memory, whose rows the caller may have matched with other values."""
    if rows := _totals(table)[2]:
        raise ValueError(f"A row of the table adds up or counts the others. Drop {rows}.")
    if len(strays := _strays(_numbers(table))):
        warn(
            f"Row(s) {', '.join(str(row + 1) for row in strays)} of the table lie very far from "
            "all others, as totals would. They are read as draws, so drop them if they are not.",
            UserWarning,
        )


def _numbers(table: pd.DataFrame) -> Array:
    return table.select_dtypes("number", ["timedelta", "complex"]).to_numpy(float, na_value=np.nan)


def _strays(x: Array) -> Array:
    """The few rows that lie beyond the bulk in half of the columns, and far beyond a light tail.

    A total need not add up: it may be rounded, out of date, or of one chain.
    """
    x = x[:, np.isfinite(x).all(axis=0)]
    if len(x) < 5 * FOOTER_ROWS:
        return np.empty(0, int)
    ends = [FOOTER_ROWS, len(x) - FOOTER_ROWS - 1]
    low, high = np.partition(x, ends, axis=0)[ends]
    x, low, high = (each[..., high > low] for each in (x, low, high))
    beyond = np.maximum(x - high, low - x) / (high - low)
    is_out, is_far = beyond > 1, beyond > _FAR
    has_light_tail = (is_far == is_out).all(axis=0)
    return np.flatnonzero((2 * is_out.sum(axis=1) >= x.shape[1]) & is_far[:, has_light_tail].any(1))


def _totals(table: pd.DataFrame) -> tuple[int, int, str]:
    """How many rows at the top and at the bottom are no draws, and that in words."""
    x = _numbers(table)
    above, below = _rows_from_total(x[::-1]), _rows_from_total(x)
    ends = [f"{end} {count}" for end, count in (("first", above), ("last", below)) if count]
    return above, below, f"its {' and '.join(ends)} row(s)" if ends else ""


def _rows_from_total(x: Array) -> int:
    """How many rows are left from the one that adds up or counts those above it, or 0."""
    if len(x) < 3 * FOOTER_ROWS:
        return 0
    start = len(x) - FOOTER_ROWS
    with np.errstate(all="ignore"):
        is_beyond = (x < np.fmin.reduce(x[: start - 1])) | (x > np.fmax.reduce(x[: start - 1]))
        # Other summaries may stand between the draws and their total, so it may be any of these.
        sums = np.nansum(x[: start - 1], axis=0) + np.nancumsum(x[start - 1 :], axis=0)
        for k, row in enumerate(x[start:], start):
            errors = np.abs(row / sums[: k - start + 1] - 1)
            misses = np.fmin(errors, 1).sum(axis=1)
            # Rounding may favour an earlier sum by chance, but only slightly.
            added = int(misses.argmin()) if 10 * misses.min() < misses[-1] else k - start
            is_total = errors[added] < _ROUNDING
            # Row numbers count the rows too, but all the way down.
            is_count = np.isin(row, range(start, k + 1)) & (x[k - 1] != row - 1)
            is_total |= is_count
            # A draw may equal a total by chance, but hardly if it also lies beyond all the others.
            # The counts of a histogram may do both, but they grow row by row.
            stands_out = is_total & is_beyond[k] & ~is_beyond[start + added - 1]
            if 2 * is_total.sum() >= np.isfinite(row).sum() and stands_out.any():
                return len(x) - int(row[is_count].min(initial=start + added))
    return 0
