"""A fit's draws as points in the new model's unconstrained space."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..checks.provenance import require_same_data
from ..checks.stored_density import require_stored_density
from ..model.graph import NoDensity
from ..model.unconstrained import LogDensity
from ..model.usable import first_missing_density
from .change import Change
from .densities import Commons, density_of

REFIT = "Refit with pm.sample(model=pmr.with_priors(model, priors))."
# A few draws may be lost to rounding at the edge of a transform.
_MOST_UNMAPPED = 0.02


def for_a_model(next_step: str) -> str:
    """The same advice, where more than priors has changed."""
    return next_step.replace(REFIT, "Refit the new model.").replace(
        "with with_priors", "the new model"
    )


class CannotMove(Exception):
    """`reason` is a sentence that says why."""

    def __init__(self, reason: str, next_step: str = REFIT) -> None:
        super().__init__(f"These draws cannot be moved. {reason}")
        self.reason, self.next_step = reason, next_step


@dataclass(frozen=True)
class Placement:
    """`density` gives the target and the ratio. A draw that is not `alive` repeats one that is."""

    density: LogDensity
    points: Array
    alive: Array

    @classmethod
    def of(cls, change: Change, budget: int, commons: Commons | None = None) -> "Placement":
        fit, draws = change.fit, change.fit.draws
        if tilt := draws.history.get("tilted_by"):
            raise CannotMove(
                f"They carry weights from {tilt}, which are no part of the model.",
                f"Change the prior first, and call {tilt} on that result.",
            )
        if missing := [name for name in fit.graph.free if not fit.holds(name)]:
            raise CannotMove(f"They lack the variables {missing}.")
        terms = change.new.prior_terms if draws.is_prior else change.new.all_terms
        if reason := first_missing_density(change.new, terms):
            raise CannotMove(reason)
        if not draws.is_prior:
            require_same_data(fit)
            require_stored_density(fit)
        try:
            density = commons.density_of(change) if commons else density_of(change, budget)
        except NoDensity as error:
            raise CannotMove(str(error)) from None
        coordinates, alive = density.coordinates, change.is_allowed.copy()
        if commons and change.has_weights:
            points = commons.points
        else:
            points = coordinates.unconstrained(change.starts(change.new.free))
        mapped = np.isfinite(points).all(axis=1)
        if (alive & ~mapped).sum() > _MOST_UNMAPPED * alive.sum():
            name = density.coordinates.owners[(~np.isfinite(points[alive])).sum(0).argmax()]
            raise CannotMove(
                f"Many of {str(name)!r} lie outside its transform, as unsorted prior draws of an "
                "ordered variable do."
            )
        alive &= mapped
        if not alive.all():
            points = np.where(alive[:, None], points, points[alive.argmax()])
        return cls(density, points, alive)
