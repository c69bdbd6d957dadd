"""Coordinates in which a hierarchy has no funnel.

Suppose that the data say of an effect what a Gaussian with precision p and mean c would. Given the
rest, its standard score z is then Gaussian, with precision 1 + p scale^2. The effect's coordinate
is z, standardised under that law. So it is non-centred where the scale is small, centred where the
scale is large, and right in between. Any p and c give an exact change of variables: poor ones cost
time and never truth.
"""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.wide import seal
from .effects import Effect

# A centred effect keeps four digits of its z at a scale of this share of its size.
_ROUNDING = 1e-12
# A density that has mass within this factor of such a scale goes on below it.
_NEAR = 100.0


class Component(NamedTuple):
    """The elements `place` of an effect are `loc + scale * z`, given any earlier components."""

    place: tuple[Any, ...]
    loc: Any
    scale: Any
    z: Any


class Centring:
    """The map for one effect. `shift` is the data's precision times their mean."""

    def __init__(self, effect: Effect) -> None:
        self.effect = effect
        self.precision, self.shift = np.zeros(effect.shape), np.zeros(effect.shape)
        # They are inputs of the graph, so that fitting them builds nothing anew.
        self.inputs = [
            pt.TensorType("float64", effect.shape)(f"{effect.name} ({key})")
            for key in ("precision", "shift")
            if effect.noise is None
        ]

    def unfitted(self) -> "Centring":
        """A copy that shares its graphs."""
        new = copy(self)
        if self.inputs:
            new.precision, new.shift = np.zeros((2, *self.effect.shape))
        return new

    def input_values(self, count: int) -> dict[str, Array]:
        return {
            x.name: np.broadcast_to(value, (count, *value.shape))
            for x, value in zip(self.inputs, (self.precision, self.shift))
        }

    def backward(self, point: Any) -> tuple[Any, Any]:
        """The graphs of the variable's usual unconstrained value, and of the log Jacobian."""
        # PyTensor 2 would never finish cancelling the noise against the scale.
        effect, volumes = self.effect, []
        precision, shift = self.inputs or map(seal, self._read[:2])

        def standard(place: tuple[Any, ...], loc: Any, scale: Any) -> Any:
            mean, root = _law_of_z(loc, scale, precision[place], shift[place])
            # The scale's own log, so that it cancels that of the prior even where it underflows.
            volumes.append(
                (pt.log(scale) - pt.log(root) if effect.is_centred else -pt.log(root)).sum()
            )
            return mean + point[place] / root

        found = self._components(self._graphs, standard)
        parts = [c.loc + c.scale * c.z if effect.is_centred else effect.unit * c.z for c in found]
        x = pt.concatenate(parts, -1) if effect.axis is None else pt.stack(parts, effect.axis)
        if effect.unit is not None:
            volumes.append(pt.constant(np.log(effect.unit) * np.prod(effect.shape)))
        x = self._assembled(x)
        is_lost = [pt.any(self._is_lost(c, x)) for c in found if effect.is_centred]
        if is_lost := is_lost + ([effect.noise.share < _ROUNDING] if effect.noise else []):
            volumes.append(pt.switch(pt.any(is_lost), -np.inf, 0.0))
        return point.type.filter_variable(x.astype(point.dtype)), sum(volumes)

    def forward(self, x: Array, values: Mapping[str, Array]) -> Array:
        """The coordinates of usual unconstrained values `x`, at the model's `values`."""
        points, (precision, shift) = np.empty(x.shape), self.data_at(values)
        for place, loc, scale, z in self.components_at(x, values):
            mean, root = _law_of_z(loc, scale, precision[place], shift[place])
            points[place] = (z - mean) * root
        return points

    def data_at(self, values: Mapping[str, Array]) -> Sequence[Array]:
        """The precision and the shift."""
        return (self.precision, self.shift) if self.inputs else self._read_function(values)[:2]

    def widths_at(self, x: Array, values: Mapping[str, Array]) -> list[tuple[Array, Array]]:
        """For each component, its value in the model's own coordinates, and its sd given the rest.

        Of the data, that counts only what can be read from the graph, until they are fitted.
        """
        found, precision = [], self.data_at(values)[0]
        with np.errstate(all="ignore"):
            for place, loc, scale, z in self.components_at(x, values):
                width = (scale**-2.0 + precision[place]) ** -0.5
                found.append(
                    (loc + scale * z, width) if self.effect.is_centred else (z, width / abs(scale))
                )
        return found

    def is_near_rounding(self, x: Array, values: Mapping[str, Array]) -> Array:
        """For each draw, whether its scale is close to a limit of what these coordinates allow."""
        near = [
            self._is_lost(c, x, _NEAR).reshape(len(x), -1).any(axis=1) & self.effect.is_centred
            for c in self.components_at(x, values)
        ]
        if self.effect.noise:
            near.append(self._read_function(values)[2] < _NEAR * _ROUNDING)
        return np.asarray(np.any(near, axis=0))

    def _is_lost(self, part: Component, x: Any, margin: float = 1.0) -> Any:
        """Where rounding would make the density seem far too high.

        At a tiny scale, the effect equals its location. At a huge one, the log of a Gamma or Beta
        effect swamps all other terms.
        """
        least = margin * self.effect.least_scale
        size = abs(part.loc) if self.effect.basis is None else abs(x).max(axis=-1, keepdims=True)
        return (part.scale < margin * _ROUNDING * size + least) | (part.scale * least > 1)

    def components_at(self, x: Array, values: Mapping[str, Array]) -> list[Component]:
        effect = self.effect
        x = self._taken_apart(x, values)

        def standard(place: tuple[Any, ...], loc: Array, scale: Array) -> Array:
            return (x[place] - loc) / scale if effect.unit is None else x[place] / effect.unit

        with np.errstate(all="ignore"):
            return self._components(self._function(values), standard)

    def _assembled(self, x: Any) -> Any:
        """The usual value, from the elements that `loc` and `scale` describe."""
        return x if self.effect.basis is None else pt.dot(x, self.effect.basis.T)

    def _taken_apart(self, x: Array, values: Mapping[str, Array]) -> Array:
        return x if self.effect.basis is None else x @ self.effect.dual

    def _components(self, law: Sequence[Any], standard: Callable[..., Any]) -> list[Component]:
        """Each in turn, for graphs and for arrays alike. `standard` gives a component's z."""
        loc, scale, *gains = law
        if order := self.effect.order:
            head, tail = (..., slice(order)), (..., slice(order, None))
            first = Component(head, loc[head], scale[head], standard(head, loc[head], scale[head]))
            loc = loc + (gains[0] * (first.loc + first.scale * first.z)[..., None, :]).sum(axis=-1)
            rest = Component(tail, loc[tail], scale[tail], standard(tail, loc[tail], scale[tail]))
            return [first, rest]
        if (axis := self.effect.axis) is None:
            return [Component((...,), loc, scale, standard((...,), loc, scale))]
        found: list[Component] = []
        for i in range(self.effect.shape[axis]):
            place = (..., i, *[slice(None)] * (-1 - axis))
            own = loc[place] + sum(scale[..., i, j] * c.z for j, c in enumerate(found))
            found.append(
                Component(place, own, scale[..., i, i], standard(place, own, scale[..., i, i]))
            )
        return found

    @cached_property
    def _law(self) -> Sequence[Any]:
        return self.effect.loc, self.effect.scale

    @cached_property
    def _graphs(self) -> Sequence[Any]:
        """The location, scale and any gains, with all of the effect's axes, and in its basis."""
        effect, ndim = self.effect, len(self.effect.shape)
        loc, scale = pt.atleast_Nd(self._law[0], n=ndim), self._law[1]
        if effect.axis is not None:
            loc = loc + np.zeros(effect.shape)
        elif effect.basis is not None:
            is_level = loc.broadcastable[-1]
            loc = loc * effect.dual.sum(axis=0) if is_level else pt.dot(loc, effect.dual)
        law = [loc, pt.atleast_Nd(scale, n=ndim + (effect.axis is not None))]
        if effect.order:
            law.append(effect.gains if effect.basis is None else effect.dual.T @ effect.gains)
        return law

    @cached_property
    def _read(self) -> Sequence[Any]:
        assert self.effect.noise is not None
        (precision, shift, share, coupling), basis = self.effect.noise, self.effect.basis
        if coupling is not None:
            gains = coupling if basis is None else basis.T @ coupling @ basis
            # Rounding must not pin a direction that has no data.
            precision *= gains.diagonal() * (gains.diagonal() > _ROUNDING * gains.max())
        shift = shift if basis is None else pt.dot(shift, basis)
        return [*(x + np.zeros(self.effect.shape) for x in (precision, shift)), share]

    @cached_property
    def _read_function(self) -> BatchedFunction:
        return BatchedFunction(self._read, as_they_are=True)

    @cached_property
    def _function(self) -> BatchedFunction:
        return BatchedFunction(self._graphs, as_they_are=True)


def _law_of_z(loc: Any, scale: Any, precision: Any, shift: Any) -> tuple[Any, Any]:
    """The mean, and the root of the precision."""
    total = 1 + precision * scale**2
    return scale * (shift - precision * loc) / total, total**0.5
