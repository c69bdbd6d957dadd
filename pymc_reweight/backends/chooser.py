"""Evaluate graphs over many draws, on the cheapest back end."""

from collections.abc import Mapping, Sequence
from typing import Any

from pytensor.graph.traversal import explicit_graph_inputs

from ..arrays import Array
from .pointwise import Compiled, Interpreted
from .protocol import Backend, NotVectorisable
from .traced import Traced

COMPILE_SECONDS = 8.0


class BatchedFunction:
    """Graph outputs as a function of {input name: array with draws first}.

    Starts as vectorised NumPy, or as a loop over draws where the graph does not vectorise. Once
    looping has cost, or is about to cost, more than compiling, the graph is compiled.
    """

    def __init__(self, outputs: Sequence[Any]) -> None:
        self._outputs = list(outputs)
        inputs = explicit_graph_inputs(self._outputs)
        self.input_names = list(dict.fromkeys(variable.name for variable in inputs))
        self._backend: Backend | None = None
        self._looped_seconds = 0.0

    def __reduce__(self) -> Any:
        # Another process traces or compiles the graph for itself.
        return BatchedFunction, (self._outputs,)

    def __call__(self, values: Mapping[str, Array]) -> list[Array]:
        count = len(next(iter(values.values()))) if values else 1
        columns = {name: values[name] for name in self.input_names}
        try:
            return self._run(self.backend_for(columns), columns, count)
        except NotVectorisable:
            self._backend = Interpreted(self._outputs)
            return self._run(self._backend, columns, count)

    def backend_for(self, values: Mapping[str, Array]) -> Backend:
        """The back end now in use. The first is built with `values` as its example."""
        if self._backend is None:
            try:
                self._backend = Traced(self._outputs, {n: values[n] for n in self.input_names})
            except NotVectorisable:
                self._backend = Interpreted(self._outputs)
        return self._backend

    def _run(self, backend: Backend, values: Mapping[str, Array], count: int) -> list[Array]:
        self._looped_seconds += count * backend.loop_seconds
        if backend.loop_seconds and self._looped_seconds >= COMPILE_SECONDS:
            backend = self._backend = Compiled(self._outputs)
        return backend(values, count)
