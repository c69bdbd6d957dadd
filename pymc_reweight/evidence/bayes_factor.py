"""The log of a change's new evidence over its old."""

from collections.abc import Mapping

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.labels import Labels
from ..model.normalisation import Unnormalised
from ..model.support import transforms_admit
from ..model.usable import first_missing_density
from ..results.weighting import Weighting, stored_sample
from ..retarget.change import Change
from ..retarget.effort import MOST_FOR_VALUES, is_costly
from ..retarget.outcome import Outcome
from ..sampling.bridge_sampling import FEWEST_DRAWS, MCSE_LIMIT, log_integral, optimal_bridge
from ..sampling.target import centred_posterior
from ..weights.autocorrelation import variance_of_sum
from ..weights.container import normalise
from ..weights.resampling import systematic_resample
from .comparability import PriorMasses, why_incomparable

# With an error below this, in nats, the likelihood is not worth evaluating for a better estimate.
_GOOD_ENOUGH = 0.03
# Stands for an infinite log ratio, at a draw that one of the two models rules out.
_DECISIVE = 1e4
_PROPOSAL_DRAWS = 4000
# A costly likelihood of few parameters is first tried with this many, of each kind.
_FEW_DRAWS = 1000


def log_bayes_factor(change: Change, outcome: Outcome, rng: np.random.Generator) -> float:
    """NaN if there is none, a Potential may be prior or likelihood, or the error is too large."""
    if why_incomparable(change):
        return np.nan
    try:
        masses = PriorMasses.of(change, "auto", rng)
    except Unnormalised:
        return np.nan
    if masses.likelihoods:
        return np.nan
    if outcome.log_mean is not None:
        return outcome.log_mean - masses.log_ratio
    value, error = log_ratio_of_integrals(change, outcome, rng, _GOOD_ENOUGH)
    return value - masses.log_ratio if np.hypot(error, masses.error) <= MCSE_LIMIT else np.nan


def log_ratio_of_integrals(
    change: Change, outcome: Outcome, rng: np.random.Generator, good_enough: float
) -> tuple[float, float]:
    """That of the new density over the old, and its error, before priors are normalised."""
    fit, weighting = change.fit, outcome.weighting
    if outcome.log_ratio and outcome.log_ratio[1] <= good_enough:
        return outcome.log_ratio
    old_rows, new_rows = (
        systematic_resample(weights, fit.draws.count, rng)
        for weights in (stored_sample(fit.draws).weights, weighting.weights.values)
    )
    value, error = np.nan, np.inf
    if outcome.log_mean is not None and (outcome.moved is None or not weighting.is_sound):
        value, error = outcome.log_mean, _error_by_weights(fit, weighting)
        if error <= good_enough or not all(map(fit.holds, fit.graph.free)):
            return value, _with_sample_noise(error, weighting)
    after = {n: x[new_rows] for n, x in (outcome.moved or fit.values(fit.graph.free)).items()}
    if outcome.moved is not None and weighting.is_sound and change.has_weights:
        # The bridge's own running estimate is biased by particles that lag behind the path, and
        # that of moment matching by maps that were fitted to its draws.
        value, error = _between_draws(change, old_rows, after, rng)
        error = error if outcome.log_mean is None else np.inf
    if error > good_enough and weighting.is_sound:
        new = outcome.log_integral or _log_integral(fit, change.new, after, rng)
        old = old_integral(fit)
        if labels := change.labels:
            new = _with_all_labellings(new, labels, change.new, after)
            old = _with_all_labellings(old, labels, fit.graph, fit.values(fit.graph.free, old_rows))
        if np.hypot(new[1], old[1]) < error:
            value, error = new[0] - old[0], float(np.hypot(new[1], old[1]))
    if not np.isfinite(error) and outcome.log_mean is not None:
        value, error = outcome.log_mean, _error_by_weights(fit, weighting)
    return value, _with_sample_noise(error, weighting)


def _with_all_labellings(
    integral: tuple[float, float], labels: Labels, graph: ModelGraph, values: Mapping[str, Array]
) -> tuple[float, float]:
    factor, error = labels.log_unseen_factor(graph, values)
    return integral[0] + factor, float(np.hypot(integral[1], error))


def _error_by_weights(fit: Fit, weighting: Weighting) -> float:
    terms = weighting.weights.values - normalise(fit.draws.log_ratios)
    return float(np.sqrt(variance_of_sum(terms[:, None], fit.draws.shape[0])[0]))


def _with_sample_noise(error: float, weighting: Weighting) -> float:
    """A density that is estimated from samples scales the evidence by its own error."""
    if weighting.replicates is None:
        return error
    shifts = logsumexp(weighting.replicates, axis=1) - logsumexp(weighting.log_ratios)
    return float(np.sqrt(error**2 + np.mean(np.square(shifts))))


def _between_draws(
    change: Change, old_rows: Array, after: Mapping[str, Array], rng: np.random.Generator
) -> tuple[float, float]:
    """Bridge sampling between the old draws and the new. It needs no likelihood."""
    is_inside = transforms_admit(change.fit.graph, change.variables, after)
    at_new = np.where(is_inside, change.log_ratio_at(after), np.inf)
    at_old, fit = change.log_ratios[old_rows], change.fit
    if labels := change.labels:
        # The new draws have every labelling that matters, so the old ones must too.
        before = labels.in_all_orders(fit.graph, fit.values(fit.graph.free, old_rows), rng)
        at_old = np.nan_to_num(change.log_ratio_at(before), nan=-np.inf)
        at_old = np.where(transforms_admit(change.new, change.variables, before), at_old, -np.inf)
    at_new, at_old = (
        np.clip(np.nan_to_num(logs, nan=np.inf), -_DECISIVE, _DECISIVE) for logs in (at_new, at_old)
    )
    chains = change.fit.draws.shape[0]
    return optimal_bridge(at_new.reshape(chains, -1), at_old, chains)


def typical_draws(fit: Fit, rng: np.random.Generator) -> dict[str, Array]:
    """Equally weighted values of the free variables, from a fit that may have weights."""
    rows = systematic_resample(stored_sample(fit.draws).weights, fit.draws.count, rng)
    return fit.values(fit.graph.free, rows)


def old_integral(fit: Fit) -> tuple[float, float]:
    """The log integral of the fit's own density, and its error."""
    if fit.log_integral is None:
        # A fixed seed, so that it does not matter which label or worker of a grid asks first.
        rng = np.random.default_rng(0)
        fit.log_integral = _log_integral(fit, fit.graph, typical_draws(fit, rng), rng)
    return fit.log_integral


def _log_integral(
    fit: Fit, graph: ModelGraph, values: Mapping[str, Array], rng: np.random.Generator
) -> tuple[float, float]:
    if any(map(graph.is_discrete, graph.free)) or fit.draws.count < FEWEST_DRAWS:
        return np.nan, np.inf
    if first_missing_density(graph, graph.all_terms):
        return np.nan, np.inf
    density, found = centred_posterior(graph, values, np.ones(fit.draws.count)), None
    chains = density.coordinates.unconstrained(values).reshape(*fit.draws.shape, -1)
    if chains.shape[2] <= MOST_FOR_VALUES and is_costly(density.backend_for(chains[0]).price):
        few = chains[:, :: -(-fit.draws.count // _FEW_DRAWS)]
        found = log_integral(density, few, _FEW_DRAWS, "bridge", "auto", rng)
    if found is None or found.faults or found.mcse >= _GOOD_ENOUGH:
        found = log_integral(density, chains, _PROPOSAL_DRAWS, "bridge", "auto", rng)
    fit.evidence_evaluations += density.evaluations
    return found.value, np.inf if found.faults else found.mcse
