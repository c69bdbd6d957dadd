"""The JSON files of ArviZ, bilby and nessai."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .container import SAMPLE_DIMS, container_like
from .sampler_files import NOT_ULTRANESTS_DRAWS, unread

BILBY = "bilby", "bilby.read_in_result(path).posterior"
_NOT_GROUPS = ("attrs", "coords", "dims", "pred_dims")
_WITHOUT_DRAWS = ("observed_data", "constant_data", "predictions_constant_data")
# nessai's samples are equally weighted, and carry these along from before they were resampled.
_NESSAI_FIELDS = ["logP", "logL", "logW", "logQ", "logU", "it"]


def from_json(text: str) -> Any:
    """The table or container that the text holds."""
    try:
        found = json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(
            f"It starts as JSON does, but is not one whole JSON value: {error}. For one on each "
            "line, pass pd.read_json(path, lines=True)."
        ) from None
    found = found if isinstance(found, dict) else {}
    posterior = found.get("posterior")
    if isinstance(posterior, dict) and "__dataframe__" in posterior:
        if not _are_columns(posterior.get("content")):
            raise unread(*BILBY)
        return pd.DataFrame(posterior["content"])
    if isinstance(posterior, dict) and "paramnames" not in found:
        return _from_arviz(found)
    if _are_columns(samples := found.get("posterior_samples")):
        return pd.DataFrame(samples).drop(columns=_NESSAI_FIELDS, errors="ignore")
    if {"paramnames", "logz"} <= set(found):
        raise ValueError(NOT_ULTRANESTS_DRAWS)
    raise ValueError(
        "It is JSON, but no result of ArviZ, bilby or nessai. Read it with pd.read_json(path) or "
        "json.load, and pass the table or the dict of draws."
    )


def _are_columns(columns: Any) -> bool:
    return isinstance(columns, dict) and all(
        isinstance(column, list) and column and not isinstance(column[0], dict | list)
        for column in columns.values()
    )


def _from_arviz(found: dict[str, Any]) -> Any:
    names = [
        name
        for name, group in found.items()
        if isinstance(group, dict) and name not in _NOT_GROUPS and not name.endswith("_attrs")
    ]
    try:
        groups = {name: _group(name, found) for name in names}
    except ValueError:
        raise unread("ArviZ", "az.from_json(path) of ArviZ 0.x") from None
    return container_like(None, groups, found.get("attrs"))


def _group(group: str, found: dict[str, Any]) -> xr.Dataset:
    leading = () if group in _WITHOUT_DRAWS else SAMPLE_DIMS
    known = found.get("pred_dims" if group.startswith("predictions") else "dims", {})
    coords, variables = found.get("coords", {}), {}
    for name, values in found[group].items():
        array, dims = np.array(values), []
        if array.dtype == object:
            array = array.astype(float)
        # Only the dims that have labels are listed.
        labelled = [dim for dim in known.get(name, ()) if isinstance(coords.get(dim), list)]
        for k, size in enumerate(array.shape[len(leading) :]):
            fitting = [dim for dim in labelled if len(coords[dim]) == size and dim not in dims]
            dims.append(fitting[0] if fitting else f"{name}_dim_{k}")
        variables[name] = xr.Variable([*leading, *dims], array)
    dataset = xr.Dataset(variables, attrs=found.get(f"{group}_attrs"))
    return dataset.assign_coords({d: coords.get(d, range(n)) for d, n in dataset.sizes.items()})
