"""The back ends that PyTensor runs, one draw at a time."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_default_mode
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import explicit_graph_inputs, toposort
from pytensor.link.vm import VMLinker
from pytensor.scan.op import Scan

from ..arrays import Array
from .flags import PYTENSOR_LOCK, without_compiler
from .graphs import with_own_scans
from .protocol import LOOPED_NODE_SECONDS, OUTSIDE_DOMAIN, HandOver, Price
from .rewrites import PYMC_REWRITES
from .wide import SPLIT_WIDE

# In the interpreter: a graph of usual size, and one node of a Scan of a hundred steps.
_GRAPH_SECONDS, _SCAN_NODE_SECONDS = 4e-3, 1e-3
_LEAST_REWRITES = RewriteDatabaseQuery(include=["minimum_compile"])
# A position in PyTensor's order of rewrites.
_AFTER_FLATTENING = 99


def _interpreter(rewrites: Any) -> Any:
    mode = Mode(VMLinker(use_cloop=False, c_thunks=False), rewrites)
    return mode.register((SPLIT_WIDE, _AFTER_FLATTENING))


class _Pointwise:
    is_slow, elements, price = True, 0, Price(_GRAPH_SECONDS, 0.0, is_guessed=True)
    loop_seconds = 0.0

    def __init__(self, outputs: Sequence[Any]) -> None:
        self._outputs = list(outputs)
        self._inputs = list(explicit_graph_inputs(outputs))

    def _mode(self) -> Any:
        raise NotImplementedError

    def _settings(self) -> AbstractContextManager[Any]:
        raise NotImplementedError

    @cached_property
    def _function(self) -> Any:
        return pytensor.function(self._inputs, with_own_scans(self._outputs), mode=self._mode())

    def wasted_seconds(self, count: int) -> float:
        return count * self.loop_seconds

    def __call__(self, values: Mapping[str, Array], count: int, first: int = 0) -> list[Array]:
        columns = [np.asarray(values[var.name], dtype=var.dtype) for var in self._inputs]
        rows, failure = {}, None
        with self._settings(), np.errstate(all="ignore"):
            function = self._function
            for i in range(count):
                try:
                    rows[i] = function(*(np.array(column[i]) for column in columns))
                except OUTSIDE_DOMAIN as error:
                    # One such draw must not spoil the others.
                    failure = error
        if failure is not None and not rows:
            raise failure
        missing = [
            np.full_like(x, np.nan if np.asarray(x).dtype.kind == "f" else 0)
            for x in next(iter(rows.values()))
        ]
        outputs = list(zip(*(rows.get(i, missing) for i in range(count))))
        return [np.stack(output) for output in outputs[first:]]


class Compiled(_Pointwise):
    """The graph in C or Numba, as PyMC's settings say."""

    name = "compiled"

    def _mode(self) -> Any:
        return get_default_mode().including("local_check_parameter_to_ninf_switch")

    @contextmanager
    def _settings(self) -> Iterator[None]:
        with PYTENSOR_LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            yield


class Interpreted(_Pointwise):
    """The graph in PyTensor's Python interpreter, which is ready at once."""

    name = "loop"

    def __init__(self, outputs: Sequence[Any]) -> None:
        super().__init__(outputs)
        nodes = list(toposort(outputs))
        scans = [node.op for node in nodes if isinstance(node.op, Scan)]
        inner_nodes = sum(len(list(toposort(op.inner_outputs))) for op in scans)
        self.loop_seconds = _GRAPH_SECONDS + _SCAN_NODE_SECONDS * inner_nodes
        # Counted node by node, for a small part of a graph.
        self.own_seconds = LOOPED_NODE_SECONDS * len(nodes) + _SCAN_NODE_SECONDS * inner_nodes

    def at_one_draw(self, inputs: Sequence[Any]) -> Any:
        """A plain function of `inputs`."""
        with self._settings():
            return pytensor.function(list(inputs), with_own_scans(self._outputs), mode=self._mode())

    def _mode(self) -> Any:
        return _interpreter(PYMC_REWRITES)

    def _settings(self) -> AbstractContextManager[Any]:
        # The inner graph of a Scan takes its rewrites from the global mode.
        return without_compiler(self._mode())

    def __call__(self, values: Mapping[str, Array], count: int, first: int = 0) -> list[Array]:
        try:
            return super().__call__(values, count, first)
        except (NotImplementedError, OverflowError) as error:
            # An operation with code for a compiler only, or a small integer that C would wrap.
            raise HandOver(str(error)) from error


class Unrewritten(Interpreted):
    """The interpreter, for a graph whose outer part has had its rewrites."""

    def _mode(self) -> Any:
        return _interpreter(_LEAST_REWRITES)

    def _settings(self) -> AbstractContextManager[Any]:
        return without_compiler(super()._mode())
