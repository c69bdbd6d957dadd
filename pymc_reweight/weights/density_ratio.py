"""The density-ratio estimators that Amaral, Allaire and Willcox compare L2O with."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import AllWeightsZero, Array, Seed
from ..distributions.conversion import points_and_law
from ..distributions.laws import Samples, samples_of
from . import ratio_models
from .container import Weights
from .coverage import announced, uncovered_mass
from .resampling import evenly_resampled
from .rounding import is_continuous
from .sample_set import SampleSet
from .simplex_qp import require_affordable
from .sites import Sites
from .voronoi import spread

_FEWEST = 10


def kde(
    x: ArrayLike, target: Any, *, target_weights: ArrayLike | None = None, random_seed: Seed = None
) -> Weights:
    """Weights from the quotient of two kernel density estimates.

    Like `kmm`, `ulsif` and `kliep`, it is tuned by cross-validation and runs in bounded memory.

    Args:
        x: Draws, shape (n,) or (n, d).
        target: Samples (m,) or (m, d), or a distribution to take them from.
        target_weights: Weights (m,) of the target's samples.
        random_seed: Seeds the samples that represent a distribution.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> rng = np.random.default_rng(0)
        >>> x, target = rng.normal(0, 2, 2000), rng.normal(1, 1, 2000)
        >>> round(np.asarray(pmr.weights.kde(x, target, random_seed=1)) @ x)
        1
    """
    return _weights("kde", ratio_models.density_quotient, x, target, target_weights, random_seed)


def kmm(
    x: ArrayLike, target: Any, *, target_weights: ArrayLike | None = None, random_seed: Seed = None
) -> Weights:
    """Kernel mean matching: the simplex QP with a Gaussian kernel. Arguments as in `kde`.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> rng = np.random.default_rng(0)
        >>> x, target = rng.normal(0, 2, 2000), rng.normal(1, 1, 2000)
        >>> round(np.asarray(pmr.weights.kmm(x, target, random_seed=1)) @ x)
        1
    """
    return _weights("kmm", ratio_models.mean_matching, x, target, target_weights, random_seed)


def ulsif(
    x: ArrayLike, target: Any, *, target_weights: ArrayLike | None = None, random_seed: Seed = None
) -> Weights:
    """Unconstrained least-squares importance fitting. Arguments as in `kde`.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> rng = np.random.default_rng(0)
        >>> x, target = rng.normal(0, 2, 2000), rng.normal(1, 1, 2000)
        >>> round(np.asarray(pmr.weights.ulsif(x, target, random_seed=1)) @ x)
        1
    """
    return _weights("ulsif", ratio_models.least_squares, x, target, target_weights, random_seed)


def kliep(
    x: ArrayLike, target: Any, *, target_weights: ArrayLike | None = None, random_seed: Seed = None
) -> Weights:
    """Kullback-Leibler importance estimation. Arguments as in `kde`.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> rng = np.random.default_rng(0)
        >>> x, target = rng.normal(0, 2, 2000), rng.normal(1, 1, 2000)
        >>> round(np.asarray(pmr.weights.kliep(x, target, random_seed=1)) @ x)
        1
    """
    return _weights("kliep", ratio_models.likelihood, x, target, target_weights, random_seed)


def _weights(
    method: str,
    model: Callable[[Array, Array], ratio_models.Tuned],
    x: ArrayLike,
    target: Any,
    target_weights: ArrayLike | None,
    random_seed: Seed,
) -> Weights:
    rng = np.random.default_rng(random_seed)
    points, law = points_and_law(x, target, rng, target_weights)
    if method == "kmm":
        require_affordable(len(points), limit=100_000**2)
    if isinstance(law, Samples) and len(law.points) >= _FEWEST:
        law = _as_continuous(law, points)
    y = evenly_resampled(samples_of(law, rng, 2**13), 2**16)
    if min(len(points), len(y)) < _FEWEST:
        raise ValueError(f"{method} needs at least {_FEWEST} draws and {_FEWEST} samples.")
    varies = np.ptp(points, axis=0) > 0
    if not varies.any():
        raise ValueError("x is constant, so it has no density.")
    centre, scale = np.median(y, axis=0)[varies], spread(np.vstack([points, y]))[varies]
    # The folds then depend on the draws' values, and not on the order that they came in.
    order = np.argsort(Sites.of(points).of_draw, kind="stable")[
        np.random.default_rng(0).permutation(len(points))
    ]
    draws, y = (points[order][:, varies] - centre) / scale, (y[:, varies] - centre) / scale
    ratio, settings = model(draws, y)
    values = np.empty(len(points))
    values[order] = ratio(draws, y, draws)
    if not values.any():
        raise AllWeightsZero("All weights are zero: no draw lies where the target has mass.")
    return announced(Weights(values, method, settings, uncovered_mass=uncovered_mass(points, law)))


def _as_continuous(samples: Samples, x: Array) -> Samples:
    """The samples in an order fit for cross-validation, and unrounded where the draws are."""
    continuous = np.array([is_continuous(column) for column in x.T])
    found = SampleSet.of(samples.points, samples.weights, all(continuous))
    found = found.unrounded((x.min(axis=0), x.max(axis=0)), continuous)
    return Samples(found.points, found.weights, found.size)
