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
# The edge of a region is sought along so many rays, in so many steps, and gets so many points.
_RAYS, _BISECTIONS, _AT_THE_EDGE = 20, 9, 200
# In median absolute deviations, so about four sds.
_OUTLYING = 6.0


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
    """The wide `points` so far, and their `widths`. `usual` are values at ordinary inputs.

    `count` also holds the points that have since given way to others.
    """

    def __init__(self, integrand: Integrand, usual: Array, count: int) -> None:
        self._integrand, self.usual, self._range = integrand, usual, WIDTHS
        self.count = 0
        self.points, self.widths = self._spread(count)

    @property
    def is_surrounded(self) -> bool:
        """Whether the points have been drawn in to the edge of a region all around the origin."""
        return self._range != WIDTHS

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

    def draw_in(self, count: int, until: float) -> Probe:
        """So many points just short of a region all around the origin, which hides other causes.

        The wide points, which all lie deep in that region, give way to a few about its edge.
        """
        z = self._integrand.rng.normal(size=(count, self._integrand.inputs.dimension))
        rays = z / np.linalg.norm(z, axis=1, keepdims=True)
        near, far = 0.0, float(np.linalg.norm(self.points.scores, axis=1).max())
        for _ in range(_BISECTIONS):
            middle = (near + far) / 2
            is_met = len(self.probe((middle * rays[:_RAYS]).clip(-REACH, REACH), until).hits) > 1
            near, far = (near, middle) if is_met else (middle, far)
        found = self.probe((0.99 * near * rays).clip(-REACH, REACH), until)
        self.count += count
        width = max(near / np.sqrt(z.shape[1]), 1.0)
        self._range = width, 1.1 * width
        self.points, self.widths = self._spread(_AT_THE_EDGE)
        return found

    def unlike_the_rest(self, found: Probe, until: float) -> Array:
        """The hits whose margins rise outwards at another rate than most, as another cause's do."""
        hits, excess = found.hits, found.excess[found.excess > 0]
        if len(hits) <= _RAYS:
            return hits
        with np.errstate(all="ignore"):
            rises = np.log(np.abs(self.probe(1.01 * hits, until).excess - excess) + 1e-300)
        rises = np.nan_to_num(rises, posinf=1e3)
        rises = np.abs(rises - np.median(rises))
        return hits[rises > _OUTLYING * np.median(rises) + 0.01]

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
        self.count += count
        widths = (rng := self._integrand.rng).uniform(*self._range, count)
        scores = widths[:, None] * rng.normal(size=(count, self._integrand.inputs.dimension))
        return self.probe(scores.clip(-REACH, REACH)), widths
