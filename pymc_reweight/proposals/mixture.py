"""Mixtures: several modes or failure regions, and defensive components that bound the weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Seed, as_probabilities, kish_ess, require_count
from ..weights.container import log_of
from ..weights.resampling import systematic_resample
from .base import Proposal, sample_size, weighted_points
from .gaussian import LowRankGaussian

# Clusters are sought among this many of a single fit's most unusual directions.
_CLUSTER_DIMENSIONS = 12
_MOST_POINTS = 2500


class Mixture:
    """`components`, each any proposal, in the proportions `weights`."""

    def __init__(self, components: Sequence[Proposal], weights: ArrayLike | None = None) -> None:
        self.components = tuple(components)
        if not self.components:
            raise ValueError("A mixture needs at least one component.")
        self.weights = as_probabilities(weights, len(self.components), "weights")

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        components: int | str = "auto",
        random_seed: Seed = None,
    ) -> "Mixture":
        """Fit Gaussians that differ within the few directions where the points are not N(0, I).

        Args:
            x: Points (n, d).
            weights: Their weights (n,).
            components: How many, or "auto" to choose up to 8 by BIC.
            random_seed: Seeds the starts of expectation-maximisation.
        """
        points, w = weighted_points(x, weights)
        count = None if components == "auto" else require_count(components, "components")
        if count and count > (most := min(len(points), _MOST_POINTS)):
            raise ValueError(
                f"components is {count:,}, above the limit of {most:,} for these points."
            )
        single = LowRankGaussian.fit(points, weights=w)
        return split(single, points, w, np.random.default_rng(random_seed), count)

    def sample(self, n: int, rng: Seed = None) -> Array:
        rng = np.random.default_rng(rng)
        n = sample_size(n, self.components[0].sample(0, 0).shape[1])
        counts = rng.multinomial(n, self.weights)
        parts = [part.sample(k, rng) for part, k in zip(self.components, counts)]
        return np.vstack(parts)[rng.permutation(n)]

    def logpdf(self, x: ArrayLike) -> Array:
        logs = np.array([part.logpdf(x) for part in self.components])
        return np.logaddexp.reduce(logs + log_of(self.weights)[:, None], axis=0)

    def __repr__(self) -> str:
        return f"Mixture({list(self.components)}, weights={self.weights.round(3)})"


@dataclass(frozen=True)
class Cluster:
    weight: float
    mean: Array
    covariance: Array

    def logpdf(self, y: Array) -> Array:
        factor = np.linalg.cholesky(self.covariance)
        z = (y - self.mean) @ np.linalg.inv(factor).T
        return -np.einsum("ij,ij->i", z, z) / 2 - np.log(np.diag(factor)).sum()

    def within(self, frame: LowRankGaussian, basis: Array) -> LowRankGaussian:
        """`frame` with this cluster's moments along `basis`, which its directions must avoid."""
        variances, rotation = np.linalg.eigh(self.covariance)
        return replace(
            frame,
            mean=frame.mean + frame.scale * (basis @ self.mean),
            directions=np.hstack([basis @ rotation, frame.directions]),
            variances=np.concatenate([variances, frame.variances]),
        )


def split(
    single: LowRankGaussian, x: Array, w: Array, rng: np.random.Generator, count: int | None = None
) -> Mixture:
    """Divide `single`, a fit to the weighted points, into as many parts as they support."""
    dimension = x.shape[1]
    if dimension <= _CLUSTER_DIMENSIONS:
        basis, rest = np.eye(dimension), np.zeros(single.rank, dtype=bool)
    else:
        # Separate modes spread the points, so only directions of large variance can show them.
        widest = np.argsort(-single.variances)[:_CLUSTER_DIMENSIONS]
        basis, rest = single.directions[:, widest], ~np.isin(np.arange(single.rank), widest)
    found = clusters((x - single.mean) / single.scale @ basis, w, rng, count) if basis.size else []
    if len(found) < 2:
        return Mixture([single])
    frame = replace(single, directions=single.directions[:, rest], variances=single.variances[rest])
    return Mixture([part.within(frame, basis) for part in found], [part.weight for part in found])


def clusters(
    y: Array, w: Array, rng: np.random.Generator, count: int | None = None
) -> list[Cluster]:
    """A Gaussian mixture for weighted points in a few dimensions, grown until BIC objects."""
    if count != 1 and len(y) > _MOST_POINTS:
        rows, copies = np.unique(systematic_resample(w, _MOST_POINTS, rng), return_counts=True)
        y, w = y[rows], copies / _MOST_POINTS
    ess, dimension = kish_ess(w), y.shape[1]
    parameters = (dimension + 1) * (dimension + 2) / 2
    best, score = _expectation_maximisation(y, w, np.ones((1, len(y))))
    misses = 0
    for size in [count] if count else range(2, 9):
        if count is None and ess < 10 * size * (dimension + 1):
            break
        trials = [_expectation_maximisation(y, w, _seeded(y, w, size, rng)) for _ in range(2)]
        found, fit = max(trials, key=lambda trial: trial[1])
        penalty = (len(found) - len(best)) * (parameters * np.log(ess) / (2 * ess) + 0.01)
        if count or (len(found) > len(best) and fit - score > penalty):
            best, score, misses = found, fit, 0
        elif (misses := misses + 1) == 2:
            break
    return best


def _seeded(y: Array, w: Array, size: int, rng: np.random.Generator) -> Array:
    """Memberships (size, n) about k-means++ centres."""
    distances = [np.square(y - y[rng.choice(len(y), p=w)]).sum(axis=1)]
    for _ in range(size - 1):
        chance = w * (np.min(distances, axis=0) + 1e-300)
        distances.append(np.square(y - y[rng.choice(len(y), p=chance / chance.sum())]).sum(axis=1))
    return (np.argmin(distances, axis=0) == np.arange(size)[:, None]).astype(float)


def _expectation_maximisation(y: Array, w: Array, membership: Array) -> tuple[list[Cluster], float]:
    """The clusters and their mean log density, up to a constant."""
    centred, score = y - w @ y, -np.inf
    overall = centred.T * w @ centred + 1e-12 * np.eye(y.shape[1])
    for _ in range(30):
        found = []
        for share in (row * w for row in membership if row @ w > 1e-9):
            mean, ess = share @ y / share.sum(), kish_ess(share)
            scatter = (y - mean).T * (share / share.sum()) @ (y - mean)
            # A cluster of a few points borrows the overall spread, so it cannot collapse.
            borrowed = 1 / (1 + (ess / (y.shape[1] + 1)) ** 2)
            found.append(Cluster(share.sum(), mean, scatter + max(borrowed, 1e-9) * overall))
        logs = np.array([np.log(part.weight) + part.logpdf(y) for part in found])
        density = logs.max(axis=0) + np.log(np.exp(logs - logs.max(axis=0)).sum(axis=0))
        membership, gain, score = np.exp(logs - density), w @ density - score, float(w @ density)
        if gain < 2e-3 or len(found) == 1:
            break
    return found, score
