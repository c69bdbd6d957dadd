"""Figures, grids of axes, and labels that stay text."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from ..io.container import draws_of, groups_of
from ..results.verdict import Diagnostics

MOST_PANELS = 40
Size = tuple[float, float] | None


def literal(text: Any) -> str:
    """`text` in a form that Matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def panels(
    count: int, figsize: Size, columns: int = 3, height: float = 2.8
) -> tuple[Figure, list[Any]]:
    if not 0 < count <= MOST_PANELS:
        raise ValueError(
            f"That makes {count} panels, and a figure holds 1 to {MOST_PANELS}. Choose with "
            "var_names or coords."
        )
    # Four panels fill a square.
    columns = 2 if (count, columns) == (4, 3) else min(count, columns if count <= 12 else 5)
    rows = -(-count // columns)
    size = figsize or (max(4.0 * columns, 6.0), height * rows + 0.7)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(rows, columns, k + 1) for k in range(count)]


def shared_legend(figure: Figure) -> None:
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries.update(zip(labels, handles))
    figure.legend(
        list(entries.values()), list(entries), loc="outside lower center", ncols=4, frameon=False
    )


def verdict_title(figure: Figure, diagnostics: Diagnostics) -> None:
    verdict = "reliable" if diagnostics.reliable else "NOT RELIABLE"
    color = {} if diagnostics.reliable else {"color": "firebrick"}
    figure.suptitle(literal(f"{diagnostics.method}: {verdict}"), **color)


def adaptation_of(result: Any, variable: str, makers: str) -> xr.Dataset:
    group = groups_of(draws_of(result)).get("adaptation")
    if group is None or variable not in group:
        raise ValueError(f"This result has no {variable} to plot. Pass one from {makers}.")
    return group


def whole_ticks(axis: Any, values: Any) -> None:
    if np.ptp(values) < 50:
        axis.get_major_locator().set_params(integer=True, min_n_ticks=1)
