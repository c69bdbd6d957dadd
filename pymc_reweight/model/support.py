"""Where a variable can be: what its distribution allows, and what its transform leaves of that."""

from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.util import UNSET
from pytensor.graph.traversal import explicit_graph_inputs

from ..arrays import Array
from ..backends.flags import without_compiler
from ..backends.graphs import (
    beneath_views,
    has_named_dims,
    lowered,
    placeholder,
    same_computation,
    substitute,
)
from ..backends.shapes import shape_of
from ..distributions.foreign import Prior
from .graph import ModelGraph
from .regions import POINT, PROBES, VALUE, Maps, Region, Values

# Bounds this close are the same, though one model may hold them in single precision.
_SAME_BOUND = 1e-7


class Support:
    """`region` is the image of the variable's transform, and `own` that of its distribution's."""

    def __init__(self, region: Region, own: Region) -> None:
        self.region, self.own = region, own
        self.parents = list(dict.fromkeys([*region.maps.parents, *own.maps.parents]))
        self.examples = region.examples | own.examples

    @property
    def surface(self) -> Region | None:
        """The region, if it has fewer dimensions than the variable's array."""
        return next((region for region in (self.region, self.own) if region.is_surface), None)

    def bounds(self, parents: Values) -> tuple[Array, Array]:
        (low, high), (own_low, own_high) = self.region.bounds(parents), self.own.bounds(parents)
        return np.maximum(low, own_low), np.minimum(high, own_high)

    @cached_property
    def has_tighter_bounds(self) -> bool:
        (low, high), (own_low, own_high) = (
            region.bounds(self.examples) for region in (self.region, self.own)
        )
        return bool((exceeds(low, own_low) | exceeds(own_high, high)).any())

    @cached_property
    def is_cut(self) -> bool:
        """Whether the transform keeps the variable from values that its distribution allows."""
        if self.region is self.own:
            return False
        if self.has_tighter_bounds:
            return True
        return not (
            self.region.is_box or self.region.contains(self.own.members, self.examples).all()
        )

    @property
    def obstacle(self) -> str | None:
        """Why the variable's unconstrained space does not map its values one to one."""
        if self.own.is_surface and not self.region.is_surface:
            return "does not keep it on the surface that its distribution lives on"
        if not self.region.is_one_to_one:
            return "wraps many points onto each value"
        return None


def transforms_admit(graph: ModelGraph, names: Iterable[str], values: Values) -> Array:
    """For each draw, whether the variables' transforms do. A density does not know of them."""
    supports = {name: support_of(graph, name) for name in names}
    inside = [x.region.contains(values[name], values) for name, x in supports.items() if x.is_cut]
    return np.all(inside, axis=0)


def exceeds(a: Array, b: Array) -> Array:
    return (a > b) & ~np.isclose(a, b, rtol=_SAME_BOUND, atol=0)


def support_of(graph: ModelGraph, name: str) -> Support:
    # Where bounds follow other variables, they are probed at values that those priors allow.
    if (lender := graph.lender_of(name)) and not support_of(lender, name).parents:
        return support_of(lender, name)
    if name not in graph.supports:
        rv, shape = graph.free[name], graph.shape(name)
        region = region_of(graph, rv, graph.transform(name), shape)
        own = _own_region(graph, name, shape)
        graph.supports[name] = Support(region, region if same_region(region, own) else own)
    return graph.supports[name]


def same_region(first: Region, second: Region) -> bool:
    """Whether the two come from the same map. Other maps may still have the same image."""
    return first is second or same_computation(first.maps.backward, second.maps.backward)


def default_transform(rv: Any) -> Any:
    """The transform whose image is the support of a plain distribution."""
    if hasattr(rv.tag, "own_transform"):
        return rv.tag.own_transform
    return _default_transform(rv.owner.op, rv)


def transform_of(prior: Prior) -> Any:
    return default_transform(prior.dist) if prior.transform is UNSET else prior.transform


def _own_region(graph: ModelGraph, name: str, shape: tuple[int, ...]) -> Region:
    rv = graph.free[name]
    if hasattr(rv.tag, "own_transform") or not has_named_dims(rv):
        return region_of(graph, rv, default_transform(rv), shape)
    # A distribution with named dims keeps no note of its transform, but the plain one in it does.
    base, order = beneath_views(lowered(graph.given_parents(name))[0])
    # Its own shape may be that of a parent, which is here a value yet to be given.
    inner_shape = tuple(shape[axis] for axis in np.argsort(order))
    region = region_of(graph, base, default_transform(base), inner_shape)
    if order == tuple(sorted(order)):
        return region
    value = pt.tensor(VALUE, dtype=rv.dtype, shape=shape)
    roots = {x: value.transpose(np.argsort(order).tolist()) for x in _roots(region.maps.forward)}
    backward = region.maps.backward.transpose(order)
    maps = Maps(substitute([region.maps.forward], roots)[0], backward, region.maps.log_jacobian)
    return Region(maps, shape, region.examples)


def _roots(forward: Any) -> list[Any]:
    return [root for root in explicit_graph_inputs([forward]) if root.name == VALUE]


def region_of(
    graph: ModelGraph, rv: Any, transform: Any, shape: tuple[int, ...] | None = None
) -> Region:
    """The image of `transform` for `rv`, which may depend on the variables of `graph`."""
    shape = shape_of(rv) if shape is None else shape
    if transform is None or (
        type(transform).__module__.startswith("pymc.") and not vars(transform)
    ):
        return _stateless_region(transform, rv.type, shape)
    maps = _maps(transform, rv, rv.owner.inputs, graph.at_values)
    return Region(maps, shape, examples_of(graph, maps.parents))


@lru_cache(maxsize=64)
def _stateless_region(transform: Any, kind: Any, shape: tuple[int, ...]) -> Region:
    """Most variables have no transform, or one such as the log, which is the same for all."""
    return Region(_maps(transform, kind(), [], lowered), shape, {})


def _maps(transform: Any, like: Any, inputs: list[Any], finish: Any) -> Maps:
    # In double precision whatever the model's, since the probes span every magnitude.
    value = placeholder(like.astype("float64"), VALUE)
    with without_compiler():
        forward = value if transform is None else transform.forward(value, *inputs)
        point = placeholder(forward, POINT)
        if transform is None:
            return Maps(*lowered([forward, point, pt.constant(0.0)]))
        backward = transform.backward(point, *inputs)
        if isinstance(backward, tuple):
            raise ValueError(
                f"The transform of {like.name or 'a variable'!r} has no single inverse."
            )
        if has_named_dims(backward):
            backward = backward.transpose(*like.type.dims)
        return Maps(*finish([forward, backward, transform.log_jac_det(point, *inputs)]))


def examples_of(graph: ModelGraph, names: Iterable[str]) -> dict[str, Array]:
    """PROBES values that each variable can take, and its parents' values that go with them."""
    examples: dict[str, Array] = {}
    for name in names:
        support, index = support_of(graph, name), list(graph.free).index(name)
        rng, region = np.random.default_rng(index), support.region
        examples |= support.examples
        if graph.is_discrete(name):
            examples[name] = rng.integers(0, 2, (PROBES, *region.shape))
        else:
            points = rng.uniform(-2, 2, (PROBES, *region.point_shape))
            examples[name] = region.backward(points, region.examples)
    return examples
