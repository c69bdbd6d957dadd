"""Pieces of HTML, in which all that users wrote stays text."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np


class Markup(str):
    """Text that is HTML already."""


class Number(str):
    """Text that a table aligns to the right."""


def text(value: Any) -> str:
    return value if isinstance(value, Markup) else escape(str(value))


def tag(name: str, *content: Any, kind: str = "") -> Markup:
    """`kind` is the element's class."""
    opening = f'{name} class="{kind}"' if kind else name
    return Markup(f"<{opening}>{''.join(map(text, content))}</{name}>")


def number(value: float, form: str, error: float = np.nan) -> Number:
    if np.isnan(value):
        return Number("")
    return Number(format(value, form) + f" ± {error:{form.lstrip('+')}}" * bool(np.isfinite(error)))


def table(head: Sequence[Any], rows: Iterable[Sequence[Any]], kind: str = "") -> Markup:
    rows = list(rows)
    kinds = ["number" * any(isinstance(x, Number) for x in column) for column in zip(*rows)]

    def line(name: str, cells: Sequence[Any]) -> Markup:
        return tag("tr", *(tag(name, x, kind=each) for x, each in zip(cells, kinds)))

    body = tag("tbody", *(line("td", row) for row in rows))
    return tag("div", tag("table", tag("thead", line("th", head)), body, kind=kind), kind="wide")
