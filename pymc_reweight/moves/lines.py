"""A coordinate's whole marginal density, as a scan found it, and what draws miss of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array
from .ridges import Path
from .tables import Table

# A gap between draws is a hole if it holds this many draws' worth of mass, which one in 160,000
# does by chance, or this share of the variance. A Gaussian's last gap holds about 0.3%.
_HOLE_DRAWS, _HOLE_VARIANCE = 12, 0.03
# Holes may hold this much mass and variance. That moves a mean by about 0.05 sd, and an sd by 5%.
MISSED_MASS, MISSED_VARIANCE = 0.015, 0.1
_USUAL_DRAWS = 4000
# For a rough answer, a missed tail counts only if it would move the mean by this many sds.
_ROUGH_SHIFT = 0.1
# The log of a half-normal variable is 0.13 nats from a Gaussian, and small steps cover it well.
AWKWARD_NEGENTROPY = 0.17
# Above this kurtosis, the sd of 1,000 equally weighted draws errs by more than 6%.
_RARE_KURTOSIS = 15.0
# Draws and a scan that differ in an sd by more than this share cannot both be trusted.
_SD_MISMATCH = 0.15
# An integral that gains this share in the last tenfold of the distance scanned has not converged.
_STILL_GROWING = 0.05
# An exponential, the most skewed of the usual shapes with one mode, comes to 0.4.
_SEPARATE_NEGENTROPY = 0.45
# A ridge that leaves its chord by this many sds, or changes its volume by this many nats.
_BEND_SDS, FUNNEL_NATS = 2.0, 1.5
_VISITED = 1e-4
_LAST_VARIANCE = 0.002
# The end of a line in which a neck is looked for.
_NECK_SHARE = 0.02
# Shares of the mass at an end of the line, and the rounding there, in sds of the others' scatter,
# at which a scan is about to lose its way. Some lose it early, and show none of the deepest mass.
_ROUNDING_LIMITS = ((MISSED_MASS / 3, 1e-8), (MISSED_MASS, 1e-10))


def within_reach(drawn: Array) -> tuple[float, float]:
    """The draws' range, doubled. A mode as wide as theirs lies behind at most 5 nats of valley."""
    return drawn.min() - np.ptp(drawn) / 2, drawn.max() + np.ptp(drawn) / 2


@dataclass(frozen=True)
class Holes:
    """The shares of mass and variance in gaps between draws, and the values in the worst gap."""

    mass: float
    variance: float
    low: float
    high: float
    draws: int
    is_rough: bool = False

    def exceed(self, factor: float = 1.0) -> bool:
        # Fewer draws have larger errors, which cover more.
        factor *= max(1.0, np.sqrt(_USUAL_DRAWS / self.draws))
        if self.is_rough and self.mass * self.variance < _ROUGH_SHIFT**2 * (1 - self.variance):
            return self.mass > factor * MISSED_MASS
        return self.mass > factor * MISSED_MASS or self.variance > factor * MISSED_VARIANCE


@dataclass(frozen=True, eq=False)
class Follower:
    label: str
    squares: Array


@dataclass(frozen=True, eq=False)
class Line:
    """What a scan of one unconstrained coordinate found.

    Attributes:
        label: The parameter's name in a summary.
        values: The parameter's own value in each cell of `table`.
        is_marginal: Whether the table counts every change of prior, not only this parameter's.
        cut_short: Which cells lie in the last tenfold of a distance that was the scan's limit.
        is_rigid: Whether the others' spread was held fixed. The table is then too low away from
            the draws that the scan started from.
        has_narrow_peak: Whether its prior has a peak much narrower than the new posterior.
            Small steps seldom get into such a peak, or out of it.
        may_lean: Whether it is rigid, and its prior is smooth over the width of the draws that it
            started from. Mass that it finds just beside the draws may then be its own error,
            which in a hierarchy reaches a few sds.
        follower: Another parameter, whose variance comes from a rare stretch of this line.
        has_neck: Whether it is a scale that pinches its children, and their spread was fitted.
        spike: The ends of the prior's spike, if it has one.
        is_oblique: Whether the new prior is on a function of several parameters, or a constraint
            ties it to others. The table is rough across such a ridge or wall, so only mass far
            from the draws counts.
        is_level_nearby: Whether the new prior favours no place near the draws more than the old.
        is_rough: Whether only means and central intervals are wanted, and no sds.
    """

    column: int
    label: str
    discrete: bool
    table: Table
    values: Array
    path: Path
    is_marginal: bool
    cut_short: Array
    spike: tuple[float, float] | None = None
    is_rigid: bool = False
    has_narrow_peak: bool = False
    may_lean: bool = False
    follower: Follower | None = None
    has_neck: bool = False
    is_oblique: bool = False
    is_level_nearby: bool = False
    is_rough: bool = False

    @cached_property
    def squares(self) -> Array:
        """Each cell's share of the variance, a follower's too, over its share of the mass."""
        if self.follower is None:
            return self._own_squares
        return (self._own_squares + self.follower.squares) / 2

    @cached_property
    def bounded_squares(self) -> Array:
        """Level where the table has no variance left. If it errs there, a tilt stays harmless."""
        order = np.argsort(-self.squares)
        beyond = np.cumsum((self.table.masses * self.squares)[order])
        return np.minimum(self.squares, self.squares[order[np.argmax(beyond > _LAST_VARIANCE)]])

    @cached_property
    def _own_squares(self) -> Array:
        masses = self.table.masses
        values = np.where(masses > 0, self.values, self.values[masses.argmax()])
        centred = values - masses @ values
        squares = np.square(centred / (np.abs(centred).max() or 1.0))
        return np.minimum(squares / max(masses @ squares, 1e-300), 1e100)

    @property
    def runs_off(self) -> bool:
        return bool(self.table.masses @ self.cut_short > _STILL_GROWING)

    @property
    def has_no_variance(self) -> bool:
        return bool((self.table.masses * self._own_squares) @ self.cut_short > _STILL_GROWING)

    @property
    def has_rare_variance(self) -> bool:
        """Whether the variance exists, but comes from too small a share of the mass."""
        kurtosis = self.table.masses @ self.squares**2
        return not self.has_no_variance and bool(kurtosis > _RARE_KURTOSIS)

    @property
    def is_awkward(self) -> bool:
        """Whether it has modes, spikes or tails that small steps would cover badly."""
        return self.has_odd_shape or self.has_rare_variance

    @property
    def has_odd_shape(self) -> bool:
        return self.table.negentropy > AWKWARD_NEGENTROPY or self.has_spike

    def in_spike(self, t: Array) -> Array:
        low, high = self.spike or (np.inf, -np.inf)
        return (low <= t) & (t <= high)

    @cached_property
    def has_spike(self) -> bool:
        """Whether particles will visit the prior's spike."""
        return bool(self.table.masses @ self.in_spike(self.table.middles) > _VISITED)

    @property
    def has_separate_parts(self) -> bool:
        """Whether even its bulk is far from a Gaussian, whatever its tails."""
        levels = self.table.cdf(self.table.middles)
        bulk = self.table.times((np.abs(levels - 0.5) < 0.49) + 1e-300)
        return bulk.negentropy > _SEPARATE_NEGENTROPY

    @cached_property
    def _bulk(self) -> Array:
        return self.table.ppf(np.linspace(0.01, 0.99, 9))

    @property
    def funnel_depth(self) -> float:
        """How much the others' log volume changes over the bulk of the mass."""
        return float(np.ptp(self.path.spread.log_volume(self._bulk)))

    @property
    def bends_the_others(self) -> bool:
        """Whether their ridge is curved, or a funnel, so that no one metric suits small steps."""
        t, centres = self._bulk, self.path.centre(self._bulk)
        chord = centres[0] + np.outer((t - t[0]) / (t[-1] - t[0]), centres[-1] - centres[0])
        bend = np.linalg.norm(self.path.spread.whiten(t, centres - chord), axis=1).max()
        return bool(bend > _BEND_SDS or self.funnel_depth > FUNNEL_NATS)

    @property
    def loses_digits(self) -> bool:
        """Whether much of the mass lies where the others scatter by little more than rounding."""
        shares, limits = np.tile(_ROUNDING_LIMITS, (2, 1)).T
        t = self.table.ppf(np.abs(shares - [0, 0, 1, 1]))
        rounding = np.spacing(self.path.centre(t)) * (-1) ** np.arange(len(self.path.rest))
        return bool((np.abs(self.path.spread.whiten(t, rounding)) > limits[:, None]).any())

    def holes(self, points: Array, ess: float = np.inf) -> Holes:
        """What draws at `points` (n, D) miss, whatever their weights.

        Where many of them have next to no weight, their `ess` says how wide a gap is by chance.
        """
        table, sites = self.table, np.unique(points[:, self.column])
        reach = 0.5 if self.discrete else 0.0
        starts, ends = np.append(-np.inf, sites + reach), np.append(sites - reach, np.inf)
        variances = table.times(self.squares + 1e-300)
        mass, variance = (part.cdf(ends) - part.cdf(starts) for part in (table, variances))
        if self.has_no_variance:
            variance = np.zeros(len(mass))
        distinct = len(points) if self.discrete else len(sites)
        chance = _HOLE_DRAWS / min(distinct, ess)
        hole = (mass > chance) | (variance > max(_HOLE_VARIANCE, 5 * chance))
        worst = np.argmax(mass / MISSED_MASS + variance / MISSED_VARIANCE)
        levels = table.cdf(starts[worst]) + mass[worst] * np.array([0.05, 0.95])
        low, high = np.sort(np.interp(table.ppf(levels), table.middles, self.values))
        return Holes(mass @ hole, variance @ hole, low, high, len(points), self.is_rough)

    def with_follower(
        self, values: Array, variances: Array, labels: Callable[[int], str]
    ) -> "Line":
        """`values` (cells, k) are the parameters' on the ridge, and `variances` their draws'."""
        masses = self.table.masses
        usable = (masses[:, None] > 0) & (np.abs(values) < 1e50)
        values = np.where(usable, values, values[masses.argmax()])
        squares = np.square(values - masses @ values) + np.maximum(variances, 1e-100)
        squares = np.nan_to_num(squares / (masses @ squares), nan=1.0)
        # Where a variance does not exist, no number of draws would cover it.
        exists = (masses * self.cut_short) @ squares < _STILL_GROWING
        kurtosis = np.where(exists, masses @ squares**2, 0)
        worst = int(kurtosis.argmax())
        if kurtosis[worst] < 2 * max(_RARE_KURTOSIS, masses @ self._own_squares**2):
            return self
        return replace(self, follower=Follower(labels(worst), squares[:, worst]))

    def is_short_of_neck(self, points: Array, ess: float) -> bool:
        """Whether draws with this `ess` visit an end of the line clearly too seldom."""
        below = self.table.cdf(np.quantile(points[:, self.column], [_NECK_SHARE, 1 - _NECK_SHARE]))
        chance = 3 * np.sqrt(_NECK_SHARE / ess)
        short = max(below[0], 1 - below[1]) > _NECK_SHARE + chance
        return self.has_neck and short and self.funnel_depth > FUNNEL_NATS

    def misjudges_variance(self, points: Array, weights: Array) -> bool:
        """Whether draws visit the rare stretch that gives the variance too seldom, or too often."""
        if self.is_rough or not (self.is_marginal and self.has_rare_variance):
            return False
        drawn = weights @ np.interp(points[:, self.column], self.table.middles, self.squares)
        return bool(abs(np.sqrt(drawn) - 1) > _SD_MISMATCH)

    def only_leans(self, points: Array) -> bool:
        """Whether its mass lies so near the draws that Markov chains would have gone there."""
        low, high = within_reach(points[:, self.column])
        beyond = self.table.masses * ((self.table.middles < low) | (self.table.middles > high))
        variance = 0.0 if self.has_no_variance else beyond @ self.squares
        holes = Holes(beyond.sum(), variance, low, high, len(points), self.is_rough)
        return (self.may_lean or self.is_oblique) and not holes.exceed()

    @property
    def extent(self) -> str:
        low, high = np.sort(np.interp(self._bulk[[0, -1]], self.table.middles, self.values))
        return f"{self.label} from about {low:.3g} to {high:.3g}"

    def describe(self, holes: Holes) -> str:
        share = f"{holes.mass:.0%} of its mass" if holes.mass >= MISSED_MASS else ""
        if holes.variance >= MISSED_VARIANCE:
            variance = f"{holes.variance:.0%} of its variance"
            if self.follower is not None:
                variance += f" and that of {self.follower.label}"
            share = " and ".join(filter(None, [share, variance]))
        return (
            f"The draws miss part of the new posterior of {self.label}: about {share}, most of all "
            f"between {holes.low:.3g} and {holes.high:.3g}."
        )
