"""Evaluate graphs over many draws, in bounded memory, on the cheapest back end."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph.traversal import explicit_graph_inputs

from ..arrays import Array, row_blocks
from ..threads import map_threads
from .flags import PYTENSOR_LOCK, without_compiler
from .program import NotVectorisable, Program

# Values in the widest array of a chunk: small enough for the second-level cache.
_CHUNK_ELEMENTS = 2**17
# Rough costs in seconds. They are fixed, not timed, so that a seed always takes the same path.
_COMPILE_COST, _LOOPED_NODE_COST, _INTERPRETED_COST = 8.0, 1e-5, 4e-3


class BatchedFunction:
    """Graph outputs as a function of {input name: array with draws first}.

    Starts as vectorised NumPy, or as a loop over draws where the graph does not vectorise. Once
    looping has cost, or is about to cost, more than compiling, the graph is compiled.
    """

    def __init__(self, outputs: Sequence[Any]) -> None:
        self._outputs = list(outputs)
        self._inputs = list(explicit_graph_inputs(self._outputs))
        self._program: Program | None = None
        self._pointwise: Any = None
        self._looping_cost = 0.0
        self.backend = "numpy"

    def __reduce__(self) -> Any:
        # Another process traces or compiles the graph for itself.
        return BatchedFunction, (self._outputs,)

    @property
    def input_names(self) -> list[str]:
        return list(dict.fromkeys(variable.name for variable in self._inputs))

    def __call__(self, values: Mapping[str, Array]) -> list[Array]:
        count = len(next(iter(values.values()))) if values else 1
        if self.backend == "numpy":
            try:
                program = self._traced(values)
                self._looping_cost += count * program.loops * _LOOPED_NODE_COST
                if self._looping_cost < _COMPILE_COST:
                    return self._in_chunks(program, values, count)
            except NotVectorisable:
                self.backend = "loop"
        self._looping_cost += count * _INTERPRETED_COST
        if self.backend != "compiled" and self._looping_cost >= _COMPILE_COST:
            self.backend, self._pointwise = "compiled", self._compile()
        elif self._pointwise is None:
            with without_compiler():
                self._pointwise = self._compile()
        return self._one_by_one(values, count)

    def is_slow(self, values: Mapping[str, Array]) -> bool:
        """Whether a draw costs a call to Python, or a millisecond of arithmetic."""
        try:
            program = self._traced(values)
        except NotVectorisable:
            return True
        return program.loops > 0 or program.elements > 2 * 10**6

    def _traced(self, values: Mapping[str, Array]) -> Program:
        columns = {name: values[name] for name in self.input_names}
        spare = min([8, *map(len, columns.values())])
        while self._program is None:
            spare -= 1
            try:
                with without_compiler():
                    self._program = Program(
                        self._outputs, {n: x[spare] for n, x in columns.items()}
                    )
            except (IndexError, np.linalg.LinAlgError):
                # This draw is outside the graph's domain; any other will do as the example.
                if spare == 0:
                    raise
        return self._program

    def _in_chunks(self, program: Program, values: Mapping[str, Array], count: int) -> list[Array]:
        # Inner loops run over draws, so a chunk keeps at least a few while memory allows.
        rows = max(_CHUNK_ELEMENTS // program.widest, min(32, 2**20 // program.widest), 1)
        # Users' own operations, which are looped, need not be thread-safe.
        threaded = not program.loops and count * program.elements > 2**22
        if threaded:
            # An even number, whatever the cores: the chunks' sizes can change the last digit.
            chunks = -(-count // (2 * rows)) * 2
            rows = -(-count // chunks)
        blocks, names = row_blocks(count, 1, rows), self.input_names
        empty = [np.empty((count, *shape), dtype) for shape, dtype in program.layouts]

        def run(block: slice) -> None:
            chunk = program({name: values[name][block] for name in names}, block.stop - block.start)
            for output, part in zip(empty, chunk):
                output[block] = part

        if threaded:
            map_threads(run, blocks)
        else:
            for block in blocks:
                run(block)
        return empty

    def _compile(self) -> Any:
        with PYTENSOR_LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            return compile_pymc(self._inputs, self._outputs, on_unused_input="ignore")

    def _one_by_one(self, values: Mapping[str, Array], count: int) -> list[Array]:
        columns = [np.asarray(values[var.name], dtype=var.dtype) for var in self._inputs]
        rows, failure = {}, None
        with PYTENSOR_LOCK, np.errstate(all="ignore"):
            for i in range(count):
                try:
                    rows[i] = self._pointwise(*(np.array(column[i]) for column in columns))
                except (IndexError, np.linalg.LinAlgError) as error:
                    # This draw is outside the graph's domain, and must not spoil the others.
                    failure = error
        if failure is not None and not rows:
            raise failure
        missing = [np.full(np.shape(value), np.nan) for value in next(iter(rows.values()))]
        return [np.stack(output) for output in zip(*(rows.get(i, missing) for i in range(count)))]
