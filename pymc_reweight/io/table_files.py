"""Tables from text files and workbooks."""

import csv
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from ..distributions.shares import FEWEST_VALUES
from ..reporting import warn
from .file_lines import lines_of, lines_of_sheet, sheets_of, spelt
from .sampler_files import as_written_by_sampler
from .stan_files import is_from_stan, stan_chains
from .table_in_lines import table_in


def tables_in_text(text: str, path: Path) -> list[pd.DataFrame]:
    """One table, unless the file holds several runs of CmdStan."""
    return _tables(lines_of(text), None, path)


def tables_in_workbook(path: Path) -> list[pd.DataFrame]:
    rows = _sheet_of_draws(sheets_of(path))
    tables = _tables(lines_of_sheet(rows), "\t", path)
    if dates := {spelt(cell) for row in rows for cell in row if isinstance(cell, date)}:
        for table in tables:
            for k in range(table.shape[1]):
                if table.iloc[:, k].isin(dates).all():
                    table.isetitem(k, pd.to_datetime(table.iloc[:, k], format="ISO8601"))
    return tables


def _sheet_of_draws(sheets: dict[str, list[list[Any]]]) -> list[list[Any]]:
    """The first sheet that is not far shorter than another, as notes and summaries are."""

    def is_number(cell: Any) -> bool:
        return not isinstance(cell, str) or cell.lstrip("-\N{MINUS SIGN} ")[:1].isdigit()

    counts = {name: sum(any(map(is_number, row)) for row in rows) for name, rows in sheets.items()}
    chosen = next(name for name in sheets if counts[name] >= max(counts.values()) / 5)
    if others := [name for name in sheets if name != chosen and counts[name] >= FEWEST_VALUES]:
        warn(
            f"The sheet {chosen!r} is read, and not {others[:5]}. For another, pass "
            "pd.read_excel(path, sheet_name), or a list of these with one for each chain.",
            UserWarning,
        )
    return sheets[chosen]


def _tables(lines: list[str], separator: str | None, path: Path) -> list[pd.DataFrame]:
    try:
        if is_from_stan(lines):
            return stan_chains(lines, separator)
        return [as_written_by_sampler(table_in(lines, separator), path)]
    except (pd.errors.ParserError, csv.Error) as error:
        raise ValueError(f"Its rows do not form a table. {error}") from None
