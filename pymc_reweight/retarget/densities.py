"""The density of a change, alone or beside others that share its likelihood."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..backends.graphs import total
from ..model.centred_density import Density, centred_density
from ..model.effects import Effect
from ..model.hierarchies import centred_effects, effects_of
from ..model.split_density import SplitDensity
from ..model.surrogate import CutLikelihood
from ..model.unconstrained import LogDensity
from ..weights.container import normalise
from .change import Change
from .surrogate import cut_likelihood_of


def density_of(change: Change, budget: int) -> LogDensity:
    """Its target and its ratio. Centring its effects takes at most `budget` evaluations."""
    outputs = [change.target_graph(), change.ratio_graph()]
    build = partial(LogDensity, change.new, outputs, old=change.fit.graph)
    return _centred(lambda found: build(effects=found), [change], budget)


class Commons:
    """The terms that none of `changes` touches. Nothing is built until one of them asks."""

    def __init__(self, changes: Sequence[Change], budget: int) -> None:
        self._changes, self._budget = changes, budget
        changed = {name for change in changes for name in (*change.old_terms, *change.new_terms)}
        self._terms = [name for name in changes[0].new.all_terms if name not in changed]

    @cached_property
    def _first(self) -> SplitDensity:
        graph = self._changes[0].new
        outputs = [total(map(graph.term, self._terms))]

        def build(effects: Sequence[Effect]) -> SplitDensity:
            common = LogDensity(graph, outputs, jacobian=False, effects=effects)
            return self._beside(common, self._changes[0])

        return _centred(build, self._changes, self._budget)

    def density_of(self, change: Change) -> SplitDensity:
        """Its target and its ratio."""
        first = self._first
        return first if change is self._changes[0] else self._beside(first.common, change)

    def _beside(self, common: LogDensity, change: Change) -> SplitDensity:
        # Not a method: a density that referred back to this would keep `points` alive.
        own = partial(_own_part, change, self._terms)
        return SplitDensity(change.new, own, common, change.fit.graph)

    @cached_property
    def points(self) -> Array:
        """The fit's draws, in the coordinates that all the changes share."""
        fit = self._changes[0].fit
        return self._first.coordinates.unconstrained(fit.values(fit.graph.free))

    @cached_property
    def cut_likelihood(self) -> CutLikelihood | None:
        return cut_likelihood_of(self._changes[0])


def _own_part(change: Change, common: list[str]) -> list[Any]:
    own = total(change.new.term(n) for n in change.new.all_terms if n not in common)
    ratio = change.ratio_graph()
    # A power keeps the model's own terms, and adds the ratio to them.
    return [own + ratio if change.new is change.fit.graph else own, ratio]


def _centred(
    build: Callable[[Sequence[Effect]], Density], changes: Sequence[Change], budget: int
) -> Density:
    fit, graph = changes[0].fit, changes[0].new
    scanned = {name for change in changes for name in change.scanned_variables}
    names = [name for name in graph.free if name not in scanned]
    # Without data, a non-centred effect has no funnel.
    effects = (centred_effects if fit.draws.is_prior else effects_of)(graph, names)
    logs = np.where(changes[0].is_allowed, fit.draws.log_ratios, -np.inf)
    return centred_density(build, effects, changes[0].starts(graph.free), normalise(logs), budget)
