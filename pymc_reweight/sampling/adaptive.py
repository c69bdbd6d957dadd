"""Adaptive importance sampling of a black-box function: rounds of fitting, then a fresh batch.

The integrand may have several separate regions, such as the causes of a failure. The function's
values lead to one of them, and a wide look at the inputs finds the rest. Each region has a proposal
that is fitted to its own draws, and the last batch comes from the mixture of them all. Wide
points that it would seldom reach are narrowed to the inputs' own spread, to measure what it lacks.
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
from ..proposals.pooled import fit_pooled
from ..proposals.subspace import fit_subspace
from ..proposals.surface import Surface
from ..reporting import Findings, Progress
from ..threads import single_threaded_blas
from ..weights.container import normalise
from ..weights.pareto import fit_tail
from .design_points import DesignPoint, Search
from .inputs import Inputs
from .narrowing import Particles

SMALLEST_BUDGET = 100
# Effective shares of a round: of a proposal that needs no more fitting, and of one that has failed.
_GOOD_ENOUGH, _POOR = 0.3, 0.08
# The sds of the wide points. A plane 4 sd out cuts off 7% of them, and one 6 sd out 2%.
_WIDTHS = (1.5, 4.0)
# How far each input goes alone, and how far any goes: beyond that, many CDFs round to 1.
_ALONE, _REACH = 6.0, 8.0
# Shares of the budget: when the wide look is taken at the latest, when its searches for design
# points must end, and when the measuring of what they left must end.
_LOOK_BY, _SEARCH_UNTIL, _MEASURE_UNTIL = 0.3, 0.6, 0.85
# The share that the searches may spend in a row on what is known, before and after a first find.
_PATIENCE = 0.04, 0.15
_MOST_REGIONS, _TRIAL_POINTS = 24, 40
# The cosine above which two design points are taken for one.
_SAME_REGION = 0.95
# A region needs a proposal of its own if its draws would weigh this many times the average, unless
# it holds less than this share of the integral.
_HEAVY, _NEGLIGIBLE = 6.0, 1e-4
# A point is missed if it would weigh this many times the average. Such points may hold this share
# of the integral.
_SELDOM, _SLIGHT = 80.0, 0.01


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

    It starts from a `design` point, or from particles that showed its `directions`, or else it
    follows the function's values.
    """

    proposal: Proposal
    pool: Pool
    design: DesignPoint | None = None
    log_mass: float = -np.inf
    values: Array = field(default_factory=lambda: np.empty(0))
    log_target: Array = field(default_factory=lambda: np.empty(0))
    arrivals: int = 0
    is_settled: bool = False
    ess_fraction: float = 0.0
    directions: Array | None = None

    @property
    def follows_values(self) -> bool:
        return self.design is None and self.directions is None

    @property
    def is_doubtful(self) -> bool:
        """Whether it rests on a design point that led to no good proposal."""
        if self.design is None:
            return False
        return self.ess_fraction < _POOR if len(self.values) else not self.design.is_nearest

    @property
    def is_flat(self) -> bool:
        return self.follows_values and len(np.unique(self.values)) == 1


@dataclass(frozen=True)
class _Trial:
    """Points near a design point, their log of integrand x density, and the mass they suggest."""

    design: DesignPoint
    points: Array
    logs: Array
    log_mass: float


@dataclass(frozen=True)
class _Probe:
    """Standard normal `scores`, their points, and what the function gave there.

    `log_h` is the log integrand, and -inf unless the goal's `excess` is positive.
    """

    scores: Array
    points: Array
    excess: Array
    log_h: Array
    log_density: Array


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
        self._no_points = np.empty((0, inputs.dimension))
        self._regions = [_Region(inputs.base, Pool(self._no_points))]
        self._trials: list[_Trial] = []

    @property
    def has_several_regions(self) -> bool:
        return len(self._regions) > 1

    @property
    def _log_total(self) -> float:
        return float(logsumexp([region.log_mass for region in self._regions]))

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
        usual, rng = first.values[:size], self.runner.rng
        widths = rng.uniform(*_WIDTHS, size)
        scores = (widths[:, None] * rng.normal(size=(size, dimension))).clip(-_REACH, _REACH)
        wide = self._probe(scores, usual, 1.0)
        starts = scores[wide.excess > 0]
        if 4 * dimension <= size:
            # A cause in all the inputs may take in every wide point, but not one input alone.
            alone = _ALONE * np.vstack([np.eye(dimension), -np.eye(dimension)])
            starts = np.vstack([starts, alone[self._probe(alone, usual, 1.0).excess > 0]])
        is_exhausted = self._add_design_points(starts, usual)
        if not self.has_several_regions:
            while not first.is_settled and has_room(size, 0.5 if first.arrivals else 0.8):
                self._adapt(first, size)
        else:
            # Under half of what is left may go on three rounds for each region.
            each = min(size // 2, (budget - self.runner.evaluations) // (7 * len(regions)))
            for region in regions * 3:
                if not (region.is_settled or region.is_flat) and each and has_room(each, 1.0):
                    self._adapt(region, each)
        # A proposal may have let go of a region that it reached earlier.
        for trial in self._trials:
            self._cover(trial)
        fault = (
            "The function has more separate regions than could be followed, or one of an awkward "
            "shape, so the estimate may be too low. Raise the budget, or estimate each alone."
        )
        unchecked = (
            f"A region that the function's values do not lead to, and that {size:,} points at "
            f"{_WIDTHS[0]:g} to {_WIDTHS[1]:g} times the inputs' spread do not show."
        )
        is_whole = self._add_the_rest(wide, widths, usual) and is_exhausted
        self.findings = Findings(() if is_whole else (fault,), (unchecked,))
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

    def _mixture(self, regions: list[_Region] | None = None) -> Proposal:
        if len(regions := regions or self._regions) == 1:
            return regions[0].proposal
        # Neyman's allocation: a region whose weights are uneven needs more draws.
        evenness = np.clip([region.ess_fraction for region in regions], 0.03, 0.5)
        masses = normalise([region.log_mass for region in regions] - np.log(evenness) / 2)
        # Part is shared equally, since a small region's mass is the least certain.
        shares = 0.85 * masses + 0.15 / len(masses)
        return Mixture([region.proposal for region in regions], shares)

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
        if region.follows_values:
            log_h, self.rounds[-1]["level"], arrived = goal.easier(
                values, log_weights, count, count / 5
            )
        region.arrivals += arrived
        ess_fraction = self.rounds[-1]["ess_fraction"]
        # One heavy draw spoils a round, so earlier rounds count too.
        region.ess_fraction = max(ess_fraction, region.ess_fraction / 2)
        region.is_settled = region.arrivals >= 3 and ess_fraction > _GOOD_ENOUGH
        alive = np.isfinite(logs := log_h + log_weights)
        if alive.sum() < 5 or region.is_settled or region.is_flat:
            return
        x, logs, log_pool = pool.points[alive], logs[alive], pool.log_density[alive]
        if region.directions is None or isinstance(self.inputs.base, ExponentialTilt):
            # Short of a design point, the values may be those of another region's margin.
            guide = region.design.directions if region.design else Surface(pool.points, values)
            region.proposal = self._fitted(x, logs, log_pool, guide)
            return
        ess = kish_ess(w := clipped(logs))
        # A fit to few points only adds to the proposal that drew them.
        parts = [fit_pooled(x, w, ess, region.directions), region.proposal]
        if ess > 10 * (region.directions.shape[1] + 2):
            parts.append(self._fitted(x, logs, log_pool, region.directions))
        region.proposal = _best_mixture(parts, x, w)

    def _probe(self, scores: Array, usual: Array, until: float) -> _Probe:
        """Evaluate points that no estimate uses, within the share `until` of the budget."""
        if self.runner.evaluations + len(scores) > until * self.options.budget:
            raise _AllowanceSpent
        # The function may overflow or be undefined this far out.
        with np.errstate(all="ignore"):
            batch = self._at(points := self.inputs.from_scores(scores))
            excess = self.goal.excess(batch.values, usual)
        excess = np.where(~np.isnan(excess) & (batch.log_weights > -np.inf), excess, -np.inf)
        log_h = np.full(len(scores), -np.inf)
        log_h[excess > 0] = self.goal.log_integrand(batch.values[excess > 0].clip(-1e300, 1e300))
        return _Probe(scores, points, excess, log_h, batch.log_weights)

    def _add_design_points(self, starts: Array, usual: Array) -> bool:
        """Give a proposal to each design point that needs one. Say if new ones ceased to come."""
        budget, runner = self.options.budget, self.runner

        met: list[DesignPoint] = []

        def margin(scores: Array) -> Array:
            return self._probe(scores, usual, _SEARCH_UNTIL).excess

        def is_new(design: DesignPoint) -> bool:
            for region in self._regions:
                if region.design and region.design.axis @ design.axis > _SAME_REGION:
                    region.design = region.design.joined(design)
                    region.proposal = self._proposal_like(_gaussian_at(region.design))
                    return False
            for other in met:
                if _lie_on_an_arc(other, design, margin):
                    self._forget(other)
                    return False
            met.append(design)
            # A thin region may hold none of the draws, but it holds the point at its edge.
            scores = _gaussian_at(design).sample(_TRIAL_POINTS, runner.rng)
            near = self._probe(np.vstack([1.0001 * design.point, scores]), usual, _SEARCH_UNTIL)
            if not (alive := np.isfinite(near.log_h)).any():
                return False
            logs = (near.log_h + near.log_density)[alive]
            log_mass = log_ndtr(-design.distance) + logsumexp(near.log_h) - np.log(alive.sum())
            self._trials.append(_Trial(design, near.points[alive], logs, log_mass))
            return self._cover(self._trials[-1])

        known = (self.gaussian or LowRankGaussian.standard(self.inputs.dimension)).directions
        search = Search(margin, starts, known, runner.rng)
        last_find, has_found, misses = runner.evaluations, False, 0
        with suppress(_AllowanceSpent):
            while len(search.starts) and len(self._regions) <= _MOST_REGIONS:
                misses += 1
                if (found := search.next_design_point()) and is_new(found):
                    last_find, has_found, misses = runner.evaluations, True, 0
                elif runner.evaluations - last_find > _PATIENCE[has_found and misses < 4] * budget:
                    return True
        return not has_found or misses >= 3 or len(search.starts) == 0

    def _forget(self, design: DesignPoint) -> None:
        def differs(other: DesignPoint | None) -> bool:
            return other is None or bool(other.axis @ design.axis <= _SAME_REGION)

        self._regions[:] = [region for region in self._regions if differs(region.design)]
        self._trials = [trial for trial in self._trials if differs(trial.design)]

    def _is_missed(self, probe: _Probe, proposal: Proposal, weight: float = _SELDOM) -> Array:
        """Which points matter, and under the `proposal` pass `weight` times the average."""
        missed = np.isfinite(probe.log_h)
        logs = (probe.log_h + probe.log_density)[missed] - proposal.logpdf(probe.points[missed])
        missed[missed] = logs > self._log_total + np.log(weight)
        for trial in self._trials:
            # All that lies beyond a plane has a known probability.
            if trial.design.is_nearest and trial.log_mass < self._log_total + np.log(_NEGLIGIBLE):
                missed &= probe.scores @ trial.design.axis < trial.design.distance
        return missed

    def _add_the_rest(self, wide: _Probe, widths: Array, usual: Array) -> bool:
        """Measure and sample the regions of the wide points that are missed. Say if all are."""
        budget, runner = self.options.budget, self.runner
        count = int(np.clip(budget / 600, 10, 200))

        def probe(scores: Array) -> _Probe:
            return self._probe(scores.clip(-_REACH, _REACH), usual, _MEASURE_UNTIL)

        def is_inside(scores: Array) -> Array:
            found = probe(scores)
            if (missed := self._is_missed(found, known)).any():
                log_h[:] = logsumexp(found.log_h[missed]) - np.log(missed.sum())
            return missed

        def log_missed() -> float:
            return float(particles.log_mass + log_h[0] - self._log_total)

        def trusted() -> Proposal:
            fitted = [region for region in self._regions if not region.is_doubtful]
            # Where wide points fail this often, a widened proposal is what the cause needs.
            is_spread_a_cause = np.isfinite(wide.log_h).mean() > 0.4
            return self._mixture(fitted) if is_spread_a_cause else _unwidened(self._mixture(fitted))

        def is_covered(draws: _Probe, log_reached: float = np.inf) -> bool:
            log_mass, share = log_missed(), self._is_missed(draws, self._mixture()).mean()
            if share < 0.5:
                # A proposal that reaches most of the draws measures them better than they do.
                log_mass = min(log_mass, log_reached - np.log1p(-share) - self._log_total)
            return bool(share * np.exp(min(log_mass, 0.0)) < 2 * _SLIGHT)

        is_whole = False
        with suppress(_AllowanceSpent):
            # A point that is only just missed lies at the rim of a region that is sampled.
            while self._is_missed(wide, known := trusted(), 5 * _SELDOM).any():
                missed = self._is_missed(wide, known)
                log_h, log_share = wide.log_h[missed].max(keepdims=True), np.log(missed.mean())
                particles = Particles(
                    is_inside, wide.scores[missed], widths[missed], log_share, count, runner.rng
                )
                while particles.is_wide and log_missed() > np.log(_SLIGHT):
                    particles.narrow()
                if log_missed() < np.log(_SLIGHT):
                    return True
                draws = probe(particles.draws())
                if is_covered(draws):
                    return True
                w, ess = np.full(len(draws.scores), 1 / len(draws.scores)), count / 4
                directions = particles.directions(lambda z: probe(z).excess, budget // 14)
                proposal = self._proposal_like(fit_pooled(draws.scores, w, ess, directions))
                region = _Region(proposal, Pool(self._no_points), arrivals=1, directions=directions)
                self._regions.append(region)
                for _ in range(3):
                    if not region.is_settled:
                        self._adapt(region, (budget - runner.evaluations) // 16)
                # This verdict stands if the budget ends before what is left has been measured.
                is_whole = is_covered(draws, region.log_mass)
                if is_whole and (self._is_missed(wide, trusted()) == missed).all():
                    return True
            return True
        return is_whole

    def _proposal_like(self, near: Proposal) -> Proposal:
        base = self.inputs.base
        if not isinstance(base, ExponentialTilt):
            return near
        points = self.inputs.from_scores(near.sample(1000, self.runner.rng))
        return ExponentialTilt.fit(points, base.distributions)

    def _cover(self, trial: _Trial) -> bool:
        """Add the trial's region unless it is negligible or well sampled. Say if it was added."""
        log_total = self._log_total
        log_weight = np.median(trial.logs - self._mixture().logpdf(trial.points))
        is_covered = log_weight < log_total + np.log(_HEAVY)
        if is_covered or trial.log_mass < log_total + np.log(_NEGLIGIBLE):
            return False
        proposal, pool = self._proposal_like(_gaussian_at(trial.design)), Pool(self._no_points)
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


def _unwidened(proposal: Proposal) -> Proposal:
    """Without any widening of all inputs at once, which would seem to reach every wide point."""
    if isinstance(proposal, Mixture):
        return Mixture([_unwidened(part) for part in proposal.components], proposal.weights)
    return replace(proposal, base=1.0) if isinstance(proposal, LowRankGaussian) else proposal


def _best_mixture(parts: list[Proposal], x: Array, w: Array) -> Mixture:
    """Shares by how many of the weighted points each part explains, and some for every part."""
    logs = np.array([part.logpdf(x) for part in parts])
    return Mixture(parts, np.exp(logs - logsumexp(logs, axis=0)) @ w + 0.1)


def _lie_on_an_arc(a: DesignPoint, b: DesignPoint, margin: Callable[[Array], Array]) -> bool:
    """Whether the boundary is as near between two points as at them. Planes fit no such region."""
    if abs(a.distance - b.distance) > 0.05 or not -0.99 < a.axis @ b.axis < 0.7:
        return False
    middle = (a.axis + b.axis) / np.linalg.norm(a.axis + b.axis)
    return bool(margin(1.03 * a.distance * middle[None])[0] > 0)


def _require_defined(batch: Batch) -> None:
    if (missing := np.isnan(batch.values)).any():
        with np.printoptions(threshold=8, precision=4):
            example = str(rows_of(batch.argument, missing.argmax()))
        raise ValueError(
            f"The function returned NaN at {missing.sum()} of {len(missing)} points, such as "
            f"{example}. Leaving them out would bias the answer: return a number everywhere."
        )
