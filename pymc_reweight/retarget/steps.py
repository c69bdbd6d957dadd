"""The ways to carry a population to the new posterior. Each raises `NotSuited` to decline."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ..arrays import Array, working_rows
from ..checks.funnels import lost_to_rounding
from ..model.split_density import SplitDensity
from ..smc.adaptive_importance import draw_by_importance
from ..smc.chains import Chains, batch_size, chain_count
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

# The step whose draws come from those of other priors.
POOLED = "pooled"
# Each discrete value costs one evaluation of the whole model in every sweep.
MOST_DISCRETE_VALUES = 32
_EVALUATIONS_PER_ESS = {"importance": 3, "stand_in": 3, "chains": 30, "bridge": 100}
# Chains start from draws under weights that are tempered to keep this share of their ESS.
_STARTING_ESS = 0.05
_METRIC_POINTS, _PARTICLES, _ROWS_PER_ESS = 200, 256, 4
# Chains draw again if their draws show a region that their tuning did not.
_MOST_RERUNS = 2


class Steps:
    def __init__(self, problem: Problem, effort: Effort, search: Search | None = None) -> None:
        effort.progress.update(0.0, "building the log density")
        effort.progress.counting = lambda: problem.budget.spent
        self.problem, self.effort, self.search = problem, effort, search or Search(problem)
        self._density, points = problem.placement.density, problem.placement.points
        fit, discrete = problem.change.fit, problem.coordinates.discrete
        self._forecast, self._shape = Forecast(fit.draws), fit.draws.shape
        if problem.is_rough and effort.min_ess:
            # No result has to hold these draws, so a wide model makes only those that it needs.
            rows = max(working_rows(fit.draws.count, len(discrete)), _ROWS_PER_ESS * effort.min_ess)
            self._shape = self._shape[0], min(self._shape[1], int(-(-rows // self._shape[0])))
        self.evaluate = Evaluator(self._density, discrete, problem.budget, observer=self._forecast)
        self._price = self._density.backend_for(points).price
        self._pool = SharedPool(len(discrete))
        # The ESS of a fit that needs repair says nothing of what its user wants.
        self.goal = effort.goal(self._price, fit, None if problem.faults else points)
        self._chains: Chains | None = None
        self.search.expect_chains()

    def _plan(self) -> tuple[str, ...]:
        problem, is_repair = self.problem, bool(self.problem.faults)
        has_parts = (
            any(region.has_modes for region in self.search.missed)
            or self.evaluate.discrete.any()
            or problem.screen.is_rugged
            or (not is_repair and has_modes(problem.old_cloud.points).any())
        )
        dimension, is_unguided = (
            len(self.evaluate.discrete),
            not problem.change.has_same_variables,
        )
        return plan(
            dimension, not has_parts, is_repair or is_unguided, lambda: self.evaluate.has_gradient
        )

    def populations(self, method: str, path: list[str]) -> Iterator[Population]:
        """Those of the method's steps in turn. The caller searches each, and stops at a sound one.

        Each step that is paid for is added to `path`.
        """
        found = self.problem.population
        pooled = [POOLED] * (POOLED in self.problem.drawn)
        for name in [*pooled, *self._plan()] if method == "auto" else [method]:
            path.append(name)
            spent = self.problem.budget.spent
            try:
                yield (found := self._take(name, found))
            except NotSuited:
                if self.problem.budget.spent == spent:
                    path.pop()
            if self._chains is not None:
                # No later step could succeed where chains have failed, but they can draw again.
                for _ in range(_MOST_RERUNS):
                    if self.search.missed:
                        yield replace(self._drawn(self._chains), stages=found.stages)
                return

    def _take(self, name: str, start: Population) -> Population:
        if name in self.problem.drawn:
            if (found := self.problem.drawn[name]) is None:
                raise NotSuited
            return found
        self.search.follow(None)
        self._forecast.plan(planned := _EVALUATIONS_PER_ESS[name] * self.goal.needed)
        self._density.expect(
            planned * (name in ("importance", "bridge")), planned * (name == "chains")
        )
        steps = {
            "importance": self._importance,
            "stand_in": self._surrogate,
            "chains": self._hamiltonian,
            "bridge": self._bridge,
        }
        return steps[name](start)

    def draw_ahead(self, pool: SharedPool) -> None:
        """Take the step `importance` now, if it suits, with the points of other priors."""
        if "importance" in self._plan():
            self._pool, found = pool, None
            with suppress(NotSuited), single_threaded_blas(), np.errstate(all="ignore"):
                found = self._take("importance", self.problem.population)
            self.problem.drawn["importance"] = found

    def moved_ahead(self) -> Population | None:
        """Take the steps now, so that the draws can serve other priors too. None if they fail."""
        with single_threaded_blas(), np.errstate(all="ignore"):
            for found in self.populations("auto", []):
                if not (self.search.missed_by(found) or found.findings.faults):
                    self.search.keep_scans()
                    return found
        return None

    def forget_chains(self) -> None:
        self._chains = None

    def _importance(self, start: Population) -> Population:
        density, paid = self._density, self.evaluate.paid
        target = Target(lambda x: paid(density, x)[:, 0], lambda x: np.zeros(len(x)))
        if isinstance(density, SplitDensity):
            common, own = density.common, density.own
            target = Target(lambda x: paid(common, x)[:, 0], lambda x: own(x)[:, 0])
        old = start.visited, start.log_weights[np.isfinite(start.log_weights)]
        rng, progress = self.effort.rng, self.effort.progress
        with suppress(np.linalg.LinAlgError):
            return draw_by_importance(
                target,
                self._pool,
                old,
                self._shape,
                self.goal,
                batch_size(self._price),
                rng,
                progress,
            )
        raise NotSuited

    def _surrogate(self, start: Population) -> Population:
        problem, commons = self.problem, self.problem.commons
        likelihood = commons.cut_likelihood if commons else cut_likelihood_of(problem.change)
        if likelihood is None:
            raise NotSuited

        def regions_for(arrived: Population, guide: Guide) -> list[Region]:
            self.search.follow(guide)
            return self.search.awkward(arrived)

        like, old = problem.coordinates, problem.old_cloud.points
        surrogate = Surrogate(problem.change, like, likelihood, self.evaluate, self.effort)
        with suppress(np.linalg.LinAlgError):
            return surrogate.draw(old, _starts(start), self._shape, self.goal.needed, regions_for)
        raise NotSuited

    def _hamiltonian(self, start: Population) -> Population:
        if not self.evaluate.suits_trajectories:
            raise NotSuited
        return self._run(start)

    def _bridge(self, start: Population) -> Population:
        change, alive = self.problem.change, self.problem.placement.alive
        # Jumps reach the target at once, and take the place of the stages.
        if not (start.is_original and change.has_weights) or self.search.awkward(None):
            return self._run(start)
        _require_few_discrete(self.problem)
        logs = change.fit.draws.log_ratios, np.where(alive, change.log_ratios, -np.inf)
        rng, progress = self.effort.rng, self.effort.progress
        found = temper(self.evaluate, start.points, *logs, _PARTICLES, rng, progress)
        arrived = Population(found.points, np.zeros(_PARTICLES), chains=1)
        return replace(self._run(arrived), stages=found.stages)

    def _run(self, start: Population) -> Population:
        """Chains from `start`, which jump to each region that the search finds on the way."""
        _require_few_discrete(self.problem)
        search, starts = self.search, _starts(start)
        guess = evenly(
            self.problem.old_cloud.points if start.is_original else starts,
            working_rows(_METRIC_POINTS, starts.shape[1]),
        )
        ess = self.goal.at(_EVALUATIONS_PER_ESS["chains"])
        starts = evenly(starts, chain_count(self._price, starts.shape[1], ess))
        chains = Chains(self.evaluate, starts, guess, self.effort.rng, self.effort.progress)
        self._chains = chains
        chains.include(search.awkward(None))
        chains.settle(roughly=True)
        self.effort.progress.update(0.3, "looking beyond the draws")
        chains.include(search.awkward(chains.population()))
        chains.settle(roughly=True)
        return self._drawn(chains) if self._can_draw(chains) else chains.population(self._shape)

    def _can_draw(self, chains: Chains) -> bool:
        """Search from where they have arrived. Some faults no length of chain could mend."""
        arrived, coordinates = chains.population(), self.problem.coordinates
        values = coordinates.constrained(arrived.points)
        if self.search.findings.faults or lost_to_rounding(coordinates, values, arrived.weights):
            return False
        self.search.missed_by(arrived)
        return True

    def _drawn(self, chains: Chains) -> Population:
        chains.include(list(self.search.missed))
        return chains.draw(self._shape, self.goal)


def _starts(population: Population) -> Array:
    logs = population.log_weights[np.isfinite(population.log_weights)]
    weights = normalise(tempering_power(logs, _STARTING_ESS) * logs)
    return cloud_of(population.visited, weights).points


def _require_few_discrete(problem: Problem) -> None:
    owners = problem.coordinates.owners[problem.coordinates.discrete]
    if len(owners) > MOST_DISCRETE_VALUES:
        raise CannotMove(
            f"At most {MOST_DISCRETE_VALUES} discrete values can be moved, and "
            f"{sorted(set(owners.tolist()))} hold {len(owners)}.",
            "Marginalise them out of the model, or refit with with_priors.",
        )
