"""A log density stored by another program, which has its own coordinates and precision.

Such a program may transform other variables than PyMC does, or sample a hierarchy in its other
form. Either adds whole multiples of the logs of scales and of distances to bounds.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..model.fit import Fit
from ..model.rounded_draws import in_region, last_digit
from ..model.support import support_of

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


def rounding_allowance(fit: Fit, density: BatchedFunction, rows: Array, stored: Array) -> float:
    """How far rounding alone may have put the density at `rows` from the `stored` one."""
    rng, values = np.random.default_rng(0), fit.values(density.input_names, rows)
    steps, nudged = last_digit(stored), dict(values)
    # Sums in single precision lose a few digits more than their results show.
    allowance = float(np.median(steps)) * (16 if (stored == stored.astype("float32")).all() else 1)
    for name in (name for name, x in values.items() if x.dtype.kind == "f"):
        step = last_digit(given := fit.stored_values(name)[rows])
        x = values[name] + step * rng.choice([-0.5, 0.5], step.shape)
        support = support_of(fit.graph, name)
        nudged[name] = in_region(x, support, fit.values(support.parents, rows), given)
    with np.errstate(invalid="ignore"):
        changes = np.abs(density(nudged)[0] - density(values)[0])
    return allowance + 3 * float(np.quantile(np.nan_to_num(changes, posinf=0), 0.75))
