"""A kernel density estimate that keeps the samples' mean and covariance.

In whitened coordinates each kernel has width h, and its centre is pulled in by sqrt(1 - h^2) (Liu
and West). So h = 1 is a single Gaussian, and cross-validation can fall back on that in dimensions
where the samples show no more.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, row_blocks
from .whitening import Whitening

_BANDWIDTHS = np.concatenate([np.geomspace(0.02, 0.6, 15), [0.7, 0.8, 0.9, 1.0]])
_MOST_CENTRES = 4096
# In more dimensions, nearly every sample has a bin to itself.
_MOST_BINNED = 3
FOLDS = 16


@dataclass(frozen=True)
class KernelDensity:
    whitening: Whitening
    bandwidth: float
    centres: Array
    weights: Array

    @classmethod
    def fit(
        cls, samples: Array, like: "KernelDensity | None" = None, size: float | None = None
    ) -> "KernelDensity":
        """Fit to `samples`, which are worth `size` independent ones, tuned by cross-validation.

        With `like`, fit a replicate of it. Its kernel is narrower, so that the two differ by much
        of the smoothing bias as well as by noise.
        """
        whitening = Whitening.fit(samples, like.whitening if like else None)
        z = whitening.forward(samples)[0]
        size = size or len(z)
        bandwidth = 0.7 * like.bandwidth if like else _cross_validated_bandwidth(z, size)
        if like is None and z.shape[1] <= 3:
            # A posterior averages the density's noise but not its bias, so smooth less than is
            # best for the density itself. A few dimensions can afford that.
            bandwidth = (0.5 + 0.1 * z.shape[1]) * min(
                bandwidth, 1.5 * size ** (-1 / (z.shape[1] + 4))
            )
        return cls(whitening, bandwidth, *_centres(z, bandwidth))

    def logpdf(self, x: Array) -> Array:
        z, log_jacobian = self.whitening.forward(x)
        return log_mixture(z, self.centres, self.weights, self.bandwidth) + log_jacobian

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        centres = rng.choice(self.centres, count, p=self.weights)
        return self.whitening.backward(rng.normal(centres, self.bandwidth))


def folds_of(samples: Array) -> Array:
    """Runs of neighbours, so that MCMC output is split honestly; interleaved if it is sorted."""
    steps = np.diff(samples, axis=0)
    position = np.arange(len(samples))
    if ((steps >= 0).all(axis=0) | (steps <= 0).all(axis=0)).any():
        return position % FOLDS
    return position * FOLDS // len(samples)


def thinned(values: Array, most: int) -> Array:
    return values[np.linspace(0, len(values) - 1, min(most, len(values))).astype(int)]


def log_mixture(z: Array, centres: Array, weights: Array, bandwidth: float) -> Array:
    """Log density of a mixture of spherical Gaussians, in bounded memory."""
    z, centres = z / bandwidth, centres / bandwidth
    offsets = np.log(weights) - np.square(centres).sum(axis=1) / 2
    out = -np.square(z).sum(axis=1) / 2 - z.shape[1] * np.log(np.sqrt(2 * np.pi) * bandwidth)
    for rows in row_blocks(len(z), len(centres), 2**16):
        exponent = z[rows] @ centres.T + offsets
        peak = exponent.max(axis=1)
        exponent -= peak[:, None]
        # Exponentials that underflow are many times slower, and add nothing.
        np.maximum(exponent, -60, out=exponent)
        out[rows] += peak + np.log(np.exp(exponent, out=exponent).sum(axis=1))
    return out


def _centres(z: Array, bandwidth: float) -> tuple[Array, Array]:
    if bandwidth == 1:
        return np.zeros((1, z.shape[1])), np.ones(1)
    points, counts = _binned(z, bandwidth) if z.shape[1] <= _MOST_BINNED else (z, np.ones(len(z)))
    if len(points) > _MOST_CENTRES and z.shape[1] > 1:
        points = thinned(z, _MOST_CENTRES)
        counts = np.ones(len(points))
    return np.sqrt(1 - bandwidth**2) * points, counts / counts.sum()


def _binned(z: Array, bandwidth: float) -> tuple[Array, Array]:
    """Bins of a fraction of the bandwidth change the estimate by far less than its noise."""
    cells = np.round((4 if z.shape[1] == 1 else 2) * z / bandwidth).clip(-(2**19), 2**19 - 1)
    keys = cells.astype(np.int64) @ (2**20) ** np.arange(z.shape[1])
    _, cell, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.column_stack([np.bincount(cell, column) for column in z.T]) / counts[:, None], counts


def _cross_validated_bandwidth(z: Array, size: float) -> float:
    fold = folds_of(z) % 4
    splits = [(z[fold != k], thinned(z[fold == k], 1024)) for k in np.unique(fold)]

    def scores(h: float) -> Array:
        return np.concatenate([log_mixture(test, *_centres(fit, h), h) for fit, test in splits])

    gaussian = best = scores(1.0)
    chosen = 1.0
    for bandwidth in _BANDWIDTHS[-2::-1]:
        found = scores(bandwidth)
        if found.mean() > best.mean():
            best, chosen = found, float(bandwidth)
        elif found.mean() < best.mean() - 0.05:
            break
    gain = best - gaussian
    return chosen if gain.mean() > 1.5 * gain.std() / np.sqrt(min(len(gain), size)) else 1.0
