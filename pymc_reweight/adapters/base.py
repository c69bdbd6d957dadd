"""A plain PyMC model, and what an adapter for another library may do differently."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..draws.source import Draws
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.swap import swap_priors


@dataclass(frozen=True)
class Alternative:
    """The PyMC model that new priors stand for.

    Attributes:
        named: The only variables whose priors can have changed. None where anything may differ,
            the data included.
    """

    model: Any
    named: frozenset[str] | None = None


class Adapter:
    def __init__(self, model: Any) -> None:
        self.model = model

    @staticmethod
    def accepts(model: Any) -> bool:
        return hasattr(model, "free_RVs")

    @staticmethod
    def foreign_draws(draws: Draws) -> str | None:
        """Why draws that this library stored are of no use with any other kind of model."""
        return None

    @property
    def pymc_model(self) -> Any:
        return self.model

    def fit(self, draws: Draws) -> Fit:
        """The library's stored draws as values of the PyMC model's variables."""
        return Fit(draws, self.pymc_model)

    def with_priors(self, priors: Mapping[Any, Any]) -> Any:
        """A new model of the library's own kind."""
        return swap_priors(ModelGraph(self.model), priors, copy_data=True)

    def alternative(self, priors: Any) -> Alternative:
        """What a dict of priors, or a second model, asks for."""
        if Adapter.accepts(priors):
            return Alternative(priors)
        model = swap_priors(ModelGraph(self.pymc_model), priors, copy_data=False)
        return Alternative(model, names_in(priors))


def names_in(priors: Mapping[Any, Any]) -> frozenset[str]:
    keys = [part for key in priors for part in (key if isinstance(key, tuple) else [key])]
    return frozenset(getattr(key, "name", key) for key in keys)


def derives_from(model: Any, module: str) -> bool:
    """Whether a base class of `model` is from `module`, which then need not be imported."""
    return any(cls.__module__ == module for cls in type(model).__mro__)
