"""Eigenpairs of a covariance, ranked by l(v) = v - 1 - log v (El Masri, Morio and Simatos).

Against a standard normal base, fitting the variance v along an eigenvector lowers the
Kullback-Leibler divergence by l(v) / 2. So the best k directions are those of largest l, and small
variances count for more than large ones.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, kish_ess

_FOLDS = 5


def ell(variances: Array) -> Array:
    return variances - 1 - np.log(variances)


@dataclass(frozen=True)
class Spectrum:
    """Sample eigenvalues in falling order of l, and the range that noise alone would give them."""

    eigenvalues: Array
    base: float
    noise_band: tuple[float, float]

    @classmethod
    def of(cls, eigenvalues: Array, base: float, dimension: int, ess: float) -> "Spectrum":
        root = np.sqrt(dimension / ess)
        ranked = eigenvalues[np.argsort(-ell(eigenvalues / base))]
        # Marchenko and Pastur's law.
        return cls(ranked, base, (base * (1 - root) ** 2, base * (1 + root) ** 2))


def eigenpairs(centred: Array, w: Array) -> tuple[Array, Array]:
    """The covariance's non-zero eigenvalues, falling, with eigenvectors (d, r)."""
    root = np.sqrt(w / w.sum())[:, None] * centred
    wide = len(root) < root.shape[1]
    values, vectors = np.linalg.eigh(root @ root.T if wide else root.T @ root)
    kept = np.flatnonzero(values > 1e-13 * max(values[-1], 1e-300))[::-1]
    values, vectors = values[kept], vectors[:, kept]
    return values, root.T @ vectors / np.sqrt(values) if wide else vectors


def gap_rank(ranked_ell: Array) -> int:
    """The position of the largest drop in l."""
    return int(np.argmax(-np.diff(ranked_ell))) + 1 if len(ranked_ell) > 1 else len(ranked_ell)


def held_out_variances(centred: Array, w: Array, count: int) -> tuple[Array, Array]:
    """For the 1st to `count`-th eigenvector, the variance of points that did not help find it.

    Noise spreads a sample's eigenvalues, but leaves these at the base. Also gives their log error.
    """
    fold = np.arange(len(w)) * _FOLDS // len(w)
    squares = np.zeros((len(w), count))
    for k in np.unique(fold):
        training = centred[fold != k]
        centre = np.average(training, axis=0, weights=w[fold != k])
        vectors = eigenpairs(training - centre, w[fold != k])[1]
        if vectors.shape[1]:
            # A fold may have fewer eigenvectors, so they are paired off from both ends.
            position, spare = np.arange(count), count - vectors.shape[1]
            position = np.where(position < count / 2, position, position - spare)
            paired = vectors[:, position.clip(0, vectors.shape[1] - 1)]
            squares[fold == k] = np.square((centred[fold == k] - centre) @ paired)
    variances = np.maximum(w @ squares, 1e-300)
    observed = np.sqrt(w**2 @ np.square(squares - variances)) / variances
    return variances, np.maximum(observed, np.sqrt(2 / kish_ess(w)))


def stands_out(variances: Array, errors: Array, dimension: int) -> Array:
    """Which variances differ from 1 by more than the largest of `dimension` chance differences."""
    return 2 * ell(variances) / errors**2 > 2 * np.log(dimension) + 6
