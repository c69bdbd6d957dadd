"""The one stopping rule: run longer, at most doubling, until chains and their ends agree."""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from ..arrays import Array
from ..weights.autocorrelation import relative_efficiency, slowest_columns

# Shorter chains have no estimate of their autocorrelation.
SHORTEST = 8
# Chains that are each worth fewer draws than this may be caught in separate places.
_FEWEST_PER_CHAIN = 4.0
# Chains that need more sweeps than this for each effective draw are given up.
_SLOWEST = 128
# Chains that remember this much over half their length have a slow part, which the delay hides.
_MOST_MEMORY, _LONGEST_WITH_MEMORY = 0.05, 512


@dataclass(frozen=True)
class Mixing:
    """How `chains` chains have moved in `length` sweeps.

    Attributes:
        delay: The sweeps that the slowest feature takes for each effective draw.
        correlation: The largest of a feature from one sweep to the next.
        memory: The largest correlation of a feature over half of the length.
        drifts: Whether a mean or a spread differs between the chains' ends.
    """

    chains: int
    length: int
    delay: float
    correlation: float
    memory: float
    drifts: bool

    @classmethod
    def of(cls, series: Array, false_alarm: float) -> "Mixing":
        """`series` is (chain, sweep, feature), and its last feature is the log density.

        Chains that have arrived are taken to drift with the chance `false_alarm`.
        """
        bounded = standardised(series)
        # Kinetic energy ties the log density to its past, however well the positions mix.
        x = bounded[..., :-1]
        delay = max(1.0, 1 / float(relative_efficiency(x[..., slowest_columns(x)]).min()))
        correlation = slowest_correlation(x)
        memory = _memory(x, (1 + correlation) / (1 - correlation))
        return cls(len(x), x.shape[1], delay, correlation, memory, _drifts(bounded, false_alarm))

    @property
    def ess(self) -> float:
        return self.chains * self.length / self.delay

    @property
    def has_settled(self) -> bool:
        """Whether the chains have forgotten where they were, so that drawing can begin."""
        return not self.drifts and self.length >= _FEWEST_PER_CHAIN / 2 * self.delay

    @property
    def agrees(self) -> bool:
        has_forgotten = self.length >= _FEWEST_PER_CHAIN * self.delay and not self._remembers
        return has_forgotten and not self.drifts

    @property
    def _remembers(self) -> bool:
        return self.memory > _MOST_MEMORY

    @property
    def is_stuck(self) -> bool:
        return self.delay > _SLOWEST or (self._remembers and self.length >= _LONGEST_WITH_MEMORY)

    def more_sweeps(self, ess: float) -> int:
        """0 once each chain has gone everywhere, and together they are worth `ess`."""
        short = max(ess / self.chains, _FEWEST_PER_CHAIN) * self.delay - self.length
        short = self.length if self._remembers else short
        # The delay is uncertain until the chains are long, so a run at most doubles them.
        return int(np.clip(short + 1, max(2, self.length / 10), self.length)) if short > 0 else 0


def standardised(series: Array) -> Array:
    """Bounded too, so that a long tail does not decide."""
    centred = series - series.mean(axis=(0, 1))
    return np.clip(centred / np.maximum(centred.std(axis=(0, 1)), 1e-300), -4, 4)


def slowest_correlation(x: Array) -> float:
    """The largest at lag one in standardised series, less what chance adds to a maximum."""
    variances = x.var(axis=(0, 1))
    jumps = np.square(np.diff(x, axis=1)).mean(axis=(0, 1))[variances > 0]
    found = 1 - jumps / (2 * variances[variances > 0])
    chance = np.sqrt(np.log(x.shape[2]) / (x.shape[0] * (x.shape[1] - 1)))
    return float(np.clip((found - chance * (1 - found**2)).max(initial=0), 0, 0.99))


def _memory(x: Array, delay: float) -> float:
    """Less what chance adds to the largest, if the series have this `delay` and no slower part."""
    half, centred = x.shape[1] // 2, x - x.mean(axis=(0, 1))
    products = (centred[:, :half] * centred[:, -half:]).mean(axis=(0, 1))
    chance = np.sqrt(2 * np.log(10 * x.shape[2]) * min(1.0, delay / half) / len(x))
    return float((products / np.maximum(x.var(axis=(0, 1)), 1e-9)).max() - chance)


def _drifts(series: Array, false_alarm: float) -> bool:
    """A t test of the first third against the last, in which each chain is one observation."""
    third = series.shape[1] // 3
    early, late = (
        np.hstack([part.mean(axis=1), np.abs(part).mean(axis=1)])
        for part in (series[:, :third], series[:, -third:])
    )
    change = late - early
    error = np.maximum(change.std(axis=0, ddof=1), 1e-3) / np.sqrt(len(change))
    limit = -stdtrit(len(change) - 1, false_alarm / (2 * change.shape[1]))
    return bool((np.abs(change.mean(axis=0)) > limit * error).any())
