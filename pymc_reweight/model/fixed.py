"""A number in place of a prior: the variable becomes a Deterministic with that value."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point

from ..arrays import Array, as_floats, library_of, require_finite
from ..backends.chooser import BatchedFunction
from ..backends.graphs import has_named_dims, substitute, with_named_dims
from ..distributions.layout import is_labelled
from ..distributions.named_dims import aligned_parameter
from .graph import ModelGraph
from .normalisation import IMPROPER_FAMILIES, families_in
from .parts import Part, present_prior
from .rebuild import Plan
from .support import examples_of, support_of
from .usable import family_of

# Which parameter is the scale, at 0 of which a variable equals its centre.
_SCALES = dict.fromkeys(["NormalRV", "StudentTRV", "CauchyRV", "LaplaceRV", "LogisticRV"], -1)
_SCALES |= dict.fromkeys(["LogNormalRV", "HalfNormalRV", "HalfCauchyRV", "HalfStudentTRV"], -1)
_SCALES |= {"ZeroSumNormalRV": 0}


def numbers_for(graph: ModelGraph, parts: Sequence[Part], target: Any) -> dict[Part, Array]:
    """The value of each part. Empty if the target is a distribution or samples."""
    if not holds_numbers(target):
        return {}
    layouts = [part.layout(graph) for part in parts]
    if len(parts) > 1:
        is_one_each = np.shape(target) in ((), (len(parts),))
        values = list(np.broadcast_to(target, len(parts))) if is_one_each else []
    elif np.ndim(target) == 0 or sorted(np.shape(target)) == sorted(layouts[0].shape):
        axes = layouts[0].axis_names
        values = [
            aligned_parameter(target, layouts[0], axes, axes) if is_labelled(target) else target
        ]
    else:
        values = []
    found = {}
    for part, layout, value in zip(parts, layouts, values):
        found[part] = np.broadcast_to(as_floats(value, part.label), layout.shape)
        require_finite(found[part], f"The value for {part.label!r}")
    return found


def holds_numbers(target: Any) -> bool:
    if isinstance(target, list | tuple):
        return bool(target) and all(map(holds_numbers, target))
    is_plain = library_of(target) in ("builtins", "numpy") or is_labelled(target)
    return is_plain and np.asarray(target).dtype.kind in "biuf"


def fix(plan: Plan, graph: ModelGraph, values: Mapping[Part, Array]) -> None:
    """Also fixes at its centre any variable whose scale is now 0."""
    for part, value in values.items():
        _require_fixable(graph, part, value)
    for name in dict.fromkeys(part.name for part in values):
        rv, shape = graph.free[name], graph.shape(name)
        fixed, chosen = np.zeros(shape, rv.dtype), np.zeros(shape, dtype=bool)
        for part in (part for part in values if part.name == name):
            fixed[part.index or ...], chosen[part.index or ...] = values[part], True
        seen = pt.constant(fixed)
        if not chosen.all():
            seen = pt.switch(chosen, fixed, Part(name, name).expression(graph))
        plan.seen[name] = with_named_dims(seen, rv) if has_named_dims(rv) else seen
        plan.fixed[name] = bool(chosen.all())
    for name in (name for name in graph.free if name not in {**plan.seen, **plan.priors}):
        if (centre := collapsed(graph, name, plan)) is not None:
            rv = graph.free[name]
            plan.seen[name] = with_named_dims(centre, rv) if has_named_dims(rv) else centre
            plan.fixed[name] = True


def _require_fixable(graph: ModelGraph, part: Part, value: Array) -> None:
    name = part.name
    if name not in graph.free or not part.has_own_term(graph):
        raise ValueError(
            f"{part.label!r} has no prior of its own, so a number cannot fix it. Give it a narrow "
            "prior, or test that value with log_bayes_factor."
        )
    if graph.is_discrete(name) and (value % 1).any():
        raise ValueError(f"{part.label!r} is discrete, so it cannot be fixed at {value}.")
    support = support_of(graph, name)
    if part.index is not None and (support.is_cut or families_in(graph, name) & IMPROPER_FAMILIES):
        raise ValueError(
            f"{part.label!r} cannot be fixed alone, since the prior of {name!r} is improper or "
            "ties its elements together. Give it a narrow prior."
        )


def collapsed(graph: ModelGraph, name: str, plan: Plan) -> Any:
    """The centre of a variable whose scale the plan has made 0, else None."""
    family = family_of(graph.free[name])
    if family not in _SCALES or not set(graph.parents(name)) & set(plan.seen):
        return None
    prior = present_prior(graph, name)
    scale = prior.dist.owner.op.dist_params(prior.dist.owner)[_SCALES[family]]
    (scale,) = substitute([scale], {graph.free[key]: x for key, x in plan.seen.items()})
    function = BatchedFunction(graph.at_values([scale]))
    found = function(examples_of(graph, function.input_names))[0]
    if found.all():
        return None
    if found.any():
        raise ValueError(
            f"A scale of 0 fixes only some elements of {name!r}. Write that model yourself, and "
            "pass it to change_model or log_evidence."
        )
    centre = support_point(prior.dist)
    return (
        centre.transpose([prior.dims.index(d) for d in graph.dims(name)]) if prior.dims else centre
    )
