"""Find the adapter for a model."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import pymc as pm

from ..io.source import Draws
from ..io.stray_weights import describe_stray, stray_weights
from ..model.fit import Fit
from ..reporting import warn
from .bambi import Bambi
from .base import Adapter, Alternative
from .extras import Marginalised, advice_for_state_space
from .marketing import Marketing

# The first that accepts a model serves it.
ADAPTERS: tuple[type[Adapter], ...] = (Bambi, Marketing, Marginalised, Adapter)


def is_model(model: Any) -> bool:
    return any(adapter.accepts(model) for adapter in reversed(ADAPTERS))


def adapter_for(model: Any) -> Adapter:
    """The adapter of `model`, or of the model of the enclosing `with` block."""
    if model is None:
        model = pm.Model.get_context(error_if_none=False)
        if model is None:
            raise TypeError("No model: pass model=..., or call this inside a `with model:` block.")
    for adapter in ADAPTERS:
        if adapter.accepts(model):
            return adapter(model)
    raise TypeError(
        f"model must be a PyMC model, or one of Bambi or pymc-marketing, not "
        f"{type(model).__name__}. {what_to_pass(model)}"
    )


def what_to_pass(thing: Any) -> str:
    """The way from an object that is no model to the PyMC model behind it."""
    if path := _path_to_model(thing):
        return f"Pass its attribute `.{path}`, which is a PyMC model."
    if advice := advice_for_state_space(thing):
        return advice
    if callable(thing):
        return "If it builds the model, call it and pass what it returns."
    return "Pass the pm.Model that the draws were sampled from, as in `with pm.Model() as model:`."


def _path_to_model(thing: Any, depth: int = 2) -> str | None:
    # Only stored attributes, since a property may do anything.
    attributes = {k: x for k, x in getattr(thing, "__dict__", {}).items() if isinstance(k, str)}
    public_first = sorted(attributes, key=lambda name: name.startswith("_"))
    for name in public_first:
        if Adapter.accepts(attributes[name]):
            return name
    for name in public_first if depth > 1 else ():
        if rest := _path_to_model(attributes[name], depth - 1):
            return f"{name}.{rest}"
    return None


def alternative_for(adapter: Adapter, priors: Any) -> Alternative:
    """What `priors`, a dict or a second model, asks for in place of the adapter's model."""
    if is_model(priors):
        return replace(adapter.second_model(other := adapter_for(priors)), adapter=other)
    found = adapter.alternative(checked_priors(priors))
    return replace(found, adapter=found.adapter or adapter)


def checked_priors(priors: Any) -> Mapping[Any, Any]:
    if isinstance(priors, Mapping):
        return priors
    advice = f" {what_to_pass(priors)}" if _path_to_model(priors) else ""
    raise TypeError(
        "priors must be a dict from names to targets, or a second model, not "
        f"{type(priors).__name__}.{advice}"
    )


def fit_of(draws: Draws, adapter: Adapter) -> Fit:
    for other in ADAPTERS:
        if type(adapter) is not other and (reason := other.foreign_draws(draws)):
            raise ValueError(reason)
    for name in stray_weights(draws, adapter.pymc_model.named_vars):
        warn(describe_stray(name), UserWarning)
    return adapter.fit(draws.conformed(adapter.layouts()) if draws.is_from_as_fit else draws)
