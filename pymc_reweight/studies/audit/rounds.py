"""The order of an audit's work: single priors, close calls, combinations, then tipping points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from ...results.quantities import Quantities
from ...retarget.effort import Effort
from .alternatives import Trial
from .answers import Answers
from .decisions import Decisions
from .together import TOGETHER, Key, all_alike, worst_for


class Rounds:
    """`found` holds the answers so far, and `skipped` says why a combination was not tried."""

    found: pd.DataFrame

    def __init__(self, answers: Answers, decisions: Decisions, effort: Effort) -> None:
        self._answers, self._decisions, self._effort = answers, decisions, effort
        self.trials: dict[Key, Trial] = {}
        self.skipped: dict[str, str] = {}
        self._changes: dict[Key, Any] = {}
        self._rough = effort.min_ess or 0.0
        self._fine = self._rough
        if decisions.names and answers.study.method == "auto":
            self._fine = max(self._rough, decisions.ess_wanted(answers.study.fit.draws.count))

    def run(self, singles: Mapping[Key, Trial]) -> None:
        decisions, end = self._decisions, 0.7 if self._decisions.names else 1.0
        self.trials |= singles
        self._changes |= {key: self._answers.change(key[0], x) for key, x in singles.items()}
        keys = [*singles, *self._added(all_alike(singles))]
        self.found = self._answered(keys, self._rough, 0.0, end, "alternatives")
        self._settle(0.7, 0.8)
        worst = [x for n in decisions.names for x in worst_for(n, decisions, singles, self.found)]
        if keys := self._added(worst):
            found = self._answered(keys, self._rough, 0.8, 0.85, "worst combinations")
            self.found = pd.concat([self.found, found])
            self._settle(0.85, 0.9, keys)

    def decided(self, conclusions: Quantities) -> pd.DataFrame:
        table, level = self._decisions.table(self.found, TOGETHER), self._decisions.level
        table = table.astype({"tipping_value": float, "tipping_mcse": float})
        for name, row in table[table["flips"].astype(bool)].iterrows():
            trial = self.trials[row["prior"], row["alternative"]]
            effort = self._at(self._fine, 0.9, 1.0, "tipping point")
            found = self._answers.tipping_point(
                row["prior"], trial, conclusions[name], level, effort
            )
            for column, value in found.items():
                table.loc[name, column] = value
        return table

    def _added(self, combinations: list[Trial]) -> list[Key]:
        keys = []
        for trial in combinations:
            try:
                self._changes[TOGETHER, trial.label] = self._answers.change(TOGETHER, trial)
            except ValueError as error:
                # Such as a prior for a vector, and another for one of its elements.
                self.skipped[TOGETHER] = f"These priors cannot change at once. {error.__cause__}"
            else:
                keys.append((TOGETHER, trial.label))
                self.trials[keys[-1]] = trial
        return keys

    def _settle(self, start: float, end: float, among: Sequence[Key] | None = None) -> None:
        """More draws go only to the alternatives that leave a conclusion near its level."""
        keys = self._decisions.unsettled(self.found, self._fine) if self._fine > self._rough else []
        if keys := [key for key in keys if among is None or key in among]:
            again = self._answered(keys, self._fine, start, end, "close calls")
            rows = again.index[again["reliable"]].intersection(self.found.index)
            self.found = pd.concat([self.found.drop(rows), again.loc[rows]]).loc[self.found.index]

    def _answered(
        self, keys: Sequence[Key], ess: float, start: float, end: float, title: str
    ) -> pd.DataFrame:
        trials, effort = {key: self.trials[key] for key in keys}, self._at(ess, start, end, title)
        return self._decisions.marked(self._answers.of(trials, self._changes, effort))

    def _at(self, ess: float, start: float, end: float, title: str) -> Effort:
        (bar,) = self._effort.progress.parts(1, start, end, title)
        return replace(self._effort, progress=bar, min_ess=ess)
