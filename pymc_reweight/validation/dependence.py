"""Which slice of a variable each element of a term depends on, found by changing the variable.

Each probe changes the slices whose number has one bit set, or those that lack it. So the probes are
few, however long the variable.
"""

import numpy as np

from ..arrays import Array
from ..model.fit import Fit

NONE, SEVERAL = -1, -2
# A term may depend on a variable only at some values of the others, so several draws are tried.
_DRAWS = 6


def units_behind(fit: Fit, term: str, name: str, axis: int) -> Array:
    """For each element of the term, its one position along the variable's axis, NONE or SEVERAL."""
    function, rows = fit.graph.function(term), fit.spread_rows(2 * _DRAWS)
    values = fit.values({*function.input_names, name}, rows[::2])
    x, before = values[name], function(values)[0]
    if fit.graph.is_discrete(name):
        drawn = fit.values([name])[name]
        other = np.where(x < drawn.max(), drawn.max(), drawn.min())
    else:
        other = fit.values([name], np.resize(rows[1::2], len(x)))[name]

    def is_moved_by(chosen: Array) -> Array:
        where = np.expand_dims(chosen, tuple(k for k in range(x.ndim) if k != 1 + axis))
        with np.errstate(all="ignore"):
            after = function(values | {name: np.where(where, other, x)})[0]
        return np.asarray(~np.isclose(after, before, 1e-11, 1e-11).all(axis=0).ravel())

    positions = np.arange(x.shape[1 + axis])
    bits = 2 ** np.arange(max(int(positions[-1]).bit_length(), 1))
    by_set = np.array([is_moved_by(positions & bit > 0) for bit in bits])
    by_clear = np.array([is_moved_by(positions & bit == 0) for bit in bits])
    found = np.where((by_set != by_clear).all(axis=0), bits @ by_set, SEVERAL)
    return np.where((by_set | by_clear).any(axis=0), found, NONE)
