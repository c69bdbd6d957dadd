"""Read a dict of new priors, and fit each to its variable."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pytensor.graph.traversal import ancestors
from scipy.stats import gaussian_kde

from ..arrays import Array, library_of
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import has_named_dims, with_named_dims
from ..backends.shapes import shape_of
from ..distributions.foreign import Prior, as_prior, scratch_model
from ..distributions.laws import is_distribution
from ..distributions.layout import Layout
from ..distributions.mixtures import weighted_parts
from ..distributions.named_dims import broadcast, oriented
from ..distributions.samples import read_samples, target_items
from ..distributions.shares import as_shares
from ..distributions.transforms import OnNamedDims
from .by_element import with_elements
from .constraints import WholeTransform, constraint_of
from .derived import Item, add_derived_priors
from .fixed import fix, numbers_for
from .graph import ModelGraph
from .mixture_prior import mixture_of
from .parts import Part, layout_of, require_apart
from .rebuild import Plan, Replacement, rebuild
from .sample_prior import (
    central_value,
    charts_of,
    joint_log_density,
    prior_from_samples,
    target_of_shares,
)
from .support import region_of, transform_of
from .usable import require_own_density


def swap_priors(graph: ModelGraph, priors: Mapping[Any, Any], *, copy_data: bool) -> Any:
    """A new model like `graph.model`, with `priors`. It shares `pm.Data` unless `copy_data`."""
    with without_compiler():
        plan, derived = plan_for(graph, priors)
        model = rebuild(graph, plan, copy_data)
        if derived:
            with _about(tuple(plan.derived)):
                add_derived_priors(model, derived)
    return model


def plan_for(graph: ModelGraph, priors: Mapping[Any, Any]) -> tuple[Plan, list[Item]]:
    """The new priors of variables and their elements, and apart those of derived quantities."""
    plan, derived = Plan(), []
    elements: dict[str, dict[tuple[int, ...], Prior]] = {}
    fixed: dict[Part, Array] = {}
    items = target_items(priors, "priors")
    for names, target in items:
        if _is_potential(graph, names):
            with _about(names):
                plan.redefined[names[0]] = _new_potential(graph, target)
    for parts, target in _items(graph, [x for x in items if not _is_potential(graph, x[0])]):
        names = tuple(part.name for part in parts)
        with _about(tuple(part.label for part in parts)):
            if isinstance(target, Real):
                fixed |= numbers_for(graph, parts, target)
            elif all(part.index is None and part.name in graph.free for part in parts):
                _add_target(plan, graph, names, target)
            elif len(parts) == 1 and parts[0].has_own_term(graph):
                prior = _single_prior(graph, parts[0], target)
                elements.setdefault(names[0], {})[parts[0].index or ()] = prior
            else:
                _require_fixed(graph, target)
                _require_no_mixture(target)
                derived.append((parts, target))
                plan.derived += [part.label for part in parts]
    for name, own in elements.items():
        with _about((name,)):
            layout = layout_of(graph, name)
            plan.priors[name] = fitted(graph, with_elements(graph, layout, own), layout)
    fix(plan, graph, fixed)
    return plan, derived


def _is_potential(graph: ModelGraph, names: tuple[str, ...]) -> bool:
    return len(names) == 1 and names[0] in graph.potentials and names[0] not in graph.joint_priors


def _new_potential(graph: ModelGraph, target: Any) -> Any:
    if is_distribution(target) or not callable(target):
        raise TypeError(
            "it is a Potential, so give a function of the model that returns its new value, as in "
            "lambda m: -2 * m['b'] ** 2"
        )
    value = _called(target, graph.model)
    if (
        hasattr(getattr(getattr(value, "owner", None), "op", None), "dist_params")
        and not value.name
    ):
        raise TypeError("its function must return a log density, such as pm.logp(dist, m['b'])")
    # A copy, since it will be given the Potential's name.
    return (value if library_of(value) == "pytensor" else pt.as_tensor(value)).copy()


def _items(graph: ModelGraph, targets: list[tuple[tuple[str, ...], Any]]) -> list[Item]:
    """A list of distributions under a tuple of names is one for each."""
    items: list[Item] = []
    for names, target in targets:
        parts = [Part.named(graph, name) for name in names]
        for name in {part.name for part in parts}.intersection(graph.free):
            require_own_density(graph, name)
        with _about(names):
            target = _called(target, graph.model)
            is_list = isinstance(target, list | tuple) and any(map(is_distribution, target))
            if not is_list or (len(parts) == 1 and as_prior(target)):
                items.append((parts, target))
            elif len(target) != len(parts):
                raise ValueError(
                    f"{len(target)} distributions were given for {len(parts)} variables"
                )
            else:
                items += [([part], each) for part, each in zip(parts, target)]
    require_apart([part for parts, _ in items for part in parts])
    return items


def _named_dims(graph: ModelGraph) -> dict[Any, Any]:
    return {x: graph.model.named_vars_to_dims.get(n) for n, x in graph.model.named_vars.items()}


def _single_prior(graph: ModelGraph, part: Part, target: Any) -> Prior:
    """That of one variable or element."""
    if parts := weighted_parts(target):
        return mixture_of(graph, [(w, _single_prior(graph, part, each)) for w, each in parts])
    if not is_distribution(target) and (shares := as_shares(target, [part.label])):
        target = target_of_shares(graph, [part.name], shares)
    layout = part.layout(graph)
    prior = as_prior(target, layout if part.index is None else None, _named_dims(graph))
    return prior or prior_from_samples(graph, part.name, read_samples(target, [layout]))


def _require_no_mixture(target: Any) -> None:
    if weighted_parts(target):
        raise ValueError(
            "a list of (weight, part) pairs is a prior for one variable or element. Use "
            "pm.Mixture.dist, or pool the parts' samples in proportion to their weights"
        )


def _require_fixed(graph: ModelGraph, target: Any) -> None:
    if library_of(target) == "pytensor" and set(ancestors([target])) & set(graph.model.basic_RVs):
        raise ValueError("the prior of a derived quantity cannot depend on the model's variables")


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
    if len(names) == 1:
        prior = _single_prior(graph, Part(names[0], names[0]), target)
        plan.priors[names[0]] = fitted(graph, prior, layouts[0])
        return
    _require_no_mixture(target)
    if not is_distribution(target) and (shares := as_shares(target, names)):
        target = target_of_shares(graph, names, shares)
    if (joint := as_prior(target, None, _named_dims(graph))) is None:
        charts, samples = charts_of(graph, names, read_samples(target, layouts))
        if any(map(graph.is_discrete, names)):
            raise ValueError("a joint prior needs continuous variables")
        plan.joint[names] = joint_log_density(charts, samples, discrete=False)[0]
        for layout, chart in zip(layouts, charts):
            flat = Prior(pm.Flat.dist(shape=layout.shape), chart.transform)
            start = central_value(chart)
            plan.priors[layout.name] = replace(fitted(graph, flat, layout), start=start)
    else:
        _add_joint_distribution(plan, graph, layouts, joint)


def _add_joint_distribution(
    plan: Plan, graph: ModelGraph, layouts: list[Layout], prior: Prior
) -> None:
    """Each variable becomes flat, and a Potential carries their joint density."""
    names, sizes = tuple(layout.name for layout in layouts), [layout.size for layout in layouts]
    if shape_of(prior.dist) != (sum(sizes),):
        raise ValueError(f"its shape is {shape_of(prior.dist)}, but they hold {sum(sizes)} values")
    if any(map(graph.is_discrete, names)) or transform_of(prior):
        raise ValueError("a joint distribution needs continuous variables and unbounded support")
    plan.joint[names] = lambda *values: pm.logp(
        prior.dist, pt.concatenate([value.ravel() for value in values]), warn_rvs=False
    )
    for layout in layouts:
        flat = fitted(graph, Prior(pm.Flat.dist(shape=layout.shape)), layout)
        if graph.transform(layout.name) is not None and flat.constraint is None:
            # Zero, where a flat variable starts, may be on the edge of the likelihood's domain.
            flat = replace(flat, start=np.linspace(0.5, 0.6, layout.size).reshape(layout.shape))
        plan.priors[layout.name] = flat


def fitted(graph: ModelGraph, prior: Prior, layout: Layout) -> Replacement:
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
    own = transform = transform_of(Prior(dist, prior.transform))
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
