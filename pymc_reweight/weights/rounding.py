"""Rounded samples spread out again, so that they stand for a continuous law.

Rounding leaves the share of samples in each cell as it was. Within its cell, a sample is placed by
a density that slopes as the neighbouring cells' shares do. Even spreading would add to the
variance, and blur a strong correlation.
"""

import numpy as np
from scipy.special import ndtr, ndtri

from ..arrays import Array
from ..distributions.grids import is_on_grid

# With more distinct values than this share, the cells are too fine to show.
_MOSTLY_DISTINCT = 0.9
# Beyond this share in one cell, the spread of the samples is a guess.
_FULLEST_CELL = 0.7
# Cells lighter than this blur no correlation.
_LIGHT_CELL = 0.01
# The density changes across one cell by at most exp of this.
_STEEPEST = 6.0
_SWEEPS, _MOST_SWEPT_VALUES = 60, 10**7


def is_rounded(column: Array) -> bool:
    values = np.unique(column)
    return len(values) < _MOSTLY_DISTINCT * len(column) and is_on_grid(values)


def is_continuous(column: Array) -> bool:
    return bool((column % 1).any()) and not is_rounded(column)


class _Cells:
    """The intervals from which one column's values were rounded."""

    def __init__(self, column: Array, weights: Array, lower: float, upper: float) -> None:
        values, self.of_row = np.unique(column, return_inverse=True)
        self.mass = np.bincount(self.of_row, weights)
        if len(values) < 3 or self.mass.max() > _FULLEST_CELL:
            raise ValueError(
                f"the samples are rounded too coarsely for a continuous variable: "
                f"{self.mass.max():.0%} of them are {values[self.mass.argmax()]:g}. Give more "
                "digits, or a distribution"
            )
        gaps = np.diff(values)
        # A gap that is wider than those on both sides spans cells without samples.
        around = np.pad(gaps, 1, mode="reflect")
        reach = np.pad(np.minimum(gaps, np.maximum(around[:-2], around[2:])), 1, mode="edge") / 2
        self.left = np.maximum(values - reach[:-1], np.minimum(lower, values))
        self.width = np.minimum(values + reach[1:], np.maximum(upper, values)) - self.left
        slopes = np.gradient(np.log(self.mass / self.width), self.left + self.width / 2)
        self.tilt = np.clip(slopes * self.width, -_STEEPEST, _STEEPEST)
        self.below = np.cumsum(self.mass) - self.mass

    def evenly(self, weights: Array, rng: np.random.Generator) -> Array:
        """For each row, a share of its cell's mass. Those of a cell are evenly spaced."""
        order = np.lexsort((rng.random(len(weights)), self.of_row))
        levels = np.empty(len(weights))
        levels[order] = np.cumsum(weights[order]) - weights[order] / 2
        return self.shares_at(levels)

    def shares_at(self, levels: Array) -> Array:
        shares = (levels - self.below[self.of_row]) / np.maximum(self.mass[self.of_row], 1e-300)
        return np.clip(shares, 1e-6, 1 - 1e-6)

    def scores(self, shares: Array | float) -> Array:
        levels = self.below[self.of_row] + shares * self.mass[self.of_row]
        return ndtri(np.clip(levels, 1e-9, 1 - 1e-9))

    def values(self, shares: Array) -> Array:
        tilt = np.where(np.abs(self.tilt) < 1e-6, 1e-6, self.tilt)[self.of_row]
        place = np.log1p(shares * np.expm1(tilt)) / tilt
        return self.left[self.of_row] + place * self.width[self.of_row]


def unrounded(
    x: Array, weights: Array, bounds: tuple[Array, Array], columns: Array | None = None
) -> Array:
    """`x` (m, d) with its rounded columns, or those among `columns`, spread within `bounds`."""
    lower, upper = (np.broadcast_to(bound, x.shape[1:]) for bound in bounds)
    chosen = range(x.shape[1]) if columns is None else np.flatnonzero(columns).tolist()
    cells = {k: _Cells(x[:, k], weights, lower[k], upper[k]) for k in chosen if is_rounded(x[:, k])}
    if not cells:
        return x
    rng = np.random.default_rng(0)
    shares = {k: cell.evenly(weights, rng) for k, cell in cells.items()}
    coarse = {k: cell for k, cell in cells.items() if cell.mass.max() > _LIGHT_CELL}
    if coarse and 1 < x.shape[1] < len(x) / 4:
        shares |= _with_dependence(x, weights, coarse, shares, rng)
    x = x.copy()
    for k, cell in cells.items():
        x[:, k] = cell.values(shares[k])
    return x


def _with_dependence(
    x: Array,
    weights: Array,
    cells: dict[int, _Cells],
    shares: dict[int, Array],
    rng: np.random.Generator,
) -> dict[int, Array]:
    """Places within the cells that follow a Gaussian copula, fitted as they are drawn."""
    z = np.empty_like(x)
    for k, column in enumerate(x.T):
        order = np.lexsort((rng.random(len(x)), column))
        levels = np.cumsum(weights[order]) - weights[order] / 2
        z[order, k] = ndtri(np.clip(levels, 1e-9, 1 - 1e-9))
    edges = {k: (cell.scores(0.0), cell.scores(1.0)) for k, cell in cells.items()}
    for k, cell in cells.items():
        z[:, k] = cell.scores(shares[k])
    for _ in range(int(np.clip(_MOST_SWEPT_VALUES / (len(x) * len(cells)), 5, _SWEEPS))):
        precision = np.linalg.inv((z.T * weights) @ z + 1e-6 * np.eye(x.shape[1]))
        for k, (low, high) in edges.items():
            mean, sd = z[:, k] - z @ precision[k] / precision[k, k], precision[k, k] ** -0.5
            start, stop = ndtr((low - mean) / sd), ndtr((high - mean) / sd)
            level = np.clip(start + rng.random(len(x)) * (stop - start), 1e-15, 1 - 1e-15)
            z[:, k] = np.clip(mean + sd * ndtri(level), low, high)
    return {k: cell.shares_at(ndtr(z[:, k])) for k, cell in cells.items()}
