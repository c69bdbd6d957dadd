"""Exponential tilting: f(x) exp(t x), normalised, stays within each of these families."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ..arrays import Array, Seed, as_floats, kish_ess
from ..distributions.laws import is_discrete, scipy_parameters
from .base import as_rows, sample_size, weighted_points

# The member of the family whose mean is m above `loc`, given the original's parameters.
_WITH_MEAN: dict[str, Callable[..., Any]] = {
    "norm": lambda m, loc, scale: stats.norm(loc + m, scale),
    "expon": lambda m, loc, scale: stats.expon(loc, m),
    "gamma": lambda m, a, loc, scale: stats.gamma(a, loc, m / a),
    "chi2": lambda m, df, loc, scale: stats.chi2(df, loc, m / df),
    "poisson": lambda m, mu, loc, scale: stats.poisson(m, loc),
    "bernoulli": lambda m, p, loc, scale: stats.bernoulli(m, loc),
    "binom": lambda m, n, p, loc, scale: stats.binom(int(n), m / n, loc),
    "geom": lambda m, p, loc, scale: stats.geom(1 / m, loc),
    "nbinom": lambda m, n, p, loc, scale: stats.nbinom(n, n / (n + m), loc),
}


class ExponentialTilt:
    """Independent frozen SciPy `distributions`, each tilted to have its entry of `means`.

    The families are norm, expon, gamma, chi2, poisson, bernoulli, binom, geom and nbinom.
    """

    def __init__(self, distributions: Sequence[Any], means: ArrayLike | None = None) -> None:
        families = [getattr(getattr(law, "dist", None), "name", None) for law in distributions]
        for index, family in enumerate(families):
            if family not in _WITH_MEAN:
                raise ValueError(
                    f"Input {index} ({family or type(distributions[index]).__name__}) cannot be "
                    f"tilted. The SciPy families that can: {', '.join(_WITH_MEAN)}."
                )
        self.distributions = tuple(distributions)
        own = [law.mean() for law in distributions]
        self.means = np.broadcast_to(as_floats(own if means is None else means, "means"), len(own))
        self._tilted = []
        for index, (law, mean) in enumerate(zip(distributions, self.means)):
            low, high = law.support()
            if not low < mean < high:
                raise ValueError(f"The mean of input {index} must lie in ({low}, {high}).")
            given = scipy_parameters(law)
            self._tilted.append(_WITH_MEAN[law.dist.name](mean - given["loc"], **given))

    @classmethod
    def fit(
        cls, x: ArrayLike, distributions: Sequence[Any], *, weights: ArrayLike | None = None
    ) -> "ExponentialTilt":
        """The cross-entropy solution: each mean is the weighted mean of the points (n, d).

        Shifts are shrunk towards their average as far as noise explains their scatter.
        """
        points, w = weighted_points(x, weights)
        points = as_rows(points, len(distributions))
        mean, sd = np.transpose([(law.mean(), law.std()) for law in distributions])
        z, ess = (points - mean) / sd, kish_ess(w)
        shifts = w @ z
        noise = (w @ np.square(z - shifts)).mean() / ess * max(len(sd) - 3, 0)
        scatter = np.square(shifts - shifts.mean()).sum()
        shifts -= min(1.0, noise / max(scatter, 1e-300)) * (shifts - shifts.mean())
        low, high = np.transpose([law.support() for law in distributions])
        # A mean on the edge of the support would leave the rest of it unsampled.
        return cls(
            distributions,
            np.clip(mean + sd * shifts, 0.99 * low + 0.01 * mean, 0.99 * high + 0.01 * mean),
        )

    def sample(self, n: int, rng: Seed = None) -> Array:
        n, rng = sample_size(n, len(self._tilted)), np.random.default_rng(rng)
        return np.column_stack([law.rvs(n, rng) for law in self._tilted]).astype(float)

    def logpdf(self, x: ArrayLike) -> Array:
        columns = zip(self._tilted, as_rows(x, len(self._tilted)).T)
        return np.sum([f.logpmf(c) if is_discrete(f) else f.logpdf(c) for f, c in columns], axis=0)
