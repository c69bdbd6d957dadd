"""The priors of pymc-extras, and others that create a variable, as unnamed distributions."""

from typing import Any

import pymc as pm

from .layout import Layout, is_labelled
from .named_dims import Named, aligned_parameter, dims_in, dims_of

_FURTHER_VARIABLES = (
    "this prior creates further variables, which the draws do not hold. Give its parameters as "
    "numbers, or pass samples of it"
)
# Parameters whose two axes both run over the distribution's last dim.
_MATRICES = ("cov", "tau", "chol", "scale", "Sigma")


def from_factory(prior: Any, layout: Layout | None, named: Named) -> tuple[Any, tuple[str, ...]]:
    """The distribution, and the names of its axes if they may not be in the variable's order."""
    if not isinstance(getattr(prior, "distribution", None), str):
        return _created(prior, layout), ()
    if any(hasattr(value, "create_variable") for value in prior.parameters.values()):
        raise ValueError(_FURTHER_VARIABLES)
    # With fixed parameters the centred and non-centred forms are the same law.
    family, parameters, axes = getattr(pm, prior.distribution), dict(prior.parameters), ()
    if layout is not None:
        parameters, axes = _aligned(prior, family, layout, named)
    dist = family.dist(**{key: getattr(x, "values", x) for key, x in parameters.items()})
    if prior.transform:
        from pymc_extras.prior import _get_transform

        dist = _get_transform(prior.transform)(dist)
    return dist, axes


def _aligned(prior: Any, family: Any, layout: Layout, named: Named) -> tuple[dict[str, Any], Any]:
    given, axes = tuple(prior.dims or layout.axis_names), tuple(layout.axis_names)
    extra: dict[str, Any] = {}
    if multivariate := family.__module__.endswith("multivariate"):
        zero_sum = prior.distribution == "ZeroSumNormal"
        count = prior.parameters.get("n_zerosum_axes", 1)
        core = dims_in(layout, getattr(prior, "core_dims", None) or given[-count:])
        axes = (*(dim for dim in axes if dim not in core), *core)
        if zero_sum:
            sizes = dict(zip(layout.axis_names, layout.shape))
            extra = {"n_zerosum_axes": len(core), "shape": [sizes[dim] for dim in axes]}
    parameters = {
        key: x
        if multivariate and key in _MATRICES and not is_labelled(x)
        else aligned_parameter(x, layout, dims_of(x, named) or given, axes)
        for key, x in prior.parameters.items()
    }
    return parameters | extra, axes


def _created(prior: Any, layout: Layout | None) -> Any:
    """The one variable that the prior creates, with named dims."""
    sizes = dict(zip(layout.axis_names, layout.shape)) if layout else {}
    coords = {dim: layout.coords.get(dim, range(n)) for dim, n in sizes.items()} if layout else {}
    with pm.Model(coords=coords, model=None) as scratch:
        variable = prior.create_variable("prior", xdist=True)
    if scratch.basic_RVs != [variable]:
        raise ValueError(_FURTHER_VARIABLES)
    return variable
