"""`sample_importance`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..adapters.base import Adapter
from ..adapters.registry import adapter_for, fit_of
from ..arrays import Array, Seed, library_of, require_count
from ..backends.choice import takes_backend
from ..execution import Checkpoint, Runner
from ..io.source import Draws
from ..model.graph import ModelGraph
from ..model.unconstrained import LogDensity
from ..proposals.gaussian import require_rank
from ..proposals.posterior import Candidate, with_tails
from ..reporting import Progress
from ..results.history import adaptation_group, fresh_result
from ..results.weighting import Weighting
from ..smc.cross_entropy import adapted, share_and_k
from ..smc.particles import BudgetExhausted
from ..threads import single_threaded_blas
from .start import draws_from_nothing
from .tail_check import with_tails_checked
from .target import (
    best_proposal,
    equally_weighted,
    posterior_density,
    posterior_groups,
    require_room,
)

_START_BUDGET = 5_000_000
# At this share of ESS the posterior is as good as Gaussian, and needs no more rounds and no tails.
_NEARLY_EXACT = 0.85
# With more parameters, the starting draws are too few to fit the tails that the proposal misses.
_TAILS_FITTED_UP_TO = 20
_NEXT_STEP = "Ask for more draws, reparameterise the model, or use pm.sample."


@takes_backend
def sample_importance(
    draws: int = 4000,
    *,
    model: Any = None,
    pilot: Any = None,
    rank: int | str = "auto",
    executor: Any = None,
    resume: Checkpoint | None = None,
    backend: str = "numpy",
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
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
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

    def record(log_weights: Array) -> None:
        share, k = share_and_k(log_weights)
        rounds.append({"ess_fraction": share, "pareto_k": k, "evaluations": density.evaluations})
        progress.update(0.95 - 0.15 / len(rounds), f"adapting: round {len(rounds)}")

    with runner.keeping_progress(), Progress(progressbar) as progress, single_threaded_blas():
        best, quality = None, 0.0
        if start is not None:
            best, quality = _adapt(density, start, rank, record, rng)
        if quality < 0.05:
            try:
                rough = draws_from_nothing(density, _START_BUDGET, rng, progress, is_rough=True)
            except BudgetExhausted:
                if best is None:
                    raise RuntimeError(
                        f"No start was found in {_START_BUDGET:,} evaluations. Pass a pilot fit."
                    ) from None
            else:
                found = _adapt(density, rough.points, rank, record, rng)
                if found[1] >= quality:
                    best, faults = found[0], rough.faults
        assert best is not None
        points = best.proposal.sample(draws, rng)
        logs = density(points)[:, 0] - best.proposal.logpdf(points)
        record(logs)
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


def _adapt(
    density: LogDensity,
    start: Array,
    rank: int | str,
    record: Callable[[Array], None],
    rng: np.random.Generator,
) -> tuple[Candidate, float]:
    """The best proposal that rounds from the draws `start` find, and its quality."""

    def fit(x: Array, w: Array) -> Candidate:
        return best_proposal(density, x, w, np.arange(len(w)) % 8 == 0, rank, rng)

    size = int(np.clip(40 * start.shape[1], 4000, 10_000))
    even, held_out = np.full(len(start), 1 / len(start)), np.arange(len(start)) >= 0.8 * len(start)
    first = best_proposal(density, start, even, held_out, rank, rng)
    best, quality = adapted(
        lambda x: density(x)[:, 0], first, fit, size, _NEARLY_EXACT, rng, record
    )
    if quality <= _NEARLY_EXACT:
        best = with_tails(best, start, density(start)[:, 0], rng)
    return best, quality
