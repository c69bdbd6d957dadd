"""Find the elements of a variable that only one group's rows depend on."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..model.normalisation import IMPROPER_FAMILIES, families_in
from ..model.support import support_of
from ..model.usable import missing_density
from .dependence import NONE, SEVERAL, units_behind
from .rows import Rows


@dataclass(frozen=True)
class Owned:
    """A variable. Each of its elements, and of its prior's, belongs to a group or to none."""

    name: str
    owners: Array
    prior_owners: Array


def most_in_a_group(effects: list[Owned]) -> int:
    owners = np.concatenate([effect.owners for effect in effects])
    return int(np.bincount(owners[owners >= 0]).max())


def owned_part(rows: Rows, name: str) -> Owned | None:
    """None unless some of the variable belongs to single groups, under a prior that splits."""
    fit, graph = rows.fit, rows.fit.graph
    shape, support = graph.shape(name), support_of(graph, name)
    if np.prod(shape) < 2 or support.is_cut or not support.region.is_box:
        return None
    others = (term for term in graph.all_terms if term not in (name, rows.name))
    if missing_density(graph, name) or any(name in graph.parents(term) for term in others):
        return None
    for axis, length in enumerate(shape):
        units = units_behind(fit, rows.name, name, axis)
        if length < 2 or SEVERAL in units:
            continue
        # The last place is for the elements that depend on no unit.
        pairs = np.unique([units, rows.group_of], axis=1)
        pairs, owners = pairs[:, pairs[0] >= 0], np.full(length + 1, NONE)
        owners[pairs[0]] = np.where(np.bincount(pairs[0])[pairs[0]] == 1, pairs[1], NONE)
        if owners.max() == NONE:
            continue
        if families_in(graph, name) & IMPROPER_FAMILIES:
            raise ValueError(
                f"Only the rows that are left out inform some elements of {name!r}, and its prior "
                "is improper, so nothing would predict them. Give it a proper prior."
            )
        places, in_prior = np.indices(shape)[axis].ravel(), units_behind(fit, name, name, axis)
        if len(in_prior) == len(places):
            # A uniform prior shows no dependence, but its normalising constant counts too.
            in_prior = np.where(in_prior == NONE, places, in_prior)
        if in_prior.min() >= 0:
            return Owned(name, owners[places], owners[in_prior])
    return None
