"""Array types and the argument checks that every layer shares."""

import difflib
from collections.abc import Iterable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array: TypeAlias = NDArray[Any]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None


class AllWeightsZero(ValueError):
    """The target rules out every draw. An audit or a grid can then say which alternative did."""


def as_floats(values: ArrayLike, name: str) -> Array:
    """`values` as float64. Missing values of every kind become NaN."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        array = np.asarray(values)
        if array.dtype.kind in "OSU":
            array = np.where(is_missing(array), np.nan, array.astype(object))
        elif array.dtype.kind in "mM":
            array = np.where(np.isnat(array), np.nan, array.astype(float))
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold real numbers: {error}") from None


def is_missing(values: Array) -> Array:
    """None, NaN, pandas' NA and NaT, and the text that files have for them."""
    import pandas as pd

    cells = pd.Series(values.ravel(), dtype=object)
    return (cells.isna() | cells.isin(["", "NA", "N/A", "<NA>"])).to_numpy().reshape(values.shape)


def require_finite(values: Array, name: str) -> None:
    if not np.isfinite(values).all():
        count = np.count_nonzero(~np.isfinite(values))
        raise ValueError(f"{name} holds {count} NaN or infinite values.")


def as_points(values: ArrayLike, name: str) -> Array:
    """Finite values of shape (n,) or (n, d), as (n, d)."""
    points = as_floats(values, name)
    if points.ndim not in (1, 2) or points.size == 0:
        raise ValueError(f"{name} must have shape (n,) or (n, d), not {points.shape}.")
    require_finite(points, name)
    return points.reshape(len(points), -1)


def as_probabilities(weights: ArrayLike | None, count: int, name: str) -> Array:
    """`count` weights that sum to 1; equal ones for None."""
    if weights is None:
        return np.full(count, 1 / count)
    values = as_floats(weights, name)
    if values.shape != (count,):
        raise ValueError(f"{name} must have shape ({count},), not {values.shape}.")
    require_finite(values, name)
    if (values < 0).any():
        raise ValueError(f"{name} holds negative values.")
    if not values.any():
        raise ValueError(f"{name} are all zero.")
    values = values / values.max()
    return values / values.sum()


def require_count(value: Any, name: str, minimum: int = 1) -> int:
    whole = isinstance(value, int | np.integer) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def suggestion(name: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known name, or lists them."""
    options = [str(option) for option in known]
    nested = [option for option in options if option.lower().split("::")[-1] == str(name).lower()]
    near = nested or difflib.get_close_matches(str(name), options, n=1, cutoff=0.5)
    if near:
        return f"Did you mean {near[0]!r}?"
    more = ", ..." if len(options) > 12 else ""
    return f"Available: {', '.join(map(repr, options[:12])) or 'none'}{more}."


def require_choice(value: Any, choices: Iterable[str], name: str) -> None:
    options = list(choices)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}.")


def row_blocks(rows: int, width: int, elements: int = 2**21) -> list[slice]:
    """Slices of `rows` rows of `width` values, each with at most about `elements` values."""
    step = max(1, elements // max(width, 1))
    return [slice(start, min(start + step, rows)) for start in range(0, rows, step)]


def working_rows(wanted: int, width: int) -> int:
    """How many draws of `width` values a working copy takes. A very wide one takes fewer."""
    return min(wanted, max(100, 2**22 // max(width, 1)))


def kish_ess(weights: Array) -> float:
    return float(weights.sum() ** 2 / np.square(weights).sum())


def library_of(target: Any) -> str:
    return type(target).__module__.split(".")[0]
