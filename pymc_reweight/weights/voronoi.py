"""Wasserstein weights (Rousset, Xu and Zitt, "Reducing variance by reweighting samples").

The cheapest way to carry a target onto fixed draws sends each point to its nearest draw. So each
draw's weight is the target's mass in its Voronoi cell, whichever power of the distance is the cost.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from ..arrays import Array, Seed, row_blocks
from ..distributions.conversion import points_and_law
from ..distributions.laws import Law, Marginal, marginals_of, samples_of
from ..threads import thread_count
from .container import Weights
from .coverage import announced, column_uncovered_mass, uncovered_mass
from .sites import Sites

# Above this many dimensions a KD-tree visits most points, and a matrix product is faster.
_TREE_DIMENSIONS = 10
_MOST_PAIRS = 10**11


def wasserstein(
    x: ArrayLike,
    target: Any,
    *,
    target_weights: ArrayLike | None = None,
    scale: bool = False,
    random_seed: Seed = None,
) -> Weights:
    """Minimise the Wasserstein distance from sum(w_i delta(x_i)) to `target` over the simplex.

    Exact in one dimension, and for samples. In several dimensions a distribution is represented
    by at least 32 quasi-random points for each draw. Tied draws share their weight.

    Args:
        x: Draws, shape (n,) or (n, d).
        target: A distribution, a list of d independent ones, or samples (m,) or (m, d).
        target_weights: Weights (m,) of the target's samples.
        scale: Measure each column in units of its spread, not in its own units.
        random_seed: Seeds the points that represent a distribution in several dimensions.

    Returns:
        Weights whose `distance` is the remaining W1 distance.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> from scipy import stats
        >>> np.asarray(pmr.weights.wasserstein([0.0, 0.2, 1.0], stats.uniform()))
        array([0.1, 0.5, 0.4])
    """
    rng = np.random.default_rng(random_seed)
    points, law = points_and_law(x, target, rng, target_weights)
    return announced(voronoi_weights(points, law, rng, scale=scale))


def voronoi_weights(x: Array, law: Law, rng: np.random.Generator, *, scale: bool) -> Weights:
    if x.shape[1] == 1:
        return _on_line(x[:, 0], marginals_of(law)[0])
    target = samples_of(law, rng, min(max(32 * len(x), 2**16), 2**22))
    sites = Sites.of(x)
    unit = spread(x) if scale else 1.0
    distance, cell = nearest(sites.points / unit, target.points / unit)
    mass = np.bincount(cell, target.weights, len(sites.points))
    remaining = float(distance @ target.weights)
    return Weights(
        sites.shared(mass),
        "wasserstein",
        uncovered_mass=uncovered_mass(x, law),
        _distance=lambda: remaining,
    )


def spread(x: Array) -> Array:
    """A positive scale for each column that heavy tails, ties and constants do not ruin."""
    low, high = np.quantile(x, [0.16, 0.84], axis=0)
    deviation = x.std(axis=0)
    return np.where(high > low, (high - low) / 2, np.where(deviation > 0, deviation, 1.0))


def nearest(sites: Array, points: Array) -> tuple[Array, Array]:
    """Distance to the nearest site, and its index, for each point."""
    if sites.shape[1] <= _TREE_DIMENSIONS:
        return KDTree(sites).query(points, workers=thread_count())
    if len(sites) * len(points) > _MOST_PAIRS:
        raise ValueError(
            f"In {sites.shape[1]} dimensions, draws x target points is above the limit of "
            f"{_MOST_PAIRS:,}. Thin the draws, or match the columns one by one."
        )
    centre = sites.mean(axis=0)
    sites, points = sites - centre, points - centre
    half_norms = np.square(sites).sum(axis=1) / 2
    blocks = row_blocks(len(points), len(sites))
    index = np.concatenate([(half_norms - points[b] @ sites.T).argmin(axis=1) for b in blocks])
    return np.linalg.norm(points - sites[index], axis=1), index


def _on_line(x: Array, marginal: Marginal) -> Weights:
    order = np.argsort(x)
    ordered = x[order]
    is_first = np.concatenate([[True], ordered[1:] != ordered[:-1]])
    sites = ordered if is_first.all() else ordered[is_first]
    mass = marginal.masses(sites[:-1] + np.diff(sites) / 2)
    if len(sites) < len(x):
        ties = np.diff(np.flatnonzero(is_first), append=len(x))
        mass = np.repeat(mass / ties, ties)
    weights = np.empty(len(x))
    weights[order] = mass
    return Weights(
        weights,
        "wasserstein",
        uncovered_mass=column_uncovered_mass(ordered, marginal),
        _distance=lambda: _line_distance(sites, marginal),
    )


def _line_distance(sites: Array, marginal: Marginal) -> float:
    """The target's mean distance to the nearest site."""
    nodes = marginal.nodes
    points = nodes.points[:, 0]
    right = np.searchsorted(sites, points).clip(0, len(sites) - 1)
    gaps = np.minimum(np.abs(sites[right] - points), np.abs(sites[(right - 1).clip(0)] - points))
    return float(gaps @ nodes.weights)
