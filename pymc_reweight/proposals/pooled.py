"""A proposal for when there are few points to fit, and the directions that matter are known."""

import numpy as np

from ..arrays import Array
from .gaussian import LowRankGaussian
from .mixture import Mixture


def fit_pooled(x: Array, w: Array, ess: float, directions: Array) -> Mixture:
    """A defensive mixture for weighted points that are worth `ess` independent ones.

    Each of the orthonormal `directions` (d, k) has a mean and a variance, pooled with the others'.
    """
    y = x @ directions
    centre, variances = _moments(y, w, ess)
    mean, base = directions @ centre, 1.0
    if rest := (basis := np.linalg.qr(directions, mode="complete")[0][:, len(centre) :]).shape[1]:
        shift, spread = _moments(x @ basis, w, ess)
        mean = mean + basis @ shift
        base = spread.mean() if spread.mean() > 1 + 3 * np.sqrt(2 / (rest * ess)) else 1.0
    return Mixture(
        [
            LowRankGaussian(mean, directions, variances, base),
            LowRankGaussian(mean, directions, np.maximum(variances, 0.8), base),
            # The points may show only one side of a region that surrounds the origin.
            LowRankGaussian(0 * mean, directions, np.maximum(variances + centre**2, 1.0), base),
        ],
        [2, 2, 1],
    )


def _moments(y: Array, w: Array, ess: float) -> tuple[Array, Array]:
    if not y.size:
        return np.empty(0), np.empty(0)
    mean = _pooled(w @ y, (w @ np.square(y - w @ y)).mean() / ess)
    variances = np.maximum(w @ np.square(y - mean), 1e-4)
    ratios = np.exp(_pooled(np.log(variances), 2 / ess))
    return mean, ratios * variances.mean() / ratios.mean()


def _pooled(estimates: Array, noise: float) -> Array:
    """Shrink towards the average, and that towards 0, as far as noise explains the differences."""
    average, scatter = estimates.mean(), max(estimates.var(), 1e-300)
    # Repeated and unevenly weighted points are noisier than they seem.
    own = max(0.0, 1 - 2 * noise / scatter) * (estimates - average)
    return own + average * (average**2 > 6 * noise / len(estimates))
