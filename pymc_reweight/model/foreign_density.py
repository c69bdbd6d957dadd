"""A log density stored by another program, which has its own coordinates and precision.

Such a program may transform other variables than PyMC does, or sample a hierarchy in its other
form. Either adds whole multiples of the logs of scales and of distances to bounds.
"""

from collections.abc import Callable, Mapping

import numpy as np

from ..arrays import Array
from .fit import Fit
from .support import support_of

# Values with more digits than this count as exact.
_MOST_DIGITS = 9
# A regression that leaves less than this share of the sd has found the cause.
_EXPLAINED = 0.05


def jacobian_terms(fit: Fit, values: Mapping[str, Array]) -> Array:
    """Columns of which another program's log Jacobian may be a sum, with whole coefficients."""
    columns = []
    for name, x in values.items():
        support = support_of(fit.graph, name)
        if not support.region.is_box:
            region = support.region
            columns.append(region.log_jacobian(region.forward(x, values), values))
        if support.surface is None:
            for bound in support.bounds(values):
                distance = np.where(np.isfinite(bound), np.abs(x - bound), 1.0)
                columns.append(np.log(np.maximum(distance, 1e-300)).reshape(len(x), -1).sum(axis=1))
            if x.dtype.kind == "f" and (x > 0).all() and np.isinf(support.bounds(values)[0]).all():
                # The other program may have a bound where the model has a Potential.
                columns.append(np.log(x).reshape(len(x), -1).sum(axis=1))
    count = len(next(iter(values.values())))
    terms = np.array([np.broadcast_to(column, count) for column in columns]).reshape(-1, count).T
    return terms[:, np.ptp(terms, axis=0) > 0]


def with_best_jacobian(density: Array, stored: Array, terms: Array) -> list[Array]:
    """`density` with the terms that bring it nearest to `stored`, and to minus that."""
    usable = np.isfinite(density) & np.isfinite(stored) & np.isfinite(terms).all(axis=1)
    if not terms.size or usable.sum() < terms.shape[1] + 4:
        return []
    centred = terms[usable] - terms[usable].mean(axis=0)
    gaps = np.column_stack([stored - density, -stored - density])[usable]
    coefficients = np.linalg.lstsq(centred, gaps - gaps.mean(axis=0))[0]
    return [density + terms @ np.round(column) for column in coefficients.T]


def differs_as_priors_do(values: Mapping[str, Array], gap: Array, jacobians: Array) -> bool:
    """Whether `gap` is a sum of simple functions of single variables.

    Further parameters in the other program would leave noise in it.
    """
    forms = (np.positive, np.square, np.abs, lambda x: np.log1p(np.square(x)))
    sums = [form(x).reshape(len(x), -1).sum(axis=1) for x in values.values() for form in forms]
    design, usable = np.column_stack([np.ones(len(gap)), jacobians, *sums]), np.isfinite(gap)
    if usable.sum() < 1.5 * design.shape[1] or not np.isfinite(design).all():
        return False

    def unexplained(columns: Array) -> float:
        return float(np.std(gap[usable] - columns @ np.linalg.lstsq(columns, gap[usable])[0]))

    return unexplained(design[usable]) < _EXPLAINED * unexplained(design[usable, :1])


def last_digit(x: Array) -> Array:
    """The step to which each value was rounded, if all were, by a file or by single precision."""
    x = np.where(np.isfinite(x), x, 0).astype(float)
    size = 10.0 ** np.floor(np.log10(np.where(x == 0, 1, np.abs(x))))
    for digits in range(_MOST_DIGITS):
        for step in (np.full(x.shape, 10.0**-digits), size * 10.0**-digits):
            if np.allclose(x / step, np.round(x / step), rtol=0, atol=1e-5):
                return step
    single = x.astype(np.float32)
    # Sums in single precision lose a few digits more than their results show.
    return 16.0 * np.abs(np.spacing(single)) if (single == x).all() else np.zeros(x.shape)


def rounding_allowance(
    density: Callable[[Mapping[str, Array]], Array], values: Mapping[str, Array], stored: Array
) -> float:
    """How far rounding alone may have put the density from the stored one."""
    rng, steps = (
        np.random.default_rng(0),
        {name: last_digit(x) for name, x in values.items() if x.dtype.kind == "f"},
    )
    allowance = float(np.median(last_digit(stored)))
    if any(step.any() for step in steps.values()):
        nudged = dict(values)
        for name, step in steps.items():
            nudged[name] = values[name] + step * rng.choice([-0.5, 0.5], step.shape)
        with np.errstate(invalid="ignore"):
            changes = np.abs(density(nudged) - density(values))
        allowance += 3 * float(np.quantile(np.nan_to_num(changes, posinf=0), 0.75))
    return allowance
