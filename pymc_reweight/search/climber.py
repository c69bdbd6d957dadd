"""Move and rescale many Gaussians at once, until each fits the density where it lies.

Each maximises the mean log density over its scatter plus its log volume, as variational inference
does. That estimates the log of the mass nearby, and has a peak even in the neck of a funnel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..proposals.gaussian import LowRankGaussian, positive_scale, with_factor
from .lbfgs import GAIN, climb
from .prober import Prober

# Above this many parameters, a matrix for each scan costs too much time.
_DENSE_DIMENSION = 300
_ROUNDS = 3
# A scale is widened at most ten-fold at a time, since a small curvature may be only local.
_LEAST_CURVATURE = 0.01
# The curvature of a scatter that is twice as wide as it should be.
_TOO_WIDE = 4.0


@dataclass
class Fits:
    """Gaussians about `points` (n, D), whose scatter is the climber's times exp(`log_scales`).

    `heights` estimate their log masses, and are only lower bounds where a climb is `unfinished`.
    `slopes` and `curvatures` are those of the log density, in each Gaussian's own sds.
    """

    points: Array
    log_scales: Array
    heights: Array
    slopes: Array
    curvatures: Array
    unfinished: Array

    @property
    def can_rescale(self) -> Array:
        """Which would gain by that."""
        return (self.curvatures - 1 - np.log(self.curvatures)).sum(axis=1) / 2 > 5 * GAIN


class Climber:
    """It moves `columns`. Their `residuals` (n, R) in some draws give the shape of the scatter."""

    def __init__(self, evaluate: Prober, columns: Array, residuals: Array) -> None:
        self._evaluate, self.columns, size = evaluate, columns, len(columns)
        scale = positive_scale(residuals.std(axis=0), evaluate.safe[0, columns])
        self.spread = replace(LowRankGaussian.standard(size), scale=scale)
        # One fixed direction, taken both ways, stands for the scatter. A draw's own residual has
        # the correlations that a diagonal lacks.
        self._probe, groups = residuals[0] / scale, np.zeros(size)
        most = min(_DENSE_DIMENSION, len(np.unique(residuals[:, :1])) / 3)
        self.is_dense = 0 < size <= most and bool(np.ptp(residuals, axis=0).all())
        if self.is_dense:
            self.spread = with_factor(np.zeros(size), residuals / len(residuals) ** 0.5)
            self._probe = np.random.default_rng(0).choice([-1.0, 1.0], size)
            groups = evaluate.owners[columns]
        # The elements of a variable share one scale.
        members = np.unique(groups)[:, None] == groups
        self._averages = (members / members.sum(axis=1, keepdims=True)).T, members
        unscaled = np.zeros((1, size))
        if self.is_dense and self.at(evaluate.safe, unscaled).curvatures.max() > _TOO_WIDE:
            # Draws of a curved ridge scatter more widely than its Hessian at one of them allows.
            curvatures, axes = np.linalg.eigh(self._hessians(evaluate.safe, unscaled)[0])
            factor = self.spread.colour((axes / np.sqrt(np.maximum(curvatures, 1))).T)
            self.spread = with_factor(self.spread.mean, factor)

    def _hessians(self, points: Array, log_scales: Array) -> Array:
        """Those of minus the log density, over one sd of each Gaussian, and in those units."""
        steps = np.zeros((len(points), len(self.columns), points.shape[1]))
        axes = self.spread.colour(np.eye(len(self.columns)))
        steps[..., self.columns] = np.exp(log_scales)[:, None] * axes
        around = np.concatenate([*(points[:, None] + steps), *(points[:, None] - steps)])
        ahead, behind = self._evaluate.with_slopes(around)[1].reshape(2, *steps.shape)
        found = np.clip(np.nan_to_num((behind - ahead) @ steps.mT), -1e12, 1e12)
        return (found + found.mT) / 4

    def corrections(self, points: Array, log_scales: Array) -> Array:
        """What Laplace's estimate, which sees correlations change, adds to each height, or NaN."""
        volumes = log_scales - np.log(np.linalg.eigvalsh(self._hessians(points, log_scales))) / 2
        heights = self._evaluate(points).values[:, 0] + volumes.sum(axis=1)
        return heights - self.at(points, log_scales).heights

    def _scatter(self, points: Array, log_scales: Array) -> Array:
        offsets = np.zeros(points.shape)
        offsets[:, self.columns] = np.exp(log_scales) * self.spread.colour(self._probe[None])
        return np.vstack([points + offsets, points - offsets])

    def at(self, points: Array, log_scales: Array) -> Fits:
        unfinished = np.zeros(len(points), dtype=bool)
        if not len(self.columns):
            heights = self._evaluate(points).values[:, 0]
            return Fits(points, log_scales, heights, log_scales, log_scales, unfinished)
        values, gradients = self._evaluate.with_slopes(self._scatter(points, log_scales))
        scaled = np.exp(log_scales) * gradients[:, self.columns].reshape(2, len(points), -1)
        ahead, behind = self.spread.colour_transposed(scaled)
        # Where the scales are far off, the other variables can swamp a curvature's sign.
        bends = np.abs((behind - ahead) * self._probe / 2 @ self._averages[0]) @ self._averages[1]
        curvatures = np.where((bends > 0) & (bends < 1e200), np.maximum(bends, _LEAST_CURVATURE), 1)
        heights = values.reshape(2, -1).mean(axis=0) + log_scales.sum(axis=1)
        return Fits(points, log_scales, heights, (ahead + behind) / 2, curvatures, unfinished)

    def attempt(self, fits: Fits, rows: Array, points: Array, log_scales: Array) -> Fits:
        """Try other Gaussians in place of those in `rows`, and keep each that is better."""
        found = self.at(points, log_scales)
        better = found.heights > fits.heights[rows]
        for name, column in vars(fits).items():
            column[rows[better]] = getattr(found, name)[better]
        return found

    def settle(
        self,
        fits: Fits,
        floors: Array | float = -np.inf,
        limit: float = np.inf,
        goes_on: Callable[[Array], Array] = lambda points: np.ones(len(points), dtype=bool),
    ) -> Fits:
        """Improve `fits` in place, while each is at a point from which it `goes_on`.

        One that cannot reach its floor gets less work. No further round starts once the
        evaluations spent have passed `limit`.
        """
        rows, floors = np.arange(len(fits.points)), np.broadcast_to(floors, fits.heights.shape)
        for _ in range(_ROUNDS):
            if len(some := rows[fits.can_rescale[rows]]):
                log_scales = fits.log_scales[some] - np.log(fits.curvatures[some]) / 2
                self.attempt(fits, some, fits.points[some], log_scales)
            fits.unfinished[rows] = self._climb(fits, rows, floors[rows], goes_on)
            is_open = (fits.heights > floors) & goes_on(fits.points)
            rows = np.flatnonzero((fits.can_rescale | fits.unfinished) & is_open)
            if self._evaluate.spent > limit:
                break
        if shortfall := self._evaluate.shortfall:
            found = self._evaluate.guarded(shortfall, self._scatter(fits.points, fits.log_scales))
            fits.heights += found.reshape(2, -1).mean(axis=0)
        return fits

    def _climb(
        self, fits: Fits, rows: Array, floors: Array, goes_on: Callable[[Array], Array]
    ) -> Array:
        starts, log_scales = fits.points[rows], fits.log_scales[rows]

        def objective(some: Array, z: Array) -> tuple[Array, Array]:
            points = starts[some]
            points[:, self.columns] += np.exp(log_scales[some]) * self.spread.colour(z)
            found = self.attempt(fits, rows[some], points, log_scales[some])
            return found.heights, found.slopes * goes_on(points)[:, None]

        return climb(objective, fits.heights[rows], fits.slopes[rows], floors)
