"""Weights for a change of prior: the exact density ratio, or a quotient of masses."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
from numpy.polynomial.legendre import leggauss
from scipy.special import logsumexp

from ..arrays import AllWeightsZero, Array
from ..model.rounded_draws import TINY, in_region
from ..model.support import support_of
from ..results.weighting import Weighting
from ..weights.container import normalise
from .change import Change, SamplePrior

NEXT_STEP = "Use method='auto' or 'bridge' to move the draws, or refit with with_priors."
# The share of the answer that may rest on an extrapolation of a prior's samples.
_BEYOND_LIMIT = 0.05
# Where the samples give less of a mixture's density, it does not matter how well they are known.
_NO_SHARE = 1e-9


def ratio_weighting(change: Change, method: str, searched: Collection[str] = ()) -> Weighting:
    """`method` is "ratio", or the estimator to use for the mass near each draw.

    A search will say whether the wider supports of the variables `searched` hold any mass.
    """
    change.require_weights()
    fit, draws = change.fit, change.fit.draws
    logs = change.log_ratios
    if method in ("l2o", "wasserstein"):
        logs = logs + sum(_cell_correction(change, name, method) for name in change.variables)
    if change.sample_priors and method == "ratio":
        method = "kde"
    weighting = Weighting(
        method,
        (draws.log_ratios + logs).reshape(draws.shape),
        NEXT_STEP,
        faults=coverage_faults(change, searched),
        settings={"changed": change.new_terms},
    )
    needed = {name for _, _, function in change.sample_priors for name in function.input_names}
    return with_sample_noise(weighting, change.sample_priors, fit.values(needed), method)


def with_sample_noise(
    weighting: Weighting, priors: list[SamplePrior], values: Mapping[str, Array], estimator: str
) -> Weighting:
    """Count the noise of priors known by samples. `weighting` used their kernel estimates."""
    if not priors:
        return weighting
    shape, logs = weighting.log_ratios.shape, weighting.log_ratios.ravel()
    rows, beyond = np.tile(logs, (16, 1)), []
    alive = np.isfinite(logs)
    for _, density, coordinates in priors:
        points, shares = coordinates(values)
        shares = np.nan_to_num(np.broadcast_to(shares.T, points.shape[-2::-1]).T[alive]).ravel()
        flat, count = points[alive].reshape(-1, points.shape[-1]), int(alive.sum())
        own, shifts = shares > _NO_SHARE, np.zeros((16, len(flat)))
        with np.errstate(divide="ignore"):
            found = np.log(shares[own]) + density.shifts(flat[own], estimator)
            shifts[:, own] = np.logaddexp(np.log1p(-shares[own]), found)
        rows[:, alive] += shifts.reshape(16, count, -1).sum(axis=2)
        shares[own] *= density.is_beyond(flat[own])
        beyond.append(shares.reshape(count, -1))
    if np.isneginf(rows[0]).all():
        names = [name for name, _, _ in priors]
        raise AllWeightsZero(f"All weights are zero: no draw lies among the samples of {names}.")
    faults = [
        f"The samples for {name!r} {density.shortfall}"
        for name, density, _ in priors
        if density.shortfall
    ]
    for (name, density, _), outside in zip(priors, beyond):
        share = max((normalise(row)[alive] @ outside).max() for row in (logs, rows[0]))
        if share > _BEYOND_LIMIT:
            faults.append(density.describe_gap(name, f"{share:.0%} (limit {_BEYOND_LIMIT:.0%})"))
    return replace(
        weighting,
        log_ratios=rows[0].reshape(shape),
        replicates=rows[1:],
        faults=(*weighting.faults, *faults),
    )


def coverage_faults(change: Change, searched: Collection[str] = ()) -> tuple[str, ...]:
    """What no weights on these draws, moved or not, can get right."""
    wider = [
        f"The new model has a wider support than the old one for {name!r}, so the draws do not "
        "cover it."
        for name in change.wider
        if name not in searched
    ]
    return *wider, *_rounding_faults(change, change.log_ratios)


def _rounding_faults(change: Change, logs: Array) -> list[str]:
    """Draws stored as exactly a bound have lost the digits that their ratio may depend on."""
    fit, faults = change.fit, []
    for name in set(change.variables).intersection(fit.on_boundary):
        rows = np.flatnonzero(fit.on_boundary[name] & np.isfinite(logs))
        if normalise(fit.draws.log_ratios + logs)[rows].sum() < 1e-3:
            continue
        pair = fit.graph.log_density(change.old_terms), change.new.log_density(change.new_terms)
        values = fit.values({key for function in pair for key in function.input_names}, rows)
        x = values[name]
        # Elsewhere in the cell that was rounded onto the bound, be it coarse or the last digit's.
        gap = x - (stored := fit.stored_values(name)[rows])
        elsewhere = x + np.sign(gap) * np.maximum(np.abs(gap), 1e-12 * np.abs(x))
        elsewhere = np.where(np.abs(x) == TINY, x * 1e50, elsewhere)
        support = support_of(fit.graph, name)
        values[name] = in_region(elsewhere, support, fit.values(support.parents, rows), stored)
        if np.abs(change.power * pair[1](values)[0] - pair[0](values)[0] - logs[rows]).max() > 0.01:
            faults.append(
                f"{len(rows)} draws of {name!r} were rounded onto a bound, so their weights are "
                "unknown."
            )
    return faults


def _cell_correction(change: Change, name: str, method: str) -> Array:
    """The log quotient of new to old mass near each draw, less the log ratio at the draw.

    Wasserstein weights count mass up to the midpoints between draws, and L2O weights share it
    linearly between neighbours. Either tends to the ratio as cells shrink. Multivariate and
    discrete priors have no such cells, and keep the ratio.
    """
    fit = change.fit
    functions = [graph.function(name) for graph in (change.new, fit.graph)]
    values = fit.values({key for function in functions for key in function.input_names} | {name})
    x, count = values[name], fit.draws.count
    at_draws = [function(values)[0] for function in functions]
    sampled = any(name == other for other, _, _ in change.sample_priors)
    if sampled or fit.graph.is_discrete(name) or any(term.shape != x.shape for term in at_draws):
        return np.zeros(count)
    nodes, node_weights = leggauss(4)
    reach = (nodes + 1) / (4 if method == "wasserstein" else 2)
    share = node_weights * (1 if method == "wasserstein" else 1 - reach)
    # The end cells stop at the outermost draws: beyond them the likelihood is unknown.
    gaps = [gap.reshape(x.shape) for gap in _neighbour_gaps(x.reshape(count, -1))]
    sizes = np.stack([np.abs(gap) * weight + TINY for gap in gaps for weight in share])
    with np.errstate(invalid="ignore", divide="ignore"):
        new, old = (
            logsumexp(
                [function({**values, name: x + gap * t})[0] for gap in gaps for t in reach],
                0,
                sizes,
            )
            - term
            for function, term in zip(functions, at_draws)
        )
        correction = new - old
    return np.where(np.isfinite(correction), correction, 0).reshape(count, -1).sum(axis=1)


def _neighbour_gaps(x: Array) -> tuple[Array, Array]:
    """Signed distances to the next lower and next higher distinct value, by column."""
    lower, higher = np.empty_like(x), np.empty_like(x)
    for k, column in enumerate(x.T):
        sites, site = np.unique(column, return_inverse=True)
        steps = np.concatenate([[0], np.diff(sites), [0]])
        lower[:, k], higher[:, k] = -steps[site], steps[site + 1]
    return lower, higher
