"""A normalising constant from posterior draws and a proposal fitted to other posterior draws."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from ..arrays import Array
from ..model.unconstrained import LogDensity
from ..proposals.posterior import Candidate
from ..results.verdict import PARETO_K_LIMIT
from ..weights.autocorrelation import relative_efficiency
from ..weights.container import normalise
from ..weights.pareto import psis
from .target import best_proposal

FEWEST_DRAWS = 20
# Beyond this error in nats, its own estimate is too uncertain to report as reliable.
MCSE_LIMIT = 0.15
# In draws.
_LEAST_OVERLAP = 5.0


@dataclass(frozen=True)
class Integral:
    """The log integral, and points whose log weights carry them to the posterior."""

    method: str
    value: float
    mcse: float
    points: Array
    log_weights: Array
    candidate: Candidate
    faults: tuple[str, ...]


def log_integral(
    density: LogDensity,
    chains: Array,
    count: int,
    method: str,
    rank: int | str,
    rng: np.random.Generator,
) -> Integral:
    """`chains` is (chain, draw, D). The first half of each fits, and the second estimates."""
    if chains.shape[1] < 10:
        chains = chains.reshape(1, -1, chains.shape[2])
    half, dimension = chains.shape[1] // 2, chains.shape[2]
    first, second = (part.reshape(-1, dimension) for part in (chains[:, :half], chains[:, half:]))
    held_out = np.tile(np.arange(half) >= 0.8 * half, len(chains))
    candidate = best_proposal(
        density, first, np.full(len(first), 1 / len(first)), held_out, rank, rng
    )
    fresh = candidate.proposal.sample(count, rng)
    at_fresh, at_second = (density(x)[:, 0] - candidate.proposal.logpdf(x) for x in (fresh, second))
    if not np.isfinite(at_second).all() or np.isneginf(at_fresh).all():
        raise ValueError(
            "The model's density is zero at or around the draws; they are not its own."
        )
    smoothed = psis(at_fresh)
    plain, plain_error = smoothed.log_mean or 0.0, float(normalise(at_fresh).std() * np.sqrt(count))
    bridged, error = optimal_bridge(at_second.reshape(len(chains), -1), at_fresh)
    faults = []
    # Importance sampling does not use the draws, and is very unlikely to come out much too high.
    margin = 5 * np.hypot(error, plain_error) + 1e-3
    if plain - bridged > margin or (bridged - plain > margin and (smoothed.pareto_k or 0) < 0.5):
        faults.append(
            f"Importance sampling and bridge sampling differ by {abs(plain - bridged):.2g} nats, "
            "so "
            "the draws do not follow this posterior. An approximate fit needs sample_importance "
            "first."
        )
    if method == "importance":
        mcse = plain_error if (smoothed.pareto_k or 0) <= PARETO_K_LIMIT else np.nan
        return Integral(method, plain, mcse, fresh, at_fresh, candidate, tuple(faults))
    if not error <= MCSE_LIMIT:
        faults.append(
            f"The proposal barely overlaps the draws: the error is {error:.2g} nats, above "
            f"{MCSE_LIMIT}."
        )
    logs = np.concatenate([at_second, at_fresh]) - bridged
    logs -= np.logaddexp(np.log(len(second)) + logs, np.log(count))
    # Shuffled, or the two samples side by side would look like one very sticky chain.
    order = rng.permutation(len(logs))
    points = np.vstack([second, fresh])[order]
    return Integral("bridge", bridged, error, points, logs[order], candidate, tuple(faults))


def optimal_bridge(at_draws: Array, at_fresh: Array, fresh_chains: int = 0) -> tuple[float, float]:
    """Meng and Wong's estimator, with the error of Frühwirth-Schnatter, from log(p / q).

    `at_draws` is (chain, draw), from p. `at_fresh` is flat, from q, and independent unless it is
    said to come in `fresh_chains`.
    """
    efficiency = min(1.0, relative_efficiency(at_draws[..., None])[0])
    odds = np.log(efficiency * at_draws.size / len(at_fresh))

    def overlaps(value: float) -> tuple[Array, Array]:
        return expit(value - odds - at_draws), expit(at_fresh + odds - value)

    def imbalance(value: float) -> float:
        from_draws, from_fresh = overlaps(value)
        return float(efficiency * from_draws.sum() - from_fresh.sum())

    low, high = min(at_draws.min(), at_fresh.max()), max(at_draws.max(), at_fresh.max())
    value = brentq(imbalance, low - 50, high + 50, xtol=1e-10)
    from_draws, from_fresh = overlaps(value)
    # Two samples that lie wholly apart still give a value, and a variance that looks small.
    if not from_draws.any() or from_fresh.sum() < _LEAST_OVERLAP:
        return value, np.inf
    independent = from_draws.size * min(1.0, relative_efficiency(from_draws[..., None])[0])
    variance = np.var(from_fresh / from_fresh.mean()) / len(at_fresh)
    if fresh_chains:
        variance /= min(1.0, relative_efficiency(from_fresh.reshape(fresh_chains, -1, 1))[0])
    return value, float(np.sqrt(variance + np.var(from_draws / from_draws.mean()) / independent))
