"""One change to be answered, with its budget and all that is known about it so far."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, kish_ess
from ..checks.draws_check import check_draws
from ..checks.funnels import missed_necks
from ..checks.provenance import has_fitted_data
from ..model.unconstrained import Coordinates
from ..reporting import Findings
from ..search.line import Scans
from ..smc.cloud import Cloud, cloud_of
from ..smc.particles import Budget
from ..smc.population import Population
from ..weights.container import normalise
from .beyond.screen import Screen
from .change import Change
from .densities import Commons
from .placement import CannotMove, Placement

# Weights that missed two thirds of a funnel's null kept 5% of the ESS. This is well clear of that.
_EVEN_FOR_A_NULL = 0.4
_LASTING = ("change", "budget", "is_rough", "faults", "scans", "commons", "drawn", "outcome")


class Problem:
    """It does no work until asked.

    An answer that `is_rough` needs only means and central intervals, at the ESS asked for.
    `faults` are known reasons why weights on the fit's draws will not do.
    """

    # A grid fills these in ahead of each label's own task. None in `drawn` means "did not suit".
    commons: Commons | None = None
    scans: Scans | None = None
    outcome: Any = None

    def __init__(
        self, change: Change, budget: int, is_rough: bool = False, faults: tuple[str, ...] = ()
    ) -> None:
        self.change, self.is_rough, self.faults = change, is_rough, faults
        self.budget = Budget(budget, change.fit.repair.evaluations)
        self.drawn: dict[str, Population | None] = {}

    def __getstate__(self) -> dict[str, object]:
        # The rest is quicker to rebuild in another process than to send.
        return {key: getattr(self, key) for key in _LASTING}

    def forget_work(self) -> None:
        """Free what was built to answer it, which may hold several copies of the draws."""
        self.__dict__ = self.__getstate__()

    def check_draws(self, may_use_likelihood: bool) -> Findings:
        """Whether the draws follow the old model. A test of that gets up to half of the budget."""
        fit, before = self.change.fit, self.change.fit.test_evaluations or 0
        allowed = may_use_likelihood * -(-self.budget.limit // 2)
        found = check_draws(fit, self.change.presumed_terms, allowed)
        self.budget.spent += (fit.test_evaluations or 0) - before
        return replace(found, faults=found.faults + fit.repair.faults)

    def check_funnels(self, may_move: bool) -> Findings:
        """What the fit's sampler may have missed of the new posterior."""
        change, fit = self.change, self.change.fit
        if (
            self.faults
            or not change.has_weights
            or not (necks := missed_necks(fit, change.log_ratios))
        ):
            return Findings(self.faults)
        # Draws of unknown origin may be exact, so only chains of our own could tell.
        if fit.draws.origin.is_sampled or (may_move and not self.obstacle()):
            return Findings(necks)
        return Findings(unchecked=necks)

    def obstacle(self) -> str | None:
        """Why the model cannot be evaluated, though its draws can be weighted."""
        if not self.change.fit.draws.is_prior and not has_fitted_data(self.change.fit):
            return "The model no longer holds the data that were fitted."
        try:
            self.placement  # noqa: B018
        except CannotMove as error:
            return error.reason
        return None

    @cached_property
    def placement(self) -> Placement:
        found = Placement.of(self.change, self.budget.left // 2, self.commons)
        self.budget.spent += found.density.coordinates.evaluations
        return found

    @property
    def coordinates(self) -> Coordinates:
        return self.placement.density.coordinates

    @cached_property
    def _log_weights(self) -> Array:
        change = self.change
        ratios = (
            change.log_ratios if change.has_weights else np.where(change.is_allowed, 0, -np.inf)
        )
        return change.fit.draws.log_ratios + ratios

    @cached_property
    def weights(self) -> Array:
        return normalise(self._log_weights)

    @cached_property
    def population(self) -> Population:
        """The fit's own draws, weighted to the new posterior."""
        points, logs = (
            self.placement.points,
            np.where(self.placement.alive, self._log_weights, -np.inf),
        )
        return Population(points, logs, self.change.fit.draws.shape[0], is_original=True)

    @cached_property
    def old_cloud(self) -> Cloud:
        logs = np.where(self.placement.alive, self.change.fit.draws.log_ratios, -np.inf)
        return cloud_of(self.placement.points, normalise(logs))

    @cached_property
    def screen(self) -> Screen:
        return Screen(self.change, self.weights)

    @property
    def must_move(self) -> bool:
        """Whether weights could miss much of a point null's mass without a sign.

        A pinned variable's pseudo-prior is independent of all else. Where the old posterior ties it
        to others, as in a funnel, most of the new mass may lie where no draw does.
        """
        if not self.change.new.pins:
            return False
        before = kish_ess(normalise(self.change.fit.draws.log_ratios))
        return kish_ess(self.weights) < _EVEN_FOR_A_NULL * before
