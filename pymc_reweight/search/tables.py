"""A density on a line as a table of cells, fine wherever it changes fast."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..arrays import Array

# Stands for a log density of -inf, where differences must stay numbers.
LOG_ZERO = -1e15
# A cell is halved while the log density changes by more than this across it or a neighbour.
_STEP = 0.2
# Cells this many nats below the heaviest cannot matter, even to a variance.
_NEGLIGIBLE = 30.0
_MOST_NODES, _MOST_HALVINGS = 6000, 50


@dataclass(frozen=True)
class Table:
    """`masses` (m,), which sum to 1, spread evenly between rising `edges` (m + 1,)."""

    edges: Array
    masses: Array

    @classmethod
    def through(cls, nodes: Array, logs: Array) -> "Table":
        masses = np.exp((cells := log_masses(nodes, logs)) - cells.max())
        return cls(nodes, masses / masses.sum())

    @cached_property
    def middles(self) -> Array:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def _levels(self) -> Array:
        return np.append(0, np.cumsum(self.masses))

    def cdf(self, t: Array) -> Array:
        return np.interp(t, self.edges, self._levels)

    def ppf(self, levels: Array) -> Array:
        return np.interp(levels, self._levels, self.edges)

    def logpdf(self, t: Array) -> Array:
        cell = np.clip(np.searchsorted(self.edges, t, side="right") - 1, 0, len(self.masses) - 1)
        return np.log(np.maximum(self.masses[cell], 1e-300) / np.diff(self.edges)[cell])

    def times(self, factors: Array) -> "Table":
        return Table(self.edges, self.masses * factors / (self.masses @ factors))

    @cached_property
    def negentropy(self) -> float:
        """The divergence from the Gaussian of the same mean and variance, in nats."""
        widths = np.diff(self.edges)
        centred = self.middles - self.masses @ self.middles
        variance = self.masses @ (centred**2 + widths**2 / 12)
        return float(
            np.log(2 * np.pi * np.e * variance) / 2 + self.masses @ self.logpdf(self.middles)
        )


def floored(logs: Array) -> Array:
    return np.where(np.isfinite(logs), np.maximum(logs, LOG_ZERO), LOG_ZERO)


def log_masses(nodes: Array, logs: Array) -> Array:
    """The log mass of each cell, if the log density runs straight between its nodes."""
    drop = np.maximum(np.abs(np.diff(logs)), 1e-9)
    return (
        np.maximum(logs[1:], logs[:-1]) + np.log(-np.expm1(-drop) / drop) + np.log(np.diff(nodes))
    )


def can_halve(nodes: Array) -> Array:
    return np.diff(nodes) > 1e-13 * np.abs(nodes[1:]) + 1e-200


def resolved(log_density: Callable[[Array], Array], nodes: Array) -> tuple[Array, Array]:
    """`nodes` with more between them where the density needs it, and the log density at each."""
    logs = floored(log_density(nodes))
    for _ in range(_MOST_HALVINGS):
        steps = np.pad(np.abs(np.diff(logs)), 1)
        # Equal ends may have a peak between them, which the next cells give away.
        steep = np.maximum(steps[1:-1], np.minimum(steps[:-2], steps[2:])) > _STEP
        highest = np.maximum(logs[1:], logs[:-1])
        bound = highest + np.log(np.diff(nodes))
        matters = (bound > bound.max() - _NEGLIGIBLE) & (highest > LOG_ZERO)
        split = np.flatnonzero(steep & matters & can_halve(nodes))
        split = np.sort(split[np.argsort(-bound[split])[: max(0, _MOST_NODES - len(nodes))]])
        if not len(split):
            break
        added = (nodes[split] + nodes[split + 1]) / 2
        logs = np.insert(logs, split + 1, floored(log_density(added)))
        nodes = np.insert(nodes, split + 1, added)
    return nodes, logs
