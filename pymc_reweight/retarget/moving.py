"""Move a fit's draws to a new model, where weights alone cannot get there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from ..arrays import Array
from ..model.graph import NoDensity
from ..model.provenance import require_same_data, require_stored_density
from ..model.unconstrained import LogDensity
from ..model.usable import first_missing_density
from ..moves.bridge import Stage, cross
from ..moves.moment_matching import match_moments
from ..moves.particles import BudgetExhausted, Evaluator
from ..reporting import Progress
from ..results.verdict import ess_limit
from ..results.weighting import Weighting, stored_weighting
from ..threads import single_threaded_blas
from ..weights.pareto import fit_tail
from ..weights.resampling import tempering_power
from .change import Change
from .jumps import jump_beyond
from .ratio import coverage_faults, with_sample_noise

# Each discrete value costs one evaluation of the whole model in every sweep.
MOST_DISCRETE_VALUES = 32
_REFIT = "Refit with pm.sample(model=pmr.with_priors(model, priors))."


class CannotMove(Exception):
    def __init__(self, reason: str, next_step: str = _REFIT, out_of_budget: bool = False) -> None:
        super().__init__(reason)
        self.next_step, self.out_of_budget = next_step, out_of_budget


@dataclass(frozen=True)
class Outcome:
    """An answer. `moved` holds any new positions.

    `log_mean` is the log of the ratio's mean under the old posterior, where weights measure it.
    """

    weighting: Weighting
    log_mean: float | None
    moved: Mapping[str, Array] | None = None
    adaptation: xr.Dataset | None = None


class Mover:
    """The draws and both densities in the new model's unconstrained space."""

    def __init__(self, change: Change, budget: int, progress: Progress, rng: np.random.Generator):
        self._change, self._progress, self._rng = change, progress, rng
        fit, draws = change.fit, change.fit.draws
        if tilt := draws.history.get("tilted_by"):
            raise CannotMove(
                f"These draws cannot be moved: they carry weights from {tilt}, which are no part "
                "of the model.",
                f"Change the prior first, and call {tilt} on that result.",
            )
        if missing := [name for name in fit.graph.free if not fit.holds(name)]:
            raise CannotMove(f"These draws cannot be moved: they lack the variables {missing}.")
        progress.update(0.0, "building the log density")
        terms = change.new.prior_terms if draws.is_prior else change.new.all_terms
        if reason := first_missing_density(change.new, terms):
            raise CannotMove(f"These draws cannot be moved. {reason}")
        try:
            density = LogDensity(change.new, [change.target_graph(), change.ratio_graph()])
        except NoDensity as error:
            raise CannotMove(f"These draws cannot be moved. {error}") from None
        values = fit.values(fit.graph.free)
        if not draws.is_prior:
            require_same_data(fit)
            require_stored_density(fit)
        self._coordinates = density.coordinates
        self._evaluate = Evaluator(density, self._coordinates.discrete, budget)
        points = self._coordinates.unconstrained(values)
        self._alive = np.isfinite(change.log_ratios)
        mapped = np.isfinite(points).all(axis=1)
        if (self._alive & ~mapped).sum() > 0.02 * self._alive.sum():
            name = self._coordinates.owners[(~np.isfinite(points[self._alive])).sum(0).argmax()]
            raise CannotMove(
                f"These draws cannot be moved: many of {str(name)!r} lie outside its transform, as "
                "unsorted prior draws of an ordered variable do."
            )
        self._alive &= mapped
        self._points = np.where(self._alive[:, None], points, points[self._alive.argmax()])
        self._log_base = draws.log_ratios - logsumexp(draws.log_ratios)

    @property
    def may_match_moments(self) -> bool:
        """Whether a few affine maps could be enough. Each gains about 1.4 sd, and adds noise."""
        if coverage_faults(self._change):
            return False
        distance = 1 / tempering_power(self._change.log_ratios, 0.5)
        return distance < 12 and distance * self._points.shape[1] < 0.1 * len(self._points)

    def match_moments(self, patient: bool) -> Outcome:
        change, draws = self._change, self._change.fit.draws
        alive, spent = self._alive, self._evaluate.spent
        try:
            with single_threaded_blas():
                steps = match_moments(
                    self._evaluate,
                    self._points[alive],
                    self._log_base[alive],
                    60 if patient else 10,
                    self._progress,
                )
        except BudgetExhausted:
            raise self._out_of_budget() from None
        points, logs = self._points.copy(), np.full(draws.count, -np.inf)
        points[alive], logs[alive] = steps[-1].points, steps[-1].log_ratios
        if np.isneginf(logs).all():
            raise ValueError("The model's density is zero or undefined at every draw.")
        weighting = Weighting(
            "moment_match",
            logs.reshape(draws.shape),
            "Use method='bridge', or refit with with_priors.",
            faults=(*coverage_faults(change), *stored_weighting(draws).faults),
            efficiency=stored_weighting(draws).efficiency,
            # The map is tuned to flatten these very weights, so they must clear a higher bar.
            k_limit=0.5,
        )
        if (share := weighting.weights.ess / alive.sum()) < 0.25:
            fault = f"The matched draws keep {share:.0%} of their ESS, below 25%."
            weighting = replace(weighting, faults=(*weighting.faults, fault))
        stages = [Stage(1.0, s.ess_fraction, fit_tail(s.log_ratios).shape, spent) for s in steps]
        return self._outcome(weighting, float(logsumexp(logs)), points, stages)

    def bridge(self) -> Outcome:
        change, draws = self._change, self._change.fit.draws
        discrete = self._coordinates.owners[self._coordinates.discrete]
        if len(discrete) > MOST_DISCRETE_VALUES:
            raise CannotMove(
                f"The bridge moves at most {MOST_DISCRETE_VALUES} discrete values, and "
                f"{sorted(set(discrete.tolist()))} hold {len(discrete)}.",
                "Marginalise them out of the model, or refit with with_priors.",
            )
        log_ratios = np.where(self._alive, change.log_ratios, -np.inf)
        try:
            with single_threaded_blas():
                crossing = cross(
                    self._evaluate,
                    self._points,
                    self._log_base,
                    log_ratios,
                    draws.shape,
                    self._rng,
                    self._progress,
                    jump_beyond(change, self._coordinates, self._evaluate, self._rng),
                )
        except BudgetExhausted:
            raise self._out_of_budget() from None
        weighting = Weighting(
            "bridge",
            np.zeros(draws.shape),
            _REFIT,
            faults=tuple(crossing.faults),
            efficiency=crossing.efficiency,
            # Few draws that are nearly independent are as good as a refit of that size.
            ess_floor=min(ess_limit(draws.count), draws.count / 4),
        )
        return self._outcome(weighting, None, crossing.points, crossing.stages)

    def _outcome(
        self, weighting: Weighting, log_mean: float | None, points: Array, stages: Sequence[Stage]
    ) -> Outcome:
        moved = self._coordinates.constrained(points)
        settings = {"changed": self._change.new_terms, "evaluations": self._evaluate.spent}
        weighting = with_sample_noise(
            replace(weighting, settings=settings), self._change, moved, "kde"
        )
        history = {
            key: ("round", [vars(stage)[key] for stage in stages]) for key in vars(stages[0])
        }
        adaptation = xr.Dataset(history, {"round": range(len(stages))})
        return Outcome(weighting, log_mean, moved, adaptation)

    def _out_of_budget(self) -> CannotMove:
        return CannotMove(
            f"The budget of {self._evaluate.budget:,} evaluations ran out before the draws "
            "arrived.",
            "Raise budget, or refit with with_priors.",
            out_of_budget=True,
        )
