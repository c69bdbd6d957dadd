"""A user's target, in any form, as the law that the array methods work with."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ..arrays import Array, as_points
from .laws import Law, Marginal, Samples, is_distribution, is_pymc, marginals_of, scipy_law


def as_law(
    target: Any, dimension: int, rng: np.random.Generator, weights: ArrayLike | None = None
) -> Law:
    """Read a distribution, a list of independent ones, samples, or (samples, weights)."""
    sequence = isinstance(target, list | tuple)
    law: Law
    if isinstance(target, Samples):
        law = target
    elif is_distribution(target) or (sequence and any(map(is_distribution, target))):
        if weights is not None:
            raise ValueError("target_weights apply to samples, but the target is a distribution.")
        if sequence:
            law = [marginals_of(as_law(part, 1, rng))[0] for part in target]
        else:
            law = _distribution_law(target, rng)
            if isinstance(law, list) and len(law) == 1:
                law = law * dimension
    elif isinstance(target, tuple) and len(target) == 2 and np.ndim(target[0]) and weights is None:
        law = Samples.of(*target)
    else:
        law = Samples.of(target, weights)
    found = len(law) if isinstance(law, list) else law.points.shape[1]
    if found != dimension:
        raise ValueError(
            f"The target has {found} dimensions but the draws have {dimension}. "
            f"Samples need shape (m, {dimension})."
        )
    return law


def points_and_law(
    x: Any, target: Any, rng: np.random.Generator, weights: ArrayLike | None = None
) -> tuple[Array, Law]:
    """The arguments of an array method. Tables are lined up by their columns' names."""
    if _has_names(x) or _has_names(target) or isinstance(target, stats.gaussian_kde):
        # Arrays need neither pandas nor xarray.
        from .columns_by_name import named_points, named_target

        x, names = named_points(x)
        target, weights = named_target(target, names, weights)
    points = as_points(x, "x")
    return points, as_law(target, points.shape[1], rng, weights)


def _has_names(values: Any) -> bool:
    if isinstance(values, np.ndarray):
        return values.dtype.names is not None
    return hasattr(values, "columns") or hasattr(values, "keys") or hasattr(values, "collect")


def _distribution_law(target: Any, rng: np.random.Generator) -> Law:
    if isinstance(target, Marginal):
        return [target]
    if is_pymc(target):
        # PyMC is loaded already, since the caller holds one of its objects.
        from .marginals import pymc_law

        return pymc_law(target, rng)
    return scipy_law(target, rng)


def as_marginals(target: Any, name: str, rng: np.random.Generator) -> list[Marginal]:
    """The independent elements of a distribution, with exact tails."""
    law = _distribution_law(target, rng) if is_distribution(target) else None
    if not isinstance(law, list) or any(part.atoms is not None for part in law):
        raise ValueError(
            f"{name} must be a univariate distribution with a CDF. For others, put them in a "
            "PyMC model and pass that."
        )
    return law
