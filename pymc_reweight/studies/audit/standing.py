"""How a prior stands to the data, judged from the fit's own draws."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy import special, stats

from ...arrays import Array, row_blocks, working_rows
from ...backends.chooser import BatchedFunction
from ...backends.flags import without_compiler
from ...backends.graphs import has_named_dims, lowered, placeholder
from ...checks.provenance import has_fitted_data
from ...model.fit import Fit
from ...model.parts import Part
from ...model.prior_map import prior_draws
from ...model.support import support_of
from ...model.usable import first_missing_density
from ...results.divergence import jensen_shannon_slopes
from ...results.report import column_blocks
from ...retarget.power import summed_over_elements
from ...sampling.potentials import own_potentials
from ...smc.quadratic import Quadratic
from ..study import Study
from .potentials import learnt_powers

_PRIOR_DRAWS = 8000
# The posterior's variance may be off by this share, which must not pass for information.
_VARIANCE_NOISE = 0.1
# The slopes of a Potential take two evaluations for each parameter.
_MOST_SLOPES = 200
# Along a direction where a Potential gives less of the information, it is too flat to have a peak.
_LEAST_SHARE = 0.02

# From rows of the draws to values (..., rows, elements).
Terms = Callable[[Array], Array]


@dataclass(frozen=True)
class Standing:
    """For each element of a part, on the scale on which its prior is a standard normal.

    Attributes:
        shares: The posterior's variance there: the share of the information that the prior gave.
        surprises: The chance of data that disagree with the prior this much, if the prior is right.
    """

    shares: Array
    surprises: Array

    @classmethod
    def of(cls, mean: Array, variance: Array) -> "Standing":
        # Over data from the prior, the mean varies by as much as the variance has shrunk.
        shares = np.minimum(variance, 1)
        spread = np.sqrt(np.hypot(1 - shares, _VARIANCE_NOISE * shares))
        return cls(shares, 2 * stats.norm.sf(np.abs(mean) / spread))

    @classmethod
    def unknown(cls, size: int = 1, share: float = np.nan) -> "Standing":
        return cls(np.full(size, share), np.full(size, np.nan))

    @property
    def surprise(self) -> float:
        """That of the worst element, allowing for their number."""
        return float(np.minimum(1.0, self.surprises.min() * len(self.surprises)))


def standing_of(fit: Fit, part: Part, weights: Array, rng: np.random.Generator) -> Standing:
    graph = fit.graph
    if part.name in graph.potentials:
        return _of_potential(fit, part.name)
    function = BatchedFunction(graph.at_values([part.expression(graph)]))
    size = fit.evaluate(function, fit.probe_rows[:1])[0].size
    count = working_rows(_PRIOR_DRAWS, size)
    try:
        values = prior_draws(graph, function.input_names, count, rng)
    except (ValueError, NotImplementedError):
        # An improper prior gives no information, and predicts no data.
        return Standing.unknown(size, 0.0)
    before = function(values)[0].reshape(count, -1)

    def mean_of(terms: Terms) -> Array:
        """Under the posterior, in blocks of its draws."""
        alive = np.flatnonzero(weights)
        blocks = (alive[block] for block in row_blocks(len(alive), size))
        return np.sum([weights[rows] @ terms(rows) for rows in blocks], axis=0)

    def ranked(rows: Array) -> Array:
        return _ranks(before, fit.evaluate(function, rows)[0].reshape(len(rows), -1))

    exact = _exact_scores(fit, part)
    mean, square = (
        mean_of(lambda rows: _powers(exact(rows))) if exact else np.full((2, size), np.nan)
    )
    unranked = np.ones(size)
    if not np.isfinite(mean + square).all():
        mean, square, beyond = mean_of(lambda rows: _with_ends(ranked(rows), count))
        # Beyond the last of the prior's draws, ranks cannot say how far, but only how many are.
        chance = stats.binom.sf(np.count_nonzero(beyond > 0.5) - 1, size, 2 / (count + 1))
        unranked = np.where(beyond > 0.5, chance / size, 1.0)
    found = Standing.of(mean, np.maximum(square - mean**2, 0))
    surprises = np.minimum(found.surprises, unranked)
    if part.name in graph.free and part.index is None:
        ends = np.where(mean > 0, before.argmax(axis=0), before.argmin(axis=0))
        is_at_peak = _leans_to_a_peak(fit, part.name, values, mean_of, ends)
        surprises = np.where(is_at_peak, 1 - surprises / 2, surprises)
        surprises = np.fmax(surprises, _typical_on_the_log_scale(fit, part.name, values, mean_of))
    return Standing(found.shares, surprises)


def _powers(scores: Array) -> Array:
    return np.array([scores, np.square(scores)])


def _with_ends(ranks: Array, count: int) -> Array:
    """Their normal scores among `count` draws, the squares, and whether they lie beyond all."""
    scores = special.ndtri((ranks + 0.5) / (count + 1))
    return np.array([*_powers(scores), (ranks == 0) | (ranks == count)])


def _exact_scores(fit: Fit, part: Part) -> Terms | None:
    """The normal scores of the draws under the prior, where PyMC has its distribution function."""
    graph, name = fit.graph, part.name
    if name not in graph.free or graph.prior_terms_of([name]) != [name] or graph.is_discrete(name):
        return None
    rv = graph.free[name]
    if graph.parents(name) or support_of(graph, name).is_cut or has_named_dims(rv):
        return None
    try:
        with without_compiler():
            tails = [f(rv, placeholder(rv, name), warn_rvs=False) for f in (pm.logcdf, pm.logccdf)]
    except NotImplementedError:
        return None
    # PyMC writes these stably, and the lesser tail is the one that is used.
    function = BatchedFunction(lowered(tails), as_they_are=True)

    def scores(rows: Array) -> Array:
        with np.errstate(all="ignore"):
            below, above = (part.of(x) for x in fit.evaluate(function, rows))
            found = np.where(below < above, 1, -1) * special.ndtri_exp(np.minimum(below, above))
        return np.where(np.isfinite(found), found, np.nan).reshape(len(rows), -1)

    return scores


def _ranks(before: Array, after: Array) -> Array:
    ranks = [
        (column.searchsorted(x) + column.searchsorted(x, "right")) / 2
        for column, x in zip(np.sort(before, axis=0).T, after.T)
    ]
    return np.array(ranks).T


def _leans_to_a_peak(
    fit: Fit, name: str, prior: dict[str, Array], mean_of: Callable[[Terms], Array], ends: Array
) -> Array:
    """A scale near 0 is in its prior's lowest quantiles, yet at its peak. That is no conflict.

    `ends` are the prior's outermost draws on the posterior's side.
    """
    function = fit.graph.function(name)
    if (before := function(prior)[0]).shape[1:] != prior[name].shape[1:]:
        return np.array(False)
    before = before.reshape(len(before), -1)
    after = mean_of(lambda rows: fit.evaluate(function, rows)[0].reshape(len(rows), -1))
    # A flat prior's bounds may be wrong, unless they are those of a probability.
    margin = -1e-6 if ((prior[name] >= 0) & (prior[name] <= 1)).all() else 1e-6
    usual = np.median(before, axis=0) + margin
    return (after > usual) & (before[ends, np.arange(len(ends))] > usual)


def _typical_on_the_log_scale(
    fit: Fit, name: str, prior: dict[str, Array], mean_of: Callable[[Terms], Array]
) -> Array:
    """The share of the prior that has less density there than the posterior, if that is most.

    A vague Gamma has nearly all of its mass next to 0, yet it is flat over all sensible values.
    """
    function, x = fit.graph.function(name), fit.values([name])[name]
    if prior[name].min() < 0 or x.min() <= 0 or function(prior)[0].shape != prior[name].shape:
        return np.zeros(1)

    def on_logs(values: dict[str, Array]) -> Array:
        return np.reshape(function(values)[0] + np.log(values[name]), (len(values[name]), -1))

    with np.errstate(all="ignore"):
        before, after = on_logs(prior), mean_of(lambda rows: on_logs(fit.values(prior, rows)))
        shares = 1 - (np.where(np.isfinite(before), before, -np.inf) > after).mean(axis=0)
    return np.where(shares > 0.5, shares, 0.0)


def _of_potential(fit: Fit, name: str) -> Standing:
    """Along the axes of the Gaussian that has its slopes at the draws."""
    graph = fit.graph
    function, values = (
        graph.log_density([name]),
        fit.values(graph.parents(name), fit.typical_rows(2000)),
    )
    # It says nothing of a learnt power, whose normalising constant may be missing from it.
    powers = learnt_powers(fit, name)
    moved = [key for key in values if not graph.is_discrete(key) and key not in powers]
    size = sum(values[key][0].size for key in moved)
    if not 0 < size <= min(_MOST_SLOPES, len(values[moved[0]]) // 5 if moved else 0):
        return Standing.unknown()
    slopes = []
    for key in moved:
        for step in np.diag(1e-4 * values[key].std(axis=0).ravel()):
            nudge = step.reshape(values[key].shape[1:])
            high, low = (function(values | {key: values[key] + x})[0] for x in (nudge, -nudge))
            with np.errstate(all="ignore"):
                slopes.append((high - low) / (2 * step.sum()))
    x, gradients = (
        np.hstack([values[k].reshape(len(values[k]), -1) for k in moved]),
        np.array(slopes).T,
    )
    if (usable := np.isfinite(gradients).all(axis=1)).mean() < 0.9:
        return Standing.unknown()
    quadratic = Quadratic.fit(x[usable], gradients[usable])
    _, sds, axes = np.linalg.svd((x - x.mean(axis=0)) / np.sqrt(len(x)), full_matrices=False)
    root = axes.T * sds
    shares, turn = np.linalg.eigh(root.T @ quadratic.curvature @ root)
    if not (kept := shares > _LEAST_SHARE).any():
        return Standing.unknown(share=float(shares.max()))
    return Standing.of((quadratic.slope @ root @ turn)[kept] / np.sqrt(shares[kept]), shares[kept])


def local_sensitivities(study: Study, log_densities: Sequence[Array | None]) -> Array:
    """For each density and row, the slope of the cumulative Jensen-Shannon distance in log2(power).

    This is the measure of Kallioinen, Paananen, Bürkner and Vehtari, "Detecting and diagnosing
    prior and likelihood sensitivity with power-scaling".
    """
    weights = study.sample.weights
    tilts = [np.where(weights > 0, np.nan if x is None else x, 0) for x in log_densities]
    blocks = column_blocks(study.variables)
    return np.log(2) * np.hstack(
        [jensen_shannon_slopes(np.nan_to_num(x), weights, tilts) for x in blocks]
    )


def log_prior_of(fit: Fit, part: Part) -> Array | None:
    if part.name not in fit.graph.potentials and not part.has_own_term(fit.graph):
        return None
    if part.index is None:
        return fit.evaluate(fit.graph.log_density([part.name]))[0]
    terms = fit.evaluate(fit.graph.function(part.name))[0]
    return part.of(terms).reshape(len(terms), -1).sum(axis=1)


def log_likelihood_of(fit: Fit, priors: Collection[str]) -> Array | None:
    """Without observed variables, it is in the Potentials that are not among `priors`."""
    graph, stored = fit.graph, fit.draws.companion("log_likelihood")
    terms = list(graph.observed) or [n for n in own_potentials(graph) if n not in priors]
    if stored and terms and set(terms) <= set(stored):
        return np.sum([summed_over_elements(stored[name].variable) for name in terms], axis=0)
    if not terms or first_missing_density(graph, terms) or not all(map(fit.holds, graph.free)):
        return None
    return fit.evaluate(graph.log_density(terms))[0] if has_fitted_data(fit) else None
