"""Adaptive importance sampling of a black-box function: rounds of fitting, then a fresh batch.

The integrand may have several separate regions, such as the causes of a failure. The function's
values lead to one of them, and a wide look at the inputs finds the rest. Each region has a proposal
that is fitted to its own draws, and the last batch comes from the mixture of them all.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np
from scipy.special import log_ndtr, logsumexp

from ..arrays import Array, kish_ess, require_choice, require_count
from ..execution import Runner, one_value_each, rows_of
from ..proposals import ExponentialTilt, LowRankGaussian, Mixture, VonMisesFisherNakagami
from ..proposals.adaptation import Pool, clipped, minimise_variance
from ..proposals.base import Proposal
from ..proposals.gaussian import require_rank
from ..proposals.subspace import fit_subspace
from ..proposals.surface import Surface
from ..reporting import Findings, Progress
from ..threads import single_threaded_blas
from ..weights.container import normalise
from ..weights.pareto import fit_tail
from .design_points import WIDTHS, DesignPoint, WideLook
from .inputs import Inputs

SMALLEST_BUDGET = 100
_GOOD_ENOUGH = 0.3
# Shares of the budget: when the wide look is taken at the latest, and when its searches must end.
_LOOK_BY, _SEARCH_UNTIL = 0.3, 0.65
# The share that they may spend in a row on what is known, before and after a first find.
_PATIENCE = 0.04, 0.15
_MOST_REGIONS, _TRIAL_POINTS = 24, 40
# The cosine above which two design points are taken for one.
_SAME_REGION = 0.95
# A region needs a proposal of its own if its draws would weigh this many times the average, unless
# it holds less than this share of the integral.
_HEAVY, _NEGLIGIBLE = 6.0, 1e-4


class _AllowanceSpent(Exception):
    pass


class Goal(Protocol):
    def log_integrand(self, values: Array) -> Array:
        """log |h| for the function's values."""

    def easier(
        self, values: Array, log_weights: Array, fresh: int, needed: float
    ) -> tuple[Array, float, bool]:
        """The log of a stand-in for |h| that can be fitted, its level, and whether it is |h|."""

    def excess(self, values: Array, usual: Array) -> Array:
        """Positive where the values are of a kind that matters, and unlike the `usual` ones."""


@dataclass(frozen=True)
class Options:
    budget: int
    proposal: str
    adaptation: str
    rank: int | str

    def __post_init__(self) -> None:
        object.__setattr__(self, "budget", require_count(self.budget, "budget", SMALLEST_BUDGET))
        require_choice(self.proposal, ["gaussian", "vmfn", "tilt"], "proposal")
        require_choice(self.adaptation, ["cross_entropy", "variance"], "adaptation")
        require_rank(self.rank)


@dataclass(frozen=True)
class Batch:
    """The function's argument and values, and log(input density / proposal density)."""

    argument: Any
    values: Array
    log_weights: Array


@dataclass
class _Region:
    """A proposal for one part of the integrand, and all that it has drawn.

    Without a `design` point, it follows the function's values.
    """

    proposal: Proposal
    pool: Pool
    design: DesignPoint | None = None
    log_mass: float = -np.inf
    values: Array = field(default_factory=lambda: np.empty(0))
    log_target: Array = field(default_factory=lambda: np.empty(0))
    arrivals: int = 0
    is_settled: bool = False

    @property
    def is_flat(self) -> bool:
        return self.design is None and len(np.unique(self.values)) == 1


@dataclass(frozen=True)
class _Trial:
    """Points near a design point, their log of integrand x density, and the mass they suggest."""

    design: DesignPoint
    points: Array
    logs: Array
    log_mass: float


class Sampler:
    """One run. It keeps a record of its `rounds`, and `findings` on what it may have missed."""

    def __init__(
        self,
        fn: Callable[[Any], Any],
        vectorized: bool,
        goal: Goal,
        inputs: Inputs,
        options: Options,
        runner: Runner,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function, not {type(fn).__name__}.")
        self.goal, self.inputs, self.options, self.runner = goal, inputs, options, runner
        self.rounds: list[dict[str, float]] = []
        self.gaussian: LowRankGaussian | None = None
        self.findings = Findings()
        self._evaluate = runner.recorded(fn, vectorized, one_value_each)
        self._regions = [_Region(inputs.base, Pool(np.empty((0, inputs.dimension))))]
        self._trials: list[_Trial] = []

    @property
    def has_several_regions(self) -> bool:
        return len(self._regions) > 1

    def run(self, progress: Progress) -> Batch:
        budget, dimension, regions = self.options.budget, self.inputs.dimension, self._regions
        size = max(budget / 20, min(max(300, 2 * dimension), budget / 8))
        size = int(min(size, 5000 + 5 * dimension))

        def has_room(count: int, share: float) -> bool:
            progress.update(self.runner.evaluations / budget, f"round {len(self.rounds) + 1}")
            drawn = sum(len(region.values) for region in regions)
            return drawn + count <= share * (budget - self.runner.evaluations + drawn)

        first = regions[0]
        while not (first.arrivals or first.is_flat) and has_room(size, _LOOK_BY):
            self._adapt(first, size)
        self._add_regions(first.values[:size], size)
        if not self.has_several_regions:
            while not first.is_settled and has_room(size, 0.5 if first.arrivals else 0.8):
                self._adapt(first, size)
        else:
            # Half of what is left may go on three rounds for each region.
            size = min(size, (budget - self.runner.evaluations) // (6 * len(regions)))
            for region in regions * 3:
                if not (region.is_settled or region.is_flat) and size and has_room(size, 1.0):
                    self._adapt(region, size)
        # A proposal may have let go of a region that it reached earlier.
        for trial in self._trials:
            self._cover(trial)
        proposal = self._mixture()
        points, batch = self._draw(proposal, budget - self.runner.evaluations)
        log_weights = batch.log_weights - proposal.logpdf(points)
        self._record(self.goal.log_integrand(batch.values) + log_weights)
        return replace(batch, log_weights=log_weights)

    def _at(self, points: Array) -> Batch:
        argument, log_correction = self.inputs.realise(points)
        log_target = self.inputs.base.logpdf(points) + log_correction
        return Batch(argument, self._evaluate(argument), log_target)

    def _draw(self, proposal: Proposal, count: int) -> tuple[Array, Batch]:
        batch = self._at(points := proposal.sample(count, self.runner.rng))
        _require_defined(batch)
        return points, batch

    def _mixture(self) -> Proposal:
        if not self.has_several_regions:
            return self._regions[0].proposal
        masses = normalise(np.array([region.log_mass for region in self._regions]))
        # Part is shared equally, since a small region's mass is the least certain.
        shares = 0.85 * masses + 0.15 / len(masses)
        return Mixture([region.proposal for region in self._regions], shares)

    def _log_share(self, region: _Region, points: Array) -> Array:
        """How far each point belongs to this region and not to the others."""
        if not self.has_several_regions:
            return np.zeros(len(points))
        logs = [each.proposal.logpdf(points) for each in self._regions]
        return region.proposal.logpdf(points) - logsumexp(logs, axis=0)

    def _adapt(self, region: _Region, count: int) -> None:
        """One round: draw from the region's proposal, and fit it again to all of its draws."""
        goal, pool = self.goal, region.pool
        points, batch = self._draw(region.proposal, count)
        pool.add(region.proposal, points)
        region.values = values = np.append(region.values, batch.values)
        region.log_target = np.append(region.log_target, batch.log_weights)
        log_target = region.log_target + self._log_share(region, pool.points)
        log_h, log_weights = goal.log_integrand(values), log_target - pool.log_density
        self._record((log_h + log_target)[-count:] - region.proposal.logpdf(points))
        if len(logs := np.sort((log_h + log_weights)[np.isfinite(log_h + log_weights)])):
            # One lucky draw must not make the other regions look negligible.
            capped = np.minimum(logs, logs[-min(3, len(logs))])
            region.log_mass = float(logsumexp(capped) - np.log(len(values)))
        arrived = True
        if region.design is None:
            log_h, self.rounds[-1]["level"], arrived = goal.easier(
                values, log_weights, count, count / 5
            )
        region.arrivals += arrived
        region.is_settled = region.arrivals >= 3 and self.rounds[-1]["ess_fraction"] > _GOOD_ENOUGH
        alive = np.isfinite(logs := log_h + log_weights)
        if alive.sum() >= 5 and not region.is_settled and not region.is_flat:
            # Short of a design point, the values may be those of another region's margin.
            guide = region.design.directions if region.design else Surface(pool.points, values)
            region.proposal = self._fitted(
                pool.points[alive], logs[alive], pool.log_density[alive], guide
            )

    def _add_regions(self, usual: Array, count: int) -> None:
        """Look widely, and give a proposal to each region that those at hand would seldom reach."""
        budget, runner = self.options.budget, self.runner

        def beyond_usual(scores: Array) -> tuple[Array, Array, Batch]:
            if runner.evaluations + len(scores) > _SEARCH_UNTIL * budget:
                raise _AllowanceSpent
            # The function may overflow or be undefined this far out. No estimate uses these points.
            with np.errstate(all="ignore"):
                batch = self._at(points := self.inputs.from_scores(scores))
                excess = self.goal.excess(batch.values, usual)
            is_valid = ~np.isnan(excess) & (batch.log_weights > -np.inf)
            return np.where(is_valid, excess, -np.inf), points, batch

        def is_new(design: DesignPoint) -> bool:
            for region in self._regions:
                if region.design and region.design.axis @ design.axis > _SAME_REGION:
                    region.design = region.design.joined(design)
                    region.proposal = self._proposal_at(region.design)
                    return False
            # A thin region may hold none of the draws, but it holds the point at its edge.
            scores = _gaussian_at(design).sample(_TRIAL_POINTS, runner.rng)
            excess, points, batch = beyond_usual(np.vstack([1.0001 * design.point, scores]))
            log_h = self.goal.log_integrand(batch.values[inside := excess > 0])
            if not (alive := np.isfinite(log_h)).any():
                return False
            logs = (log_h + batch.log_weights[inside])[alive]
            log_mass = log_ndtr(-design.distance) + logsumexp(log_h) - np.log(alive.sum())
            self._trials.append(_Trial(design, points[inside][alive], logs, log_mass))
            return self._cover(self._trials[-1])

        known = (self.gaussian or LowRankGaussian.standard(self.inputs.dimension)).directions
        look = WideLook(lambda scores: beyond_usual(scores)[0], known, count, runner.rng)
        last_find, may_be_more = runner.evaluations, False
        with suppress(_AllowanceSpent):
            while len(look.starts) and len(self._regions) <= _MOST_REGIONS:
                if (found := look.next_design_point()) and is_new(found):
                    last_find, may_be_more = runner.evaluations, True
                elif runner.evaluations - last_find > _PATIENCE[may_be_more] * budget:
                    may_be_more = False
                    break
        fault = (
            f"The function has more separate regions than the {len(self._regions) - 1} that could "
            "be followed, so the estimate may be too low. Raise the budget, or estimate each alone."
        )
        unchecked = (
            f"A region that the function's values do not lead to, and that {count:,} points at "
            f"{WIDTHS[0]:g} to {WIDTHS[1]:g} times the inputs' spread do not show."
        )
        self.findings = Findings((fault,) if may_be_more and len(look.starts) else (), (unchecked,))

    def _proposal_at(self, design: DesignPoint) -> Proposal:
        near, base = _gaussian_at(design), self.inputs.base
        if not isinstance(base, ExponentialTilt):
            return near
        points = self.inputs.from_scores(near.sample(1000, self.runner.rng))
        return ExponentialTilt.fit(points, base.distributions)

    def _cover(self, trial: _Trial) -> bool:
        """Add the trial's region unless it is negligible or well sampled. Say if it was added."""
        log_total = logsumexp([region.log_mass for region in self._regions])
        log_weight = np.median(trial.logs - self._mixture().logpdf(trial.points))
        is_covered = log_weight < log_total + np.log(_HEAVY)
        if is_covered or trial.log_mass < log_total + np.log(_NEGLIGIBLE):
            return False
        proposal, pool = self._proposal_at(trial.design), Pool(trial.points[:0])
        self._regions.append(_Region(proposal, pool, trial.design, trial.log_mass, arrivals=1))
        return True

    @single_threaded_blas()
    def _fitted(
        self, x: Array, log_weights: Array, log_pool: Array, guide: Surface | Array
    ) -> Proposal:
        base = self.inputs.base

        def fit(x: Array, w: Array) -> Proposal:
            if np.count_nonzero(w) < 2:
                return base
            if isinstance(base, ExponentialTilt):
                return Mixture(
                    [ExponentialTilt.fit(x, base.distributions, weights=w), base], [19, 1]
                )
            if self.options.proposal == "vmfn":
                close = VonMisesFisherNakagami.fit(x, weights=w)
                # Its radius has a lighter tail than the inputs', so a looser copy covers that.
                loose = replace(
                    close, concentration=0.7 * close.concentration, shape=close.shape / 3
                )
                return Mixture([close, loose, base], [14, 5, 1])
            mixture, self.gaussian = fit_subspace(
                x[w > 0], w[w > 0], guide, self.options.rank, self.runner.rng
            )
            return mixture

        if self.options.adaptation == "variance":
            return minimise_variance(fit, x, log_weights, log_pool)
        return fit(x, clipped(log_weights))

    def _record(self, logs: Array) -> None:
        hit = np.isfinite(logs).any()
        self.rounds.append(
            {
                "ess_fraction": kish_ess(normalise(logs)) / len(logs) if hit else 0.0,
                "pareto_k": fit_tail(logs).shape if hit else np.nan,
                "evaluations": self.runner.evaluations,
                "level": np.nan,
            }
        )


def _gaussian_at(design: DesignPoint) -> LowRankGaussian:
    """A first proposal: just inside the region, and wide wherever its boundary bends."""
    directions = design.directions
    variances = np.append(0.6, np.full(directions.shape[1] - 1, 2.0))
    return LowRankGaussian(design.point + 0.2 * design.axis, directions, variances)


def _require_defined(batch: Batch) -> None:
    if (missing := np.isnan(batch.values)).any():
        with np.printoptions(threshold=8, precision=4):
            example = str(rows_of(batch.argument, missing.argmax()))
        raise ValueError(
            f"The function returned NaN at {missing.sum()} of {len(missing)} points, such as "
            f"{example}. Leaving them out would bias the answer: return a number everywhere."
        )
