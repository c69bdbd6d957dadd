"""The density of a prior that is known only by samples, and the noise that they leave in it.

The old prior's density is known exactly, so only the new one needs estimating. Methods that
estimate a ratio get a reference that is easy for them: the Gaussian that fits the whitened samples.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import stats
from scipy.linalg import hadamard
from scipy.special import ndtr, ndtri

from ..arrays import Array
from . import ratio_models
from .container import log_of
from .kernel_density import FOLDS, KernelDensity, folds_of, thinned
from .sample_set import SampleSet
from .sites import Sites
from .voronoi import nearest

FEWEST_SAMPLES = 2 * FOLDS

# Given whitened samples, returns a function (some of those samples, points) -> ratio to N(0, I).
Estimator = Callable[[Array], Callable[[Array, Array], Array]]


class SampleDensity:
    """A law estimated from samples (m, d): frequencies if `discrete`, else a smooth density.

    `given` says how many independent samples they are worth.
    """

    def __init__(self, samples: Array, given: SampleSet, discrete: bool = False) -> None:
        fewest = max(FEWEST_SAMPLES, 4 * samples.shape[1])
        if len(samples) < fewest:
            raise ValueError(f"{len(samples)} samples are too few; at least {fewest} are needed")
        self.samples, self.discrete, self.shortfall = samples, discrete, given.shortfall
        self._smooth = None if discrete else KernelDensity.fit(samples, size=given.size)

    def logpdf(self, x: Array) -> Array:
        return self._smooth.logpdf(x) if self._smooth else _log_frequency(self.samples, x)

    def logpdf_of_rows(self, x: Array) -> Array:
        """For points along the last axis of an array of any shape."""
        return self.logpdf(x.reshape(-1, self.samples.shape[1])).reshape(x.shape[:-1])

    def shifts(self, x: Array, method: str) -> Array:
        """What each of the `estimates` would add to the log prior."""
        return self.estimates(x, method) - self.logpdf(x)

    def describe_gap(self, name: str, share: str) -> str:
        return (
            f"The samples for {name!r} do not cover {share} of the new posterior. Give more "
            "samples, or a distribution."
        )

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self._smooth.sample(count, rng) if self._smooth else rng.choice(self.samples, count)

    def is_beyond(self, x: Array) -> Array:
        """Whether the density at each point is lower than at all but a few samples."""
        if self.discrete:
            return np.zeros(len(x), dtype=bool)
        log_jacobian = self._whitened(x)[1]
        outside = ((x < self.samples.min(axis=0)) | (x > self.samples.max(axis=0))).any(axis=1)
        return outside | (self.logpdf(x) - log_jacobian < self._lowest_level)

    def _whitened(self, x: Array) -> tuple[Array, Array]:
        assert self._smooth is not None
        return self._smooth.whitening.forward(x)

    @cached_property
    def _lowest_level(self) -> float:
        points = thinned(self.samples, 4096)
        return float(np.sort(self.logpdf(points) - self._whitened(points)[1])[3])

    def estimates(self, x: Array, method: str) -> Array:
        """Log densities (16, n): by all the samples, then by 15 balanced halves of them.

        The halves scatter about the first row as it does about the truth (McCarthy's balanced
        repeated replication).
        """
        fold = folds_of(self.samples)
        subsets = [self.samples[signs[fold] > 0] for signs in hadamard(FOLDS)]
        if self._smooth is None:
            return np.array([_log_frequency(subset, x) for subset in subsets])
        fits = [self._smooth, *(KernelDensity.fit(part, self._smooth) for part in subsets[1:])]
        if method == "kde":
            return np.array([fit.logpdf(x) for fit in fits])
        ratio = ESTIMATORS[method](self._whitened(self.samples)[0])
        rows = []
        for fit, subset in zip(fits, subsets):
            z, log_jacobian = fit.whitening.forward(x)
            reference = stats.norm.logpdf(z).sum(axis=1) + log_jacobian
            rows.append(reference + log_of(ratio(fit.whitening.forward(subset)[0], z)))
        return np.array(rows)


def _log_frequency(samples: Array, x: Array) -> Array:
    sites = Sites.of(np.vstack([samples, x]))
    counts = np.bincount(sites.of_draw[: len(samples)], minlength=len(sites.points))
    return log_of(counts[sites.of_draw[len(samples) :]] / len(samples))


def reference_points(dimension: int, count: int) -> Array:
    """A fixed quadrature rule for N(0, I)."""
    return ndtri(stats.qmc.Sobol(dimension, rng=0).random(count).clip(1e-9, 1 - 1e-9))


def _voronoi_quotient(z: Array) -> Callable[[Array, Array], Array]:
    """The samples' share of a coarse Voronoi cell over the reference's."""
    cells = int(0.6 * np.sqrt(len(z)))
    if z.shape[1] == 1:
        centres = np.unique(np.quantile(z, np.arange(0.5, cells) / cells))[:, None]
        expected = np.diff(ndtr((centres[1:, 0] + centres[:-1, 0]) / 2), prepend=0, append=1)
    else:
        centres, reference = thinned(z, cells), reference_points(z.shape[1], 2**16)
        expected = np.bincount(nearest(centres, reference)[1], minlength=cells) / len(reference)

    def ratio(samples: Array, points: Array) -> Array:
        share = np.bincount(nearest(centres, samples)[1], minlength=len(centres)) / len(samples)
        return (share / np.maximum(expected, 1e-6))[nearest(centres, points)[1]]

    return ratio


def _against_reference(model: Callable[[Array, Array], ratio_models.Tuned]) -> Estimator:
    def tuned(z: Array) -> Callable[[Array, Array], Array]:
        reference = reference_points(z.shape[1], 2048)
        return partial(model(reference, z)[0], reference)

    return tuned


ESTIMATORS: dict[str, Estimator] = {
    "wasserstein": _voronoi_quotient,
    "l2o": _against_reference(ratio_models.ridged_l2o),
    "kmm": _against_reference(ratio_models.mean_matching),
    "ulsif": _against_reference(ratio_models.least_squares),
    "kliep": _against_reference(ratio_models.likelihood),
}
