"""Any library's table as a pandas DataFrame, with plain column names and numbers for numbers."""

import ast
import re
from contextlib import suppress
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd

from ..arrays import library_of
from .sampling_order import SAMPLING_ORDER, numbers_the_rows
from .totals import require_no_totals

# What libraries call the columns of a table that has no names.
_POSITIONAL = re.compile(r"(?:column_?|col|f|V|X)?(\d+)")
_ROW_NUMBERS = re.compile(
    r"|Unnamed: \d+|level_0|__index_level_0__|\.\.\.1|X|row_nr|(?i:index|row|id)"
)
# The groups that `InferenceData.to_dataframe` puts first in a column's name.
_GROUPS = {"posterior", "prior", "sample_stats", "log_likelihood", "log_prior"}
_GROUPS |= {"posterior_predictive", "prior_predictive", "predictions", "sample_stats_prior"}
_GROUPS |= {SAMPLING_ORDER}
DECIMAL_COMMA = r"[-+]?(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+)(?:,\d+)?(?:[eE][-+]?\d+)?"
THOUSANDS_COMMA = r"[-+]?(?:\d+|[1-9]\d{0,2}(?:,\d{3})+)(?:\.\d+)?"
MISSING = ["", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "-nan", "NULL", "null", "<NA>"]


def in_pandas(thing: Any) -> Any:
    """Another library's table or column as that of pandas. Anything else is returned as it is."""
    if isinstance(thing, np.ndarray) and thing.dtype.names:
        return _from_records(thing)
    if library_of(thing) in ("pandas", "numpy", "xarray", "builtins"):
        return thing
    if library_of(thing) in ("dask", "dask_expr") and hasattr(thing, "index"):
        # Narwhals would drop the index, which may say what the rows are.
        return thing.compute()
    if library_of(thing) == "pyarrow" and hasattr(thing, "schema"):
        return thing.to_pandas()
    wrapped = nw.from_native(thing, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.Series):
        return pd.Series(wrapped.to_numpy(), name=wrapped.name or None)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.DataFrame):
        # Column by column, since `to_pandas` may need PyArrow.
        return pd.DataFrame({name: _column(wrapped[name].to_numpy()) for name in wrapped.columns})
    return thing.to_pandas() if hasattr(thing, "colnames") else thing


def _column(values: np.ndarray) -> Any:
    return values if values.ndim == 1 else list(values)


def _from_records(records: np.ndarray) -> pd.DataFrame:
    columns = {}
    for name in records.dtype.names or ():
        values = records[name].reshape(records.size, *records.dtype[name].shape)
        native = values.astype(values.dtype.newbyteorder("="))
        columns[name] = _column(native.astype(str) if native.dtype.kind == "S" else native)
    return pd.DataFrame(columns)


def tidied(frame: pd.DataFrame) -> pd.DataFrame:
    """A new table whose named index levels are columns, and whose row numbers are its index."""
    if frame.empty:
        raise ValueError("The table has no rows or no columns.")
    _require_no_summaries(frame)
    names = column_names(frame.columns)
    kept = [(name, frame.iloc[:, k]) for k, name in enumerate(names) if name is not None]
    index = frame.index
    levels = [
        (str(name or f"level_{k}"), pd.Series(index.get_level_values(k)))
        for k, name in enumerate(index.names)
        if (name is not None or index.nlevels > 1) and name not in names
    ]
    rows = _row_numbers(index) if levels or index.nlevels > 1 else index
    columns: dict[str, Any] = {}
    numbers, is_leading = [], index.nlevels == 1 and len(levels + kept) > 1
    for place, (name, column) in enumerate(levels + kept):
        if name in columns:
            raise ValueError(f"The table has more than one column {name!r}. Rename or drop one.")
        if len(levels + kept) > 1 and _is_row_numbers(name, column, place):
            numbers.append(pd.Index(column.to_numpy()))
        elif not (_ROW_NUMBERS.fullmatch(name) and column.isna().all()):
            columns |= _spread(name, column)
            is_leading &= column.dtype.kind != "f"
            if is_leading and numbers_the_rows(column):
                # A saved index of any name. It stays a column, as it may be the points of a grid.
                numbers.append(pd.Index(column.to_numpy()))
    if numbers:
        rows = numbers[-1]
        # The keys of `pd.concat` tell apart the chains whose row numbers repeat.
        has_keys = not any(each.is_unique for each in numbers)
        if has_keys and (keyed := pd.MultiIndex.from_arrays(numbers)).is_unique:
            rows = _row_numbers(keyed)
    return pd.DataFrame(columns).set_axis(rows)


def _require_no_summaries(frame: pd.DataFrame) -> None:
    """Refuse a table whose rows are draws, but for a few such as "Total"."""
    for labels in (frame.index, frame.iloc[:, 0]):
        if labels.dtype.kind == "O" and getattr(labels, "nlevels", 1) == 1:
            # The numbers may all follow one word, as in `draw_17`.
            texts = [x for x in labels if isinstance(x, str)]
            is_named = len(set(texts)) == len(labels)
            word = texts[len(texts) // 2].rstrip("0123456789") if is_named else ""
            words = [x for x in texts if not x.removeprefix(word).strip()[:1].isdigit()]
            is_index = labels is frame.index or _ROW_NUMBERS.fullmatch(str(labels.name))
            if is_index and 0 < len(words) < len(labels) / 10:
                raise ValueError(
                    f"Among numbered rows, the table has {words[:5]}, which look like summaries "
                    "and not draws. Drop those rows."
                )
    require_no_totals(frame)


def _row_numbers(index: pd.Index) -> pd.Index:
    """Each row's place by an index that has a name or levels, as `pd.concat` gives with keys."""
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    if len(levels) == 1 and index.is_unique and index.dtype.kind in "iuO":
        return index.rename(None)
    if not index.is_unique or levels[-1].dtype.kind not in "iu":
        return pd.RangeIndex(len(index))
    codes = [level.factorize(sort=level.dtype.kind in "iu")[0] for level in levels]
    return pd.Index(np.argsort(np.lexsort(codes[::-1])))


def _is_row_numbers(name: str, column: pd.Series, place: int) -> bool:
    if name == "" or name.startswith("Unnamed: "):
        return column.dtype.kind != "f" or (place == 0 and not (column % 1).any())
    if column.dtype.kind not in "iu":
        return False
    counts_up = column.iloc[0] in (0, 1) and (np.diff(column) == 1).all()
    if _ROW_NUMBERS.fullmatch(name):
        return bool(counts_up or column.is_unique or numbers_the_rows(column))
    return bool(place == 0 and _POSITIONAL.fullmatch(name) and counts_up)


def _spread(name: str, column: pd.Series) -> dict[str, Any]:
    """One column, or one for each element where its cells hold arrays."""
    if column.dtype != object or not isinstance(column.iloc[0], np.ndarray | list):
        return {name: _values(name, column)}
    cells = np.stack(column.to_list())
    return {
        f"{name}.{'.'.join(str(i + 1) for i in element)}": cells[(slice(None), *element)]
        for element in np.ndindex(cells.shape[1:])
    }


def _values(name: str, column: pd.Series) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind != "O":
        return column.to_numpy()
    if column.dtype.kind in "iufb":
        lacking = column.isna().any()
        return column.to_numpy(float, na_value=np.nan) if lacking else np.array(column.to_list())
    cells = column.astype(object).where(column.notna(), np.nan)
    kind = pd.api.types.infer_dtype(cells)
    if kind in ("mixed", "mixed-integer") and set(map(type, cells)) <= {str, int, float}:
        # A spreadsheet stores as text the numbers that it does not understand.
        is_text = cells.map(type).eq(str)
        with suppress(_NotNumbers):
            text = cells[is_text].str.strip()
            numbers = cells.to_numpy(copy=True)
            numbers[is_text.to_numpy()] = _numbers(name, text.mask(text.isin(MISSING)))
            return pd.to_numeric(numbers)
    if kind != "string":
        return cells.infer_objects().to_numpy()
    text = cells.str.strip()
    with suppress(_NotNumbers):
        return _numbers(name, text.mask(text.isin(MISSING))).to_numpy()
    return text.mask(text == "").to_numpy(object)


class _NotNumbers(Exception):
    pass


def _numbers(name: str, text: pd.Series) -> pd.Series:
    """Numbers as people and spreadsheets spell them."""
    text = text.str.replace("\N{MINUS SIGN}", "-").str.replace(r"\s(?=\d{3})", "", regex=True)
    given = text.dropna()
    if given.str.contains(",").any():
        decimal = given.str.fullmatch(DECIMAL_COMMA).all()
        thousands = given.str.fullmatch(THOUSANDS_COMMA).all()
        if decimal and thousands:
            example = given[given.str.contains(",")].iloc[0]
            raise ValueError(
                f"In column {name!r}, the comma of {example!r} may mark decimals or thousands. "
                "Read the table with pd.read_csv and its `decimal` or `thousands`."
            )
        if decimal:
            text = text.str.replace(".", "").str.replace(",", ".")
        elif thousands:
            text = text.str.replace(",", "")
    try:
        return pd.to_numeric(text)
    except ValueError:
        raise _NotNumbers from None


def column_names(columns: pd.Index) -> list[str | None]:
    """None for the columns of ArviZ's other groups, such as the log likelihood."""
    parts = [_as_tuple(column) for column in columns]
    groups = {part[0] for part in parts if len(part) > 1} & _GROUPS
    wanted = {"posterior", "sample_stats"} if "posterior" in groups else {"prior"}
    names: list[str | None] = []
    for part in parts:
        group, (name, *labels) = (part[0], part[1:]) if part[0] in groups else (None, part)
        name = f"{name.partition('[')[0]}[{', '.join(labels)}]" if labels else name
        if group == "sample_stats":
            names.append(name if name in ("lp", "diverging") else None)
        else:
            names.append(name if group is None or group in wanted else None)
    return names


def _as_tuple(column: Any) -> tuple[str, ...]:
    if isinstance(column, str) and column.startswith("('"):
        # A tuple that has been through a CSV file.
        with suppress(ValueError, SyntaxError):
            column = ast.literal_eval(
                re.sub(r"(?:np\.\w+|Timestamp)\(('[^']*'|[^()]*)\)", r"\1", column)
            )
    if isinstance(column, tuple):
        return tuple(str(part) for part in column if str(part)) or ("",)
    return (re.sub("^(?:\ufeff|ï»¿)?#?", "", str(column).strip()).strip(),)


def positions_named(names: list[str]) -> list[str] | None:
    """The names in order, if they only number the columns, as `0`, `V1` or `column_1` do."""
    found = [_POSITIONAL.fullmatch(name) for name in names]
    numbers = {int(match[1]): match[0] for match in found if match}
    if len(numbers) < len(names) or not numbers or max(numbers) - min(numbers) >= len(names):
        return None
    return [numbers[k] for k in sorted(numbers)] if min(numbers) <= 2 else None


def misreading(names: list[str]) -> str:
    """A sentence on how a file may have been read wrongly, if its column names show it."""
    if any(re.search(r"[;\t|]", name) for name in names) or (len(names) == 1 and "," in names[0]):
        return (
            " The file seems to have been read with the wrong separator. Pass its path to as_fit."
        )
    if all(re.fullmatch(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?", name) for name in names):
        return " The first row seems to have been read as the header. Read it with header=None."
    return ""
