"""The back end that runs a NumPy trace over chunks of draws, in bounded memory."""

from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any

import numpy as np

from ..arrays import Array, row_blocks
from ..forks import usable_cores
from ..threads import map_threads
from .agreement import Agreement, needs_own_runtime
from .cores import Chunk, in_forks
from .flags import without_compiler
from .islands import with_islands
from .plan import Slot
from .program import Program, traced
from .protocol import LOOPED_NODE_SECONDS, OUTSIDE_DOMAIN, HandOver, Price
from .pullback import gradients_of
from .tracer import Tracer

# Values in the widest array of a chunk: small enough for the second-level cache.
_CHUNK_ELEMENTS = 2**17
# Values in a chunk's average call to NumPy, below which the call costs more than its arithmetic.
_LEAST_CALL = 4096
# Values in the longest history that a chunk's recursion keeps.
_HISTORY_ELEMENTS = 2**22
# A part of a batch that repays another core takes this long, and this many times its calls' own
# time. It has this many draws, and computes this many values for each that it reads or returns.
_PART_SECONDS, _PART_OVERHEADS, _PART_ROWS, _LEAST_WORK = 1.5e-3, 3, 12, 8
# Values in a chunk's average call to NumPy, from which threads save time where there are no forks.
_THREADED_CALL = 30_000
_ELEMENT_SECONDS, _CALL_SECONDS, _BATCH_SECONDS = 2e-9, 3e-6, 1e-4
_UNKNOWN_SECONDS = 2e-4
# In compiled code, for each draw: the call from Python, each input, and each small operation.
_COMPILED_DRAW_SECONDS, _COMPILED_INPUT_SECONDS, _COMPILED_CALL_SECONDS = 3e-5, 2e-6, 5e-8
_MOST_ISLANDS = 8
# About a millisecond of arithmetic.
_SLOW_ELEMENTS = 2 * 10**6
# About five milliseconds for a batch, however small.
_SLOW_CALLS = 2000
# Draws to try as the trace's example, since one may lie outside the graph's domain.
_SPARE_EXAMPLES = 8


class Traced:
    name = "numpy"

    def __init__(
        self, outputs: Sequence[Any], values: Mapping[str, Array], keeps_trace: bool = False
    ) -> None:
        """It needs its trace, which holds every value at one draw, only to give gradients."""
        self._keeps_trace, self._is_gradient = keeps_trace, False
        self._outputs, self._islands, self._inputs = list(outputs), 0, len(values)
        self._agreement = Agreement(outputs)
        self._trace(values)

    def _trace(self, values: Mapping[str, Array]) -> None:
        try:
            trace = _trace_of(self._outputs, values)
            program = Program(*trace)
        except HandOver as error:
            return self._isolate(error, values)
        self._kept = trace if self._keeps_trace else None
        self._use(program)

    def with_gradients(self, output: int, inputs: Mapping[str, Array]) -> "Traced | None":
        """Its outputs, and then the gradient of one of them in each of `inputs`, if it can tell."""
        if self._kept is None or self.loop_seconds:
            return None
        tracer, outputs = self._kept
        if tracer.has_steps or tracer.has_branches:
            return None
        slots = [tracer.inputs.get(name) or Slot.constant(x[0]) for name, x in inputs.items()]
        try:
            with without_compiler(), np.errstate(all="ignore"):
                program = Program(tracer, outputs + gradients_of(tracer, outputs[output], slots))
        except (HandOver, NotImplementedError, *OUTSIDE_DOMAIN):
            return None
        both = copy(self)
        both._is_gradient = True
        both._use(program)
        return both

    def _use(self, program: Program) -> None:
        self._programs, cost = {0: program}, program.plan.cost
        self.loop_seconds = cost.loops * LOOPED_NODE_SECONDS
        self.elements, self._calls = cost.elements, cost.calls
        arithmetic = max(cost.elements, 1) * _ELEMENT_SECONDS
        # Nothing says what an operation without a rule costs. It may solve a differential equation.
        unknown = max(self.loop_seconds, _UNKNOWN_SECONDS) if cost.loops else 0.0
        batch = _BATCH_SECONDS + cost.calls * _CALL_SECONDS
        self.price = Price(arithmetic + unknown, batch, is_guessed=cost.loops > 0)
        self.is_slow = cost.loops > 0 or cost.elements > _SLOW_ELEMENTS or cost.calls > _SLOW_CALLS

    def _isolate(self, error: HandOver, values: Mapping[str, Array]) -> None:
        """Trace again with a loop around the node that is to blame, or else pass the error on."""
        if self._is_gradient:
            raise error
        self._islands += 1
        with without_compiler():
            outputs = self._islands <= _MOST_ISLANDS and with_islands(self._outputs, error.node)
        if not outputs:
            raise error
        self._outputs = outputs
        self._trace(values)

    def wasted_seconds(self, count: int) -> float:
        """Arithmetic is about as quick here as in compiled code. Only calls to Python are not."""
        compiled = _COMPILED_DRAW_SECONDS + self._calls * _COMPILED_CALL_SECONDS
        compiled += self._inputs * _COMPILED_INPUT_SECONDS
        return count * self.loop_seconds + max(self._calls * _CALL_SECONDS - count * compiled, 0)

    def __call__(self, values: Mapping[str, Array], count: int, first: int = 0) -> list[Array]:
        if first and not self._agreement.is_settled:
            return self(values, count)[first:]
        if first not in self._programs:
            self._programs[first] = self._programs[0].from_output(first)
        try:
            outputs = self._in_chunks(self._programs[first], values, count)
        except HandOver as error:
            self._isolate(error, values)
            return self(values, count, first)
        if not self._agreement.holds(values, outputs[: len(self._outputs)]):
            raise HandOver("the trace differs from PyTensor")
        return outputs

    def _in_chunks(self, program: Program, values: Mapping[str, Array], count: int) -> list[Array]:
        widest = program.plan.widest
        # Inner loops run over draws, so a chunk keeps at least a few while memory allows.
        rows = max(_CHUNK_ELEMENTS // widest, min(32, 2**20 // widest), 1)
        # Many scalars beside one long vector would otherwise pay for their calls in every chunk.
        enough = _LEAST_CALL * self._calls // max(self.elements, 1)
        rows = max(rows, min(enough, _HISTORY_ELEMENTS // widest))
        rows = 1 if program.has_large_matrices else rows
        if program.has_steps:
            # Each chunk pays for every step's calls.
            rows = max(_HISTORY_ELEMENTS // widest, 1)
        # Users' own operations, which are looped, may not be safe to run side by side.
        parts = 1 if self.loop_seconds else _parts_of(program, count)
        if parts > 1:
            # The same whatever the cores, since the chunks' sizes can change the last digit.
            rows = -(-count // (parts * -(-count // (parts * rows))))
        blocks = row_blocks(count, 1, rows)
        outputs = [np.empty((count, *shape), dtype) for shape, dtype in program.layouts]

        def chunk_of(block: slice) -> Chunk:
            return {name: x[block] for name, x in values.items()}, block.stop - block.start

        def keep(block: slice, found: list[Array] | None = None) -> None:
            for output, part in zip(outputs, found or program(*chunk_of(block))):
                output[block] = part

        work = count * program.plan.cost.elements
        if parts > 1 and (
            found := in_forks(program, [*map(chunk_of, blocks)], work * _ELEMENT_SECONDS)
        ):
            list(map(keep, blocks, found))
        elif (
            parts > 1 and usable_cores() == 1 and rows * work > count * _THREADED_CALL * self._calls
        ):
            # Shorter calls mostly hold the interpreter's lock, so threads would only fight.
            map_threads(keep, blocks)
        else:
            list(map(keep, blocks))
        return outputs


def _parts_of(program: Program, count: int) -> int:
    """The cores that a batch could use: 1, 2, 4 or 8."""
    cost = program.plan.cost
    if cost.elements < _LEAST_WORK * program.traffic:
        return 1
    least = max(_PART_SECONDS, _PART_OVERHEADS * cost.calls * _CALL_SECONDS)
    most = count if program.has_large_matrices else count / _PART_ROWS
    return 2 ** int(
        np.log2(np.clip(min(count * cost.elements * _ELEMENT_SECONDS / least, most), 1, 8))
    )


def _trace_of(outputs: Sequence[Any], values: Mapping[str, Array]) -> tuple[Tracer, list[Slot]]:
    count = min(map(len, values.values()), default=1)
    spare = np.linspace(0, count - 1, min(count, _SPARE_EXAMPLES)).astype(int)
    for row in dict.fromkeys([min(count, _SPARE_EXAMPLES) - 1, *spare]):
        try:
            return traced(outputs, {name: x[row] for name, x in values.items()})
        except HandOver:
            raise
        except (NotImplementedError, OverflowError) as error:
            raise HandOver(str(error)) from error
        except OUTSIDE_DOMAIN:
            continue
        except Exception as error:
            if needs_own_runtime(outputs):
                # It may lie in a branch that PyTensor would not take.
                raise HandOver(str(error)) from error
            raise
    # PyTensor goes through every draw, and raises only if none has a value.
    raise HandOver("no example lies in the graph's domain")
