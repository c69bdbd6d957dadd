"""What a user's transform adds to a distribution, carried over to a new prior.

The constraint keeps its meaning. Chaining the old transform after the new prior's would change it:
positive and ordered after a log is above 1, and ordered after an upper bound is descending.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Chain, Interval, Ordered
from pytensor.graph.traversal import ancestors

from ..arrays import Array
from ..backends.graphs import has_named_dims, placeholder
from ..distributions.transforms import interval_transform, with_joint_jacobian
from .graph import ModelGraph
from .regions import Region
from .support import Support, exceeds, region_of, same_region, support_of


@dataclass(frozen=True)
class OrderedBox:
    """Fixed bounds on each element, and an order along the last axis: 1, -1, or 0 for none."""

    lower: Array
    upper: Array
    order: int

    def transform_for(self, graph: ModelGraph, dist: Any, own: Any) -> Any:
        """A transform for `dist`, whose `own` transform gives its support, within this box."""
        region = region_of(graph, dist, own)
        low, high = region.bounds(region.examples)
        if not (np.maximum(low, self.lower) < np.minimum(high, self.upper)).any(axis=0).all():
            raise ValueError("it has no mass within the bounds that the variable's transform sets")
        within = not (exceeds(self.lower, low) | exceeds(high, self.upper)).any()
        if within and self.order in (0, region.order) and not region.maps.parents:
            return own
        if region.is_surface:
            raise ValueError("it lives on a surface, where the variable's transform cannot follow")
        if region.maps.parents and hasattr(own, "get_a_and_b"):
            box, falling = self._within_moving_bounds(dist, own)
        else:
            low, high = np.maximum(low.min(0), self.lower), np.minimum(high.max(0), self.upper)
            box, falling = self._within_fixed_bounds(low, high)
        if self.order:
            ordered = Ordered(ascending=(self.order > 0) != falling)
            return ordered if box is None else Chain([box, ordered])
        return with_joint_jacobian(box, dist)

    def _within_fixed_bounds(self, low: Array, high: Array) -> tuple[Any, bool]:
        """The transform, and whether it is a falling function."""
        if self.order:
            # An order survives only a map that is the same for all. The density keeps the rest.
            low, high = low.min(axis=-1, keepdims=True), high.max(axis=-1, keepdims=True)
        falling = np.isinf(low) & np.isfinite(high)
        if self.order and falling.any() != falling.all():
            low, high = low.min(), high.max()
            falling = np.isfinite(high)
        return interval_transform(low, high), bool(falling.all())

    def _within_moving_bounds(self, dist: Any, own: Any) -> tuple[Any, bool]:
        """As above, for a prior whose bounds are other variables."""
        a, b, has_lower, has_upper = own.get_a_and_b(dist.owner.inputs)
        has_lower |= bool(np.isfinite(self.lower).any())
        has_upper |= bool(np.isfinite(self.upper).any())
        if self.order and any(pt.as_tensor(x).type.shape[-1:] not in ((), (1,)) for x in (a, b)):
            return self._within_fixed_bounds(self.lower, self.upper)

        def bounds(*inputs: Any) -> tuple[Any, Any]:
            a, b = own.get_a_and_b(inputs)[:2]
            return (
                pt.maximum(a, self.lower) if has_lower else None,
                pt.minimum(b, self.upper) if has_upper else None,
            )

        return Interval(bounds_fn=bounds), not has_lower


@dataclass(frozen=True)
class WholeTransform:
    """A transform that no box describes. `family` is the distribution whose parameters it reads."""

    transform: Any
    family: type | None

    def transform_for(self, graph: ModelGraph, dist: Any, own: Any) -> Any:
        if self.family not in (None, type(dist.owner.op)):
            raise ValueError(
                "the variable's transform reads the parameters of its old distribution. Use the "
                "same family, or pass a second model"
            )
        return self.transform


def constraint_of(graph: ModelGraph, name: str) -> OrderedBox | WholeTransform | None:
    """What the variable's transform takes away from its distribution's support."""
    rv, transform = graph.free[name], graph.transform(name)
    if hasattr(rv.tag, "constraint"):
        # A prior of ours may have been so narrow that it hid the constraint.
        return rv.tag.constraint
    support = support_of(graph, name)
    if not support.is_cut:
        return None
    region, added = support.region, _added_links(graph, rv, transform, support)
    # A bound that only comes from the old distribution's own transform goes with it.
    bounding = support.has_tighter_bounds or added == [transform]
    describable = region.is_box or region.order
    follows_parameters = any(_reads_parameters(link, rv) for link in added)
    if not describable or follows_parameters or (bounding and region.maps.parents):
        family = type(rv.owner.op) if _reads_parameters(transform, rv) else None
        return WholeTransform(transform, family)
    if not bounding:
        return OrderedBox(
            np.full(region.shape, -np.inf), np.full(region.shape, np.inf), region.order
        )
    return box_of(region)


def box_of(region: Region) -> OrderedBox:
    low, high = region.bounds({})
    return OrderedBox(low[0], high[0], region.order)


def _added_links(graph: ModelGraph, rv: Any, transform: Any, support: Support) -> list[Any]:
    """The transform without a leading link that is the distribution's own."""
    first, *rest = getattr(transform, "transform_list", [None])
    led_by_own = rest and same_region(region_of(graph, rv, first), support.own)
    return rest if led_by_own else [transform]


def _reads_parameters(transform: Any, rv: Any) -> bool:
    if has_named_dims(rv):
        return False
    forward = transform.forward(placeholder(rv, "value"), *rv.owner.inputs)
    return not set(rv.owner.inputs).isdisjoint(ancestors([forward]))
