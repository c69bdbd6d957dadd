"""Choose the coordinates that want a scan, by the ratio of their priors alone."""

from functools import cached_property

import numpy as np

from ...arrays import Array
from ...model.usable import family_of
from ..change import Change
from .prior_lines import MOST_SEPARATE_LINES, PriorLines
from .suspect import Suspect

# Ratios that are harmless one by one may multiply. Past this, the largest few are followed up.
_HARMLESS_TOGETHER, _FOLLOWED_UP = np.log(20), 3
# Scanning each element of a longer, unchanged vector would cost more than the rest of the answer.
_MIXTURE_ELEMENTS = 10
# Each suspect evaluates the prior of its whole vector, so a very long one has fewer.
_SUSPECT_VALUES = 50_000

Place = tuple[PriorLines, int]


class Screen:
    """`weights` carry the change's draws to the new posterior, as far as they can."""

    def __init__(self, change: Change, weights: Array) -> None:
        self._change, self._weights = change, weights
        found = (PriorLines(change, name, weights) for name in change.scanned_variables)
        self.variables = [lines for lines in found if len(lines.points) > 1]
        # There may be more of these than `suspects` can hold.
        self.places = [(lines, k) for lines, k in _places(self.variables) if not lines.is_pinned(k)]
        self._known: dict[Place, Suspect] = {}

    @cached_property
    def suspects(self) -> list[Suspect]:
        return self.suspects_at(self.places)

    def suspects_at(self, places: list[Place]) -> list[Suspect]:
        """As many of the first as can be afforded."""
        longest = max((lines.size for lines, _ in places), default=1)
        most = int(np.clip(_SUSPECT_VALUES // longest, _FOLLOWED_UP + 1, MOST_SEPARATE_LINES))
        return [self._known.setdefault(place, Suspect(*place)) for place in places[:most]]

    def add_rugged(self) -> bool:
        """Add the coordinates with modes or spikes, which chains cross only by jumps.

        New draws could lose a part of any mixture prior, changed or not. Says if it added any.
        """
        rugged = []
        for lines in self.variables:
            # The elements of a vector most often share their prior.
            shared = not lines.has_modes[0] and Suspect(lines, 0).is_rugged
            shared |= lines.may_have_spikes and bool(lines.has_modes.any())
            rugged += [(lines, int(k)) for k in np.flatnonzero(lines.has_modes | shared)]
        rugged += [(lines, k) for lines in self._mixtures for k in range(lines.size)]
        known = set(self.places)
        if added := [place for place in rugged if place not in known]:
            self.places += added
            vars(self).pop("suspects", None)
        return bool(added)

    @cached_property
    def _mixtures(self) -> list[PriorLines]:
        change = self._change
        found = (
            PriorLines(change, name, self._weights)
            for name, rv in change.new.free.items()
            if "Mixture" in family_of(rv)
            and np.prod(change.new.shape(name)) <= _MIXTURE_ELEMENTS
            and name not in (*change.scanned_variables, *change.new.imputed)
        )
        return [lines for lines in found if len(lines.points) > 1]

    @property
    def is_single(self) -> bool:
        """Whether one number has a new prior, and nothing else depends on the change."""
        alone = [(lines.size, lines.parents) for lines in self.variables] == [(1, [])]
        return alone and self._change.is_of_priors

    @property
    def is_rugged(self) -> bool:
        return self._change.is_of_priors and any(suspect.is_rugged for suspect in self.suspects)

    @property
    def suits_old_model(self) -> bool:
        change = self._change
        usable = change.is_of_priors and change.has_weights and not change.wider
        return usable and all(suspect.old_prior_reach is not None for suspect in self.suspects)


def _places(variables: list[PriorLines]) -> list[Place]:
    """The coordinates worth a scan, the likeliest first."""
    places = [(lines, element) for lines in variables for element in range(lines.size)]
    if not places:
        return []
    excess, beyond = map(np.concatenate, zip(*(lines.risks() for lines in variables)))
    # What holds for one coordinate may hold for a hundred others, but a scalar is on its own.
    sizes = np.array([lines.size for lines, _ in places])
    order = [k for k in np.lexsort((-excess, sizes > 1)) if excess[k] > 0]
    if not order and np.maximum(beyond, 0).sum() > _HARMLESS_TOGETHER:
        order = list(np.argsort(-beyond)[:_FOLLOWED_UP])
    return [places[k] for k in order]
