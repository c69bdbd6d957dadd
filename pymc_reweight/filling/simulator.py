"""A user's function, with its failures turned into NaN."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array, as_floats

# These say that the program or the machine is at fault, not the point.
_NOT_THE_POINT = (
    AttributeError,
    ImportError,
    MemoryError,
    NameError,
    OSError,
    SyntaxError,
    TypeError,
)


@dataclass(frozen=True)
class Simulator:
    """Rows of outputs, with the Jacobian's volume factor as a last column if there is one."""

    fn: Callable[[Array], Any]
    jacobian: Callable[[Array], Any] | None
    vectorized: bool
    skip_errors: bool

    def __call__(self, x: Array) -> Any:
        """For a batch, an array; for one point, a row. An exception stands for a failed point."""
        batch = x.ndim == 2
        try:
            raw = [f(x.copy()) for f in (self.fn, self.jacobian) if f is not None]
        except Exception as error:
            if not self.skip_errors or isinstance(error, _NOT_THE_POINT):
                raise
            if not batch:
                return error
            # Halving finds the points at fault in few calls.
            halves = np.array_split(x, 2)
            return [error] if len(x) == 1 else [row for half in halves for row in self(half)]
        if not batch and raw[0] is None:
            return ValueError("the function returned None")
        arrays = [as_floats(part, "The function's values") for part in raw]
        rows = _side_by_side(x if batch else x[None], *(a if batch else a[None] for a in arrays))
        return rows if batch else rows[0]


def _side_by_side(x: Array, outputs: Array, jacobians: Array | None = None) -> Array:
    if outputs.shape[:1] != (len(x),) or outputs.size == 0:
        raise ValueError(
            f"The function returned shape {outputs.shape} for {len(x)} points; it must return one "
            "row for each. If it takes one point at a time, pass vectorized=False."
        )
    outputs = outputs.reshape(len(x), -1)
    if jacobians is None:
        return outputs
    matrices = (len(x), outputs.shape[1], x.shape[1])
    if matrices[1] < matrices[2]:
        raise ValueError("A Jacobian needs at least as many outputs as inputs. Leave it out.")
    if jacobians.shape == matrices or (x.shape[1] == 1 and jacobians.shape == matrices[:2]):
        jacobians = jacobians.reshape(matrices)
        finite: Array = np.all(np.isfinite(jacobians), axis=(1, 2))
        values = np.linalg.svd(np.where(finite[:, None, None], jacobians, 0), compute_uv=False)
        jacobians = np.where(finite, values.prod(axis=1), np.nan)
    if jacobians.shape != (len(x),):
        raise ValueError(
            f"jacobian returned shape {jacobians.shape}; expected {matrices} or ({len(x)},)."
        )
    return np.column_stack([outputs, np.abs(jacobians)])


@dataclass
class Failures:
    """Turns a task's rows into an array, and keeps the first exception among them."""

    first: Exception | None = None

    def __call__(self, rows: Any, count: int) -> Array:
        if isinstance(rows, np.ndarray):
            return rows
        self.first = self.first or next((row for row in rows if isinstance(row, Exception)), None)
        width = max((len(row) for row in rows if not isinstance(row, Exception)), default=0)
        return np.array(
            [np.full(width, np.nan) if isinstance(row, Exception) else row for row in rows]
        )
