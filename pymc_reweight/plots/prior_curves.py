"""The marginal priors of a model's variables, for `plot_shift`."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..adapters.registry import adapter_for, alternative_for
from ..arrays import Array
from ..model.graph import ModelGraph
from ..model.parts import Part, layout_of
from ..model.prior_map import prior_draws
from ..model.support import support_of
from ..reporting import warn

_DRAWS, _MOST_VALUES = 20_000, 2**24


@dataclass(frozen=True)
class PriorCurve:
    """Draws of one scalar and, where the model states it, its density."""

    draws: Array
    density: Callable[[Array], Array] | None = None


def prior_curves(model: Any, priors: Any, names: Iterable[str]) -> dict[str, dict[str, PriorCurve]]:
    """By label, under "old prior" and, if there are `priors`, "new prior"."""
    adapter, names = adapter_for(model), list(names)
    models = {"old prior": adapter.pymc_model}
    if priors is not None:
        models["new prior"] = alternative_for(adapter, priors).model
    sides: dict[str, dict[str, PriorCurve]] = {}
    for side, each in models.items():
        graph, sides[side], lacking = ModelGraph(each), {}, []
        for name in names:
            try:
                sides[side] |= _curves(graph, name, adapter.as_stored)
            except (ValueError, NotImplementedError):
                lacking.append(name)
        if lacking:
            warn(
                f"The {side} of {lacking} is improper or unknown, so it is not drawn.", UserWarning
            )
    return sides


def _curves(graph: ModelGraph, name: str, as_stored: Any) -> dict[str, PriorCurve]:
    part, rng = Part.named(graph, name), np.random.default_rng(0)
    sources = [name] if name in graph.free else graph.function(name).input_names
    count = int(np.clip(_MOST_VALUES // part.layout(graph).size, 1000, _DRAWS))
    values = prior_draws(graph, sources, count, rng)
    x = values[name] if name in graph.free else graph.function(name)(values)[0]
    is_shifted = False
    with suppress(ValueError, NotImplementedError):
        # A library may store the variable shifted by others.
        probe = prior_draws(graph, graph.free, 2, rng)
        if is_shifted := name in probe and not np.array_equal(as_stored(probe)[name], probe[name]):
            x = as_stored(prior_draws(graph, graph.free, count, rng))[name]
    is_stated = name in graph.free and not is_shifted and _is_stated(graph, name)
    return {
        label: PriorCurve(column, partial(_density, graph, name, x[:1], k) if is_stated else None)
        for k, (label, column) in enumerate(
            zip(layout_of(graph, name).labels(), x.reshape(count, -1).T)
        )
    }


def _is_stated(graph: ModelGraph, name: str) -> bool:
    """Whether the variable's own term is the marginal density of each element."""
    is_joint = any(name in names for names in graph.joint_priors.values())
    is_elementwise = graph.term(name).ndim == graph.free[name].type.ndim
    is_root = not graph.parents(name) and not support_of(graph, name).is_cut
    return is_elementwise and is_root and not is_joint and not graph.is_discrete(name)


def _density(graph: ModelGraph, name: str, example: Array, element: int, at: Array) -> Array:
    x = np.repeat(example, len(at), axis=0)
    x.reshape(len(at), -1)[:, element] = at
    return np.exp(graph.function(name)({name: x})[0].reshape(len(at), -1)[:, element])
