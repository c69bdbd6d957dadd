"""How far a derived quantity can go, which its prior draws alone may not show.

A difference of two probabilities ends at -1 and 1, yet its density fades long before. So the
parameters are pushed far out, to see where the quantity comes to rest.
"""

from collections.abc import Mapping

import numpy as np
from scipy import stats

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from .graph import ModelGraph, NoDensity
from .unconstrained import Coordinates

# Draws are stretched by each of these factors, about their centre in the unconstrained space.
_STRETCHES = (30.0, 1000.0)
_PROBES = 1024
# A quantity has come to rest if both stretches take it equally far, to within this share of the
# range that holds its central 90%.
_AT_REST = 0.01


def probed_reach(
    graph: ModelGraph, function: BatchedFunction, values: Mapping[str, Array], draws: Array
) -> Array:
    """The lower and upper end of each column of `draws`, in two rows. NaN where none shows.

    `values` are prior draws of the parameters, and `draws` is `function` of them.
    """
    reach = np.full((2, draws.shape[1]), np.nan)
    try:
        coordinates = Coordinates(graph, list(values))
    except NoDensity:
        return reach
    rows = slice(len(_STRETCHES) * _PROBES)
    with np.errstate(all="ignore"):
        points = coordinates.unconstrained({name: x[rows] for name, x in values.items()})
        usable = np.isfinite(points).all(axis=1) & np.isfinite(draws[rows]).all(axis=1)
        if usable.sum() < _PROBES:
            return reach
        probes = _probes(points[usable], draws[rows][usable], coordinates.discrete)
        try:
            near, far = (function(coordinates.constrained(x))[0] for x in probes)
        except Exception:
            # A user's own function may fail in any way at values so far from its prior.
            return reach
        tolerance = _AT_REST * np.ptp(np.quantile(draws[rows][usable], [0.05, 0.95], 0), axis=0)
        for side, sign in enumerate((-1, 1)):
            seen, first, last = (np.fmax.reduce(sign * x, axis=0) for x in (draws, near, far))
            rests = (last >= seen) & (np.abs(last - first) <= tolerance)
            reach[side, rests] = sign * np.maximum(first, last)[rests]
    # Adding 0 turns -0 into 0, for messages.
    return reach + 0.0


def _probes(points: Array, draws: Array, discrete: Array) -> list[Array]:
    """For each stretch, some of `points`, and the corners towards which each column rises."""
    centre = np.median(points, axis=0)
    ranks = [stats.rankdata(x, axis=0) - (len(x) + 1) / 2 for x in (draws, points)]
    corners = np.sign(ranks[0].T @ ranks[1]) * np.abs(points - centre).mean(axis=0)
    probes = []
    # Each stretch has its own points, or a ratio, which no stretch changes, would seem at rest.
    for stretch, own in zip(_STRETCHES, np.array_split(points, len(_STRETCHES))):
        offsets = np.vstack([own - centre, corners, -corners])
        unmoved = np.resize(own, offsets.shape)
        probes.append(np.where(discrete, unmoved, centre + stretch * offsets))
    return probes
