"""The draws of several targets in one pool, which then serves the targets between them.

Each draw is weighted as if it came from the mixture of all that were sampled. The mixture needs
their normalising constants, which the draws give by Vardi's equations, known in chemistry as MBAR.
What the targets share cancels, so none of this evaluates a likelihood.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import logsumexp

from ..arrays import Array, kish_ess
from ..weights.container import normalise
from .population import Population, has_heavy_tail, is_well_covered, thinned_by_weight

# Two samples that share no region count as sharing this many draws, so that errors stay finite.
_LEAST_OVERLAP = 1e-3
# No draw may weigh more than this many, of as many equal ones as are needed.
_HEAVIEST = 5.0


class Family:
    """Targets are known by their numbers. The first, whose draws start the pool, is number 0."""

    def __init__(self, first: Population, log_densities: Array) -> None:
        self._parts: list[Population] = []
        self._sampled: list[int] = []
        self._logs, self._constants = np.empty((len(log_densities), 0)), np.empty(0)
        self.add(0, first, log_densities)

    def add(self, target: int, population: Population, log_densities: Array) -> None:
        """Draws of `target`, with each target's own part of the log density (K, n) at them."""
        guess = 0.0
        if self._parts:
            # The log ratio of two constants lies between the typical log ratios of both samples.
            ends = self._logs[:, : len(self._parts[0].points)], log_densities
            with np.errstate(invalid="ignore"):
                guess = float(np.mean([np.nanmedian(x[target] - x[0]) for x in ends]))
        self._parts.append(population)
        self._sampled.append(target)
        self._logs = np.hstack([self._logs, log_densities])
        # Each sample counts for as much as it is worth.
        self._sizes = np.array([part.ess for part in self._parts])
        self._masses = np.concatenate([part.ess * part.weights for part in self._parts])
        self._solve(np.append(self._constants, np.nan_to_num(guess, posinf=0, neginf=0)))

    def _shares(self, constants: Array) -> tuple[Array, Array]:
        """Each sampled target's share (J, N) of the mixture at each draw, and the mixture's log."""
        logs = self._logs[self._sampled] + (np.log(self._sizes) - constants)[:, None]
        logs = np.where(self._masses > 0, logs, 0)
        shares = np.exp(logs - (top := logs.max(axis=0)))
        return shares / shares.sum(axis=0), top + np.log(shares.sum(axis=0))

    def _solve(self, start: Array) -> None:
        def loss(constants: Array) -> tuple[float, Array]:
            shares, mixture = self._shares(constants)
            value = self._masses @ (mixture - origin) + self._sizes @ (constants - start)
            return float(value), self._sizes - shares @ self._masses

        def information(constants: Array) -> Array:
            shares = self._shares(constants)[0]
            overlaps = shares * self._masses @ shares.T + _LEAST_OVERLAP
            return np.asarray(np.diag(overlaps.sum(axis=1) + _LEAST_OVERLAP) - overlaps)

        origin = self._shares(start)[1]
        found = minimize(loss, start, jac=True, hess=information, method="trust-exact", tol=1e-2)
        self._constants, self._is_solved = found.x, bool(np.abs(found.jac).max() < 0.1)
        self._mixed, self._mixture = self._shares(found.x)
        # Each row is what one independent error of the constants does to the log weights.
        curvatures, axes = np.linalg.eigh(information(found.x))
        self._errors = (axes / np.sqrt(curvatures)).T @ self._mixed

    def log_weights_for(self, log_densities: Array) -> Array:
        """Those of any target. Their exponentials sum to its normalising constant."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self._masses) + log_densities - self._mixture)

    def _log_weights(self, target: int) -> Array:
        return self.log_weights_for(self._logs[target])

    def log_ratio(self, target: int) -> tuple[float, float]:
        """That of its normalising constant over the first target's, and the error."""
        return self.log_ratio_of(self._log_weights(target), self._log_weights(0))

    def log_ratio_of(self, new: Array, old: Array) -> tuple[float, float]:
        """The same for any two targets, from their log weights."""
        change = normalise(new) - normalise(old)
        variance = np.sum(np.square(change) / np.maximum(self._masses, 1e-300))
        variance += np.sum(np.square(self._errors @ change))
        return float(logsumexp(new) - logsumexp(old)), float(np.sqrt(variance))

    def covers(self, target: int, log_factors: Array) -> bool:
        """Whether the pool has enough draws all over that target, times factors at each draw."""
        logs = np.where(self._masses > 0, self._log_weights(target) + log_factors, -np.inf)
        return is_well_covered(logs)

    def most_useful(self, targets: list[int]) -> int:
        """The one whose draws would add most: that which the pool now serves worst."""
        return min(targets, key=lambda k: kish_ess(normalise(self._log_weights(k))))

    def population(self, target: int, ess: float, rng: np.random.Generator) -> Population | None:
        """Draws of `target`, as many as the first sample, if the pool's are worth `ess` for it."""
        logs, first = self._log_weights(target), self._parts[0]
        if not (self._is_solved and np.isfinite(logs).any()):
            return None
        weights = normalise(logs)
        errors = self._errors - (self._errors @ weights)[:, None]
        # No mean errs by more than this share of its variance through the constants.
        unsure = np.square(errors).sum(axis=0) @ weights
        if 1 / kish_ess(weights) + unsure > 1 / ess or weights.max() > _HEAVIEST / ess:
            return None
        if has_heavy_tail(logs):
            return None
        count = len(first.points)
        rows, kept = thinned_by_weight(logs, count, rng)
        # The samples take turns. One after the other, they would look like drift.
        order = np.argsort(rows % count, kind="stable")
        rows, kept = rows[order], kept[order]
        points = np.empty_like(first.points)
        for k, part in enumerate(self._parts):
            points[rows // count == k] = part.points[rows[rows // count == k] % count]
        found = Population(points, kept, first.chains, log_ratio=self.log_ratio(target))
        found = replace(found, replicates=kept + np.sqrt(len(errors)) * errors[:, rows])
        return found if 1 / found.ess + unsure <= 1 / ess else None
