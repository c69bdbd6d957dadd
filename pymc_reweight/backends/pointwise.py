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
from .protocol import OUTSIDE_DOMAIN, HandOver, Price
from .rewrites import PYMC_REWRITES

# In the interpreter: a graph of usual size, and one node of a Scan of a hundred steps.
_GRAPH_SECONDS, _SCAN_NODE_SECONDS = 4e-3, 1e-3
_LEAST_REWRITES = RewriteDatabaseQuery(include=["minimum_compile"])


class _Pointwise:
    is_slow, elements, price = True, 0, Price(_GRAPH_SECONDS, 0.0, is_guessed=True)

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

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]:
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
        return [np.stack(output) for output in zip(*(rows.get(i, missing) for i in range(count)))]


class Compiled(_Pointwise):
    """The graph in C or Numba, as PyMC's settings say."""

    name, loop_seconds = "compiled", 0.0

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
        scans = [node.op for node in toposort(outputs) if isinstance(node.op, Scan)]
        inner_nodes = sum(len(list(toposort(op.inner_outputs))) for op in scans)
        self.loop_seconds = _GRAPH_SECONDS + _SCAN_NODE_SECONDS * inner_nodes

    def _mode(self) -> Any:
        return Mode(VMLinker(use_cloop=False, c_thunks=False), PYMC_REWRITES)

    def _settings(self) -> AbstractContextManager[Any]:
        # The inner graph of a Scan takes its rewrites from the global mode.
        return without_compiler(self._mode())

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]:
        try:
            return super().__call__(values, count)
        except (NotImplementedError, OverflowError) as error:
            # An operation with code for a compiler only, or a small integer that C would wrap.
            raise HandOver(str(error)) from error


class Unrewritten(Interpreted):
    """The interpreter, for a graph whose outer part has had its rewrites."""

    def _mode(self) -> Any:
        return Mode(VMLinker(use_cloop=False, c_thunks=False), _LEAST_REWRITES)

    def _settings(self) -> AbstractContextManager[Any]:
        return without_compiler(super()._mode())
