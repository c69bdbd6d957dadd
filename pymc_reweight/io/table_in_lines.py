"""Finding the table among a file's lines: below any title, above any footer, beside any notes."""

import csv
import io
import re
from collections import Counter

import pandas as pd

from ..distributions.tables import DECIMAL_COMMA, MISSING, THOUSANDS_COMMA
from ..distributions.totals import FOOTER_ROWS, without_totals
from ..reporting import warn

# In order of preference, since a comma may be a decimal mark. A space stands for any white space.
_SEPARATORS = "\t;|, "
_SAMPLED_LINES = 50
_NUMBER = re.compile(
    r"[-+\N{MINUS SIGN}]?(?:[\d.,\s]*\d\.?(?:e[-+]?\d+)?|inf(?:inity)?|nan)|true|false", re.I
)
# A spreadsheet's errors, such as #DIV/0!, start as comments do.
_COMMENT = re.compile(r'\s*"?#(?!N/A|[A-Z/0]+[!?])')
# A lone pair of quotes is how a missing value is written in a table of one column.
_BLANK = re.compile(r'(?!""$)[\s,;|"]*')
_GROUPED = re.compile(r"\s*\W?\d+(?:[. \xa0\u202f]\d{3})*(?:,\d+)?(?:[eE][-+]?\d+)?\s*")
_WORD = re.compile(r"(?!#).*(?:[^\W\d]|%)")
_UNIT = re.compile(r"\W*|[(\[].{0,8}[)\]]|#.*[!?]")
_DECIMAL_POINT = re.compile(r"(?<![\w.])(?:0\.\d+|\d+\.(?!\d{3}\b)\d+)(?![\d.])")
# From 3.1, pandas reads a number's last digit unasked, and deprecates the option.
_READS_EXACTLY = tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)
_EVERY_DIGIT = {} if _READS_EXACTLY else {"float_precision": "round_trip"}


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_blank(line: str) -> bool:
    return _BLANK.fullmatch(line) is not None


def table_in(lines: list[str], separator: str | None = None) -> pd.DataFrame:
    """The table that the lines hold. Without a header, its columns are numbered."""
    kept = [k for k, line in enumerate(lines) if not is_blank(line) and not is_comment(line)]
    if not kept:
        raise ValueError("It holds no rows.")
    # Rows from the middle show what a row of the table looks like.
    middle = kept[min(len(kept) // 2, _SAMPLED_LINES) : len(kept) - len(kept) // 8]
    sample = [lines[k] for k in middle[:: 1 + len(middle) // _SAMPLED_LINES]]
    separator = separator or _separator(sample, [lines[k] for k in kept[:_SAMPLED_LINES]])
    shape = _Shape([_cells(line, separator) for line in sample], separator)
    if not shape.numeric:
        return _table_of_labels([lines[k] for k in kept], shape)
    first = next(
        (k for k in kept if shape.fits(lines[k]) and shape.has_numbers(lines[k])), middle[0]
    )
    names, header = _header(lines[:first], shape)
    # Where files were joined, each brought its own title and header.
    above = {lines[k] for k in kept if k <= header}
    rows = [
        k
        for k in kept
        if k > header and lines[k] not in above and (k >= first or not shape.is_of_units(lines[k]))
    ]
    rows = _without_footer(rows, lines, shape)
    return without_totals(_frame(_unlabelled([lines[k] for k in rows], names, shape), names, shape))


class _Shape:
    """Which columns the usual row of a table fills, and in which it has a number."""

    def __init__(self, sample: list[list[str]], separator: str) -> None:
        def usual(columns: Counter[int]) -> set[int]:
            return {k for k, count in columns.items() if count > len(sample) / 3}

        cells = [(k, cell) for row in sample for k, cell in enumerate(row) if cell]
        self.separator, self.sample = separator, sample
        self.width = Counter(map(len, sample)).most_common(1)[0][0]
        self.filled = usual(Counter(k for k, _ in cells))
        self.numeric = usual(Counter(k for k, cell in cells if _NUMBER.fullmatch(cell)))

    def has_numbers(self, line: str) -> bool:
        cells = enumerate(_cells(line, self.separator))
        return any(k in self.numeric and _NUMBER.fullmatch(cell) for k, cell in cells)

    def fits(self, line: str) -> bool:
        """Whether a line could be a row, if one with missing values."""
        cells = _cells(line, self.separator)
        return (
            len(cells) > max(self.numeric)
            and all(_NUMBER.fullmatch(cells[k]) or cells[k] in MISSING for k in self.numeric)
            and 2 * sum(bool(cells[k]) for k in self.numeric) + (len(cells) == 1)
            >= len(self.numeric)
        )

    def is_label(self, column: int, cell: str) -> bool:
        """Whether a cell holds a word such as `Total` or `25%`, where the usual row has none."""
        is_word = _WORD.match(cell) and cell not in MISSING and not _NUMBER.fullmatch(cell)
        return bool(is_word) and (column in self.numeric or column not in self.filled)

    def is_of_units(self, line: str) -> bool:
        """Whether a line right below the header is no row, not even a faulty one."""
        return not (self.fits(line) or self.has_numbers(line) or re.search("#.*[!?]", line))

    def names_in(self, line: str, separator: str | None = None) -> list[str]:
        """The cells of a header, each above its column. An unquoted `x[1,2]` is one."""
        separator, names = separator or self.separator, list[str]()
        for cell in _cells(line, separator):
            if names and names[-1].count("[") > names[-1].count("]"):
                names[-1] += separator + cell
            else:
                names.append(cell)
        # R writes no name above its row names, while other programs end each row with a separator.
        lacks_first = len(names) == self.width - 1 and len(names) in self.filled
        return ["", *names] if lacks_first else names

    def count_named(self, names: list[str]) -> int:
        """How many columns these names tell apart, or 0 if they are no header of this table."""
        above = [name for k, name in enumerate(names) if k in self.filled and name]
        has_words = any(
            k in self.numeric and not _NUMBER.fullmatch(name) and name not in MISSING
            for k, name in enumerate(names)
        )
        if not has_words or 2 * len(above) < len(self.filled) or any(names[self.width :]):
            return 0
        words = {name for name in above if not (_UNIT.fullmatch(name) or _NUMBER.fullmatch(name))}
        # The rows' own numbers need no name.
        return len(words) + bool(words and not names[0] and 0 in self.filled)


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.strip().replace("\t", " ")
    found = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in found]


def _separator(sample: list[str], top: list[str]) -> str:
    """A tab where there is only one column."""
    words = [line for line in top if not _NUMBER.fullmatch(line.strip())]
    has_one_name = words and "," not in re.sub(r'"[^"]*"|\[.*\]', "", words[-1])
    # Under a single name, `1,5` and `1 234,5` are one number, unless they start with a row's own.
    if has_one_name and all(map(_GROUPED.fullmatch, sample)) and not _counts_up(top[-3:]):
        return "\t"
    plain = list(map(_plain, sample))
    sniffer = csv.Sniffer()
    # A comma that has digits on both sides, even in the header, gives way to a space.
    is_mark = not any(re.search(r"\D,\S|,[^\d\s]", _plain(line)) for line in top)
    is_mark &= not any(", " in line for line in plain)
    sniffer.preferred = list(_SEPARATORS.replace(",", "") + "," if is_mark else _SEPARATORS)
    try:
        return sniffer.sniff("\n".join(plain), _SEPARATORS).delimiter
    except csv.Error:
        return "\t"


def _plain(line: str) -> str:
    """Without what is in quotes or brackets, and the spaces that line columns up."""
    return re.sub(" +", " ", re.sub(r"\"[^\"]*\"|\[[^][]*\]|'", "x", line)).strip(" ")


def _counts_up(lines: list[str]) -> bool:
    """Whether each line starts with its row number."""
    starts = [re.split("[, ]", line)[0] for line in lines]
    numbers = [int(start) for start in starts if start.isdigit()]
    return len(numbers) == len(lines) and numbers == list(range(numbers[0], numbers[-1] + 1))


def _header(lines: list[str], shape: _Shape) -> tuple[list[str] | None, int]:
    """The names that the lines above a table give its columns, and the line that holds them."""
    found = {k: shape.names_in(line) for k, line in enumerate(lines) if not is_comment(line)}
    counts = {k: shape.count_named(names) for k, names in found.items()}
    most = max(counts.values(), default=0)
    comments = [k for k, line in enumerate(lines) if is_comment(line)]
    if comments and not any(counts[k] for k in counts if k > comments[-1]):
        # NumPy's savetxt, GetDist and Cobaya write the header as a comment.
        text = lines[comments[-1]].replace("#", "", 1)
        for separator in (shape.separator, " "):
            names = shape.names_in(text, separator)
            is_whole = len(_cells(text, separator)) >= shape.width == len(names)
            if (
                is_whole
                and not any(map(_UNIT.fullmatch, filter(None, names)))
                and shape.count_named(names) > most
            ):
                return names, comments[-1]
    if not most:
        return None, -1
    rivals = [k for k in counts if counts[k] == most]
    # An empty row or a comment sets a title apart.
    rivals = [k for k in rivals if all(j in found and any(found[j]) for j in range(k, rivals[-1]))]
    if shape.separator != " ":
        # Nor is a title of one cell the header that R writes for one column and its row names.
        rivals = [k for k in rivals if shape.separator in lines[k]] or rivals
    # A line of units follows the names. A title comes first, and can pass for names only here.
    best = rivals[-1] if shape.width == 1 or shape.separator == " " else rivals[0]
    if others := [found[k][:5] for k in rivals if found[k] != found[best]]:
        warn(
            f"The table's header is taken to be {found[best][:5]}, and not {others[0]}. Delete the "
            "row that is no header.",
            UserWarning,
        )
    return found[best], best


def _without_footer(rows: list[int], lines: list[str], shape: _Shape) -> list[int]:
    """Without the notes below the table, and the rows such as `Total` that only sum it up."""

    def is_footer(line: str) -> bool:
        cells = [(k, cell) for k, cell in enumerate(_cells(line, shape.separator)) if cell]
        if shape.fits(line) and (not cells or cells[0][0] in shape.filled):
            return False
        if not shape.has_numbers(line):
            return True
        column, cell = cells[0]
        return shape.is_label(column, cell)

    end = len(rows)
    while end > 1 and is_footer(lines[rows[end - 1]]):
        end -= 1
    if left_out := [lines[k] for k in rows[end:] if shape.has_numbers(lines[k])]:
        warn(f"The table is taken to end before {left_out[0][:60]!r}.", UserWarning)
    gaps = [n for n in range(1, end) if any(map(is_blank, lines[rows[n - 1] + 1 : rows[n]]))]
    if len(gaps) == 1 and end - gaps[0] <= min(FOOTER_ROWS, gaps[0] / 4):
        warn(
            f"The rows from {lines[rows[gaps[0]]][:60]!r} on are set apart from the table, and are "
            "read as part of it. If they are totals, delete them.",
            UserWarning,
        )
    return rows[:end]


def _unlabelled(rows: list[str], names: list[str] | None, shape: _Shape) -> list[str]:
    """Without the rows at either end that have a label in a margin, or lack their row number."""
    if not (named := [k for k, name in enumerate(names or []) if name]):
        return rows

    def has_left_label(row: str) -> bool:
        cells = enumerate(_cells(row, shape.separator)[: named[0]])
        return any(shape.is_label(k, cell) if cell else k in shape.numeric for k, cell in cells)

    def has_right_label(row: str) -> bool:
        cells = enumerate(_cells(row, shape.separator))
        return any(k > named[-1] and shape.is_label(k, cell) for k, cell in cells)

    start, end = 0, len(rows)
    while start < end - 1 and has_left_label(rows[start]):
        start += 1
    # Words to the right of any other row are a note.
    while start < end - 1 and (has_left_label(rows[end - 1]) or has_right_label(rows[end - 1])):
        end -= 1
    if named[0] and (within := next(filter(has_left_label, rows[start:end]), None)):
        raise ValueError(
            f"The row {within[:60]!r} starts unlike the rows around it. Delete it if it is no "
            "draw, and else label it as they are."
        )
    if start:
        warn(f"The table is taken to start after {rows[start - 1][:60]!r}.", UserWarning)
    if end < len(rows):
        warn(f"The table is taken to end before {rows[end][:60]!r}.", UserWarning)
    return rows[start:end]


def _table_of_labels(lines: list[str], shape: _Shape) -> pd.DataFrame:
    """A table without numbers, which holds draws only if its rows repeat a few levels."""
    if len(lines) == 1:
        raise ValueError(f"It holds the one line {lines[0][:60]!r}, and no rows.")
    if 2 * len(set(lines[1:])) > len(lines) or len(set(lines[:2])) < 2:
        raise ValueError(
            f"It holds no rows of numbers. Its last line is {lines[-1][:60]!r}. Save it as a "
            "table with a header, or read it with its own library and pass the table."
        )
    return _frame(lines[1:], shape.names_in(lines[0]), shape)


def _frame(rows: list[str], names: list[str] | None, shape: _Shape) -> pd.DataFrame:
    text = "\n".join(rows)
    frame = pd.read_csv(
        io.StringIO(text),
        sep=r"\s+" if shape.separator == " " else shape.separator,
        header=None,
        skipinitialspace=True,
        **({"decimal": ",", "thousands": "."} if _has_decimal_commas(shape, text) else {}),
        **_EVERY_DIGIT,
        low_memory=False,
        # "NA" and "None" may be labels. Among numbers they count as missing later.
        keep_default_na=False,
        na_values=["", "nan", "-nan"],
    )
    if names is None:
        return frame
    if len(names) == frame.shape[1] - 1 and frame.iloc[:, -1].notna().any():
        # R's row names, which a last column with few values hid from `names_in`.
        names = ["", *names]
    names = (names + [""] * frame.shape[1])[: frame.shape[1]]
    # What has no name and few values is a margin, or a note in it.
    columns = [k for k, name in enumerate(names) if name or k in shape.filled]
    for k in (k for k in columns if not names[k] and frame[k].dtype.kind in "if"):
        # Row numbers are whole, and repeat only ahead of the named columns.
        if (frame[k] % 1).any() or (any(names[:k]) and not frame[k].is_unique):
            raise ValueError(
                f"Its column {k + 1} has numbers, and no name in the header. Name or delete it."
            )
    return frame[columns].set_axis([names[k] for k in columns], axis=1)


def _has_decimal_commas(shape: _Shape, text: str) -> bool:
    """If so, a point marks thousands in every column."""
    cells = [cell for row in shape.sample for cell in row]
    numbers = [cell for cell in cells if re.search("[.,]", cell) and _NUMBER.fullmatch(cell)]
    return (
        all(re.fullmatch(DECIMAL_COMMA, cell) for cell in numbers)
        and not all(re.fullmatch(THOUSANDS_COMMA, cell) for cell in numbers)
        and not _DECIMAL_POINT.search(text)
    )
