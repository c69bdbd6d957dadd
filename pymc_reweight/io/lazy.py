"""Per-draw arrays that are too large to copy, produced when they are read."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from ..arrays import Array, row_blocks

LARGEST_COPY_BYTES = 2**27


class _Rows(BackendArray):
    """A (chain, draw, ...) array whose draws come from `fetch(flat draw numbers)`."""

    def __init__(self, fetch: Callable[[Array], Array], shape: tuple[int, ...], dtype: Any):
        self.fetch, self.shape, self.dtype = fetch, shape, np.dtype(dtype)

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def __deepcopy__(self, memo: Any) -> "_Rows":
        return self

    def _read(self, key: tuple[Any, ...]) -> Array:
        numbers = np.arange(self.shape[0] * self.shape[1]).reshape(self.shape[:2])[key[:2]]
        flat, within = np.ravel(numbers), np.broadcast_to(0, self.shape[2:])[key[2:]].shape
        out = np.empty((len(flat), *within), self.dtype)
        for block in row_blocks(len(flat), int(np.prod(self.shape[2:]))):
            out[block] = self.fetch(flat[block])[(slice(None), *key[2:])]
        return out.reshape((*np.shape(numbers), *within))


def rows_on_demand(fetch: Callable[[Array], Array], shape: tuple[int, ...], dtype: Any) -> Any:
    """Data for an xarray Variable: computed now if small, else whenever it is read."""
    rows = _Rows(fetch, shape, dtype)
    if np.prod(shape) * rows.dtype.itemsize <= LARGEST_COPY_BYTES:
        return rows._read((slice(None),) * len(shape))
    return indexing.LazilyIndexedArray(rows)


def read_rows(variable: xr.Variable, numbers: Array) -> Array:
    """The draws with these flat numbers, loading no others."""
    chain, draw = np.divmod(numbers, variable.shape[1])
    if variable._in_memory:
        return variable.values[chain, draw]
    out = np.empty((len(numbers), *variable.shape[2:]), variable.dtype)
    for c in np.unique(chain):
        wanted, position = np.unique(draw[chain == c], return_inverse=True)
        out[chain == c] = variable[c, wanted].values[position]
    return out


def resampled(variable: xr.Variable, index: Array) -> xr.Variable:
    """`variable` (chain, draw, ...) with its flat draws taken at `index`."""
    if variable.chunks:
        flat = variable.data.rechunk({0: 1}).reshape(-1, *variable.shape[2:])
        draws = variable.shape[1]
        data = np.stack(
            [flat[index[start : start + draws]] for start in range(0, len(index), draws)]
        )
    else:
        data = rows_on_demand(
            lambda at: read_rows(variable, index[at]), variable.shape, variable.dtype
        )
    return xr.Variable(variable.dims, data, dict(variable.attrs))


def detached(variable: xr.Variable) -> xr.Variable:
    """The same values, in a form that cannot be used to change the caller's."""
    if variable.chunks or not variable._in_memory:
        return variable.copy(deep=False)
    if variable.nbytes <= LARGEST_COPY_BYTES:
        return variable.copy(deep=True)
    view = variable.values.view()
    view.flags.writeable = False
    return variable.copy(deep=False, data=view)
