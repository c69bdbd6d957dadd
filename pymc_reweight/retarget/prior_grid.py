"""`sensitivity`."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..adapters.base import Adapter
from ..adapters.registry import adapter_for, alternative_for, is_model
from ..arrays import Array, Seed, require_choice
from ..backends.workers import evaluating_on
from ..execution import Checkpoint, Runner
from ..model.fit import Fit
from ..reporting import Progress, warn
from ..results.divergence import cumulative_jensen_shannon
from ..results.errors import WeightedSample
from ..results.report import column_blocks, interval_levels, summary_table
from ..results.weighting import stored_diagnostics, stored_sample
from ..threads import single_threaded_blas
from ..weights.autocorrelation import variance_of_sum
from .bayes_factor import log_bayes_factor
from .change import Change
from .effort import Effort, budget_for, checked_min_ess
from .ladder import METHODS, ROUTES, answer
from .priors import checked_fit
from .revision import revised_draws
from .search import Search
from .sharing import SHARED_PROGRESS, share_work


def sensitivity(
    idata: Any,
    priors: Mapping[Any, Any],
    *,
    model: Any = None,
    var_names: str | Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    method: str = "auto",
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    resume: Checkpoint | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """How the posterior responds to each of many priors.

    Args:
        idata: The fit.
        priors: {label: priors}, each as in `change_prior`.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows.
        var_names: The variables to report; `~name` leaves one out.
        coords: Labels to keep, by dim.
        ci_prob: The mass of the equal-tailed interval.
        method: As in `change_prior`.
        min_ess: As in `change_prior`.
        budget: The most density evaluations for each label.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to run labels in parallel.
        resume: The `checkpoint` of the exception that stopped the same call.
        progressbar: Show progress over the labels.
        random_seed: Seeds the moves. The result does not depend on the executor.

    Returns:
        One row for each (label, parameter): the columns of `summary`; `old_mean`; `shift`, the
        change of the mean in old sds, and `mcse_shift`; `cjs`, the cumulative Jensen-Shannon
        distance; `log_bayes_factor`, new over old, which is NaN if a changed prior is improper or
        the answer is unreliable; and `method`, `ess`, `pareto_k`, `reliable`, `advice` and
        `unchecked`.
    """
    require_choice(method, METHODS, "method")
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError("priors must be a non-empty dict from labels to priors.")
    adapter = adapter_for(model)
    fit = checked_fit(idata, adapter, "posterior")
    study = _Study.of(fit, var_names, coords, interval_levels(ci_prob), method)
    budget, min_ess = budget_for(fit, budget), checked_min_ess(fit, min_ess)
    # Every label is checked before any slow work starts.
    changes = [_labelled_change(fit, adapter, label, entry) for label, entry in priors.items()]
    searches = [Search(change, budget) for change in changes]
    runner = Runner(executor, random_seed, resume)
    with runner.keeping_progress(), Progress(progressbar, delay=0) as progress:
        by_label = dict(zip(map(repr, priors), searches))
        tables = _tables(study, by_label, min_ess, runner, executor, progress)
    labels = np.repeat(pd.Index(list(priors), tupleize_cols=False), [len(t) for t in tables])
    table = pd.concat(tables)
    table.index = pd.MultiIndex.from_arrays([labels, table.index], names=["label", "parameter"])
    table.attrs["dims"] = {name: list(v.dims[2:]) for name, v in study.variables.items()}
    if failed := [
        (label, t["advice"].iloc[0]) for label, t in zip(priors, tables) if not t["reliable"].all()
    ]:
        names = ", ".join(repr(label) for label, _ in failed)
        warn(f"The answers for {names} are not reliable. For {failed[0][0]!r}: {failed[0][1]}")
    return table


def _tables(
    study: "_Study",
    searches: Mapping[str, Search],
    min_ess: float | None,
    runner: Runner,
    executor: Any,
    progress: Progress,
) -> list[pd.DataFrame]:
    """One for each label, after the work that they share."""
    *streams, shared = runner.rng.spawn(len(searches) + 1)
    if (route := ROUTES[study.method]).moves:
        with evaluating_on(executor):
            effort = Effort(progress, shared, min_ess)
            share_work(list(searches.values()), effort, route.stops_early)
    bars = progress.parts(len(searches), SHARED_PROGRESS, 1.0, "{}")
    if executor is not None:
        study.fit.leave_behind(
            ["log_likelihood", "posterior_predictive", "predictions", "prior", "prior_predictive"]
        )
        bars, progress.counting = [Progress(False) for _ in searches], None
        progress.update(SHARED_PROGRESS, f"0 of {len(searches)}")
    jobs = {label: (label, k, rng) for k, (label, rng) in enumerate(zip(searches, streams))}

    def answer_label(job: tuple[str, int, np.random.Generator]) -> str:
        label, k, rng = job
        with single_threaded_blas(), _under_label(label):
            table = study.table(searches[label], Effort(bars[k], rng, min_ess))
        return json.dumps(table.to_dict("split"))

    (rest,) = progress.parts(1, SHARED_PROGRESS, 1.0, "done")
    return [pd.DataFrame(**json.loads(text)) for text in runner.finished(answer_label, jobs, rest)]


@contextmanager
def _under_label(label: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if type(error) is not ValueError:
            # The caller may be waiting to catch this very class.
            error.add_note(f"Under label {label}.")
            raise
        raise ValueError(f"Under label {label}: {error}") from error


def _labelled_change(fit: Fit, adapter: Adapter, label: Any, priors: Any) -> Change:
    if not isinstance(priors, Mapping) and not is_model(priors):
        raise TypeError(
            f"The entry for label {label!r} must be a dict of priors or a model, as in "
            "{'narrow': {'tau': pm.HalfNormal.dist(1)}}."
        )
    with _under_label(repr(label)):
        return Change.to(fit, alternative_for(adapter, priors))


@dataclass(frozen=True)
class _Study:
    """What all labels share."""

    fit: Fit
    selection: tuple[Any, Any]
    levels: Array
    method: str
    variables: dict[str, xr.DataArray]
    sample: WeightedSample
    before: pd.DataFrame

    @classmethod
    def of(cls, fit: Fit, var_names: Any, coords: Any, levels: Array, method: str) -> "_Study":
        graph, sample = fit.graph, stored_sample(fit.draws)
        # Only the model's own variables can follow draws that move.
        known = [n for n in fit.draws.names if n in graph.free or n in graph.deterministics]
        variables = fit.draws.select(var_names, coords)
        if not var_names:
            variables = {name: variables[name] for name in known}
        before = summary_table(variables, sample, levels, stored_diagnostics(fit.draws))
        return cls(fit, (list(variables), coords), levels, method, variables, sample, before)

    def table(self, search: Search, effort: Effort) -> pd.DataFrame:
        change, outcome = search.change, answer(search, self.method, effort)
        sample, diagnostics = outcome.weighting.sample, outcome.weighting.diagnostics
        variables, paired = self.variables, outcome.moved is None and change.keeps_data
        if not paired:
            draws = replace(self.fit.draws, dataset=revised_draws(change, outcome.moved))
            variables = draws.select(*self.selection)
        heavy_tails = outcome.weighting.heavy_tails
        table = summary_table(variables, sample, self.levels, diagnostics, heavy_tails)
        before = self.before.reindex(table.index) if not paired else self.before
        unit = before["sd"].where(before["sd"] > 0)
        distances, errors = self._compare(variables, sample, paired)
        if not paired or sample.replicates is not None or sample.controls is not None:
            errors = np.hypot(table["mcse_mean"], before["mcse_mean"])
        shift = (table["mean"] - before["mean"]) / unit
        errors = np.hypot(errors, shift * before["mcse_sd"]) / unit
        factor = log_bayes_factor(change, outcome, effort.rng) if diagnostics.reliable else np.nan
        columns = {
            "old_mean": before["mean"],
            "shift": shift,
            "mcse_shift": errors.where(table["mcse_mean"].notna()),
            "cjs": distances,
            "log_bayes_factor": factor,
            **{
                k: getattr(diagnostics, k)
                for k in ("method", "ess", "pareto_k", "reliable", "advice")
            },
            "unchecked": " ".join(diagnostics.unchecked),
        }
        return pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)

    def _compare(
        self, variables: Mapping[str, xr.DataArray], sample: WeightedSample, paired: bool
    ) -> tuple[Any, Any]:
        """Distances, and for `paired` draws the error of the change in the mean."""
        old, distances, errors = self.sample, [], []
        if any(array.shape != self.variables[name].shape for name, array in variables.items()):
            return np.nan, np.nan
        for x, y in zip(column_blocks(self.variables), column_blocks(variables)):
            x, y = np.nan_to_num(old.live(x)), np.nan_to_num(sample.live(y))
            if paired:
                distances.append(cumulative_jensen_shannon(x, old.weights, sample.weights))
                terms = sample.weights[:, None] * sample.centred(x) - old.weights[
                    :, None
                ] * old.centred(x)
                errors.append(np.sqrt(variance_of_sum(terms, old.chains)))
            else:
                none = np.zeros(len(x))
                pair = np.concatenate([old.weights, none]), np.concatenate([none, sample.weights])
                distances.append(cumulative_jensen_shannon(np.vstack([x, y]), *pair))
        return np.concatenate(distances), np.concatenate(errors) if paired else np.nan
