"""Move a fit's draws to a new model, where weights alone cannot get there."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from ..arrays import Array
from ..checks.funnels import lost_to_rounding
from ..moves.arrivals import Arrivals
from ..moves.bridge import Stage, cross
from ..moves.lines import Line
from ..moves.moment_matching import Matched, match_moments
from ..moves.particles import BudgetExhausted, Evaluator
from ..moves.ridges import cloud_of
from ..moves.unseen_mass import unseen_mass, unseen_mass_limit
from ..reporting import Findings
from ..results.verdict import ess_limit
from ..results.weighting import Weighting
from ..threads import single_threaded_blas
from ..weights.pareto import fit_tail
from ..weights.resampling import tempering_power
from ..weights.sample_set import FEWEST_EFFECTIVE
from .effort import LEAST_ESS, Effort, bridge_evaluations
from .forecast import Forecast
from .frugal import FrugalRoutes, SecondRun
from .jumps import jump_beyond
from .placement import REFIT, CannotMove
from .ratio import coverage_faults, with_sample_noise
from .search import HOLE_TOLERANCE, Leeway, Search

# Each discrete value costs one evaluation of the whole model in every sweep.
MOST_DISCRETE_VALUES = 32
_FEW_PARAMETERS, _FEW_LINES = 60, 4
# A bridge that stops early must leave room for the verdict's own estimate of the ESS.
_OVER_THE_FLOOR = 1.5
# A second run has this many times the ESS of the first, and still costs a small part of a bridge.
# Weighted chains seldom reach an ESS beyond this share of the fit's draws.
_SECOND_RUN, _SECOND_RUN_SHARE = 3, 0.4
# A map is tuned to flatten the very weights that judge it, so they must clear a higher bar.
_MATCHED_K_LIMIT, _MATCHED_ESS_SHARE = 0.5, 0.25
_SAMPLE_OLD = (
    "This compares with the fit's own draws, so they must follow its model. Use a fit from "
    "pm.sample, or one that you have not edited."
)


@dataclass(frozen=True)
class Outcome:
    """An answer. `moved` holds any new positions.

    `log_mean` is the log of the ratio's mean under the old posterior, where weights measure it.
    `log_integral` is that of the new density, with its error, where the draws measure it.
    `old_faults` say why the fit's own draws do not follow the old posterior.
    `centred` names the effects that were drawn afresh, in coordinates without a funnel.
    """

    weighting: Weighting
    log_mean: float | None
    moved: Mapping[str, Array] | None = None
    adaptation: xr.Dataset | None = None
    log_integral: tuple[float, float] | None = None
    old_faults: tuple[str, ...] = ()
    centred: tuple[str, ...] | None = None

    def as_comparison(self) -> "Outcome":
        """The answer as judged for a shift or a Bayes factor, which rest on the old draws too."""
        if not self.old_faults:
            return self
        faults = self.old_faults + self.weighting.faults
        return replace(
            self, weighting=replace(self.weighting, faults=faults, next_step=_SAMPLE_OLD)
        )


class Mover:
    """The draws and both densities in the new model's unconstrained space."""

    def __init__(self, search: Search, effort: Effort):
        self._search, self._change, self._effort = search, search.change, effort
        self._progress, self._rng = effort.progress, effort.rng
        self._progress.update(0.0, "building the log density")
        placement, draws = search.placement, search.change.fit.draws
        self._coordinates = placement.density.coordinates
        self._points, self._alive = placement.points, placement.alive
        self._evaluate = Evaluator(
            placement.density, self._coordinates.discrete, search.budget, search.spent
        )
        self._forecast = self._evaluate.observer = Forecast(draws)
        self._progress.counting = lambda: max(self._evaluate.spent, search.spent)
        search.prepare_to_move()
        self._log_base = draws.log_ratios - logsumexp(draws.log_ratios)

    @contextmanager
    def _sharing_the_budget(self) -> Iterator[None]:
        self._search.spent = self._evaluate.spent
        yield
        self._evaluate.spent = self._search.spent

    def _look(self, points: Array | None = None, weights: Array | None = None) -> list[Line]:
        self._progress.update(0.0 if points is None else 0.75, "looking beyond the draws")
        with self._sharing_the_budget():
            if points is not None:
                self._search.forget_rigid_lines()
            return self._search.look(points, weights).lines

    @cached_property
    def _awkward_lines(self) -> list[Line]:
        """Those that are known before the draws move."""
        if not self._search.can_start_from_old_draws or self._change.has_oblique_wall:
            return []
        lines = self._look()
        # Among many parameters a jump is dear, and only worth it where small steps fail.
        few = self._search.is_single and self._points.shape[1] <= _FEW_PARAMETERS
        bent = [line for line in lines if few and line.bends_the_others]
        return bent or [line for line in lines if line.is_awkward]

    def _lines_to_jump(self, points: Array) -> list[Line]:
        lines = [ln for ln in self._look(points) if not (ln.is_oblique and ln.only_leans(points))]
        # Among many parameters, a long tail alone is better left to Hamiltonian steps.
        alone, few = len(lines) == 1, len(lines) <= _FEW_LINES
        return [
            line
            for line in lines
            if line.has_odd_shape
            or line.has_narrow_peak
            or (few and line.is_awkward)
            or (
                line.holes(points).exceed(1 if alone else HOLE_TOLERANCE)
                and not line.only_leans(points)
            )
        ]

    @property
    def may_match_moments(self) -> bool:
        """Whether a few affine maps could be enough. Each gains about 1.4 sd, and adds noise."""
        if coverage_faults(self._change) or self._awkward_lines:
            return False
        distance = 1 / tempering_power(self._change.log_ratios, 0.5)
        return distance < 12 and distance * self._points.shape[1] < 0.1 * len(self._points)

    @cached_property
    def frugal(self) -> FrugalRoutes:
        return FrugalRoutes(self._search, self._evaluate, self._effort, self._forecast)

    def frugally(self, route: str, again: SecondRun | None = None) -> Outcome | None:
        """The answer by one of `frugal.routes`, or None if it does not suit this model."""
        try:
            arrivals = self.frugal.arrivals(route, again)
        except BudgetExhausted:
            raise self._out_of_budget() from None
        if arrivals is None:
            self.frugal.needs_bridge |= again is not None
            return None
        points, weights = arrivals.points, arrivals.weights
        allowed = _leeway_of(route, arrivals, again)
        lines = self._look(points, weights)
        with self._sharing_the_budget():
            self._search.scan_again_where_in_doubt(points, weights, allowed)
        misjudged = self._misjudged_lines(arrivals) if allowed.by_chains else []
        may_run_again = allowed.by_chains and again is None
        if may_run_again and (again := self._second_run(arrivals, allowed, misjudged)):
            return self.frugally(route, again)
        weighting = self._searched(self._weighting_of(route, arrivals), points, allowed, weights)
        even = cloud_of(points, weights).points
        is_short = any(line.is_short_of_neck(even, arrivals.ess) for line in lines)
        if weighting.faults or misjudged or is_short:
            self.frugal.needs_bridge = True
        if self.frugal.needs_bridge or not weighting.is_sound:
            self._search.forget_guide()
            return None
        found = weighting.weights
        stage = Stage(
            1.0, found.ess / len(self._points), found.pareto_k or 0.0, self._evaluate.spent
        )
        outcome = self._outcome(weighting, None, points, [stage])
        return replace(outcome, log_integral=arrivals.log_integral)

    def _weighting_of(self, route: str, arrivals: Arrivals) -> Weighting:
        draws = self._change.fit.draws
        return Weighting(
            route,
            arrivals.log_weights.reshape(draws.shape),
            REFIT,
            smooth=False,
            guarded=True,
            efficiency=arrivals.efficiency,
            ess_floor=min(ess_limit(draws.count), (self.frugal.goal or 0) / 2),
        )

    def _misjudged_lines(self, arrivals: Arrivals) -> list[Line]:
        """Those along which the draws' variance is not the scan's."""
        return [
            line
            for line in self._search.look().lines
            if not line.is_rigid and line.misjudges_variance(arrivals.points, arrivals.weights)
        ]

    def _second_run(
        self, arrivals: Arrivals, allowed: Leeway, misjudged: list[Line]
    ) -> SecondRun | None:
        """What the chains must do again, if their first run is in doubt.

        Chains that start in a narrow peak stay too long, and nothing in their own trace shows it.
        """

        def has_gaps(leeway: Leeway) -> bool:
            return bool(self._search.judge_lines(arrivals.points, leeway).faults)

        lines = [ln for ln in self._search.look().lines if ln.has_narrow_peak or ln in misjudged]
        longer = _SECOND_RUN * arrivals.ess
        has_room = longer < _SECOND_RUN_SHARE * len(arrivals.points)
        in_doubt = has_room and (bool(misjudged) or has_gaps(allowed))
        # Gaps that so small an ESS would leave by chance call for longer chains, not for a bridge.
        if in_doubt and not has_gaps(allowed._replace(ess=arrivals.ess)):
            return SecondRun(lines, longer)
        return SecondRun(lines) if lines else None

    def match_moments(self, patient: bool) -> Outcome:
        change, draws = self._change, self._change.fit.draws
        alive = self._alive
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
            faults=coverage_faults(change),
            k_limit=_MATCHED_K_LIMIT,
        )
        if (share := weighting.weights.ess / alive.sum()) < (limit := _MATCHED_ESS_SHARE):
            fault = f"The matched draws keep {share:.0%} of their ESS, below {limit:.0%}."
            weighting = replace(weighting, faults=(*weighting.faults, fault))
        if weighting.is_sound:
            weighting = weighting.noting(self._holes_left_by(steps[-1], weighting.weights.ess))
        if weighting.is_sound:
            self._look(points, weights := weighting.weights.values)
            weighting = self._searched(weighting, points[alive], Leeway(), weights[alive])
        stages = [
            Stage(1.0, s.ess_fraction, fit_tail(s.log_ratios).shape, s.evaluations) for s in steps
        ]
        return self._outcome(weighting, float(logsumexp(logs)), points, stages)

    def _holes_left_by(self, matched: Matched, ess: float) -> Findings:
        try:
            with single_threaded_blas():
                share = unseen_mass(
                    self._evaluate, matched, self._log_base[self._alive], *self._rng.spawn(1)
                )
        except BudgetExhausted:
            return Findings(unchecked=("Holes among the matched draws, since the budget ran out.",))
        if share <= (limit := unseen_mass_limit(ess)):
            return Findings()
        return Findings(
            (f"The matched draws miss about {share:.1%} of the new posterior, above {limit:.1%}.",)
        )

    def _bridge_goal(self) -> float | None:
        price = self._search.placement.density.backend_for(self._points).price
        bent = any(line.bends_the_others for line in self._awkward_lines)
        return self._effort.goal(price, self._change.fit, self._points, bent)

    def bridge(self, stops_early: bool) -> Outcome:
        """If it `stops_early`, a bridge that is slow gives only the ESS that is needed."""
        change, draws = self._change, self._change.fit.draws
        # Few draws that are nearly independent are as good as a refit of that size.
        is_rough = self._search.is_rough and bool(self._effort.min_ess)
        floor = min(LEAST_ESS if is_rough else ess_limit(draws.count), draws.count / 4)
        floor = max(floor, FEWEST_EFFECTIVE)
        discrete = self._coordinates.owners[self._coordinates.discrete]
        if len(discrete) > MOST_DISCRETE_VALUES:
            raise CannotMove(
                f"The bridge moves at most {MOST_DISCRETE_VALUES} discrete values, and "
                f"{sorted(set(discrete.tolist()))} hold {len(discrete)}.",
                "Marginalise them out of the model, or refit with with_priors.",
            )
        goal = self._bridge_goal() if stops_early else None
        self._forecast.plan(planned := bridge_evaluations(self._points.shape[1]))
        self._search.placement.density.expect(planned / 2, planned / 2)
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
                    self._awkward_lines,
                    self._lines_to_jump,
                    None if goal is None else max(goal, _OVER_THE_FLOOR * floor),
                    is_rough,
                )
        except BudgetExhausted:
            raise self._out_of_budget() from None
        weighting = Weighting(
            "bridge",
            crossing.log_weights.reshape(draws.shape),
            REFIT,
            smooth=False,
            guarded=True,
            efficiency=crossing.efficiency,
            ess_floor=floor,
        ).noting(crossing.findings)
        weighting = self._searched(
            weighting, crossing.points, Leeway(HOLE_TOLERANCE, by_chains=True)
        )
        return self._outcome(weighting, None, crossing.points, crossing.stages)

    def _searched(
        self, weighting: Weighting, points: Array, allowed: Leeway, weights: Array | None = None
    ) -> Weighting:
        with self._sharing_the_budget():
            return weighting.noting(self._search.judge(points, allowed, weights))

    def _outcome(
        self, weighting: Weighting, log_mean: float | None, points: Array, stages: Sequence[Stage]
    ) -> Outcome:
        moved = self._coordinates.constrained(points)
        lost = lost_to_rounding(self._coordinates, moved, weighting.weights.values)
        weighting = weighting.noting(Findings(lost))
        settings = {"changed": self._change.new_terms, "evaluations": self._evaluate.spent}
        # Those of earlier changes too, since their noise was measured where the draws were.
        priors = self._change.sample_priors_in(self._change.new.prior_terms)
        weighting = with_sample_noise(replace(weighting, settings=settings), priors, moved, "kde")
        stages = [*stages[:-1], replace(stages[-1], evaluations=self._evaluate.spent)]
        history = {
            key: ("round", [vars(stage)[key] for stage in stages]) for key in vars(stages[0])
        }
        adaptation = xr.Dataset(history, {"round": range(len(stages))})
        centred = None if weighting.method == "moment_match" else tuple(self._coordinates.centrings)
        return Outcome(weighting, log_mean, moved, adaptation, centred=centred)

    def _out_of_budget(self) -> CannotMove:
        return CannotMove(
            f"The budget of {self._evaluate.budget:,} evaluations ran out before the draws "
            "arrived.",
            "Raise budget, or refit with with_priors.",
            out_of_budget=True,
        )


def _leeway_of(route: str, arrivals: Arrivals, again: SecondRun | None) -> Leeway:
    if route == "importance":
        return Leeway(ess=arrivals.ess)
    jumped = tuple(line.column for line in again.lines) if again else ()
    return Leeway(by_chains=True, jumped=jumped)
