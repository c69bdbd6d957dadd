"""Priors in a few words."""

import re
from numbers import Real
from typing import Any

from pytensor.graph.traversal import ancestors

from ...arrays import library_of
from ...backends.flags import without_compiler
from ...distributions.mixtures import weighted_parts
from ...model.graph import ModelGraph
from ...model.usable import missing_density
from .alternatives import present_form
from .families import form_of, name_of
from .forms import SAMPLES, shown
from .potentials import power_in


def describe(graph: ModelGraph, name: str) -> str:
    """The prior that a variable has now, or what a Potential is."""
    if name in graph.potentials:
        power = power_in(graph.potentials[name])
        return "Potential" if power is None else f"Potential, a power prior of power {power:.3g}"
    family = name_of(graph.free[name])
    if missing_density(graph, name) or len(graph.sharing_density(name)) > 1:
        return family
    if parents := graph.parents(name):
        return f"{family}, given {', '.join(parents)}"
    with without_compiler():
        return str(present_form(graph, name) or family)


def describe_target(target: Any) -> str:
    """A user's own alternative, or nothing if it has no short form."""
    if isinstance(target, Real):
        return f"fixed at {shown(target)}"
    if parts := weighted_parts(target):
        return " + ".join(f"{w:.3g} {describe_target(part) or SAMPLES}" for w, part in parts)
    is_pymc = library_of(target) == "pytensor" and hasattr(
        getattr(target.owner, "op", None), "dist_params"
    )
    if is_pymc and not any(x.name for x in ancestors([target]) if x.owner):
        return str(form_of(target) or name_of(target))
    if library_of(target) == "scipy" and hasattr(target, "dist"):
        values = [*map(shown, target.args), *(f"{k}={shown(x)}" for k, x in target.kwds.items())]
        return f"{target.dist.name}({', '.join(values)})"
    is_printable = library_of(target) in ("preliz", "pymc_extras", "bambi")
    return re.sub(r"\x1b\[\d+m", "", str(target)) if is_printable else ""
