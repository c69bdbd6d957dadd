"""How to run one PyTensor operation on many draws at once.

A batched array has its draws on the last axis. Indexing and products with a data matrix then work
on whole contiguous rows, and small parameter vectors still get long inner loops.

A rule takes the node, an example of each input, and which inputs are batched. It returns a function
of the batched inputs alone, or None if it cannot serve.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np
from pytensor.tensor import subtensor
from pytensor.tensor.elemwise import Elemwise
from scipy import sparse, special

from ..arrays import Array
from . import batch_algebra
from .elementwise import array_function
from .plan import Step
from .wide import is_wide

Rule: TypeAlias = Callable[[Any, list[Any], list[bool]], Step | None]


def perform(node: Any, inputs: list[Any]) -> list[Any]:
    if is_wide(node):
        return [array_function(node.op.scalar_op, [node.outputs[0].dtype])[0](*inputs)]
    if isinstance(node.op, Elemwise) and (dtype := node.outputs[0].dtype).startswith("float"):
        # As in compiled code. NumPy would take the log of a small whole number to three digits.
        inputs = [np.asarray(x, dtype) if _is_small_integer(x) else x for x in inputs]
    storage: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, inputs, storage)
    return [cell[0] for cell in storage]


def _is_small_integer(x: Any) -> bool:
    return np.asarray(x).dtype.name in ("int8", "uint8")


def with_constants(examples: list[Any], batched: list[bool], args: Any) -> list[Any]:
    remaining = iter(args)
    return [next(remaining) if varies else value for value, varies in zip(examples, batched)]


def _rows(x: Array) -> Array:
    return x.reshape(-1, x.shape[-1])


def _positions(shape: tuple[int, ...], start: int = 0) -> Array:
    return np.arange(start, start + np.prod(shape, dtype=int), dtype=float).reshape(shape)


def _rearrange(data: slice) -> Rule:
    """For operations that only move the values of inputs `data` about.

    Running the operation once on position numbers shows where each value goes, whatever form its
    indices take in this version of PyTensor.
    """

    def rule(node: Any, examples: list[Any], batched: list[bool]) -> Step | None:
        sources = range(len(examples))[data]
        if any(varies and i not in sources for i, varies in enumerate(batched)):
            return None
        inputs, start = list(examples), 0
        for i in sources:
            inputs[i] = _positions(np.shape(examples[i]), start)
            start += inputs[i].size
        maps = [np.asarray(out).astype(np.intp) for out in perform(node, inputs)]
        if len(sources) == len(maps) == 1 and np.ndim(examples[0]) == 1 and maps[0].ndim == 0:
            # One element of a vector, as a recursion's step takes many times.
            return itemgetter(int(maps[0]))
        flags, constants = batched[data], [np.reshape(v, (-1, 1)) for v in examples[data]]

        def step(*args: Array) -> list[Array]:
            count = args[0].shape[-1]
            parts = with_constants(constants, flags, map(_rows, args))
            if len(parts) > 1:
                parts = [np.concatenate([np.broadcast_to(p, (len(p), count)) for p in parts])]
            return [parts[0].take(index, axis=0) for index in maps]

        return step

    return rule


def _join(node: Any, examples: list[Any], batched: list[bool]) -> Step | None:
    first = 0 if "axis" in getattr(node.op, "__props__", ()) else 1
    if any(batched[:first]):
        return None
    axis = int(examples[0] if first else node.op.axis) % np.ndim(examples[-1])
    constants = [np.asarray(value)[..., None] for value in examples]

    def step(*args: Array) -> Array:
        parts, count = with_constants(constants, batched, args)[first:], args[0].shape[-1]
        return np.concatenate([np.broadcast_to(x, (*x.shape[:-1], count)) for x in parts], axis)

    return step


def _block_diagonal(node: Any, examples: list[Any], batched: list[bool]) -> Step:
    constants = [np.asarray(value)[..., None] for value in examples]
    corners = np.cumsum([(0, 0), *map(np.shape, examples)], axis=0)

    def step(*args: Array) -> Array:
        out = np.zeros((*corners[-1], args[0].shape[-1]), node.outputs[0].dtype)
        for first, last, x in zip(corners, corners[1:], with_constants(constants, batched, args)):
            out[first[0] : last[0], first[1] : last[1]] = x
        return out

    return step


def _stack(node: Any, examples: list[Any], batched: list[bool]) -> Step:
    if all(batched):
        return lambda *args: np.array(args)
    return lambda *args: np.stack(np.broadcast_arrays(*with_constants(examples, batched, args)))


def _increment(node: Any, examples: list[Any], batched: list[bool]) -> Step | None:
    op = node.op
    if op.set_instead_of_inc:
        return _rearrange(slice(2))(node, examples, batched)
    if any(batched[2:]) or getattr(op, "ignore_duplicates", False):
        return None
    getter = getattr(subtensor, type(op).__name__.replace("Inc", ""))
    getter = getter(op.idx_list) if "idx_list" in getter.__props__ else getter()
    shape = np.shape(examples[0])
    reading = getter.make_node(node.inputs[0], *node.inputs[2:])
    target = np.asarray(perform(reading, [_positions(shape), *examples[2:]])[0])
    source = np.broadcast_to(_positions(np.shape(examples[1])), target.shape)
    scatter = sparse.csr_array(
        (np.ones(target.size), (target.ravel().astype(int), source.ravel().astype(int))),
        shape=(np.size(examples[0]), np.size(examples[1])),
    )
    constants = [np.asarray(value)[..., None] for value in examples[:2]]

    def step(*args: Array) -> Array:
        base, added = with_constants(constants, batched, args)
        return base + (scatter @ _rows(added)).reshape(*shape, -1)

    if not batched[0] and not np.any(examples[0]):
        # As in the gradient of any indexing.
        return lambda added: (scatter @ _rows(added)).reshape(*shape, -1)
    return step


def _core_axes(op: Any, example: Array) -> tuple[int, ...]:
    axes = range(example.ndim) if op.axis is None else np.atleast_1d(op.axis)
    return tuple(int(axis) % example.ndim for axis in axes)


def _reduce(node: Any, examples: list[Any], batched: list[bool]) -> Step:
    axes = _core_axes(node.op, examples[0])
    ufunc = {
        "Add": np.add,
        "Mul": np.multiply,
        "AND": np.logical_and,
        "OR": np.logical_or,
        "Maximum": np.maximum,
        "Minimum": np.minimum,
    }[type(node.op.scalar_op).__name__.removeprefix("Scalar")]
    dtype = getattr(node.op, "acc_dtype", None) if ufunc in (np.add, np.multiply) else None
    return lambda x: ufunc.reduce(x, axis=axes, dtype=dtype)


def _along_axes(function: Callable[..., Array]) -> Rule:
    def rule(node: Any, examples: list[Any], batched: list[bool]) -> Step:
        axes = _core_axes(node.op, examples[0])
        constants = [np.asarray(value)[..., None] for value in examples]
        return lambda *args: function(*with_constants(constants, batched, args), axis=axes)

    return rule


def _softmax_gradient(outer: Array, softmax: Array, axis: tuple[int, ...]) -> Array:
    product = outer * softmax
    return product - product.sum(axis=axis, keepdims=True) * softmax


def _cumulative(node: Any, examples: list[Any], batched: list[bool]) -> Step:
    function = np.cumsum if node.op.mode == "add" else np.cumprod
    if node.op.axis is None:
        return lambda x: function(_rows(x), axis=0)
    (axis,) = _core_axes(node.op, examples[0])
    return lambda x: function(x, axis=axis)


def _argmax(node: Any, examples: list[Any], batched: list[bool]) -> Step:
    axes = _core_axes(node.op, examples[0])

    def step(x: Array) -> Array:
        x = np.moveaxis(x, axes, range(len(axes)))
        return x.reshape(-1, *x.shape[len(axes) :]).argmax(axis=0)

    return step


def _sort(node: Any, examples: list[Any], batched: list[bool]) -> Step | None:
    if any(batched[1:]):
        return None
    axis = int(examples[1] if len(examples) > 1 else node.op.axis) % examples[0].ndim
    function = np.sort if type(node.op).__name__ == "SortOp" else np.argsort
    return lambda x: function(x, axis=axis, kind=node.op.kind)


def _search_sorted(node: Any, examples: list[Any], batched: list[bool]) -> Step | None:
    if batched != [False, True]:
        return None
    return lambda x: np.searchsorted(examples[0], x, side=node.op.side)


def _sparse_product(examples: list[Any], batched: list[bool]) -> Step:
    """A fixed sparse matrix times a dense one, from either side."""
    if batched == [False, True]:
        matrix = sparse.csr_array(examples[0])
        return lambda x: (matrix @ x.reshape(len(x), -1)).reshape(-1, *x.shape[1:])
    from_the_left = _sparse_product([examples[1].T], [False, True])
    return lambda x: from_the_left(x.swapaxes(0, -2)).swapaxes(0, -2)


def _product_without_zeros(node: Any, examples: list[Any], batched: list[bool]) -> Step:
    axes = _core_axes(node.op, examples[0])
    return lambda x: np.where(x == 0, 1, x).prod(axis=axes) * x.any(axis=axes)


def _own_rule(node: Any, examples: list[Any], batched: list[bool]) -> Step:
    return lambda x: np.moveaxis(node.op.function(np.moveaxis(x, -1, 0)), 0, -1)


_RULES: dict[str, Rule] = {
    **dict.fromkeys(
        [
            "Subtensor",
            "AdvancedSubtensor",
            "AdvancedSubtensor1",
            "Reshape",
            "Split",
            "ExtractDiag",
            "Repeat",
            "JoinDims",
            "SplitDims",
        ],
        _rearrange(slice(1)),
    ),
    **dict.fromkeys(["IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"], _increment),
    "FillDiagonal": _rearrange(slice(2)),
    "Join": _join,
    "BlockDiagonal": _block_diagonal,
    "MakeVector": _stack,
    "CAReduce": _reduce,
    "ProdWithoutZeros": _product_without_zeros,
    "Argmax": _argmax,
    "SortOp": _sort,
    "ArgSortOp": _sort,
    "SearchsortedOp": _search_sorted,
    "CumOp": _cumulative,
    "Softmax": _along_axes(special.softmax),
    "LogSoftmax": _along_axes(special.log_softmax),
    "SoftmaxGrad": _along_axes(_softmax_gradient),
    "ArrayFunction": _own_rule,
}


def vectorised_step(node: Any, examples: list[Any], batched: list[bool]) -> Step | None:
    if type(node.op).__name__ in ("Dot", "StructuredDot") and any(map(sparse.issparse, examples)):
        return _sparse_product(examples, batched)
    for cls in type(node.op).__mro__:
        if cls.__name__ in _RULES:
            return _RULES[cls.__name__](node, examples, batched)
    function = batch_algebra.function_for(node.op, examples, batched)
    if function is None:
        return None
    constants = [np.asarray(value)[..., None] for value in examples]
    return lambda *args: function(*with_constants(constants, batched, args))
