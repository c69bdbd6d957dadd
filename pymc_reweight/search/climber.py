"""Move and rescale many Gaussians at once, until each fits the density where it lies.

Each maximises the mean log density over its scatter plus its log volume, as variational inference
does. That estimates the log of the mass nearby, and has a peak even in the neck of a funnel.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..proposals.gaussian import LowRankGaussian, positive_scale, with_factor
from .lbfgs import climb
from .prober import Prober
from .tables import LOG_ZERO

# Above this many parameters, a matrix for each scan costs too much time.
_DENSE_DIMENSION = 300
_ROUNDS = 3
# A scale is widened at most ten-fold at a time, since a small curvature may be only local.
_LEAST_CURVATURE = 0.01
# The curvature of a scatter that is twice as wide as it should be.
_TOO_WIDE = 4.0
# The fewest points that span a plane. A pair can be laid along a ridge, and feign a peak.
_CORNERS = 3


@dataclass
class Fits:
    """Gaussians about `points` (n, D), whose scatter is the climber's times exp(`log_scales`).

    `heights` estimate their log masses, and are only lower bounds where a climb is `unfinished`.
    `slopes` are the mean gradients over the scatter. `curvatures` are 1 where a scale is right.
    """

    points: Array
    log_scales: Array
    heights: Array
    slopes: Array
    curvatures: Array
    unfinished: Array

    @property
    def rescaling(self) -> Array:
        """The change of `log_scales` that would be right if the variables were independent."""
        # Where the scales are far off, the other variables can swamp a curvature's sign.
        bends = np.abs(self.curvatures)
        usable = (bends > 0) & (bends < 1e200)
        return -np.log(np.where(usable, np.maximum(bends, _LEAST_CURVATURE), 1)) / 2

    @property
    def can_rescale(self) -> Array:
        """Which are so far off in scale that a climb would be slow."""
        return np.abs(self.rescaling).max(axis=1, initial=0) > np.log(_TOO_WIDE) / 2


class Climber:
    """It moves `columns`. Their `residuals` (n, R) in some draws give the shape of the scatter."""

    def __init__(self, evaluate: Prober, columns: Array, residuals: Array) -> None:
        self._evaluate, self.columns, size = evaluate, columns, len(columns)
        scale = positive_scale(residuals.std(axis=0), evaluate.safe[0, columns])
        most = min(_DENSE_DIMENSION, len(np.unique(residuals[:, :1])) / 3)
        self.is_dense = 0 < size <= most and bool(np.ptp(residuals, axis=0).all())
        # The elements of a variable share one scale.
        groups = evaluate.owners[columns] if self.is_dense else np.zeros(size)
        self._members = (np.unique(groups)[:, None] == groups).astype(float)
        if not self.is_dense:
            # Draws' own residuals have the correlations that a diagonal lacks.
            plane = residuals[[0, len(residuals) // 2]] / scale
            self._use(replace(LowRankGaussian.standard(size), scale=scale), plane)
            return
        rng = np.random.default_rng(0)
        signs = rng.choice([-1.0, 1.0], size)
        plane = np.stack([signs, signs * rng.permutation((-1.0) ** np.arange(size))])
        self._use(with_factor(np.zeros(size), residuals / len(residuals) ** 0.5), plane)
        unscaled = np.zeros((1, size))
        if self.at(evaluate.safe, unscaled).curvatures.max() > _TOO_WIDE:
            # Draws of a curved ridge scatter more widely than its Hessian at one of them allows.
            curvatures, axes = np.linalg.eigh(self._hessians(evaluate.safe, unscaled)[0])
            factor = self.spread.colour((axes / np.sqrt(np.maximum(curvatures, 1))).T)
            self._use(with_factor(self.spread.mean, factor), plane)

    def _use(self, spread: LowRankGaussian, plane: Array) -> None:
        """A few points on a circle in `plane` (2, R), which is in sds, stand for the scatter."""
        self.spread, (count, size) = spread, self._members.shape
        angles = np.linspace(0, 2 * np.pi, _CORNERS if size > 1 else 2, endpoint=False)
        self._offsets = spread.colour(np.column_stack([np.cos(angles), np.sin(angles)]) @ plane)
        # A climb's steps in the log scales: along each, the height of `spread` itself bends by 1.
        parts = [spread.whiten(self._offsets * row) for row in self._members]
        flat = np.reshape(parts, (count, self._offsets.size))
        bends = flat @ flat.T / len(angles) + np.diag(self._members.sum(axis=1))
        curvatures, axes = np.linalg.eigh(bends)
        self._stretches = (axes / np.sqrt(curvatures)).T @ self._members

    def _hessians(self, points: Array, log_scales: Array) -> Array:
        """Those of minus the log density, over one sd of each Gaussian, and in those units."""
        steps = np.exp(log_scales)[:, None] * self.spread.colour(np.eye(len(self.columns)))
        around = np.tile(points[:, None], (2, 1, len(self.columns), 1))
        around[..., self.columns] += [steps, -steps]
        slopes = self._evaluate.with_slopes(around.reshape(-1, points.shape[1]), self.columns)[1]
        ahead, behind = slopes.reshape(2, *steps.shape)
        found = np.clip(np.nan_to_num((behind - ahead) @ steps.mT), -1e12, 1e12)
        return (found + found.mT) / 4

    def laplace(self, points: Array, log_scales: Array) -> tuple[Array, Array, Array]:
        """What Laplace's estimate, which sees correlations change, adds to each height, or NaN.

        Also the eigenvalues and eigenvectors of each Hessian, in the Gaussian's own sds.
        """
        curvatures, axes = np.linalg.eigh(self._hessians(points, log_scales))
        volumes = log_scales - np.log(curvatures) / 2
        heights = self._evaluate(points).values[:, 0] + volumes.sum(axis=1)
        return heights - self.at(points, log_scales).heights, curvatures, axes

    def _scatter(self, points: Array, log_scales: Array) -> Array:
        scattered = np.tile(points, (len(self._offsets), 1, 1))
        scattered[..., self.columns] += np.exp(log_scales) * self._offsets[:, None]
        return scattered.reshape(-1, points.shape[1])

    def at(self, points: Array, log_scales: Array) -> Fits:
        unfinished, count = np.zeros(len(points), dtype=bool), len(self._offsets)
        if not len(self.columns):
            heights = self._evaluate(points).values[:, 0]
            return Fits(points, log_scales, heights, log_scales, log_scales, unfinished)
        scattered = self._scatter(points, log_scales)
        values, gradients = self._evaluate.with_slopes(scattered, self.columns)
        gradients = gradients.reshape(count, len(points), -1)
        falls = -np.exp(log_scales) * (gradients * self._offsets[:, None]).mean(axis=0)
        curvatures = falls @ self._members.T / self._members.sum(axis=1) @ self._members
        heights = values.reshape(count, -1).mean(axis=0) + log_scales.sum(axis=1)
        return Fits(points, log_scales, heights, gradients.mean(axis=0), curvatures, unfinished)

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
                log_scales = fits.log_scales[some] + fits.rescaling[some]
                self.attempt(fits, some, fits.points[some], log_scales)
            fits.unfinished[rows] = self._climb(fits, rows, floors[rows], goes_on)
            is_open = (fits.heights > floors) & goes_on(fits.points)
            rows = np.flatnonzero((fits.can_rescale | fits.unfinished) & is_open)
            if self._evaluate.spent > limit:
                break
        if shortfall := self._evaluate.shortfall:
            found = self._evaluate.guarded(shortfall, self._scatter(fits.points, fits.log_scales))
            excess = found.reshape(len(self._offsets), -1).mean(axis=0)
            # Of a lower height, rounding would leave nothing beside an excess of its size.
            fits.heights += np.where(fits.heights > LOG_ZERO, excess, 0)
        return fits

    def _climb(
        self, fits: Fits, rows: Array, floors: Array, goes_on: Callable[[Array], Array]
    ) -> Array:
        """Centres and scales climb together, each in steps of about one sd."""
        starts, log_scales, size = fits.points[rows], fits.log_scales[rows], len(self.columns)

        def slopes(some: Array | slice, gradients: Array, curvatures: Array) -> Array:
            of_centres = self.spread.colour_transposed(np.exp(log_scales[some]) * gradients)
            return np.nan_to_num(np.hstack([of_centres, (1 - curvatures) @ self._stretches.T]))

        def objective(some: Array, z: Array) -> tuple[Array, Array]:
            points = starts[some]
            points[:, self.columns] += np.exp(log_scales[some]) * self.spread.colour(z[:, :size])
            stretched = log_scales[some] + z[:, size:] @ self._stretches
            found = self.attempt(fits, rows[some], points, stretched)
            rises = slopes(some, found.slopes, found.curvatures)
            return found.heights, rises * goes_on(points)[:, None]

        first = slopes(slice(None), fits.slopes[rows], fits.curvatures[rows])
        return climb(objective, fits.heights[rows], first, floors)
