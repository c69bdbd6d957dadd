"""Many changes of one fit, each answered and then measured."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import AllWeightsZero, Array
from ..backends.choice import wants_jax
from ..backends.graphs import has_foreign_code
from ..backends.workers import evaluating_on
from ..execution import Runner
from ..forks import usable_cores
from ..model.fit import Fit
from ..model.usable import first_missing_density
from ..reporting import Progress
from ..results.errors import WeightedSample
from ..results.nearby import Nearby
from ..results.quantities import Quantities, with_quantities
from ..results.report import Interval, column_blocks, labels_of, nearby_table, summary_table
from ..results.weighting import stored_diagnostics, stored_sample
from ..retarget.change import Change
from ..retarget.effort import Effort
from ..retarget.engine import answer
from ..retarget.outcome import Outcome
from ..retarget.plan import ROUTES
from ..retarget.problem import Problem
from ..retarget.revision import revised_draws
from ..threads import single_threaded_blas
from .sharing import SHARED_PROGRESS, share_work

LARGE_GROUPS = [
    "log_likelihood",
    "posterior_predictive",
    "predictions",
    "prior",
    "prior_predictive",
]
_FEWEST_FOR_FORKS, _MOST_FORKED_BYTES = 4, 2**28
# Sorted draws are kept only up to this many values.
_MOST_SORTED = 2**23


@dataclass(frozen=True)
class Answer:
    """The variables under one change. They are `paired` if they are the fit's own, reweighted."""

    change: Change
    outcome: Outcome
    variables: dict[str, xr.DataArray]
    paired: bool
    table: pd.DataFrame
    sample: WeightedSample


@dataclass(frozen=True)
class Study:
    """What all changes share: the rows to report, and their summary under the old priors."""

    fit: Fit
    selection: tuple[list[str], Any, Quantities | None]
    interval: Interval
    method: str
    variables: dict[str, xr.DataArray]
    sample: WeightedSample
    before: pd.DataFrame

    @classmethod
    def of(
        cls,
        fit: Fit,
        var_names: Any,
        coords: Any,
        quantities: Quantities | None,
        interval: Interval,
        method: str,
    ) -> "Study":
        graph, sample = fit.graph, stored_sample(fit.draws)
        if var_names is None or not (len(var_names) or quantities):
            # Only the model's own variables can follow draws that move.
            var_names = [n for n in fit.draws.names if n in graph.free or n in graph.deterministics]
        variables = with_quantities(fit.draws, var_names, coords, quantities)
        names, diagnostics = (
            [n for n in variables if n not in (quantities or ())],
            stored_diagnostics(fit.draws),
        )
        before = summary_table(variables, sample, interval, diagnostics, quantities=quantities)
        return cls(fit, (names, coords, quantities), interval, method, variables, sample, before)

    @cached_property
    def probabilities(self) -> list[str]:
        """The rows whose draws are true or false."""
        return labels_of({name: x for name, x in self.variables.items() if x.dtype == bool})

    def on(self, fit: Fit) -> "Study":
        """The same study of other draws, such as those of a repair."""
        return (
            self if fit is self.fit else self.of(fit, *self.selection, self.interval, self.method)
        )

    def answer(self, problem: Problem, effort: Effort) -> Answer:
        outcome = problem.outcome or answer(problem, self.method, effort)
        return self.described(problem.change, outcome, problem.is_rough)

    def described(self, change: Change, outcome: Outcome, is_rough: bool = False) -> Answer:
        variables, paired = self.variables, outcome.moved is None and change.keeps_data
        if not paired:
            names, _, quantities = self.selection
            fit = change.fit.shortened(outcome.weighting.log_ratios.shape[1])
            # A quantity may read any variable.
            needed = None if quantities else names
            dataset = revised_draws(replace(change, fit=fit), outcome.moved, needed)
            draws = replace(self.fit.draws, dataset=dataset)
            # Another model may lack some of the fit's variables.
            kept = [name for name in names if name in draws.names]
            variables = with_quantities(draws, kept, *self.selection[1:])
        found = outcome.weighting
        sample = replace(found.sample, is_rough=is_rough)
        if paired and (nearby := self._nearby_for(sample)):
            events = [x for x in self.probabilities if x.partition("[")[0] not in self.selection[0]]
            verdict = found.diagnostics, found.heavy_tails
            table = nearby_table(nearby, self.before, events, sample, *verdict)
            return Answer(change, outcome, variables, paired, table, sample)
        table = summary_table(
            variables,
            sample,
            self.interval,
            found.diagnostics,
            found.heavy_tails,
            self.selection[2],
        )
        return Answer(change, outcome, variables, paired, table, sample)

    def paired_errors(self, sample: WeightedSample, factors: Array | float = 1.0) -> Array:
        """The error of each row's new mean less its factor times the old, on shared draws."""
        if nearby := self._nearby_for(sample):
            return nearby.paired_error(sample.weights, factors)
        errors, factors = [], np.broadcast_to(factors, len(self.before))
        for own, x in numbered_blocks(self.variables):
            x = np.nan_to_num(x)
            new, old = (each.weights[:, None] * each.centred(x) for each in (sample, self.sample))
            errors.append(np.sqrt(sample.variance_of_sum(new - factors[own] * old)))
        return np.concatenate(errors)

    def _nearby_for(self, sample: WeightedSample) -> Nearby | None:
        return self._nearby if sample.is_rough and Nearby.suits(sample, self.sample) else None

    @cached_property
    def _nearby(self) -> Nearby | None:
        if len(self.before) * self.fit.draws.count > _MOST_SORTED or self.interval.is_shortest:
            return None
        x = np.hstack([*column_blocks(self.variables)])
        is_finite = np.isfinite(np.ptp(x, axis=0)).all()
        return Nearby(x, self.sample, self.interval.levels) if is_finite else None


def numbered_blocks(variables: Mapping[str, Any]) -> Iterator[tuple[slice, Array]]:
    """Each block of draws, after the rows that its columns have in a summary."""
    start = 0
    for x in column_blocks(variables):
        yield slice(start, start + x.shape[1]), x
        start += x.shape[1]


Measure = Callable[[Problem, Effort], pd.DataFrame]


def measured(
    study: Study,
    measure: Measure,
    problems: Mapping[str, Problem],
    effort: Effort,
    runner: Runner,
    executor: Any = None,
    may_fork: bool = True,
) -> Iterator[pd.DataFrame]:
    """A table for each labelled problem, after the work that they share. `runner` keeps them too.

    Unless it `may_fork`, `measure` runs in this process, and what it stores stays there.
    """
    *streams, shared = runner.rng.spawn(len(problems) + 1)
    progress = effort.progress
    if ROUTES[study.method].moves:
        with evaluating_on(executor):
            # Each worker would test the draws for itself.
            for label, problem in islice(problems.items(), 1):
                with under_label(label):
                    problem.check_draws(may_use_likelihood=True)
            is_auto = study.method == "auto"
            share_work(list(problems.values()), replace(effort, rng=shared), is_auto)
    bars: Sequence[Progress] = progress.parts(len(problems), SHARED_PROGRESS, 1.0, "{}")
    terms = (each.change.new.term(x) for each in problems.values() for x in each.change.new_terms)
    forks = forks_for(study.fit, len(problems), terms) if may_fork and study.method == "auto" else 0
    if executor is not None:
        study.fit.leave_behind(LARGE_GROUPS)
    if executor is not None or forks:
        bars, progress.counting = [Progress(False) for _ in problems], None
        progress.update(SHARED_PROGRESS, f"0 of {len(problems)}")
    efforts = [replace(effort, progress=bar) for bar in bars]
    jobs = {label: (label, k, rng) for k, (label, rng) in enumerate(zip(problems, streams))}

    def answer_label(job: tuple[str, int, np.random.Generator]) -> str:
        label, k, rng = job
        with single_threaded_blas(), under_label(label):
            table = measure(problems[label], replace(efforts[k], rng=rng))
        problems[label].forget_work()
        return as_text(table)

    (rest,) = progress.parts(1, SHARED_PROGRESS, 1.0, "done")
    return map(table_from, runner.finished(answer_label, jobs, rest, forks))


def as_text(table: pd.DataFrame) -> str:
    columns = {name: column.tolist() for name, column in table.items()}
    # A sentence that all rows share is sent once.
    shared = {k: x[0] for k, x in columns.items() if isinstance(x[0], str) and len(set(x)) == 1}
    return json.dumps({"index": table.index.tolist(), "data": columns | shared})


def table_from(text: str) -> pd.DataFrame:
    return pd.DataFrame(**json.loads(text))


def forks_for(fit: Fit, jobs: int, new_terms: Iterable[Any] = ()) -> int:
    """None for few jobs, or where a fork would run foreign code, read a file or fill memory."""
    draws = fit.draws.dataset
    if usable_cores() == 1 or jobs < _FEWEST_FOR_FORKS or wants_jax():
        return 0
    if not all(x._in_memory for x in draws.variables.values()) or draws.nbytes > _MOST_FORKED_BYTES:
        return 0
    if first_missing_density(fit.graph, fit.graph.all_terms):
        return 0
    terms = [*new_terms, *map(fit.graph.output, [*fit.graph.all_terms, *fit.graph.deterministics])]
    return 0 if has_foreign_code(terms) else usable_cores()


@contextmanager
def under_label(label: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if type(error) not in (ValueError, AllWeightsZero):
            # The caller may be waiting to catch this very class.
            error.add_note(f"Under label {label}.")
            raise
        raise type(error)(f"Under label {label}: {error}") from error
