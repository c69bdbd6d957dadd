"""Linear algebra on stacks of matrices, with the draws on the last axis (length 1 if constant)."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from ..arrays import Array

# Above this order, one LAPACK call for each draw beats one NumPy call for each row.
_SMALL_ORDER = 12
# From this order on, gathering each draw's matrix out of a stack costs more than the calls saved.
_LARGE_ORDER = 120
# BLAS does this many multiplications in the time that NumPy takes for one element.
_PRODUCTS_PER_ELEMENT = 30


def function_for(op: Any, examples: list[Any], batched: list[bool]) -> Callable[..., Any] | None:
    core = getattr(op, "core_op", op)
    name = type(core).__name__
    if name == "Dot" and min(map(np.ndim, examples)) >= 2:
        return _product
    if name == "Cholesky":
        return partial(_cholesky, lower=core.lower)
    if name == "SolveTriangular" and not core.unit_diagonal:
        return partial(_solve_triangular, lower=core.lower, b_ndim=core.b_ndim)
    if name == "PosDefMatrix":
        return lambda a: np.isfinite(_cholesky(a, lower=True)).all(axis=(-3, -2)).astype(int)
    if name == "Det":
        return lambda a: np.moveaxis(np.linalg.det(np.moveaxis(a, -1, 0)), 0, -1)
    if name == "SLogDet":
        return lambda a: [np.moveaxis(x, 0, -1) for x in np.linalg.slogdet(np.moveaxis(a, -1, 0))]
    if name == "MatrixInverse":
        return partial(_for_each_matrix, np.linalg.inv)
    if name == "Solve":
        return partial(_solve, op=core)
    if name == "CholeskySolve":
        return partial(_cholesky_solve, lower=core.lower, b_ndim=core.b_ndim)
    if name == "Convolve1d" and not any(batched[2:]):
        full = bool(np.all(examples[2])) if len(examples) > 2 else core.mode == "full"
        return lambda x, y, *_: _convolve(x, y, full)
    return None


def arithmetic_of(op: Any, inputs: list[Any], outputs: list[Any]) -> int:
    """The work inside a product or factorisation, in elementwise operations."""
    name = type(getattr(op, "core_op", op)).__name__
    if name != "Dot" and "Cholesky" not in name and "Solve" not in name:
        return 0
    return np.size(outputs[0]) * np.shape(inputs[0])[-1] // _PRODUCTS_PER_ELEMENT


def factorises_large_matrix(op: Any, inputs: list[Any]) -> bool:
    name = type(getattr(op, "core_op", op)).__name__
    return name == "Cholesky" and np.shape(inputs[0])[-1] >= _LARGE_ORDER


def _product(a: Array, b: Array) -> Array:
    if a.shape[-2] == 1:
        return a * b
    if a.ndim == 3 and a.shape[-1] == 1:
        return (a[..., 0] @ b.reshape(len(b), -1)).reshape(len(a), *b.shape[1:])
    if b.ndim == 3 and b.shape[-1] == 1:
        return _product(b.swapaxes(0, 1), a.swapaxes(0, 1)).swapaxes(0, 1)
    if min(a.shape[-3], a.shape[-2], b.shape[-2]) <= 4:
        return np.einsum("...ijn,...jkn->...ikn", a, b)
    stacks = [np.ascontiguousarray(np.moveaxis(x, -1, 0)) for x in (a, b)]
    return np.moveaxis(stacks[0] @ stacks[1], 0, -1)


def _cholesky(a: Array, lower: bool) -> Array:
    return _for_each_matrix(partial(np.linalg.cholesky, upper=not lower), a)


def _for_each_matrix(function: Callable[[Array], Array], a: Array) -> Array:
    stack = np.moveaxis(a, -1, 0)
    try:
        out = function(stack)
    except np.linalg.LinAlgError:
        # One bad draw must not spoil the others.
        out = np.full(stack.shape, np.nan)
        for index in np.ndindex(stack.shape[:-2]):
            with suppress(np.linalg.LinAlgError):
                out[index] = function(stack[index])
    return np.moveaxis(out, 0, -1)


def _solve_triangular(a: Array, b: Array, lower: bool, b_ndim: int) -> Array:
    if b_ndim == 1:
        return _solve_triangular(a, b[..., None, :], lower, 2)[..., 0, :]
    order = a.shape[-2]
    shape = np.broadcast_shapes(b.shape, (*a.shape[:-2], 1, a.shape[-1]))
    if a.ndim == 3 and a.shape[-1] == 1:
        return _lapack_solve(a[..., 0], b.reshape(order, -1), lower).reshape(shape)
    if a.ndim == 3 and order > _SMALL_ORDER and b.shape[-2] > 1:
        pairs = zip(np.moveaxis(a, -1, 0), np.moveaxis(np.broadcast_to(b, shape), -1, 0))
        return np.moveaxis(np.stack([_lapack_solve(*pair, lower) for pair in pairs]), 0, -1)
    x = np.empty(shape)
    for i in range(order) if lower else reversed(range(order)):
        known = slice(i) if lower else slice(i + 1, None)
        inner = np.einsum("...jn,...jkn->...kn", a[..., i, known, :], x[..., known, :, :])
        x[..., i, :, :] = (b[..., i, :, :] - inner) / a[..., i, i, None, :]
    return x


def _cholesky_solve(factor: Array, b: Array, lower: bool, b_ndim: int) -> Array:
    factor = factor if lower else factor.swapaxes(-3, -2)
    half = _solve_triangular(factor, b, True, b_ndim)
    return _solve_triangular(factor.swapaxes(-3, -2), half, False, b_ndim)


def _solve(a: Array, b: Array, op: Any) -> Array:
    if op.b_ndim == 1:
        return _solve_columns(a, b[..., None, :], op)[..., 0, :]
    return _solve_columns(a, b, op)


def _solve_columns(a: Array, b: Array, op: Any) -> Array:
    if op.assume_a in ("pos", "positive definite"):
        return _cholesky_solve(_cholesky(a, op.lower), b, op.lower, 2)
    if op.assume_a not in ("gen", "general"):
        raise TypeError("LAPACK reads only a part of such a matrix")
    stacks = [np.moveaxis(x, -1, 0) for x in (a, b)]
    # One singular matrix would fail the whole stack.
    singular = ~(np.abs(np.linalg.slogdet(stacks[0])[0]) > 0)[..., None, None]
    x = np.linalg.solve(np.where(singular, np.eye(a.shape[-2]), stacks[0]), stacks[1])
    return np.moveaxis(np.where(singular, np.nan, x), 0, -1)


def _convolve(x: Array, y: Array, full: bool) -> Array:
    """One shifted product for each value of the shorter series, as in an adstock."""
    long, short = (x, y) if x.shape[-2] >= y.shape[-2] else (y, x)
    taps, length = short.shape[-2], long.shape[-2] - short.shape[-2] + 1
    if full:
        padding = [(0, 0)] * (long.ndim - 2) + [(taps - 1, taps - 1), (0, 0)]
        long, length = np.pad(long, padding), length + 2 * (taps - 1)
    windows = np.lib.stride_tricks.sliding_window_view(long, length, axis=-2)
    return np.einsum("...knt,...kn->...tn", windows, short[..., ::-1, :])


def _lapack_solve(a: Array, b: Array, lower: bool) -> Array:
    x, singular = lapack.dtrtrs(a, b, lower=lower)
    return np.full(b.shape, np.nan) if singular else x
