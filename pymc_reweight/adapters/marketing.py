"""The models of pymc-marketing, whose priors live in a `model_config`.

A saved fit carries that config, so a result must carry the new one.
"""

import copy
import sys
import warnings
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import library_of, suggestion
from ..distributions.layout import Layout
from ..distributions.named_dims import aligned_parameter
from ..io.container import groups_of
from ..model.graph import ModelGraph
from ..model.new_data import with_new_data
from ..model.swap import swap_priors
from ..model.transplant import differences, transplant
from ..reporting import warn
from .base import Adapter, Alternative, derives_from, names_in, outside_any_model

# What the library appends to a key of its config to name the variable.
_SUFFIXES = ("", "_contribution", "_baseline", "_scale")
_TRANSFORMATIONS = ("adstock", "saturation")
_LIFT_COLUMNS = {"channel", "x", "delta_x", "delta_y", "sigma"}


class Marketing(Adapter):
    def __init__(self, model: Any) -> None:
        if not hasattr(model, "model") and getattr(model, "idata", None) is not None:
            # Some releases load a CLV model without building it.
            scratch = _copied(model)
            with outside_any_model():
                model = scratch.build_from_idata(model.idata) or scratch
        super().__init__(model)

    @staticmethod
    def accepts(model: Any) -> bool:
        return derives_from(model, "pymc_marketing.model_builder")

    @property
    def pymc_model(self) -> Any:
        if getattr(self.model, "model", None) is None:
            raise ValueError(
                f"This {type(self.model).__name__} has no PyMC model yet. Pass the one that was "
                "fitted or loaded, or call its build_model."
            )
        return self.model.model

    def with_priors(self, priors: Mapping[Any, Any]) -> Any:
        return self._changed(priors, copy_data=True)[0]

    def with_data(self, data: Any, coords: Mapping[str, Any]) -> Any:
        if coords or not isinstance(data, pd.DataFrame):
            raise TypeError("A pymc-marketing model's data must be a DataFrame, with no coords.")
        new = _copied(self.model)
        with warnings.catch_warnings(action="ignore"), outside_any_model():
            if not hasattr(new, "xarray_dataset"):
                new.data = data
                new.model = _built(new).model
                return new
            new.model = with_new_data(self.graph, {}, {})
            if _LIFT_COLUMNS.issubset(data):
                new._fit_data = self._fit_data
                _add_lift_tests(new, data)
            else:
                _set_media_data(new, data)
        return new

    @property
    def _fit_data(self) -> xr.Dataset | None:
        """The library's own copy of the data, which a saved fit is loaded from."""
        fit = {} if self.model.idata is None else groups_of(self.model.idata)
        return fit.get("fit_data", getattr(self.model, "_fit_data", None))

    def alternative(self, priors: Mapping[Any, Any]) -> Alternative:
        new, named = self._changed(priors, copy_data=False)
        return Alternative(new.model, named, attrs=self._new_attrs(new))

    def second_model(self, other: Adapter) -> Alternative:
        attrs = self._new_attrs(other.model) if isinstance(other, Marketing) else {}
        return Alternative(other.pymc_model, attrs=attrs)

    def columns(self) -> dict[str, Any]:
        model = self.model
        if isinstance(table := vars(model).get("X"), pd.DataFrame):
            table = table.assign(date=pd.to_datetime(table[model.date_column]))
            return dict(table.set_index(["date", *model.dims]).to_xarray().data_vars)
        table = getattr(model, "data", None)
        return dict(table.items()) if isinstance(table, pd.DataFrame) else super().columns()

    def stored_groups(self, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        return {**groups, **({} if (data := self._fit_data) is None else {"fit_data": data})}

    def stored_attrs(self) -> dict[str, Any]:
        return dict(self.model.create_idata_attrs())

    def _new_attrs(self, new: Any) -> dict[str, Any]:
        before = self.stored_attrs()
        return {key: x for key, x in new.create_idata_attrs().items() if before.get(key) != x}

    def _changed(
        self, priors: Mapping[Any, Any], copy_data: bool
    ) -> tuple[Any, frozenset[str] | None]:
        """A copy with these priors and no fit, and the variables changed if only priors are."""
        graph, new = self.graph, _copied(self.model)
        others = {k: x for k, x in priors.items() if not self._set_in_config(new, k, x)}
        changed: list[str] = []
        if len(others) < len(priors):
            donor = _built(new)
            changed = differences(self._plain_build, donor)
            new.model = transplant(graph, donor, changed, copy_data=copy_data)
            graph = ModelGraph(new.model)
        if others or not priors:
            others = {self._variable_of(key): target for key, target in others.items()}
            new.model = swap_priors(graph, others, copy_data=copy_data)
            warn(
                f"The model_config cannot hold the new priors for {list(map(str, others))}, so "
                "a saved and loaded model will report the old ones. The draws are right. To avoid "
                "this, give a Prior under a key of model_config.",
                UserWarning,
            )
        only_priors = changed and set(changed) <= set(graph.free)
        is_named = only_priors or (others and not changed)
        return new, names_in(others).union(changed) if is_named else None

    @cached_property
    def _plain_build(self) -> ModelGraph:
        return _built(self.model)

    def _variable_of(self, key: Any) -> Any:
        """The free variable that a key of the config gives its prior to."""
        free = [rv.name for rv in self.pymc_model.free_RVs]
        if key not in self.model.model_config:
            if isinstance(key, str) and not names_in([key]) & set(self.pymc_model.named_vars):
                hint = suggestion(key, [*self.model.model_config, *free])
                raise ValueError(f"The model has no prior {key!r}. {hint}")
            return key
        return next((key + end for end in _SUFFIXES if key + end in free), key)

    def _set_in_config(self, new: Any, key: Any, prior: Any) -> bool:
        """Put `prior` in the config of `new`, if it is of the library's types and has a place."""
        if library_of(prior) not in ("pymc_extras", "pymc_marketing") and not (
            isinstance(prior, dict) and key in new.model_config
        ):
            return False
        path = dict(self._paths(new)).get(getattr(key, "name", key))
        if path is None:
            return False
        new.model_config[path[0]] = copy.deepcopy(_in_effect(new, path[0]))
        if isinstance(prior, dict):
            prior = _parsed(path[0], prior, new.model_config[path[0]])
        holder = new.model_config
        for step in path[:-1]:
            holder = holder[step].parameters
        try:
            holder[path[-1]] = self._like(copy.deepcopy(prior), holder.get(path[-1]))
        except ValueError as error:
            raise ValueError(f"Cannot use the new prior for {key!r}: {error}.") from None
        _share_with_components(new, path[0])
        return True

    def _paths(self, model: Any) -> Iterator[tuple[str, tuple[str, ...]]]:
        """Each name of a prior, with its key in the config and then in any nested Priors."""
        variables = self.pymc_model.named_vars

        def nested(name: str, path: tuple[str, ...], prior: Any) -> Iterator[Any]:
            for parameter, inner in getattr(prior, "parameters", {}).items():
                if hasattr(inner, "create_variable"):
                    yield f"{name}_{parameter}", (*path, parameter)
                    yield from nested(f"{name}_{parameter}", (*path, parameter), inner)

        for key, prior in model.model_config.items():
            names = [key, *(key + end for end in _SUFFIXES[1:] if key + end in variables)]
            for name in [model.output_var] if key == "likelihood" else names:
                yield from nested(name, (key,), prior)
            free = self._variable_of(key)
            yield from ((name, (key,)) for name in {key, free})

    def _like(self, prior: Any, old: Any) -> Any:
        """`prior` over the dims of the `old` one, with its parameters in the model's order."""
        if not hasattr(prior, "dims") or not hasattr(old, "dims"):
            return prior
        dims = tuple(old.dims or ())
        given = tuple(prior.dims or dims)
        if set(given) != set(dims) and old.dims is not None:
            raise ValueError(
                f"its dims are {given}, but the variable's are {dims}. With other dims it would be "
                "another set of parameters, which needs a refit"
            )
        dims = dims or given
        coords = {
            dim: self.pymc_model.coords[dim] for dim in dims if self.pymc_model.coords.get(dim)
        }
        layout = Layout("prior", dims, tuple(len(coords.get(dim, ())) for dim in dims), coords)
        for key, value in getattr(prior, "parameters", {}).items():
            if hasattr(value, "create_variable"):
                prior.parameters[key] = self._like(value, getattr(old, "parameters", {}).get(key))
            elif isinstance(value, xr.DataArray) or (np.ndim(value) and given != dims):
                # The library reads a parameter by position, whatever its labels.
                aligned = np.broadcast_to(
                    aligned_parameter(value, layout, given, dims), layout.shape
                )
                prior.parameters[key] = xr.DataArray(aligned.copy(), _listed(coords), dims)
        if dims and prior.dims != dims:
            prior.dims = dims
        return prior


def _add_lift_tests(model: Any, table: pd.DataFrame) -> None:
    if unknown := sorted(set(table["channel"]) - set(model.channel_columns)):
        raise ValueError(f"The lift tests name channels that the model lacks: {unknown}.")
    names = (f"lift_measurements{k or ''}" for k in count())
    model.add_lift_test_measurements(table, name=next(x for x in names if x not in model.model))


def _set_media_data(model: Any, table: pd.DataFrame) -> None:
    """As the library does for a prediction, which keeps the fit's scales."""
    columns = [
        model.date_column,
        *model.dims,
        *model.channel_columns,
        *(model.control_columns or ()),
    ]
    if missing := [name for name in [*columns, model.target_column] if name not in table]:
        raise ValueError(f"The table lacks the model's columns {missing}.")
    if (gaps := table[[*columns, model.target_column]].isna()).any(axis=None):
        raise ValueError(f"The table has missing values in {list(gaps.columns[gaps.any()])}.")
    if table.duplicated([model.date_column, *model.dims]).any():
        raise ValueError(f"The table has several rows for one {model.date_column!r}.")
    for dim in model.dims:
        if set(table[dim]) != set(model.model.coords[dim]):
            raise ValueError(
                f"The table has other labels of {dim!r} than the fit, whose scales belong to its "
                "own. Build a model on this table, and pass that to change_model."
            )
    x = table.reset_index(drop=True)
    y, later = x.pop(model.target_column), copy.copy(model)
    later._generate_and_preprocess_model_data(x, y)
    # The library sets data by position, and counts time from the fit's own dates.
    dataset = later.xarray_dataset.sel({dim: list(model.model.coords[dim]) for dim in model.dims})
    model._set_xarray_data(dataset_xarray=dataset, model=model.model, clone_model=False)
    for effect in model.mu_effects:
        effect.set_data(model, model.model, dataset)
    vars(model).update(vars(later), xarray_dataset=dataset)
    model._fit_data = model.create_fit_data(x, y)
    if fixed := getattr(sys.modules[type(model.scaling).__module__], "FixedScaling", None):
        # So that the library keeps these scales when it builds the model again, as in loading it.
        scales = {name: model.scalers[f"_{name}"] for name in ("target", "channel")}
        model.scaling = type(model.scaling)(
            **{
                name: fixed(dims=getattr(model.scaling, name).dims, value=x if x.ndim else float(x))
                for name, x in scales.items()
            }
        )


def _listed(coords: Mapping[str, Any]) -> dict[str, list[Any]]:
    return {dim: list(labels) for dim, labels in coords.items()}


def _parsed(key: str, spec: dict[str, Any], old: Any) -> Any:
    """A prior in one of the dict forms that the library reads."""
    from pymc_extras.deserialize import deserialize

    if hasattr(old, "model_dump"):
        return type(old)(**{**old.model_dump(), **spec})
    try:
        return deserialize(spec)
    except Exception as error:
        raise ValueError(f"Cannot read the new prior for {key!r}: {error}") from error


def _in_effect(model: Any, key: str) -> Any:
    """The prior that the library builds. Parts of an MMM fill in the dims of their own copies."""
    for name in _TRANSFORMATIONS:
        if key in (config := getattr(getattr(model, name, None), "model_config", {})):
            return config[key]
    if getattr(getattr(model, "yearly_fourier", None), "variable_name", None) == key:
        return model.yearly_fourier.prior
    return model.model_config[key]


def _share_with_components(model: Any, key: str) -> None:
    """Parts of an MMM keep their own copies of their priors."""
    prior = model.model_config[key]
    for name in _TRANSFORMATIONS:
        if key in getattr(getattr(model, name, None), "model_config", ()):
            getattr(model, name).update_priors({key: prior})
    if getattr(getattr(model, "yearly_fourier", None), "variable_name", None) == key:
        model.yearly_fourier.prior = prior


def _copied(model: Any) -> Any:
    """A copy with settings of its own and no fit. It shares the data and the PyMC model."""
    new = copy.copy(model)
    memo = {id(item): item for item in (model, model.idata, getattr(model, "model", None))}
    for name, value in vars(model).items():
        if "cache" in name:
            del vars(new)[name]
        elif isinstance(value, dict | list) or library_of(value).startswith("pymc_"):
            vars(new)[name] = copy.deepcopy(value, memo)
    new.idata, new.is_fitted_ = None, False
    return new


def _built(model: Any) -> ModelGraph:
    """The PyMC model that the library builds from the settings and data of `model`."""
    scratch = _copied(model)
    del scratch.model
    # The user has seen the library's warnings about this model and these data already.
    with warnings.catch_warnings(action="ignore"), outside_any_model():
        if all(vars(model).get(name) is not None for name in ("X", "y")):
            scratch.build_model(model.X, model.y)
        elif hasattr(model, "xarray_dataset"):
            scratch.build_model(model.xarray_dataset)
        elif getattr(model, "data", None) is not None:
            scratch.build_model(model.data)
        else:
            scratch.build_model()
    return ModelGraph(scratch.model)
