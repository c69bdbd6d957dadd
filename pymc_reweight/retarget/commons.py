"""What changes of prior in one unconstrained space need to build only once."""

from collections.abc import Sequence
from functools import cached_property

from ..backends.graphs import total
from ..model.split_density import SplitDensity
from ..model.stand_in import CutLikelihood
from ..model.unconstrained import LogDensity
from .change import Change
from .standing_in import likelihood_to_stand_in_for


class Commons:
    """The terms that none of `changes` touches. Nothing is built until one of them asks."""

    def __init__(self, changes: Sequence[Change]) -> None:
        self._first = first = changes[0]
        changed = {name for change in changes for name in (*change.old_terms, *change.new_terms)}
        self._terms = [name for name in first.new.all_terms if name not in changed]

    @cached_property
    def _density(self) -> LogDensity:
        graph = self._first.new
        return LogDensity(graph, [total(map(graph.term, self._terms))], jacobian=False)

    def density_of(self, change: Change) -> SplitDensity:
        """Its target and its ratio."""
        own = total(change.new.term(n) for n in change.new.all_terms if n not in self._terms)
        ratio = change.ratio_graph()
        # A power keeps the model's own terms, and adds the ratio to them.
        own = own + ratio if change.new is change.fit.graph else own
        return SplitDensity(change.new, [own, ratio], self._density)

    @cached_property
    def cut_likelihood(self) -> CutLikelihood | None:
        return likelihood_to_stand_in_for(self._first)
