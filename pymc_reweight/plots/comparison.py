"""`plot_sensitivity` and `plot_design`."""

import json
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from ..arrays import suggestion
from ..io.container import draws_of
from ..io.source import Draws
from ..results.report import column_blocks, labels_of
from .canvas import Size, literal, panels, shared_legend

_MOST_PAIRS = 6

_MOST_LEFT_OUT = 40


def plot_sensitivity(
    table: pd.DataFrame,
    *,
    var_names: str | Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
    figsize: Size = None,
) -> Figure:
    """Means and intervals in a table of `sensitivity` or `influence`. Unreliable ones are crossed.

    The grey line and band are the mean and interval as fitted. A probability has two Monte Carlo
    errors each way. Of over 40 rows or groups that were left out, the most influential are shown.
    `var_names` takes variables or single labels such as "theta[A]", and `coords` picks by label.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> grid = {f"sd {sd}": {"effect": pm.Normal.dist(0, sd)} for sd in (1, 2)}
        >>> table = pmr.sensitivity(idata, grid, model=model, random_seed=1)
        >>> figure = pmr.plot_sensitivity(table)
    """
    if not isinstance(table, pd.DataFrame) or "shift" not in table:
        raise TypeError(
            "plot_sensitivity takes the DataFrame that sensitivity or influence returns."
        )
    rows = table.reset_index()
    parameters = chosen_rows(
        list(dict.fromkeys(rows["parameter"])), var_names, coords, table.attrs.get("dims", {})
    )
    labels = list(dict.fromkeys(rows["label"]))
    if is_cut := "title" in table.attrs and len(labels) > _MOST_LEFT_OUT:
        shown = rows[rows["parameter"].isin(parameters)]
        moves = shown["shift"].abs().where(shown["reliable"], np.inf)
        labels = list(dict.fromkeys(shown["label"][moves.sort_values(ascending=False).index]))
        rows = rows[rows["label"].isin(labels := labels[:_MOST_LEFT_OUT])]
    figure, grid = panels(len(parameters), figsize, height=0.9 + 0.28 * len(labels))
    for axes, parameter in zip(grid, parameters):
        own = rows[rows["parameter"] == parameter]
        if is_probability := parameter in table.attrs.get("probabilities", ()):
            # The interval of true and false is all of 0 to 1.
            ends = {"ci_lower": -2 * own["mcse_mean"], "ci_upper": 2 * own["mcse_mean"]}
            own = own.assign(**{key: own["mean"] + x for key, x in ends.items()})
        y, trusted = (
            np.array([labels.index(label) for label in own["label"]]),
            own["reliable"].to_numpy(bool),
        )
        for mask, marker, color, line, name in (
            (trusted, "o", "C0", "-", "reliable"),
            (~trusted, "x", "firebrick", ":", "not reliable"),
        ):
            if mask.any():
                axes.hlines(y[mask], own["ci_lower"][mask], own["ci_upper"][mask], color, line)
                axes.plot(own["mean"][mask], y[mask], marker, color=color, label=name)
        if np.isfinite(old_mean := own["old_mean"].iloc[0]):
            axes.axvline(old_mean, color="0.5", linewidth=1, zorder=0, label="old mean")
        band = own.filter(like="old_ci_").iloc[0].to_numpy(float)
        if np.isfinite(band).sum() == 2 and not is_probability:
            axes.axvspan(*band, color="0.92", zorder=-1, label="old interval")
        first = axes.get_subplotspec().is_first_col()
        axes.set_yticks(range(len(labels)), [literal(label) if first else "" for label in labels])
        axes.set_ylim(len(labels) - 0.5, -0.5)
        axes.set_title(literal(parameter), fontsize="medium")
    if is_cut:
        figure.suptitle(f"The {_MOST_LEFT_OUT} that move these most", fontsize="medium")
    shared_legend(figure)
    return figure


def chosen_rows(
    parameters: list[str], var_names: Any, coords: Any, dims: Mapping[str, list[str]]
) -> list[str]:
    def named(name: str) -> list[str]:
        found = [p for p in parameters if p == name or p.startswith(f"{name}[")]
        if not found:
            raise ValueError(f"The table has no parameter {name!r}. {suggestion(name, parameters)}")
        return found

    names = [var_names] if isinstance(var_names, str) else list(var_names or [])
    left_out = {p for name in names if name.startswith("~") for p in named(name[1:])}
    chosen = [p for name in names if not name.startswith("~") for p in named(name)] or parameters
    for dim, wanted in (coords or {}).items():
        holders = {name: own.index(dim) for name, own in dims.items() if dim in own}
        if not holders:
            raise ValueError(f"No variable in the table has the dim {dim!r}.")
        kept = set(map(str, np.atleast_1d(wanted)))
        for name, axis in holders.items():
            elements = {p: p[len(name) + 1 : -1] for p in parameters if p.startswith(f"{name}[")}
            left_out |= {
                p
                for p, e in elements.items()
                if e.split(", ", len(dims[name]) - 1)[axis] not in kept
            }
    return [parameter for parameter in chosen if parameter not in left_out]


def plot_design(
    design: Any,
    *,
    var_names: str | Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
    figsize: Size = None,
) -> Figure:
    """A design's inputs beside its outputs, by pairs. A point has the same colour in every panel.

    Takes a `Design`, or its `to_idata()`. Each side shows its first six pairs.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> design = pmr.fill_space(lambda x: np.exp(-x), [(0, 9), (0, 9)], 500, random_seed=1)
        >>> figure = pmr.plot_design(design)
    """
    draws = Draws.read(draws_of(design))
    if "outputs" not in draws.dataset.attrs:
        raise ValueError("plot_design takes the result of fill_space.")
    outputs, variables = json.loads(draws.dataset.attrs["outputs"]), draws.select(var_names, coords)
    views: list[tuple[str, list[tuple[str, Any]]]] = []
    for side in ("inputs", "outputs"):
        own = {name: v for name, v in variables.items() if (name in outputs) == (side == "outputs")}
        columns = list(zip(labels_of(own), (c for block in column_blocks(own) for c in block.T)))
        pairs = [columns] if len(columns) == 1 else list(map(list, combinations(columns[:4], 2)))
        views += [(side, pair) for pair in pairs[:_MOST_PAIRS]]
    figure, grid = panels(len(views), figsize, columns=4, height=3.2)
    colour = views[-1][1][-1][1]
    for axes, (side, pair) in zip(grid, views):
        if len(pair) == 1:
            axes.hist(pair[0][1], 40)
        else:
            axes.scatter(pair[0][1], pair[1][1], 4, colour, linewidths=0)
        axes.set(xlabel=literal(pair[0][0]), ylabel=literal(pair[1][0]) if pair[1:] else "points")
        axes.set_title(side, fontsize="medium")
    return figure
