"""Find the parameters whose variance a few extreme draws dominate, or that have none.

The sum of a variance's terms w (x - mean)^2 settles only if their tail's shape is below 1. Either
estimate of that shape alone errs too often: Hill's where the terms are spread widely, and the
Pareto fit where a small mode lies far out.
"""

import numpy as np

from ..arrays import Array
from ..weights.pareto import fit_tail

SHAPE_LIMIT = 1.0
# With this many terms, Hill's estimate misses a Cauchy tail once in 300 samples.
_HILL_TERMS = 20
# A Cauchy tail's 8 largest squares lie within a factor of 2 once in 5,000 samples. A mode's do.
_PLATEAU_TERMS, _PLATEAU_FACTOR = 8, 2.0
# With fewer draws, the largest 20 are no tail.
_FEWEST_DRAWS = 200


def variance_tail_shapes(centred: Array, weights: Array) -> Array:
    """For each column of `centred` (n, k), the shape of its variance terms' tail.

    This is Hill's estimate, lowered to that of a closer look where it passes the limit.
    """
    alive = weights > 0
    if alive.sum() < _FEWEST_DRAWS:
        return np.zeros(centred.shape[1])
    x = np.ascontiguousarray((centred if alive.all() else centred[alive]).T)
    terms = weights[alive] * np.square(x) + 1e-300
    top = np.log(np.sort(np.partition(terms, -_HILL_TERMS - 1)[:, -_HILL_TERMS - 1 :]))
    shapes = (top[:, 1:] - top[:, :1]).mean(axis=1)
    for column in np.flatnonzero(shapes > SHAPE_LIMIT):
        extremes = x[column, np.argsort(terms[column])[-_HILL_TERMS:]]
        plateau = top[column, -1] - top[column, -_PLATEAU_TERMS]
        if len(np.unique(extremes)) <= _HILL_TERMS / 4:
            # A rare value of a discrete variable.
            shapes[column] = 0.0
        elif plateau < np.log(_PLATEAU_FACTOR):
            shapes[column] = plateau
        else:
            shapes[column] = min(shapes[column], fit_tail(np.log(terms[column])).shape)
    return shapes
