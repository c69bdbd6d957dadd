"""Draws from a dict, a table or a container, as groups with chain and draw."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_floats
from ..distributions.elements import assembled
from ..distributions.layout import Layout
from ..distributions.long_form import columns_and_order
from ..distributions.sampling_order import SAMPLING_ORDER, sampling_order, shared_index
from ..distributions.tables import in_pandas, misreading, positions_named, tidied
from .container import SAMPLE_DIMS, groups_of, is_container, with_chain_and_draw
from .per_draw import one_each, per_draw, rows_note
from .stan_files import METHOD_ATTR

# Weights that were passed beside the draws travel with them, under this name.
GIVEN_WEIGHTS = "the given weights"
# Stan's own columns, and ArviZ's names for them.
_STAN_STATS = {f"{name}__": name for name in ("lp", "lp_approx", "log_p", "log_g", "log_q", "path")}
_STAN_STATS |= {
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}
_LOG_DENSITY_NAMES = ("lp", "logp", "log_prob", "lnprob", "log_posterior", "logdensity")
# Without a model, a first axis up to this long is read as chains, if the second is longer.
_MOST_CHAINS = 64


def gathered(draws: Any, weights: Any, layouts: Sequence[Layout]) -> dict[str, xr.Dataset]:
    """The groups of what `opened` gave. Any `weights` are among the posterior's variables."""
    if is_container(draws):
        groups = groups_of(draws)
        if "posterior" not in groups:
            raise ValueError(f"There is no group 'posterior' among {list(groups)}.")
        dataset = groups["posterior"]
        unstacked = with_chain_and_draw(dataset, "The posterior")
        return groups | {"posterior": _beside(unstacked, weights, dataset)}
    if isinstance(draws, pd.Series):
        draws = draws.to_frame("value" if draws.name is None else draws.name)
    if isinstance(draws, pd.DataFrame):
        dataset = _from_table(draws, weights, layouts)
    elif isinstance(draws, Mapping) and draws:
        dataset = _from_arrays({str(k): in_pandas(x) for k, x in draws.items()}, weights, layouts)
    else:
        kind = "an empty dict" if isinstance(draws, Mapping) else type(draws).__name__
        raise TypeError(
            "draws must be a dict of arrays, a table, a path or a container, so that each variable "
            f"has a name, not {kind}."
        )
    order = (
        {SAMPLING_ORDER: dataset[[SAMPLING_ORDER]].drop_attrs()}
        if SAMPLING_ORDER in dataset
        else {}
    )
    return _with_stats_apart(dataset.drop_vars(order), {layout.name for layout in layouts}) | order


def _from_table(table: pd.DataFrame, weights: Any, layouts: Sequence[Layout]) -> xr.Dataset:
    frame = tidied(table)
    names = [name for name in frame.columns if name != "chain"] or ["chain"]
    if (positions_named(names) and names[0].isdigit()) or misreading(names):
        raise ValueError(
            f"The table's columns have no names of variables: they are {names[:5]}. Give it a "
            f"header, or pass a dict.{misreading(names)}"
        )
    # A file's own row numbers are not yet the index of `table`.
    is_other = isinstance(weights, pd.Series) and not weights.index.equals(frame.index)
    if is_other and _has_same_rows(weights, table.index):
        weights = weights.reindex(table.index)
    is_for_rows = np.shape(weights) == (len(frame),) and not isinstance(weights, xr.DataArray)
    if is_for_rows:
        frame = frame.assign(**{GIVEN_WEIGHTS: one_each(weights, (1, len(frame)))[0]})
    columns, is_in_order = columns_and_order(frame, layouts)
    dataset = xr.Dataset(
        assembled(columns, layouts), attrs=rows_note(table.index, frame.index, is_in_order)
    )
    if METHOD_ATTR in table.attrs:
        dataset.attrs[METHOD_ATTR] = table.attrs[METHOD_ATTR]
    return dataset if is_for_rows else _beside(dataset, weights)


def _has_same_rows(series: pd.Series, index: pd.Index) -> bool:
    if series.index.nlevels != index.nlevels or not series.index.is_unique:
        return False
    return len(series) == len(index) and bool(index.isin(series.index).all())


def _from_arrays(given: dict[str, Any], weights: Any, layouts: Sequence[Layout]) -> xr.Dataset:
    if all(
        isinstance(x, xr.DataArray) and {"draw", "sample"} & set(x.dims) for x in given.values()
    ):
        parts = xr.align(*(with_chain_and_draw(x, repr(n)) for n, x in given.items()), join="exact")
        return _beside(xr.Dataset(dict(zip(given, parts))), weights)
    if all(isinstance(x, pd.Series) for x in given.values()):
        first = next(iter(given.values())).index
        if all(x.index.equals(first) or _has_same_rows(x, first) for x in given.values()):
            return _from_table(pd.DataFrame(given, first), weights, layouts)
    arrays = {name: _as_array(name, x) for name, x in given.items()}
    leading = _leading_shape(arrays, weights, layouts)
    for name, array in arrays.items():
        if array.shape[: len(leading)] != leading:
            raise ValueError(f"{name!r} has shape {array.shape}, but the draws have {leading}.")
    if all(array.ndim == 1 for array in arrays.values()):
        return _from_table(pd.DataFrame(arrays), weights, layouts)
    # emcee puts the steps before the walkers.
    steps_first = len(leading) == 2 and leading[0] > leading[1]
    if steps_first and weights is not None:
        weights = one_each(weights, (leading[0], leading[1])).T
    columns = {}
    for name, array in arrays.items():
        array = array[None] if len(leading) == 1 else array.swapaxes(0, int(steps_first))
        dims = [*SAMPLE_DIMS, *(f"{name}_dim_{k}" for k in range(array.ndim - 2))]
        columns[name] = xr.DataArray(array, dims=dims)
        if isinstance(table := given[name], pd.DataFrame) and len(leading) == 1:
            columns[name] = columns[name].assign_coords({dims[2]: table.columns.to_numpy()})
    index = shared_index(given.values())
    if index is not None and len(leading) == 1 and (order := sampling_order(index)) is not None:
        columns[SAMPLING_ORDER] = xr.DataArray(np.argsort(order)[None], dims=SAMPLE_DIMS)
    note = {} if index is None or len(leading) > 1 else rows_note(index, index, True)
    dataset = xr.Dataset(assembled(columns, layouts), attrs=note)
    return _beside(
        dataset.assign_coords({d: range(dataset.sizes[d]) for d in SAMPLE_DIMS}), weights
    )


def _as_array(name: str, values: Any) -> Array:
    is_masked = isinstance(values, np.ma.MaskedArray)
    array = as_floats(values, repr(name)) if is_masked else np.array(values)
    if not array.ndim or not array.size:
        raise ValueError(f"{name!r} holds no draws: give an array with draws first.")
    return as_floats(array, repr(name)) if array.dtype == object and array.ndim > 1 else array


def _leading_shape(
    arrays: Mapping[str, Array], weights: Any, layouts: Sequence[Layout]
) -> tuple[int, ...]:
    """(draws,) or (chains, draws)."""
    for layout in layouts:
        if (array := arrays.get(layout.name)) is not None:
            count = array.ndim - len(layout.shape)
            if count not in (1, 2) or array.shape[count:] != layout.shape:
                raise ValueError(
                    f"{layout.name!r} has shape {layout.shape} in the model, but its draws have "
                    f"{array.shape}. Put the draws first, or the chains and then the draws."
                )
            is_column = count == 2 and array.shape[1] == 1
            return array.shape[: 1 if is_column else count]
    shapes = [array.shape for array in arrays.values()]
    first = min(shapes, key=len)
    if len(first) == 1 or len({shape[:2] for shape in shapes}) > 1 or first[0] >= first[1]:
        return first[:1]
    if np.shape(weights) in (first[:1], first[:2]):
        return np.shape(weights)
    if first[0] > _MOST_CHAINS and len(set(shapes)) == 1:
        raise ValueError(
            f"Draws of shape {first} may be {first[0]} chains, or {first[0]} draws of a vector. "
            "Pass model=, or DataArrays with the dims chain and draw."
        )
    return first[:2]


def _beside(dataset: xr.Dataset, weights: Any, given: xr.Dataset | None = None) -> xr.Dataset:
    if weights is None:
        return dataset
    return dataset.assign(
        {GIVEN_WEIGHTS: (SAMPLE_DIMS, per_draw(weights, dataset, "weights", given))}
    )


def _with_stats_apart(dataset: xr.Dataset, variables: set[str]) -> dict[str, xr.Dataset]:
    scalars = [n for n, x in dataset.items() if x.ndim == 2 and x.dtype.kind in "biuf"]
    # PyMC's transformed variables end in two underscores too, and no variable of Stan's may.
    is_stan = any(name in _STAN_STATS for name in scalars)
    own = [str(name) for name in scalars if is_stan and str(name).endswith("__")]
    names = {name: _STAN_STATS.get(name, name.removesuffix("__")) for name in own}
    if "diverging" in scalars and "diverging" not in variables and "divergent__" not in names:
        names["diverging"] = "diverging"
    densities = [name for name in _LOG_DENSITY_NAMES if name in scalars and name not in variables]
    if densities and "lp__" not in names:
        names[densities[0]] = "lp"
    if not names or len(names) == len(dataset):
        return {"posterior": dataset}
    stats = dataset[list(names)].rename(names)
    if "diverging" in stats:
        stats["diverging"] = stats["diverging"] == 1
    library = {"inference_library": "stan"} if is_stan else {}
    return {"posterior": dataset.drop_vars(names), "sample_stats": stats.assign_attrs(library)}
