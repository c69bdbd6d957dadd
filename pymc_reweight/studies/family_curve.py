"""The probability of a conclusion along a family of priors, in full or by weights alone."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array
from ..execution import Runner
from ..model.carry import have_same_variables
from ..model.graph import ModelGraph
from ..retarget.change import Change
from ..retarget.effort import Effort
from ..retarget.problem import Problem
from ..weights.container import log_of
from .study import Study, measured, under_label

CONCLUSION = "conclusion"
# Weights are kept for many values of t, so a longer sample is thinned.
_MOST_DRAWS = 2**15


def require_probability(probability: float) -> None:
    if not isinstance(probability, Real) or not 0 < probability < 1:
        raise ValueError(f"probability must lie between 0 and 1, not {probability!r}.")


def require_one_statement(values: xr.DataArray, what: str) -> None:
    if values.size > np.prod(values.shape[:2]):
        raise ValueError(
            f"{what} gives several values for each draw, along {values.dims[2:]}. Select one, "
            "or combine them with .all() or .any()."
        )
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"{what} must say whether it holds, as in lambda d: d['b'] > 0.")


@dataclass(eq=False)
class Sample:
    """Weighted draws of one model of the family, which can be reweighted to any other.

    `terms` are those in which its `graph` differs from the fit's, and `holds` is the conclusion.
    """

    graph: ModelGraph
    terms: list[str]
    values: Callable[[list[str]], Mapping[str, Array]]
    log_weights: Array
    holds: Array
    change_at: Callable[[float], Change]
    _known: dict[float, Array] = field(default_factory=dict)

    def log_weights_at(self, t: float) -> Array:
        """The draws' log weights under the priors at t, up to a constant."""
        if t not in self._known:
            change = self.change_at(t)
            if not have_same_variables(self.graph, change.new):
                # As where a scale of 0 removes its effects. These draws say nothing of that model.
                return np.full(len(self.log_weights), -np.inf)
            terms = {*self.terms, *change.old_terms, *change.new_terms}
            with np.errstate(invalid="ignore"):
                new, own = (self._log_density(graph, terms) for graph in (change.new, self.graph))
                logs = self.log_weights + new - own
            self._known[t] = np.where(np.isfinite(logs), logs, -np.inf)
        return self._known[t]

    def _log_density(self, graph: ModelGraph, terms: set[str]) -> Array:
        function = graph.log_density(name for name in graph.all_terms if name in terms)
        return function(self.values(function.input_names))[0]


class FamilyCurve:
    """The full answers so far, and for each the draws behind it."""

    def __init__(
        self,
        study: Study,
        change_to: Callable[[float], Change],
        budget: int,
        effort: Effort,
        is_rough: bool = False,
    ) -> None:
        self._is_rough = is_rough
        self._study, self._change_to, self._budget, self._effort = study, change_to, budget, effort
        self._changes: dict[float, Change] = {}
        self._rows: dict[float, pd.Series] = {}
        self.samples: dict[float, Sample] = {}
        fit = study.fit
        rows = fit.spread_rows(_MOST_DRAWS)
        self.old = Sample(
            fit.graph,
            [],
            partial(fit.values, rows=rows),
            fit.draws.log_ratios[rows],
            study.variables[CONCLUSION].values.ravel()[rows] > 0,
            self._change_at,
        )

    @property
    def table(self) -> pd.DataFrame:
        """By t: `probability`, `mcse`, `reliable`, `method`, `ess` and `advice`."""
        return pd.DataFrame(list(self._rows.values()), list(self._rows)).sort_index()

    def answer(self, values: Iterable[float]) -> None:
        """Answer in full at each t that is new, with every check and with moves if need be."""
        fresh = [t for t in dict.fromkeys(map(float, values)) if t not in self._rows]
        if not fresh:
            return
        problems = {
            f"t = {t!r}": Problem(self._change_at(t), self._budget, self._is_rough) for t in fresh
        }
        t_of = dict(zip(problems.values(), fresh))

        def measure(problem: Problem, effort: Effort) -> pd.DataFrame:
            return self._measure(t_of[problem], problem, effort)

        runner = Runner(None, self._effort.rng.spawn(1)[0], None)
        tables = measured(self._study, measure, problems, self._effort, runner, may_fork=False)
        self._rows.update(zip(fresh, (table.iloc[0] for table in tables)))

    def _change_at(self, t: float) -> Change:
        if t not in self._changes:
            with under_label(f"t = {t!r}"):
                self._changes[t] = self._change_to(t)
        # A copy, so that what a problem keeps with it is freed afterwards.
        return replace(self._changes[t])

    def _measure(self, t: float, problem: Problem, effort: Effort) -> pd.DataFrame:
        found, change = self._study.answer(problem, effort), problem.change
        self.samples[t] = self.old
        if (moved := found.outcome.moved) is not None:
            rows = slice(None, None, 1 + len(found.sample.weights) // _MOST_DRAWS)
            self.samples[t] = Sample(
                change.new,
                [*change.old_terms, *change.new_terms],
                lambda names: {name: moved[name][rows] for name in names},
                log_of(found.sample.weights[rows]),
                found.variables[CONCLUSION].values.ravel()[rows] > 0,
                self._change_at,
            )
        row, diagnostics = found.table.iloc[0], found.outcome.weighting.diagnostics
        verdict = {k: getattr(diagnostics, k) for k in ("reliable", "method", "ess", "advice")}
        return pd.DataFrame([{"probability": row["mean"], "mcse": row["mcse_mean"], **verdict}])
