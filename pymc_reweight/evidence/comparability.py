"""Whether two models have a Bayes factor, and the masses that normalise their priors for it."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from pytensor.graph.traversal import ancestors

from ..arrays import Array
from ..model.graph import ModelGraph
from ..retarget.change import Change
from ..sampling.potentials import (
    describe_roles,
    log_share_left,
    potentials_in_prior,
    variables_behind,
)


def why_incomparable(change: Change) -> str | None:
    """A sentence if the two models' evidences are not probabilities of the same data."""
    if tilt := change.fit.draws.history.get("tilted_by"):
        return f"These draws carry weights from {tilt}, so they are not the model's posterior."
    if not change.changes_likelihood:
        return None
    # Rows may be in another order, or split among other variables.
    old, new = (
        np.sort(np.concatenate([[], *map(np.ravel, graph.data()["observed_data"].values())]))
        for graph in (change.fit.graph, change.new)
    )
    if old.size == new.size and np.allclose(old, new, rtol=1e-6, atol=0, equal_nan=True):
        return None
    difference = f"{old.size} and {new.size} values" if old.size != new.size else "other values"
    return (
        f"The two models observe different data ({difference}), and the ratio of such evidences "
        "depends on the data's units."
    )


@dataclass(frozen=True)
class PriorMasses:
    """The log of the new prior's total mass over the old one's.

    Attributes:
        likelihoods: The Potentials that change, and were counted as likelihood.
        remark: How the Potentials that matter were read.
    """

    log_ratio: float
    error: float
    likelihoods: list[str]
    remark: str

    @classmethod
    def of(cls, change: Change, role: str, rng: np.random.Generator) -> Self:
        """`role` is that of the Potentials, as in `log_evidence`. Raises if a mass is unknown."""
        graphs = change.fit.graph, change.new
        value, error = change.log_mass_ratio(rng)
        in_prior = [potentials_in_prior(graph, role, change.fit) for graph in graphs]
        affected = _affected(change, list(zip(graphs, in_prior)))
        old, new = (
            log_share_left(graph, [name for name in names if name in affected], rng)
            for graph, names in zip(graphs, in_prior)
        )
        return cls(
            value + new[0] - old[0],
            float(np.linalg.norm([error, old[1], new[1]])),
            [name for name in change.changed_potentials if name not in affected],
            describe_roles(sorted({*affected, *change.changed_potentials}), affected),
        )


def _affected(change: Change, in_prior: list[tuple[ModelGraph, list[str]]]) -> set[str]:
    """The priors' Potentials whose share the change can alter. That of the others cancels."""
    families = [
        (name, {name, *graph.prior_terms_of(variables_behind(graph, [name]))})
        for graph, names in in_prior
        for name in names
    ]
    reached = {*change.old_terms, *change.new_terms}
    while joining := [terms for _, terms in families if terms & reached and terms - reached]:
        reached = reached.union(*joining)
    return {name for name, _ in families if name in reached}


def may_hold_other_data(change: Change, potentials: list[str]) -> bool:
    """Whether each model's Potentials hold an array that the other's lack.

    Nothing says which arrays in a Potential are observations, so this is as much as can be known.
    """
    old, new = (
        {_sorted_bytes(x) for name in potentials for x in _arrays_in(graph, name)}
        for graph in (change.fit.graph, change.new)
    )
    return bool(old - new and new - old)


def _arrays_in(graph: ModelGraph, name: str) -> list[Array]:
    roots = ancestors([graph.term(name)]) if name in graph.potentials else ()
    held = (x.get_value() if hasattr(x, "get_value") else getattr(x, "data", None) for x in roots)
    return [x for x in held if isinstance(x, np.ndarray) and x.size > 1]


def _sorted_bytes(x: Array) -> bytes:
    return np.sort(x.astype(float), axis=None).tobytes()
