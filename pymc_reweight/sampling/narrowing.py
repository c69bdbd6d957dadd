"""Measure a region of standard normal space, of any shape, from widely spread points in it.

Each particle is a standard normal point times a width. The widths fall to 1 in steps. The share of
particles that stay inside at each step gives the region's probability, as in subset simulation, and
between steps they take random moves that keep their law. Only whether a point is inside is used.
"""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..weights.resampling import systematic_resample

_SURVIVING, _ACCEPTED = 0.35, 0.35
_MOVES, _LAST_MOVES = 2, 4


class Particles:
    """`count` particles from `points` of these `widths`, in a region of mass exp(`log_mass`)."""

    def __init__(
        self,
        is_inside: Callable[[Array], Array],
        points: Array,
        widths: Array,
        log_mass: float,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self.log_mass, self._is_inside, self._count, self._rng = log_mass, is_inside, count, rng
        self._z, self._widths, self._power = points / widths[:, None], widths[:, None], 1.0
        self._angle, self._redrawn, self._step = 0.4, 0.3, 0.1
        self._has_moved = np.ones(len(points), bool)
        # For each input, sums that regress a move's acceptance on whether it was drawn anew.
        self._loss, self._exposure = np.zeros(points.shape[1]), np.ones(points.shape[1])

    @property
    def points(self) -> Array:
        return self._z * self._widths**self._power

    @property
    def is_wide(self) -> bool:
        return self._power > 0

    def narrow(self) -> None:
        """One step towards a width of 1."""
        power = max(self._power - self._step, 0.0)
        stays = self._is_inside(self._z * self._widths**power)
        # Those that have not moved since the last step lie where it left them, at an edge.
        share = (stays[self._has_moved].sum() + 0.5) / (self._has_moved.sum() + 0.5)
        self._step *= np.clip(np.log(_SURVIVING) / np.log(np.clip(share, 0.01, 0.99)), 0.5, 1.5)
        if stays.sum() < min(3, len(stays) / 2):
            self._select(np.ones(len(stays)))
            self._move()
            return
        before, self._power = self._power, power
        self._select(stays)
        self._has_moved[:] = False
        for _ in range(_MOVES):
            self._move()
        # A band or an island also gains points that were beyond it at the last width.
        if self._has_moved.any():
            were_inside = self._is_inside((self._z * self._widths**before)[self._has_moved])
            self.log_mass += np.log(share * (len(were_inside) + 1) / (were_inside.sum() + 1))

    def draws(self) -> Array:
        """The particles' places over some further moves."""
        return np.vstack([self._move() for _ in range(_LAST_MOVES)])

    def directions(self, margin: Callable[[Array], Array], evaluations: int) -> Array:
        """Orthonormal columns that span what the region depends on, from the `margin`'s slopes."""
        dimension = self._z.shape[1]
        axes, (harm, noise) = np.eye(dimension), self._harm()
        points = self._rng.permutation(np.unique(self.points, axis=0))
        points = points[: min(evaluations // (dimension + 1), 24)]
        values = np.array([margin(np.vstack([x, x + 1e-6 * axes])) for x in points])
        values = values.reshape(-1, dimension + 1)
        values = values[np.isfinite(values).all(axis=1) & (values[:, 1:] != values[:, :1]).any(1)]
        slopes = values[:, 1:] - values[:, :1]
        if not len(slopes):
            # An indicator has no slope, but new draws of an input that matters are seldom accepted.
            return axes[:, harm > 2.5 * noise]
        matters = slopes.any(axis=0) | (harm > 4 * noise)
        _, sizes, spanned = np.linalg.svd(slopes / np.abs(slopes).max(axis=1)[:, None], False)
        rank = np.sum(sizes > 1e-3 * sizes[0])
        is_rotated = rank < min(len(slopes), slopes.any(axis=0).sum())
        return spanned[:rank].T if is_rotated else axes[:, matters]

    def _select(self, kept: Array) -> None:
        chosen = systematic_resample(kept / kept.sum(), self._count, self._rng)
        self._z, self._widths = self._z[chosen], self._widths[chosen]
        self._has_moved = self._has_moved[chosen]

    def _move(self) -> Array:
        """Turn all inputs a little towards new draws, then draw some of them anew."""
        noise = self._rng.normal(size=(2, *self._z.shape))
        accepted = self._try(np.cos(self._angle) * self._z + np.sin(self._angle) * noise[0])
        self._has_moved |= accepted
        self._angle = min(self._angle * np.exp(2 * (accepted.mean() - _ACCEPTED)), np.pi / 2)
        # Inputs that the region ignores are drawn most often, so that copies soon differ in them.
        harm = np.maximum(*self._harm())
        chances = np.minimum(self._redrawn * (harm.min() / harm) ** 2, 0.8)
        picked = self._rng.random(self._z.shape) < chances
        accepted = self._try(np.where(picked, noise[1], self._z))
        self._redrawn = min(self._redrawn * np.exp(2 * (accepted.mean() - _ACCEPTED)), 2.0)
        self._loss += (accepted.mean() - accepted) @ picked
        self._exposure += accepted.sum() * chances * (1 - chances)
        return self.points

    def _harm(self) -> tuple[Array, Array]:
        """By what share a new draw of each input lowers the chance of a move, and its error."""
        return self._loss / self._exposure, np.sqrt((1 - _ACCEPTED) / self._exposure)

    def _try(self, z: Array) -> Array:
        accepted = self._is_inside(z * self._widths**self._power)
        self._z = np.where(accepted[:, None], z, self._z)
        return accepted
