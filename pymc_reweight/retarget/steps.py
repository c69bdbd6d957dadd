"""The ways to carry a population to the new posterior. Each raises `NotSuited` to decline."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model.split_density import SplitDensity
from ..smc.adaptive_importance import draw_by_importance
from ..smc.chains import FEWEST_CHAINS, Chains
from ..smc.cloud import cloud_of, has_modes
from ..smc.particles import Evaluator
from ..smc.pool import SharedPool, Target
from ..smc.population import NotSuited, Population, evenly
from ..smc.regions import Region
from ..smc.tempering import temper
from ..threads import single_threaded_blas
from ..weights.container import normalise
from ..weights.resampling import tempering_power
from .beyond.probing import Guide
from .beyond.search import Search
from .effort import Effort
from .forecast import Forecast
from .placement import CannotMove
from .plan import plan
from .problem import Problem
from .surrogate import Surrogate, cut_likelihood_of

# Each discrete value costs one evaluation of the whole model in every sweep.
MOST_DISCRETE_VALUES = 32
_EVALUATIONS_PER_ESS = {"importance": 3, "stand_in": 3, "chains": 30, "bridge": 100}
# A batch is large enough once its points cost this many times its fixed part.
_POINTS_OVER_BATCH, _LARGEST_BATCH = 3, 500
# What a leapfrog step costs besides the density: a fixed part, and one for the metric's entries.
_LEAP_SECONDS, _METRIC_SECONDS = 2e-4, 1e-9
# Each chain must pay for its own tuning, so it should give at least this ESS.
_ESS_PER_CHAIN = 10
# Chains start from draws under weights that are tempered to keep this share of their ESS.
_STARTING_ESS = 0.05
_METRIC_POINTS, _PARTICLES = 200, 256


class Steps:
    def __init__(self, problem: Problem, effort: Effort, search: Search | None = None) -> None:
        effort.progress.update(0.0, "building the log density")
        self._problem, self._effort, self._search = problem, effort, search or Search(problem)
        density, points, fit = (
            problem.placement.density,
            problem.placement.points,
            problem.change.fit,
        )
        self._forecast, self._shape = Forecast(fit.draws), fit.draws.shape
        discrete = density.coordinates.discrete
        self.evaluate = Evaluator(density, discrete, problem.budget, observer=self._forecast)
        self._price, self._pool = density.backend_for(points).price, SharedPool(points.shape[1])
        # The ESS of a fit that needs repair says nothing of what its user wants.
        self.goal = effort.goal(self._price, fit, None if problem.faults else points)
        effort.progress.counting = lambda: problem.budget.spent
        if problem.screen.add_rugged():
            problem.scans = None

    def plan(self, has_missed_a_mode: bool = False) -> tuple[str, ...]:
        problem, is_repair = self._problem, bool(self._problem.faults)
        is_rough = self.evaluate.discrete.any() or problem.screen.is_rugged or has_missed_a_mode
        is_rough = is_rough or (not is_repair and has_modes(problem.old_cloud.points).any())
        dimension = len(self.evaluate.discrete)
        return plan(dimension, not is_rough, is_repair, lambda: self.evaluate.has_gradient)

    def take(self, name: str, start: Population, regions: Sequence[Region]) -> Population:
        """Chains jump to `regions`, and to any that the search finds once they have arrived."""
        if name in self._problem.drawn:
            if (found := self._problem.drawn[name]) is None:
                raise NotSuited
            return found
        self._search.follow(None)
        self._forecast.plan(planned := _EVALUATIONS_PER_ESS[name] * self.goal.needed)
        with single_threaded_blas(), np.errstate(all="ignore"):
            if name in ("chains", "bridge"):
                return self._chains(start, regions, planned, is_tempered=name == "bridge")
            try:
                return self._importance(planned) if name == "importance" else self._surrogate(start)
            except np.linalg.LinAlgError:
                raise NotSuited from None

    def draw_ahead(self, pool: SharedPool) -> None:
        """Take the step `importance` now, if it suits, with the points of other priors."""
        if "importance" in self.plan():
            self._pool, found = pool, None
            with suppress(NotSuited):
                found = self.take("importance", self._problem.population, ())
            self._problem.drawn["importance"] = found

    def _batch(self, overhead: float = 0.0) -> int:
        size = _POINTS_OVER_BATCH * (self._price.batch + overhead) / self._price.draw
        return int(min(size, _LARGEST_BATCH))

    def _importance(self, planned: float) -> Population:
        density, paid, old = (
            self._problem.placement.density,
            self.evaluate.paid,
            self._problem.population,
        )
        density.expect(planned, 0)
        target = Target(lambda x: paid(density, x)[:, 0], lambda x: np.zeros(len(x)))
        if isinstance(density, SplitDensity):
            common, own = density.common, density.own
            target = Target(lambda x: paid(common, x)[:, 0], lambda x: own(x)[:, 0])
        weighted = old.visited, old.log_weights[np.isfinite(old.log_weights)]
        rng, progress = self._effort.rng, self._effort.progress
        return draw_by_importance(
            target, self._pool, weighted, self._shape, self.goal, self._batch(), rng, progress
        )

    def _surrogate(self, start: Population) -> Population:
        problem, commons = self._problem, self._problem.commons
        likelihood = commons.cut_likelihood if commons else cut_likelihood_of(problem.change)
        if likelihood is None:
            raise NotSuited

        def regions_for(arrived: Population, guide: Guide) -> list[Region]:
            self._search.follow(guide)
            return self._search.awkward(arrived)

        like, old = problem.coordinates, problem.old_cloud.points
        surrogate = Surrogate(problem.change, like, likelihood, self.evaluate, self._effort)
        return surrogate.draw(old, _starts(start), self._shape, self.goal.needed, regions_for)

    def _chains(
        self, start: Population, regions: Sequence[Region], planned: float, is_tempered: bool
    ) -> Population:
        problem, search, evaluate = self._problem, self._search, self.evaluate
        rng, progress = self._effort.rng, self._effort.progress
        _require_few_discrete(problem.coordinates.owners[evaluate.discrete])
        if not (is_tempered or evaluate.suits_trajectories):
            raise NotSuited
        problem.placement.density.expect(
            planned * is_tempered, planned * evaluate.suits_trajectories
        )
        regions, starts, stages = [*regions, *search.awkward(None)], _starts(start), []
        guess = problem.old_cloud.points if start.is_original else starts
        # Jumps reach the target at once, and take the place of the stages.
        if is_tempered and start.is_original and problem.change.has_weights and not regions:
            change, size = (
                problem.change,
                max(_PARTICLES, 4 * starts.shape[1] * (not evaluate.has_gradient)),
            )
            ratios = np.where(problem.placement.alive, change.log_ratios, -np.inf)
            found = temper(
                evaluate, start.points, change.fit.draws.log_ratios, ratios, size, rng, progress
            )
            starts, guess, stages = found.points, found.points, found.stages
        most = self.goal.at(_EVALUATIONS_PER_ESS["chains"]) / _ESS_PER_CHAIN
        size = min(self._batch(_LEAP_SECONDS + _METRIC_SECONDS * starts.shape[1] ** 2), int(most))
        starts, guess = evenly(starts, max(FEWEST_CHAINS, size)), evenly(guess, _METRIC_POINTS)
        chains = Chains(evaluate, starts, guess, rng, progress)
        chains.include(list(dict.fromkeys(regions)))
        chains.settle(roughly=True)
        progress.update(0.3, "looking beyond the draws")
        chains.include(search.awkward(chains.population()))
        if search.findings.faults:
            # No length of chain could mend that.
            chains.settle(roughly=True)
            return replace(chains.population(self._shape), stages=stages)
        chains.settle(roughly=True)
        chains.include(list(search.missed_by(chains.population())))
        return replace(chains.draw(self._shape, self.goal), stages=stages)


def _starts(population: Population) -> Array:
    logs = population.log_weights[np.isfinite(population.log_weights)]
    return cloud_of(
        population.visited, normalise(tempering_power(logs, _STARTING_ESS) * logs)
    ).points


def _require_few_discrete(owners: Array) -> None:
    if len(owners) > MOST_DISCRETE_VALUES:
        raise CannotMove(
            f"At most {MOST_DISCRETE_VALUES} discrete values can be moved, and "
            f"{sorted(set(owners.tolist()))} hold {len(owners)}.",
            "Marginalise them out of the model, or refit with with_priors.",
        )
