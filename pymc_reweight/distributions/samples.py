"""Read users' targets: their keys, and samples in any form, lined up with variables by label."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from ..arrays import Array, as_floats, is_missing, require_finite, suggestion
from ..reporting import warn
from .elements import assembled
from .grids import is_grid
from .layout import Layout
from .long_form import CHAIN_NAMES, DRAW_NAMES, GENERIC_NAMES, columns_by_draw
from .sampling_order import SAMPLING_ORDER, rows_by_place, sampling_order, shared_index
from .shares import FEWEST_VALUES
from .tables import in_pandas, misreading, positions_named, tidied
from .unlabelled import from_array, from_kernel_density
from .weight_columns import (
    logs_of_weights,
    names_logs,
    names_weights,
    names_weights_of_a_grid,
    weights_among,
)


@dataclass(frozen=True)
class GivenSamples:
    """For each variable an array (m, *shape), or (m,) where one column serves a whole vector.

    The rows run chain by chain.
    """

    parts: list[Array]
    weights: Array | None = None

    @property
    def flat(self) -> Array:
        return np.hstack([part.reshape(len(part), -1) for part in self.parts])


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


def read_samples(
    target: Any, layouts: Sequence[Layout], with_text: bool = False, fewest: int = FEWEST_VALUES
) -> GivenSamples:
    """Finite numbers or, `with_text`, levels of any kind."""
    given = _read(in_pandas(target), layouts)
    label, parts = ", ".join(repr(layout.name) for layout in layouts), given.parts
    if len({len(part) for part in parts}) > 1 or (
        len(layouts) > 1 and any(p.shape[1:] != layout.shape for p, layout in zip(parts, layouts))
    ):
        raise ValueError(
            f"Joint samples of {label} need one row of all their values for each draw."
        )
    if given.weights is not None:
        parts, weights = [part[given.weights > 0] for part in parts], given.weights
        given = replace(given, weights=weights[weights > 0] / weights.sum())
    parts = [_checked(part, layout.name, with_text) for part, layout in zip(parts, layouts)]
    if len(parts[0]) < fewest:
        raise ValueError(
            f"The target for {label} has {len(parts[0])} values, too few to be samples. Give more, "
            "or a distribution, or the shares of levels as a dict such as {0: 0.3, 1: 0.7}."
        )
    return replace(given, parts=parts)


def _checked(part: Array, name: str, with_text: bool) -> Array:
    if len(part) == 0:
        raise ValueError(f"There are no samples of {name!r}.")
    if with_text and part.dtype.kind in "OSU":
        require_finite(np.where(is_missing(part), np.nan, 0.0), f"The target for {name!r}")
        return part
    values = as_floats(part, f"The samples of {name!r}")
    require_finite(values, f"The target for {name!r}")
    return values


def _read(target: Any, layouts: Sequence[Layout]) -> GivenSamples:
    label = ", ".join(repr(layout.name) for layout in layouts)
    if isinstance(target, stats.gaussian_kde):
        points, weights = from_kernel_density(target)
        return GivenSamples(from_array(points, layouts), weights)
    if isinstance(target, pd.Series):
        return _from_series(target, layouts)
    if isinstance(target, pd.DataFrame):
        return _from_table(target, layouts)
    if isinstance(target, xr.DataArray):
        if named := _variable_dim(target, layouts):
            return _read(target.to_dataset(named), layouts)
        if len(layouts) == 1:
            return GivenSamples([_from_labelled(target, layouts[0])])
    if is_container(target):
        return _from_container(target, layouts)
    if isinstance(target, xr.Dataset | xr.DataTree | Mapping):
        return _from_variables({str(name): x for name, x in target.items()}, layouts)
    if isinstance(target, str | os.PathLike):
        raise TypeError(
            f"The target for {label} must be a distribution or samples, not {target!r}. To read "
            "samples from a file, pass pmr.as_fit(path)."
        )
    if not isinstance(target, list | tuple) and np.ndim(target) == 0:
        hint = " To test a point null, use log_bayes_factor." * isinstance(target, int | float)
        raise TypeError(
            f"The target for {label} must be a distribution or samples, not {target!r}.{hint}"
        )
    return GivenSamples(from_array(target, layouts))


def is_container(target: Any) -> bool:
    kinds = {cls.__name__ for cls in type(target).__mro__}
    return "InferenceData" in kinds or (isinstance(target, xr.DataTree) and bool(target.children))


def _from_container(container: Any, layouts: Sequence[Layout]) -> GivenSamples:
    """A fit's posterior, else its prior, or a result's weighted draws."""
    stored = container.get("weights")
    is_result = stored is not None and "format_version" in stored.attrs
    groups = ["weighted_draws"] if is_result else ["posterior", "prior"]
    group = next((container[name] for name in groups if name in container), None)
    if group is None:
        raise ValueError(f"The samples' container has no group {groups[0]!r}.")
    variables = {str(name).replace("\N{DIVISION SLASH}", "/"): group[name] for name in group}
    if stored is None or not is_result:
        given = _from_variables(variables, layouts)
    else:
        if not stored.attrs["reliable"]:
            warn(f"The samples are a result that is not reliable. {stored.attrs['advice']}")
        given = _from_variables(variables, layouts, are_weighted=True)
        given = replace(given, weights=np.exp(_one_for_each(stored["log_weight"])))
    places = container.get(f"weighted_{SAMPLING_ORDER}" if is_result else SAMPLING_ORDER)
    if places is None or places[SAMPLING_ORDER].size != len(given.parts[0]):
        return given
    rows = rows_by_place(places[SAMPLING_ORDER].values)
    weights = None if given.weights is None else given.weights[rows]
    return GivenSamples([part[rows] for part in given.parts], weights)


def _from_series(series: pd.Series, layouts: Sequence[Layout]) -> GivenSamples:
    """The user chose this column, so its name does not matter. Its index may."""
    layout = layouts[0]
    if series.index.nlevels == 1 and len(layouts) == 1 and not series.index.is_unique:
        if layout.shape and series.index.name is None and series.index.dtype.kind not in "iu":
            series = series.rename_axis("label")
    elif series.index.nlevels == 1 and len(layouts) == 1:
        _refuse_one_value_each(series.rename_axis("row").to_xarray(), layout)
        series = series.rename_axis(None)
    is_own = len(layouts) == 1 and (layout.shape or not _variable_level(series, layout))
    return _from_table(series.to_frame(layout.name if is_own else "value"), layouts)


def _variable_level(series: pd.Series, layout: Layout) -> bool:
    index = series.index
    return index.nlevels > 1 and any(layout.name in level for level in index.levels)


def _from_table(table: pd.DataFrame, layouts: Sequence[Layout]) -> GivenSamples:
    if not len(table):
        raise ValueError(f"There are no samples of {layouts[0].name!r}.")
    return _from_variables(columns_by_draw(tidied(table), layouts), layouts)


def _from_variables(
    variables: Mapping[str, Any], layouts: Sequence[Layout], are_weighted: bool = False
) -> GivenSamples:
    variables = {name: in_pandas(values) for name, values in variables.items()}
    if (index := shared_index(variables.values())) is not None:
        order = sampling_order(index)
        variables = {
            name: x if order is None else x.iloc[order].reset_index(drop=True)
            for name, x in variables.items()
        }
    shapes = {None if isinstance(x, xr.DataArray) else np.shape(x) for x in variables.values()}
    if len(shapes) == 1 and (shape := shapes.pop()) and len(shape) == 1 and shape[0]:
        table = pd.DataFrame({name: _plain(x) for name, x in variables.items()})
        variables = columns_by_draw(tidied(table), layouts)
    elements = {
        name: x
        for name, x in variables.items()
        if isinstance(x, xr.DataArray) and set(x.dims) <= {"chain", "draw", "sample"}
    }
    found = {n: x for n, x in variables.items() if n not in elements} | assembled(elements, layouts)
    own = {layout.name for layout in layouts}
    others = {n: np.asanyarray(x) for n, x in found.items() if n not in own and _is_scalar(x)}
    suspects = [] if are_weighted else weights_among(others)
    rest = {name: x for name, x in found.items() if name not in suspects}
    parts = _parts(rest, layouts)
    listed = [name for name in others if names_weights_of_a_grid(name)]
    if listed and not are_weighted and _lists_points(parts, list(others)):
        label = f"The column {listed[0]!r}"
        return GivenSamples(parts, np.exp(logs_of_weights(np.ravel(others[listed[0]]), label)))
    weights = _weights({name: found[name] for name in suspects}, len(parts[0]))
    return GivenSamples(parts, weights)


def _lists_points(parts: list[Array], others: list[str]) -> bool:
    """Whether a table has a row for each point of a grid, and one more column."""
    if len(others) != 1 or any(part.dtype.kind not in "iuf" for part in parts):
        return False
    return is_grid(GivenSamples(parts).flat)


def _plain(values: Any) -> Any:
    return values.to_numpy() if isinstance(values, pd.Series) else values


def _is_scalar(values: Any) -> bool:
    if isinstance(values, xr.DataArray):
        return set(values.dims) <= {"chain", "draw", "sample"}
    return np.ndim(values) in (1, 2)


def _one_for_each(values: Any) -> Array:
    if isinstance(values, xr.DataArray):
        values = values.transpose(*_draw_dims(values))
    return np.ravel(values)


def _weights(suspects: Mapping[str, Any], count: int) -> Array | None:
    """The weights of a column whose name leaves no doubt. The others get a warning."""
    suspects = {name: x for name, x in suspects.items() if np.size(x) == count}
    if certain := [name for name in suspects if names_weights(name)]:
        values, label = _one_for_each(suspects[certain[0]]), f"The column {certain[0]!r}"
        logs = (
            as_floats(values, label) if names_logs(certain[0]) else logs_of_weights(values, label)
        )
        require_finite(np.where(np.isneginf(logs), 0, logs), label)
        return np.exp(logs - logs.max())
    for name in suspects:
        warn(
            f"The samples hold {name!r}, which looks like weights and is not used. To use it, pass "
            f"pmr.as_fit(samples, weights={name!r}). If it is a variable, leave it out.",
            UserWarning,
        )
    return None


def _parts(found: Mapping[str, Any], layouts: Sequence[Layout]) -> list[Array]:
    if all(layout.name in found for layout in layouts):
        return [_read(found[layout.name], [layout]).parts[0] for layout in layouts]
    columns = {n: x for n, x in found.items() if isinstance(x, xr.DataArray) and _is_scalar(x)}
    layout, names = layouts[0], list(found)
    if len(layouts) == 1 and layout.shape and (labelled := _by_bare_labels(columns, layout)):
        return [_from_labelled(labelled[layout.name], layout)]
    if len(layouts) == len(names) == 1 and names[0].lower() in GENERIC_NAMES:
        return _read(found[names[0]], layouts).parts
    if len(columns) == len(names) and (ordered := positions_named(names)):
        values = np.column_stack([_one_for_each(columns[name]) for name in ordered])
        return from_array(values, layouts, are_columns=True)
    missing = next(layout for layout in layouts if layout.name not in found)
    name = next((label for label in missing.labels() if label not in found), missing.name)
    hint = suggestion(name, names) + misreading(names)
    if len(names) == len(layouts) == 1:
        hint += f" If {names[0]!r} is meant, rename it or pass that column alone."
    raise ValueError(f"The samples lack {missing.name!r}: there is no column {name!r}. {hint}")


def _by_bare_labels(columns: Mapping[str, xr.DataArray], layout: Layout) -> dict[str, Any]:
    """The variable, if the columns are named by its labels alone."""
    bare = {label[len(layout.name) + 1 : -1] for label in layout.labels()}
    if not bare & set(columns) and not any(x.dtype.kind == "M" for x in layout.axis_labels):
        return {}
    if not layout.coords or (positions_named(list(columns)) and not bare <= set(columns)):
        return {}
    found = assembled({f"{layout.name}[{name}]": x for name, x in columns.items()}, [layout])
    return found if layout.name in found else {}


def _variable_dim(target: xr.DataArray, layouts: Sequence[Layout]) -> Any:
    """The dim whose labels name the variables or their elements."""
    options = [{x.name for x in layouts}, {label for x in layouts for label in x.labels()}]
    holders = (
        dim for dim, index in target.indexes.items() if any(x <= set(index) for x in options)
    )
    return next(holders, None)


def _draw_dims(target: xr.DataArray) -> list[Any]:
    names = [*CHAIN_NAMES, *DRAW_NAMES, "step"]
    return [dim for dim in names if dim in target.dims]


def _refuse_one_value_each(target: xr.DataArray, layout: Layout) -> None:
    dim = target.dims[0]
    axes = range(len(layout.shape))
    if dim in layout.axis_names or any(layout.is_labelled_by(target, dim, k) for k in axes):
        raise ValueError(
            f"The target for {layout.name!r} has one value for each of its labels, and so no "
            "samples. Give samples of each, or a distribution with these values as parameters."
        )


def _from_labelled(target: xr.DataArray, layout: Layout) -> Array:
    draws = [dim for dim in _draw_dims(target) if dim not in layout.axis_names]
    if not draws and target.ndim == 1:
        _refuse_one_value_each(target, layout)
    if not draws:
        axes = range(len(layout.shape))
        unknown = [
            dim
            for dim in target.dims
            if dim not in layout.axis_names
            and not any(layout.is_labelled_by(target, dim, axis) for axis in axes)
        ]
        draws = list(unknown[:1] or target.dims[:1])
    spare = [dim for dim in target.dims if dim not in draws and target.sizes[dim] == 1]
    if target.ndim - len(draws) > len(layout.shape):
        target = target.squeeze(spare)
    if target.ndim > len(draws):
        target = layout.ordered(target, draws, "samples")
    else:
        target = target.transpose(*draws)
    return target.values.reshape(-1, *target.shape[len(draws) :])
