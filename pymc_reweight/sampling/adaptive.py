"""Adaptive importance sampling of a black-box function: rounds of fitting, then a fresh batch.

The integrand may have several separate regions, such as the causes of a failure. The function's
values lead to one of them, and a wide look at the inputs finds the rest: by their design points
where planes describe them, and otherwise by particles. The last batch comes from the mixture of
all the regions' proposals.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..reporting import Findings, Progress
from .causes import Causes
from .integrand import Batch, Integrand
from .regions import Regions
from .remainder import Remainder
from .wide_look import WIDTHS, WideLook

# The share of the budget by which the wide look is taken.
_LOOK_BY = 0.3
_NOT_WHOLE = (
    "The function has more separate regions than could be followed, or one of an awkward shape, so "
    "the estimate may be too low. Raise the budget, or estimate each alone."
)


@dataclass(frozen=True)
class Run:
    """The last batch, the regions that it came from, and what they may have missed."""

    batch: Batch
    regions: Regions
    findings: Findings


def sample_adaptively(integrand: Integrand, progress: Progress) -> Run:
    """Spend the integrand's whole budget."""
    budget, dimension = integrand.options.budget, integrand.inputs.dimension
    size = max(budget / 20, min(max(300, 2 * dimension), budget / 8))
    size = int(min(size, 5000 + 5 * dimension))
    regions = Regions(integrand)
    first = regions.members[0]

    def has_room(count: int, share: float) -> bool:
        """Whether the rounds would still be within this share of what the searches leave."""
        progress.update(integrand.evaluations / budget, f"round {len(regions.rounds) + 1}")
        drawn = sum(len(region.values) for region in regions.members)
        return drawn + count <= share * (integrand.remaining + drawn)

    while not (first.arrivals or first.is_flat) and has_room(size, _LOOK_BY):
        regions.adapt(first, size)
    look = WideLook(integrand, first.values[:size], size)
    starts = look.points.hits
    if 4 * dimension <= size:
        # A cause in all the inputs may take in every wide point, but not one input alone.
        starts = np.vstack([starts, look.each_alone().hits])
    causes = Causes(regions, look)
    is_exhausted = causes.search_from(starts)
    if not regions.are_several:
        while not first.is_settled and has_room(size, 0.5 if first.arrivals else 0.8):
            regions.adapt(first, size)
    else:
        # Under half of what is left may go on three rounds for each region.
        each = min(size // 2, integrand.remaining // (7 * len(regions.members)))
        for region in regions.members * 3:
            if not (region.is_settled or region.is_flat) and each and has_room(each, 1.0):
                regions.adapt(region, each)
    causes.cover_again()
    is_whole = Remainder(regions, causes, look).cover() and is_exhausted
    unchecked = (
        f"A region that the function's values do not lead to, and that {len(look.widths):,} points "
        f"at {WIDTHS[0]:g} to {WIDTHS[1]:g} times the inputs' spread do not show."
    )
    points, batch = integrand.draw(proposal := regions.mixture(), integrand.remaining)
    batch = replace(batch, log_weights=batch.log_weights - proposal.logpdf(points))
    regions.record(integrand.goal.log_integrand(batch.values) + batch.log_weights)
    return Run(batch, regions, Findings(() if is_whole else (_NOT_WHOLE,), (unchecked,)))
