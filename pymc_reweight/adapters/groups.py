"""Values of a model's free variables as the groups that its library's own fit would have."""

from collections.abc import Collection, Mapping

import numpy as np
import xarray as xr

from ..arrays import Array
from ..io.container import dataset_of
from ..model.fit import per_draw_data
from ..model.graph import ModelGraph
from .base import Adapter


def posterior_groups(
    adapter: Adapter,
    graph: ModelGraph,
    values: Mapping[str, Array],
    shape: tuple[int, int],
    log_likelihood: bool = False,
    needed: Collection[str] | None = None,
) -> dict[str, xr.Dataset]:
    """The variables and Deterministics, with the data. Those not `needed` may be left out."""
    # A library may store one variable in terms of others, which a number may have fixed.
    fixed = {name: graph.function(name)(values)[0] for name in graph.fixed}
    fixed = {n: np.broadcast_to(x, (shape[0] * shape[1], *x.shape[1:])) for n, x in fixed.items()}
    stored = adapter.as_stored({**values, **fixed})
    arrays = {n: x.reshape(*shape, *x.shape[1:]) for n, x in stored.items() if adapter.stores(n)}
    for name in filter(adapter.stores, graph.deterministics):
        if name not in stored and (needed is None or name in needed):
            arrays[name] = per_draw_data(graph, name, values, shape)
    groups = {"posterior": _labelled(graph, arrays)}
    groups |= {group: graph.data_group(group) for group in ("observed_data", "constant_data")}
    if log_likelihood:
        terms = {name: per_draw_data(graph, name, values, shape) for name in graph.observed}
        groups["log_likelihood"] = _labelled(graph, terms)
    return adapter.stored_groups({name: group for name, group in groups.items() if group})


def _labelled(graph: ModelGraph, arrays: Mapping[str, Array]) -> xr.Dataset:
    variables = {name: (graph.dims_for(name, x.shape[2:]), x) for name, x in arrays.items()}
    return dataset_of(variables, graph.model.coords)
