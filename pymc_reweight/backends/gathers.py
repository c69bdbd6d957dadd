"""Index by values that differ from draw to draw, such as a mixture's labels or a sorted order.

Each rule also says which draws had all their indices in range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from pytensor.tensor.subtensor import indices_from_subtensor

from ..arrays import Array
from .batch_rules import with_constants
from .plan import Step

_READS = ("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1")
_WRITES = ("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1")


@dataclass(frozen=True)
class _Varying:
    shape: tuple[int, ...]


def indexing_step(node: Any, examples: list[Any], batched: list[bool]) -> Step | None:
    name = type(node.op).__name__
    data = 1 if name in _READS else 2
    if name not in (*_READS, *_WRITES) or not any(batched[data:]):
        return None
    if getattr(node.op, "ignore_duplicates", False):
        return None
    if any(np.asarray(index).dtype == bool for index in examples[data:]):
        return _masked_write(node.op, examples, batched) if name in _WRITES else None
    shape = np.shape(examples[0])
    locate = _locator(node.op, shape, examples[data:], batched[data:])
    if locate is None:
        return None
    constants = [np.asarray(value)[..., None] for value in examples[:data]]
    varying_data = sum(batched[:data])

    def step(*args: Array) -> list[Array]:
        count = args[0].shape[-1]
        base, *added = with_constants(constants, batched[:data], args[:varying_data])
        rows = np.broadcast_to(base.reshape(-1, base.shape[-1]), (np.prod(shape), count))
        positions, valid = locate(args[varying_data:])
        where = positions, np.arange(count)
        if not added:
            return [rows[where], valid]
        rows = rows.copy()
        if node.op.set_instead_of_inc:
            rows[where] = added[0]
        else:
            np.add.at(rows, where, np.broadcast_to(added[0], positions.shape))
        return [rows.reshape(*shape, count), valid]

    return step


def _masked_write(op: Any, examples: list[Any], batched: list[bool]) -> Step | None:
    """`x[mask] = number`, or `+=`, as a Kalman filter does for missing data."""
    entries = getattr(op, "idx_list", None) or examples[2:]
    if len(entries) > 1 or np.ndim(examples[1]):
        return None
    constants = [np.asarray(value)[..., None] for value in examples]
    padding = [1] * (np.ndim(examples[0]) - np.ndim(examples[2]))

    def step(*args: Array) -> list[Array]:
        base, number, mask = with_constants(constants, batched, args)
        mask = mask.reshape(*mask.shape[:-1], *padding, -1)
        written = np.where(mask, number if op.set_instead_of_inc else base + number, base)
        return [written, np.ones(mask.shape[-1], dtype=bool)]

    return step


def _locator(
    op: Any, shape: tuple[int, ...], indices: list[Any], batched: list[bool]
) -> Callable[[Any], tuple[Array, Array]] | None:
    """A function from the varying indices to flat positions in an array of `shape`."""
    if 0 in shape:
        return None
    entries: Any = [_Varying(np.shape(x)) if varies else x for x, varies in zip(indices, batched)]
    if getattr(op, "idx_list", None) is not None:
        entries = indices_from_subtensor(entries, op.idx_list)
    places = [k for k, entry in enumerate(entries) if isinstance(entry, _Varying)]
    if len(places) != sum(batched) or any(0 in entries[k].shape for k in places):
        return None
    at_zero = [np.zeros(x.shape, int) if isinstance(x, _Varying) else x for x in entries]
    origin = np.asarray(np.arange(np.prod(shape)).reshape(shape)[tuple(at_zero)])[..., None]
    terms = []
    for k in places:
        axis, size = sum(entry is not None for entry in entries[:k]), at_zero[k].size
        # Indexing an array of element numbers shows which element of the index serves each output.
        numbers = np.arange(size).reshape(-1, *[1] * (len(shape) - axis - 1))
        numbers = np.broadcast_to(numbers, (*shape[:axis], size, *shape[axis + 1 :]))
        each = np.arange(size).reshape(at_zero[k].shape)
        layout = numbers[(*at_zero[:k], each, *at_zero[k + 1 :])]
        terms.append((layout, shape[axis], int(np.prod(shape[axis + 1 :]))))

    def locate(varying: Any) -> tuple[Array, Array]:
        positions, valid = origin, np.ones(varying[0].shape[-1], dtype=bool)
        for index, (layout, length, stride) in zip(varying, terms):
            index = index.reshape(-1, index.shape[-1]).astype(np.intp)
            valid &= ((-length <= index) & (index < length)).all(axis=0)
            positions = positions + (index % length * stride)[layout]
        return positions, valid

    return locate
