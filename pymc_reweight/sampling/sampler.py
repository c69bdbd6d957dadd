"""Posterior draws by importance sampling, with Markov chains to fit, check or replace them."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..model.unconstrained import LogDensity
from ..proposals.gaussian import StudentT
from ..proposals.mixture import Mixture
from ..proposals.posterior import Candidate, defended, with_tails
from ..reporting import Findings, Progress
from ..results.weighting import Weighting
from ..search.multistart import Peaks
from ..smc.chains import Chains, chain_count
from ..smc.cloud import cloud_of
from ..smc.cross_entropy import adapted, share_and_k
from ..smc.particles import Budget, BudgetExhausted, Evaluator
from ..smc.population import Goal, Population, evenly
from ..weights.container import normalise
from ..weights.resampling import systematic_resample
from .bridge_sampling import optimal_bridge
from .start import Start
from .tail_check import jumps_to_tails, least_share
from .target import best_proposal

# At this share of ESS the posterior is as good as the proposal, and no chains need check that.
_NEARLY_EXACT = 0.75
# From this share, a round or two may bring it there. Below the last, chains give more for the time.
_PROMISING, _LEAST_SHARE = 0.3, 0.2
_ROUND, _ROUNDS, _MODES_SHARE = 1000, 3, 0.25
# Log weights with less variance than this need no parts for the tails.
_CLOSE_FIT = 0.1
# The chains that a proposal is fitted to are worth this ESS, in so many draws.
_FITTED_ESS, _FITTED_DRAWS = 600.0, 3000
# Chains that give the result need this ESS. They go on to half the draws, while that is quick.
_NEEDED_ESS, _FREE_SECONDS, _EVALUATIONS_PER_ESS = 1000.0, 1.0, 30
# By Markov's inequality, at most this share of the target is below this ratio to any proposal.
_SLIGHT_RATIO = 0.01
_NEXT_STEP = "Ask for more draws, reparameterise the model, or use pm.sample."
_BY_CHAINS = "The proposal's weights fell short, so these draws come from Markov chains."


@dataclass(frozen=True)
class Sample:
    """`log_integral` is that of the density, with its error."""

    points: Array
    weighting: Weighting
    candidate: Candidate
    log_integral: tuple[float, float]


@dataclass
class Sampler:
    """`record` gets a row for each batch of importance draws."""

    density: LogDensity
    count: int
    rank: int | str
    budget: Budget
    rng: np.random.Generator
    progress: Progress
    record: Callable[[dict[str, float]], None]

    def sample(self, start: Start) -> Sample:
        if len(start.modes) == 1:
            candidate, quality = self._adapted(start)
            if quality > _NEARLY_EXACT:
                found = self._drawn(candidate)
                cloud = cloud_of(found.points, found.weighting.weights.values)
                is_open = jumps_to_tails(self.density, cloud, self.budget)
                if not is_open and self._share_of(found) > _NEARLY_EXACT / 2:
                    return found
                start = replace(start, points=cloud.points)
        return self._with_chains(start)

    def _share_of(self, found: Sample) -> float:
        w = found.weighting.weights.values
        return least_share(self.density.coordinates, found.points, w, len(w) * w)

    def _record(self, log_weights: Array) -> None:
        share, k = share_and_k(log_weights)
        self.record({"ess_fraction": share, "pareto_k": k})

    def _adapted(self, start: Start) -> tuple[Candidate, float]:
        def fit(x: Array, w: Array) -> Candidate:
            return best_proposal(
                self.density, x, w, np.arange(len(w)) % 5 == 0, self.rank, self.rng
            )

        (gaussian,) = start.modes
        first = Candidate(defended(gaussian, gaussian), gaussian)
        if self.rank != "auto":
            first = fit(start.points, np.full(len(start.points), 1 / len(start.points)))
        self.progress.update(0.1, "adapting the proposal")
        return adapted(
            lambda x: self.density(x)[:, 0],
            first,
            fit,
            _ROUND,
            _NEARLY_EXACT + 0.1,
            self.rng,
            self._record,
            rounds=_ROUNDS,
            least=_PROMISING,
        )

    def _drawn(self, candidate: Candidate) -> Sample:
        count = self.count
        self.progress.update(0.8, "drawing from the proposal")
        points = candidate.sample(count, self.rng)
        self._record(logs := self.density(points)[:, 0] - candidate.logpdf(points))
        # If the model rules out every draw, one stands in, so that the ESS says so.
        logs = logs if np.isfinite(logs).any() else np.where(np.arange(count), -np.inf, -1e300)
        weighting = Weighting("importance", logs[None], _NEXT_STEP, guarded=True)
        weights = np.exp(logs - logs.max())
        value, error = logs.max() + np.log(weights.mean()), weights.std() / weights.mean()
        return Sample(points, weighting, candidate, (float(value), float(error / np.sqrt(count))))

    def _chains(self, start: Start, ess: float) -> Chains:
        """With jumps to the tails that a scan finds, and to the modes that the paths found."""
        density, budget = self.density, self.budget
        chains = settled_chains(density, start.points, ess, budget, self.rng, self.progress)
        cloud = chains.population().cloud
        jumps = jumps_to_tails(density, cloud, budget, scans_scales=True)
        chains.include([jump for jump in jumps if jump.is_awkward])
        if len(start.modes) > 1:
            means = np.array([mode.mean for mode in start.modes[1:]])
            chains.include([Peaks(means, cloud, lambda *_: "a path ended")])
        return chains

    def _fitted(self, x: Array, heights: Array, held_out: Array, start: Start) -> Candidate:
        """A proposal from the chains' draws `x`, at which the log density has these `heights`."""
        even, rng = np.full(len(x), 1 / len(x)), self.rng
        candidate = best_proposal(self.density, x, even, held_out, self.rank, rng, heights)
        if np.var(heights - candidate.logpdf(x)) > _CLOSE_FIT:
            candidate = with_tails(candidate, x[~held_out], heights[~held_out], rng)
        if len(start.modes) < 2:
            return candidate
        # Chains may leave a small mode, which the weights can still count.
        parts = [candidate.proposal, *(StudentT(mode) for mode in start.modes)]
        shares = [1 - _MODES_SHARE, *[_MODES_SHARE / len(start.modes)] * len(start.modes)]
        return replace(candidate, proposal=Mixture(parts, shares))

    def _with_chains(self, start: Start) -> Sample:
        density, welcome = self.density, self.count / 2
        free = _FREE_SECONDS / density.backend_for(start.points).price.draw
        goal = Goal(min(_NEEDED_ESS, welcome), welcome, free)
        chains = self._chains(start, max(goal.at(_EVALUATIONS_PER_ESS), _FITTED_ESS))
        drawn = _draws_of(chains, _FITTED_DRAWS, Goal(_FITTED_ESS))
        even = systematic_resample(drawn.weights, len(y := drawn.points), self.rng)
        # The rows are in the order of the chains, so the last third are other chains'.
        held_out, heights = np.arange(len(y)) >= 2 * len(y) // 3, density(y)[:, 0]
        candidate = self._fitted(y[even], heights[even], held_out, start)
        found = self._drawn(candidate)
        at_chains, logs = heights - candidate.logpdf(y), found.weighting.log_ratios[0]
        value, error = optimal_bridge(at_chains[even][held_out][None], logs)
        # Chains that weigh a region wrongly bias the bridge, and it then leaves the plain estimate.
        found = replace(found, log_integral=(value, max(error, abs(value - found.log_integral[0]))))
        # Not resampled, which would lose the many draws that the chains have in a rare tail.
        ratios = np.exp(np.minimum(at_chains - found.log_integral[0], 100))
        share = min(
            least_share(density.coordinates, y[k], normalise(drawn.log_weights[k]), ratios[k])
            for k in (held_out, ~held_out)
        )
        # Chains that lean towards a rare tail measure its share of an sd better than plain draws.
        share *= not any(region.has_rare_variance for region in chains.regions)
        if found.weighting.is_sound and min(share, self._share_of(found)) >= _LEAST_SHARE:
            weighting = found.weighting.noting(drawn.findings)
            if drawn.weights @ (ratios < _SLIGHT_RATIO) > 4 * _SLIGHT_RATIO:
                # They were stuck in a region of little mass, and so have checked the wrong tails.
                weighting = weighting.noting(Findings(("The chains and the weights disagree.",)))
            return replace(found, weighting=weighting)
        if self.rank != "auto" and not found.weighting.is_sound:
            # A rank that the user chose is theirs to judge, so chains do not stand in for it.
            return found
        return self._by_chains(_draws_of(chains, self.count, goal), found)

    def _by_chains(self, drawn: Population, found: Sample) -> Sample:
        weighting = Weighting(
            "bridge",
            drawn.log_weights[None],
            _NEXT_STEP,
            smooth=False,
            guarded=True,
            path=("importance", "bridge"),
            efficiency=drawn.efficiency,
            remark=_BY_CHAINS,
        )
        return replace(found, points=drawn.points, weighting=weighting.noting(drawn.findings))


def settled_chains(
    density: LogDensity,
    points: Array,
    ess: float,
    budget: Budget,
    rng: np.random.Generator,
    progress: Progress,
) -> Chains:
    """Enough to give `ess`, started from rough draws."""
    evaluate = Evaluator(density, density.coordinates.discrete, budget)
    count = chain_count(density.backend_for(points).price, points.shape[1], ess)
    tried = evenly(points, 4 * count)
    heights = evaluate(tried).values[:, 0]
    # A rough Gaussian puts some draws beyond a wall, from where chains are slow to return.
    tried = tried[heights >= np.quantile(heights[np.isfinite(heights)], 0.2)]
    chains = Chains(evaluate, evenly(tried, count), tried, rng, progress)
    chains.settle(roughly=True)
    return chains


def _draws_of(chains: Chains, count: int, goal: Goal) -> Population:
    with suppress(BudgetExhausted):
        return chains.draw((1, count), goal)
    fault = Findings(("The chains did not settle within the evaluations allowed.",))
    return replace(chains.population((1, count)), findings=fault)
