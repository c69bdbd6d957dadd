"""Markov chains that start near the target, and stop at the ESS asked for.

They step together and learn one metric from all their recent states, so they need a small part of
the tuning that a refit does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array, working_rows
from ..backends.protocol import Price
from ..reporting import Findings, Progress
from .particles import VALUES_PER_GRADIENT, BudgetExhausted, Evaluator, Particles
from .population import MOST_COLUMNS, Goal, Population, evenly
from .regions import NAMED_REGIONS, Region, Tilted
from .stopping import SHORTEST, Mixing
from .sweep import Sweep

# The sweeps in each window of tuning. The kernels are refitted after each.
_WINDOWS = (2, 2, 3, 4, 8, 8, 12, 16, 24, 32, 48, 64)
# Chains that still drift after a window this long are as near as they will soon get.
_ROUGH_WINDOW = 16
# The chance that chains which have arrived are taken to be drifting: in tuning, where that costs
# one more window, and in drawing, where it costs all draws so far.
_FALSE_DRIFT, _FALSE_FINAL_DRIFT = 0.01, 1e-3
_MOST_RESTARTS = 2
_STATES_PER_DIMENSION, _ENOUGH_STATES = 6, 2000
# This is above a fit's limit, since a tenth of all trajectories take much shorter steps.
_MOST_DIVERGENT = 0.03
# Longer records are thinned. The draws may take more room, to hold their ESS several times over.
_MOST_VALUES, _DRAWS_PER_ESS = 2**24, 4
# Where the fit's shape cannot hold the ESS asked for, longer chains are of no use.
_MOST_SURPLUS = 8
# Long chains see more than many do, so the budget must allow this many sweeps.
FEWEST_CHAINS, _SWEEPS_IN_HAND, _USUAL_LEAPS = 24, 500, 10
# A batch is large enough once its points cost this many times its fixed part.
_POINTS_OVER_BATCH, _LARGEST_BATCH = 3, 500
# What a leapfrog step costs besides the density: a fixed part, and one for the metric's entries.
_LEAP_SECONDS, _METRIC_SECONDS = 2e-4, 1e-9
# Each chain must pay for its own tuning, so it should give at least this ESS.
_ESS_PER_CHAIN, _MOST_CHAINS = 10, 256


def batch_size(price: Price, overhead: float = 0.0) -> int:
    """One that costs little more for each point than a much larger one."""
    return int(min(_POINTS_OVER_BATCH * (price.batch + overhead) / price.draw, _LARGEST_BATCH))


def chain_count(price: Price, dimension: int, ess: float) -> int:
    size = batch_size(price, _LEAP_SECONDS + _METRIC_SECONDS * dimension**2)
    return max(FEWEST_CHAINS, min(size, int(ess / _ESS_PER_CHAIN), _MOST_CHAINS))


class Chains:
    """One chain from each of `starts`. The spread of `guess` is a first guess at the target's."""

    _state: Particles

    def __init__(
        self,
        evaluate: Evaluator,
        starts: Array,
        guess: Array,
        rng: np.random.Generator,
        progress: Progress,
    ) -> None:
        self._untilted, self._rng, self._progress = evaluate, rng, progress
        self._dimension = starts.shape[1]
        self._history: list[Particles] = []
        # The positions since tuning ended, and the features of each sweep that are judged.
        self._trace: list[Array] = []
        self._series: list[Array] = []
        self._watched = evenly(np.arange(self._dimension), min(self._dimension, MOST_COLUMNS))
        self._use([], starts, guess)
        self._window = 0

    def _use(self, regions: Sequence[Region], starts: Array, guess: Array) -> None:
        evaluate, self.regions = self._untilted, regions
        tilting = [region for region in regions if region.has_rare_variance]
        self._tilted = Tilted(evaluate.density, tilting, evaluate.discrete)
        self._evaluate = evaluate.on(self._tilted)
        self._sweep = Sweep(evaluate.discrete, evaluate.suits_trajectories, regions)
        self._sweep.adapt(self._evaluate(guess, self._sweep.needs_gradients))
        affordable = evaluate.budget.left // (_SWEEPS_IN_HAND * (len(regions) + _USUAL_LEAPS))
        self.size = min(len(starts), max(FEWEST_CHAINS, affordable))
        self.restart(evenly(starts, self.size))

    def restart(self, points: Array | None = None) -> None:
        """Tune again, as is needed once the density has changed."""
        points = self._state.points if points is None else points
        self._state = self._evaluate(points, self._sweep.needs_gradients)
        self._window, self._has_arrived, self._has_settled = _WINDOWS.index(SHORTEST), False, False

    def include(self, regions: Sequence[Region]) -> None:
        """From now on, each sweep also jumps to these."""
        if not (added := [region for region in regions if region not in self.regions]):
            return
        count = max(self.size, working_rows(200, self._dimension))
        guess = evenly(self.recent, count) if self._history else self._state.points
        self._use([*self.regions, *added], self._state.points, guess)
        self._window, self._history, before = 1, [], self._state
        for region in added:
            self._state = region.seeded(self._evaluate, self._state, self._rng)
        if self._state is not before:
            # Seeds must first spread through their modes, or they would leave them at once.
            for length in (SHORTEST // 2, SHORTEST):
                self._history = [self._step(True, may_jump=False) for _ in range(length)][2:]
                self._sweep.adapt(pooled := Particles.joined(self._history))
            self._sweep.find_modes(pooled, remember=True)

    @property
    def recent(self) -> Array:
        """The positions in the last window of tuning, latest last."""
        return np.concatenate([state.points for state in self._history])

    def _step(self, tune: bool, may_jump: bool = True) -> Particles:
        self._state = self._sweep.step(self._evaluate, self._state, self._rng, tune, may_jump)
        return self._state

    def _features(self, state: Particles) -> Array:
        own = [feature for region in self.regions for feature in region.features(state.points)]
        height = np.maximum(state.values[:, 0], -1e100)
        return np.column_stack([state.points[:, self._watched], *own, height])

    def _watch_the_slowest(self) -> None:
        """Where there are too many columns to judge, those that moved least are among the rest."""
        if self._dimension > MOST_COLUMNS and len(self._history) > 1:
            x = np.array([state.points for state in self._history])
            jumps = np.square(np.diff(x, axis=0)).mean(axis=(0, 1)) / (x.var(axis=(0, 1)) + 1e-300)
            spread = evenly(np.arange(self._dimension), MOST_COLUMNS // 2)
            self._watched = np.union1d(np.argsort(jumps)[: MOST_COLUMNS // 2], spread)

    def settle(self, roughly: bool = False) -> None:
        """Tune in ever longer windows, until one shows that the chains have settled.

        `roughly` asks only that they no longer drift, and does not wait long for that.
        """
        while not (self._has_arrived if roughly else self._has_settled):
            length, spent = _WINDOWS[self._window], self._evaluate.spent
            self._progress.update(0.1 + 0.02 * self._window, "settling the chains")
            self._watch_the_slowest()
            # States from the way here would stretch the metric, so at most one window is reused.
            wanted = -(-_STATES_PER_DIMENSION * self._dimension // self.size)
            kept = max(wanted, min(length, -(-_ENOUGH_STATES // self.size)))
            kept = -(-working_rows(kept * self.size, self._dimension) // self.size)
            self._history, series = self._history[len(self._history) // 2 :], []
            for _ in range(length):
                self._history = [*self._history, self._step(tune=True)][-kept:]
                series.append(self._features(self._state))
            pooled, grows = Particles.joined(self._history), True
            if length >= SHORTEST:
                self.mixing = found = Mixing.of(np.stack(series, axis=1), _FALSE_DRIFT)
                is_tuned = not self._sweep.retune(found.correlation, found.drifts)
                self._has_arrived = not found.drifts or length >= _ROUGH_WINDOW
                self._has_settled = (is_tuned and found.has_settled) or length == _WINDOWS[-1]
                self._sweep.find_modes(pooled)
                # A longer window would cost more, and still be followed by another change.
                grows = is_tuned or found.drifts
            self._sweep.adapt(pooled)
            self._sweep_cost = (self._evaluate.spent - spent) / (length * self.size)
            self._window = min(self._window + grows, len(_WINDOWS) - 1)
            self._trace, self._series = [], []
            self._swept, self._stride, self._every = 0, 1, 1

    @property
    def trace(self) -> Array:
        """The draws (chain, sweep, D) since tuning ended."""
        return np.stack(self._trace, axis=1)

    def log_weights(self, points: Array) -> Array:
        """Those that carry draws of these chains to the evaluator's own density."""
        return -self._tilted.log_tilt(points)

    def run(self, sweeps: int, room: float = np.inf) -> None:
        """The positions of about `room` sweeps are kept, at even intervals."""
        try:
            for _ in range(sweeps):
                for _ in range(self._every):
                    self._step(tune=False)
                    if self._swept % self._stride == 0:
                        self._trace.append(self._state.points)
                    self._swept += 1
                self._series.append(self._features(self._state))
                if len(self._trace) > 1.4 * room:
                    self._trace, self._stride = self._trace[::2], 2 * self._stride
        finally:
            if len(self._series) >= SHORTEST:
                self.mixing = Mixing.of(np.stack(self._series, axis=1), _FALSE_FINAL_DRIFT)

    def run_until(self, ess: float) -> None:
        """Until the chains agree and are worth `ess`, or it is clear that they will not."""
        room = max(_MOST_VALUES / self._dimension, _DRAWS_PER_ESS * ess) / self.size
        for restarts_left in reversed(range(_MOST_RESTARTS + 1)):
            self.settle()
            if (sweeps := _WINDOWS[self._window] - len(self._series)) > 0:
                self.run(sweeps, room)
            while not (self.mixing.drifts or self.mixing.is_stuck):
                # Tuning may have ended before the chains met the place where steps diverge.
                if self._diverges and restarts_left and self._sweep.shorten_steps():
                    break
                if not (sweeps := self.mixing.more_sweeps(ess)):
                    return
                self._progress.update(0.4 + 0.4 * min(self.mixing.ess / ess, 1), "drawing")
                if sweeps == len(self._series):
                    # The window that ended the tuning was too short to show how slow they are.
                    self._sweep.lengthen(self.mixing.correlation)
                if (len(self._series) + sweeps) * self._series[0].size > 4 * _MOST_VALUES:
                    self._series, self._every = self._series[1::2], 2 * self._every
                    sweeps = max(sweeps // 2, SHORTEST - len(self._series))
                self.run(sweeps, room)
            if self.mixing.is_stuck or not restarts_left:
                return
            self._has_settled = False

    def draw(self, shape: tuple[int, int], goal: Goal) -> Population:
        self.settle()
        cost = self._sweep_cost * (VALUES_PER_GRADIENT if self._sweep.needs_gradients else 1)
        ess = wanted = goal.at(cost * self.mixing.delay)
        while True:
            try:
                self.run_until(ess)
            except BudgetExhausted:
                # Chains that agree are right, though their errors are larger.
                if len(self._series) < SHORTEST or not self.mixing.agrees:
                    raise
                return self.population(shape)
            found = self.population(shape)
            # Weights and thinning take some of the chains' ESS.
            if found.ess >= goal.needed or found.findings.faults or ess > _MOST_SURPLUS * wanted:
                return found
            ess = self.mixing.ess * float(np.clip(goal.needed / max(found.ess, 1), 1.1, 2))

    def population(self, shape: tuple[int, int] | None = None) -> Population:
        """The draws so far, or else the last window of tuning, thinned to fit in any `shape`."""
        states = self._trace or [state.points for state in self._history]
        shape = shape or (1, self.size * len(states))
        room = min(-(-shape[0] * shape[1] // self.size), len(states))
        kept = [states[k] for k in evenly(np.arange(len(states))[::-1], room)][::-1]
        # Row by row, since a long model's draws would not fit in memory twice.
        rows = evenly(np.arange(self.size * room), shape[0] * shape[1])
        points = np.empty((len(rows), self._dimension))
        for sweep, state in enumerate(kept):
            points[rows % room == sweep] = state[rows[rows % room == sweep] // room]
        found = Population(
            points, self.log_weights(points) - np.log(np.bincount(rows)[rows]), shape[0]
        )
        return replace(found, regions=self.regions, findings=Findings(self.faults))

    @property
    def _diverges(self) -> bool:
        # A trajectory diverges where it cannot enter, but jumps can.
        return self._sweep.divergent_share > _MOST_DIVERGENT and not self.regions

    @property
    def faults(self) -> tuple[str, ...]:
        if lost := np.isneginf(self._state.values[:, 0]).mean():
            return (f"The model's density is zero or undefined at {lost:.1%} of the chains.",)
        if not np.ptp(self._state.points, axis=0)[~self._evaluate.discrete].all():
            return ("The chains collapsed onto one point.",)
        if self.mixing.drifts:
            return ("The chains were still drifting when they ended.",)
        if not self.mixing.agrees:
            labels = ", ".join(region.label for region in self.regions[:NAMED_REGIONS])
            where = f", with {labels}" if labels else ""
            return (f"The chains do not mix between the parts of the posterior{where}.",)
        if self._diverges:
            share = self._sweep.divergent_share
            return (f"{share:.0%} of the chains' trajectories diverged, as in a funnel.",)
        return ()
