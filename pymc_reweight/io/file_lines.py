"""A text file or a workbook as lines of cells, so that one reader serves both."""

import csv
import io
import re
from datetime import date
from pathlib import Path
from typing import Any

import charset_normalizer
import python_calamine

from ..reporting import warn

WORKBOOKS = (".xlsx", ".xlsm", ".xlsb", ".xls", ".ods")
# A table of numbers has too few letters to tell one code page from another.
_ENCODINGS = ["utf_8", "utf_16", "utf_32", "utf_16_le", "utf_16_be", "cp1252", "latin_1"]
# Names in the wrong code page score about 1, and UTF-16 that is taken for UTF-8 about 4.
_MOST_CHAOS = 2
_WRAPPED_CELL = re.compile(r'"(?<![^,;\t\n]")[^"\n]+(?:\n[^"\n]+){1,3}"(?![^,;\t\n])')


def decoded(raw: bytes) -> str:
    matches = charset_normalizer.from_bytes(raw, cp_isolation=_ENCODINGS, threshold=_MOST_CHAOS)
    # Bytes are hardly valid UTF-8 by chance, even where a code page makes more letters of them.
    found = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if found is None or "\0" in (text := str(found)):
        raise ValueError(
            "It is no workbook, netCDF, Parquet, Feather or NumPy file, nor text. Read it with "
            "its own library, and pass the table."
        )
    if not found.encoding.startswith("utf") and (odd := re.search(r"[^\0-\x7f]{3,}", text)):
        warn(
            f"The file is not in Unicode, and reading it as Windows-1252 gives {odd[0][:20]!r}. "
            "To get its names right, save it as UTF-8.",
            UserWarning,
        )
    # DOS ended its files with a mark.
    return text.rstrip("\x1a")


def lines_of(text: str) -> list[str]:
    """The last one is empty if the text ends with a line break."""
    text = io.StringIO(text, newline=None).read()
    return _WRAPPED_CELL.sub(lambda cell: " ".join(cell[0].split()), text).split("\n")


def sheets_of(path: Path) -> dict[str, list[list[Any]]]:
    try:
        with path.open("rb") as file:
            book = python_calamine.CalamineWorkbook.from_filelike(file)
        return {name: _unmerged(book.get_sheet_by_name(name)) for name in book.sheet_names}
    except python_calamine.CalamineError as error:
        raise ValueError(f"It is no workbook, or is damaged or encrypted: {error}.") from None


def _unmerged(sheet: python_calamine.CalamineSheet) -> list[list[Any]]:
    """A cell that spans several rows, as a level of pandas' index does, is put in each."""
    rows: list[list[Any]] = sheet.to_python()
    top, left = sheet.start or (0, 0)
    for (first, column), (last, _) in sheet.merged_cell_ranges or []:
        if first >= top and 0 <= column - left < sheet.width:
            for row in rows[first - top : last - top + 1]:
                row[column - left] = rows[first - top][column - left]
    return rows


def lines_of_sheet(rows: list[list[Any]]) -> list[str]:
    """With tabs between the cells."""
    text = io.StringIO()
    csv.writer(text, delimiter="\t").writerows(
        map(spelt, row) if row != [""] else [] for row in rows
    )
    return lines_of(text.getvalue())


def spelt(cell: Any) -> str:
    if isinstance(cell, float):
        if cell.is_integer() and abs(cell) < 2**53:
            return str(int(cell))
        # With a fourth decimal, a point cannot be taken for a mark of thousands.
        return re.sub(r"(\.\d{3})$", r"\g<1>0", repr(cell))
    return cell.isoformat() if isinstance(cell, date) else " ".join(str(cell).split())
