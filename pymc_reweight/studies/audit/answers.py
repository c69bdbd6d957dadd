"""Answer an audit's alternatives, and find where one of them tips a conclusion."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.base import Adapter
from ...adapters.registry import alternative_for
from ...arrays import AllWeightsZero
from ...execution import Runner
from ...results.report import labels_of
from ...retarget.change import Change
from ...retarget.effort import Effort
from ...retarget.other_variables import change_to
from ...retarget.problem import Problem
from ..crossings import crossings_of
from ..family_curve import CONCLUSION, FamilyCurve
from ..study import Study, measured, table_from, under_label
from .alternatives import Trial
from .effects import effects_of, unanswered, units_of
from .forecast import by_importance, with_forecast
from .together import Key

NOT_DONE = "Not done, since the audit was interrupted."


@dataclass
class Answers:
    """All that the alternatives of one audit share. After Ctrl-C, it starts no more work."""

    study: Study
    adapter: Adapter
    budget: int
    executor: Any
    is_interrupted: bool = False

    def change(self, prior: str, trial: Trial) -> Change:
        fit = self.study.fit
        if not trial.priors:
            terms = fit.graph.prior_terms_of([prior])
            return Change(fit, fit.graph, terms, terms, trial.power)
        with under_label(repr(f"{prior}, {trial.label}")):
            if trial.is_ours:
                # Ours are for the PyMC model's own variables, so its library need build nothing.
                return change_to(fit, Adapter.alternative(self.adapter, trial.priors))
            change = change_to(fit, alternative_for(self.adapter, trial.priors))
        change.warn_of_unnamed(trial.priors)
        return change

    def of(
        self, trials: Mapping[Key, Trial], changes: Mapping[Key, Change], effort: Effort
    ) -> pd.DataFrame:
        """What each does, by (prior, alternative, quantity)."""
        study, units = self.study, units_of(self.study)
        runner = Runner(self.executor, effort.rng.spawn(1)[0], None)
        if not self.is_interrupted:
            with self._until_interrupted():
                # Copies, so that what a problem keeps with its change is freed afterwards.
                problems = {
                    key: Problem(replace(changes[key]), self.budget, True) for key in trials
                }
                effort = with_forecast(effort, list(problems.values()), study.method)
                ordered = {repr(key): problems.pop(key) for key in by_importance(problems)}
                measure = partial(effects_of, study, units)
                measured(study, measure, ordered, effort, runner, self.executor)
        tables = {}
        for key, trial in trials.items():
            text = runner.texts.get(repr(key))
            table = unanswered(units.index, NOT_DONE) if text is None else table_from(text)
            redefined = {name: x for name, x in study.variables.items() if name in trial.redefined}
            tables[key] = table.drop(labels_of(redefined)) if redefined else table
        return pd.concat(tables, names=["prior", "alternative", "quantity"])

    @contextmanager
    def _until_interrupted(self) -> Iterator[None]:
        try:
            yield
        except KeyboardInterrupt:
            self.is_interrupted = True

    def tipping_point(
        self, prior: str, trial: Trial, conclusion: Callable[..., Any], level: float, effort: Effort
    ) -> dict[str, Any]:
        """The first of its numbers that changes, where the probability is at `level`."""
        if (path := trial.path) is None or self.is_interrupted:
            return {}
        fit, interval = self.study.fit, self.study.interval
        study = Study.of(fit, [], None, {CONCLUSION: conclusion}, interval, self.study.method)
        curve = FamilyCurve(study, lambda t: self.change(prior, path(t)), self.budget, effort, True)

        def evaluate(places: Any) -> pd.DataFrame:
            curve.answer([0.0, 1.0, *places])
            return curve.table

        found = []
        with suppress(AllWeightsZero), self._until_interrupted():
            found = crossings_of(evaluate, level)
        if not found or not curve.table["reliable"].all():
            return {}
        t, error = found[0].value, np.nan_to_num(found[0].mcse)
        first, last = path(0.0).numbers, path(1.0).numbers
        names = [name for name in last if not np.isclose(first[name], last[name], 1e-9, 0)]
        ends = np.clip([t - error, t + error], 0, 1)
        low, here, high = (path(each).numbers[names[0]] for each in (ends[0], t, ends[1]))
        return {
            "tipping_parameter": names[0],
            "tipping_value": here,
            "tipping_mcse": abs(high - low) / np.ptp(ends) * error if error else np.nan,
        }
