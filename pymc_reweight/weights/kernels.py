"""Kernel matrices that are never stored: only small blocks and products with vectors."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Protocol

import numpy as np

from ..arrays import Array, row_blocks
from ..threads import map_threads, thread_count

# Sources per pass, few enough to stay in the first-level cache.
_TILE = 512
# Kernel values below which handing work to a second thread costs more than it saves.
_THREAD_WORK = 2**20


class Kernel(Protocol):
    @property
    def smooth(self) -> bool:
        """Whether the eigenvalues fall fast enough for a low-rank factor."""

    @property
    def diagonal(self) -> Array: ...

    def block(self, index: Array) -> Array:
        """K[index][:, index]."""

    def times(self, index: Array, weights: Array) -> Array:
        """K[:, index] @ weights."""


class CubeKernel:
    """prod(1 - max(u, v)) if `anchored`, else prod(1 - |u - v|), on points of the unit cube."""

    smooth = False

    def __init__(self, points: Array, anchored: bool) -> None:
        self._anchored = (0,) if anchored else ()
        self._points = np.array(1 - points if anchored else points, order="C")

    @property
    def diagonal(self) -> Array:
        return self._points.prod(axis=1) if self._anchored else np.ones(len(self._points))

    def block(self, index: Array) -> Array:
        from .compiled import fill_kernel_rows

        points, out = self._points[index], np.empty((len(index), len(index)))
        columns, dims = points.T.copy(), (0,) * points.shape[1]

        def fill(rows: slice) -> None:
            fill_kernel_rows(points[rows], columns, out[rows], dims, self._anchored)

        map_threads(fill, _tasks(len(index), 4 * out.size))
        return out

    def times(self, index: Array, weights: Array) -> Array:
        return self._sums(self._points[index], weights)

    def mean_with(self, other: "CubeKernel", weights: Array | None = None) -> Array:
        """The mean of the kernel between each point and the other's points."""
        count = len(other._points)
        return self._sums(other._points, np.full(count, 1 / count) if weights is None else weights)

    def _sums(self, sources: Array, weights: Array) -> Array:
        from .compiled import add_kernel_sums

        points, out = self._points, np.zeros(len(self._points))
        dims = (0,) * points.shape[1]
        tiles = [
            (_aligned(sources[tile].T), _aligned(weights[tile]))
            for tile in row_blocks(len(sources), 1, _TILE)
        ]

        def add(rows: slice) -> None:
            for columns, tile_weights in tiles:
                add_kernel_sums(
                    points[rows], columns, tile_weights, out[rows], dims, self._anchored
                )

        map_threads(add, _tasks(len(points), len(points) * len(sources)))
        return out


def _aligned(x: Array) -> Array:
    """A copy that starts a cache line. NumPy's own may not, and then a load often needs two."""
    room = np.empty(x.size + 8)
    copy = room[-room.ctypes.data % 64 // 8 :][: x.size].reshape(x.shape)
    copy[:] = x
    return copy


def _tasks(rows: int, work: int) -> list[slice]:
    """Several short tasks for each thread even out their pace, and let Ctrl-C through."""
    each = 1 + min(3, work // 2**23) + work // 2**28
    return row_blocks(rows, 1, -(-rows // (1 if work < _THREAD_WORK else thread_count() * each)))


@dataclass(frozen=True)
class ExponentialKernel:
    """exp(p_i . p_j + o_i + o_j), which covers the Gaussian kernel and Mehler's."""

    points: Array
    offsets: Array
    smooth = True

    @classmethod
    def gaussian(cls, points: Array) -> "ExponentialKernel":
        return cls(points, -np.square(points).sum(axis=1) / 2)

    @property
    def diagonal(self) -> Array:
        return np.exp(np.square(self.points).sum(axis=1) + 2 * self.offsets)

    def _rows(self, rows: Array | slice) -> "ExponentialKernel":
        return ExponentialKernel(self.points[rows], self.offsets[rows])

    def _between(self, other: "ExponentialKernel") -> Array:
        exponent = self.points @ other.points.T
        exponent += self.offsets[:, None]
        exponent += other.offsets
        # Exponentials that underflow are many times slower, and add nothing.
        return np.exp(np.maximum(exponent, -300, out=exponent), out=exponent)

    def block(self, index: Array) -> Array:
        return self._rows(index)._between(self._rows(index))

    def times(self, index: Array, weights: Array) -> Array:
        return self.mean_with(self._rows(index), weights)

    def mean_with(self, other: "ExponentialKernel", weights: Array | None = None) -> Array:
        count = len(other.points)
        mass = np.full(count, 1 / count) if weights is None else weights
        blocks = row_blocks(len(self.points), count, 2**17)
        return np.concatenate(map_threads(lambda r: self._rows(r)._between(other) @ mass, blocks))


@dataclass(frozen=True)
class SumKernel:
    """The sum of kernels on separate columns, which sees each part but not their dependence."""

    parts: Sequence[Kernel]

    @property
    def smooth(self) -> bool:
        return all(part.smooth for part in self.parts)

    @property
    def diagonal(self) -> Array:
        return np.sum([part.diagonal for part in self.parts], axis=0)

    def block(self, index: Array) -> Array:
        return reduce(np.add, (part.block(index) for part in self.parts))

    def times(self, index: Array, weights: Array) -> Array:
        return reduce(np.add, (part.times(index, weights) for part in self.parts))
