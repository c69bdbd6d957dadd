"""Choose where a ridge is evaluated: everywhere coarsely, then finely where the mass may be.

A coordinate's new log density is split in two. Its prior is cheap, and is tabulated as finely as a
spike needs. The remainder holds the likelihood, and is interpolated between the scan's positions.
One ridge serves any number of priors.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.signal import find_peaks

from ..arrays import Array
from ..smc.cloud import Cloud, local_width
from ..weights.container import normalise
from .marginal import VALLEY
from .prober import Prober
from .profile import Ridge
from .tables import LOG_ZERO, Table, can_halve, floored, log_masses, resolved

# Stretches that hold less than exp(this) of the mass and of the variance are left coarse.
_RELEVANT = np.log(1e-4)
# How far, in nats, a position may lie from the straight line between its neighbours.
_TOLERANCE = 0.2
# A climb may stop at a position this many nats short of mattering.
_OUT_OF_REACH = 40.0
# A peak between two positions may rise this far above the parabola through them.
_HIDDEN_PEAK = 8.0
# Between positions, a peak's flank may be this many times as steep as it is seen to be.
_STEEPENING = 10.0
# A mirror mode lies twice as far out as the valley before it, so the first steps must be shorter
# than half of log(2). The finest are a third of the draws' width, near the draws.
_FIRST_STEP, _FIRST_REACH, _FINEST_STEP = 0.33, 1e5, 0.11
# Beyond this many widths, a Gaussian falls by far more nats than these, and a few t errors by less.
_BULK_WIDTHS, _LEAST_FALL = 8.0, 15.0
# Each look outwards goes this many times as far as the last.
_FURTHER = 5.0
# A scan of a plain likelihood needs about this many evaluations.
FEWEST_PER_LINE = 300
_FIRST_POSITIONS, _MOST_POSITIONS, _MOST_HALVINGS = 20, 4000, 16
_GRADIENTS_PER_POSITION = 8
# So many Hessians follow the correlations across a single mode.
_SMOOTH_KNOTS = 7
# Steps of this many widths can pass over a mode.
_WIDEST_STEP = 12.0
# A position that lies this many nats below its neighbour is climbed again from there.
_CLIFF = 5.0
# Draws would have crossed to a mode within this many of their widths.
_NEAR_WIDTHS = 2.0


@dataclass(frozen=True, eq=False)
class Question:
    """A prior for the coordinate.

    Attributes:
        nodes: Rising positions that resolve the prior, over all the range that is worth a look.
        even: That part of the range where the prior has most of its mass, or the draws lie.
        landmarks: Positions that the scan must visit.
        value: The parameter's own value at a position.
        remainder: The new log marginal density at a ridge's positions, less `log_prior`.
    """

    nodes: Array
    even: tuple[float, float]
    landmarks: Array
    value: Callable[[Array], Array]
    log_prior: Callable[[Array], Array]
    remainder: Callable[[Ridge], Array]


def _hidden_rises(t: Array, heights: Array) -> Array:
    """For each inner position that is higher than its neighbours, how much higher a peak may be."""
    rises, slopes = np.diff(heights), np.diff(heights) / np.diff(t)
    drop = (rises[:-1] - rises[1:]) / 2
    peak = (rises[:-1] > 0) & (rises[1:] <= 0) & (drop < -LOG_ZERO / 4)
    bend = np.where(peak, (slopes[:-1] - slopes[1:]) / (t[2:] - t[:-2]), 1.0)
    to_vertex = np.square(slopes[:-1] - bend * np.diff(t)[:-1]) / (4 * bend)
    # Twice what the parabola through the three gains, and a margin for a lopsided or sharp peak.
    hope = 2 * to_vertex + drop / 10
    # A climb that stalled leaves a cliff beside a plateau. A true peak is steep on both sides.
    steep = np.pad(slopes, 1, constant_values=(np.inf, -np.inf))
    gentler = np.minimum(np.maximum(steep[:-3], steep[1:-2]), -np.minimum(steep[2:-1], steep[3:]))
    most = _STEEPENING * gentler * np.maximum(np.diff(t)[:-1], np.diff(t)[1:])
    return np.where(peak, np.minimum(hope, most) + _HIDDEN_PEAK, 0.0)


def _leverage(values: Array, masses: Array) -> Array:
    """log(1 + z^2), which turns a share of the mass into one of the mass and the variance."""
    centred = values - masses @ values
    return np.log1p(centred**2 / max(masses @ centred**2, 1e-100))


class Scan:
    """A ridge traced for `questions`, in about `allowance` gradients.

    If the remainder is known to have `one_mode`, the scan goes no further than it must. One that
    `may_ripple` can have narrow modes anywhere, with no slope that leads to them.
    """

    def __init__(
        self,
        evaluate: Prober,
        cloud: Cloud,
        column: int,
        questions: Sequence[Question],
        allowance: int,
        one_mode: bool = False,
        may_ripple: bool = True,
    ) -> None:
        self._questions, self._evaluate = questions, evaluate
        self._priors: dict[Question, Array] = {}
        self._discrete = bool(evaluate.discrete[column])
        self.width = 1.0 if self._discrete else float(local_width(cloud.points[:, column]))
        self._drawn = np.sort(cloud.points[:, column])
        self._limit = evaluate.spent + allowance * evaluate.gradient_cost
        self.ridge = Ridge(evaluate, cloud, column)
        has_others = len(self.ridge.path.rest) > 0
        self._cost = _GRADIENTS_PER_POSITION * evaluate.gradient_cost if has_others else 1
        self._coarseness, self._has_one_mode = 0.0, one_mode
        if one_mode:
            self._walk_outwards()
        else:
            self._cover_the_priors(may_ripple)
        self._refine()
        size = 2 * len(self.ridge.path.rest) + 3
        count = _SMOOTH_KNOTS if one_mode else _FIRST_POSITIONS
        count = min(count, self._affordable() * _GRADIENTS_PER_POSITION // size)
        if has_others and count > 2 and len(self.ridge.profile) > 2:
            # Flattened, so that tails and small modes get a knot too.
            scores = np.max([self._scores(question)[0] for question in questions], axis=0)
            levels = np.cumsum(np.exp(np.minimum(scores, 0) / 3))
            rows = np.searchsorted(levels, levels[-1] * np.arange(0.5, count) / count)
            self.ridge.correct(self.ridge.path.positions[np.unique(rows)])

    def _cover_the_priors(self, may_ripple: bool) -> None:
        self._extend(self._outwards(_FIRST_POSITIONS))
        self._extend(self._outwards(_MOST_POSITIONS, _FIRST_STEP, _FIRST_REACH))
        self._extend(np.concatenate([question.landmarks for question in self._questions]))
        if not all(map(self._only_falls, self._questions)):
            count = min(self._affordable() // 2, _MOST_POSITIONS)
            even = self._evenly(2 * count // 3) if may_ripple else np.empty(0)
            self._extend(np.append(self._outwards(count // 3), even))

    def _walk_outwards(self) -> None:
        """Ever further, on each side on which mass may still lie beyond the last position."""
        wanted, reach = self._outwards(_MOST_POSITIONS, _FIRST_STEP), 2 * _BULK_WIDTHS
        is_open: Array = np.ones(2, dtype=bool)
        distances = (wanted - self.ridge.origin[0]) / self.width
        while np.any(is_open) and reach < _FURTHER * max(np.abs(distances).max(), _BULK_WIDTHS):
            self._extend(
                wanted[np.where(distances < 0, *is_open) * (np.abs(distances) <= reach) > 0]
            )
            is_open = np.any([self._open_ends(x) for x in self._questions], axis=0)
            reach *= _FURTHER

    def _open_ends(self, question: Question) -> Array:
        """Whether either end would matter, if the remainder fell no further beyond it."""
        t, remainder = self.ridge.path.positions, floored(question.remainder(self.ridge))
        if len(t) < 3:
            return np.ones(2, dtype=bool)
        # One climb that fell short must not close an end.
        remainder[[0, -1]] = np.maximum(remainder[[0, -1]], remainder[[1, -2]])
        nodes, prior, values = self._tabulated(question, beyond=True)
        logs = log_masses(nodes, prior + np.interp(nodes, t, remainder))
        sides = np.array([nodes[1:] <= t[0], nodes[:-1] >= t[-1]])
        inside = np.where(sides.any(axis=0), -np.inf, logs)
        logs += _leverage(values[1:], normalise(inside)) - np.logaddexp.reduce(inside)
        return np.logaddexp.reduce(np.where(sides, logs, -np.inf), axis=1) > 2 * _RELEVANT

    def _affordable(self) -> int:
        return max(0, self._limit - self._evaluate.spent) // self._cost

    def _only_falls(self, question: Question) -> bool:
        """Whether the likelihood keeps falling on both sides, with no floor and no ripples.

        Each position is compared with the best of those one to two e-folds nearer to the top, since
        a climb that stopped early leaves a dip.
        """
        t, remainder = self.ridge.path.positions, floored(question.remainder(self.ridge))
        offsets, (low, high) = t - t[remainder.argmax()], question.even
        far = (np.abs(offsets) > _BULK_WIDTHS * self.width) & (low <= t) & (t <= high)
        with np.errstate(divide="ignore"):
            folds = np.log(offsets[far, None] / offsets)
        nearer = np.where((folds > 1) & (folds < 2), remainder, -np.inf).max(axis=1)
        falls = (remainder[far] < nearer - _LEAST_FALL) | (remainder[far] < LOG_ZERO / 2)
        return bool(falls.all()) and remainder.argmax() not in (0, len(t) - 1)

    def _outwards(self, count: int, step: float = _FINEST_STEP, reach: float = np.inf) -> Array:
        """Up to `count` positions within `reach` widths, each `step` e-folds beyond the last."""
        origin = self.ridge.origin[0]
        ends = min(q.nodes[0] for q in self._questions), max(q.nodes[-1] for q in self._questions)
        low, high = np.arcsinh((np.array(ends) - origin) / (3 * self.width))
        low, high = np.clip([low, high], -np.arcsinh(reach / 3), np.arcsinh(reach / 3))
        steps = np.linspace(low, high, int(np.clip(count, 3, max(3, (high - low) / step))))
        return np.clip(origin + 3 * self.width * np.sinh(steps), *ends)

    def _evenly(self, count: int) -> Array:
        """Positions evenly spaced in the parameter's own values, as aliases of a frequency are."""
        low, high = min(q.even[0] for q in self._questions), max(q.even[1] for q in self._questions)
        fine, value = np.linspace(low, high, 2001), self._questions[0].value
        values = value(fine)
        step = np.ptp(value(self.ridge.origin + np.array([-0.5, 0.5]) * self.width))
        needed = np.ptp(values) / step if step > 0 else 0
        self._coarseness = needed / max(count, 1)
        targets = np.linspace(values[0], values[-1], int(min(count, np.nan_to_num(needed) + 2)))
        sign = np.sign(values[-1] - values[0])
        return np.interp(sign * targets, sign * values, fine)

    def _extend(self, t: Array) -> None:
        self.ridge.extend(
            np.round(t) if self._discrete else t[np.isfinite(t)], self._floors, self._limit
        )

    def _floors(self) -> Array:
        """The profile below which each position would not matter under any of the priors."""
        lifts = []
        for scores, remainder in map(self._scores, self._questions):
            # What each stretch would score at a remainder of zero.
            level = np.pad(scores - np.maximum(remainder[1:], remainder[:-1]), 1, "edge")
            lifts.append(remainder + np.maximum(level[1:], level[:-1]))
        return self.ridge.profile - np.max(lifts, axis=0) - _OUT_OF_REACH

    def _tabulated(self, question: Question, beyond: bool = False) -> Array:
        """Rows: the question's nodes and the positions together, its log prior, and its values.

        The nodes that lie `beyond` the positions are left out, unless they are asked for.
        """
        t, known = self.ridge.path.positions, self._priors.get(question, np.empty((3, 0)))
        nodes = np.union1d(question.nodes if beyond else np.clip(question.nodes, t[0], t[-1]), t)
        if len(new := np.setdiff1d(nodes, known[0])):
            values = np.clip(np.nan_to_num(question.value(new)), -1e100, 1e100)
            known = np.hstack([known, [new, floored(question.log_prior(new)), values]])
            known = self._priors[question] = known[:, np.argsort(known[0])]
        return known[:, np.searchsorted(known[0], nodes)]

    def _scores(self, question: Question) -> tuple[Array, Array]:
        """Each stretch's largest possible log share of mass or variance, and the remainder."""
        t, remainder = self.ridge.path.positions, floored(question.remainder(self.ridge))
        nodes, prior, values = self._tabulated(question)
        logs = log_masses(nodes, prior + np.interp(nodes, t, remainder))
        total = np.logaddexp.reduce(logs)
        cells = log_masses(nodes, prior) + _leverage(values[1:], np.exp(logs - total))
        stretches = np.logaddexp.reduceat(cells, np.searchsorted(nodes, t[:-1]))
        return stretches + np.maximum(remainder[1:], remainder[:-1]) - total, remainder

    def _refine(self) -> None:
        for _ in range(_MOST_HALVINGS):
            t = self.ridge.path.positions
            if len(t) < 3:
                return
            needs: Array = np.max([self._needs(question) for question in self._questions], axis=0)
            wide = np.diff(t) > 1 if self._discrete else can_halve(t)
            if not self._affordable():
                # Beyond its allowance, a scan follows only what the draws cannot show.
                reach = _NEAR_WIDTHS * self.width
                wide &= self._drawn.searchsorted(t[:-1] + reach) <= self._drawn.searchsorted(
                    t[1:] - reach
                )
            split = np.flatnonzero((needs > _RELEVANT) & wide)
            # Half of what is left, so that the best candidates are followed to the end.
            room = min(max(self._affordable() // 2, 4), _MOST_POSITIONS)
            split = split[np.argsort(-needs[split])[:room]]
            if not len(split):
                return
            self._climb_below_cliffs(split)
            self._extend((t[split] + t[split + 1]) / 2)

    def _climb_below_cliffs(self, stretches: Array) -> None:
        """A stalled climb would feign a valley, and mislead each one that starts beside it."""
        rises = np.diff(floored(self._questions[0].remainder(self.ridge)))[stretches]
        if (steep := np.abs(rises) > _CLIFF).any() and len(self.ridge.path.rest):
            rows, sides = stretches + (rises < 0), np.where(rises < 0, -1, 1)
            self.ridge.climb_again(rows[steep], sides[steep], self._floors(), self._limit)

    def _needs(self, question: Question) -> Array:
        """For each stretch, the log of what it may hold, or -inf if it is known well enough."""
        scores, remainder = self._scores(question)
        path, t = self.ridge.path, self.ridge.path.positions
        share = (t[1:-1] - t[:-2]) / (t[2:] - t[:-2])
        error = np.abs(remainder[1:-1] - remainder[:-2] - share * (remainder[2:] - remainder[:-2]))
        # The climbs leave some noise, so only a clear bend of the ridge counts.
        error += np.square(path.bends(t)) / 8
        # Beside a climb that fell short, any position looks like a peak.
        doubtful = self.ridge.unfinished[:-2] | self.ridge.unfinished[2:]
        hope = np.minimum(_hidden_rises(t, remainder), np.where(doubtful, _HIDDEN_PEAK, np.inf))
        if self._has_one_mode:
            hope = np.minimum(hope, np.where(remainder[1:-1] == remainder.max(), np.inf, 0))
        error, hope = np.pad(np.nan_to_num(error), 1, "edge"), np.pad(hope, 1)
        rough = np.maximum(error[1:], error[:-1]) > _TOLERANCE
        return np.where(rough, scores + np.maximum(hope[1:], hope[:-1]), -np.inf)

    def is_too_coarse(self, question: Question) -> bool:
        """Whether there are several modes, and room for more between the positions."""
        if self._coarseness < _WIDEST_STEP or len(self.ridge.profile) < 3:
            return False
        scores, remainder = self._scores(question)
        # A climb that fell short leaves a dip, which is no valley.
        known = np.flatnonzero(~self.ridge.unfinished)
        peaks = known[find_peaks(remainder[known], prominence=VALLEY)[0]]
        return bool(np.count_nonzero(scores[peaks] > _RELEVANT) > 2)

    def table(self, question: Question) -> Table:
        t, remainder = self.ridge.path.positions, floored(question.remainder(self.ridge))
        nodes = np.union1d(question.nodes, np.clip(t, question.nodes[0], question.nodes[-1]))
        between = PchipInterpolator(t, remainder) if len(t) > 1 else lambda x: remainder + 0 * x

        def log_density(x: Array) -> Array:
            return question.log_prior(x) + between(np.clip(x, t[0], t[-1]))

        if self._discrete:
            # A whole number stands for all that rounds to it.
            nodes = np.union1d(nodes - 0.499, nodes + 0.499)
            return Table.through(nodes, floored(log_density(np.round(nodes))))
        return Table.through(*resolved(log_density, nodes))
