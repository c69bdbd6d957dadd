"""Scale the weights of cells of draws until each cell has its target mass."""

from collections.abc import Sequence

import numpy as np

from ..arrays import AllWeightsZero, Array


def rake(base: Array, margins: Sequence[tuple[Array, Array]]) -> Array:
    """The weights closest to `base` in relative entropy that meet each (cell of draw, masses).

    Deming and Stephan's iterative proportional fitting. One margin takes one pass.
    """
    weights = base / base.sum()
    for _ in range(500):
        worst = 0.0
        for cell, masses in margins:
            held = np.bincount(cell, weights, len(masses))
            worst = max(worst, np.abs(held - masses).sum())
            weights = (
                weights * np.divide(masses, held, out=np.zeros(len(held)), where=held > 0)[cell]
            )
            if not weights.any():
                raise AllWeightsZero("All weights are zero: no draw is allowed by every target.")
        if worst < 1e-9:
            break
    return weights / weights.sum()


def neighbourhoods(x: Array, size: int) -> Array:
    """A cell number for each row, with `size` or more near rows in a cell and ties together."""
    cell = np.zeros(len(x), dtype=int)
    scale = np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    pending, count = [np.arange(len(x))], 0
    while pending:
        rows = pending.pop()
        column = x[rows, np.argmax(np.ptp(x[rows], axis=0) / scale)]
        middle = np.median(column)
        low = column <= middle if middle < column.max() else column < middle
        if len(rows) >= 2 * size and low.any():
            pending += [rows[low], rows[~low]]
        else:
            cell[rows], count = count, count + 1
    return cell
