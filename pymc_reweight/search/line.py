"""What a scan of one unconstrained coordinate found."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..arrays import Array
from ..reporting import Findings
from ..smc.regions import MISSED_MASS
from .marginal import Marginal
from .profile import Path

# A ridge that leaves its chord by this many sds, or changes its volume by this many nats, bends.
_BEND_SDS, _FUNNEL_NATS = 2.0, 1.5
_VISITED = 1e-4
# Shares of the mass at an end of the line, and the rounding there, in sds of the others' scatter,
# at which a scan is about to lose its way. Some lose it early, and show none of the deepest mass.
_ROUNDING_LIMITS = ((MISSED_MASS / 3, 1e-8), (MISSED_MASS, 1e-10))


@dataclass(frozen=True, eq=False, kw_only=True)
class Line(Marginal):
    """The marginal of `column`, and the `path` that the other coordinates take along it.

    Attributes:
        spike: The ends of the prior's spike, if it has one.
        carries_all: Whether the path holds every other continuous coordinate.
        is_rigid: Whether the others' spread was held fixed. The table is then too low away from
            the draws that the scan started from.
        has_narrow_peak: Whether its prior has a peak much narrower than the new posterior.
            Small steps seldom get into such a peak, or out of it.
    """

    column: int
    path: Path
    spike: tuple[float, float] | None = None
    carries_all: bool = False
    is_rigid: bool = False
    has_narrow_peak: bool = False

    def in_spike(self, t: Array) -> Array:
        low, high = self.spike or (np.inf, -np.inf)
        return (low <= t) & (t <= high)

    @cached_property
    def has_spike(self) -> bool:
        """Whether particles will visit the prior's spike."""
        return bool(self.table.masses @ self.in_spike(self.table.middles) > _VISITED)

    @cached_property
    def bends_the_others(self) -> bool:
        """Whether their ridge is curved, or a funnel, so that no one metric suits small steps."""
        t, centres = self._bulk, self.path.centre(self._bulk)
        chord = centres[0] + np.outer((t - t[0]) / (t[-1] - t[0]), centres[-1] - centres[0])
        bend = np.linalg.norm(self.path.spread.whiten(t, centres - chord), axis=1).max()
        return bool(bend > _BEND_SDS or np.ptp(self.path.spread.log_volume(t)) > _FUNNEL_NATS)

    @property
    def loses_digits(self) -> bool:
        """Whether much of the mass lies where the others scatter by little more than rounding."""
        shares, limits = np.tile(_ROUNDING_LIMITS, (2, 1)).T
        t = self.table.ppf(np.abs(shares - [0, 0, 1, 1]))
        rounding = np.spacing(self.path.centre(t)) * (-1) ** np.arange(len(self.path.rest))
        return bool((np.abs(self.path.spread.whiten(t, rounding)) > limits[:, None]).any())

    def residuals(self, points: Array) -> Array:
        t, path = points[:, self.column], self.path
        return path.spread.whiten(t, points[:, path.rest] - path.centre(t))

    def colour(self, points: Array, z: Array) -> Array:
        return self.path.spread.colour(points[:, self.column], z)

    def colour_transposed(self, points: Array, gradients: Array) -> Array:
        return self.path.spread.colour_transposed(points[:, self.column], gradients)


@dataclass(frozen=True)
class Scans:
    """The lines that were scanned for one change, and what the scans could not settle.

    They may be `shared` with other changes, or `guided` by a surrogate.
    """

    lines: list[Line] = field(default_factory=list)
    findings: Findings = field(default_factory=Findings)
    is_shared: bool = False
    is_guided: bool = False
