"""A few Hamiltonian chains that start near the target, and stop at the ESS asked for.

They step together and learn one metric from all their recent states, so they need a small part of
the tuning that a refit does.
"""

from collections import deque
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import stdtrit

from ..arrays import Array
from ..reporting import Progress
from ..weights.autocorrelation import relative_efficiency
from .arrivals import MOST_COLUMNS, Arrivals, NotSuited, evenly
from .line_jumps import LineJump
from .lines import Line
from .markov import Hamiltonian
from .particles import Evaluator, Particles

# The sweeps in each window of tuning. The metric is refitted after each.
_WINDOWS = (2, 2, 3, 4, 6, 8, 8, 12, 12, 16, 16, 24, 24, 32, 32, 48)
# From this length on, a window can show drift and autocorrelation.
_TELLING_WINDOW = 6
# The chance that chains which have arrived are taken to be drifting: in tuning, where that costs
# one more window, and at the end, where it costs the whole route.
_FALSE_DRIFT, _FALSE_FINAL_DRIFT = 0.01, 1e-3
# Trajectories are lengthened while the slowest coordinate's correlation stays above this. Drift
# raises it, and longer trajectories make spreads mix worse.
_STUBBORN_CORRELATION, _STUBBORN_IN_DRIFT = 0.6, 0.8
_STATES_PER_DIMENSION = 6
# A trajectory that diverges has met a funnel or a wall. Above the first share, steps are shortened.
# The second is above a fit's limit, since a tenth of all trajectories take much shorter steps.
_FEW_DIVERGENT, _MOST_DIVERGENT = 0.015, 0.03
_HIGHEST_ACCEPTANCE = 0.94
# Shorter chains have no estimate of their autocorrelation.
_SHORTEST_TRACE = 12
_MOST_TRACE_VALUES = 2**26
# Where the fit's shape cannot hold the ESS asked for, longer chains are of no use.
_MOST_SURPLUS = 8
# Chains that need more sweeps than this for each effective draw are better left to jumps.
_SLOWEST = 60
# Chains that are each worth fewer draws than this may be caught in separate places.
_FEWEST_PER_CHAIN = 2.5


class Chains:
    """`metric_points` are draws whose spread is a first guess at the target's.

    Each sweep also jumps along `lines`.
    """

    def __init__(
        self,
        evaluate: Evaluator,
        starts: Array,
        metric_points: Array,
        rng: np.random.Generator,
        lines: Sequence[Line] = (),
    ) -> None:
        self._jumps = [LineJump(evaluate, line, line.table, ()) for line in lines]
        self._evaluate, self._rng = evaluate, rng
        self._kernel = Hamiltonian(evaluate, ~evaluate.discrete)
        self._kernel.fit(evaluate(metric_points, gradients=True), 1.0)
        self._state = evaluate(starts, gradients=True)
        self.size, self._dimension = starts.shape
        self._history: list[Particles] = []
        self._lengthening = True
        # The sweeps in which drift has been seen, and which no burn-in has yet matched.
        self._drifted = 0
        # The sweeps that each effective draw takes.
        self.delay = 1.0
        self.trace = np.empty((self.size, 0, self._dimension))

    @property
    def recent(self) -> Array:
        """The positions in the last window of tuning, latest last."""
        return np.concatenate([state.points for state in self._history])

    def _sweeps(self, count: int, tune: bool) -> Iterator[Particles]:
        for _ in range(count):
            for jump in self._jumps:
                self._state = jump.sweep(self._state, self._rng, tune)
            self._state = self._kernel.sweep(self._state, 1.0, self._rng, tune)
            yield self._state

    def resume(self) -> None:
        """Go on after the evaluator's density has changed."""
        self._state = self._evaluate(self._state.points, gradients=True)

    def settle(self, progress: Progress, fraction: float, roughly: bool = False) -> None:
        """Tune until a window shows no drift. `roughly` is for a density that will change again."""
        windows = _WINDOWS[_WINDOWS.index(_TELLING_WINDOW) :] if self._history else _WINDOWS
        last_yield, self.trace = 0.0, self.trace[:, :0]
        for length in windows:
            progress.update(fraction, "settling the chains")
            before, spent, self._kernel.divergences = self._state, self._evaluate.spent, 0
            for jump in self._jumps:
                jump.fit(before)
            window = list(self._sweeps(length, tune=True))
            wanted = -(-_STATES_PER_DIMENSION * self._dimension // self.size)
            # States from the way here would stretch the metric, so at most one window is reused.
            self._history = (self._history[len(self._history) // 2 :] + window)[
                -max(wanted, length) :
            ]
            pooled = Particles.joined(self._history)
            if not np.isfinite(self._state.values[:, 0]).all() and length >= _TELLING_WINDOW:
                raise NotSuited
            self._kernel.fit(pooled, 1.0)
            if length < _TELLING_WINDOW:
                continue
            series = _features([before, *window])
            correlation = _slowest_correlation(series)
            self.delay = (1 + correlation) / (1 - correlation)
            drifting = _drifts(series, _FALSE_DRIFT)
            self._drifted += length * drifting
            if self.delay > _SLOWEST and length > 2 * _TELLING_WINDOW:
                raise NotSuited
            if not drifting and self._shortened_steps(length) and not roughly:
                continue
            found = length / self.delay / (self._evaluate.spent - spent)
            self._lengthening &= drifting or found > last_yield
            stubborn = correlation > (_STUBBORN_IN_DRIFT if drifting else _STUBBORN_CORRELATION)
            if self._lengthening and stubborn and self._kernel.lengthen():
                last_yield = 0.0 if drifting else found
            elif not drifting and (roughly or length >= self.delay):
                return
        raise NotSuited

    def _shortened_steps(self, sweeps: int) -> bool:
        kernel = self._kernel
        share = kernel.divergences / (self.size * sweeps)
        if shorter := share > _FEW_DIVERGENT and kernel.acceptance_goal < _HIGHEST_ACCEPTANCE:
            kernel.acceptance_goal = (1 + kernel.acceptance_goal) / 2
        elif share > 2 * _MOST_DIVERGENT:
            # The end would refuse these chains anyway.
            raise NotSuited
        return shorter

    def _burn_in(self) -> None:
        """A slow drift goes on after it is too small to see, so it gets as long again to end."""
        deque(self._sweeps(self._drifted, tune=False), maxlen=0)
        self._drifted = 0

    def run(self, sweeps: int) -> None:
        """Add to `trace`, which starts anew after any tuning."""
        if not self.trace.shape[1]:
            self._burn_in()
            self._kernel.divergences = 0
        if self.trace.size > _MOST_TRACE_VALUES:
            raise NotSuited
        states = np.stack([state.points for state in self._sweeps(sweeps, tune=False)], axis=1)
        self.trace = np.concatenate([self.trace, states], axis=1)

    def run_until(self, ess: float, progress: Progress) -> None:
        """Until every coordinate has this ESS, and no chain can still be near its start."""
        ess = max(ess, _FEWEST_PER_CHAIN * self.size)
        while (
            short := max(ess * self.delay / self.size, _SHORTEST_TRACE) - self.trace.shape[1]
        ) > 0:
            if self.delay > _SLOWEST:
                raise NotSuited
            done = self.trace.shape[1]
            progress.update(0.3 + 0.5 * done / (done + short), "drawing from the chains")
            # The delay is uncertain until the chains are long, so a run at most doubles them.
            self.run(int(np.clip(short + 1, max(2, done / 10), max(_SHORTEST_TRACE, done))))
            if self.trace.shape[1] >= _SHORTEST_TRACE:
                columns = self.trace[..., :: -(-self._dimension // MOST_COLUMNS)]
                self.delay = 1 / float(relative_efficiency(columns).min())

    def run_until_sound(self, ess: float, progress: Progress) -> None:
        """As `run_until`. A run that shows the tuning to have ended too soon is made once more."""
        self.run_until(ess, progress)
        if not self._is_sound:
            self._shortened_steps(self.trace.shape[1])
            self.settle(progress, 0.3)
            self.run_until(ess, progress)

    @property
    def _is_sound(self) -> bool:
        divergent = self._kernel.divergences / (self.size * self.trace.shape[1])
        drifting = _drifts(_standardised(self.trace), _FALSE_FINAL_DRIFT)
        return divergent <= _MOST_DIVERGENT and not drifting

    def require_sound(self) -> None:
        if not self._is_sound:
            raise NotSuited


def draw_by_chains(
    chains: Chains, shape: tuple[int, int], ess: float, progress: Progress
) -> Arrivals:
    chains.settle(progress, 0.1)
    chains.run_until_sound(ess, progress)
    room, goal = -(-shape[0] * shape[1] // chains.size), ess
    while goal < _MOST_SURPLUS * ess:
        chains.run_until(goal, progress)
        # Thinning keeps as many as the fit's shape holds.
        length = chains.trace.shape[1]
        kept = chains.trace[:, evenly(np.arange(length)[::-1], min(room, length))[::-1]]
        points = kept.reshape(-1, kept.shape[2])
        arrivals = Arrivals.laid_out(points, np.zeros(len(points)), shape)
        if arrivals.ess >= ess:
            chains.require_sound()
            return arrivals
        goal = length * chains.size / chains.delay * np.clip(ess / max(arrivals.ess, 1), 1.1, 2)
    raise NotSuited


def _features(states: list[Particles]) -> Array:
    """(chain, sweep, k): the coordinates, standardised and bounded, and the log density."""
    raw = np.stack([np.column_stack([s.points, s.values[:, 0]]) for s in states], axis=1)
    return _standardised(raw)


def _standardised(raw: Array) -> Array:
    centred = raw - raw.mean(axis=(0, 1))
    return np.clip(centred / np.maximum(centred.std(axis=(0, 1)), 1e-300), -4, 4)


def _slowest_correlation(series: Array) -> float:
    """The largest lag-one correlation of a coordinate, less what chance adds to a maximum."""
    x = series[..., :-1]
    found = 1 - np.square(np.diff(x, axis=1)).mean(axis=(0, 1)) / 2
    chance = np.sqrt(np.log(x.shape[2]) / (x.shape[0] * x.shape[1]))
    return float(np.clip((found - chance * (1 - found**2)).max(), 0, 0.99))


def _drifts(series: Array, false_alarm: float) -> bool:
    """Whether a mean or spread differs between the ends. Each chain is one observation."""
    third = max(1, series.shape[1] // 3)
    both = np.concatenate([series, np.abs(series)], axis=2)
    change = both[:, -third:].mean(axis=1) - both[:, :third].mean(axis=1)
    error = np.maximum(change.std(axis=0, ddof=1), 1e-3) / np.sqrt(len(change))
    limit = -stdtrit(len(change) - 1, false_alarm / (2 * change.shape[1]))
    return bool((np.abs(change.mean(axis=0)) > limit * error).any())
