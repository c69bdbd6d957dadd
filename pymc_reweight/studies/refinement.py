"""Add points to a curve of probabilities wherever it could still cross a level.

The square roots of a posterior's weights are a unit vector. No probability p can change
arcsin(sqrt(p)) by more than the angle between two such vectors, which is Bhattacharyya's. So a
stretch of t holds no crossing if the posterior's path along it is too short, or too straight, to
reach the level. Any other stretch is split. That takes only weights, on draws that are at hand. A
point is answered in full only if weights cannot tell its side, or the curve would mislead without
it.
"""

from collections import deque
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Array, kish_ess
from ..weights.container import normalise
from .axis_scale import AxisScale
from .family_curve import FamilyCurve, Sample

_MOST_SPLITS = 600
# Below this ESS, weights only hint at a probability.
_LEAST_ESS = 30.0
# Two steps that are this much longer than the direct way may hide a longer detour.
_DETOUR = 1.3
# In radians: the longest step whose bend can be judged, and the most that a plot may be off.
_LONGEST_STEP, _PLOT_TOLERANCE = 0.5, 0.15
# As a share of the distance to 0 or to a bound: a change within a shorter stretch is a jump.
_RESOLUTION = 1e-6
# Nearer to 0 than this, t is split only where the posterior is seen to move.
_NEAR_ZERO = 1e-3


class _Point(NamedTuple):
    """How far arcsin(sqrt(p)) is above that of the level, and the ESS behind it."""

    gap: float
    ess: float

    @property
    def error(self) -> float:
        return 0.5 / np.sqrt(max(self.ess, _LEAST_ESS))

    def agrees_with(self, other: "_Point") -> bool:
        return bool(abs(self.gap - other.gap) < 4 * np.hypot(self.error, other.error))


class Refinement:
    """The stretches of a curve that are still `open`, and the points that were looked at."""

    def __init__(self, curve: FamilyCurve, level: float) -> None:
        self._curve, self._level = curve, _angle_of(level)
        self._points: dict[float, _Point] = {}
        self._answer([])
        self._bounds = min(self._points), max(self._points)
        self.open = deque(pairwise(sorted(self._points)))

    def run(self) -> AxisScale:
        """Refine the curve, and give the scale that suits it."""
        for _ in range(_MOST_SPLITS):
            if self.open:
                self._split(*self.open.popleft())
        t = np.array(sorted(t for t, point in self._points.items() if point.ess))
        scale = AxisScale.of_curve(t, np.array([self._points[each].gap for each in t]))
        while (missing := self._most_missed(scale)) is not None:
            self._answer([missing])
        return scale

    def _answer(self, values: list[float]) -> None:
        self._curve.answer(values)
        for t, p, ess in self._curve.table[["probability", "ess"]].itertuples():
            self._points[t] = _Point(_angle_of(p) - self._level, ess)

    def _seen_by(self, sample: Sample, t: float) -> _Point:
        if not (w := _weights(sample, t)).any():
            return _Point(np.nan, 0.0)
        return _Point(_angle_of(w[sample.holds].sum()) - self._level, kish_ess(w))

    def _split(self, left: float, right: float) -> None:
        if (middle := _middle(left, right, *self._bounds)) is None:
            return
        samples, ends = self._curve.samples, (self._points[left], self._points[right])
        nearest = max(t for t in samples if t <= left), min(t for t in samples if t >= right)
        # Draws that are wrong about both ends say nothing about what lies between them.
        useful = [
            sample
            for sample in dict.fromkeys([self._curve.old, *(samples[t] for t in nearest)])
            if any(self._seen_by(sample, t).agrees_with(self._points[t]) for t in (left, right))
        ]
        seen = [point for sample in useful if (point := self._seen_by(sample, middle)).ess]
        sound = [point for point in seen if point.ess >= _LEAST_ESS]
        if sound and all(a.agrees_with(b) for a, b in combinations(sound, 2)):
            self._points[middle] = max(sound, key=lambda point: point.ess)
        elif len({point.gap > 0 for point in (*ends, *(sound or seen))}) == 1 and not any(
            _turns_back(sample, left, middle, right) for sample in useful
        ):
            self._points[middle] = _Point(min((p.gap for p in (*ends, *sound)), key=abs), 0.0)
        else:
            # Where draws disagree, an end that came from their weights may be the one at fault.
            self._answer([middle, left, right] if sound else [middle])
            self.open += [(left, middle), (middle, right)]
            return
        # Draws that all agree on the conclusion can show no crossing, however they are weighted.
        paths = [_Path.of(each, left, middle, right) for each in useful if np.ptp(1 * each.holds)]
        for k, half in enumerate([(left, middle), (middle, right)]):
            start, end = (self._points[t] for t in half)
            if self._spans_decades(*half) or any(path.may_cross(k, start, end) for path in paths):
                self.open.append(half)

    def _spans_decades(self, left: float, right: float) -> bool:
        """Whether a whole bump in the log of t could lie between the two, and leave no trace."""
        near, far = sorted((left, right), key=abs)
        return abs(far) > _NEAR_ZERO * min(1.0, np.ptp(self._bounds)) and near / far < 0.09

    def _most_missed(self, scale: AxisScale) -> float | None:
        """The point that a line through the full answers misses most, if that matters."""
        answered = sorted(self._curve.samples)
        rest = [t for t, p in self._points.items() if p.ess and t not in self._curve.samples]
        if not rest:
            return None
        gaps, errors = np.transpose([(self._points[t].gap, self._points[t].error) for t in rest])
        known = [self._points[t].gap for t in answered]
        line = np.interp(scale.place(rest), scale.place(answered), known)
        allowed = np.maximum(np.minimum(0.7 * np.abs(gaps), _PLOT_TOLERANCE), 1.5 * errors)
        misses = np.abs(gaps - line) / allowed
        return rest[misses.argmax()] if misses.max() > 1 else None


class _Path(NamedTuple):
    """The angles between three posteriors: from each to the next, and from first to last."""

    steps: tuple[float, float]
    direct: float

    @classmethod
    def of(cls, sample: Sample, *values: float) -> "_Path":
        a, b, c = (np.sqrt(_weights(sample, t)) for t in values)
        first, second, direct = 2 * np.arcsin(np.linalg.norm([a - b, b - c, a - c], axis=1) / 2)
        return cls((first, second), direct)

    def may_cross(self, k: int, start: _Point, end: _Point) -> bool:
        """Whether step `k` could hold a crossing that its ends do not show."""
        length, error = sum(self.steps), min(start.error, end.error)
        if length > _DETOUR * self.direct + 1e-7:
            return True
        shorter, longer = sorted(self.steps)
        if shorter < 0.25 * longer and self.steps[k] == longer:
            # The split fell next to one end, so it showed nothing of the way between them.
            return bool(longer > 1e-4)
        # An angle stops at pi / 2 however long the path. This is its length if a normal is shifted.
        travelled = np.sqrt(-2 * np.log(max(np.cos(self.steps[k]), 1e-300)))
        if _DETOUR * travelled < abs(start.gap) + abs(end.gap) + error:
            # Across the level, that leaves no room to go and come back either.
            return False
        if shorter < 0.25 * longer or longer > _LONGEST_STEP:
            return True
        # A smooth path strays from each step a quarter as far as from the direct way. Allow half.
        bend = np.sqrt(max(length**2 - self.direct**2, 0)) / 2
        room = min(abs(start.gap), abs(end.gap)) if start.gap * end.gap > 0 else 0.0
        return bool(bend / 2 > room + error)


def _angle_of(probability: float) -> float:
    return float(np.arcsin(np.sqrt(np.clip(probability, 0, 1))))


def _weights(sample: Sample, t: float) -> Array:
    logs = sample.log_weights_at(t)
    return normalise(logs) if np.isfinite(logs).any() else np.zeros(len(logs))


def _turns_back(sample: Sample, *values: float) -> bool:
    """Whether the second step favours the draws that the first one did not."""
    logs = np.array([sample.log_weights_at(t) for t in values])
    steps = np.diff(logs[:, np.isfinite(logs).all(axis=0)], axis=0)
    return bool(steps.shape[1] > 1 and np.cov(steps)[0, 1] < -1e-12)


def _middle(left: float, right: float, low: float, high: float) -> float | None:
    """Where to split a stretch, by orders of magnitude if it spans them. None if too short."""
    near, far = sorted((left, right), key=abs)
    room = min(abs(far), right - low, high - left)
    if right - left < max(_RESOLUTION * room, 1e-14 * abs(far), 1e-12 * min(1.0, high - low)):
        return None
    if left < 0 < right:
        # Just off 0, where a scale has no density.
        return far / 1000
    if near == 0:
        return far / 10
    return float(near * np.sqrt(far / near)) if far / near > 2 else (left + right) / 2
