"""Draws of posteriors in which some groups of rows are left out, or count only in part."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array, working_rows
from ..backends.graphs import total
from ..checks.funnels import lost_to_rounding
from ..execution import Runner, rows_of
from ..model.centred_density import centred_density, recentred
from ..model.effects import Effect
from ..model.hierarchies import effects_of
from ..model.unconstrained import LogDensity
from ..model.usable import first_missing_density
from ..reporting import SILENT, Findings
from ..retarget.steps import MOST_DISCRETE_VALUES
from ..search.multistart import Peaks
from ..smc.chains import Chains, chain_count
from ..smc.particles import Budget, Evaluator
from ..smc.population import Goal, Population, evenly
from ..studies.study import LARGE_GROUPS, forks_for
from ..threads import single_threaded_blas
from ..weights.container import normalise
from ..weights.resampling import systematic_resample, tempering_power
from .far_modes import FarModes
from .rows import Rows

_POWERS = "(powers)"
_STARTS, _STARTING_ESS = 200, 0.1


@dataclass(frozen=True)
class Sample:
    """Weighted draws of the posterior in which each group's likelihood has one of `powers`.

    Its chains jumped between any `peaks`.
    """

    powers: Array
    values: dict[str, Array]
    log_weights: Array
    chains: int
    population: Population | None = None
    peaks: dict[str, Array] | None = None


class PartialPosteriors:
    """They share one density, which takes the powers as an input."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self._fit, self._graph = rows, rows.fit, rows.fit.graph

    @cached_property
    def far_modes(self) -> FarModes:
        return FarModes(self.rows)

    def has_far_mode_without(self, group: int) -> bool:
        return self.far_modes.at((np.arange(self.rows.count) != group).astype(float)) is not None

    @cached_property
    def whole(self) -> Sample:
        """The fit's own draws."""
        draws = self._fit.draws
        values = self._fit.values(self._graph.free)
        return Sample(np.ones(self.rows.count), values, draws.log_ratios, draws.shape[0])

    @cached_property
    def obstacle(self) -> str | None:
        """Why no draws can be made."""
        graph = self._graph
        discrete = [name for name in graph.free if graph.is_discrete(name)]
        if (count := sum(np.prod(graph.shape(name)) for name in discrete)) > MOST_DISCRETE_VALUES:
            return (
                f"At most {MOST_DISCRETE_VALUES} discrete values can be moved, and {discrete} hold "
                f"{count}. Marginalise them out of the model."
            )
        return first_missing_density(graph, graph.all_terms)

    @cached_property
    def density(self) -> LogDensity:
        graph, rows = self._graph, self.rows
        powers = pt.TensorType("float64", rows.layout.shape)(_POWERS)
        # A row that is left out must not count even where it is impossible.
        partial = pt.switch(powers > 0, graph.term(rows.name), 0) * powers
        output = total([partial, *(graph.term(n) for n in graph.all_terms if n != rows.name)])

        def build(effects: Sequence[Effect]) -> LogDensity:
            density = LogDensity(graph, [output], effects=effects)
            density.coordinates.hold(powers, np.ones(rows.layout.shape))
            return density

        whole = self.whole
        found = centred_density(
            build, effects_of(graph), whole.values, normalise(whole.log_weights)
        )
        # Built and traced now, so that its copies and any forks share that work.
        point = found.coordinates.unconstrained(self._fit.values(graph.free, self._fit.probe_rows))
        found(point)
        if found.has_gradient:
            found.with_gradients(point)
        return found

    def ready_for(self, count: int, runner: Runner) -> int:
        """Do what so many runs share. Gives the number of forks that they should use."""
        with single_threaded_blas(), np.errstate(all="ignore"):
            self.density, self.far_modes  # noqa: B018
        if runner.has_executor:
            self._fit.leave_behind(LARGE_GROUPS)
        return forks_for(self._fit, count)

    def sample(
        self,
        powers: Array,
        near: Sample,
        log_ratios: Array,
        shape: tuple[int, int],
        ess: float,
        budget: Budget,
        rng: np.random.Generator,
    ) -> Sample:
        """By chains from the draws of `near`, whose `log_ratios` lead towards these `powers`."""
        logs = near.log_weights + tempering_power(log_ratios, _STARTING_ESS) * log_ratios
        count = working_rows(_STARTS, self._graph.size)
        chosen = (systematic_resample(normalise(w), count, rng) for w in (logs, near.log_weights))
        starts, guess = (rows_of(near.values, rows) for rows in chosen)
        density = copy(self.density)
        coordinates = density.coordinates = density.coordinates.holding(
            _POWERS, powers[self.rows.group_of].reshape(self.rows.layout.shape)
        )
        recentred(density, guess)
        points, spread = (_finite(coordinates.unconstrained(x)) for x in (starts, guess))
        evaluate = Evaluator(density, coordinates.discrete, budget)
        size = chain_count(density.backend_for(points).price, points.shape[1], ess)
        chains = Chains(evaluate, evenly(points, size), spread, rng, SILENT)
        # Chains that start in a far mode need the way back, even where that mode has no mass.
        far = self.far_modes.at(powers) or near.peaks
        if far and len(peaks := _finite(coordinates.unconstrained(far))):
            chains.settle(roughly=True)
            chains.include(
                [Peaks(peaks, chains.population().cloud, lambda *_: "a line met a peak")]
            )
        found = chains.draw(shape, Goal(ess))
        values = coordinates.constrained(found.points)
        lost = Findings(
            found.findings.faults + lost_to_rounding(coordinates, values, found.weights)
        )
        found = replace(found, findings=lost)
        return Sample(powers, values, found.log_weights, shape[0], found, far)


def _finite(points: Array) -> Array:
    return points[np.isfinite(points).all(axis=1)]
