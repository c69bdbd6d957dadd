"""Read users' targets: their keys, and samples aligned with variables by label."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_floats, require_finite, suggestion


@dataclass(frozen=True)
class Layout:
    """The axes of one draw of a variable. A dim is None where it has no name."""

    name: str
    dims: tuple[str | None, ...]
    shape: tuple[int, ...]
    coords: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, variable: xr.DataArray) -> "Layout":
        """The layout of an array whose first two dims are chain and draw."""
        dims = tuple(map(str, variable.dims[2:]))
        coords = {dim: variable.indexes[dim] for dim in dims if dim in variable.indexes}
        return cls(str(variable.name), dims, variable.shape[2:], coords)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def axis_names(self) -> list[str]:
        return [dim or f"{self.name}_dim_{axis}" for axis, dim in enumerate(self.dims)]

    def labels(self) -> list[str]:
        """One label for each element, as in `az.summary`."""
        if not self.shape:
            return [self.name]
        axes = [
            np.asarray(self.coords.get(dim or "", range(length)))
            for dim, length in zip(self.dims, self.shape)
        ]
        return [f"{self.name}[{', '.join(map(str, element))}]" for element in product(*axes)]

    def ordered(self, array: xr.DataArray, leading: Sequence[Any]) -> xr.DataArray:
        """`array` with the dims `leading` first, then this variable's dims and labels in order."""
        own = [dim for dim in array.dims if dim not in leading]
        if set(own) == set(self.axis_names):
            own = list(self.axis_names)
        elif all(re.fullmatch(rf"{re.escape(self.name)}_dim_\d+", str(dim)) for dim in own):
            own.sort(key=lambda dim: int(str(dim).rpartition("_")[2]))
        array = array.transpose(*leading, *own)
        if array.shape[len(leading) :] != self.shape:
            found = array.shape[len(leading) :]
            raise ValueError(f"{self.name!r} has shape {self.shape}, but its draws have {found}.")
        for dim in own:
            if dim in self.coords and dim in array.indexes:
                array = by_label(array, dim, self.coords[str(dim)], f"draws of {self.name!r}")
        return array


def by_label(array: Any, dim: Any, labels: Any, what: str) -> Any:
    """`array` with `dim` in the order of `labels`."""
    found, wanted = (
        array.indexes[dim],
        pd.Index(list(labels) if isinstance(labels, tuple) else labels),
    )
    if found.equals(wanted):
        return array
    if isinstance(found, pd.DatetimeIndex):
        wanted = pd.DatetimeIndex(wanted)
    elif found.dtype != wanted.dtype:
        found, wanted = found.map(str), wanted.map(str)
    if found.equals(wanted):
        return array
    if not found.is_unique or ((position := found.get_indexer(wanted)) < 0).any():
        missing = list(wanted.difference(found)[:5])
        reason = f"lack the labels {missing}" if missing else "have repeated labels"
        raise ValueError(f"The {what} {reason} along {dim!r}.")
    return array.isel({dim: position})


def target_items(targets: Any, argument: str) -> list[tuple[tuple[str, ...], Any]]:
    """(names, target) pairs. A key is a name, a model variable, or a tuple of them."""
    if not isinstance(targets, Mapping):
        raise TypeError(
            f"{argument} must be a dict from names to targets, not {type(targets).__name__}."
        )
    if not targets:
        raise ValueError(f"{argument} is empty: name at least one variable.")
    items: list[Any] = []
    seen = set()
    for key, target in targets.items():
        names = tuple(
            getattr(part, "name", part) for part in (key if isinstance(key, tuple) else [key])
        )
        if not names or not all(isinstance(name, str) for name in names):
            raise TypeError(
                f"The keys of {argument} must be names or tuples of names, not {key!r}."
            )
        for name in names:
            if name in seen:
                raise ValueError(f"{name!r} appears more than once in {argument}.")
            seen.add(name)
        items.append((names, target))
    return items


def read_samples(target: Any, layouts: Sequence[Layout]) -> list[Array]:
    """For each variable an array (m, *shape); (m,) where one column serves a whole vector."""
    label = ", ".join(repr(layout.name) for layout in layouts)
    if isinstance(target, pd.DataFrame):
        parts = _from_frame(target, layouts)
    elif isinstance(target, xr.Dataset | xr.DataTree | Mapping):
        for layout in layouts:
            if layout.name not in target:
                hint = suggestion(layout.name, list(target))
                raise ValueError(f"The samples lack {layout.name!r}. {hint}")
        parts = [read_samples(target[layout.name], [layout])[0] for layout in layouts]
    elif isinstance(target, xr.DataArray) and len(layouts) == 1:
        parts = [_from_labelled(target, layouts[0])]
    elif isinstance(target, xr.DataArray) and (named := _variable_dim(target, layouts)):
        return read_samples(target.to_dataset(named), layouts)
    elif isinstance(target, str | type(None)) or np.ndim(target) == 0:
        raise TypeError(
            f"The target for {label} must be a distribution or samples, not {target!r}."
        )
    else:
        parts = _from_array(as_floats(target, f"The samples of {label}"), layouts)
    if len({len(part) for part in parts}) > 1 or (
        len(layouts) > 1 and any(p.shape[1:] != layout.shape for p, layout in zip(parts, layouts))
    ):
        raise ValueError(
            f"Joint samples of {label} need one row of all their values for each draw."
        )
    for part, layout in zip(parts, layouts):
        if len(part) == 0:
            raise ValueError(f"There are no samples of {layout.name!r}.")
        require_finite(part, f"The target for {layout.name!r}")
    return parts


def _variable_dim(target: xr.DataArray, layouts: Sequence[Layout]) -> Any:
    names = {layout.name for layout in layouts}
    return next((dim for dim, index in target.indexes.items() if names <= set(index)), None)


def _from_array(values: Array, layouts: Sequence[Layout]) -> list[Array]:
    sizes = [layout.size for layout in layouts]
    if len(layouts) == 1 and values.shape[1:] in ((), layouts[0].shape):
        return [values]
    if values.shape[1:] != (sum(sizes),):
        wanted = ("m", *(layouts[0].shape if len(layouts) == 1 else [sum(sizes)]))
        label = ", ".join(repr(layout.name) for layout in layouts)
        raise ValueError(
            f"The samples of {label} have shape {values.shape}; expected "
            f"({', '.join(map(str, wanted))}{',' * (len(wanted) == 1)}), with draws first."
        )
    columns = np.hsplit(values, np.cumsum(sizes)[:-1])
    return [part.reshape(len(values), *layout.shape) for part, layout in zip(columns, layouts)]


def _from_labelled(target: xr.DataArray, layout: Layout) -> Array:
    draws = [dim for dim in ("chain", "draw", "sample") if dim in target.dims]
    if not draws:
        unknown = [dim for dim in target.dims if dim not in layout.axis_names]
        draws = list(unknown[:1] or target.dims[:1])  # type: ignore[arg-type]
    if target.ndim > len(draws):
        own = [dim for dim in target.dims if dim not in draws]
        if len(own) == len(layout.shape) == 1 and own[0] in target.indexes and layout.coords:
            labels = set(map(str, next(iter(layout.coords.values()))))
            if labels <= set(map(str, target.indexes[own[0]])):
                target = target.rename({own[0]: layout.axis_names[0]})
        for dim in set(layout.coords).intersection(target.indexes):
            target = by_label(target, dim, layout.coords[dim], f"samples of {layout.name!r}")
        target = layout.ordered(target, draws)
    else:
        target = target.transpose(*draws)
    values = as_floats(target.values, f"The samples of {layout.name!r}")
    return values.reshape(-1, *target.shape[len(draws) :])


def _from_frame(frame: pd.DataFrame, layouts: Sequence[Layout]) -> list[Array]:
    """Columns are named as in `az.summary`, or by a vector's coordinate labels."""
    columns = {str(column): column for column in frame.columns}
    wanted = [label for layout in layouts for label in layout.labels()]
    bare = [label.partition("[")[2][:-1] for label in wanted]
    for labels in (wanted, bare) if len(layouts) == 1 else (wanted,):
        if set(labels) <= set(columns):
            frame = frame[[columns[label] for label in labels]]
            break
    else:
        if len(layouts) == 1 and frame.shape[1] == 1:
            return [as_floats(frame.iloc[:, 0], f"The samples of {layouts[0].name!r}")]
        if not isinstance(frame.columns, pd.RangeIndex):
            missing = next(label for label in wanted if label not in columns)
            raise ValueError(
                f"The samples lack a column {missing!r}. {suggestion(missing, columns)}"
            )
    return _from_array(as_floats(frame, "The samples"), layouts)


def is_labelled(value: Any) -> bool:
    return isinstance(value, xr.DataArray | pd.Series | pd.DataFrame) and value.ndim > 0
