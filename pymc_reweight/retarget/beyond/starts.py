"""Where to start climbing, to find the modes that no scan of one coordinate leads to."""

from collections.abc import Sequence

import numpy as np

from ...arrays import Array
from ...model.curves import curve_parameters
from ...model.prior_map import prior_draws
from ...model.unconstrained import Coordinates
from ...search.tables import Table, floored
from ...smc.cloud import APART, Cloud
from ...smc.particles import Evaluator
from .suspect import Suspect

# The starts put all suspects at one quantile of their new priors, or each at one of its own.
_SHARED_LEVELS = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
_RANDOM_STARTS = 8
# A fork that lies one sd off the old draws' centre is missed by all these pairs 2% of the time.
_PAIRS, _PAIR_REACH = 4, 2.0
# The elements of a longer vector are most often effects, and place no feature of a curve.
_LONGEST_VECTOR = 4
_MOST_TRIALS, _BEST_TRIALS = 4000, 8


def _quantiles(suspect: Suspect, levels: Array) -> Array:
    """Those of its new prior. A fine table for each element of a long vector would be slow."""
    grid = np.unique(suspect.lines.grid[:, suspect.element])
    found = Table.through(grid, floored(suspect.log_prior(grid))).ppf(levels)
    return np.round(found) if suspect.lines.discrete else found


def from_new_priors(suspects: Sequence[Suspect], coordinates: Coordinates, cloud: Cloud) -> Array:
    """For a mode that several changed parameters reach only together, as by a change of sign."""
    rng, count = np.random.default_rng(0), len(_SHARED_LEVELS) + _RANDOM_STARTS
    starts = cloud.points[rng.integers(len(cloud.points), size=count + 1)]
    for suspect in suspects:
        if not suspect.lines.discrete:
            column, own = suspect.column_in(coordinates), rng.uniform(0.02, 0.98, _RANDOM_STARTS)
            starts[:count, column] = _quantiles(suspect, np.append(_SHARED_LEVELS, own))
            starts[count, column] *= -1
    return starts


def around(old: Cloud, discrete: Array) -> Array:
    """Pairs on opposite sides of the old draws.

    Where the way to the new posterior forks, as for a loading that must grow with either sign, the
    two of a pair take different branches.
    """
    chosen = old.points[np.random.default_rng(0).integers(len(old.points), size=_PAIRS)]
    centre = old.points.mean(axis=0)
    starts = centre + _PAIR_REACH * np.vstack([chosen - centre, centre - chosen])
    return np.where(discrete, np.vstack([chosen, chosen]), starts)


def movable_features(coordinates: Coordinates) -> list[str]:
    """The parameters that could put a peak, a change point or a frequency elsewhere."""
    names = [n for n in curve_parameters(coordinates.graph) if n not in coordinates.scale_names]
    return [n for n in names if np.count_nonzero(coordinates.owners == n) <= _LONGEST_VECTOR]


def with_a_feature_moved(
    names: list[str],
    suspects: Sequence[Suspect],
    coordinates: Coordinates,
    cloud: Cloud,
    evaluate: Evaluator,
    allowance: int,
) -> Array:
    """The best of many draws in which one of `names` is from its prior, and one suspect is new."""
    rng, count = np.random.default_rng(0), min(_MOST_TRIALS, allowance)
    trials = cloud.points[rng.integers(len(cloud.points), size=count)]
    drawn = prior_draws(coordinates.graph, names, count, rng)
    elsewhere = coordinates.unconstrained(coordinates.constrained(trials) | drawn)
    chosen, ways = rng.integers(len(suspects), size=count), rng.integers(3, size=count)
    for rank, suspect in enumerate(suspects):
        # Under a vague prior few values have the right size, but the draw's own mirror image does.
        column, rows = suspect.column_in(coordinates), (chosen == rank) & (ways > 0)
        trials[(chosen == rank) & (ways == 0), column] *= -1
        trials[rows, column] = _quantiles(suspect, rng.uniform(0.01, 0.99, rows.sum()))
    columns = rng.choice(np.flatnonzero(np.isin(coordinates.owners, names)), count)
    places = np.arange(count), columns
    trials[places] = elsewhere[places]
    trials = trials[np.isfinite(trials).all(axis=1) & (cloud.beyond(trials)[places] > APART)]
    return (
        trials[np.argsort(-evaluate(trials).values[:, 0])[:_BEST_TRIALS]] if len(trials) else trials
    )
