"""Jumps between modes that the particles already occupy.

Each mode gets a Gaussian, and a particle goes to the same place in another's. Unlike a fresh draw
from that Gaussian, this is accepted in any dimension if the two modes have like shapes.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...proposals.gaussian import LowRankGaussian, positive_scale
from ..cloud import has_modes, widest_valley
from ..particles import Evaluator, Particles
from .base import metropolis

# With fewer distinct points than this for each parameter, a mode's covariance is too rough.
_POINTS_PER_PARAMETER = 5
# Fewer points than this are most often a tail, and no mode.
_FEWEST_POINTS, _FEWEST_FOR_A_VALLEY = 8, 200
# A group is split in two this many times over, into at most eight.
_MOST_SPLITS = 3
# A mode too small to show as a valley lies beyond an empty stretch of this many sds of either side.
_EMPTY_SDS = 4.0


class ModeJump:
    """It moves `columns`. A whole number counts as spread evenly over all that rounds to it."""

    def __init__(self, columns: Array, discrete: Array) -> None:
        self._columns, self._discrete = np.flatnonzero(columns), discrete
        self.modes: list[LowRankGaussian] = []
        self._remembered: list[LowRankGaussian] = []

    def _spread_out(self, points: Array, rng: np.random.Generator) -> Array:
        x, whole = points[:, self._columns], self._discrete[self._columns]
        x[:, whole] += rng.uniform(-0.5, 0.5, (len(x), whole.sum()))
        return x

    def adapt(self, particles: Particles) -> None:
        x, slopes = self._spread_out(particles.points, np.random.default_rng(0)), None
        groups = _groups(x, np.arange(len(x)), _MOST_SPLITS)
        if len(groups) == 1 and not self._remembered:
            self.modes = []
            return
        if particles.gradients is not None and not self._discrete.any():
            slopes = particles.gradients[:, self._columns]
        usual = x[max(groups, key=len)]
        self.modes = [_gaussian_of(x, slopes, rows, usual) for rows in groups]
        if self._remembered:
            centres = np.array([mode.mean for mode in self.modes])
            refitted = set(_nearest(self._remembered, centres))
            self.modes += [mode for k, mode in enumerate(self._remembered) if k not in refitted]

    def remember(self) -> None:
        """Keep the present modes, though so few particles may stay in one that it goes unseen."""
        self._remembered = self.modes

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        if len(self.modes) < 2:
            return particles
        x, points = self._spread_out(particles.points, rng), particles.points.copy()
        # Staying is one of the choices, since a certain swap between equal modes would never mix.
        start, end = _nearest(self.modes, x), rng.integers(len(self.modes), size=len(x))
        with np.errstate(all="ignore"):
            for k, mode in enumerate(self.modes):
                x[start == k] = mode.whiten(x[start == k]) if (start == k).any() else 0
            for k, mode in enumerate(self.modes):
                x[end == k] = mode.mean + mode.colour(x[end == k])
            can_return = _nearest(self.modes, np.nan_to_num(x)) == end
        volumes = np.array([mode.half_log_determinant for mode in self.modes])
        points[:, self._columns] = np.where(self._discrete[self._columns], np.round(x), x)
        correction = np.where(can_return, volumes[end] - volumes[start], -np.inf)
        return metropolis(particles, evaluate(points), correction, rng)[0]


def _nearest(modes: list[LowRankGaussian], x: Array) -> Array:
    return np.argmax([mode.logpdf(x) for mode in modes], axis=0)


def _groups(x: Array, rows: Array, splits: int) -> list[Array]:
    if not splits or len(rows) < 4 * _FEWEST_POINTS or (cut := _cut(x[rows])) is None:
        return [rows]
    below = x[rows, cut[0]] < cut[1]
    return _groups(x, rows[below], splits - 1) + _groups(x, rows[~below], splits - 1)


def _cut(x: Array) -> tuple[int, float] | None:
    """A column of `x`, and a value in it that parts two modes."""
    ordered = np.sort(x, axis=0)
    gaps = np.diff(ordered, axis=0)
    rows = gaps.argmax(axis=0)
    for column in np.flatnonzero(np.minimum(rows + 1, len(gaps) - rows) >= _FEWEST_POINTS):
        sides = np.split(ordered[:, column], [(row := rows[column]) + 1])
        if gaps[row, column] > _EMPTY_SDS * max(map(np.std, sides)):
            return int(column), float(ordered[row : row + 2, column].mean())
    # Valleys show in few points by chance, and in repeated ones.
    distinct = x[np.unique(x[:, 0], return_index=True)[1]]
    if len(distinct) < _FEWEST_FOR_A_VALLEY or not len(
        found := np.flatnonzero(has_modes(distinct))
    ):
        return None
    return int(found[0]), widest_valley(distinct[:, found[0]])


def _gaussian_of(x: Array, slopes: Array | None, rows: Array, usual: Array) -> LowRankGaussian:
    """A group with too few points for a shape of its own borrows the scales of `usual` ones."""
    distinct, dimension = len(np.unique(x[rows, 0])), x.shape[1]
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        if slopes is not None and distinct >= _FEWEST_POINTS:
            found = LowRankGaussian.from_gradients(x[rows], slopes[rows])
            if np.isfinite(found.half_log_determinant + found.mean.sum()):
                return found
        if distinct >= _POINTS_PER_PARAMETER * (dimension + 1):
            return LowRankGaussian.fit(x[rows], rank="full", standardise=True)
    scale = positive_scale(usual.std(axis=0), usual.mean(axis=0))
    return replace(LowRankGaussian.standard(dimension), mean=x[rows].mean(axis=0), scale=scale)
