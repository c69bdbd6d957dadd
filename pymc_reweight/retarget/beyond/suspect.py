"""A changed coordinate along which the priors alone cannot rule out new mass."""

from functools import cached_property

import numpy as np

from ...arrays import Array
from ...model.rounded_draws import TINY
from ...model.unconstrained import Coordinates
from ...proposals.gaussian import positive_scale
from ...search.tables import LOG_ZERO, Table, log_masses, resolved
from ...smc.cloud import has_modes
from ...weights.container import normalise
from .prior_lines import FARTHEST, HARMLESS_RATIO, NEGLIGIBLE_PRIOR, PriorLines

# The scan goes far beyond what the certificate counts, since a few more positions cost little.
_HOPELESS_PRIOR = 1000.0
# Below this, an old prior's log density leaves too few digits for the likelihood beside it.
_LOWEST_OLD_PRIOR = {"float64": -1e9, "float32": -1e4}
# The share of the new prior that may lie where the old one leaves too few digits.
_UNSEEN_PRIOR = 1e-3
# A value this close to its bound, relatively, has too few digits left for a density.
_SATURATION = 1e-9
# The even part of a scan covers all but this share of the prior at each end.
_EVEN_TAIL = 0.002
# A Laplace prior, however tight, is 0.07 nats from a Gaussian.
_SPIKE_NEGENTROPY = 0.1
# A spike is this many times as high as a Gaussian that is as wide as the draws.
_SPIKE_HEIGHT = 3.0
# A prior that still has mass this many sds of the draws away is taken to go on.
_OPEN_END = 1e5
_LEVEL_STRIDE = 10


class Suspect:
    """One coordinate and its priors, as a scan asks about them."""

    def __init__(self, lines: PriorLines, element: int) -> None:
        self.lines, self.element, self.label = lines, element, lines.labels[element]

    def column_in(self, coordinates: Coordinates) -> int:
        return int(np.argmax(coordinates.owners == self.lines.name)) + self.element

    def value(self, t: Array) -> Array:
        return self.lines.values_along(self.element, t)

    @cached_property
    def _unsaturated(self) -> tuple[float, float]:
        """The positions between which a value differs measurably from its bounds."""
        grid = self.lines.grid[:, self.element]
        values = self.value(grid)
        clear = np.ones(len(grid), dtype=bool)
        for bound in self.value(np.array([-1e3, 1e3])) if self.lines.region.is_box else ():
            if np.isfinite(bound) and bound in self.value(np.array([-2e3, 2e3])):
                clear &= np.abs(values - bound) > max(_SATURATION * abs(bound), TINY)
        if clear.all() or clear.sum() < 2:
            return -np.inf, np.inf
        return (-np.inf if clear[0] else grid[clear][0]), (np.inf if clear[-1] else grid[clear][-1])

    def logs(self, t: Array) -> Array:
        """The (new, old) log priors. Next to a bound, both run straight in the coordinate."""
        inside = np.clip(t, *self._unsaturated)
        logs = self.lines.logs_along(self.element, inside)
        if (rows := inside != t).any():
            beyond = t[rows] - inside[rows]
            further_in = self.lines.logs_along(self.element, inside[rows] - np.sign(beyond))
            with np.errstate(invalid="ignore"):
                logs[:, rows] += np.abs(beyond) * (logs[:, rows] - further_in)
        return np.where(np.isnan(logs), -np.inf, logs)

    def log_prior(self, t: Array) -> Array:
        return self.logs(t)[0]

    def is_favoured(self, t: Array) -> Array | bool:
        """Where the ratio of the priors is too far above its mean for the fit's draws to vouch."""
        if not (self.lines.change.is_of_priors and self.lines.change.has_weights):
            return True
        new, old = self.logs(t)
        return ~(new - old - self.lines.log_mean_ratio[self.element] < HARMLESS_RATIO)

    @cached_property
    def _draws(self) -> Array:
        return self.lines.points[:, self.element]

    @cached_property
    def _centre_and_width(self) -> tuple[float, float]:
        values = self.value(self._draws)
        centre = np.median(values)
        return float(centre), float(positive_scale(values.std(), centre))

    @cached_property
    def prior_level(self) -> float:
        """The new log prior at a typical draw."""
        return float(np.median(self.log_prior(self._draws[::_LEVEL_STRIDE])))

    @cached_property
    def _prior(self) -> tuple[Array, Array, tuple[bool, bool]]:
        """Nodes, the new log prior at each, and whether it still has mass beyond each end."""
        grid = np.union1d(self.lines.grid[:, self.element], [self._draws.min(), self._draws.max()])
        centre, width = self._centre_and_width
        distances = np.abs(self.value(grid) - centre)
        # The grid's unit is one mode's width, so among several it ends well short of the limit.
        grid, cut = (
            grid[distances < FARTHEST * width / 10],
            ~(distances[[0, -1]] < _OPEN_END * width),
        )
        nodes, logs = (
            self._on_whole_numbers(grid) if self.lines.discrete else resolved(self.log_prior, grid)
        )
        inside = np.flatnonzero((logs > self.prior_level - _HOPELESS_PRIOR) & (logs > LOG_ZERO))
        first, last = max(inside[0] - 1, 0), inside[-1] + 1
        return (
            nodes[first : last + 1],
            logs[first : last + 1],
            (
                cut[0] and inside[0] == 0,
                cut[1] and last == len(nodes),
            ),
        )

    def _on_whole_numbers(self, grid: Array) -> tuple[Array, Array]:
        nodes = np.union1d(grid, np.round(np.median(self._draws)) + np.arange(-500, 501))
        return nodes, np.maximum(self.log_prior(nodes), LOG_ZERO)

    @cached_property
    def nodes(self) -> Array:
        return self._prior[0]

    @cached_property
    def even(self) -> tuple[float, float]:
        low, high = self.prior_quantiles(np.array([_EVEN_TAIL, 1 - _EVEN_TAIL]))
        low, high = min(low, self._draws.min()), max(high, self._draws.max())
        return max(low, self.nodes[0]), min(high, self.nodes[-1])

    @cached_property
    def old_prior_reach(self) -> Array | None:
        """The nodes at which the old model can be scanned, if they hold the new prior."""
        nodes, logs, _ = self._prior
        lowest = _LOWEST_OLD_PRIOR.get(self.lines.change.new.free[self.lines.name].dtype, -1e9)
        usable = (self.logs(nodes)[1] > lowest) | (logs <= LOG_ZERO)
        # Only the stretch around the draws, since a scan visits all that lies between its ends.
        gaps = np.cumsum(~usable)
        usable &= gaps == gaps[np.abs(nodes - np.median(self._draws)).argmin()]
        lost = normalise(log_masses(nodes, logs)) @ ~(usable[1:] & usable[:-1])
        return None if lost > _UNSEEN_PRIOR else nodes[usable]

    def prior_quantiles(self, levels: Array) -> Array:
        return Table.through(*self._prior[:2]).ppf(levels)

    def cut_short(self, scanned: Array, t: Array) -> Array:
        """Which of `t` lie in the last tenfold of the range `scanned`, where the prior goes on."""
        nodes, _, open_ends = self._prior
        centre, width = self._centre_and_width
        level, found = self.prior_level, np.zeros(len(t), dtype=bool)
        for end, is_open in zip((0, -1), open_ends):
            reach = self.value(scanned[[end]])[0] - centre
            left_out = scanned[end] != nodes[end] and abs(reach) > 1e3 * width
            if (is_open or left_out) and self.log_prior(scanned[[end]]) > level - NEGLIGIBLE_PRIOR:
                found |= (self.value(t) - centre) / reach > 0.1
        return found

    @cached_property
    def spike(self) -> tuple[float, float] | None:
        """The ends of a peak in the prior that is narrow beside the draws, and stands on more."""
        if not self.lines.may_have_spikes or self.lines.discrete:
            return None
        nodes, logs, _ = self._prior
        prior, sd = Table.through(nodes, logs), self._draws.std() or self.lines.width[self.element]
        peak = prior.middles[np.argmax(prior.logpdf(prior.middles) - 1e3 * (prior.masses < 1e-12))]
        near = Table.through(nodes, logs - np.square((nodes - peak) / sd) / 2)
        density = np.log(_SPIKE_HEIGHT / (np.sqrt(2 * np.pi) * sd))
        if near.negentropy < _SPIKE_NEGENTROPY or near.logpdf(np.array(peak)) < density:
            return None
        outside = near.middles[near.logpdf(near.middles) < density]
        return outside[outside < peak].max(initial=-np.inf), outside[outside > peak].min(
            initial=np.inf
        )

    @cached_property
    def is_rugged(self) -> bool:
        """Whether it has a spike or modes, which small steps cannot cross."""
        if self.spike is not None or self.lines.has_modes[self.element]:
            return True
        if not self.lines.may_have_spikes or self.lines.discrete:
            return False
        quantiles = self.prior_quantiles(np.linspace(0.001, 0.999, 500))
        return bool(has_modes(quantiles[:, None])[0])
