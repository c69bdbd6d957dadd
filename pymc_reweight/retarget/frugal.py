"""Choose and run the routes that spend few evaluations of a costly likelihood."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..model.split_density import SplitDensity
from ..moves.arrivals import Aim, Arrivals, NotSuited, evenly
from ..moves.chains import Chains, draw_by_chains
from ..moves.importance import draw_by_importance
from ..moves.lines import Line
from ..moves.mixing import Features
from ..moves.particles import Evaluator
from ..moves.pool import SharedPool, Target
from ..moves.ridges import Cloud, cloud_of, has_modes
from ..threads import single_threaded_blas
from ..weights.container import normalise
from ..weights.resampling import tempering_power
from .effort import FEW_FOR_VALUES, MOST_FOR_VALUES, Effort
from .forecast import Forecast
from .jumps import jump_beyond
from .search import Search
from .standing_in import Carrier, likelihood_to_stand_in_for

_EVALUATIONS_PER_ESS = {"importance": 3, "stand_in": 3, "chains": 30}
# A batch is large enough once its points cost this many times its fixed part.
_POINTS_OVER_BATCH, _LARGEST_BATCH = 3, 500
# What a leapfrog step costs besides the density: a fixed part, and one for the metric's entries.
_LEAP_SECONDS, _METRIC_SECONDS = 2e-4, 1e-9
# Each chain must pay for its own tuning, so it should give at least this ESS.
_FEWEST_CHAINS, _ESS_PER_CHAIN = 24, 8
# Chains start from draws under weights that are tempered to keep this share of their ESS.
_STARTING_ESS = 0.05
_METRIC_POINTS, _MIRRORED_POINTS = 200, 200


class SecondRun(NamedTuple):
    """Chains that settle what a first run left in doubt.

    They jump along `lines`, and stop at `ess` if that differs from the route's usual one.
    """

    lines: Sequence[Line] = ()
    ess: float | None = None


class FrugalRoutes:
    """`goal` is the ESS at which they stop; None if the likelihood is too cheap to need them."""

    def __init__(
        self, search: Search, evaluate: Evaluator, effort: Effort, forecast: Forecast
    ) -> None:
        self._search, self._evaluate, self._effort, self._forecast = (
            search,
            evaluate,
            effort,
            forecast,
        )
        self._change, placement = search.change, search.placement
        self._price = placement.density.backend_for(placement.points).price
        self.goal = effort.goal(self._price, self._change.fit, placement.points)
        # Once the search has found what a route missed, only the bridge can reach it.
        self.needs_bridge = False
        self._shape = self._change.fit.draws.shape
        self._points = placement.points[placement.alive]
        logs = self._change.fit.draws.log_ratios + self._change.log_ratios
        self._log_weights = logs[placement.alive]
        self._pool = SharedPool(self._points.shape[1])

    @cached_property
    def _old(self) -> Cloud:
        return cloud_of(self._search.placement.points, self._search.old_weights)

    def routes(self) -> Iterator[str]:
        """Those that may suit, cheapest first. None of them can weigh separate modes."""
        if self.goal is None or self._evaluate.discrete.any() or self._search.is_rugged:
            return
        if self._search.faults:
            # A stuck chain looks like a mode. Only chains that start from it can tell.
            yield from ("stand_in", "chains")
            return
        lines = self._search.survey.lines if self._search.survey else []
        parted = any(line.has_separate_parts and not line.may_lean for line in lines)
        if parted or has_modes(self._old.points).any():
            return
        dimension = self._points.shape[1]
        if dimension <= FEW_FOR_VALUES or (
            dimension <= MOST_FOR_VALUES and not self._evaluate.has_gradient
        ):
            yield "importance"
        for name in ("stand_in", "chains"):
            if not self.needs_bridge:
                yield name

    def arrivals(self, route: str, again: SecondRun | None = None) -> Arrivals | None:
        """The draws of this route, or None if it does not suit the model."""
        assert self.goal is not None
        if route in self._search.tried:
            return self._search.tried[route]
        lines, ess = again or SecondRun()
        ess = ess or self._effort.raised(self.goal, route, self._price, self._change.fit)
        self._forecast.plan(planned := _EVALUATIONS_PER_ESS[route] * ess)
        self._search.placement.density.expect(
            planned * (route == "importance"), planned * (route == "chains")
        )
        run: dict[str, Callable[[float], Arrivals]] = {
            "importance": self._importance,
            "stand_in": partial(self._stand_in, lines),
            "chains": partial(self._chains, lines),
        }
        try:
            with single_threaded_blas(), np.errstate(all="ignore"):
                arrivals = run[route](ess)
                self._require_no_mirror(arrivals)
        except (NotSuited, np.linalg.LinAlgError):
            self._search.forget_guide()
            return None
        return arrivals

    def try_ahead(self, pool: SharedPool) -> None:
        """Take the route `importance` now, if it suits, with the points of other priors."""
        if "importance" in self.routes():
            self._pool = pool
            self._search.tried["importance"] = self.arrivals("importance")
            self._search.spent = self._evaluate.spent

    def _batch(self, overhead: float = 0.0) -> int:
        size = _POINTS_OVER_BATCH * (self._price.batch + overhead) / self._price.draw
        return int(min(size, _LARGEST_BATCH))

    @cached_property
    def _starts(self) -> Array:
        power = tempering_power(self._log_weights, _STARTING_ESS)
        return cloud_of(self._points, normalise(power * self._log_weights)).points

    def _importance(self, ess: float) -> Arrivals:
        rng, progress = self._effort.rng, self._effort.progress
        old, aim = (self._points, self._log_weights), Aim(self.goal or ess, ess)
        return draw_by_importance(
            self._target(), self._pool, old, self._shape, aim, self._batch(), rng, progress
        )

    def _target(self) -> Target:
        density, paid = self._search.placement.density, self._evaluate.paid
        if isinstance(density, SplitDensity):
            return Target(lambda x: paid(density.common, x)[:, 0], lambda x: density.own(x)[:, 0])
        return Target(lambda x: paid(density, x)[:, 0], lambda x: np.zeros(len(x)))

    def _stand_in(self, lines: Sequence[Line], ess: float) -> Arrivals:
        commons = self._search.commons
        likelihood = commons.cut_likelihood if commons else likelihood_to_stand_in_for(self._change)
        if likelihood is None:
            raise NotSuited
        like = self._search.placement.density.coordinates
        carrier = Carrier(self._change, like, likelihood, self._evaluate, self._effort)
        arrivals = carrier.carry(self._old.points, self._starts, self._shape, ess, lines)
        self._search.guide = carrier.guide
        return arrivals

    def _chains(self, lines: Sequence[Line], ess: float) -> Arrivals:
        if not self._evaluate.has_gradient:
            raise NotSuited
        batch = self._batch(_LEAP_SECONDS + _METRIC_SECONDS * self._points.shape[1] ** 2)
        starts = evenly(self._starts, int(max(_FEWEST_CHAINS, min(batch, ess / _ESS_PER_CHAIN))))
        spread = evenly(self._old.points, _METRIC_POINTS)
        chains = Chains(self._evaluate, starts, spread, self._effort.rng, lines)
        return draw_by_chains(chains, self._shape, ess, self._effort.progress)

    def _require_no_mirror(self, arrivals: Arrivals) -> None:
        """Only the bridge can fill a mirror mode behind a lifted bound or order."""
        coordinates = self._search.placement.density.coordinates
        if jump := jump_beyond(self._change, coordinates, self._evaluate, self._effort.rng):
            sample = evenly(cloud_of(arrivals.points, arrivals.weights).points, _MIRRORED_POINTS)
            particles = self._evaluate(sample)
            if Features(particles).drift(jump(particles)) > 1:
                raise NotSuited
