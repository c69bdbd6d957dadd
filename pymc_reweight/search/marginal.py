"""A parameter's whole marginal density, as a search found it, and what draws miss of it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.signal import find_peaks

from ..arrays import Array
from ..smc.regions import MISSED_MASS
from .tables import Table

# A gap between draws is a hole if it holds this many draws' worth of mass, which one in 160,000
# does by chance, or this share of the variance. A Gaussian's last gap holds about 0.3%.
_HOLE_DRAWS, _HOLE_VARIANCE = 12, 0.03
# Holes may hold this much of the variance. That moves an sd by 5%.
MISSED_VARIANCE = 0.1
_USUAL_DRAWS = 4000
# For a rough answer, a missed tail counts only if it would move the mean by this many sds.
ROUGH_SHIFT = 0.1
# The log of a half-normal variable is 0.13 nats from a Gaussian, and small steps cover it well.
_ODD_NEGENTROPY = 0.17
# Particles will visit a place with this much mass. A valley is this many nats below both sides.
VISITED, VALLEY = 1e-4, 2.0
# What a partial table leaves out can change the odds of two modes by very much.
_VISITED_IF_PARTIAL = 1e-30
# Above this kurtosis, the sd of 1,000 equally weighted draws errs by more than 6%.
RARE_KURTOSIS = 15.0
# An integral that gains this share in the last tenfold of the distance scanned has not converged.
_STILL_GROWING = 0.05
_LAST_VARIANCE = 0.002


@dataclass(frozen=True)
class Holes:
    """Gaps between `draws` draws, with the table's cumulative mass below each, and their shares."""

    below: Array
    masses: Array
    variances: Array
    draws: int
    is_rough: bool

    def matter(self, discount: Array | float = 1.0) -> bool:
        """Whether they do, if they hold only `discount` times what the table says."""
        mass, variance = (discount * self.masses).sum(), (discount * self.variances).sum()
        # Fewer draws have larger errors, which cover more.
        slack = max(1.0, np.sqrt(_USUAL_DRAWS / self.draws))
        if self.is_rough and mass * variance < ROUGH_SHIFT**2 * (1 - variance):
            variance = 0.0
        return bool(mass > slack * MISSED_MASS or variance > slack * MISSED_VARIANCE)

    @property
    def harms(self) -> Array:
        return self.masses / MISSED_MASS + self.variances / MISSED_VARIANCE

    def levels(self, count: int, rng: np.random.Generator) -> Array:
        """Random cumulative masses within the gaps that matter most."""
        gaps = rng.choice(len(self.masses), count, p=self.harms / self.harms.sum())
        return self.below[gaps] + rng.random(count) * self.masses[gaps]


@dataclass(frozen=True, eq=False, kw_only=True)
class Marginal:
    """A density of positions t, each of which stands for one of a parameter's values.

    Attributes:
        label: The parameter's name in a summary.
        values: The parameter's own value in each cell of `table`.
        cut_short: Which cells lie in the last tenfold of a distance that was the search's limit.
        favoured: Which cells the new prior favours so much more that a fit's draws may miss them.
        is_partial: Whether the table leaves out part of the change, such as others' spiky priors.
        is_rough: Whether only means and central intervals are wanted, and no sds.
    """

    label: str
    table: Table
    values: Array
    cut_short: Array
    favoured: Array | bool = True
    discrete: bool = False
    is_partial: bool = False
    is_rough: bool = False

    @cached_property
    def squares(self) -> Array:
        """Each cell's share of the variance that matters, over its share of the mass."""
        return self.own_squares

    @cached_property
    def bounded_squares(self) -> Array:
        """`squares`, capped in the far tail, so that a tilt is harmless if the table errs there."""
        order = np.argsort(-self.squares)
        beyond = np.cumsum((self.table.masses * self.squares)[order])
        cap = self.squares[order[np.argmax(beyond > _LAST_VARIANCE)]]
        return np.where(self.is_empty_at(self.table.middles), 0, np.minimum(self.squares, cap))

    def is_empty_at(self, t: Array) -> Array:
        """Where the table has next to nothing, a mode that it does not know of may lie."""
        return np.asarray(np.abs(self.table.cdf(t) - 0.5) > 0.5 - 1e-9)

    @cached_property
    def own_squares(self) -> Array:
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
        return bool((self.table.masses * self.own_squares) @ self.cut_short > _STILL_GROWING)

    @property
    def has_rare_variance(self) -> bool:
        """Whether the variance exists, but comes from too small a share of the mass."""
        kurtosis = self.table.masses @ self.squares**2
        return not self.has_no_variance and bool(kurtosis > RARE_KURTOSIS)

    @property
    def has_odd_shape(self) -> bool:
        return self.table.negentropy > _ODD_NEGENTROPY

    @cached_property
    def _modes(self) -> tuple[Array, Array]:
        """The first cell of each mode, and its mass."""
        t = self.table.middles
        logs = self.table.logpdf(np.round(t) if self.discrete else t)
        firsts = np.append(0, find_peaks(-logs, prominence=VALLEY)[0])
        return firsts, np.add.reduceat(self.table.masses, firsts)

    @property
    def _least_mass(self) -> float:
        return _VISITED_IF_PARTIAL if self.is_partial else VISITED

    @property
    def has_modes(self) -> bool:
        return bool(np.count_nonzero(self._modes[1] > self._least_mass) > 1)

    @property
    def levelled(self) -> Array:
        """The cells' masses, if each mode that may matter held the same."""
        firsts, masses = self._modes
        cells = np.diff(firsts, append=len(self.table.masses))
        return self.table.masses / np.repeat(np.maximum(masses, self._least_mass), cells)

    def holes(self, drawn: Array, ess: float = np.inf, margin: float = 0.0) -> Holes:
        """The gaps that draws at the positions `drawn` leave, further than `margin` from any.

        Where they are correlated or unevenly weighted, `ess` says how wide a gap is by chance.
        """
        table, sites, margin = self.table, np.unique(drawn), max(margin, 0.5 * self.discrete)
        starts = np.append(-np.inf, sites + margin)
        ends = np.maximum(np.append(sites - margin, np.inf), starts)
        variances = table.times(self.squares + 1e-300)
        mass, variance = (part.cdf(ends) - part.cdf(starts) for part in (table, variances))
        variance *= not self.has_no_variance
        chance = _HOLE_DRAWS / min(len(drawn if self.discrete else sites), ess)
        hole = (mass > chance) | (variance > max(_HOLE_VARIANCE, 5 * chance))
        return Holes(table.cdf(starts[hole]), mass[hole], variance[hole], len(drawn), self.is_rough)

    def favoured_in(self, holes: Holes) -> Array:
        """The `favoured` share of the mass of each, or of its variance if that is more."""
        masses, ends = self.table.masses, [holes.below, holes.below + holes.masses]
        levels = np.append(0, np.cumsum(masses))

        def within(cells: Array) -> Array:
            return np.diff(np.interp(ends, levels, np.append(0, np.cumsum(cells))), axis=0)[0]

        parts = masses, masses * self.squares
        shares = [within(part * self.favoured) / within(part) for part in parts]
        return np.nan_to_num(np.max(shares, axis=0), nan=1.0)

    def _values_at(self, levels: Array) -> Array:
        return np.sort(np.interp(self.table.ppf(levels), self.table.middles, self.values))

    @property
    def extent(self) -> str:
        low, high = self._values_at(np.array([0.01, 0.99]))
        return f"{self.label} from about {low:.3g} to {high:.3g}"

    def describe(self, holes: Holes) -> str:
        mass, variance, worst = holes.masses.sum(), holes.variances.sum(), holes.harms.argmax()
        low, high = self._values_at(holes.below[worst] + holes.masses[worst] * np.r_[0.05, 0.95])
        shares = [f"{mass:.0%} of its mass"] if mass >= MISSED_MASS else []
        if variance >= MISSED_VARIANCE:
            whose = "its" if self.squares is self.own_squares else "a tied parameter's"
            shares.append(f"{variance:.0%} of {whose} variance")
        return (
            f"The draws miss part of the new posterior of {self.label}: about "
            f"{' and '.join(shares)}, most of all between {low:.3g} and {high:.3g}."
        )
