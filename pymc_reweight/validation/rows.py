"""The rows of a likelihood, and the groups in which they are left out."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from ..adapters.base import Adapter
from ..arrays import Array, row_blocks, suggestion
from ..distributions.layout import Layout
from ..model.fit import Fit
from ..model.parts import layout_of
from .dependence import units_behind

# Stands for a log density of -inf, so that a row with no weight adds nothing.
IMPOSSIBLE = -1e30
_TIME_DIMS = ("time", "date")


@dataclass(frozen=True)
class Rows:
    """The elements of one term. A group may be a single row.

    Attributes:
        group_of: For each row, in flat order, the number of its group.
        groups: An axis or several, whose elements are the groups.
    """

    fit: Fit
    layout: Layout
    group_of: Array
    groups: Layout

    @classmethod
    def of(
        cls, fit: Fit, adapter: Adapter, var_name: str | None, group_by: Any, in_time: bool = False
    ) -> "Rows":
        """If they are `in_time`, the rows of one time are a group unless `group_by` says more."""
        layout = _layout(fit, _chosen(fit, var_name))
        if group_by is None and in_time and len(layout.shape) > 1:
            group_by = next((dim for dim in layout.dims if dim in _TIME_DIMS), layout.axis_names[0])
        if group_by is None:
            return cls(fit, layout, np.arange(layout.size), layout)
        dim = group_by if isinstance(group_by, str) else getattr(group_by, "name", None) or "group"
        codes, labels = pd.factorize(_labels(fit, adapter, layout, group_by), sort=True)
        if (codes < 0).any():
            raise ValueError(f"group_by has no label for {np.count_nonzero(codes < 0)} rows.")
        if len(labels) < 2:
            raise ValueError("group_by puts all rows in one group, which would leave no data.")
        return cls(fit, layout, codes, Layout(layout.name, (dim,), (len(labels),), {dim: labels}))

    @property
    def name(self) -> str:
        return self.layout.name

    @property
    def count(self) -> int:
        """That of the groups."""
        return self.groups.size

    @cached_property
    def labels(self) -> list[Any]:
        axes = self.groups.axis_labels
        return list(axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes))

    @cached_property
    def _membership(self) -> Any:
        return summing_matrix(self.group_of, self.count)

    def log_likelihood(self, values: dict[str, Array], groups: Any = slice(None)) -> Array:
        """That of each of these groups (n, k), at n values of the free variables."""
        function, membership = self.fit.graph.function(self.name), self._membership[groups]
        found = np.empty((count := len(next(iter(values.values()))), membership.shape[0]))
        for block in row_blocks(count, self.layout.size):
            terms = function({name: x[block] for name, x in values.items()})[0]
            found[block] = (membership @ possible(terms).reshape(len(terms), -1).T).T
        return found


def possible(logs: Array) -> Array:
    return np.fmax(logs, IMPOSSIBLE)


def summing_matrix(owners: Array, count: int) -> Any:
    """Its product with a column adds each element to its owner. An owner of -1 is none."""
    kept = np.flatnonzero(owners >= 0)
    return sparse.csr_array((np.ones(len(kept)), (owners[kept], kept)), (count, len(owners)))


def _chosen(fit: Fit, name: str | None) -> str:
    graph = fit.graph
    known = [*graph.observed, *(x for x in graph.potentials if x not in graph.joint_priors)]
    if name is None and len(graph.observed) != 1:
        raise ValueError(
            f"Say whose rows to leave out: var_name must be one of {known}."
            if known
            else "The model has no data to leave out."
        )
    name = name or next(iter(graph.observed))
    # PyMC splits a variable that has missing values in two.
    name = f"{name}_observed" if f"{name}_observed" in known else name
    if name not in known:
        raise ValueError(f"The model observes no variable {name!r}. {suggestion(name, known)}")
    return name


def _layout(fit: Fit, name: str) -> Layout:
    graph = fit.graph
    shape = fit.evaluate(graph.function(name), fit.probe_rows[:1])[0].shape[1:]
    if np.prod(shape) < 2 or (name in graph.observed and len(graph.sharing_density(name)) > 1):
        raise ValueError(
            f"{name!r} has one density for all its values, so no row can be left out alone. Write "
            "an autoregression as a regression on its lags, and a Gaussian process with latent "
            "values. Or build the model without those rows, and pass it to change_model."
        )
    dims = graph.dims_for(name, shape)
    return Layout(name, dims, shape, {d: x for d in dims if d and (x := graph.model.coords[d])})


def _labels(fit: Fit, adapter: Adapter, rows: Layout, group_by: Any) -> Any:
    """One for each row, in flat order."""
    given = _named(fit, adapter, rows, group_by) if isinstance(group_by, str) else group_by
    if isinstance(given, xr.DataArray) and set(given.dims) <= set(rows.axis_names):
        whole = xr.DataArray(np.empty(rows.shape), dims=rows.axis_names)
        known = {dim: list(x) for dim, x in rows.coords.items() if dim in given.indexes}
        given = given.reindex(known).drop_vars(given.coords).broadcast_like(whole)
        given = given.transpose(*whole.dims).values
    if np.shape(given) == rows.shape[:1]:
        series = pd.Series(given)
        return series.repeat(rows.size // len(series))
    if np.shape(given) not in (rows.shape, (rows.size,)):
        raise ValueError(
            f"group_by must have a label for each row of {rows.name!r}, whose shape is "
            f"{rows.shape}, but it has shape {np.shape(given)}."
        )
    return pd.Series(np.ravel(given))


def _named(fit: Fit, adapter: Adapter, rows: Layout, name: str) -> Any:
    graph = fit.graph
    if name in rows.axis_names:
        return xr.DataArray(np.asarray(rows.axis_labels[rows.axis_names.index(name)]), dims=name)
    if name in (columns := adapter.columns()):
        return columns[name]
    for variable in (variable for variable in graph.free if name in graph.dims(variable)):
        # The rows reach such a dim through an index, which shows in what they depend on.
        axis = graph.dims(variable).index(name)
        if (units := units_behind(fit, rows.name, variable, axis)).min() >= 0:
            labels = layout_of(graph, variable).axis_labels[axis]
            return np.asarray(labels)[units].reshape(rows.shape)
    if name in graph.model.coords:
        raise ValueError(
            f"The rows of {rows.name!r} do not each belong to one {name!r}. Give group_by a label "
            "for each row."
        )
    hint = suggestion(name, [*graph.model.coords, *columns])
    raise ValueError(f"group_by is no dim or column of the model: {name!r}. {hint}")
