"""Carry the difference between two builds of a model over to a third.

A library builds its model from settings, and its user may add to that model afterwards. Two plain
builds show what a change of settings does, and the user's own model then gets just that.
"""

from typing import Any

from ..backends.flags import without_compiler
from ..backends.graphs import placeholder, same_computation, substitute
from ..backends.shapes import shape_of
from .graph import ModelGraph
from .rebuild import Plan, rebuild
from .swap import plan_for


def differences(before: ModelGraph, after: ModelGraph) -> list[str]:
    """The variables that `after` defines otherwise, given the other named ones."""
    names = [*after.all_terms, *after.deterministics]
    return [name for name in names if not _same_definition(before, after, name)]


def _same_definition(before: ModelGraph, after: ModelGraph, name: str) -> bool:
    if name not in before.model.named_vars:
        return False
    if same_computation(*(_definition(graph, name) for graph in (before, after))):
        return True
    # Some operations are made anew for each variable, and only their densities can be compared.
    return name not in after.deterministics and same_computation(
        before.term(name), after.term(name)
    )


def _definition(graph: ModelGraph, name: str) -> Any:
    variables = graph.model.named_vars
    others = {x: placeholder(x, key) for key, x in variables.items() if key != name}
    return substitute([variables[name]], others)[0]


def transplant(graph: ModelGraph, donor: ModelGraph, names: list[str], *, copy_data: bool) -> Any:
    """A new model like `graph.model`, with `names` defined as `donor` has them."""
    own, theirs = graph.model.named_vars, donor.model.named_vars
    if unknown := [
        name for name in names if name not in own or (name in donor.free) != (name in graph.free)
    ]:
        raise ValueError(
            f"The new priors create the variables {unknown}, which the draws do not hold as such. "
            "Keep each prior's structure: the same hyperpriors, centred or not as before."
        )
    definitions = {}
    for name in names:
        if name in graph.free and (graph.dims(name), shape_of(own[name])) != (
            donor.dims(name),
            shape_of(theirs[name]),
        ):
            raise ValueError(
                f"The new prior gives {name!r} the dims {donor.dims(name)} and shape "
                f"{shape_of(theirs[name])}, but its draws have {graph.dims(name)} and "
                f"{shape_of(own[name])}."
            )
        others = {x: own[key] for key, x in theirs.items() if key != name and key in own}
        (definitions[name],) = substitute([theirs[name]], others)
    with without_compiler():
        priors = {name: x for name, x in definitions.items() if name in graph.free}
        plan = plan_for(graph, priors)[0] if priors else Plan()
        plan.redefined = {name: x for name, x in definitions.items() if name not in priors}
        return rebuild(graph, plan, copy_data)
