"""How the other parameters scatter about their ridge, as one coordinate t runs along its line.

A spread is a matrix L(t) that turns standard normal points into that scatter.
"""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..arrays import Array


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
        self._pieces: list[tuple[Array, Array, Array, Array]] = []
        start = factors[0]
        for end in [*factors[1:], factors[-1]]:
            axes, stretch, turn = np.linalg.svd(np.linalg.solve(start, end))
            basis = start @ axes
            self._pieces.append((axes, np.log(stretch + 1e-300), basis, np.linalg.inv(basis)))
            # The same covariance as `end`, in the orientation in which the path arrives.
            start = end @ turn.T @ axes.T

    @property
    def variation(self) -> float:
        """The largest change of a log scale from one knot to the next."""
        return max(np.abs(piece[1]).max(initial=0.0) for piece in self._pieces)

    def _by_piece(self, t: Array) -> Iterator[tuple[Array, Array, Array, Array, Array]]:
        place = np.interp(t, self.knots, np.arange(len(self.knots)))
        index = np.nan_to_num(place).astype(int)
        for piece in np.unique(index):
            rows, (axes, log_stretch, basis, inverse) = index == piece, self._pieces[piece]
            yield rows, axes, np.exp(np.outer(place[rows] - piece, log_stretch)), basis, inverse

    def colour(self, t: Array, z: Array) -> Array:
        out = np.empty_like(z)
        for rows, axes, stretch, basis, _ in self._by_piece(t):
            out[rows] = (z[rows] @ axes * stretch) @ basis.T
        return out

    def colour_transposed(self, t: Array, gradients: Array) -> Array:
        out = np.empty_like(gradients)
        for rows, axes, stretch, basis, _ in self._by_piece(t):
            out[rows] = (gradients[rows] @ basis * stretch) @ axes.T
        return out

    def whiten(self, t: Array, offsets: Array) -> Array:
        out = np.empty_like(offsets)
        for rows, axes, stretch, _, inverse in self._by_piece(t):
            out[rows] = (offsets[rows] @ inverse.T / stretch) @ axes.T
        return out

    def log_volume(self, t: Array) -> Array:
        return np.interp(t, self.knots, self._log_volumes)
