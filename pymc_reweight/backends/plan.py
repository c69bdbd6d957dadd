"""The NumPy calls that a trace leaves, and how they run. Arrays have their draws last."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import Array

Step: TypeAlias = Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Slot:
    """A traced value. Axes that are only broadcast keep length 1 in `example`.

    One that varies from draw to draw lives in a `register`.
    """

    example: Any
    shape: tuple[int, ...]
    register: int | None = None

    @classmethod
    def constant(cls, value: Any) -> "Slot":
        value = np.asarray(value) if isinstance(value, np.generic) else value
        return cls(value, getattr(value, "shape", ()))

    @property
    def batched(self) -> bool:
        return self.register is not None

    @property
    def full(self) -> Any:
        stretched = getattr(self.example, "shape", ()) != self.shape
        return np.broadcast_to(self.example, self.shape) if stretched else self.example

    def stretched(self, shape: tuple[int, ...]) -> "Slot":
        return self if shape == self.shape else Slot(self.example, shape, self.register)

    @property
    def key(self) -> Any:
        if self.batched:
            return self.register, self.shape
        if isinstance(self.example, np.ndarray) and self.example.size == 1:
            return repr(self.example.item()), self.example.dtype, self.shape
        return id(self.example), self.shape


def is_double(slot: Slot) -> bool:
    return np.asarray(slot.example).dtype == np.float64


def common_shape(slots: Sequence[Slot]) -> tuple[int, ...]:
    shapes = {slot.shape for slot in slots}
    return shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)


class Cost(NamedTuple):
    """Calls to Python for each draw, calls for each batch, and numbers computed for each draw."""

    loops: int = 0
    calls: int = 1
    elements: int = 0

    def times(self, repeats: int) -> "Cost":
        return Cost(*(repeats * part for part in self))


@dataclass(frozen=True)
class Instruction:
    """`widest` is the size of the largest array that it holds for each draw.

    With `hosts`, the step keeps no view of its inputs, and may be told to write over one of these.
    """

    step: Step
    reads: list[int]
    writes: list[int]
    cost: Cost
    widest: int
    hosts: list[Any] | None = None


class _Call(NamedTuple):
    """`arguments` are the registers that the step reads, and then any that it writes over."""

    step: Step
    arguments: list[int]
    writes: list[int]
    frees: set[int]


def _depth_first(instructions: Sequence[Instruction], wanted: list[Any]) -> list[Instruction]:
    """Those that the registers `wanted` need, each just before its first use.

    A sum of many terms then holds one of them at a time.
    """
    writers = {register: one for one in instructions for register in one.writes}
    order: list[Instruction] = []
    pending: list[tuple[Any, Instruction | None]] = [(i, None) for i in reversed(wanted)]
    while pending:
        register, ready = pending.pop()
        if ready is not None:
            order.append(ready)
        elif (one := writers.get(register)) is not None:
            for written in one.writes:
                del writers[written]
            pending += [(register, one), *((read, None) for read in reversed(one.reads))]
    return order


class Plan:
    """The instructions that `outputs` need.

    The registers `checks` are False at the draws where PyTensor would have raised an error.
    """

    def __init__(
        self, instructions: Sequence[Instruction], outputs: list[Slot], checks: list[Any]
    ) -> None:
        self.outputs, self.checks = outputs, checks
        wanted = [*(slot.register for slot in outputs), *checks]
        self._instructions = kept = _depth_first(instructions, wanted)
        self.needed, frees = set(wanted), []
        for one in reversed(kept):
            # Each array is freed after its last use.
            frees.append(set(one.reads) - self.needed)
            self.needed.update(one.reads)
        # A new array is quicker to overwrite than another is to allocate, unless it may have views.
        own = {i for one in kept if one.hosts is not None for i in one.writes}
        own -= {i for one in kept if one.hosts is None for i in one.reads}
        self._calls = []
        for one, freed in zip(kept, frees[::-1]):
            hosts = [i for i in one.hosts or () if i in own and i in freed]
            self._calls.append(_Call(one.step, one.reads + hosts[:1], one.writes, freed))
        self.cost = Cost(*map(sum, zip(Cost(calls=0), *(one.cost for one in kept))))
        self.widest = max([1, *(one.widest for one in kept)])

    def from_output(self, first: int) -> "Plan":
        return Plan(self._instructions, self.outputs[first:], self.checks)

    def run(self, registers: dict[Any, Array]) -> tuple[list[Array], Any]:
        """The outputs, whose axes may have length 1 in place of more, and the valid draws."""
        return self._finish(self._calls, registers)

    def repeated(
        self, fixed: dict[Any, Array], varying: Sequence[Any]
    ) -> Callable[[Iterable[Array]], tuple[list[Array], Any]]:
        """`run` as a function of the registers `varying`. What needs only `fixed` is done once."""
        later, fixed = [], dict(fixed)
        for one, call in zip(self._instructions, self._calls):
            if all(i in fixed for i in one.reads):
                out = one.step(*[fixed[i] for i in one.reads])
                fixed.update(zip(one.writes, out if isinstance(out, list | tuple) else [out]))
            else:
                spoils = call.arguments[-1] in fixed
                later.append(call._replace(arguments=one.reads) if spoils else call)
        return lambda arrays: self._finish(later, fixed | dict(zip(varying, arrays)))

    def _finish(self, calls: list[_Call], registers: dict[Any, Array]) -> tuple[list[Array], Any]:
        read = registers.__getitem__
        for step, arguments, writes, frees in calls:
            out = step(*map(read, arguments))
            if type(out) is np.ndarray:
                registers[writes[0]] = out
            else:
                registers.update(zip(writes, out))
            for i in frees:
                del registers[i]
        valid: Any = np.True_
        for i in self.checks:
            valid = np.logical_and(valid, registers[i])
        outputs = [
            registers[slot.register] if slot.batched else np.asarray(slot.example)[..., None]
            for slot in self.outputs
        ]
        return outputs, valid
