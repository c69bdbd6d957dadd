"""`sample_importance`."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..adapters.base import Adapter
from ..adapters.registry import adapter_for, fit_of
from ..arrays import Array, Seed, library_of, require_count
from ..execution import Checkpoint, Runner
from ..io.source import Draws
from ..model.graph import ModelGraph
from ..model.unconstrained import LogDensity
from ..proposals.adaptation import Pool, affordable_power, clipped
from ..proposals.gaussian import require_rank
from ..proposals.posterior import Candidate, with_tails
from ..reporting import Progress
from ..results.history import adaptation_group, fresh_result
from ..results.weighting import Weighting
from ..smc.particles import BudgetExhausted
from ..threads import single_threaded_blas
from ..weights.pareto import psis
from .start import draws_from_nothing
from .tail_check import with_tails_checked
from .target import (
    best_proposal,
    equally_weighted,
    posterior_density,
    posterior_groups,
    require_room,
)

_MOST_ROUNDS = 8
_START_BUDGET = 5_000_000
# At this share of ESS the posterior is as good as Gaussian, and needs no more rounds and no tails.
_NEARLY_EXACT = 0.85
# With more parameters, the starting draws are too few to fit the tails that the proposal misses.
_TAILS_FITTED_UP_TO = 20
_NEXT_STEP = "Ask for more draws, reparameterise the model, or use pm.sample."


def sample_importance(
    draws: int = 4000,
    *,
    model: Any = None,
    pilot: Any = None,
    rank: int | str = "auto",
    executor: Any = None,
    resume: Checkpoint | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """Posterior draws by adaptive importance sampling, for a model of continuous variables.

    The proposal is a Gaussian in unconstrained space, whose covariance is fitted only in the
    directions that matter. A share of Student t keeps the weights bounded. Where it fits better,
    each mode gets a Gaussian, or each parameter is first transformed to remove its skew.
    Above 20 parameters, short Markov chains check it, and supply the draws if it falls short.

    Args:
        draws: The number of draws, returned as one chain.
        model: The PyMC, Bambi or pymc-marketing model. Defaults to the enclosing `with` block.
        pilot: An earlier fit to start from: NUTS, ADVI, Pathfinder or Laplace draws. Without one,
            or if it proves too far off, sequential Monte Carlo from the prior supplies the start.
        rank: An int, "gap", "full", or "auto", which chooses by held-out fit and may use gradients.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to evaluate the density on.
        resume: The `checkpoint` of the exception that stopped the same call.
        progressbar: Show progress.
        random_seed: Seeds the run. The result does not depend on the executor.

    Returns:
        A result, whose `adaptation` group holds the rounds and the l-ranked eigenvalues.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> fresh = pmr.sample_importance(model=model, random_seed=1)
        >>> print(pmr.summary(fresh)[["mean", "sd"]].round(1))
                mean   sd
        effect   2.4  1.0
    """
    draws = require_count(draws, "draws", 2)
    require_rank(rank)
    adapter = adapter_for(model)
    graph, runner = ModelGraph(adapter.pymc_model), Runner(executor, random_seed, resume)
    density, rng = posterior_density(graph), runner.rng
    require_room(draws, len(density.coordinates.owners))
    start = None if pilot is None else _pilot_points(pilot, adapter, density, rng)
    density.send_to(runner)
    rounds: list[dict[str, float]] = []
    faults: tuple[str, ...] = ()
    with runner.keeping_progress(), Progress(progressbar) as progress, single_threaded_blas():
        best, quality = None, 0.0
        if start is not None:
            best, quality = _adapt(density, start, rank, rounds, rng, progress)
        if quality < 0.05:
            try:
                rough = draws_from_nothing(density, _START_BUDGET, rng, progress, is_rough=True)
            except BudgetExhausted:
                if best is None:
                    raise RuntimeError(
                        f"No start was found in {_START_BUDGET:,} evaluations. Pass a pilot fit."
                    ) from None
            else:
                found = _adapt(density, rough.points, rank, rounds, rng, progress)
                if found[1] >= quality:
                    best, faults = found[0], rough.faults
        assert best is not None
        progress.update(0.95, "drawing")
        points = best.proposal.sample(draws, rng)
        logs = density(points)[:, 0] - best.proposal.logpdf(points)
        _record(rounds, logs, density)
        weighting = Weighting("importance", logs[None], _NEXT_STEP, faults=faults, guarded=True)
        # A rank that the user chose is theirs to judge, so chains do not stand in for a poor one.
        usable = weighting.is_sound or (rank == "auto" and not faults)
        if usable and points.shape[1] > _TAILS_FITTED_UP_TO:
            points, weighting = with_tails_checked(
                density, best.proposal, points, weighting, rng, progress
            )
    settings = {"rank": best.gaussian.rank, "evaluations": density.evaluations}
    weighting = replace(weighting, settings=settings)
    groups = posterior_groups(adapter, graph, density.coordinates.constrained(points))
    return fresh_result(
        groups, weighting, adaptation_group(rounds, best.gaussian), rng, adapter.stored_attrs()
    )


def _pilot_points(
    pilot: Any, adapter: Adapter, density: LogDensity, rng: np.random.Generator
) -> Array:
    if library_of(pilot) == "pymc" and hasattr(pilot, "sample"):
        pilot = pilot.sample(1000, random_seed=int(rng.integers(2**30)))
    points = equally_weighted(fit_of(Draws.read(pilot, "posterior"), adapter), density, rng)
    if points.shape[0] * points.shape[1] < 10:
        raise ValueError("The pilot needs at least 10 draws.")
    return points.reshape(-1, points.shape[2])


def _record(rounds: list[dict[str, float]], logs: Array, density: LogDensity) -> float:
    """Note one round, and give its quality: the ESS fraction, discounted for a heavy tail."""
    weights = psis(logs) if np.isfinite(logs).any() else None
    share, k = (weights.ess / len(logs), weights.pareto_k or 0.0) if weights else (0.0, np.inf)
    rounds.append({"ess_fraction": share, "pareto_k": k, "evaluations": density.evaluations})
    return share * float(np.clip(1.5 - k, 0.1, 1))


def _adapt(
    density: LogDensity,
    start: Array,
    rank: int | str,
    rounds: list[dict[str, float]],
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Candidate, float]:
    """Cross-entropy rounds on all points so far, until they stop helping. Gives the best."""
    size = int(np.clip(40 * start.shape[1], 4000, 10_000))
    held_out = np.arange(len(start)) >= 0.8 * len(start)
    candidate = best = best_proposal(
        density, start, np.full(len(start), 1 / len(start)), held_out, rank, rng
    )
    pool, log_target, quality, stalled = Pool(start[:0]), np.empty(0), 0.0, 0
    for round_ in range(_MOST_ROUNDS):
        progress.update(0.8 + 0.15 * round_ / _MOST_ROUNDS, f"adapting: round {round_ + 1}")
        points = candidate.proposal.sample(size, rng)
        values = density(points)[:, 0]
        found = _record(rounds, values - candidate.proposal.logpdf(points), density)
        stalled = 0 if found > 1.1 * quality else stalled + 1
        if found > quality:
            best, quality = candidate, found
        if quality > _NEARLY_EXACT or stalled == 2 or round_ == _MOST_ROUNDS - 1 or not found:
            break
        pool.add(candidate.proposal, points)
        log_target = np.append(log_target, values)
        log_weights = log_target - pool.log_density
        power = affordable_power(np.zeros(len(log_weights)), log_weights, size / 8)
        w = clipped(power * log_weights)
        x, w = pool.points[w > 1e-12], w[w > 1e-12]
        if len(w) < 20:
            break
        candidate = best_proposal(density, x, w, np.arange(len(w)) % 8 == 0, rank, rng)
    if quality <= _NEARLY_EXACT:
        best = with_tails(best, start, density(start)[:, 0], rng)
    return best, quality
