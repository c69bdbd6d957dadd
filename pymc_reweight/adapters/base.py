"""A plain PyMC model, and what an adapter for another library may do differently."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import xarray as xr
from pymc.model.core import MODEL_MANAGER

from ..arrays import Array, suggestion
from ..distributions.layout import Layout
from ..io.source import Draws
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.new_data import with_new_data
from ..model.parts import layout_of
from ..model.swap import swap_priors


@dataclass(frozen=True)
class Alternative:
    """The PyMC model that new priors stand for.

    Attributes:
        named: The only variables whose priors can have changed. None where anything may differ,
            the data included.
        library_model: The same model as its library has it, for `Fit.library_variables`.
        attrs: The attributes of the container that describe the model to its library.
        stale: Stored variables, unknown to the PyMC model, that the change makes wrong.
        adapter: The one that says how a fit of the model is stored.
        shifts_variables: Some variable has the old name and another meaning.
    """

    model: Any
    named: frozenset[str] | None = None
    library_model: Any = None
    attrs: Mapping[str, Any] = field(default_factory=dict)
    stale: frozenset[str] = frozenset()
    adapter: "Adapter | None" = None
    shifts_variables: bool = False


class Adapter:
    def __init__(self, model: Any) -> None:
        self.model = model

    @staticmethod
    def accepts(model: Any) -> bool:
        return derives_from(model, "pymc.model.core")

    @staticmethod
    def foreign_draws(draws: Draws) -> str | None:
        """Why draws that this library stored are of no use with any other kind of model."""
        return None

    @property
    def pymc_model(self) -> Any:
        return self.model

    @cached_property
    def graph(self) -> ModelGraph:
        """An adapter lasts for one call, in which the model does not change."""
        return ModelGraph(self.pymc_model)

    def fit(self, draws: Draws) -> Fit:
        """The library's stored draws as values of the PyMC model's variables."""
        return Fit(draws, self.pymc_model)

    def layouts(self) -> list[Layout]:
        """Those of the free variables and the Deterministics."""
        graph = self.graph
        layouts = [layout_of(graph, name) for name in graph.free]
        for name in filter(self.stores, graph.deterministics):
            # The shape of a Deterministic may depend on values, and then it is left as it comes.
            with suppress(ValueError, TypeError, NotImplementedError):
                layouts.append(layout_of(graph, name))
        return layouts

    def require_variables(self, draws: Draws) -> None:
        fit = self.fit(draws)
        for name in fit.graph.free:
            if not fit.holds(name):
                raise ValueError(
                    f"The draws lack the model's variable {name!r}, or some of its elements. "
                    f"{suggestion(name, draws.names)} To read only a part, leave out model=."
                )
            fit.stored_values(name)

    def with_priors(self, priors: Mapping[Any, Any]) -> Any:
        """A new model of the library's own kind."""
        return swap_priors(self.graph, priors, copy_data=True)

    def with_data(self, data: Any, coords: Mapping[str, Any]) -> Any:
        """A new model of the library's own kind."""
        return with_new_data(self.graph, data, coords)

    def alternative(self, priors: Mapping[Any, Any]) -> Alternative:
        """What these priors ask for."""
        model = swap_priors(self.graph, priors, copy_data=False)
        return Alternative(model, names_in(priors))

    def second_model(self, other: "Adapter") -> Alternative:
        """What a whole other model asks for."""
        return Alternative(other.pymc_model)

    def columns(self) -> dict[str, Any]:
        """The data by name, from which rows can be grouped."""
        return {name: x for group in self.graph.data().values() for name, x in group.items()}

    def stores(self, name: str) -> bool:
        """Whether a fit by the library holds this free variable or Deterministic."""
        return True

    def as_stored(self, values: Mapping[str, Array]) -> dict[str, Array]:
        """Flat values of the PyMC model's variables, as the library would store them."""
        return dict(values)

    def stored_groups(self, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        """Fresh draws and their data, with whatever else the library expects of a fit."""
        return dict(groups)

    def stored_attrs(self) -> dict[str, Any]:
        """The attributes that the library gives the container of a fit."""
        return {}


def names_in(priors: Iterable[Any]) -> frozenset[str]:
    keys = [part for key in priors for part in (key if isinstance(key, tuple) else [key])]
    names = [str(getattr(key, "name", key)) for key in keys]
    # An element's key stands for its variable too, whose own name may have brackets.
    return frozenset(names).union(n[:k] for n in names for k, c in enumerate(n) if c == "[")


def derives_from(model: Any, module: str) -> bool:
    """Whether a base class of `model` is from `module`, which then need not be imported."""
    return any(cls.__module__ == module for cls in type(model).__mro__)


@contextmanager
def outside_any_model() -> Iterator[None]:
    """A library's new model would otherwise nest in the caller's `with` block, and add to it."""
    active = MODEL_MANAGER.active_contexts
    enclosing = active[:]
    active.clear()
    try:
        yield
    finally:
        active[:] = enclosing
