"""Tipping points and tables of `sensitivity`, as sections of an audit's page."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..tipping import TippingPoint
from .figures import curve, forest
from .markup import Markup, tag

_COLUMNS = ["mean", "mcse_mean", "ci_lower", "ci_upper", "old_mean", "shift", "reliable"]
_MOST_PARAMETERS = 12


def sections_for(include: Any) -> list[Markup]:
    if isinstance(include, TippingPoint | pd.DataFrame | str) or not isinstance(include, Iterable):
        include = [include]
    titled = include.items() if isinstance(include, Mapping) else (("", item) for item in include)
    return [part for title, item in titled for part in _section(str(title), item)]


def _section(title: str, item: Any) -> Iterator[Markup]:
    if isinstance(item, TippingPoint):
        verdict = "" if item.reliable else "NOT RELIABLE. "
        errors = f" Its Monte Carlo error is {item.mcse:.2g}." if item.mcse > 0 else ""
        legend = "The probability of the conclusion, with two Monte Carlo errors each way."
        figure = tag("div", curve(item), kind="wide"), tag("p", legend, kind="small")
        heading = tag("h2", title or "A tipping point")
        yield tag("section", heading, tag("p", verdict, item.advice, errors), *figure)
    elif isinstance(item, pd.DataFrame) and item.index.nlevels == 2 and set(_COLUMNS) <= set(item):
        yield tag("h2", title or item.attrs.get("title", "Other priors"))
        yield from _forests(item)
    else:
        raise TypeError(
            "include takes results of tipping_point, and tables of sensitivity or influence with "
            f"all their columns, not this {type(item).__name__}."
        )


def _forests(table: pd.DataFrame) -> Iterator[Markup]:
    shifts = table["shift"].abs().groupby(level=1, sort=False).max()
    shown = shifts.fillna(0).nlargest(_MOST_PARAMETERS).index
    for name in (name for name in shifts.index if name in shown):
        rows = table.xs(name, level=1)
        fitted = rows.filter(like="old_").iloc[:1].rename(columns=lambda x: x.removeprefix("old_"))
        rows = pd.concat(
            [
                fitted.assign(reliable=True),
                rows[["mean", "mcse_mean", "ci_lower", "ci_upper", "reliable"]],
            ]
        )
        rows = rows.assign(
            label=["As fitted", *map(str, rows.index[1:])],
            alarm=~rows["reliable"],
            note=np.where(rows["reliable"], "", "NOT RELIABLE"),
        )
        is_probability = name in table.attrs.get("probabilities", ())
        yield tag("section", tag("h3", name), forest(rows, is_probability))
    if left := len(shifts) - len(shown):
        yield tag("p", f"The other {left} parameters move less.")
