"""How much of a target lies where there are no draws.

No weights can put mass there. It lands on the nearest draw instead, and the weights may still look
healthy, so neither ESS nor Pareto k is the test for it.
"""

from typing import Any

import numpy as np

from ..arrays import Array
from ..distributions.laws import Law, Marginal, marginals_of
from ..reporting import warn
from .container import Weights

# The gaps on each side of a hole that give the draws' spacing there, to about a fifth.
_NEIGHBOURS = 25
# Draws that are sparser than this beside the target's own do not excuse larger holes still.
_MOST_SPARSE = 3


def tolerable_mass(draws: float) -> float:
    """Draws from the target itself leave about 2 / n beyond their range; 10 / n is not chance."""
    return max(0.01, 10 / draws)


def uncovered_mass(x: Array, law: Law) -> float:
    """The largest uncovered mass among the columns of `x`."""
    return max(
        column_uncovered_mass(np.sort(column), marginal)
        for column, marginal in zip(x.T, marginals_of(law))
    )


def column_uncovered_mass(ordered: Array, marginal: Marginal) -> float:
    """Target mass beyond the sorted draws, and in holes between them too heavy to be chance."""
    if marginal.discrete and not (ordered % 1).any():
        nodes = marginal.nodes
        missing = nodes.weights[~np.isin(nodes.points[:, 0], ordered)]
        # Values too many and too light for the draws to visit each one act as a continuum.
        if len(missing) == 0 or missing.max() > 1 / len(ordered):
            return float(min(missing.sum(), 1.0))
    beyond = marginal.cdf(np.nextafter(ordered[:1], -np.inf))[0] + marginal.sf(ordered[-1:])[0]
    # Any hole that matters holds one of these quantiles, so only their gaps need measuring.
    right = np.unique(np.searchsorted(ordered, marginal.ppf(np.arange(0.5, 200) / 200)))
    right = right[(right > 0) & (right < len(ordered))]
    holes = marginal.cdf(np.nextafter(ordered[right], -np.inf)) - marginal.cdf(ordered[right - 1])
    heavy = holes > 1.5 * tolerable_mass(min(len(ordered), marginal.size))
    for k in np.flatnonzero(heavy):
        heavy[k] = holes[k] > 1.5 * tolerable_mass(_draws_near(ordered, right[k], marginal))
    return float(min(beyond + holes[heavy].sum(), 1.0))


def _draws_near(ordered: Array, right: int, marginal: Marginal) -> float:
    """How many draws from the target itself would be as dense as these are beside a hole.

    Draws that are wider than the target are sparser within it, and leave larger holes by chance.
    """
    sides = ordered[max(right - 1 - _NEIGHBOURS, 0) : right], ordered[right:][: _NEIGHBOURS + 1]
    spacing = min(np.ptp(marginal.cdf(side[[0, -1]])) for side in sides) / _NEIGHBOURS
    return len(ordered) / float(np.clip(spacing * len(ordered), 1, _MOST_SPARSE))


def convergence_problem(weights: Weights) -> str | None:
    if weights.converged:
        return None
    settings: Any = weights.settings
    return (
        f"The {weights.method} solver stopped at an optimality gap of {weights.gap:.2g}, above "
        f"its tolerance of {settings['tol']:.2g}. Raise max_iter or the ridge."
    )


def announced(weights: Weights) -> Weights:
    """Warn about faults that make the weights useless whatever they are used for."""
    if problem := convergence_problem(weights):
        warn(problem)
    limit = max(0.05, tolerable_mass(len(weights)))
    if (weights.uncovered_mass or 0) > min(limit, 0.5):
        warn(
            f"The draws do not cover {weights.uncovered_mass:.1%} of the target's mass (limit "
            f"{min(limit, 0.5):.1%}). Use draws from a wider distribution."
        )
    return weights
