"""`plot_weights`, `plot_adaptation` and `plot_spectrum`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..io.container import draws_of
from ..io.source import Draws
from ..proposals.spectrum import ell
from ..results.report import diagnose
from ..results.verdict import PARETO_K_LIMIT
from ..results.weighting import stored_sample, stored_weighting
from ..weights.pareto import fit_tail
from .canvas import Size, adaptation_of, panels, shared_legend, verdict_title, whole_ticks

_LIMIT = {"color": "0.35", "linestyle": "--", "linewidth": 1}
_NAMED_DIRECTIONS = 5


def plot_weights(result: Any, *, figsize: Size = None) -> Figure:
    """Degeneracy at a glance: cumulative mass, the Pareto tail, and ESS and k by their limits.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> priors = {"effect": pm.Normal.dist(0, 1)}
        >>> new = pmr.change_prior(idata, priors, model=model, random_seed=1)
        >>> figure = pmr.plot_weights(new)
    """
    idata = draws_of(result)
    diagnostics, draws = diagnose(idata), Draws.read(idata)
    figure, (mass, tail, gauges) = panels(3, figsize, height=3.0)
    weights = np.sort(stored_sample(draws).weights)[::-1]
    evenly = np.linspace(0, len(weights) - 1, 2000).astype(int)
    shown = np.union1d(np.arange(min(len(weights), 200)), evenly)
    mass.plot(
        np.append(0, (shown + 1) / len(weights)),
        np.append(0, np.cumsum(weights)[shown]),
        label="weights",
    )
    mass.plot([0, 1], [0, 1], **_LIMIT, label="equal weights")
    mass.set(xlabel="share of draws, heaviest first", ylabel="share of mass")
    mass.legend(loc="lower right")
    weighting = stored_weighting(draws)
    _draw_tail(tail, draws.log_ratios, weighting.weights.relative_efficiency)
    assert draws.stored is not None
    k_limit, ess_limit = (draws.stored.attrs[key] for key in ("pareto_k_limit", "ess_limit"))
    gauges.set_axis_off()
    ess, k = gauges.inset_axes((0, 0.68, 1, 0.17)), gauges.inset_axes((0, 0.13, 1, 0.17))
    passes = diagnostics.ess >= min(ess_limit, 0.999 * draws.count)
    _draw_gauge(
        ess,
        f"ESS {diagnostics.ess:,.0f}, needs ≥ {ess_limit:.0f}",
        diagnostics.ess,
        ess_limit,
        passes,
    )
    ess.set_xlim(0, max(draws.count, 1.1 * ess_limit))
    title = f"Pareto k {diagnostics.pareto_k:.2f}, needs ≤ {k_limit:.2f}"
    _draw_gauge(
        k, title, min(diagnostics.pareto_k, 2), min(k_limit, 3), diagnostics.pareto_k <= k_limit
    )
    k.set_xlim(min(-0.1, diagnostics.pareto_k), float(np.clip(diagnostics.pareto_k, 1, 2)))
    verdict_title(figure, diagnostics)
    return figure


def _draw_tail(axes: Any, log_ratios: Any, efficiency: float) -> None:
    tail, ratios = fit_tail(log_ratios, efficiency), np.exp(log_ratios - log_ratios.max())
    rank = np.arange(len(tail.index), 0, -1)
    axes.set(xlabel="rank", ylabel="weight over the mean weight")
    if len(rank):
        axes.plot(
            rank,
            np.maximum(ratios[tail.index] / ratios.mean(), 1e-12),
            ".",
            label="largest weights",
        )
        if tail.fitted is not None:
            axes.plot(rank, np.clip(tail.fitted / ratios.mean(), 1e-12, 1e12), label="Pareto fit")
        axes.set_xscale("log")
        axes.set_yscale("log" if ratios[tail.index].min() < 0.05 else "linear")
        axes.legend()


def _draw_gauge(axes: Any, title: str, value: float, limit: float, passes: bool) -> None:
    axes.barh(0, value, color="C0" if passes else "firebrick")
    axes.axvline(limit, color="black", linewidth=2)
    axes.set_yticks([])
    axes.set_title(title, fontsize="medium")


def plot_adaptation(result: Any, *, figsize: Size = None) -> Figure:
    """ESS and Pareto k by round or stage, for moved draws, samplers, estimates and designs.

    Example:
        >>> import pymc_reweight as pmr
        >>> tail = pmr.rare_event(lambda x: x.sum(axis=1), 16, above=16, random_seed=1)
        >>> figure = pmr.plot_adaptation(tail)
    """
    history = adaptation_of(
        result, "round", "a method that adapts, such as the bridge or rare_event"
    )
    titles = {
        "ess_fraction": "ESS / draws",
        "pareto_k": "Pareto k",
        "beta": "power of the ratio",
        "level": "level",
        "shortfall": "share of the target short of points",
        "bandwidth": "median bandwidth",
    }
    shown = [name for name in titles if name in history and np.isfinite(history[name]).any()]
    figure, grid = panels(len(shown), figsize)
    for axes, name in zip(grid, shown):
        axes.plot(
            history["round"], history[name].where(np.isfinite(history[name])), "o-", markersize=4
        )
        axes.set(xlabel="stage" if "beta" in history else "round", ylabel=titles[name])
        whole_ticks(axes.xaxis, history["round"].values)
        if name == "pareto_k":
            axes.axhline(PARETO_K_LIMIT, **_LIMIT)
        elif name in ("ess_fraction", "shortfall"):
            axes.set_ylim(-0.03, 1.03)
    verdict_title(figure, diagnose(draws_of(result)))
    return figure


def plot_spectrum(result: Any, *, figsize: Size = None) -> Figure:
    """Eigenvalues in order of l(v) = v - 1 - log v, with the noise band and the rank that was kept.

    Takes a fitted `LowRankGaussian`, a result of `sample_importance`, or an `Estimate`. For a
    model's posterior, it also lists the first directions that were kept, by their parameters.

    Example:
        >>> import pymc_reweight as pmr
        >>> tail = pmr.rare_event(lambda x: x.sum(axis=1), 16, above=16, random_seed=1)
        >>> figure = pmr.plot_spectrum(tail)
    """
    names: Any = []
    if (spectrum := getattr(result, "spectrum", None)) is not None:
        values, base, band, rank = (
            spectrum.eigenvalues,
            spectrum.base,
            spectrum.noise_band,
            result.rank,
        )
    else:
        group = adaptation_of(
            result, "eigenvalue", "sample_importance, log_evidence, expectation or rare_event"
        )
        values, base, band, rank = (
            group["eigenvalue"].values,
            *(group.attrs[key] for key in ("base", "noise_band", "rank")),
        )
        names = group["description"].values[:_NAMED_DIRECTIONS] if "description" in group else []
    figure, (left, right) = panels(2, figsize, height=3.0 + 0.2 * len(names))
    if len(names):
        lines = [f"{k + 1}:  {name}" for k, name in enumerate(names)]
        figure.suptitle("\n".join(lines), x=0.02, ha="left", size="medium", parse_math=False)
    position = np.arange(1, len(values) + 1)
    left.axhspan(
        max(band[0], values.min(initial=base) / 2),
        band[1],
        color="0.85",
        zorder=0,
        label="noise band",
    )
    for axes, y in ((left, values), (right, ell(values / base))):
        axes.plot(position[:rank], y[:rank], "o", color="C1", label=f"kept: {rank}")
        axes.plot(position[rank:], y[rank:], ".", color="C0", label="left at the base")
        axes.set_xlabel("direction, in order of l")
        whole_ticks(axes.xaxis, np.append(position, 0))
    left.set(yscale="log", ylabel="eigenvalue")
    right.set_ylabel("l(eigenvalue / base)")
    shared_legend(figure)
    return figure
