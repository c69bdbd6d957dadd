"""Find the adapter for a model."""

from typing import Any

import pymc as pm

from ..draws.source import Draws
from ..model.fit import Fit
from .bambi import Bambi
from .base import Adapter

# The first that accepts a model serves it.
ADAPTERS: tuple[type[Adapter], ...] = (Bambi, Adapter)


def is_model(model: Any) -> bool:
    return any(adapter.accepts(model) for adapter in ADAPTERS)


def adapter_for(model: Any) -> Adapter:
    """The adapter of `model`, or of the model of the enclosing `with` block."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("No model: pass model=..., or call this inside a `with model:` block.")
    for adapter in ADAPTERS:
        if adapter.accepts(model):
            return adapter(model)
    raise TypeError(f"model must be a PyMC model, not {type(model).__name__}.")


def fit_of(draws: Draws, adapter: Adapter) -> Fit:
    for other in ADAPTERS:
        if type(adapter) is not other and (reason := other.foreign_draws(draws)):
            raise ValueError(reason)
    return adapter.fit(draws)
