"""Tables from files, however they were saved. Nothing is unpickled, and nothing is fetched."""

import csv
import gzip
import io
import re
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from .tables import DECIMAL_COMMA, THOUSANDS_COMMA, in_pandas

# In order of preference, since a comma may be a decimal mark. A space stands for any white space.
_SEPARATORS = "\t;|, "
_SNIFFED_LINES = 50
_NUMBER = re.compile(r"[-+\N{MINUS SIGN}]?(?:[\d.,\s]*\d\.?(?:[eE][-+]?\d+)?|inf|nan)", re.I)
# CmdStan writes this between the warm-up, if that is saved, and the draws.
_END_OF_WARM_UP = "# Adaptation terminated"
_STAN_METHOD = re.compile(r"#\s*method\s*=\s*(\w+)")
METHOD_ATTR = "inference_method"
_BINARY_READERS = {
    ".parquet": pd.read_parquet,
    ".feather": pd.read_feather,
    ".arrow": pd.read_feather,
    ".xlsx": pd.read_excel,
}
# From 3.1, pandas reads a number's last digit unasked, and deprecates the option.
_READS_EXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EVERY_DIGIT = {} if _READS_EXACTLY else {"float_precision": "round_trip"}


def read_table(path: Path) -> pd.DataFrame:
    if path.suffix.lower() in _BINARY_READERS:
        return _BINARY_READERS[path.suffix.lower()](path)
    if path.suffix.lower() == ".npy":
        table = in_pandas(np.load(path, allow_pickle=False))
        return table if isinstance(table, pd.DataFrame) else pd.DataFrame(table)
    lines = re.split(r"\r\n|\r|\n", _decoded(path))
    try:
        table = _parsed(lines)
    except (pd.errors.ParserError, csv.Error) as error:
        raise ValueError(f"The rows of {path.name!r} do not form a table. {error}") from None
    if method := next(filter(None, map(_STAN_METHOD.match, lines)), None):
        table.attrs[METHOD_ATTR] = method[1]
    return table


def _decoded(path: Path) -> str:
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = gzip.decompress(raw)
    if raw.startswith(b"\x80") or path.suffix.lower() in (".pkl", ".pickle"):
        raise ValueError(
            f"{path.name!r} is a pickle, and loading one can run any code. If you trust it, load "
            "it yourself and pass what it holds."
        )
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        encoding = "utf-32" if raw[2:4] == b"\0\0" else "utf-16"
    elif 0 in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text[:4096]:
        raise ValueError(
            f"{path.name!r} is not text, netCDF, NumPy or {', '.join(_BINARY_READERS)}. Read it "
            "with its own library, and pass the table."
        )
    return text.rstrip("\x1a")


def _parsed(lines: list[str]) -> pd.DataFrame:
    kept = [k for k, line in enumerate(lines) if line.strip() and not line.lstrip().startswith("#")]
    while kept and not lines[kept[-1]].strip(_SEPARATORS):
        kept.pop()
    if not kept:
        raise ValueError("The file holds no rows.")
    later = kept[len(kept) // 4 :]
    separator, width = _separator([lines[k] for k in later[:: 1 + len(later) // _SNIFFED_LINES]])
    names, start = _header([lines[k] for k in kept[:_SNIFFED_LINES]], separator, width)
    if names is None:
        # NumPy's savetxt, GetDist and Cobaya write the header as a comment.
        comments = [line.strip().lstrip("#") for line in lines[: kept[start]] if line.strip()]
        spellings = [_names(c, each) for c in comments[-1:] for each in (separator, " ")]
        names = next((found for found in spellings if len(found) == width), None)
    warm_up = max((k for k, line in enumerate(lines) if line == _END_OF_WARM_UP), default=-1)
    header = lines[kept[start - 1]] if start else None
    rows = [lines[k] for k in kept[start:] if k > warm_up and lines[k] != header]
    if not rows:
        raise ValueError("The file holds a header and no rows.")
    if separator == "," and width == 2 and names and len(names) == 1 and _are_decimals(rows):
        separator, width = ";", 1
    frame = pd.read_csv(
        io.StringIO("\n".join(rows)),
        sep=r"\s+" if separator == " " else separator,
        header=None,
        skipinitialspace=True,
        **({"decimal": ",", "thousands": "."} if _has_decimal_commas(rows, separator) else {}),
        **_EVERY_DIGIT,
        low_memory=False,
        # "NA" and "None" may be labels. Among numbers they count as missing later.
        keep_default_na=False,
        na_values=[""],
    )
    if names is None:
        return frame
    extra = frame.shape[1] - len(names)
    # R leaves the header of its row names out, and some programs end each row with a separator.
    at_end = extra > 0 and frame.iloc[:, -1].isna().all()
    return frame.set_axis(names + [""] * extra if at_end else [""] * extra + names, axis=1)


def _has_decimal_commas(rows: list[str], separator: str) -> bool:
    """If so, a point marks thousands in every column."""
    fields = [field for row in rows[:_SNIFFED_LINES] for field in _fields(row, separator)]
    numbers = [field for field in fields if _NUMBER.fullmatch(field) and re.search("[.,]", field)]
    return all(re.fullmatch(DECIMAL_COMMA, field) for field in numbers) and not all(
        re.fullmatch(THOUSANDS_COMMA, field) for field in numbers
    )


def _are_decimals(rows: list[str]) -> bool:
    """Whether two fields are one number with a decimal comma, and not a row name and a value."""
    pairs = [row.partition(",") for row in rows]
    return len({whole for whole, _, _ in pairs}) < len(rows) or not pairs[0][0].strip('"').isdigit()


def _fields(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip().replace("\t", " ")
    found = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [field.strip() for field in found]


def _separator(lines: list[str]) -> tuple[str, int]:
    """The first that cuts most lines into the same number of fields, and that number."""
    lines = [re.sub(r'"[^"]*"', "text", line) for line in lines]
    for separator in _SEPARATORS:
        width, count = Counter(len(_fields(line, separator)) for line in lines).most_common(1)[0]
        if width > 1 and count > len(lines) / 2:
            return separator, width
    return ";", 1


def _names(line: str, separator: str) -> list[str]:
    """The fields of a header, where an unquoted `x[1,2]` is one."""
    names: list[str] = []
    for field in _fields(line, separator):
        if names and names[-1].count("[") > names[-1].count("]"):
            names[-1] += separator + field
        else:
            names.append(field)
    return names


def _header(lines: list[str], separator: str, width: int) -> tuple[list[str] | None, int]:
    """The column names, if there are any, and the first line of data. Titles are passed over."""
    rows = [_names(line, separator) for line in lines]
    full = [
        k
        for k, row in enumerate(rows)
        if width - 1 <= len(row) <= width and sum(map(bool, row)) >= max(1, (width + 1) // 2)
    ]
    if not full:
        return None, 0
    numbers = {k: sum(bool(_NUMBER.fullmatch(field)) for field in rows[k]) for k in full}
    wordy = [k for k in full if not numbers[k]]
    data = next((k for k in full if numbers[k]), None)
    if data is not None and (before := [k for k in wordy if k < data]):
        # A line of units may follow the names, and a title may come before them.
        is_like_a_title = width == 1 or separator == " "
        first = (
            before[-1] if is_like_a_title else max(before, key=lambda k: sum(map(bool, rows[k])))
        )
        return rows[first], before[-1] + 1
    first = full[0]
    given = [field for field in rows[first] if field]
    below = [field for k in full[1:] for field in rows[k]]
    counts_up = given == list(map(str, range(len(given)))) and not all(map(str.isdigit, below))
    if counts_up or data is None or numbers[first] < min(numbers[k] for k in full[1:] or full):
        return rows[first], first + 1
    return None, first
