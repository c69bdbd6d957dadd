"""Evaluate graphs over many draws, as PyMC would, on the cheapest back end."""

from collections.abc import Mapping, Sequence
from typing import Any

from pytensor.graph.traversal import explicit_graph_inputs

from ..arrays import Array
from .graphs import is_random
from .pointwise import Compiled, Interpreted
from .protocol import Backend, HandOver
from .rewrites import stabilised
from .traced import Traced
from .workers import Spread, has_executor

COMPILE_SECONDS = 8.0
_NEXT: dict[type, Any] = {Traced: Interpreted, Interpreted: Compiled}


class BatchedFunction:
    """Graph outputs as a function of {input name: array with draws first}.

    Starts as vectorised NumPy, or as a loop over draws where the graph does not vectorise. Once
    looping has cost, or is about to cost, more than compiling, the graph is compiled.

    `as_they_are` is for graphs that need no stabilising rewrites, or have had them.
    """

    def __init__(self, outputs: Sequence[Any], *, as_they_are: bool = False) -> None:
        self._outputs = list(outputs) if as_they_are else stabilised(outputs)
        inputs = explicit_graph_inputs(self._outputs)
        self.input_names = list(dict.fromkeys(variable.name for variable in inputs))
        self._backend: Backend | None = None
        self._looped_seconds = 0.0
        self._spread: Spread | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Another process traces or compiles the graph for itself.
        return {**vars(self), "_backend": None, "_looped_seconds": 0.0, "_spread": None}

    def __call__(self, values: Mapping[str, Array]) -> list[Array]:
        count = len(next(iter(values.values()))) if values else 1
        columns = {name: values[name] for name in self.input_names}
        if not columns or not has_executor():
            return self._here(columns, count)
        self._spread = self._spread or Spread(self._here)
        return self._spread(columns, count, self.backend_for(columns))

    def _here(self, columns: Mapping[str, Array], count: int | None = None) -> list[Array]:
        count = len(next(iter(columns.values()))) if count is None else count
        while True:
            backend = self.backend_for(columns)
            try:
                return self._run(backend, columns, count)
            except HandOver:
                self._backend = _NEXT[type(backend)](self._outputs)

    def forget_constants(self) -> None:
        """A trace holds the values that shared variables had when it was made."""
        self._spread = None
        if isinstance(self._backend, Traced):
            self._backend = None

    def backend_for(self, values: Mapping[str, Array]) -> Backend:
        """The back end now in use. The first is built with `values` as its example."""
        if self._backend is None:
            if is_random(self._outputs):
                raise ValueError(
                    "The model's density or Deterministics draw random numbers, as with "
                    "pm.Minibatch or pm.Simulator. Pass a model on the full data, with a fixed "
                    "density."
                )
            try:
                self._backend = Traced(self._outputs, {n: values[n] for n in self.input_names})
            except HandOver:
                self._backend = Interpreted(self._outputs)
        return self._backend

    def _run(self, backend: Backend, values: Mapping[str, Array], count: int) -> list[Array]:
        self._looped_seconds += count * backend.loop_seconds
        if backend.loop_seconds and self._looped_seconds >= COMPILE_SECONDS:
            backend = self._backend = Compiled(self._outputs)
        return backend(values, count)
