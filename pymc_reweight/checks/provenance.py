"""Check that draws belong to the model that they are passed with."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.graphs import total
from ..model.fit import Fit
from ..model.graph import ModelGraph


def signature(
    fit: Fit, graph: ModelGraph, terms: Iterable[str], values: Mapping[str, Array] | None = None
) -> dict[str, Any]:
    """A few values of the density that draws now follow, to recognise their model by.

    They are taken at the fit's draws, or at `values` if the model has other variables.
    """
    if values is not None:
        rows = np.linspace(0, fit.draws.count - 1, 4).astype(int)
        return signature_at({name: x[rows] for name, x in values.items()}, graph, graph.all_terms)
    names = [name for name in dict.fromkeys(terms) if name in graph.all_terms]
    inputs = {key for name in names for key in graph.log_density([name]).input_names}
    return signature_at(fit.values(sorted(inputs), fit.spread_rows(4)), graph, names)


def signature_at(
    points: Mapping[str, Array], graph: ModelGraph, names: list[str]
) -> dict[str, Any]:
    function = BatchedFunction(
        [total([graph.stable_output(name)]) for name in names], as_they_are=True
    )
    return {
        "points": {name: points[name].tolist() for name in function.input_names},
        "terms": {name: out.tolist() for name, out in zip(names, function(points))},
    }


def require_recorded_model(fit: Fit) -> None:
    """Refuse a result whose priors are no longer those of the model."""
    history = fit.draws.history
    if "prior_power" in history:
        raise ValueError(
            f"These draws follow a prior raised to the power {history['prior_power']:g}, which "
            "the model does not have. Start again from the original fit, with a new power or a "
            "model from with_priors."
        )
    if "signature" not in history:
        return
    points = {name: np.array(value) for name, value in history["signature"]["points"].items()}
    for name, expected in history["signature"]["terms"].items():
        if not _reproduces(fit.graph, name, points, np.array(expected)):
            raise ValueError(
                "These draws were already re-targeted, or are another model's, and do not follow "
                f"this model's density for {name!r}. Pass the model that they follow, as from "
                "with_priors(model, priors) or with_data, or start again from the original fit."
            )


def _reproduces(graph: ModelGraph, name: str, points: dict[str, Array], expected: Array) -> bool:
    if name not in graph.all_terms:
        return False
    function = graph.log_density([name])
    if not set(function.input_names) <= set(points):
        return False
    try:
        return np.allclose(function(points)[0], expected, rtol=1e-6, atol=1e-5, equal_nan=True)
    except (IndexError, ValueError):
        # The variable has another shape in this model.
        return False


def require_same_data(fit: Fit, names: Iterable[str] | None = None) -> None:
    """Refuse a model whose data, or those of it in `names`, differ from what the fit stored."""
    wanted = set(fit.graph.model.named_vars if names is None else names)
    if differing := [name for _, name in _changed_data(fit) if name in wanted] if wanted else []:
        raise ValueError(
            f"The model's data {differing[0]!r} differ from those that the fit stored. Predictions "
            "often leave other data in a model, by pm.set_data or inside a library such as "
            f"CausalPy. {_how_to_restore(fit)}To move to new data, use with_data and "
            "change_model."
        )


def has_fitted_data(fit: Fit) -> bool:
    return not _changed_data(fit)


def _changed_data(fit: Fit) -> list[tuple[str, str]]:
    """The (group, name) of each stored array that the model no longer holds."""
    return [
        (group, name)
        for group, variables in fit.graph.data().items()
        for name, values in variables.items()
        if name in (stored := fit.draws.groups.get(group, ()))
        and not _same_values(stored[name], values, fit.graph.dims(name))  # type: ignore[call-overload]
    ]


def _how_to_restore(fit: Fit) -> str:
    """A call to pm.set_data that brings the stored data back, where there is one."""
    graph, arrays = fit.graph, {}
    coords: dict[Any, str] = {}
    for group, name in _changed_data(fit):
        holder = graph.model[name]
        holder = graph.model.rvs_to_values[holder] if name in graph.observed else holder
        # Observed data may have been cast to the variable's type.
        while holder.owner is not None and len(holder.owner.inputs) == 1:
            holder = holder.owner.inputs[0]
        if holder in graph.model.data_vars:
            source = f"idata[{group!r}][{name!r}]"
            arrays[holder.name] = f"{source}.values"
            stored = fit.draws.groups[group][name]
            labelled = [
                d
                for d in graph.dims(holder.name)
                if d in stored.indexes and graph.model.coords.get(d)
            ]
            coords |= {dim: f"{source}[{dim!r}].values" for dim in labelled}
    if not arrays:
        return "Pass the model with the data that were fitted. "
    data, labels = (
        ", ".join(f"{key!r}: {code}" for key, code in part.items()) for part in (arrays, coords)
    )
    call = f"pm.set_data({{{data}}}, coords={{{labels}}}, model=model)"
    return f"To restore the fitted data, run\n\n    {call}\n\n"


def _same_values(stored: Any, values: Array, dims: tuple[str | None, ...]) -> bool:
    if stored.size != values.size:
        return False
    if set(stored.dims) == set(dims):
        stored = stored.transpose(*dims)
    if stored.dtype.kind not in "biuf":
        return True
    return np.allclose(stored.values.ravel(), values.ravel(), rtol=1e-6, atol=0, equal_nan=True)
