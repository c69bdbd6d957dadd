"""Build a model with other priors.

PyMC's own `clone_model` refuses any model with an `initval`, and would keep the old transform.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Chain
from pymc.model.fgraph import deepcopy_shared_variable
from pymc.util import UNSET
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from ..backends.flags import without_compiler
from ..backends.graphs import has_named_dims, lowered, with_named_dims
from ..backends.shapes import shape_of
from ..targets.foreign import Prior, as_prior, scratch_model
from ..targets.laws import is_distribution
from ..targets.samples import Layout, read_samples, target_items
from .graph import ModelGraph
from .sample_prior import central_value, chart_of, joint_log_density, prior_from_samples
from .transforms import default_transform, is_ordered, is_truncated, links


@dataclass
class _Plan:
    """New priors by variable, joint densities by tuple of variables, and starting values."""

    priors: dict[str, Prior] = field(default_factory=dict)
    joint: dict[tuple[str, ...], Any] = field(default_factory=dict)
    initial: dict[str, Any] = field(default_factory=dict)


def layout_of(graph: ModelGraph, name: str, shape: tuple[int, ...] | None = None) -> Layout:
    dims = graph.dims(name)
    coords = {dim: graph.model.coords[dim] for dim in dims if dim and graph.model.coords.get(dim)}
    return Layout(name, dims, shape or shape_of(graph.model.named_vars[name]), coords)


def swap_priors(graph: ModelGraph, priors: Mapping[Any, Any], *, copy_data: bool) -> Any:
    """A new model like `graph.model`, with `priors`. It shares `pm.Data` unless `copy_data`."""
    plan = _Plan()
    with without_compiler():
        for names, target in target_items(priors, "priors"):
            for name in names:
                graph.require_free(name)
            with _about(names):
                _add_target(plan, graph, names, _called(target, graph.model))
        return _rebuild(graph, plan, copy_data)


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
    if not callable(target) or is_distribution(target):
        return target
    with scratch_model() as scratch:
        target = target(model)
    if scratch.basic_RVs:
        raise ValueError("its function creates a named variable; return a .dist() instead")
    return target


def _add_target(plan: _Plan, graph: ModelGraph, names: tuple[str, ...], target: Any) -> None:
    layouts = [layout_of(graph, name) for name in names]
    prior = as_prior(target)
    if prior is None and isinstance(target, list | tuple) and any(map(is_distribution, target)):
        if len(target) != len(names):
            raise ValueError(f"{len(target)} distributions were given for {len(names)} variables")
        for name, part in zip(names, target):
            _add_target(plan, graph, (name,), part)
    elif len(names) == 1:
        prior = prior or prior_from_samples(graph, names[0], read_samples(target, layouts)[0])
        plan.priors[names[0]] = _fitted(graph, prior, layouts[0])
    elif prior is None:
        charts = [chart_of(graph, *pair) for pair in zip(names, read_samples(target, layouts))]
        if any(map(graph.is_discrete, names)):
            raise ValueError("a joint prior needs continuous variables")
        plan.joint[names] = joint_log_density(charts, discrete=False)[0]
        for layout, chart in zip(layouts, charts):
            flat = Prior(pm.Flat.dist(shape=layout.shape), chart.transform)
            plan.priors[layout.name] = _fitted(graph, flat, layout)
            plan.initial[layout.name] = central_value(chart)
    else:
        _add_joint_distribution(plan, graph, layouts, prior)


def _add_joint_distribution(
    plan: _Plan, graph: ModelGraph, layouts: list[Layout], prior: Prior
) -> None:
    """Each variable becomes flat, and a Potential carries their joint density."""
    names, sizes = tuple(layout.name for layout in layouts), [layout.size for layout in layouts]
    if shape_of(prior.dist) != (sum(sizes),):
        raise ValueError(f"its shape is {shape_of(prior.dist)}, but they hold {sum(sizes)} values")
    if any(map(graph.is_discrete, names)) or links(_transform_of(prior)):
        raise ValueError("a joint distribution needs continuous variables and unbounded support")
    plan.joint[names] = lambda *values: pm.logp(
        prior.dist, pt.concatenate([value.ravel() for value in values]), warn_rvs=False
    )
    for layout in layouts:
        plan.priors[layout.name] = _fitted(graph, Prior(pm.Flat.dist(shape=layout.shape)), layout)
        if graph.transform(layout.name) is not None:
            # Zero, where a flat variable starts, may be on the edge of the likelihood's domain.
            plan.initial[layout.name] = np.linspace(0.5, 0.6, layout.size).reshape(layout.shape)


def _transform_of(prior: Prior) -> Any:
    return default_transform(prior.dist) if prior.transform is UNSET else prior.transform


def _fitted(graph: ModelGraph, prior: Prior, layout: Layout) -> Prior:
    """`prior` with the variable's shape, and the constraints that the model added to it."""
    old, dist = graph.free[layout.name], prior.dist
    if has_named_dims(dist):
        (dist,) = lowered([dist])
    if dist.owner is None or dist in graph.model.named_vars.values():
        raise ValueError("it must be an unnamed distribution, such as pm.Normal.dist(0, 1)")
    if graph.is_discrete(layout.name) != (np.dtype(dist.dtype).kind != "f"):
        kind = "discrete" if graph.is_discrete(layout.name) else "continuous"
        raise ValueError(f"the variable is {kind} and its new prior is not")
    shape, core = shape_of(dist), getattr(dist.owner.op, "ndim_supp", 0) or 0
    if len(prior.dims) > 1 and prior.dims != layout.dims[-len(prior.dims) :] and shape:
        raise ValueError(f"its dims are {prior.dims}, but the variable's are {layout.dims}")
    padded = (1,) * (len(layout.shape) - len(shape)) + shape
    batch = len(layout.shape) - core
    if len(padded) != len(layout.shape) or any(
        length != wanted and (length != 1 or axis >= batch)
        for axis, (length, wanted) in enumerate(zip(padded, layout.shape))
    ):
        raise ValueError(f"its shape is {shape}, but the variable's is {layout.shape}")
    if shape != layout.shape:
        lengths = graph.model.dim_lengths
        size = [lengths.get(dim, length) for dim, length in zip(layout.dims, layout.shape)]
        dist = _resized(dist, size[:batch])
    transform = _transform_of(Prior(dist, prior.transform))
    constraints = [link for link in links(graph.transform(old.name)) if link.name == "ordered"]
    if constraints and not any(link.name == "ordered" for link in links(transform)):
        transform = Chain([transform, *constraints]) if transform else constraints[0]
    elif is_truncated(graph, old.name):
        return Prior(dist, graph.transform(old.name), truncated=True)
    return Prior(dist, transform)


def _resized(dist: Any, size: list[Any]) -> Any:
    try:
        return change_dist_size(dist, size)
    except NotImplementedError:
        if dist.owner is None or len(dist.owner.inputs) != 1:
            raise ValueError("it cannot be resized; give it the variable's shape") from None
        return dist.owner.op(_resized(dist.owner.inputs[0], size))


def _rebuild(graph: ModelGraph, plan: _Plan, copy_data: bool) -> Any:
    old = graph.model
    memo: dict[Any, Any] = {}
    swapped: dict[str, Any] = {}

    def cloned(output: Any, memo: dict[Any, Any]) -> Any:
        def of(variable: Any) -> Any:
            if variable not in memo and hasattr(variable, "get_value"):
                if isinstance(variable.type, RandomType):
                    memo[variable] = deepcopy_shared_variable(variable)
                    memo[variable].set_value(np.random.default_rng(), borrow=True)
                elif copy_data:
                    memo[variable] = deepcopy_shared_variable(variable)
            return memo.get(variable, variable)

        for node in toposort([output], blockers=list(memo)):
            clone = node.clone_with_new_inputs([of(x) for x in node.inputs], strict=False)
            for before, after in zip(node.outputs, clone.outputs):
                after.name, after.tag = before.name, copy.copy(before.tag)
                memo.setdefault(before, after)
        return of(output)

    new = pm.Model(model=None, check_bounds=old.check_bounds)
    new._coords = dict(old.coords)
    new._dim_lengths = {dim: cloned(length, memo) for dim, length in old.dim_lengths.items()}
    for variable in old.data_vars:
        cloned(variable, memo)
    for rv in _dependency_order(graph, plan):
        if rv.name in plan.priors:
            # A private memo, since one distribution may be the prior of several variables.
            swapped[rv.name] = memo[rv] = cloned(plan.priors[rv.name].dist, dict(memo))
            memo[rv].tag.own_transform = not plan.priors[rv.name].truncated
            if has_named_dims(rv):
                memo[rv] = with_named_dims(memo[rv], rv)
        else:
            cloned(rv, memo)
    replaced = _replaced_joint_priors(graph, plan)
    for name, variable in old.named_vars.items():
        if name in replaced:
            continue
        clone = swapped[name] if name in swapped else cloned(variable, memo)
        if clone is not variable:
            clone.name = name
        if name in graph.free:
            new.free_RVs.append(clone)
            transform = (
                plan.priors[name].transform if name in plan.priors else graph.transform(name)
            )
            new.create_value_var(clone, transform=UNSET, default_transform=transform)
            # An old starting value may lie outside a new prior, but an ordered one needs it.
            kept = name not in swapped or is_ordered(transform)
            start = old.rvs_to_initial_values.get(variable) if kept else None
            new.set_initval(clone, plan.initial.get(name, start))
        elif name in graph.observed:
            new.observed_RVs.append(clone)
            value = cloned(old.rvs_to_values[variable], memo)
            new.create_value_var(clone, transform=None, default_transform=None, value_var=value)
        elif name in graph.potentials:
            new.potentials.append(clone)
        elif name in graph.deterministics:
            new.deterministics.append(clone)
        else:
            new.data_vars.append(clone)
        new.add_named_variable(clone, old.named_vars_to_dims.get(name))
    for names, logp in plan.joint.items():
        density = cloned(logp(*(graph.free[name] for name in names)), memo)
        pm.Potential(f"prior({', '.join(names)})", density, model=new).tag.prior_of = names
    return new


def _dependency_order(graph: ModelGraph, plan: _Plan) -> list[Any]:
    variables = [*graph.free.values(), *graph.observed.values()]
    known, parents = set(variables), {}
    for rv in variables:
        inputs = (plan.priors[rv.name].dist if rv.name in plan.priors else rv).owner.inputs
        parents[rv] = [x for x in ancestors(inputs, blockers=known) if x in known]
        if rv.name in plan.priors and any(x.name in graph.observed for x in parents[rv]):
            raise ValueError(f"The new prior for {rv.name!r} depends on an observed variable.")
    try:
        return list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        cycle = " -> ".join(rv.name for rv in error.args[1])
        raise ValueError(f"The new priors depend on each other in a cycle: {cycle}.") from None


def _replaced_joint_priors(graph: ModelGraph, plan: _Plan) -> set[str]:
    replaced = set()
    for label, names in graph.joint_priors.items():
        if changed := set(names) & set(plan.priors):
            if changed != set(names):
                raise ValueError(f"{names} share a joint prior, so they need new priors together.")
            replaced.add(label)
    return replaced
