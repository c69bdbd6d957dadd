"""A prior in which some elements follow another distribution."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.logprob.abstract import _logcdf, _logprob

from ..arrays import Array
from ..distributions.foreign import Prior
from ..distributions.layout import Layout
from ..distributions.named_dims import broadcast, dims_in
from ..distributions.transforms import interval_transform
from .graph import ModelGraph
from .parts import present_prior
from .support import region_of, support_of, transform_of


class ByElementRV(SymbolicRandomVariable):
    """`new` where `chosen` is true, and `old` elsewhere.

    A mixture with weights of 0 and 1 has the same density, but its gradient is NaN wherever one of
    the two has no mass.
    """

    extended_signature = "(),(),()->()"
    _print_name = ("ByElement", "\\operatorname{ByElement}")

    @classmethod
    def rv_op(cls, old: Any, new: Any, chosen: Any) -> Any:
        inputs = [old.type(), new.type(), chosen.type()]
        output = pt.switch(inputs[2], inputs[1], inputs[0])
        return cls(inputs=inputs, outputs=[output])(old, new, chosen)


def _each_by_its_own(function: Any, value: Any, old: Any, new: Any, chosen: Any) -> Any:
    # Each is asked only about values that it allows.
    at_new = function(new, pt.switch(chosen, value, support_point(new)), warn_rvs=False)
    at_old = function(old, pt.switch(chosen, support_point(old), value), warn_rvs=False)
    return pt.switch(chosen, at_new, at_old)


@_logprob.register(ByElementRV)
def _log_density(op: Any, values: Any, *inputs: Any, **options: Any) -> Any:
    return _each_by_its_own(pm.logp, values[0], *inputs)


@_logcdf.register(ByElementRV)
def _log_cdf(op: Any, value: Any, *inputs: Any, **options: Any) -> Any:
    return _each_by_its_own(pm.logcdf, value, *inputs)


@_support_point.register(ByElementRV)
def _start(op: Any, rv: Any, old: Any, new: Any, chosen: Any) -> Any:
    return pt.switch(chosen, support_point(new), support_point(old))


@_change_dist_size.register(ByElementRV)
def _resized(op: Any, dist: Any, new_size: Any, expand: bool = False) -> Any:
    old, new, chosen = dist.owner.inputs
    return ByElementRV.rv_op(
        change_dist_size(old, new_size, expand), change_dist_size(new, new_size, expand), chosen
    )


def with_elements(
    graph: ModelGraph, layout: Layout, elements: dict[tuple[int, ...], Prior]
) -> Prior:
    """The variable's prior, with a scalar one in its place at each of these indices."""
    old, own = present_prior(graph, layout.name), support_of(graph, layout.name).own
    axes = dims_in(layout, old.dims) if old.dims else layout.axis_names
    order = [layout.axis_names.index(dim) for dim in axes]
    dist, (lower, upper) = old.dist, _fixed_bounds(own, layout.shape)
    for index, prior in elements.items():
        if np.dtype(prior.dist.dtype).kind != np.dtype(dist.dtype).kind:
            raise ValueError("only one of the variable and its new prior is discrete")
        single = broadcast(prior.dist, ())
        region = region_of(graph, single, transform_of(prior))
        lower[index], upper[index] = _fixed_bounds(region, ())
        chosen = np.zeros(layout.shape, dtype=bool)
        chosen[index] = True
        chosen = chosen.transpose(order)
        dist = ByElementRV.rv_op(dist, broadcast(single, chosen.shape), pt.constant(chosen))
    if graph.is_discrete(layout.name):
        return Prior(dist, None, old.dims)
    return Prior(dist, interval_transform(lower.transpose(order), upper.transpose(order)), old.dims)


def _fixed_bounds(region: Any, shape: tuple[int, ...]) -> list[Array]:
    if region.maps.parents:
        raise ValueError(
            f"its bounds depend on {region.maps.parents}. Give a prior for the whole variable"
        )
    return [np.broadcast_to(bound[0], shape).astype(float) for bound in region.bounds({})]
