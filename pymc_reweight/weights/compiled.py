"""The compiled inner loops of the simplex QP.

The dimension and the kernel arrive as tuple lengths. That makes them constants at compile time, so
the loop over dimensions unrolls and the loop over sources runs in vector registers.
"""

import numpy as np
from numba import njit

from ..arrays import Array

# Without "ninf", infinities stay usable as sentinels.
_FAST = {"nnan", "nsz", "arcp", "contract", "reassoc"}
_compile = njit(cache=True, nogil=True, fastmath=_FAST, error_model="numpy")

Constant = tuple[int, ...]


@njit(inline="always", fastmath=_FAST)
def _times_factor(product: float, u: float, v: float, anchored: Constant) -> float:
    # Anchored points are stored as 1 - u, which turns 1 - max(u, v) into one instruction.
    if len(anchored):
        return product * (u if u < v else v)
    return product - product * abs(u - v)


@_compile
def add_kernel_sums(
    points: Array, sources: Array, weights: Array, out: Array, dims: Constant, anchored: Constant
) -> None:
    """out[i] += sum_j weights[j] k(points[i], sources[:, j]).

    One point at a time, since the coordinates of several would not fit in AVX2's 16 registers.
    """
    for i in range(len(points)):
        point, total = points[i], 0.0
        for j in range(len(weights)):
            value = weights[j]
            for axis in range(len(dims)):
                value = _times_factor(value, point[axis], sources[axis, j], anchored)
            total += value
        out[i] += total


@_compile
def fill_kernel_rows(
    points: Array, columns: Array, out: Array, dims: Constant, anchored: Constant
) -> None:
    """out[i, j] = k(points[i], columns[:, j])."""
    for i in range(len(points)):
        point, row = points[i], out[i]
        for j in range(len(row)):
            value = 1.0
            for axis in range(len(dims)):
                value = _times_factor(value, point[axis], columns[axis, j], anchored)
            row[j] = value


@njit(inline="always")
def _ranked(score: float, index: int) -> int:
    # A non-negative float orders as its bits do. With the index in the low bits, an argmax is an
    # integer maximum, which LLVM vectorises.
    return (np.float64(score).view(np.int64) & ~0xFFF) | index  # type: ignore[return-value]


@_compile
def pairwise_descent(block: Array, gradient: Array, w: Array, shrink: float, steps: int) -> None:
    """Move mass between pairs, in place, until the worst violation falls by `shrink`.

    The receiver has the lowest gradient, and the giver promises the largest second-order decrease
    (Fan, Chen and Lin, "Working set selection using second order information").
    """
    count = len(w)
    diagonal = np.diag(block).copy()
    floor = 1e-14 * diagonal.max() + 1e-300
    receiver = int(np.argmin(gradient))
    stop = 0.0
    for step in range(steps):
        lowest, row = gradient[receiver], block[receiver]
        best = worst = 0
        for j in range(count):
            rise = max(gradient[j] - lowest, 0.0) if w[j] > 0 else 0.0
            curvature = max(diagonal[receiver] + diagonal[j] - 2 * row[j], floor)
            best = max(best, _ranked(rise * rise / curvature, j))
            worst = max(worst, _ranked(rise, j))
        giver, violation = best & 0xFFF, gradient[worst & 0xFFF] - lowest
        if step == 0:
            stop = shrink * violation
        if violation <= stop or best <= 0xFFF:
            return
        curvature = max(diagonal[receiver] + diagonal[giver] - 2 * row[giver], floor)
        mass = min((gradient[giver] - lowest) / curvature, w[giver])
        w[giver] -= mass
        w[receiver] += mass
        other, ceiling = block[giver], lowest + violation
        best = 0
        for j in range(count):
            gradient[j] += mass * (row[j] - other[j])
            best = max(best, _ranked(max(ceiling - gradient[j], 0.0), j))
        receiver = best & 0xFFF
