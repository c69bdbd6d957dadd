"""Read a dict of new priors, and fit each to its variable."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.util import UNSET
from scipy.stats import gaussian_kde

from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import has_named_dims, with_named_dims
from ..backends.shapes import shape_of
from ..targets.foreign import Prior, as_prior, scratch_model
from ..targets.laws import is_distribution
from ..targets.layout import Layout
from ..targets.named_dims import broadcast, oriented
from ..targets.samples import read_samples, target_items
from ..targets.shares import as_shares
from ..targets.transforms import OnNamedDims
from .constraints import WholeTransform, constraint_of
from .graph import ModelGraph
from .rebuild import Plan, Replacement, rebuild
from .sample_prior import (
    central_value,
    charts_of,
    distribution_of_shares,
    joint_log_density,
    prior_from_samples,
)
from .support import default_transform, region_of
from .usable import require_own_density


def layout_of(graph: ModelGraph, name: str, shape: tuple[int, ...] | None = None) -> Layout:
    dims = graph.dims(name)
    coords = {dim: graph.model.coords[dim] for dim in dims if dim and graph.model.coords.get(dim)}
    return Layout(name, dims, shape or shape_of(graph.model.named_vars[name]), coords)


def swap_priors(graph: ModelGraph, priors: Mapping[Any, Any], *, copy_data: bool) -> Any:
    """A new model like `graph.model`, with `priors`. It shares `pm.Data` unless `copy_data`."""
    with without_compiler():
        return rebuild(graph, plan_for(graph, priors), copy_data)


def plan_for(graph: ModelGraph, priors: Mapping[Any, Any]) -> Plan:
    plan = Plan()
    for names, target in target_items(priors, "priors"):
        for name in names:
            graph.require_free(name)
            require_own_density(graph, name)
        with _about(names):
            _add_target(plan, graph, names, _called(target, graph.model))
    return plan


@contextmanager
def _about(names: tuple[str, ...]) -> Iterator[None]:
    try:
        yield
    except (TypeError, ValueError) as error:
        kind = TypeError if isinstance(error, TypeError) else ValueError
        label = ", ".join(map(repr, names))
        raise kind(f"Cannot use the new prior for {label}: {str(error).rstrip('.')}.") from error


def _called(target: Any, model: Any) -> Any:
    if isinstance(target, type):
        raise TypeError(f"{target.__name__} is a class; pass {target.__name__}.dist(...)")
    if not callable(target) or is_distribution(target) or isinstance(target, gaussian_kde):
        return target
    with scratch_model() as scratch:
        target = target(model)
    if scratch.basic_RVs:
        raise ValueError("its function creates a named variable; return a .dist() instead")
    return target


def _add_target(plan: Plan, graph: ModelGraph, names: tuple[str, ...], target: Any) -> None:
    layouts = [layout_of(graph, name) for name in names]
    named = {x: graph.model.named_vars_to_dims.get(n) for n, x in graph.model.named_vars.items()}
    if not is_distribution(target) and (shares := as_shares(target, names)):
        target = distribution_of_shares(graph, names, shares)
    prior = as_prior(target, layouts[0] if len(layouts) == 1 else None, named)
    if prior is None and isinstance(target, list | tuple) and any(map(is_distribution, target)):
        if len(target) != len(names):
            raise ValueError(f"{len(target)} distributions were given for {len(names)} variables")
        for name, part in zip(names, target):
            _add_target(plan, graph, (name,), part)
    elif len(names) == 1:
        prior = prior or prior_from_samples(graph, names[0], read_samples(target, layouts))
        plan.priors[names[0]] = _fitted(graph, prior, layouts[0])
    elif prior is None:
        charts, samples = charts_of(graph, names, read_samples(target, layouts))
        if any(map(graph.is_discrete, names)):
            raise ValueError("a joint prior needs continuous variables")
        plan.joint[names] = joint_log_density(charts, samples, discrete=False)[0]
        for layout, chart in zip(layouts, charts):
            flat = Prior(pm.Flat.dist(shape=layout.shape), chart.transform)
            start = central_value(chart)
            plan.priors[layout.name] = replace(_fitted(graph, flat, layout), start=start)
    else:
        _add_joint_distribution(plan, graph, layouts, prior)


def _add_joint_distribution(
    plan: Plan, graph: ModelGraph, layouts: list[Layout], prior: Prior
) -> None:
    """Each variable becomes flat, and a Potential carries their joint density."""
    names, sizes = tuple(layout.name for layout in layouts), [layout.size for layout in layouts]
    if shape_of(prior.dist) != (sum(sizes),):
        raise ValueError(f"its shape is {shape_of(prior.dist)}, but they hold {sum(sizes)} values")
    if any(map(graph.is_discrete, names)) or _transform_of(prior):
        raise ValueError("a joint distribution needs continuous variables and unbounded support")
    plan.joint[names] = lambda *values: pm.logp(
        prior.dist, pt.concatenate([value.ravel() for value in values]), warn_rvs=False
    )
    for layout in layouts:
        flat = _fitted(graph, Prior(pm.Flat.dist(shape=layout.shape)), layout)
        if graph.transform(layout.name) is not None and flat.constraint is None:
            # Zero, where a flat variable starts, may be on the edge of the likelihood's domain.
            flat = replace(flat, start=np.linspace(0.5, 0.6, layout.size).reshape(layout.shape))
        plan.priors[layout.name] = flat


def _transform_of(prior: Prior) -> Any:
    return default_transform(prior.dist) if prior.transform is UNSET else prior.transform


def _fitted(graph: ModelGraph, prior: Prior, layout: Layout) -> Replacement:
    """`prior` with the variable's shape, and the constraint that the model added to it."""
    name, dist, axes = layout.name, prior.dist, tuple(layout.axis_names)
    if graph.is_discrete(name) != (np.dtype(dist.dtype).kind != "f"):
        kind = "discrete" if graph.is_discrete(name) else "continuous"
        raise ValueError(f"the variable is {kind} and its new prior is not")
    sizes = dict(zip(axes, layout.shape))
    lengths = {dim: graph.model.dim_lengths.get(dim, size) for dim, size in sizes.items()}
    if prior.dims:
        dist, axes = oriented(dist, prior.dims, layout, lengths)
    dist = broadcast(dist, [sizes[dim] for dim in axes], [lengths[dim] for dim in axes])
    order = [axes.index(dim) for dim in layout.axis_names]
    named, transposed = has_named_dims(graph.free[name]), order != sorted(order)
    own = transform = _transform_of(Prior(dist, prior.transform))
    constraint = constraint_of(graph, name)
    if transposed and (constraint or not named):
        raise ValueError(f"its dims must be in the variable's order, {layout.dims}")
    if constraint is not None:
        transform = constraint.transform_for(graph, dist, own)
    if named:
        dist = with_named_dims(dist.transpose(order) if transposed else dist, graph.free[name])
        own = own and OnNamedDims(own, axes)
        if not isinstance(constraint, WholeTransform):
            transform = transform and OnNamedDims(transform, axes)
    start = _start(graph, name, dist, transform, constrained=constraint is not None)
    return Replacement(dist, transform, own, constraint, start)


def _start(graph: ModelGraph, name: str, dist: Any, transform: Any, constrained: bool) -> Any:
    """The user's own starting value if it is still valid; None where PyMC's own will do."""
    old = graph.model.rvs_to_initial_values[graph.free[name]]
    given = [(old, old[None])] if isinstance(old, np.ndarray) else []
    if not constrained and (not given or graph.is_discrete(name)):
        return None
    region = region_of(graph, dist, transform)
    if region.maps.parents:
        return old if constrained else None
    try:
        default = BatchedFunction(graph.at_values([support_point(dist)]))
    except NotImplementedError:
        candidates: list[tuple[Any, Any]] = []
    else:
        candidates = [] if default.input_names else [(None, default({})[0])]
    for start, x in given + candidates:
        if region.contains(x, {})[0] and np.isfinite(region.forward(x, {})).all():
            return start
    return region.backward(np.zeros((1, *region.point_shape)), {})[0] if constrained else None
