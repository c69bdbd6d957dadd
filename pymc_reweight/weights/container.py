"""The immutable result of every weighting method."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, kish_ess


@dataclass(frozen=True, eq=False, repr=False)
class Weights:
    """Weights on n draws. `np.asarray(weights)` gives n values that sum to 1.

    Attributes:
        values: The weights, read-only.
        method: The method that made them.
        settings: The tuning that it used, such as the bandwidth.
        pareto_k: The tail shape of the raw ratios (`psis` only).
        log_mean: The log of the mean smoothed ratio before normalising (`psis` only).
        relative_efficiency: Effective over actual draws, given the chains' autocorrelation.
        gap: A bound on how far the solver's objective is above its optimum, as a share of it.
        converged: Whether the solver met its tolerance.
        uncovered_mass: The target's mass where there are no draws.
    """

    values: Array
    method: str
    settings: Mapping[str, Any] = field(default_factory=dict)
    pareto_k: float | None = None
    log_mean: float | None = None
    relative_efficiency: float = 1.0
    gap: float | None = None
    converged: bool = True
    uncovered_mass: float | None = None
    _distance: Callable[[], float] | None = None

    def __post_init__(self) -> None:
        values = np.maximum(self.values, 0.0)
        values /= values.sum()
        values.flags.writeable = False
        object.__setattr__(self, "values", values)

    @property
    def ess(self) -> float:
        """Kish's effective sample size, times the relative efficiency."""
        return self.relative_efficiency * kish_ess(self.values)

    @cached_property
    def distance(self) -> float | None:
        """The distance that remains to the target, in the method's own metric."""
        return None if self._distance is None else float(self._distance())

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(self.values, dtype=dtype, copy=copy is not False)

    def __len__(self) -> int:
        return len(self.values)

    def __getstate__(self) -> dict[str, Any]:
        # The closure cannot be sent to another process, but its value can.
        return {**self.__dict__, "distance": self.distance, "_distance": None}

    def __repr__(self) -> str:
        return f"Weights(method={self.method!r}, n={len(self)}, ess={self.ess:.1f})"


def normalise(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def log_of(weights: Array) -> Array:
    with np.errstate(divide="ignore"):
        return np.log(weights)
