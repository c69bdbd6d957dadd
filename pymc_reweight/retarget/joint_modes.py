"""Modes that no scan of one coordinate finds, as when a whole vector changes sign.

They are looked for by climbing the new posterior's density from many starts.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..model.parts import layout_of
from ..model.unconstrained import Coordinates
from ..moves.particles import BudgetExhausted, Evaluator
from ..moves.peaks import missed_peak
from ..reporting import Findings
from ..threads import single_threaded_blas
from .suspects import Suspect

# The starts put all suspects at one quantile of their new priors, or each at one of its own.
_SHARED_LEVELS = np.array([0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98])
_RANDOM_STARTS = 8
# A fork that lies one sd off the old draws' centre is missed by all these pairs 2% of the time.
_PAIRS, _PAIR_REACH = 4, 2.0
# A fine table of a prior takes time in proportion to its variable's size, so only these get one.
_FINELY = 10
_UNCHECKED = Findings(unchecked=("Modes that several parameters reach only together.",))


def joint_modes(
    suspects: Sequence[Suspect],
    coordinates: Coordinates,
    evaluate: Evaluator,
    draws: Array,
    old: Array | None,
) -> Findings:
    """Climb from the new priors of `suspects`, and from around the `old` draws if these moved."""
    if not evaluate.has_gradient or evaluate.discrete.all():
        return _UNCHECKED if suspects else Findings()
    parts = [_from_priors(suspects, coordinates, draws)] if suspects else []
    starts = np.vstack(parts if old is None else [*parts, _around(old, evaluate.discrete)])
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            found = missed_peak(evaluate, draws, starts)
    except BudgetExhausted:
        return _UNCHECKED
    if found is None:
        return Findings()
    point, column = found
    name = str(coordinates.owners[column])
    values = coordinates.constrained(point[None])[name].ravel()
    element = min(int((coordinates.owners[:column] == name).sum()), len(values) - 1)
    label = layout_of(coordinates.graph, name).labels()[element]
    fault = (
        f"The draws miss a mode of the new posterior, where {label} is about {values[element]:.3g} "
        "and other parameters move with it."
    )
    return Findings((fault,))


def _from_priors(suspects: Sequence[Suspect], coordinates: Coordinates, draws: Array) -> Array:
    rng, count = np.random.default_rng(0), len(_SHARED_LEVELS) + _RANDOM_STARTS
    starts = draws[rng.integers(len(draws), size=count + 1)]
    for rank, suspect in enumerate(s for s in suspects if not s.lines.discrete):
        column, levels = suspect.column_in(coordinates), rng.uniform(0.02, 0.98, _RANDOM_STARTS)
        quantiles = suspect.prior_quantiles if rank < _FINELY else suspect.rough_prior_quantiles
        starts[:count, column] = quantiles(np.append(_SHARED_LEVELS, levels))
        starts[count, column] *= -1
    return starts


def _around(old: Array, discrete: Array) -> Array:
    """Pairs on opposite sides of the old draws. Where the way to the new posterior forks, as for a
    loading that must grow with either sign, the two of a pair take different branches.
    """
    chosen, centre = old[np.random.default_rng(0).integers(len(old), size=_PAIRS)], old.mean(axis=0)
    starts = centre + _PAIR_REACH * np.vstack([chosen - centre, centre - chosen])
    return np.where(discrete, np.vstack([chosen, chosen]), starts)
