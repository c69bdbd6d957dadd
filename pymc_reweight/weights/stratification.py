"""Post-stratification: the draws in each stratum share the target's mass there equally."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import AllWeightsZero, Array, Seed, as_points, require_count
from ..distributions.conversion import points_and_law
from ..distributions.laws import Law, Marginal, marginals_of, samples_of
from .container import Weights
from .coverage import announced, uncovered_mass
from .sites import Sites
from .voronoi import nearest, spread


def strata(
    x: ArrayLike,
    target: Any,
    *,
    strata: int | ArrayLike | None = None,
    target_weights: ArrayLike | None = None,
    random_seed: Seed = None,
) -> Weights:
    """The most even weights that give every stratum its target mass.

    An empty stratum passes its mass to the strata of the nearest draws. Draws outside the target's
    support get none.

    Args:
        x: Draws, shape (n,) or (n, d).
        target: A distribution, a list of d independent ones, or samples (m,) or (m, d).
        strata: The number of equally likely strata along each column, or their inner edges. The
            default is about sqrt(n) in all; in one dimension they are finer in the tails, and each
            value of a discrete target is one.
        target_weights: Weights (m,) of the target's samples.
        random_seed: Seeds the points that represent a distribution in several dimensions.

    Returns:
        Weights whose `distance` is the mass that empty strata passed on.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> from scipy import stats
        >>> np.asarray(pmr.weights.strata([-1.0, 0.5, 2.0], stats.norm(), strata=2))
        array([0.5 , 0.25, 0.25])
    """
    rng = np.random.default_rng(random_seed)
    points, law = points_and_law(x, target, rng, target_weights)
    return announced(strata_weights(points, law, strata, rng))


def strata_weights(x: Array, law: Law, strata: Any, rng: np.random.Generator) -> Weights:
    marginals = marginals_of(law)
    inside = np.all([in_support(column, part) for column, part in zip(x.T, marginals)], axis=0)
    if not inside.any():
        raise AllWeightsZero("All weights are zero: no draw lies where the target has mass.")
    live, edges = x[inside], [_edges(part, strata, x.shape) for part in marginals]
    if x.shape[1] == 1:
        mass, (cuts,) = marginals[0].masses(edges[0]), edges
        middles = marginals[0].ppf(np.clip(np.cumsum(mass) - mass / 2, 1e-15, 1 - 1e-15))[:, None]
        cell, target_cell = np.searchsorted(cuts, live[:, 0]), np.arange(len(mass))
    else:
        target = samples_of(law, rng)
        middles, mass = target.points, target.weights
        both = np.vstack([live, middles])
        cells = Sites.of(np.column_stack([np.searchsorted(e, c) for e, c in zip(edges, both.T)]))
        cell, target_cell = np.split(cells.of_draw, [len(live)])
    counts = np.bincount(cell, minlength=target_cell.max() + 1)
    if (empty := counts[target_cell] == 0).any():
        target_cell[empty] = cell[nearest(live / spread(live), middles[empty] / spread(live))[1]]
    values, moved = np.zeros(len(x)), float(mass[empty].sum())
    values[inside] = np.bincount(target_cell, mass, len(counts))[cell] / counts[cell]
    return Weights(
        values,
        "strata",
        {"strata": [len(cuts) + 1 for cuts in edges]},
        uncovered_mass=uncovered_mass(x, law),
        _distance=lambda: moved,
    )


def in_support(column: Array, marginal: Marginal) -> Array:
    before = np.nextafter(column, -np.inf)
    inside = (marginal.cdf(column) > 0) & (marginal.sf(before) > 0)
    if marginal.discrete and not (column % 1).any() and marginal.atoms is None:
        return inside & (
            marginal.cdf(column)
            - marginal.cdf(column - 1)
            + marginal.sf(column - 1)
            - marginal.sf(column)
            > 0
        )
    return inside


def _edges(marginal: Marginal, strata: Any, shape: tuple[int, ...]) -> Array:
    if np.ndim(strata):
        return np.unique(as_points(strata, "strata"))
    draws, dimension = shape
    if (
        strata is None
        and dimension == 1
        and marginal.discrete
        and len(marginal.nodes.points) < draws
    ):
        return marginal.nodes.points[:-1, 0]
    default = (
        np.sqrt(min(draws, marginal.size)) if dimension == 1 else (draws / 10) ** (1 / dimension)
    )
    count = max(2, int(default)) if strata is None else require_count(strata, "strata")
    if count > 2**20:
        raise ValueError(f"strata is {count:,}, above the limit of {2**20:,}. Use wasserstein.")
    levels = np.arange(1, count) / count
    if strata is None and dimension == 1:
        # Draws may reach much further than the target, and would share an end stratum equally.
        tails = 0.5 ** np.arange(1, np.log2(64 * draws / count)) / count
        levels = np.concatenate([tails, levels, 1 - tails])
    return np.unique(marginal.ppf(levels))
