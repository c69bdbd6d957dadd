"""What a key of `priors` names: a variable, a Deterministic, or one element of either."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ..arrays import Array, suggestion
from ..backends.graphs import has_named_dims
from ..distributions.foreign import Prior, as_prior
from ..distributions.layout import Layout
from .graph import ModelGraph
from .support import support_of


def layout_of(graph: ModelGraph, name: str, shape: tuple[int, ...] | None = None) -> Layout:
    dims = graph.dims(name)
    coords = {dim: graph.model.coords[dim] for dim in dims if dim and graph.model.coords.get(dim)}
    return Layout(name, dims, shape or graph.shape(name), coords)


@dataclass(frozen=True)
class Part:
    """`index` is that of the element, or None for all of the variable `name`."""

    label: str
    name: str
    index: tuple[int, ...] | None = None

    @classmethod
    def named(cls, graph: ModelGraph, key: str) -> "Part":
        """An element is named as in `az.summary`, or by its position."""
        if key in graph.deterministics:
            return cls(key, key)
        known = [*graph.free, *graph.deterministics]
        owners = [name for name in known if key.startswith(f"{name}[") and key.endswith("]")]
        if key in graph.model.named_vars or not owners:
            graph.require_free(key)
            return cls(key, key)
        name = max(owners, key=len)
        layout = layout_of(graph, name)
        options = [layout.labels()]
        if not any(labels.dtype.kind in "iuf" for labels in layout.axis_labels):
            options.append(Layout(name, layout.dims, layout.shape).labels())
        for labels in options:
            if _spelt(key) in (spellings := list(map(_spelt, labels))):
                place = spellings.index(_spelt(key))
                index = tuple(map(int, np.unravel_index(place, layout.shape)))
                return cls(options[0][place], name, index)
        is_range = key[len(name) + 1] == "-" or ":" in key[len(name) :]
        hint = (
            f"Name each by itself, as in {options[0][0]!r}."
            if is_range
            else suggestion(key, options[0])
        )
        raise ValueError(f"{name!r} has no element {key!r}. {hint}")

    def layout(self, graph: ModelGraph) -> Layout:
        return layout_of(graph, self.name) if self.index is None else Layout(self.label, (), ())

    def expression(self, graph: ModelGraph) -> Any:
        """A plain tensor, in terms of the model's random variables."""
        variable = graph.model.named_vars[self.name]
        plain = variable.values if has_named_dims(variable) else variable
        return plain if self.index is None else plain[self.index]

    def of(self, values: Array) -> Array:
        """This part of flat draws of its variable."""
        return values if self.index is None else np.moveaxis(values, 0, -1)[self.index]

    def has_own_term(self, graph: ModelGraph) -> bool:
        """Whether the model's density has a factor for this part alone, which can be replaced."""
        if self.name not in graph.free or self.index is None:
            return self.name in graph.free
        is_elementwise = graph.term(self.name).ndim == len(self.index)
        return is_elementwise and support_of(graph, self.name).surface is None


def require_apart(parts: list[Part]) -> None:
    for first, second in combinations(parts, 2):
        if first.name == second.name and (None in (first.index, second.index) or first == second):
            raise ValueError(f"{first.label!r} and {second.label!r} overlap. Give each one prior.")


def _spelt(label: str) -> str:
    return (
        label.replace(", ", ",").replace("T00:00:00.000000000", "").replace("T00:00:00.000000", "")
    )


def present_prior(graph: ModelGraph, name: str) -> Prior:
    """The prior that the variable has now, as a plain distribution without a name."""
    rv = graph.free[name]
    twin = rv.owner.clone().outputs[rv.index]
    twin.name = None
    prior = as_prior(twin, None, dict.fromkeys(graph.model.named_vars.values()))
    assert prior is not None
    return prior
