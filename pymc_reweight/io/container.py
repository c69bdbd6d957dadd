"""ArviZ containers as plain dicts of Datasets, and back."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..distributions.layout import by_label

SAMPLE_DIMS = ("chain", "draw")
# netCDF and DataTree read "/" in a name as a path, so they get a division sign that looks the same.
_STORED_SLASH = "\N{DIVISION SLASH}"


def draws_of(result: Any) -> Any:
    """The container of a result, an `Estimate` or a `Design`."""
    kind = type(result).__name__
    if kind == "Estimate" and result.idata is None:
        raise ValueError(f"This estimate has no draws. {result.diagnostics.advice}")
    return result.to_idata() if kind == "Design" else result.idata if kind == "Estimate" else result


def groups_of(idata: Any, bare_group: str = "posterior") -> dict[str, xr.Dataset]:
    """The groups of a container. A bare Dataset or DataArray is taken as `bare_group`."""
    groups = _stored_groups(idata, bare_group)
    return {name: _respelt(dataset, _STORED_SLASH, "/") for name, dataset in groups.items()}


def _respelt(dataset: xr.Dataset, old: str, new: str) -> xr.Dataset:
    names = {
        n: n.replace(old, new)
        for n in {*dataset.variables, *dataset.dims}
        if isinstance(n, str) and old in n
    }
    return dataset.rename(names) if names else dataset


def _stored_groups(idata: Any, bare_group: str) -> dict[str, xr.Dataset]:
    if isinstance(idata, xr.DataArray):
        idata = idata.to_dataset(name=idata.name or "x")
    if isinstance(idata, xr.Dataset):
        return {bare_group: idata}
    if isinstance(idata, xr.DataTree):
        if not idata.children and idata.data_vars:
            return {idata.name or bare_group: idata.to_dataset()}
        nodes = [node for node in idata.subtree if node is not idata]
        return {node.relative_to(idata): node.to_dataset() for node in nodes}
    if _is_inference_data(idata):
        return {name: idata[name] for name in idata.groups()}
    raise TypeError(
        f"Expected an InferenceData, a DataTree or a Dataset of draws, not {type(idata).__name__}. "
        "To make one from a dict, a table or a path, use pmr.as_fit."
    )


def is_container(thing: Any) -> bool:
    return isinstance(thing, xr.Dataset | xr.DataArray | xr.DataTree) or _is_inference_data(thing)


def _is_inference_data(thing: Any) -> bool:
    return any(cls.__name__ == "InferenceData" for cls in type(thing).__mro__)


def container_like(
    template: Any, groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any] | None = None
) -> Any:
    """A container of the template's kind, or else of the kind that the installed ArviZ uses."""
    bare = template is None or isinstance(template, xr.Dataset | xr.DataArray)
    attrs = {**({} if bare else template.attrs), **(attrs or {})}
    storable = {name: _respelt(dataset, "/", _STORED_SLASH) for name, dataset in groups.items()}
    if not isinstance(template, xr.DataTree):
        import arviz as az

        if az.__version__.startswith("0."):
            plain = all(storable[name] is dataset for name, dataset in groups.items())
            container = (az.InferenceData if plain else _slash_saving_class())(attrs=attrs)
            for name, dataset in groups.items():
                container[name] = dataset
            return container
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **storable})


@cache
def _slash_saving_class() -> Any:
    """An InferenceData that keeps a "/" in memory, as PyMC 5 needs, and can still be saved."""
    import arviz as az

    class InferenceData(az.InferenceData):
        def to_netcdf(self, *args: Any, **options: Any) -> Any:
            groups = {name: _respelt(self[name], "/", _STORED_SLASH) for name in self.groups()}
            return az.InferenceData(attrs=self.attrs, **groups).to_netcdf(*args, **options)

    return InferenceData


def dataset_of(
    variables: Mapping[str, tuple[Sequence[str | None], Any]],
    labels: Mapping[str, Any] | None = None,
) -> xr.Dataset:
    """A Dataset from {name: (dims, data (chain, draw, ...))}. Unnamed dims get ArviZ's names."""
    dataset = xr.Dataset(
        {
            name: ([*SAMPLE_DIMS, *(d or f"{name}_dim_{i}" for i, d in enumerate(dims))], x)
            for name, (dims, x) in variables.items()
        }
    )
    return dataset.assign_coords(
        {dim: list((labels or {}).get(str(dim)) or range(n)) for dim, n in dataset.sizes.items()}
    )


def with_chain_and_draw(dataset: Any, what: str) -> Any:
    """A Dataset or DataArray with leading dims chain and draw."""
    if "sample" in dataset.dims and not set(SAMPLE_DIMS) & set(dataset.dims):
        dataset = _unstacked(dataset)
    if "draw" not in dataset.dims:
        raise ValueError(f"{what} has no 'draw' or 'sample' dimension.")
    if "chain" not in dataset.dims:
        label = dataset["chain"].item() if "chain" in dataset.coords else 0
        dataset = dataset.drop_vars("chain", errors="ignore").expand_dims(chain=[label])
    if dataset.sizes["chain"] * dataset.sizes["draw"] == 0:
        raise ValueError(f"{what} holds no draws.")
    return dataset.transpose(*SAMPLE_DIMS, ...)


def _unstacked(dataset: Any) -> Any:
    """Undo `az.extract`. A subset of the draws becomes one chain, in the order of sampling."""
    index = dataset.indexes.get("sample")
    if isinstance(index, pd.MultiIndex) and set(index.names) == set(SAMPLE_DIMS):
        chain, draw = (index.get_level_values(dim) for dim in SAMPLE_DIMS)
        if index.is_unique and len(index) == chain.nunique() * draw.nunique():
            return dataset.unstack("sample").sortby(list(SAMPLE_DIMS))
        dataset = dataset.isel(sample=np.lexsort((draw, chain)))
    dataset = dataset.drop_vars(["sample", *SAMPLE_DIMS], errors="ignore").rename(sample="draw")
    return dataset.assign_coords(draw=np.arange(dataset.sizes["draw"]))


def aligned(data: Any, like: xr.Dataset, what: str) -> Any:
    """`data` at the chains and draws of `like`: by label where both have labels."""
    for dim in SAMPLE_DIMS:
        if dim in data.indexes and dim in like.indexes:
            data = by_label(data, dim, like.indexes[dim], what)
        elif data.sizes[dim] != like.sizes[dim]:
            raise ValueError(f"The {what} have {data.sizes[dim]} {dim}s, not {like.sizes[dim]}.")
    return data
