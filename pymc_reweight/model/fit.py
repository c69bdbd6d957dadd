"""Draws seen as values of a model's variables."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..distributions.layout import Layout, by_label
from ..io.container import SAMPLE_DIMS
from ..io.lazy import rows_on_demand
from ..io.source import WEIGHTED, Draws
from ..reporting import Findings
from ..weights.container import normalise
from ..weights.resampling import systematic_resample
from .centring import Centring
from .cholesky import centring_for
from .graph import ModelGraph
from .hierarchies import effects_with_funnels
from .labels import Labels, labels_of, may_have_labels
from .parts import layout_of
from .rounded_draws import in_region, inside_bounds
from .support import support_of


class Repair(NamedTuple):
    """What came of repairing a fit. `faults` are those of the funnels that it still has."""

    succeeded: bool = False
    evaluations: int = 0
    faults: tuple[str, ...] = ()


class Fit:
    """A model and draws from it. One instance serves any number of changes."""

    def __init__(self, draws: Draws, model: Any) -> None:
        self.draws, self.graph = draws, ModelGraph(model)
        self._values: dict[str, Array] = {}
        self.on_boundary: dict[str, Array] = {}
        # What checks of the draws against the model have found, by the question asked.
        self.checks: dict[Any, Findings] = {}
        # Whether the whole model has been found to give the sampler's stored log density.
        self.matches_sampler = False
        # Whether a test shows that the draws do not follow the model, once that is asked.
        self.misfits: bool | None = None
        self.test_evaluations: int | None = None
        # What follows from another program's log density that neither matches nor rules it out.
        self.unexplained_density: Findings | None = None
        # The log of the posterior's normalising constant and its error, once they are known.
        self.log_integral: tuple[float, float] | None = None
        # Those spent on such constants, of this model and of changed ones.
        self.evidence_evaluations = 0
        # Stored variables that the model's library computes in its own way.
        self.library_names: frozenset[str] = frozenset()
        self.repair = Repair()

    @cached_property
    def centrings(self) -> dict[str, Centring]:
        """For the model's funnels, to read their widths at the draws."""
        return {each.name: centring_for(each) for each in effects_with_funnels(self.graph)}

    @cached_property
    def labels(self) -> Labels | None:
        """Those of the model's mixture, if it has one."""
        if not (may_have_labels(self.graph) and all(map(self.holds, self.graph.free))):
            return None
        return labels_of(self.graph, self.values(self.graph.free, self.spread_rows(2)))

    def leave_behind(self, groups: list[str]) -> None:
        """Forget groups that are too large to send to other processes."""
        kept = {
            n: g for n, g in self.draws.groups.items() if n.removeprefix(WEIGHTED) not in groups
        }
        self.draws = replace(self.draws, container=None, groups=kept)

    def shortened(self, length: int) -> "Fit":
        """With only so many draws in each chain, as a frame for others that take their place."""
        if length == self.draws.shape[1]:
            return self
        short = copy(self)
        short.draws = replace(self.draws, dataset=self.draws.dataset.isel(draw=slice(length)))
        return short

    def holds(self, name: str) -> bool:
        return name in self.draws.names

    def stored_values(self, name: str) -> Array:
        if name not in self.draws.names:
            raise ValueError(
                f"Group {self.draws.group!r} lacks the model's variable {name!r}. Pass the model "
                "that these draws came from, and keep all its free variables in the draws."
            )
        return self.draws.values(name, layout_of(self.graph, name))

    def values(self, names: Iterable[str], rows: Array | None = None) -> dict[str, Array]:
        """Flat draws of free variables, at `rows` if given."""
        return {name: self._flat(name)[slice(None) if rows is None else rows] for name in names}

    def _flat(self, name: str) -> Array:
        if name not in self._values:
            values = self.stored_values(name)
            if self.graph.is_discrete(name):
                values = values.astype(np.int64)
            else:
                values = self._restored(name, values.astype(float, copy=False))
            self._values[name] = values
        return self._values[name]

    def _restored(self, name: str, stored: Array) -> Array:
        """Undo what rounding has done to the model's constraints, as in exp(-800) = 0."""
        if self.graph.transform(name) is None and stored.ndim == 1:
            return stored
        support, values = support_of(self.graph, name), stored
        parents = self.values(support.parents)
        if self.graph.transform(name) is not None:
            dtype = self.graph.free[name].dtype
            values, self.on_boundary[name] = inside_bounds(stored, support, parents, dtype)
        return in_region(values, support, parents, stored)

    def evaluate(self, function: BatchedFunction, rows: Array | None = None) -> list[Array]:
        count = self.draws.count if rows is None else len(rows)
        outputs = function(self.values(function.input_names, rows))
        return [np.broadcast_to(out, (count, *out.shape[1:])) for out in outputs]

    def spread_rows(self, count: int) -> Array:
        """Up to `count` live draws, from all over the chains."""
        alive = np.flatnonzero(self.draws.alive)
        return alive[np.linspace(0, len(alive) - 1, min(count, len(alive))).astype(int)]

    def typical_rows(self, count: int) -> Array:
        """Up to `count` draws from all over the chains, chosen by their weights."""
        if not self.draws.is_from_as_fit or self.draws.stored is None:
            return self.spread_rows(count)
        weights, rng = normalise(self.draws.log_ratios), np.random.default_rng(0)
        return systematic_resample(weights, min(count, self.draws.count), rng)

    @cached_property
    def probe_rows(self) -> Array:
        return self.spread_rows(12)

    def as_stored(self, values: Mapping[str, Array]) -> Mapping[str, Array]:
        """Free variables' values in the convention of the stored draws."""
        return values

    def library_variables(self, draws: xr.Dataset, names: Sequence[str], model: Any) -> xr.Dataset:
        """Those of `library_names` at other `draws`, under the library's `model` if it is new."""
        raise NotImplementedError

    def variable_like(
        self, template: xr.DataArray, name: str, graph: ModelGraph, values: Mapping[str, Array]
    ) -> xr.DataArray:
        """Free variable, Deterministic or log likelihood `name` at `values`, with model dims."""
        if name in graph.free:
            data = self.as_stored(values)[name]
            data = data.reshape(*self.draws.shape, *data.shape[1:])
        else:
            data = per_draw_data(graph, name, values, self.draws.shape)
        return self.labelled(data, template, name, graph)

    def labelled(
        self, data: Any, template: xr.DataArray, name: str, graph: ModelGraph
    ) -> xr.DataArray:
        """`data` (chain, draw, ...) that belong to `name`, with the model's dims."""
        shape = data.shape[2:]
        named = graph.dims_for(name, shape)
        dims = [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)]
        known = {dim: graph.model.coords.get(dim) for dim in dims}
        layout = Layout(name, named, shape, {dim: x for dim, x in known.items() if x})
        coords = _as_the_template_has_them(layout, template) or {
            dim: list(labels) for dim, labels in zip(dims, layout.axis_labels)
        }
        dims = list(coords)
        array = xr.DataArray(
            xr.Variable((*SAMPLE_DIMS, *dims), data, dict(template.attrs)), name=name
        )
        return _labelled_like(array, template, coords)


def per_draw_data(
    graph: ModelGraph, name: str, values: Mapping[str, Array], shape: tuple[int, int]
) -> Any:
    """A Deterministic or log likelihood (chain, draw, ...), computed when read if it is large."""
    function = graph.function(name)

    def fetch(rows: Array) -> Array:
        out = function({key: values[key][rows] for key in function.input_names})[0]
        return np.broadcast_to(out, (len(rows), *out.shape[1:]))

    first = fetch(np.arange(1))
    return rows_on_demand(fetch, (*shape, *first.shape[1:]), first.dtype)


def _labelled_like(
    array: xr.DataArray, template: xr.DataArray, coords: Mapping[str, Any]
) -> xr.DataArray:
    """`array`, whose labels are `coords`, in the template's order of dims and labels if it fits."""
    array = array.assign_coords(coords)
    if dict(array.sizes) == dict(template.sizes):
        try:
            for dim in set(coords).intersection(template.indexes):
                array = by_label(array, dim, template.indexes[dim], "draws").drop_vars(dim)
            return array.transpose(*template.dims).assign_coords(template.coords)
        except ValueError:
            array = array.assign_coords({d: c for d, c in coords.items() if d not in array.coords})
    return array.assign_coords(
        {dim: template[dim] for dim in SAMPLE_DIMS if dim in template.coords}
    )


def _as_the_template_has_them(layout: Layout, template: xr.DataArray) -> dict[str, Any] | None:
    """The template's dim and labels for each of the model's axes, if it has the same elements."""
    own = layout.dims_in(template, SAMPLE_DIMS)
    if tuple(template.sizes[dim] for dim in own) != layout.shape:
        return None
    coords = {}
    for axis, dim in enumerate(own):
        try:
            positions = layout.positions(template, dim, axis, "draws")
        except ValueError:
            return None
        labels = template.indexes.get(dim, layout.axis_labels[axis])
        coords[str(dim)] = list(labels if positions is None else labels[positions])
    return coords
