"""NumPy functions for PyTensor's scalar operations."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array


def widened(value: Any) -> Any:
    """Small numbers as 64 bits. PyMC 5 stores the literal 100 as int8, and 100 + 100 overflows."""
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "iuf":
        return np.asarray(value, dtype=wide_dtype(value.dtype))
    return value


def wide_dtype(dtype: Any) -> Any:
    return {"b": np.bool_, "i": np.int64, "u": np.int64, "f": np.float64}[np.dtype(dtype).kind]


def _switch(condition: Array, if_true: Array, if_false: Array) -> Array:
    # Most switches guard against invalid values, and pass everything through.
    shape = np.broadcast_shapes(condition.shape, if_true.shape, if_false.shape)
    if if_true.shape == shape and condition.all():
        return if_true
    if if_false.shape == shape and not condition.any():
        return if_false
    return np.where(condition, if_true, if_false)


def _softplus(x: Array) -> Array:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _trigamma(x: Array) -> Array:
    return special.zeta(2, x)


def _power(base: Array, exponent: Array) -> Array:
    if exponent.ndim == 0:
        return base if exponent == 1 else base ** float(exponent)
    return np.power(base, exponent, dtype=float)


def _folded(ufunc: np.ufunc) -> Callable[..., Array]:
    # Small operands first, so that only the last steps run at full size.
    return lambda *terms: reduce(ufunc, sorted(terms, key=np.size))


_BY_NAME: dict[str, Callable[..., Array]] = {
    "Add": _folded(np.add),
    "Mul": _folded(np.multiply),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Clip": np.clip,
    "Switch": _switch,
    "Pow": _power,
    "Reciprocal": lambda x: 1.0 / x,
    "Sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "TriGamma": _trigamma,
}


def array_function(scalar_op: Any, dtypes: list[Any]) -> tuple[Callable[..., Any], bool]:
    """A broadcasting function for `scalar_op`, and whether it loops in Python."""
    function = _BY_NAME.get(type(scalar_op).__name__)
    if function is None and (spec := getattr(scalar_op, "nfunc_spec", None)):
        module, _, name = spec[0].rpartition(".")
        function = getattr(special if module.startswith("scipy") else np, name, None)
    if function is None:
        return np.vectorize(scalar_op.impl, otypes=dtypes), True
    return lambda *args: np.asarray(function(*args), dtype=dtypes[0]), False
