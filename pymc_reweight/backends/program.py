"""A PyTensor graph as a list of NumPy calls over a batch of draws.

Compiling a graph to C or Numba takes 5 to 15 seconds, which is longer than most of our jobs.
Tracing it once on an example draw takes milliseconds.
"""

import copy
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np

from ..arrays import Array
from .flags import without_compiler
from .plan import Slot
from .protocol import OUTSIDE_DOMAIN, HandOver
from .tracer import Tracer


class Program:
    """The slots `outputs` of a trace, as a function of its named inputs."""

    def __init__(self, tracer: Tracer, outputs: list[Slot]) -> None:
        self.plan = plan = tracer.plan_for(outputs)
        self._inputs = [
            (name, slot.register, (*range(1, len(slot.shape) + 1), 0), slot.example.dtype)
            for name, slot in tracer.inputs.items()
            if slot.register in plan.needed
        ]
        self._has_branches, self.has_steps = tracer.has_branches, tracer.has_steps
        self.has_large_matrices = tracer.has_large_matrices
        if self._has_branches and plan.cost.loops:
            raise HandOver("an operation that a branch may be there to avoid")
        self.layouts = [(slot.shape, np.asarray(slot.example).dtype) for slot in plan.outputs]
        self._read = sum(tracer.inputs[name].example.size for name, *_ in self._inputs)

    @property
    def traffic(self) -> int:
        """The values that it reads and returns for each draw."""
        return self._read + sum(prod(shape) for shape, _ in self.layouts)

    def from_output(self, first: int) -> "Program":
        """The program without its earlier outputs, and without the work that only they need."""
        part = copy.copy(self)
        part.plan, part.layouts = self.plan.from_output(first), self.layouts[first:]
        return part

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]:
        """Outputs for `count` draws. Inputs and outputs have their draws first."""
        registers = {
            register: np.ascontiguousarray(np.asarray(values[name]).transpose(order), dtype)
            for name, register, order, dtype in self._inputs
        }
        with np.errstate(all="ignore"):
            found, valid = self.plan.run(registers)
        outputs = [_draws_first(x, (count, *shape)) for x, (shape, _) in zip(found, self.layouts)]
        if valid.all():
            return outputs
        if self._has_branches:
            raise HandOver("a check that may have failed in the branch not taken")
        return [_spoilt(output, valid) for output in outputs]


def traced(outputs: Sequence[Any], example: Mapping[str, Array]) -> tuple[Tracer, list[Slot]]:
    tracer = Tracer(example)
    with without_compiler(), np.errstate(all="ignore"):
        return tracer, tracer.trace(outputs, {})


def traced_shapes(outputs: Sequence[Any], example: Mapping[str, Array]) -> dict[Any, Any]:
    """The shape of every value in the graph at `example`; none if it cannot be traced."""
    slots: dict[Any, Slot] = {}
    try:
        with without_compiler(), np.errstate(all="ignore"):
            Tracer(example).plan(outputs, slots)
    except (HandOver, NotImplementedError, *OUTSIDE_DOMAIN):
        return {}
    return {variable: slot.shape for variable, slot in slots.items()}


def rough_values(outputs: Sequence[Any], values: Mapping[str, Array]) -> list[Array] | None:
    """The graph as it is written, with no rewrites and no check; None if it cannot be traced."""
    try:
        with without_compiler():
            program = Program(*traced(outputs, {name: x[0] for name, x in values.items()}))
            return program(values, len(next(iter(values.values()))))
    except (HandOver, NotImplementedError, ArithmeticError, *OUTSIDE_DOMAIN):
        return None


def _draws_first(x: Array, shape: tuple[int, ...]) -> Array:
    x = x.transpose(-1, *range(x.ndim - 1))
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _spoilt(output: Array, valid: Array) -> Array:
    blank = np.nan if output.dtype.kind == "f" else 0
    return np.where(valid.reshape(-1, *[1] * (output.ndim - 1)), output, blank)
