"""Adaptive importance sampling of a black-box function: rounds of fitting, then a fresh batch.

The integrand may have several separate regions, such as the causes of a failure. The function's
values lead to one of them, and a wide look at the inputs finds the rest: by their design points
where planes describe them, and otherwise by particles. The last batch comes from the mixture of
all the regions' proposals.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array, kish_ess
from ..proposals.base import Proposal
from ..reporting import Progress
from ..smc.population import has_heavy_tail
from ..weights.container import normalise
from .causes import Causes
from .integrand import Batch, Integrand
from .regions import Regions
from .remainder import Remainder
from .wide_look import AllowanceSpent, WideLook

# Shares of the budget: by when the wide look is taken, by when its searches must end, and by when a
# further look must end, which leaves room for particles.
_LOOK_BY, _SEARCH_UNTIL, _FURTHER_UNTIL = 0.3, 0.7, 0.58
# Beside an integrand that is not zero at this share of ordinary inputs, a narrow corner is slight.
_COMMON = 0.01
# A region that takes in this share of the wide points lies all around the origin. So many of them
# are still kept as starts.
_SURROUNDED, _WIDE_STARTS = 0.85, 300
# The look may go on with this share of what is left, in so many steps, for so many particles.
_FURTHER_SHARE, _FURTHER_STEPS, _ENOUGH_STARTS = 0.25, 3, 20
# An error bar from fewer draws, or from a smaller ESS, is too rough to stop on.
_FEWEST_DRAWS, _SETTLED_ESS = 500, 100
_SURPLUS, _MOST_GROWTH = 1.1, 9


@dataclass(frozen=True)
class Enough:
    """A `relative_error` at which to stop, and a `budget` that the last batch may go on to."""

    relative_error: float
    budget: int

    def more_draws(self, logs: Array) -> int:
        """After draws with these logs of integrand x weight. It is 0 if none has hit."""
        if not np.isfinite(logs).any():
            return 0
        ess, count = kish_ess(normalise(logs)), len(logs)
        shortfall = max((1 / ess - 1 / count) / self.relative_error**2, _SETTLED_ESS / ess)
        shortfall = max(shortfall, 2.0 * has_heavy_tail(logs))
        # With a surplus, so that most runs look only twice, and a lucky error seldom ends one.
        return int(count * min(_SURPLUS * shortfall - 1, _MOST_GROWTH)) if shortfall > 1 else 0


@dataclass(frozen=True)
class Run:
    """The last batch and its regions. `missed` is the share of the integral that they seldom reach.

    That is NaN if the budget ended before it was measured. `looked_at` counts the wide points.
    """

    batch: Batch
    regions: Regions
    missed: float
    looked_at: int
    evaluations: int


def sample_adaptively(integrand: Integrand, progress: Progress, enough: Enough | None) -> Run:
    """Spend the integrand's whole budget, or else draw until the estimate is precise `enough`."""
    budget, dimension = integrand.options.budget, integrand.inputs.dimension
    wide = int(
        min(max(budget / 20, min(max(300, 2 * dimension), budget / 8)), 5000 + 5 * dimension)
    )
    # A proposal in few inputs needs few draws, but the wide look does not.
    size = int(max(wide * np.clip(dimension / 60, 0.5, 1), min(wide, 300)))
    regions = Regions(integrand, progress)
    first = regions.members[0]

    def has_room(share: float) -> bool:
        """Whether the rounds would still be within this share of what the searches leave."""
        drawn = sum(len(region.values) for region in regions.members)
        return drawn + size <= share * (integrand.remaining + drawn)

    while not (first.arrivals or first.is_flat) and has_room(_LOOK_BY):
        regions.adapt(first, size)
    look = WideLook(integrand, first.values[:size], wide)
    causes = _search_widely(regions, look)
    remainder = Remainder(regions, causes, look)
    if regions.are_several:
        regions.settle(regions.members, size // 2)
    is_reached = len(look.points.hits) > 0
    # Where nothing has been reached yet, there is nothing to keep the budget for.
    while has_room(0.5 if first.arrivals or is_reached else 0.8):
        if (region := regions.noisiest()) is None or (region.is_flat and is_reached):
            break
        regions.adapt(region, size)
    causes.cover_again()
    missed = remainder.cover(size // 2)
    points, batch = _last_batch(integrand, regions.mixture(), enough)
    regions.record_last(points, integrand.goal.log_integrand(batch.values) + batch.log_weights)
    return Run(batch, regions, missed, look.count, integrand.evaluations)


def _last_batch(
    integrand: Integrand, proposal: Proposal, enough: Enough | None
) -> tuple[Array, Batch]:
    parts: list[tuple[Array, Batch]] = []
    count = min(integrand.remaining, _FEWEST_DRAWS) if enough else integrand.remaining
    while count > 0:
        points, batch = integrand.draw(proposal, count)
        parts.append(
            (points, replace(batch, log_weights=batch.log_weights - proposal.logpdf(points)))
        )
        batch = Batch.joined([part for _, part in parts])
        logs = integrand.goal.log_integrand(batch.values) + batch.log_weights
        count = min(enough.more_draws(logs), enough.budget - integrand.evaluations) if enough else 0
    return np.vstack([points for points, _ in parts]), batch


def _search_widely(regions: Regions, look: WideLook) -> Causes:
    """Search from the wide points, and take more of them while planes account for nearly all."""
    integrand, causes = regions.integrand, Causes(regions, look)
    if 4 * (dimension := integrand.inputs.dimension) <= len(look.widths):
        # A cause in all the inputs may take in every wide point, but not one input alone.
        causes.search_from(look.each_alone().hits, _SEARCH_UNTIL)
    is_common = np.isfinite(integrand.goal.log_integrand(look.usual)).mean() > _COMMON
    if not is_common and len(look.points.hits) > _SURROUNDED * len(look.widths):
        # Without a known part's inputs, the wide points can still lead to others.
        wide = look.points.hits[:_WIDE_STARTS]
        with suppress(AllowanceSpent):
            nearer = look.draw_in(int(_FURTHER_SHARE * integrand.remaining), _FURTHER_UNTIL)
            causes.search_from(look.unlike_the_rest(nearer, _SEARCH_UNTIL), _SEARCH_UNTIL)
            causes.search_from(np.vstack([wide, nearer.hits]), _SEARCH_UNTIL)
            return causes
    causes.search_from(look.points.hits, _SEARCH_UNTIL)
    if is_common:
        return causes
    # A plane takes in one wide point of twenty, but a corner of six parts one of five hundred.
    # Each input allows one more part, which halves that.
    wanted = 2 ** (6 + min(dimension, 10)) - len(look.widths)
    count = int(min(wanted, _FURTHER_SHARE * integrand.remaining)) // _FURTHER_STEPS
    for _ in range(_FURTHER_STEPS):
        has_room = 0 < count < _FURTHER_UNTIL * integrand.options.budget - integrand.evaluations
        if has_room and (~causes.account_for(look.points.hits)).sum() < _ENOUGH_STARTS:
            causes.search_from(look.extend(count).hits, _FURTHER_UNTIL)
    return causes
