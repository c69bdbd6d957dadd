"""Line up a distribution with a variable by the names of their dims, and by their labels.

By position, a mean for each of three regions would pass for one for each of three channels.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.random.op import RandomVariable

from ..backends.graphs import has_named_dims, is_random, substitute
from ..backends.shapes import shape_of
from .layout import Layout, by_label

# A model's variables, and the dims that it gives each.
Named = Mapping[Any, Sequence[Any] | None]


def dims_of(value: Any, named: Named) -> tuple[str, ...] | None:
    """The dims of a model's plain variable, or of arithmetic on variables that share theirs."""
    if not isinstance(value, pt.TensorVariable):
        return None
    if value in named:
        dims = named[value]
        return tuple(dims) if dims and all(dims) else None
    if value.owner is None or not isinstance(value.owner.op, Elemwise):
        return None
    found = {dims_of(x, named) for x in value.owner.inputs if not all(x.type.broadcastable)}
    return found.pop() if len(found) == 1 else None


def dims_in(layout: Layout, dims: Sequence[Any]) -> tuple[str, ...]:
    """The variable's names for these dims of its prior."""
    names = layout.axis_names
    if set(dims) <= set(names):
        return tuple(dims)
    nameless = all(name == f"{layout.name}_dim_{axis}" for axis, name in enumerate(names))
    if (nameless and len(dims) == len(names) == 1) or (
        len(dims) <= len(names) and all(dim == f"dim_{axis}" for axis, dim in enumerate(dims))
    ):
        # One side has no names of its own, so position is all that there is.
        return tuple(names[len(names) - len(dims) :])
    raise ValueError(f"its dims are {tuple(dims)}, but the variable's are {layout.dims}")


def aligned_parameter(
    value: Any, layout: Layout, given: Sequence[str], wanted: Sequence[str]
) -> Any:
    """A parameter with its axes in the order `wanted`. An unlabelled one follows `given`."""
    if isinstance(value, pd.Series) and isinstance(value.index, pd.MultiIndex):
        value = value.to_xarray()
    if isinstance(value, pd.Series | pd.DataFrame):
        value = _as_data_array(value, layout, given)
    if isinstance(value, xr.DataArray):
        return _aligned_array(value, layout, wanted)
    if hasattr(value, "type") and has_named_dims(value):
        return _reordered(value.values, dims_in(layout, value.dims), wanted)
    ndim = value.ndim if hasattr(value, "ndim") else np.ndim(value)
    if ndim == 0 or ndim > len(given) or tuple(given) == tuple(wanted)[-len(given) :]:
        return value
    return _reordered(value, dims_in(layout, given)[-ndim:], wanted)


def _as_data_array(table: Any, layout: Layout, given: Sequence[str]) -> xr.DataArray:
    """Each axis is the dim that it is named after, else the one that has its labels."""
    coords = {}
    for index, by_position in zip(table.axes, list(given)[-table.ndim :]):
        labels = set(map(str, index))
        alike = [dim for dim, own in layout.coords.items() if set(map(str, own)) == labels]
        dim = alike[0] if len(alike) == 1 else by_position
        coords[index.name if index.name in layout.axis_names else dim] = index
    array = xr.DataArray(table.to_numpy(), dims=list(coords))
    return array.assign_coords(
        {dim: list(index) for dim, index in coords.items() if not isinstance(index, pd.RangeIndex)}
    )


def _aligned_array(array: xr.DataArray, layout: Layout, wanted: Sequence[str]) -> Any:
    if _is_square_over(array, wanted):
        # A covariance: its second axis has the labels of its first, under another name.
        (twin,) = set(array.dims) - set(wanted)
        if twin in array.indexes and wanted[-1] in layout.coords:
            array = by_label(array, twin, layout.coords[wanted[-1]], "parameters")
        rows = [_aligned_array(row, layout, wanted) for row in array.transpose(twin, ...)]
        return np.stack(rows, axis=-1)
    dims = dims_in(layout, array.dims)
    for own, dim in zip(array.dims, dims):
        if own in array.indexes and dim in layout.coords:
            array = by_label(array, own, layout.coords[dim], "parameters")
    return _reordered(array.values, dims, wanted)


def _is_square_over(array: xr.DataArray, wanted: Sequence[str]) -> bool:
    others = set(array.dims) - set(wanted)
    if len(others) != 1 or not wanted or wanted[-1] not in array.dims:
        return False
    return array.sizes[others.pop()] == array.sizes[wanted[-1]]


def _reordered(value: Any, dims: Sequence[str], wanted: Sequence[str]) -> Any:
    """`value`, whose first axes are `dims`, with the axes `wanted` there, of length 1 if new."""
    if not dims:
        return value
    order = [dims.index(dim) for dim in wanted if dim in dims]
    index = tuple(slice(None) if dim in dims else None for dim in wanted)
    first = next(axis for axis, dim in enumerate(wanted) if dim in dims)
    return value.transpose([*order, *range(len(dims), value.ndim)])[index[first:]]


def oriented(
    dist: Any, dims: Sequence[str], layout: Layout, lengths: Mapping[str, Any]
) -> tuple[Any, tuple[str, ...]]:
    """A plain `dist`, whose axes are `dims`, over all the variable's dims, and its axes then.

    They are in the variable's order wherever the distribution can be built that way.
    """
    op, names, dims = dist.owner.op, tuple(layout.axis_names), dims_in(layout, dims)
    core = getattr(op, "ndim_supp", 0) or 0
    batch = len(names) - core
    for dim, length in zip(dims[::-1], shape_of(dist)[::-1]):
        if length not in (1, wanted := layout.shape[names.index(dim)]):
            raise ValueError(f"it has {length} values along {dim!r}, but the variable has {wanted}")
    if dims == names[len(names) - len(dims) :]:
        return dist, names
    if len(dims) == len(names) and dist.ndim < len(dims):
        return dist, dims
    if dims[len(dims) - core :] == names[batch:] and _has_plain_parameters(dist):
        own = dims[: len(dims) - core]
        parameters = [
            _reordered(pt.atleast_Nd(x, n=len(own) + ndim), own, names[:batch])
            for x, ndim in zip(op.dist_params(dist.owner), op.ndims_params)
        ]
        build = op if isinstance(op, RandomVariable) else op.rebuild_rv
        return build(*parameters, size=[lengths[dim] for dim in names[:batch]]), names
    missing = [dim for dim in names if dim not in dims]
    if missing:
        try:
            dist = change_dist_size(dist, [lengths[dim] for dim in missing], expand=True)
        except NotImplementedError:
            raise ValueError(f"it cannot be repeated along {missing}; give it those dims") from None
    return dist, (*missing, *dims)


def _has_plain_parameters(dist: Any) -> bool:
    """Whether the distribution is built from numbers, and not from other distributions."""
    op = dist.owner.op
    if isinstance(op, RandomVariable):
        return True
    if getattr(op, "ndims_params", None) is None or not hasattr(op, "rebuild_rv"):
        return False
    parameters = op.dist_params(dist.owner)
    named = [x for x in ancestors(parameters) if x.name]
    return not is_random(substitute(parameters, {x: x.type() for x in named}))


def broadcast(dist: Any, shape: Sequence[int], lengths: Sequence[Any] | None = None) -> Any:
    """`dist` with this shape. `lengths` are the same numbers, as a model's own variables."""
    own, shape = shape_of(dist), tuple(shape)
    padded = (1,) * (len(shape) - len(own)) + own
    batch = len(shape) - (getattr(dist.owner.op, "ndim_supp", 0) or 0)
    if len(padded) != len(shape) or any(
        length != wanted and (length != 1 or axis >= batch)
        for axis, (length, wanted) in enumerate(zip(padded, shape))
    ):
        raise ValueError(f"its shape is {own}, but the variable's is {shape}")
    return dist if own == shape else _resized(dist, list(lengths or shape)[:batch])


def _resized(dist: Any, size: list[Any]) -> Any:
    try:
        return change_dist_size(dist, size)
    except NotImplementedError:
        if dist.owner is None or len(dist.owner.inputs) != 1:
            raise ValueError("it cannot be resized; give it the variable's shape") from None
        return dist.owner.op(_resized(dist.owner.inputs[0], size))
