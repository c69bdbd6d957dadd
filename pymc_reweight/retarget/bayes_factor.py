"""The log of a change's new evidence over its old."""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.support import support_of
from ..results.weighting import stored_sample
from ..sampling.bridge_sampling import FEWEST_DRAWS, MCSE_LIMIT, log_integral, optimal_bridge
from ..sampling.target import posterior_density
from ..weights.resampling import systematic_resample
from .change import Change
from .effort import MOST_FOR_VALUES, is_dear
from .moving import Outcome

# With an error below this, in nats, the likelihood is not worth evaluating for a better estimate.
_GOOD_ENOUGH = 0.03
# Stands for an infinite log ratio, at a draw that one of the two models rules out.
_DECISIVE = 1e4
_PROPOSAL_DRAWS = 4000
# A costly likelihood of few parameters is first tried with this many, of each kind.
_FEW_DRAWS = 1000


def log_bayes_factor(change: Change, outcome: Outcome, rng: np.random.Generator) -> float:
    """NaN if a changed prior is improper, or the error would be too large."""
    normaliser, fit = change.log_normaliser(rng), change.fit
    if outcome.log_mean is not None or np.isnan(normaliser):
        return (outcome.log_mean or 0.0) - normaliser
    # The bridge's own running estimate is biased by particles that lag behind the path.
    assert outcome.moved is not None
    old_rows, new_rows = (
        systematic_resample(weights, fit.draws.count, rng)
        for weights in (stored_sample(fit.draws).weights, outcome.weighting.weights.values)
    )
    after = {name: x[new_rows] for name, x in outcome.moved.items()}
    follows_model = not fit.draws.is_approximation
    value, error = _between_draws(change, old_rows, after) if follows_model else (np.nan, np.inf)
    if error > _GOOD_ENOUGH:
        new = outcome.log_integral or _log_integral(change.new, after, fit.draws.shape, rng)
        old = old_integral(fit)
        if np.hypot(new[1], old[1]) < error:
            return new[0] - old[0] - normaliser
    return value - normaliser if error <= MCSE_LIMIT else np.nan


def _between_draws(
    change: Change, old_rows: Array, after: Mapping[str, Array]
) -> tuple[float, float]:
    """Bridge sampling between the old draws and the new. It needs no likelihood."""
    at_new = change.log_ratio_at(after)
    for name in change.variables:
        # A density does not know of its transform.
        region = support_of(change.fit.graph, name).region
        at_new = np.where(region.contains(after[name], after), at_new, np.inf)
    at_new, at_old = (
        np.clip(np.nan_to_num(logs, nan=np.inf), -_DECISIVE, _DECISIVE)
        for logs in (at_new, change.log_ratios[old_rows])
    )
    chains = change.fit.draws.shape[0]
    return optimal_bridge(at_new.reshape(chains, -1), at_old, chains)


def old_integral(fit: Fit) -> tuple[float, float]:
    """The log integral of the fit's own density, and its error."""
    if fit.log_integral is None:
        # A fixed seed, so that it does not matter which label or worker of a grid asks first.
        rng = np.random.default_rng(0)
        rows = systematic_resample(stored_sample(fit.draws).weights, fit.draws.count, rng)
        values = fit.values(fit.graph.free, rows)
        fit.log_integral = _log_integral(fit.graph, values, fit.draws.shape, rng)
    return fit.log_integral


def _log_integral(
    graph: ModelGraph, values: Mapping[str, Array], shape: tuple[int, int], rng: np.random.Generator
) -> tuple[float, float]:
    if any(map(graph.is_discrete, graph.free)) or np.prod(shape) < FEWEST_DRAWS:
        return np.nan, np.inf
    density = posterior_density(graph)
    chains = density.coordinates.unconstrained(values).reshape(*shape, -1)
    if chains.shape[2] <= MOST_FOR_VALUES and is_dear(density.backend_for(chains[0]).price):
        few = chains[:, :: -(-int(np.prod(shape)) // _FEW_DRAWS)]
        found = log_integral(density, few, _FEW_DRAWS, "bridge", "auto", rng)
        if not found.faults and found.mcse < _GOOD_ENOUGH:
            return found.value, found.mcse
    found = log_integral(density, chains, _PROPOSAL_DRAWS, "bridge", "auto", rng)
    return found.value, np.inf if found.faults else found.mcse
