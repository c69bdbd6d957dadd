"""Telling values on a grid from continuous draws."""

import numpy as np
from scipy import ndimage

from ..arrays import Array


def is_on_grid(values: Array) -> bool:
    """Whether distinct, rising values have regular gaps. Those of continuous draws never do."""
    gaps = np.diff(values)
    if len(gaps) < 2:
        return len(gaps) == 1
    multiples = gaps / ndimage.minimum_filter1d(gaps, 9)
    # The least gap is a multiple of itself, which proves nothing.
    judged = np.sort(np.abs(multiples - np.round(multiples)))[(len(gaps) + 8) // 9 :]
    if (judged < 0.02).mean() > 0.7:
        return True
    # Rounded on another scale, such as the log, or to a step that the digits cannot hold.
    return len(gaps) > 5 and np.median(np.abs(np.diff(np.log(gaps)))) < 0.25


def is_grid(points: Array) -> bool:
    """Whether the rows list points of a grid, each once. With weights, they are then a law."""
    if points.shape[1] > 2 or not np.isfinite(points).all():
        return False
    is_each_once = len(np.unique(points, axis=0)) == len(points)
    return is_each_once and all(is_on_grid(np.unique(column)) for column in points.T)
