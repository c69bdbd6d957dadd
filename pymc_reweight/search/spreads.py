"""How the other parameters scatter about their ridge, as one coordinate t runs along its line.

A spread is a matrix L(t) that turns standard normal points into that scatter.
"""

from typing import Protocol

import numpy as np

from ..arrays import Array

# Up to this many numbers, a copy of its matrix for each point is quicker than a loop over pieces.
_SMALL_BATCH = 100_000


class Spread(Protocol):
    """Each method takes positions (n,) and, if it needs them, one vector (n, R) for each."""

    def colour(self, t: Array, z: Array) -> Array: ...

    def colour_transposed(self, t: Array, gradients: Array) -> Array: ...

    def whiten(self, t: Array, offsets: Array) -> Array: ...

    def log_volume(self, t: Array) -> Array: ...


class DiagonalSpread:
    """The same scales everywhere, for models too large for a matrix."""

    def __init__(self, scales: Array) -> None:
        self._scales = scales

    def colour(self, t: Array, z: Array) -> Array:
        return z * self._scales

    colour_transposed = colour

    def whiten(self, t: Array, offsets: Array) -> Array:
        return offsets / self._scales

    def log_volume(self, t: Array) -> Array:
        return np.zeros(len(t))


class DenseSpread:
    """`factors` (M, R, R) at rising `knots`, joined by the shortest paths between covariances.

    Along such a path each scale changes by a constant factor per step, as in a funnel.
    """

    def __init__(self, knots: Array, factors: Array) -> None:
        self.knots = knots
        self._log_volumes = np.linalg.slogdet(factors)[1]
        pieces, start = [], factors[0]
        for end in [*factors[1:], factors[-1]]:
            axes, stretch, turn = np.linalg.svd(np.linalg.solve(start, end))
            basis = start @ axes
            pieces.append((axes, np.log(stretch + 1e-300), basis, np.linalg.inv(basis)))
            # The same covariance as `end`, in the orientation in which the path arrives.
            start = end @ turn.T @ axes.T
        self._axes, self._log_stretches, self._bases, self._inverses = map(np.array, zip(*pieces))

    @property
    def variation(self) -> float:
        """The largest change of a log scale from one knot to the next."""
        return float(np.abs(self._log_stretches).max())

    def _through(self, t: Array, x: Array, first: Array, power: int, second: Array) -> Array:
        """x @ first, stretched as far as t has come along its piece, @ second."""
        if len(self.knots) == 1:
            return x @ first[0] @ second[0]
        place = np.fmax(np.interp(t, self.knots, np.arange(len(self.knots))), 0)
        index = place.astype(int)
        stretch = np.exp(power * (place - index)[:, None] * self._log_stretches[index])
        if x.size * x.shape[1] < _SMALL_BATCH:
            return ((x[:, None] @ first[index] * stretch[:, None]) @ second[index])[:, 0]
        out = np.empty_like(x)
        for piece in np.unique(index):
            rows = index == piece
            out[rows] = (x[rows] @ first[piece] * stretch[rows]) @ second[piece]
        return out

    def colour(self, t: Array, z: Array) -> Array:
        return self._through(t, z, self._axes, 1, self._bases.mT)

    def colour_transposed(self, t: Array, gradients: Array) -> Array:
        return self._through(t, gradients, self._bases, 1, self._axes.mT)

    def whiten(self, t: Array, offsets: Array) -> Array:
        return self._through(t, offsets, self._inverses.mT, -1, self._axes.mT)

    def log_volume(self, t: Array) -> Array:
        return np.interp(t, self.knots, self._log_volumes)
