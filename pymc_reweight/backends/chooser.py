"""Evaluate graphs over many draws, as PyMC would, on the cheapest back end."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from pytensor.graph.traversal import explicit_graph_inputs, toposort

from ..arrays import Array
from .agreement import needs_own_runtime
from .graphs import is_random
from .pointwise import Compiled, Interpreted
from .protocol import Backend, HandOver
from .rewrites import stabilised
from .traced import Traced
from .workers import Spread, has_executor

# Compiling a graph takes about this long, and several times as long if it has a recursion.
COMPILE_SECONDS, _RECURSION_FACTOR = 8.0, 3
# A graph of more nodes than this takes longer in proportion.
_USUAL_NODES = 300
# Work that is only planned counts for this much, since a route may stop early.
_TRUST_IN_PLANS = 0.5
_NEXT: dict[type, Any] = {Traced: Interpreted, Interpreted: Compiled}


class BatchedFunction:
    """Graph outputs as a function of {input name: array with draws first}.

    Starts as vectorised NumPy, or as a loop over draws where the graph does not vectorise. It is
    compiled once that would repay itself over the work done and the work expected. Both are
    counted, not timed, so that a seed gives one answer.

    `as_they_are` is for graphs that need no stabilising rewrites, or have had them.
    """

    _keeps_trace = False

    def __init__(self, outputs: Sequence[Any], *, as_they_are: bool = False) -> None:
        self._outputs = list(outputs) if as_they_are else stabilised(outputs)
        inputs = explicit_graph_inputs(self._outputs)
        self._start(list(dict.fromkeys(variable.name for variable in inputs)))

    def _start(self, input_names: list[str]) -> None:
        self.input_names = input_names
        self._backend: Backend | None = None
        self._wasted_seconds, self._expected_draws = 0.0, 0.0
        self._spread: Spread | None = None

    def __getstate__(self) -> dict[str, Any]:
        # Another process traces or compiles the graph for itself.
        unused = {"_wasted_seconds": 0.0, "_expected_draws": 0.0}
        return {**vars(self), **unused, "_backend": None, "_spread": None}

    @property
    def is_slow(self) -> bool:
        return self._backend is not None and (self._backend.is_slow or self._has_recursion)

    def expect(self, draws: float) -> None:
        """Say how many draws are about to be evaluated."""
        self._expected_draws = draws

    def __call__(self, values: Mapping[str, Array], first: int = 0) -> list[Array]:
        """The outputs from number `first` on."""
        count = len(next(iter(values.values()))) if values else 1
        columns = {name: values[name] for name in self.input_names}
        if not columns or not has_executor():
            return self._here(columns, count, first)
        self._spread = self._spread or Spread(self._here)
        return self._spread(columns, count, self.backend_for(columns))[first:]

    def _here(
        self, columns: Mapping[str, Array], count: int | None = None, first: int = 0
    ) -> list[Array]:
        count = len(next(iter(columns.values()))) if count is None else count
        while True:
            backend = self.backend_for(columns)
            try:
                return self._cheapest(backend, count)(columns, count, first)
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
                columns = {name: values[name] for name in self.input_names}
                self._backend = Traced(self._outputs, columns, self._keeps_trace)
            except HandOver:
                self._backend = Interpreted(self._outputs)
        return self._backend

    def _cheapest(self, backend: Backend, count: int) -> Backend:
        wasted = backend.wasted_seconds(count)
        self._wasted_seconds += wasted
        self._expected_draws = max(self._expected_draws - count, 0)
        saving = self._wasted_seconds + _TRUST_IN_PLANS * wasted * self._expected_draws / (
            count or 1
        )
        if wasted and saving >= COMPILE_SECONDS and saving >= COMPILE_SECONDS * self._difficulty:
            backend = self._backend = Compiled(self._outputs)
        return backend

    @cached_property
    def _difficulty(self) -> float:
        size = len(list(toposort(self._outputs))) / _USUAL_NODES
        return max(size, _RECURSION_FACTOR if self._has_recursion else 1)

    @cached_property
    def _has_recursion(self) -> bool:
        return needs_own_runtime(self._outputs)
