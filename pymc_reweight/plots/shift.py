"""`plot_shift`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array, require_choice
from ..io.container import draws_of
from ..io.source import Draws
from ..reporting import warn
from ..results.baseline import TARGET_LEVELS, baseline_of
from ..results.report import column_blocks, diagnose, labels_of
from ..results.weighting import stored_sample
from . import curves
from .canvas import (
    MOST_PANELS,
    Size,
    literal,
    panels,
    shared_legend,
    verdict_title,
    whole_ticks,
)

_STYLES = {
    "before": {"color": "0.55"},
    "after": {"color": "C0"},
    "target": {"color": "C1", "linestyle": "--"},
    "old prior": {"color": "0.55", "linestyle": ":"},
    "new prior": {"color": "C0", "linestyle": ":"},
}
# In widths of the posterior, and in its heights, how far the view grows to show a prior.
_PRIOR_REACH, _PRIOR_HEIGHT = 1.0, 2.0
_MOST_VALUES = 100


def plot_shift(
    result: Any,
    *,
    var_names: str | Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
    kind: str = "kde",
    model: Any = None,
    priors: Any = None,
    figsize: Size = None,
) -> Figure:
    """Each variable before and after, with the target of a matched marginal.

    Args:
        result: A result. Draws from a sampler have no "before".
        var_names: The variables to show; `~name` leaves one out. By default, those that fit.
        coords: Labels to keep, by dim.
        kind: "kde" for densities, with probabilities for discrete variables, or "ecdf".
        model: The model that was fitted, to draw its priors too.
        priors: The new priors, as they were given to `change_prior`, to draw them as well.
        figsize: In inches.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> priors = {"effect": pm.Normal.dist(0, 1)}
        >>> new = pmr.change_prior(idata, priors, model=model, random_seed=1)
        >>> figure = pmr.plot_shift(new, model=model)
    """
    require_choice(kind, ["kde", "ecdf"], "kind")
    idata = draws_of(result)
    diagnostics, draws = diagnose(idata), Draws.read(idata)
    variables = draws.select(var_names, coords)
    if var_names is None:
        variables = _those_that_fit(variables, draws.count)
    figure, grid = panels(sum(v.size // draws.count for v in variables.values()), figsize)
    sides = {"after": _columns(variables, stored_sample(draws).weights)}
    if (baseline := baseline_of(draws)) is not None:
        shared = [name for name in variables if name in baseline[0].names]
        old = baseline[0].select(shared, coords) if shared else {}
        sides = {"before": _columns(old, baseline[1])} | sides
    assert draws.stored is not None
    if "target_quantile" in draws.stored:
        quantiles, mass = (
            draws.stored["target_quantile"],
            np.full(len(TARGET_LEVELS), 1 / len(TARGET_LEVELS)),
        )
        sides["target"] = {
            str(k): (q, mass) for k, q in zip(quantiles["matched"].values, quantiles.values)
        }
    beliefs = {}
    if model is not None or priors is not None:
        # Only this path needs PyMC.
        from .prior_curves import prior_curves

        beliefs = prior_curves(model, priors, variables)
    for axes, label in zip(grid, labels_of(variables)):
        own = {side: found[label] for side, found in beliefs.items() if label in found}
        _draw(
            axes, {side: found[label] for side, found in sides.items() if label in found}, own, kind
        )
        axes.set_title(literal(label), fontsize="medium")
    shared_legend(figure)
    verdict_title(figure, diagnostics)
    return figure


def _those_that_fit(variables: dict[str, Any], count: int) -> dict[str, Any]:
    chosen, room = {}, MOST_PANELS
    for name, variable in variables.items():
        if variable.size // count <= room:
            chosen[name], room = variable, room - variable.size // count
    if chosen and (left := [name for name in variables if name not in chosen]):
        warn(
            f"{left} do not fit in {MOST_PANELS} panels. Choose with var_names or coords.",
            UserWarning,
        )
    return chosen or variables


def _columns(variables: dict[str, Any], weights: Array) -> dict[str, tuple[Array, Array]]:
    """Each scalar's values and weights, at the draws that have weight."""
    columns, found = [c for block in column_blocks(variables) for c in block.T], {}
    for label, x in zip(labels_of(variables), columns):
        if not np.isfinite(x[weights > 0]).all():
            warn(
                f"{label} is NaN or infinite at draws that carry weight, so it is not drawn.",
                UserWarning,
            )
            continue
        # Weights too small to see would still stretch the axis.
        seen = weights > 1e-9 * weights.max()
        found[label] = x[seen], weights[seen] / weights[seen].sum()
    return found


def _draw(
    axes: Any, sides: dict[str, tuple[Array, Array]], priors: dict[str, Any], kind: str
) -> None:
    if not sides:
        return
    ranges = np.array(
        [curves.weighted_quantiles(x, w, [0, 0.05, 0.95, 1]) for x, w in sides.values()]
    )
    # Heavy tails are cut from view, or the bulk would be a spike.
    reach = ranges[:, 2] - ranges[:, 1]
    view = (
        np.maximum(ranges[:, 0], ranges[:, 1] - reach).min(),
        np.minimum(ranges[:, 3], ranges[:, 2] + reach).max(),
    )
    for prior in priors.values():
        # A prior is shown whole, unless that would make a spike of the posterior.
        ends = np.quantile(prior.draws, [0.02, 0.98])
        limits = view[0] - _PRIOR_REACH * reach.max(), view[1] + _PRIOR_REACH * reach.max()
        view = min(view[0], max(ends[0], limits[0])), max(view[1], min(ends[1], limits[1]))
    pooled = np.concatenate([x for x, _ in sides.values()])
    whole = not (pooled % 1).any()
    discrete = view[0] == view[1] or (whole and len(np.unique(pooled)) <= _MOST_VALUES)
    for place, (side, (x, w)) in enumerate(sides.items()):
        style = {**_STYLES[side], "label": side}
        if kind == "ecdf":
            axes.step(*curves.cumulative(x, w), where="post", **style)
        elif discrete:
            values, tie = np.unique(x, return_inverse=True)
            offset = 0.8 * ((place + 0.5) / len(sides) - 0.5) * whole
            axes.bar(
                values + offset,
                np.bincount(tie, w),
                0.8 / len(sides),
                color=style["color"],
                label=side,
            )
        elif x.min() == x.max():
            axes.axvline(x[0], **style)
        else:
            axes.plot(*curves.density(x, w, view), **style)
    top = axes.get_ylim()[1]
    for side, prior in priors.items():
        _draw_prior(
            axes,
            prior,
            {**_STYLES[side], "label": side},
            view,
            "bars" if discrete and kind == "kde" else kind,
        )
    axes.set_ylim(top=min(axes.get_ylim()[1], _PRIOR_HEIGHT * top))
    if discrete and whole:
        whole_ticks(axes.xaxis, pooled)
    elif not discrete:
        axes.set_xlim(view[0] - 0.02 * np.ptp(view), view[1] + 0.02 * np.ptp(view))
    axes.set_ylim(bottom=0)
    if kind == "kde" and not discrete:
        axes.set_yticks([])


def _draw_prior(
    axes: Any, prior: Any, style: dict[str, Any], view: tuple[float, float], kind: str
) -> None:
    x, w = prior.draws, np.full(len(prior.draws), 1 / len(prior.draws))
    if kind == "ecdf":
        axes.step(*curves.cumulative(x, w), where="post", **style)
    elif kind == "bars":
        values, counts = np.unique(x[(view[0] <= x) & (x <= view[1])], return_counts=True)
        axes.plot(values, counts / len(x), marker=".", **style)
    elif prior.density is not None:
        grid = np.linspace(*view, 400)
        axes.plot(grid, prior.density(grid), **style)
    elif len(np.unique(inside := x[(view[0] <= x) & (x <= view[1])])) > 1:
        grid, density = curves.density(inside, np.full(len(inside), 1 / len(inside)), view)
        axes.plot(grid, density * len(inside) / len(x), **style)
