"""A model in which variables are pinned to values: a point null.

It keeps the old model's free variables, so that the old draws can be weighted or moved to it. A
pinned variable is cut loose. All that depended on it sees the fixed value, and it gets a normalised
prior much like its old posterior, which leaves the evidence alone and keeps the weights even. By
weights, this is Chen's "Importance-weighted marginal Bayesian posterior density estimation".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import has_named_dims, with_named_dims
from ..distributions.foreign import Prior
from .by_element import with_elements
from .fixed import collapsed
from .graph import ModelGraph
from .parts import Part, layout_of
from .rebuild import Plan, rebuild
from .sample_prior import gaussian_like
from .swap import fitted
from .usable import require_own_density


def pinned_model(
    graph: ModelGraph, pins: Mapping[Part, Array], draws: Mapping[str, Array]
) -> tuple[Any, BatchedFunction, list[str]]:
    """The model, a function that gives the values which it sees, and the names of these.

    `draws` are equally weighted draws of the free variables from the old posterior.
    """
    plan = Plan()
    with without_compiler():
        for name in dict.fromkeys(part.name for part in pins):
            require_own_density(graph, name)
            _pin(plan, graph, name, {p: x for p, x in pins.items() if p.name == name}, draws[name])
        for name in graph.free:
            if name not in plan.seen and (centre := collapsed(graph, name, plan)) is not None:
                _cut_loose(plan, graph, name, gaussian_like(graph, name, draws[name]), centre)
        model = rebuild(graph, plan, copy_data=False)
    pinned = ModelGraph(model)
    seen = [pinned.free[name].tag.seen for name in plan.seen]
    for name in plan.seen:
        # A child that has collapsed onto its centre is pinned whole.
        chosen = np.full(graph.shape(name), all(part.name != name for part in pins))
        for part in (part for part in pins if part.name == name):
            chosen[part.index or ...] = True
        pinned.free[name].tag.pinned = chosen
    return model, BatchedFunction(pinned.at_values(seen)), list(plan.seen)


def _pin(plan: Plan, graph: ModelGraph, name: str, pins: Mapping[Part, Array], x: Array) -> None:
    value, layout = Part(name, name).expression(graph), layout_of(graph, name)
    fixed, chosen = np.zeros(layout.shape, value.dtype), np.zeros(layout.shape, dtype=bool)
    for part, number in pins.items():
        fixed[part.index or ...], chosen[part.index or ...] = number, True
    if chosen.all():
        _cut_loose(plan, graph, name, gaussian_like(graph, name, x), pt.constant(fixed))
        return
    elements = {part.index or (): gaussian_like(graph, name, part.of(x)) for part in pins}
    prior = with_elements(graph, layout, elements)
    _cut_loose(plan, graph, name, prior, pt.switch(chosen, fixed, value))


def _cut_loose(plan: Plan, graph: ModelGraph, name: str, prior: Prior, seen: Any) -> None:
    rv = graph.free[name]
    plan.priors[name] = fitted(graph, prior, layout_of(graph, name))
    plan.seen[name] = with_named_dims(seen, rv) if has_named_dims(rv) else seen
