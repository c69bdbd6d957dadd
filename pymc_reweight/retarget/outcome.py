"""What the engine gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from ..arrays import Array
from ..checks.funnels import lost_to_rounding
from ..reporting import Findings
from ..results.weighting import Weighting
from ..smc.population import Stage
from .problem import Problem
from .ratio import with_sample_noise

_SAMPLE_OLD = (
    "This compares with the fit's own draws, so they must follow its model. Use a fit from "
    "pm.sample, or one that you have not edited."
)


@dataclass(frozen=True)
class Outcome:
    """An answer. `moved` holds any new positions.

    `log_mean` is the log of the ratio's mean under the old posterior, where weights measure it.
    `log_integral` is that of the new density, with its error, where the draws measure it.
    `log_ratio` is that of the new integral over the old, with its error, where a pool measures it.
    `old_faults` say why the fit's own draws do not follow the old posterior.
    `centred` names the effects that were drawn afresh, in coordinates without a funnel.
    """

    weighting: Weighting
    log_mean: float | None
    moved: Mapping[str, Array] | None = None
    adaptation: xr.Dataset | None = None
    log_integral: tuple[float, float] | None = None
    log_ratio: tuple[float, float] | None = None
    old_faults: tuple[str, ...] = ()
    centred: tuple[str, ...] | None = None

    @classmethod
    def at(
        cls, points: Array, weighting: Weighting, stages: Sequence[Stage], problem: Problem
    ) -> "Outcome":
        """The answer that `weighting` gives to draws which have moved to `points`."""
        change = problem.change
        moved = change.in_old_labelling(problem.coordinates.constrained(points))
        lost = lost_to_rounding(problem.coordinates, moved, (found := weighting.weights).values)
        weighting = replace(
            weighting.noting(Findings(lost)), settings={"changed": change.new_terms}
        )
        # Those of earlier changes too, since their noise was measured where the draws were.
        priors = change.sample_priors_in(change.new.prior_terms)
        weighting = with_sample_noise(weighting, priors, moved, "kde")
        *earlier, last = stages or [Stage(1.0, found.ess / len(points), found.pareto_k or 0.0, 0)]
        rows = [
            vars(stage) for stage in (*earlier, replace(last, evaluations=problem.budget.spent))
        ]
        history = {key: ("round", [row[key] for row in rows]) for key in rows[0]}
        return cls(weighting, None, moved, xr.Dataset(history, {"round": range(len(rows))}))

    def noting(self, findings: Findings) -> "Outcome":
        return replace(self, weighting=self.weighting.noting(findings))

    def with_verdict(self, **parts: Any) -> "Outcome":
        return replace(self, weighting=replace(self.weighting, **parts))

    def as_comparison(self) -> "Outcome":
        """The answer as judged for a shift or a Bayes factor, which rest on the old draws too."""
        if not self.old_faults:
            return self
        faults = self.old_faults + self.weighting.faults
        return self.with_verdict(faults=faults, next_step=_SAMPLE_OLD)
