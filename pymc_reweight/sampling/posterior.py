"""`sample_importance`."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ..adapters.base import Adapter
from ..adapters.groups import posterior_groups
from ..adapters.registry import adapter_for, fit_of, is_model
from ..arrays import Array, Seed, library_of, require_count
from ..backends.choice import takes_backend
from ..backends.graphs import total
from ..checks.provenance import signature_at
from ..execution import Checkpoint, Runner
from ..io.source import Draws
from ..model.centred_density import centred_density, with_bases
from ..model.components import distances_from_components
from ..model.effects import Effect
from ..model.graph import ModelGraph
from ..model.hierarchies import effects_of
from ..model.unconstrained import Coordinates, LogDensity
from ..model.vague_centring import at_its_wall
from ..proposals.gaussian import require_rank
from ..reporting import Findings, Progress
from ..results.history import adaptation_group, fresh_result
from ..search.paths import mean_field, peaks_from
from ..smc.particles import Budget, BudgetExhausted
from ..smc.population import evenly
from ..threads import single_threaded_blas
from .sampler import Sample, Sampler
from .start import (
    Start,
    can_climb,
    draws_about,
    modes_of,
    prober_of,
    scattered_starts,
    start_at,
    tempered_from_afar,
)
from .stored_integral import integral_record
from .tail_check import has_flat_priors, runs_off
from .target import (
    coordinate_labels,
    dimension_of,
    equally_weighted,
    posterior_density,
    require_posterior,
    require_room,
)

_BUDGET = 3_000_000
# The draws at which the effects' data are measured, and the pilot's that start paths.
_FEW_DRAWS, _RECENTRINGS = 16, 2


@takes_backend
def sample_importance(
    draws: int = 4000,
    *,
    model: Any = None,
    pilot: Any = None,
    log_likelihood: bool = False,
    rank: int | str = "auto",
    executor: Any = None,
    resume: Checkpoint | None = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """Posterior draws by adaptive importance sampling, for a model of continuous variables.

    Quasi-Newton paths find the mode, in coordinates where a hierarchy has no funnel. The proposal
    is a Gaussian there, whose covariance is fitted only in the directions that matter, with a share
    of Student t. Unless it is nearly exact, short Markov chains refit and check it. They supply the
    draws where its weights fall short.

    Args:
        draws: The number of draws, returned as one chain.
        model: The PyMC, Bambi or pymc-marketing model. Defaults to the enclosing `with` block.
        pilot: An earlier fit to start the paths from: NUTS, ADVI, Pathfinder or Laplace draws.
        log_likelihood: Add that group, for `az.loo`.
        rank: An int, "gap", "full", or "auto", which chooses by held-out fit and may use gradients.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to evaluate the density on.
        resume: The `checkpoint` of the exception that stopped the same call.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress.
        random_seed: Seeds the run. The result does not depend on the executor.

    Returns:
        A result, whose `adaptation` group holds the rounds, the l-ranked eigenvalues and the
        directions that were kept. `log_evidence` reads its evidence, with no further sampling.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> fresh = pmr.sample_importance(model=model, random_seed=1)
        >>> print(pmr.summary(fresh)[["mean", "sd"]].round(1))
                mean   sd
        effect   2.4  1.0
    """
    if is_model(draws):
        raise TypeError("The first argument is the number of draws. Pass the model as model=.")
    draws = require_count(draws, "draws", 2)
    require_rank(rank)
    adapter = adapter_for(model)
    graph, runner = ModelGraph(adapter.pymc_model), Runner(executor, random_seed, resume)
    require_posterior(graph)
    require_room(draws, dimension_of(graph))
    densities, rng, budget = _Densities(graph, runner), runner.rng, Budget(_BUDGET)
    given = None if pilot is None else _pilot_values(pilot, adapter, graph, rng)
    rounds: list[dict[str, float]] = []

    def record(row: dict[str, float]) -> None:
        rounds.append(row | {"evaluations": densities.evaluations})

    quietly = np.errstate(all="ignore")
    with runner.keeping_progress(), Progress(progressbar) as bar, single_threaded_blas(), quietly:
        try:
            density, start = _started(densities, given, budget, rng, bar)
            found = _sampled(Sampler(density, draws, rank, budget, rng, bar, record), start)
        except ValueError as error:
            if not (has_flat_priors(graph) and _is_from_linear_algebra(error)):
                raise
            raise ValueError(
                "The posterior has no finite covariance, as where the data do not tell apart "
                "parameters that have flat priors. Give those proper priors."
            ) from error
        weighting = found.weighting.noting(Findings(runs_off(density, found.points)))
    values = density.coordinates.constrained(found.points)
    settings = {"rank": found.candidate.gaussian.rank, "evaluations": densities.evaluations}
    settings = settings | integral_record(found.log_integral, density, found.points)
    few = {name: x[found.weighting.weights.values > 0][:4] for name, x in values.items()}
    history = {
        "centred": list(density.coordinates.centrings),
        "signature": signature_at(few, graph, graph.prior_terms),
    }
    return fresh_result(
        posterior_groups(adapter, graph, values, (1, draws), log_likelihood),
        replace(weighting, settings=settings),
        adaptation_group(rounds, found.candidate.gaussian, coordinate_labels(density.coordinates)),
        rng,
        adapter.stored_attrs(),
        history,
    )


def _is_from_linear_algebra(error: ValueError) -> bool:
    return isinstance(error, np.linalg.LinAlgError) or "infs or NaNs" in str(error)


class _Densities:
    """Builds the model's density in each set of coordinates, and counts the evaluations of all."""

    def __init__(self, graph: ModelGraph, runner: Runner) -> None:
        self.graph, self._runner = graph, runner
        self._built: list[LogDensity] = []

    def __call__(self, effects: Sequence[Effect]) -> LogDensity:
        return self._counted(posterior_density(self.graph, effects))

    def less(self, penalty: Any, like: LogDensity) -> LogDensity:
        whole = total(map(self.graph.term, self.graph.all_terms))
        return self._counted(LogDensity(self.graph, [whole - penalty], like=like.coordinates))

    def _counted(self, density: LogDensity) -> LogDensity:
        self._built.append(density)
        density.send_to(self._runner)
        return density

    @property
    def evaluations(self) -> int:
        return sum(density.evaluations for density in self._built)


def _started(
    build: _Densities,
    values: Mapping[str, Array] | None,
    budget: Budget,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[LogDensity, Start]:
    """The density without funnels, and rough draws of it. `values` are any pilot's."""
    effects, has_pilot = effects_of(build.graph), values is not None
    progress.update(0.02, "following paths to the mode")

    def centred_at(values: Mapping[str, Array]) -> tuple[LogDensity, Array]:
        count = len(next(iter(values.values())))
        density = centred_density(build, effects, values, np.full(count, 1 / count))
        points = density.coordinates.unconstrained(values)
        return density, points[np.isfinite(points).all(axis=1)]

    if values is None and not effects:
        starts = scattered_starts(density := build([]), rng)
    else:
        density, points = centred_at(values or _where_data_put_them(build, effects, budget, rng))
        if has_pilot and not can_climb(density):
            return density, Start(points)
        starts = evenly(points, _FEW_DRAWS)
        if not has_pilot:
            starts = np.vstack([starts[:1], scattered_starts(density, rng)])
    for penalty in distances_from_components(build.graph) if can_climb(density) else ():
        evaluate = prober_of(build.less(penalty, density), budget, starts[:1])
        starts = np.vstack([starts, peaks_from(evaluate, starts, rng).points])
    modes = modes_of(density, starts, budget, rng)
    for _ in range(_RECENTRINGS if effects else 0):
        if not modes or (len(modes) == 1 and modes[0].holds(points).mean() > 0.5):
            break
        # The effects' data were measured too far from here.
        density, points = centred_at(density.coordinates.constrained(draws_about(modes, rng)))
        modes = modes_of(density, points[: 2 * len(modes)], budget, rng)
    return density, start_at(modes, density, budget, rng, progress)


def _where_data_put_them(
    build: _Densities, effects: Sequence[Effect], budget: Budget, rng: np.random.Generator
) -> Mapping[str, Array]:
    """A few draws of a mean-field fit to the non-centred model, at which to measure its data."""
    plain = Coordinates(build.graph)
    values = plain.constrained(rng.uniform(-1, 1, (_FEW_DRAWS, len(plain.owners))))
    density = build(with_bases([at_its_wall(effect, values) for effect in effects], values))
    if not density.has_gradient:
        return values
    starts = rng.uniform(-1, 1, (4, len(plain.owners)))
    evaluate = prober_of(density, budget, starts[:1])
    highest = peaks_from(evaluate, starts, rng).points[:1]
    mean, scale = mean_field(evaluate, np.vstack([starts[:1], highest]), rng)
    return density.coordinates.constrained(mean + scale * rng.normal(size=(_FEW_DRAWS, len(mean))))


def _sampled(sampler: Sampler, start: Start) -> Sample:
    """From `start`, or else from the prior, if chains from there cannot agree."""
    found = sampler.sample(start)
    # Among several peaks, chains that agree after tempering may only have lost one.
    if found.weighting.faults and not start.has_several_peaks:
        density, budget, rng = sampler.density, sampler.budget, sampler.rng
        with suppress(BudgetExhausted, ValueError):
            points = tempered_from_afar(density, budget.part(0.2), rng, sampler.progress)
            if not (again := sampler.sample(Start(points))).weighting.faults:
                return again
    return found


def _pilot_values(
    pilot: Any, adapter: Adapter, graph: ModelGraph, rng: np.random.Generator
) -> Mapping[str, Array]:
    if library_of(pilot) == "pymc" and hasattr(pilot, "sample"):
        pilot = pilot.sample(1000, random_seed=int(rng.integers(2**30)))
    plain = posterior_density(graph)
    points = equally_weighted(fit_of(Draws.read(pilot, "posterior"), adapter), plain, rng)
    if points.shape[0] * points.shape[1] < 10:
        raise ValueError("The pilot needs at least 10 draws.")
    return plain.coordinates.constrained(np.concatenate(points))
