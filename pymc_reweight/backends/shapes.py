"""The values of graphs that have no inputs, such as shapes."""

from typing import Any

import pytensor.tensor as pt
from pymc.pytensorf import constant_fold

from ..arrays import Array
from .chooser import BatchedFunction
from .flags import without_compiler
from .graphs import lowered


def evaluate_constant(*outputs: Any) -> list[Array]:
    """The values of graphs that have no inputs."""
    return [value[0] for value in BatchedFunction(outputs, as_they_are=True)({})]


def shape_of(variable: Any) -> tuple[int, ...]:
    if None not in variable.type.shape:
        return tuple(variable.type.shape)
    with without_compiler():
        lengths = constant_fold(tuple(lowered([variable])[0].shape), raise_not_constant=False)
    return tuple(map(int, evaluate_constant(*map(pt.as_tensor, lengths))))
