"""A copy of a PyMC model that holds other data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
import xarray as xr
from pymc.pytensorf import convert_observed_data
from pytensor.graph.traversal import ancestors

from ..arrays import Array, suggestion
from ..backends.flags import without_compiler
from ..backends.graphs import has_named_dims
from .graph import ModelGraph, NoDensity
from .rebuild import Plan, rebuild
from .support import examples_of


def with_new_data(graph: ModelGraph, data: Any, coords: Mapping[str, Any]) -> Any:
    """`data` is as in `pm.set_data`, or a table of which some columns are the model's data."""
    known = [*(x.name for x in graph.model.data_vars), *graph.observed]
    if isinstance(data, pd.DataFrame):
        data = {name: data[name] for name in data if name in known} or dict(data)
    if not isinstance(data, Mapping):
        raise TypeError(f"data must be a dict from names to values, not {type(data).__name__}.")
    with without_compiler():
        new = rebuild(graph, Plan(), copy_data=True)
    is_resized = bool(coords)
    for dim, labels in coords.items():
        if dim not in new.coords:
            raise ValueError(f"The model has no dim {dim!r}. {suggestion(dim, new.coords)}")
        _resize(new, dim, len(labels), list(labels))
    for key, values in data.items():
        if (name := str(getattr(key, "name", key))) not in known:
            raise ValueError(f"The model has no data {name!r}. {suggestion(name, known)}")
        is_resized |= _set(new, name, values, coords)
    if is_resized:
        _require_consistent(ModelGraph(new))
    return new


def _resize(model: Any, dim: str, length: int, labels: list[Any] | None) -> None:
    held = model.dim_lengths[dim]
    if hasattr(held, "set_value"):
        held.set_value(length)
    model._coords[dim] = labels and tuple(labels)


def _set(model: Any, name: str, values: Any, coords: Mapping[str, Any]) -> bool:
    """Says whether the shape has changed."""
    holder = _holder(model, name)
    old = holder.get_value(borrow=True) if hasattr(holder, "get_value") else holder.data
    dims = model.named_vars_to_dims.get(holder.name) or model.named_vars_to_dims.get(name) or ()
    if isinstance(values, xr.DataArray) and set(values.dims) == set(dims):
        values = values.transpose(*dims)
    x = _like(old, values, name)
    if hasattr(holder, "set_value"):
        holder.set_value(x)
    elif x.shape == old.shape and not has_named_dims(holder):
        del model.values_to_rvs[holder]
        value = model.rvs_to_values[model[name]] = pt.TensorConstant(holder.type, x, holder.name)
        model[name].tag.observations, model.values_to_rvs[value] = value, model[name]
    else:
        raise ValueError(
            f"{name!r} observes a plain array of shape {old.shape}, which cannot become {x.shape}. "
            "Hold the data in pm.Data, or write the new model and pass it to change_model."
        )
    for dim, before, after in zip(dims, old.shape, x.shape):
        labels = model.coords.get(dim)
        if dim in coords and len(coords[dim]) != after:
            raise ValueError(f"{name!r} has {after} values along {dim!r}, which has {len(labels)}.")
        if dim and dim not in coords and before != after:
            if labels and list(labels) != list(range(len(labels))):
                raise ValueError(
                    f"{name!r} now has {after} values along {dim!r}, so give their labels, as in "
                    f"coords={{{dim!r}: ...}}."
                )
            _resize(model, dim, after, labels and list(range(after)))
    return bool(x.shape != old.shape)


def _holder(model: Any, name: str) -> Any:
    """The `pm.Data` or the constant behind data or an observed variable."""
    holder = model[name] if model[name] in model.data_vars else model.rvs_to_values[model[name]]
    # Observed data may have been cast to the variable's type.
    while holder.owner and type(getattr(holder.owner.op, "scalar_op", None)).__name__ == "Cast":
        holder = holder.owner.inputs[0]
    if holder.owner:
        sources = [x.name for x in ancestors([holder]) if x in model.data_vars]
        raise ValueError(f"What {name!r} observes is computed from {sources}. Give those instead.")
    return holder


def _like(old: Array, values: Any, name: str) -> Array:
    try:
        x = np.asarray(convert_observed_data(np.asarray(values, dtype=float)))
    except (TypeError, ValueError, NotImplementedError):
        raise ValueError(f"The new {name!r} must be an array of numbers.") from None
    if x.ndim != old.ndim:
        raise ValueError(f"The new {name!r} has shape {x.shape}, and the old one {old.shape}.")
    if np.isnan(np.asarray(values, dtype=float)).any() and not np.isnan(old).any():
        raise ValueError(f"The new {name!r} has missing values. Leave those rows out.")
    if old.dtype.kind != "f" and not np.array_equal(x, x.astype(old.dtype)):
        raise ValueError(f"The model holds {name!r} as {old.dtype}, which the new values are not.")
    return x.astype(old.dtype)


def _require_consistent(graph: ModelGraph) -> None:
    """PyMC itself would fail only when it samples, or broadcast data of the wrong length."""
    for name, rv in graph.free.items():
        if np.ndim(start := graph.model.rvs_to_initial_values[rv]) and start.shape != graph.shape(
            name
        ):
            graph.model.set_initval(rv, None)
    for name in graph.all_terms:
        try:
            function = graph.log_density([name])
            with np.errstate(all="ignore"):
                function({k: x[:1] for k, x in examples_of(graph, function.input_names).items()})
        except NoDensity:
            continue
        except (AssertionError, IndexError, TypeError, ValueError) as error:
            raise ValueError(
                f"The new data do not fit together in {name!r}: {str(error).splitlines()[0]}. Give "
                "all the arrays that change in length, and coords for any dim that gains groups."
            ) from error
