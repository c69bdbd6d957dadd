"""A proposal for a target that differs from N(0, I) in a few unknown directions.

Every direction that is fitted to noise multiplies the estimator's variance, and small variances
compound over rounds. So a direction is used only once it stands out, and the rest stay at the base.
"""

from dataclasses import replace

import numpy as np

from ..arrays import Array, kish_ess
from .gaussian import LowRankGaussian
from .mixture import Cluster, Mixture, clusters
from .spectrum import Spectrum
from .surface import Surface

_MOST_CLUSTERED = 8


def fit_subspace(
    x: Array, w: Array, guide: Surface | Array, rank: int | str, rng: np.random.Generator
) -> tuple[Mixture, LowRankGaussian]:
    """A defensive mixture for weighted points, and the single Gaussian that describes them.

    The `guide` is the function's values, or orthonormal directions (d, k) that are known to matter.
    """
    basis, shrink, rest = _directions(x, w, guide, rank)
    frame = replace(LowRankGaussian.standard(x.shape[1]), base=rest.base)
    # A smaller base variance alone would leave the weights unbounded.
    unshrunk = replace(frame, base=max(frame.base, 1.0))
    if basis.shape[1] == 0:
        mixture = Mixture([frame]) if frame.base >= 1 else Mixture([frame, unshrunk], [9, 1])
        return mixture, replace(frame, spectrum=rest.spectrum)
    if isinstance(guide, Surface):
        basis = guide.sharpened(basis)
    y = x @ basis
    mean = w @ y
    y -= (1 - shrink) * mean
    # In the sample that found it, an eigenvector's variance looks smaller than it is.
    hidden = np.zeros(len(mean))
    hidden[len(mean) - rest.rank :] = rest.variances
    hidden = np.diag(np.maximum(hidden - w @ np.square(y - w @ y), 0))
    (whole,) = clusters(y, w, rng, 1)
    parts = clusters(y, w, rng) if len(mean) <= _MOST_CLUSTERED else [whole]
    close = [replace(part, covariance=_widened(part.covariance + hidden, 1.2)) for part in parts]
    loose = [replace(part, covariance=_floored(part)) for part in close]
    # A wide component about the origin bounds the weights, and finds regions on the far side.
    reach = 1 + (whole.mean @ whole.mean + np.trace(whole.covariance)) / len(mean)
    wide = Cluster(
        1.0, 0 * mean, np.eye(len(mean)) * (reach if len(mean) <= _MOST_CLUSTERED else 1)
    )
    # Clipped weights hide a long tail, so it has to be sampled to be found.
    far = replace(whole, covariance=_widened(whole.covariance + hidden, 9.0))
    # Equal shares for a part, since a rare one's share is the least certain.
    shares = np.array([0.8 * part.weight + 0.2 / len(parts) for part in parts])
    components = [part.within(frame, basis) for part in (*close, *loose, far)]
    components.append(wide.within(unshrunk, basis))
    mixture = Mixture(components, [*0.55 * shares, *0.3 * shares, 0.08, 0.07])
    single = whole.within(frame, basis)
    left = rest.spectrum.eigenvalues[rest.rank :] if rest.spectrum else np.empty(0)
    kept = Spectrum.of(single.variances, rest.base, x.shape[1], kish_ess(w))
    spectrum = replace(kept, eigenvalues=np.concatenate([kept.eigenvalues, left]))
    return mixture, replace(single, spectrum=spectrum)


def _directions(
    x: Array, w: Array, guide: Surface | Array, rank: int | str
) -> tuple[Array, Array, LowRankGaussian]:
    """An orthonormal basis, how much of the mean along each vector is signal, and the eigen-fit.

    The eigenvectors come last in the basis.
    """
    dimension = x.shape[1]
    if dimension <= 2:
        return np.eye(dimension), np.ones(dimension), LowRankGaussian.standard(dimension)
    basis, shrink = np.empty((dimension, 0)), []

    def is_narrow(direction: Array) -> bool:
        # Where the points spread widely, an eigenvector is the more accurate direction.
        along = x @ direction
        return bool(w @ np.square(along - w @ along) < 1.5)

    if not isinstance(guide, Surface):
        basis, shrink = guide, [1.0] * guide.shape[1]
    elif guide.trend is not None and is_narrow(guide.trend):
        basis, shrink = guide.trend[:, None], [1.0]
    direction, signal = _mean_outside(basis, x, w)
    if signal and is_narrow(direction):
        basis, shrink = np.column_stack([basis, direction]), [*shrink, signal]
    complement = np.linalg.qr(basis, mode="complete")[0][:, basis.shape[1] :]
    if not complement.size:
        return basis, np.array(shrink), LowRankGaussian.standard(dimension)
    wanted = rank if isinstance(rank, str) else max(0, min(rank, dimension) - basis.shape[1])
    fit = _eigen_fit(x @ complement, w, wanted)
    eigenvectors = complement @ fit.directions
    direction, signal = _mean_outside(np.hstack([basis, eigenvectors]), x, w)
    if signal:
        basis, shrink = np.column_stack([basis, direction]), [*shrink, signal]
    return np.hstack([basis, eigenvectors]), np.concatenate([shrink, np.ones(fit.rank)]), fit


def _mean_outside(basis: Array, x: Array, w: Array) -> tuple[Array, float]:
    """The direction of the mean outside `basis`, and James and Stein's factor; 0 if it is noise."""
    rest, freedom = x - x @ basis @ basis.T, len(basis) - basis.shape[1]
    mean = w @ rest
    noise = w**2 @ np.square(rest - mean).sum(axis=1)
    if not freedom or mean @ mean <= noise * (1 + 4 * np.sqrt(2 / freedom) + 4 / freedom):
        return mean, 0.0
    return mean / np.linalg.norm(mean), float(1 - noise / (mean @ mean))


def _eigen_fit(x: Array, w: Array, rank: int | str) -> LowRankGaussian:
    """With another base variance if the points ask for it, as skewed inputs or a ball do."""
    if x.shape[1] >= 8:
        fit = LowRankGaussian.fit(x, weights=w, rank=rank, base="fit")
        noise = 3 * np.sqrt(2 / (x.shape[1] * kish_ess(w)))
        # Noise that shrinks the base would compound over rounds, so that takes more evidence.
        differs = not min(1 - noise, 0.9) <= fit.base <= 1 + noise
        if differs and fit.rank < x.shape[1] / 2:
            return fit
        if 0.9 < fit.base < 1.1:
            return replace(fit, base=1.0)
    return LowRankGaussian.fit(x, weights=w, rank=rank)


def _widened(covariance: Array, factor: float) -> Array:
    """Variances times `factor`, or less in many directions, where the cost would compound."""
    return covariance * factor ** min(1, 2 / np.sqrt(len(covariance)))


def _floored(part: Cluster) -> Array:
    """A wider covariance, with a variance of at least 0.8 along the mean.

    The target's tail in that direction is the base's, so a variance under 1/2 would give weights of
    infinite variance.
    """
    covariance, length = _widened(part.covariance, 2.0), np.linalg.norm(part.mean)
    if length < 1e-6:
        return covariance
    along = part.mean / length
    return covariance + max(0.0, 0.8 - float(along @ covariance @ along)) * np.outer(along, along)
