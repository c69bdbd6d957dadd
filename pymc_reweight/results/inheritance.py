"""The one place where an answer takes on the faults and noise of the draws that it started from."""

from dataclasses import replace

import numpy as np

from ..draws.source import APPROXIMATE, Draws
from .weighting import Weighting, stored_problems, stored_weighting

_MEND_THE_FIT = "Mend the fit first, with more tuning or another parameterisation."
_START_AGAIN = "Start again from the original fit."
_KEPT_ERRORS = "The errors of the approximation, such as ADVI, that the draws come from."


def inherit(weighting: Weighting, draws: Draws, moved: bool = False) -> Weighting:
    """`weighting`, with what it owes to `draws`. It is made from their weights unless `moved`."""
    if weighting.inherited is not None:
        return weighting
    before, convergence = stored_weighting(draws), draws.convergence
    faults = [*convergence.faults, *before.faults]
    if moved:
        # New weights can undo degenerate ones, and are judged afresh. Moves start from them.
        faults += stored_problems(draws)
    inherited = tuple(dict.fromkeys(faults))
    unchecked = (*convergence.unchecked, *before.unchecked, *weighting.unchecked)
    if draws.is_approximation and not moved and APPROXIMATE not in weighting.faults:
        # No fault, since a user's own weights may be meant to correct it.
        unchecked += (_KEPT_ERRORS,)
    next_step = _MEND_THE_FIT if convergence.faults else _START_AGAIN
    changed = weighting.settings.get("changed", ())
    weighting = replace(
        weighting,
        heavy_tails=tuple(x for x in before.heavy_tails if x.partition("[")[0] not in changed),
        inherited=inherited,
        unchecked=tuple(dict.fromkeys(unchecked)),
        next_step=next_step if inherited else weighting.next_step,
    )
    if not moved or weighting.method == "moment_match":
        # The other moves make new draws, whose efficiency they measure.
        weighting = replace(weighting, efficiency=min(weighting.efficiency, before.efficiency))
    if moved or before.replicates is None:
        # Moved draws have had the noise of every sample prior measured where they landed.
        return weighting
    own = weighting.log_ratios.ravel() if weighting.replicates is None else weighting.replicates
    earlier = before.replicates - np.where(draws.alive, draws.log_ratios, 0)
    return replace(weighting, replicates=own + earlier)
