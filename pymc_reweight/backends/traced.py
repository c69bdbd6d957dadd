"""The back end that runs a NumPy trace over chunks of draws, in bounded memory."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array, row_blocks
from ..threads import map_threads
from .agreement import Agreement
from .flags import without_compiler
from .program import Program
from .protocol import OUTSIDE_DOMAIN, HandOver

# Values in the widest array of a chunk: small enough for the second-level cache.
_CHUNK_ELEMENTS = 2**17
_LOOPED_NODE_SECONDS = 1e-5
# About a millisecond of arithmetic.
_SLOW_ELEMENTS = 2 * 10**6
# Draws to try as the trace's example, since one may lie outside the graph's domain.
_SPARE_EXAMPLES = 8


class Traced:
    name = "numpy"

    def __init__(self, outputs: Sequence[Any], values: Mapping[str, Array]) -> None:
        self._program = program = _program(outputs, values)
        self._agreement = Agreement(outputs)
        self.loop_seconds = program.loops * _LOOPED_NODE_SECONDS
        self.elements = program.elements
        self.is_slow = program.loops > 0 or program.elements > _SLOW_ELEMENTS

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]:
        program = self._program
        # Inner loops run over draws, so a chunk keeps at least a few while memory allows.
        rows = max(_CHUNK_ELEMENTS // program.widest, min(32, 2**20 // program.widest), 1)
        # Users' own operations, which are looped, need not be thread-safe.
        threaded = not program.loops and count * program.elements > 2**22
        if threaded:
            # An even number, whatever the cores: the chunks' sizes can change the last digit.
            chunks = -(-count // (2 * rows)) * 2
            rows = -(-count // chunks)
        blocks = row_blocks(count, 1, rows)
        outputs = [np.empty((count, *shape), dtype) for shape, dtype in program.layouts]

        def run(block: slice) -> None:
            chunk = program(
                {name: x[block] for name, x in values.items()}, block.stop - block.start
            )
            for output, part in zip(outputs, chunk):
                output[block] = part

        if threaded:
            map_threads(run, blocks)
        else:
            for block in blocks:
                run(block)
        if not self._agreement.holds(values, outputs):
            raise HandOver("the trace differs from PyTensor")
        return outputs


def _program(outputs: Sequence[Any], values: Mapping[str, Array]) -> Program:
    count = min(map(len, values.values()), default=1)
    spare = np.linspace(0, count - 1, min(count, _SPARE_EXAMPLES)).astype(int)
    for row in dict.fromkeys([min(count, _SPARE_EXAMPLES) - 1, *spare]):
        try:
            with without_compiler():
                return Program(outputs, {name: x[row] for name, x in values.items()})
        except (NotImplementedError, OverflowError) as error:
            raise HandOver(str(error)) from error
        except OUTSIDE_DOMAIN:
            continue
    # PyTensor goes through every draw, and raises only if none has a value.
    raise HandOver("no example lies in the graph's domain")
