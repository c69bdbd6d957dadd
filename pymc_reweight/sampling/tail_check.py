"""Check importance draws against Markov chains that start from them.

A proposal's own draws never land in a thin curved tail that it misses, so its weights look healthy
while an sd comes out low. Chains drift into such a tail.
"""

import numpy as np

from ..arrays import Array
from ..model.unconstrained import LogDensity
from ..moves.bridge import Crossing, cross
from ..moves.particles import Evaluator
from ..proposals.base import Proposal
from ..reporting import Progress

_BUDGET = 2_000_000
# So few draws cannot measure a part of the posterior, and this share of a variance is 3% of an sd.
_FEW_DRAWS, _UNSEEN_VARIANCE = 3, 0.06


def chains_from(
    density: LogDensity, points: Array, logs: Array, rng: np.random.Generator, progress: Progress
) -> Crossing:
    """As many draws as `points`, which `logs` weight to the posterior, by chains from them."""
    evaluate = Evaluator(density, np.zeros(points.shape[1], dtype=bool), _BUDGET)
    start = np.zeros(len(points))
    return cross(evaluate, points, logs, start, (1, len(points)), rng, progress)


def misses_a_tail(density: LogDensity, proposal: Proposal, logs: Array, chains: Array) -> bool:
    """Whether the chains owe much of a variance to places where the proposal's draws are too few.

    Those are the places whose weight would be among the few largest of `logs`.
    """
    unseen = density(chains)[:, 0] - proposal.logpdf(chains) > np.sort(logs)[-_FEW_DRAWS:][0]
    values = density.coordinates.constrained(chains).values()
    x = np.hstack([chains, *(value.reshape(len(chains), -1) for value in values)])
    squares = np.square(x - x.mean(axis=0))
    return bool((unseen @ squares > _UNSEEN_VARIANCE * squares.sum(axis=0)).any())
