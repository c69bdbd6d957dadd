"""The back ends that PyTensor runs, one draw at a time."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pymc.pytensorf import compile as compile_pymc
from pytensor.graph.traversal import explicit_graph_inputs

from ..arrays import Array
from .flags import PYTENSOR_LOCK, without_compiler


class Compiled:
    """The graph in C or Numba, as PyMC's settings say."""

    name, loop_seconds, is_slow = "compiled", 0.0, True

    def __init__(self, outputs: Sequence[Any]) -> None:
        self._inputs = list(explicit_graph_inputs(outputs))
        with PYTENSOR_LOCK, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Numba will use object mode")
            self._function = compile_pymc(self._inputs, outputs, on_unused_input="ignore")

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]:
        columns = [np.asarray(values[var.name], dtype=var.dtype) for var in self._inputs]
        rows, failure = {}, None
        with PYTENSOR_LOCK, np.errstate(all="ignore"):
            for i in range(count):
                try:
                    rows[i] = self._function(*(np.array(column[i]) for column in columns))
                except (IndexError, np.linalg.LinAlgError) as error:
                    # This draw is outside the graph's domain, and must not spoil the others.
                    failure = error
        if failure is not None and not rows:
            raise failure
        missing = [np.full(np.shape(value), np.nan) for value in next(iter(rows.values()))]
        return [np.stack(output) for output in zip(*(rows.get(i, missing) for i in range(count)))]


class Interpreted(Compiled):
    """The graph in PyTensor's Python interpreter, which is ready at once."""

    name, loop_seconds = "loop", 4e-3

    def __init__(self, outputs: Sequence[Any]) -> None:
        with without_compiler():
            super().__init__(outputs)
