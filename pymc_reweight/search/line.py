"""What a scan of one unconstrained coordinate found."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import expit

from ..arrays import Array
from ..reporting import Findings
from .marginal import RARE_KURTOSIS, VISITED, Marginal
from .profile import Path

# A ridge that leaves its chord by this many sds, or changes its volume by this many nats, bends.
_BEND_SDS, _FUNNEL_NATS = 2.0, 1.5
_LEVELS = expit(np.linspace(-12, 12, 100))


@dataclass(frozen=True, eq=False, kw_only=True)
class Line(Marginal):
    """The marginal of `column`, and the `path` that the other coordinates take along it.

    `spike` holds the ends of the prior's spike, if it has one. A line that `is_guided` by a
    surrogate is traced only roughly where its chains have been, and they know that part better.
    """

    column: int
    path: Path
    spike: tuple[float, float] | None = None
    is_guided: bool = False

    def in_spike(self, t: Array) -> Array:
        low, high = self.spike or (np.inf, -np.inf)
        return (low <= t) & (t <= high)

    @cached_property
    def has_spike(self) -> bool:
        """Whether particles will visit the prior's spike."""
        return bool(self.table.masses @ self.in_spike(self.table.middles) > VISITED)

    @cached_property
    def bends_the_others(self) -> bool:
        """Whether their ridge is curved, or a funnel, so that no one metric suits small steps."""
        t = self.table.ppf(np.array([0.01, 0.5, 0.99]))
        volumes = self.path.at(t)[1].sum(axis=1)
        return bool(self.path.bends(t)[0] > _BEND_SDS or np.ptp(volumes) > _FUNNEL_NATS)

    @cached_property
    def squares(self) -> Array:
        """Along a curved ridge, a mild tail of one parameter can be a long tail of another."""
        own, path, table = self.own_squares, self.path, self.table
        if self.is_partial or self.has_no_variance or not len(path.rest):
            return own
        t, masses = table.ppf((_LEVELS[1:] + _LEVELS[:-1]) / 2), np.diff(_LEVELS)
        centres, log_scales = path.at(t)
        scatter = np.square(path.spread.scale * np.exp(log_scales))
        squares = np.minimum(np.square(centres - masses @ centres) + scatter, 1e100)
        squares /= masses @ squares
        kurtosis = np.nan_to_num(masses @ squares**2)
        if kurtosis.max() < 2 * max(RARE_KURTOSIS, table.masses @ own**2):
            return own
        return (own + np.interp(table.middles, t, squares[:, kurtosis.argmax()])) / 2


@dataclass(frozen=True)
class Scans:
    """The lines that were scanned for one change, and what the scans could not settle."""

    lines: list[Line] = field(default_factory=list)
    findings: Findings = field(default_factory=Findings)
