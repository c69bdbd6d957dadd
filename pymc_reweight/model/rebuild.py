"""Build a model with other priors.

PyMC's own `clone_model` refuses any model with an `initval`, and would keep the old transform.
"""

import copy
from collections.abc import Container, Iterator
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import pymc as pm
from pymc.model.fgraph import deepcopy_shared_variable
from pymc.util import UNSET
from pytensor.tensor.random.type import RandomType

from ..backends.graphs import has_named_dims
from .graph import ModelGraph

# Ends the name of the free variable behind one of which some elements are fixed.
FREE_PART = "_free"


@dataclass(frozen=True)
class Replacement:
    """A new prior in its variable's shape.

    Attributes:
        transform: What the variable is sampled with: `own_transform` within `constraint`.
        own_transform: The transform whose image is the prior's support.
        start: Its initial value, where PyMC's own would not do.
    """

    dist: Any
    transform: Any
    own_transform: Any
    constraint: Any
    start: Any


@dataclass
class Plan:
    """New priors, joint densities, and new graphs for Deterministics, Potentials or data.

    Attributes:
        seen: For a variable that is cut loose, what all others see in its place.
        fixed: Those of `seen` that become Deterministics, and whether nothing of each stays free.
        derived: The derived quantities that will get priors once the model is built.
    """

    priors: dict[str, Replacement] = field(default_factory=dict)
    joint: dict[tuple[str, ...], Any] = field(default_factory=dict)
    redefined: dict[str, Any] = field(default_factory=dict)
    seen: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, bool] = field(default_factory=dict)
    derived: list[str] = field(default_factory=list)

    def definition_of(self, variable: Any) -> Any:
        name = variable.name
        return self.priors[name].dist if name in self.priors else self.redefined.get(name, variable)


def rebuild(graph: ModelGraph, plan: Plan, copy_data: bool) -> Any:
    """Unless `copy_data`, it shares the old model's data, and every variable that is unchanged."""
    old = graph.model
    memo: dict[Any, Any] = {}
    loose: dict[Any, Any] = {}
    named = set(old.named_vars.values())

    def cloned(output: Any, memo: dict[Any, Any], wholly: bool = copy_data) -> Any:
        def of(variable: Any) -> Any:
            if variable not in memo and hasattr(variable, "get_value"):
                if isinstance(variable.type, RandomType):
                    memo[variable] = deepcopy_shared_variable(variable)
                    memo[variable].set_value(np.random.default_rng(), borrow=True)
                elif copy_data:
                    memo[variable] = deepcopy_shared_variable(variable)
            return memo.get(variable, variable)

        for node in _nodes_of(output, memo):
            if not wholly and all(memo.get(x, x) is x for x in node.inputs):
                memo.update((x, x) for x in node.outputs if x not in memo)
                continue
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
            prior = plan.priors[rv.name]
            memo[rv] = cloned(
                prior.dist, {x: y for x, y in memo.items() if x is not y or x in named}, True
            )
            memo[rv].tag.own_transform = prior.own_transform
            memo[rv].tag.constraint = prior.constraint
        else:
            is_changed = rv.name in plan.seen or rv.name in plan.redefined
            memo[rv] = cloned(plan.definition_of(rv), memo, copy_data or is_changed)
        if rv.name in plan.seen:
            loose[rv] = memo[rv]
            memo[rv] = loose[rv].tag.seen = cloned(plan.seen[rv.name], memo)
        if rv.name in plan.fixed:
            memo[rv] = memo[rv].copy(rv.name)
            memo[rv].tag.is_fixed = True
    replaced = _replaced_joint_priors(graph, plan)
    for name, variable in old.named_vars.items():
        if name in replaced:
            continue
        label = name + FREE_PART * (name in plan.fixed)
        if name in plan.fixed:
            new.deterministics.append(memo[variable])
            new.add_named_variable(memo[variable], old.named_vars_to_dims.get(name))
            if plan.fixed[name]:
                continue
        source = plan.definition_of(variable) if name in graph.potentials else variable
        clone = loose[variable] if variable in loose else cloned(source, memo)
        if clone is not variable:
            clone.name = label
        if name in graph.free:
            new.free_RVs.append(clone)
            transform, start = graph.transform(name), old.rvs_to_initial_values.get(variable)
            if name in plan.priors:
                transform, start = plan.priors[name].transform, plan.priors[name].start
            if clone is variable:
                value = new.rvs_to_values[clone] = old.rvs_to_values[variable]
                new.values_to_rvs[value], new.rvs_to_transforms[clone] = clone, transform
            else:
                new.create_value_var(clone, transform=UNSET, default_transform=transform)
            new.set_initval(clone, start)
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
        variables = [graph.free[name] for name in names]
        density = cloned(logp(*(x.values if has_named_dims(x) else x for x in variables)), memo)
        pm.Potential(f"prior({', '.join(names)})", density, model=new).tag.prior_of = names
    return new


def _nodes_of(output: Any, known: Container[Any]) -> Iterator[Any]:
    """Those that compute it from the `known` variables, in order.

    PyTensor's own walk copies `known` each time, which a model of many variables cannot afford.
    """
    seen, stack = set(), [(output, False)]
    while stack:
        x, has_inputs = stack.pop()
        if has_inputs:
            yield x.owner
        elif x not in known and x.owner and x.owner not in seen:
            seen.add(x.owner)
            stack += [(x, True), *((each, False) for each in x.owner.inputs)]


def _dependency_order(graph: ModelGraph, plan: Plan) -> list[Any]:
    variables = [*graph.free.values(), *graph.observed.values()]
    variables += [x for name, x in graph.deterministics.items() if name in plan.redefined]
    known, parents = set(variables), {}
    for rv in variables:
        inputs = plan.definition_of(rv).owner.inputs
        inputs = [*inputs, *([plan.seen[rv.name]] if rv.name in plan.seen else [])]
        inputs += [x for root in inputs for node in _nodes_of(root, known) for x in node.inputs]
        parents[rv] = [x for x in dict.fromkeys(inputs) if x in known]
        if rv.name in plan.seen:
            parents[rv] = [x for x in parents[rv] if x is not rv]
        if rv.name in plan.priors and any(x.name in graph.observed for x in parents[rv]):
            raise ValueError(f"The new prior for {rv.name!r} depends on an observed variable.")
    try:
        return list(TopologicalSorter(parents).static_order())
    except CycleError as error:
        cycle = " -> ".join(rv.name for rv in error.args[1])
        raise ValueError(f"The new priors depend on each other in a cycle: {cycle}.") from None


def _replaced_joint_priors(graph: ModelGraph, plan: Plan) -> set[str]:
    replaced = set()
    for label, names in graph.joint_priors.items():
        if derived := getattr(graph.potentials[label].tag, "derived", None):
            if set(derived) <= set(plan.derived):
                replaced.add(label)
            elif changed := set(names) & set(plan.priors):
                raise ValueError(
                    f"The prior of {list(derived)} was set given those of {sorted(changed)}. To "
                    "change these, give that prior again in the same call."
                )
        elif changed := set(names) & set(plan.priors):
            if changed != set(names):
                raise ValueError(f"{names} share a joint prior, so they need new priors together.")
            replaced.add(label)
    return replaced
