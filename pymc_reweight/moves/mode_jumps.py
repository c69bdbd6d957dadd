"""A Markov kernel that jumps between modes which the particles already occupy.

No scan finds the modes of a parameter whose prior is unchanged, as when its sign is free. Here each
mode gets a Student t, and proposals come from their mixture.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..proposals.base import Proposal
from ..proposals.gaussian import LowRankGaussian, StudentT, positive_scale
from ..proposals.mixture import Mixture
from .markov import metropolis
from .particles import Evaluator, Particles
from .ridges import has_modes, widest_valley

# With more parameters, or fewer distinct points for each, a fitted t is too rough to be accepted.
_MOST_PARAMETERS, _POINTS_PER_PARAMETER = 30, 5
# A group is split in two this many times over, into at most eight.
_MOST_SPLITS = 3
# A mode too small to show as a valley lies beyond an empty stretch of this many sds of either side.
_EMPTY_SDS = 4.0
_FREEDOM = 8.0


class ModeJump:
    """`columns` are those whose modes no other kernel crosses."""

    def __init__(self, evaluate: Evaluator, columns: Array) -> None:
        self._evaluate, self._columns = evaluate, np.flatnonzero(columns & ~evaluate.discrete)
        self._proposal: Proposal | None = None

    def fit(self, particles: Particles) -> None:
        x, self._proposal = particles.points, None
        if self._evaluate.discrete.any() or x.shape[1] > _MOST_PARAMETERS:
            return
        if len(groups := self._groups(x, _MOST_SPLITS)) > 1:
            largest = max(groups, key=len)
            parts = [StudentT(_gaussian_of(group, largest), _FREEDOM) for group in groups]
            # A small mode may be small only because its particles have lagged.
            self._proposal = Mixture(parts, np.full(len(parts), 1 / len(parts)))

    def sees_modes(self, particles: Particles) -> bool:
        return len(self._groups(particles.points, 1)) > 1

    def _groups(self, x: Array, splits: int) -> list[Array]:
        if not splits or len(x) < _fewest(x) or (cut := _cut(x[:, self._columns])) is None:
            return [x]
        below = x[:, self._columns[cut[0]]] < cut[1]
        return self._groups(x[below], splits - 1) + self._groups(x[~below], splits - 1)

    def sweep(self, particles: Particles, beta: float, rng: np.random.Generator) -> Particles:
        if (proposal := self._proposal) is None:
            return particles
        points = proposal.sample(len(particles.points), rng)
        correction = proposal.logpdf(particles.points) - proposal.logpdf(points)
        return metropolis(particles, self._evaluate(points), beta, correction, rng)[0]


def _fewest(x: Array) -> int:
    return _POINTS_PER_PARAMETER * (x.shape[1] + 1)


def _cut(x: Array) -> tuple[int, float] | None:
    """A column of `x`, and a value in it that parts two modes."""
    ordered = np.sort(x, axis=0)
    gaps = np.diff(ordered, axis=0)
    for column, row in enumerate(gaps.argmax(axis=0)):
        sides = np.split(ordered[:, column], [row + 1])
        # A lone point is most often in a tail.
        if min(map(len, sides)) > 1 and gaps[row, column] > _EMPTY_SDS * max(map(np.std, sides)):
            return column, float(ordered[row : row + 2, column].mean())
    valleys = np.flatnonzero(has_modes(x))
    return (int(valleys[0]), widest_valley(x[:, valleys[0]])) if len(valleys) else None


def _gaussian_of(group: Array, largest: Array) -> LowRankGaussian:
    """A group with too few points for a shape of its own borrows the scales of the `largest`."""
    if len(np.unique(group, axis=0)) >= _fewest(group):
        return LowRankGaussian.fit(group, rank="full", standardise=True)
    scale = positive_scale(largest.std(axis=0), largest.mean(axis=0))
    return replace(LowRankGaussian.standard(len(scale)), mean=group.mean(axis=0), scale=scale)
