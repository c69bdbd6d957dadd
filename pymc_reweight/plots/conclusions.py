"""`plot_audit` and `plot_tipping_point`."""

from collections.abc import Sequence

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..studies.audit.diagnosis import (
    CONFLICT,
    DOMINATES,
    MATTERS,
    ROBUST,
    SENSITIVE,
    SHIFT_LIMIT,
    UNDECIDED,
    severity,
)
from ..studies.audit.report import Audit
from ..studies.axis_scale import AxisScale
from ..studies.crossings import Crossing
from ..studies.tipping import TippingPoint
from .canvas import Size, literal, panels, shared_legend
from .comparison import chosen_rows

_MARKS = {
    ROBUST: ("C0", "o"),
    CONFLICT: ("firebrick", "D"),
    DOMINATES: ("darkorange", "s"),
    SENSITIVE: ("rebeccapurple", "^"),
    UNDECIDED: ("0.4", "x"),
}
_MOST_PRIORS, _MOST_QUANTITIES = 12, 12
# Over a wider range, a log axis has room only for the powers of ten.
_WIDE_RANGE, _MOST_TICKS = 300, 7


def plot_audit(
    audit: Audit, *, var_names: str | Sequence[str] | None = None, figsize: Size = None
) -> Figure:
    """For each prior, how far its alternatives move each quantity.

    A line spans the shifts under all alternatives, and the mark is the largest, by its diagnosis.
    `var_names` takes variables or single labels. The default is the 12 that move most.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> figure = pmr.plot_audit(pmr.audit_priors(idata, model=model, random_seed=1))
    """
    if not isinstance(audit, Audit):
        raise TypeError("plot_audit takes the Audit that audit_priors returns.")
    table = audit.table
    quantities = list(table.index.unique("quantity"))
    if var_names is None:
        worst = severity(table).groupby(level="quantity").max().nlargest(_MOST_QUANTITIES).index
        quantities = [name for name in quantities if name in worst]
    else:
        quantities = chosen_rows(quantities, var_names, None, {})
    priors = list(table.index.unique("prior"))
    figure, grid = panels(len(priors[:_MOST_PRIORS]), figsize, height=1.0 + 0.22 * len(quantities))
    spans = audit.trials.groupby(level=["prior", "quantity"])["shift"].agg(["min", "max"])
    shown = spans[spans.index.isin(quantities, level="quantity")]
    reach, y = 1.1 * np.nanmax([2 * SHIFT_LIMIT, *shown.abs().max()]), np.arange(len(quantities))
    for axes, prior in zip(grid, priors):
        rows, span = (each.xs(prior).reindex(quantities) for each in (table, spans))
        axes.axvspan(-SHIFT_LIMIT, SHIFT_LIMIT, color="0.92", zorder=0)
        axes.hlines(y, span["min"], span["max"], color="0.5", linewidth=1.2)
        for diagnosis, (color, marker) in _MARKS.items():
            if (mask := (rows["diagnosis"] == diagnosis).to_numpy()).any():
                axes.plot(rows["shift"][mask], y[mask], marker, color=color, label=diagnosis)
        by_width = rows["diagnosis"].isin(MATTERS) & (severity(rows) > 1)
        if (mask := (by_width & (rows["shift"].abs() < SHIFT_LIMIT)).to_numpy()).any():
            style = {"color": "black", "markersize": 13, "label": "by the interval's width"}
            axes.plot(rows["shift"][mask], y[mask], "o", fillstyle="none", **style)
        first = axes.get_subplotspec().is_first_col()
        axes.set_yticks(y, [literal(name) if first else "" for name in quantities])
        axes.set(xlim=(-reach, reach), ylim=(len(y) - 0.5, -0.5), xlabel="shift, posterior sds")
        axes.set_title(literal(f"prior of {prior}"), fontsize="medium")
    if len(priors) > _MOST_PRIORS:
        figure.suptitle(f"The {_MOST_PRIORS} of {len(priors)} priors that matter most")
    shared_legend(figure)
    return figure


def plot_tipping_point(result: TippingPoint, *, xlabel: str = "t", figsize: Size = None) -> Figure:
    """The probability of the conclusion along t, give or take two errors, and its crossings.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> found = pmr.tipping_point(
        ...     idata,
        ...     lambda sd: {"effect": pm.Normal.dist(0, sd)},
        ...     lambda draws: draws["effect"] > 0,
        ...     bounds=(0.1, 10),
        ...     model=model,
        ...     random_seed=1,
        ... )
        >>> figure = pmr.plot_tipping_point(found, xlabel="sd of the prior")
    """
    if not isinstance(result, TippingPoint):
        raise TypeError("plot_tipping_point takes what tipping_point returns.")
    figure, (axes,) = panels(1, figsize, height=3.3)
    curve, failed = result.curve, result.curve[~result.curve["reliable"]]
    ends = [(curve["probability"] + k * curve["mcse"]).clip(0, 1) for k in (-2, 2)]
    axes.fill_between(curve.index, *ends, color="C0", alpha=0.2, linewidth=0)
    axes.plot(curve.index, curve["probability"], ".-", color="C0")
    if len(failed):
        axes.plot(failed.index, failed["probability"], "x", color="firebrick", label="not reliable")
    axes.axhline(result.probability, color="0.4", linestyle="--", label=f"{result.probability:g}")
    for crossing in (Crossing(*row) for row in result.crossings.itertuples(index=False)):
        axes.axvline(crossing.value, color="C1", label=f"tips at {crossing.text}")
        if np.isfinite(crossing.mcse):
            span = np.clip(
                crossing.value + np.array([-2, 2]) * crossing.mcse, *curve.index[[0, -1]]
            )
            axes.axvspan(*span, color="C1", alpha=0.2, linewidth=0)
    _set_scale(axes, AxisScale(*curve.attrs.get("scale", ())), *curve.index[[0, -1]])
    axes.set(xlabel=literal(xlabel), ylabel="probability of the conclusion")
    if not result.reliable or result.crossings.empty:
        axes.set_title("no crossing" if result.reliable else "NOT RELIABLE")
    shared_legend(figure)
    return figure


def _set_scale(axes: Axes, scale: AxisScale, low: float, high: float) -> None:
    if scale.width == np.inf:
        return
    if scale.width == 0:
        axes.set_xscale("log")
        subs = (1,) if high / low > _WIDE_RANGE else (1, 2, 5)
        axes.xaxis.set_major_locator(ticker.LogLocator(subs=subs))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.set_xscale("function", functions=(scale.place, scale.t_at))
        ends = scale.place([low, high])
        axes.set_xlim(*scale.t_at(ends + np.ptp(ends) * np.array([-0.04, 0.04])))
        # The centre, the bounds and then powers of ten, each where it has room.
        powers = 10.0 ** np.arange(np.floor(np.log10(scale.width)), np.log10(high - low) + 1)
        ticks: list[float] = []
        for t in (scale.centre, low, high, *(scale.centre + np.outer(powers, [-1, 1]).ravel())):
            room = np.abs(scale.place(ticks) - scale.place(t)).min(initial=np.inf)
            if low <= t <= high and room > np.ptp(ends) / _MOST_TICKS:
                ticks.append(t)
        axes.set_xticks(sorted(ticks))
    axes.xaxis.set_major_formatter("{x:.12g}" if scale.centre else "{x:g}")
