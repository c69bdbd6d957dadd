"""A change to a model whose free variables are not the fit's."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..adapters.base import Alternative
from ..arrays import Array
from ..backends.graphs import total
from ..model.carry import carried_values, have_same_variables, require_shared_sense, written_alike
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.usable import require_densities
from .change import Change, same_term


@dataclass(frozen=True)
class OtherVariables(Change):
    """No weights on the fit's draws can reach such a model, so they only start its chains."""

    has_same_variables = is_of_priors = False
    labels = None

    @cached_property
    def log_ratios(self) -> Array:
        return np.full(self.fit.draws.count, -np.inf)

    def require_weights(self) -> None:
        old, new = self.fit.graph, self.new
        odd = [n for n in {**old.free, **new.free} if n in (*self.old_terms, *self.new_terms)]
        raise ValueError(
            f"The two models differ in the variables {odd}, which weights cannot add, remove or "
            "resize. Use method='auto'."
        )

    def ratio_graph(self) -> Any:
        return total([])

    @cached_property
    def _scattered(self) -> tuple[dict[str, Array], Array]:
        values = carried_values(self.fit, self.new)
        for name in self.new_terms:
            if not (self._allows([name], values, self.fit.spread_rows(200))).any():
                raise ValueError(
                    f"The new model's density for {name!r} is zero or undefined wherever the fit "
                    "and the new priors point. Check its data and parameters. If a scale of 0 "
                    "should remove that variable, write the model without it."
                )
        rows = np.arange(self.fit.draws.count)
        return values, self._allows(self.new_terms, values, rows) & self.fit.draws.alive

    def _allows(self, terms: Iterable[str], values: dict[str, Array], rows: Array) -> Array:
        logs = self.new.log_density(terms)({name: x[rows] for name, x in values.items()})[0]
        return np.isfinite(np.broadcast_to(logs, len(rows)))

    @cached_property
    def wider(self) -> list[str]:
        return []

    def in_old_labelling(self, moved: Any) -> Any:
        return moved


def change_to(fit: Fit, alternative: Alternative) -> Change:
    """The change from the fit's model to the alternative, of whichever kind it is."""
    old, new = fit.graph, ModelGraph(alternative.model, like=fit.graph)
    if alternative.named and old.free.keys() == new.free.keys():
        return Change.to(fit, alternative, new)
    require_shared_sense(old, new)
    if old.free.keys() == new.free.keys():
        new.borrow(old, written_alike(old, new))
    if have_same_variables(old, new) and not alternative.shifts_variables:
        return Change.to(fit, alternative, new)

    def is_kept(name: str) -> bool:
        is_resized = name in old.free and name in new.free and old.shape(name) != new.shape(name)
        return not is_resized and same_term(old, new, name)

    terms = [g.prior_terms if fit.draws.is_prior else g.all_terms for g in (old, new)]
    kept = set(filter(is_kept, terms[1]))
    require_densities(new, terms[1], "So the draws cannot be moved to it. Refit the new model.")
    before, after = ([name for name in names if name not in kept] for names in terms)
    return OtherVariables(fit, new, before, after, keeps_data=False, alternative=alternative)
