"""Evaluate a function far from its inputs' usual values, to find the regions that matter.

No estimate uses these points, so the function may overflow or be undefined at them.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .integrand import Integrand

# The sds of the wide points. A plane 4 sd out cuts off 7% of them, and one 6 sd out 2%.
WIDTHS = (1.5, 4.0)
# How far each input goes alone, and how far any goes: beyond that, many CDFs round to 1.
_ALONE, REACH = 6.0, 8.0


class AllowanceSpent(Exception):
    """A search has used up its share of the budget."""


@dataclass(frozen=True)
class Probe:
    """Standard normal `scores`, their points, and what the function gave there.

    `log_h` is the log integrand, and -inf unless the goal's `excess` is positive.
    """

    scores: Array
    points: Array
    excess: Array
    log_h: Array
    log_density: Array

    @property
    def hits(self) -> Array:
        return self.scores[self.excess > 0]


class WideLook:
    """The wide `points` so far, and their `widths`. `usual` are values at ordinary inputs."""

    def __init__(self, integrand: Integrand, usual: Array, count: int) -> None:
        self._integrand, self.usual = integrand, usual
        self.points, self.widths = self._spread(count)

    def extend(self, count: int) -> Probe:
        """Add so many points, and return them."""
        more, widths = self._spread(count)
        pairs = zip(vars(self.points).values(), vars(more).values())
        self.points, self.widths = (
            Probe(*map(np.concatenate, pairs)),
            np.append(self.widths, widths),
        )
        return more

    def each_alone(self) -> Probe:
        """Each input far out on either side, with the others at their medians."""
        axes = np.eye(self._integrand.inputs.dimension)
        return self.probe(_ALONE * np.vstack([axes, -axes]))

    def probe(self, scores: Array, until: float = 1.0) -> Probe:
        """Evaluate these scores, unless that would pass the share `until` of the budget."""
        integrand, goal = self._integrand, self._integrand.goal
        if integrand.evaluations + len(scores) > until * integrand.options.budget:
            raise AllowanceSpent
        with np.errstate(all="ignore"):
            batch = integrand.at(points := integrand.inputs.from_scores(scores))
            excess = goal.excess(batch.values, self.usual)
        excess = np.where(~np.isnan(excess) & (batch.log_weights > -np.inf), excess, -np.inf)
        log_h = np.full(len(scores), -np.inf)
        log_h[excess > 0] = goal.log_integrand(batch.values[excess > 0].clip(-1e300, 1e300))
        return Probe(scores, points, excess, log_h, batch.log_weights)

    def _spread(self, count: int) -> tuple[Probe, Array]:
        widths = (rng := self._integrand.rng).uniform(*WIDTHS, count)
        scores = widths[:, None] * rng.normal(size=(count, self._integrand.inputs.dimension))
        return self.probe(scores.clip(-REACH, REACH)), widths
