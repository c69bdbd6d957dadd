"""NumPy functions for PyTensor's scalar operations."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array


def switch(condition: Array, if_true: Array, if_false: Array) -> Array:
    # Most switches guard against invalid values, and pass everything through.
    shape = np.broadcast(condition, if_true, if_false).shape
    if if_true.shape == shape and condition.all():
        return if_true
    if if_false.shape == shape and not condition.any():
        return if_false
    return np.where(condition, if_true, if_false)


def _softplus(x: Array, out: Array | None = None) -> Array:
    rest = np.asarray(np.copysign(x, -1))
    np.log1p(np.exp(rest, rest), rest)
    return np.add(np.maximum(x, 0, out=out), rest, out)


def _sigmoid(x: Array, out: Array | None = None) -> Array:
    odds = np.asarray(np.negative(x, out))
    return np.reciprocal(np.add(np.exp(odds, odds), 1, odds), odds)


def takes_out(function: Callable[..., Any]) -> bool:
    """Whether it maps doubles to a new array of doubles, or to one given as a last argument."""
    if not isinstance(function, np.ufunc):
        return function in (_softplus, _sigmoid)
    # NumPy takes no such argument for these two.
    by_position = function not in (np.maximum, np.minimum)
    return by_position and f"{'d' * function.nin}->d" in function.types


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def _trigamma(x: Array) -> Array:
    return special.zeta(2, x)


def _power(base: Array, exponent: Array) -> Array:
    if exponent.ndim == 0 and base.dtype.kind == "f":
        return base if exponent == 1 else base ** float(exponent)
    return np.power(base, exponent, dtype=np.result_type(base, exponent, 1.0))


def _clip(x: Array, lower: Array, upper: Array) -> Array:
    # Unlike NumPy's, PyTensor's prefers the lower bound where the two cross.
    return np.where(x < lower, lower, np.where(x > upper, upper, x))


def _folded(ufunc: np.ufunc) -> Callable[..., Array]:
    # Small operands first, so that only the last steps run at full size.
    return lambda *terms: reduce(ufunc, sorted(terms, key=np.size))


_BY_NAME: dict[str, Callable[..., Array]] = {
    "Add": _folded(np.add),
    "Mul": _folded(np.multiply),
    "Cast": lambda x: x,
    "Identity": lambda x: x,
    "Second": lambda x, y: np.broadcast_arrays(x, y)[1],
    "Clip": _clip,
    "Switch": switch,
    "Pow": _power,
    "Reciprocal": lambda x: 1.0 / x,
    "Sigmoid": _sigmoid,
    "Softplus": _softplus,
    "Log1mexp": _log1mexp,
    "TriGamma": _trigamma,
    "PolyGamma": special.polygamma,
    "RoundHalfAwayFromZero": lambda x: np.sign(x) * np.floor(np.abs(x) + 0.5),
}
_PAIRWISE = {"Add": np.add, "Mul": np.multiply}
# Their inputs say which values to take, and must keep their own types.
_SELECTING = ("Switch", "Second", "PolyGamma")


def array_function(
    scalar_op: Any, dtypes: list[Any], given: Sequence[Any] = ()
) -> tuple[Callable[..., Any], bool]:
    """A broadcasting function for `scalar_op` that gives `dtypes`, and whether it loops.

    `given` are the dtypes of its inputs, if known.
    """
    name = type(scalar_op).__name__
    function = _PAIRWISE[name] if name in _PAIRWISE and len(given) == 2 else _BY_NAME.get(name)
    if function is None and (spec := getattr(scalar_op, "nfunc_spec", None)):
        module, _, attribute = spec[0].rpartition(".")
        function = getattr(special if module.startswith("scipy") else np, attribute, None)
    if function is None:
        return np.vectorize(scalar_op.impl, otypes=dtypes), True
    dtype = np.dtype(dtypes[0])
    keeps_doubles = isinstance(function, np.ufunc) or takes_out(function)
    if keeps_doubles and {*given} == {dtype} == {np.dtype(float)}:
        return function, False

    def apply(*args: Array) -> Array:
        if name not in _SELECTING:
            # As in C, narrower inputs take the result's type first: in a sum, True + True is 2.
            args = tuple(x.astype(dtype) if _is_narrower(x.dtype, dtype) else x for x in args)
        return np.asarray(function(*args), dtype=dtype)

    return apply, False


def _is_narrower(given: np.dtype, wanted: np.dtype) -> bool:
    return given != wanted and np.can_cast(given, wanted, "safe")
