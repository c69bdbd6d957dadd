"""`cross_validate`."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..adapters.registry import adapter_for
from ..arrays import Array, Seed, require_count
from ..backends.choice import takes_backend
from ..backends.workers import evaluating_on
from ..distributions.layout import Layout
from ..execution import Checkpoint, Runner
from ..reporting import SILENT, Progress, warn
from ..retarget.effort import Effort, budget_for, checked_min_ess
from ..retarget.priors import checked_fit
from ..threads import single_threaded_blas
from .by_weights import BLIND, LeftOut, log_mean
from .elpd_data import elpd_data
from .own_effects import OwnEffects
from .partial import PartialPosteriors
from .rows import Rows
from .scores import Score, Scorer, score_by_weights
from .setting import checked_rows, on_sound_draws

_USUAL_ESS = 400.0
_WEIGHTS_PROGRESS = 0.3


@dataclass(frozen=True)
class _Fold:
    """The `groups` that it leaves out. Each step scores a slice of them, given the first few."""

    groups: Array
    steps: Sequence[tuple[int, slice]]
    places: Sequence[int]

    @classmethod
    def without(cls, groups: Array) -> "_Fold":
        return cls(groups, [(0, slice(k, k + 1)) for k in range(len(groups))], groups.tolist())


@takes_backend
def cross_validate(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    group_by: Any = None,
    k: int | None = None,
    min_observations: int | None = None,
    forecast_horizon: int = 1,
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    resume: Checkpoint | None = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """How well the model predicts data that it has not seen, as refits without them would say.

    By default it leaves out each row. Weights serve the folds that they can, with any effects of
    the rows' own integrated out. Short chains serve the rest.

    Args:
        idata: The fit, or an earlier result. It needs no `log_likelihood` group.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows.
        var_name: The observed variable, or a Potential with one value for each row. It is needed
            unless the model observes just one.
        group_by: Leave out whole groups, and give one score for each, in their labels' sorted
            order. It is a label for each row, or the name of a dim, of a `pm.Data` or of a column.
        k: Leave out each of k folds of rows or groups, and score each of those. The folds depend on
            k and their number alone, so two models get the same.
        min_observations: Leave out the future. After so many rows or groups, and after each later
            one, score what comes next.
        forecast_horizon: How many steps of the future are scored together.
        min_ess: The ESS of each run of chains. The default is 400.
        budget: The most density evaluations for each fold, or for all of the future.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to run folds in parallel.
        resume: The `checkpoint` of the exception that stopped the same call.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress over the folds.
        random_seed: Seeds the chains. The result does not depend on the executor.

    Returns:
        ArviZ's `ELPDData`, which `az.compare` takes. On either version of ArviZ it has `elpd` and
        `reliable`, the pointwise `elpd_i`, `mcse_i` and `reliable_i`, `unchecked`, and
        a table `folds` with each score's method, Pareto k and advice.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import eight_schools
        >>> model = eight_schools()
        >>> idata = pmr.sample_importance(model=model, random_seed=1)
        >>> found = pmr.cross_validate(idata, model=model, random_seed=1)
        >>> round(found.elpd), found.reliable
        (-31, True)
    """
    adapter, in_time = adapter_for(model), min_observations is not None
    fit = checked_fit(idata, adapter, "posterior")
    budget, min_ess = budget_for(fit, budget), checked_min_ess(fit, min_ess)
    rows = checked_rows(fit, adapter, var_name, group_by, in_time)
    folds, layout, settings = _folds(rows, k, min_observations, forecast_horizon)
    runner = Runner(executor, random_seed, resume)
    scores = [Score(np.nan, np.nan, np.nan, "chains")] * layout.size
    with runner.keeping_progress(), Progress(progressbar) as progress:
        with evaluating_on(executor), single_threaded_blas():
            rows, findings = on_sound_draws(rows, adapter, budget, Effort(progress, runner.rng))
            progress.update(0.1, "weighting the draws")
            posteriors = PartialPosteriors(rows)
            if folds:
                fitted = rows.log_likelihood(rows.fit.values(rows.fit.graph.free))
                effects = None if in_time else OwnEffects(rows)
            else:
                left_out = LeftOut(posteriors, runner.rng)
                fitted, effects, scores = left_out.plain, left_out.effects, _by_weights(left_out)
                folds = [_Fold.without(np.array([g])) for g, x in enumerate(scores) if x.fault]
        (bar,) = progress.parts(1, _WEIGHTS_PROGRESS, 1.0, "running chains")
        ess = min_ess or _USUAL_ESS

        def scorer_for(groups: Array, rng: np.random.Generator) -> Scorer:
            return Scorer(posteriors, groups, fitted[:, groups], effects, ess, budget, rng)

        for place, score in _by_chains(scorer_for, posteriors, folds, runner, bar):
            scores[place] = _merged(scores[place], score)
    windows = [fitted[:, folds[0].groups[x]].sum(1) for _, x in folds[0].steps] if in_time else None
    inside = log_mean(rows.fit.draws.log_ratios, np.column_stack(windows) if windows else fitted)
    result = elpd_data(scores, inside, layout, fit.draws.count, findings, **settings)
    if len(failed := result.folds["advice"][~result.folds["reliable"]]):
        warn(
            f"{len(failed)} of the {len(scores)} scores are not reliable. For "
            f"{failed.index[0]}: {failed.iloc[0]}"
        )
    return result


def _folds(
    rows: Rows, k: int | None, first: int | None, horizon: int
) -> tuple[list[_Fold], Layout, dict[str, Any]]:
    """Those that need chains in any case, the axes of the scores, and what ArviZ is told."""
    horizon = require_count(horizon, "forecast_horizon")
    if first is None and horizon != 1:
        raise ValueError("forecast_horizon is for leaving out the future. Give min_observations.")
    if first is not None and k is not None:
        raise ValueError("Give k for folds, or min_observations for the future, but not both.")
    if first is not None:
        if (first := require_count(first, "min_observations")) + horizon > rows.count:
            raise ValueError(
                f"min_observations + forecast_horizon is {first + horizon}, but {rows.name!r} has "
                f"only {rows.count} steps."
            )
        starts, dim = range(rows.count - first - horizon + 1), rows.groups.axis_names[0]
        steps = [(t, slice(t, t + horizon)) for t in starts]
        labels = {dim: rows.labels[first : first + len(steps)]}
        settings = {"min_observations": first, "forecast_horizon": horizon}
        return (
            [_Fold(np.arange(first, rows.count), steps, starts)],
            Layout(rows.name, (dim,), (len(steps),), labels),
            {"kind": "lfo_cv", "refits": np.empty(0, int), "n_refits": 0, **settings},
        )
    if k is None:
        return [], rows.groups, {"kind": "loo"}
    if (k := require_count(k, "k", 2)) > rows.count:
        raise ValueError(f"k is {k}, but there are only {rows.count} rows or groups to share out.")
    # A fixed seed, since models can be compared only on the same folds.
    order = np.random.default_rng(0).permutation(rows.count)
    folds = [_Fold.without(np.sort(order[fold::k])) for fold in range(k)]
    return folds, rows.groups, {"kind": "loo_kfold", "n_folds": k}


def _by_weights(left_out: LeftOut) -> list[Score]:
    scores, chains = [], left_out.rows.fit.draws.shape[0]
    for group, logs in enumerate(left_out.integrated.T):
        method = "integrated" if group in left_out.effects.groups else "psis"
        score = score_by_weights(left_out.log_weights(group), logs, chains, method)
        if left_out.is_blind[group]:
            score = score._replace(fault=BLIND)
        scores.append(score)
    return scores


def _merged(by_weights: Score, by_chains: Score) -> Score:
    if np.isnan(by_chains.elpd) and by_weights.fault:
        return by_weights._replace(fault=f"{by_weights.fault} {by_chains.fault}")
    return by_chains._replace(pareto_k=by_weights.pareto_k)


def _by_chains(
    scorer_for: Callable[[Array, np.random.Generator], Scorer],
    posteriors: PartialPosteriors,
    folds: Sequence[_Fold],
    runner: Runner,
    progress: Progress,
) -> list[tuple[int, Score]]:
    """Each score of these folds, after its place among all."""
    places = [place for fold in folds for place in fold.places]
    if not folds or (obstacle := posteriors.obstacle):
        return [(k, Score(np.nan, np.nan, np.nan, "chains", str(obstacle))) for k in places]
    # Only a fold that is alone, and here, can show its own steps.
    bar = progress if len(folds) == 1 and not runner.has_executor else SILENT

    def scored(job: tuple[_Fold, np.random.Generator]) -> str:
        (fold, rng), scores = job, []
        with single_threaded_blas(), np.errstate(all="ignore"):
            scorer = scorer_for(fold.groups, rng)
            for k, step in enumerate(fold.steps):
                bar.update(k / len(fold.steps), f"step {k + 1} of {len(fold.steps)}")
                scores.append(scorer.score(*step))
        return json.dumps(scores)

    jobs = dict(
        zip((f"{fold.groups[0]}" for fold in folds), zip(folds, runner.rng.spawn(len(folds))))
    )
    texts = runner.finished(scored, jobs, progress, posteriors.ready_for(len(folds), runner))
    return list(zip(places, (Score(*x) for text in texts for x in json.loads(text))))
