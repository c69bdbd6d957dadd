"""The one place where an answer takes on the faults and noise of the draws that it started from."""

from dataclasses import replace

import numpy as np

from ..io.source import Draws
from .verdict import Diagnostics
from .weighting import Weighting, stored_diagnostics, stored_problems, stored_weighting

_MEND_THE_FIT = "Mend the fit first, with more tuning or another parameterisation."
_START_AGAIN = "Start again from the original fit."
_LEAVE_THE_APPROXIMATION = (
    "Sample the model, as with pm.sample or sample_importance(pilot=fit). change_prior does so by "
    "default. Weights that correct the approximation belong in as_fit(fit, log_weights=...)."
)


def verdict_on(draws: Draws) -> Diagnostics:
    """A result's own verdict, or that on a fit as it stands."""
    if draws.stored is None:
        return inherit(stored_weighting(draws), draws).diagnostics
    return stored_diagnostics(draws)


def lasting_faults(draws: Draws) -> tuple[str, ...]:
    """Those that any answer from `draws` would inherit, even one that moves them."""
    return *draws.convergence.faults, *stored_weighting(draws).faults, *stored_problems(draws)


def inherit(weighting: Weighting, draws: Draws, moved: bool = False) -> Weighting:
    """`weighting`, with what it owes to `draws`. It is made from their weights unless `moved`."""
    if weighting.inherited is not None:
        return weighting
    before, convergence = stored_weighting(draws), draws.convergence
    # The weights of `as_fit` are those that make the draws follow their model.
    approximate = () if moved or weighting.method == "given" else draws.approximation_faults
    # New weights can undo degenerate ones, and are judged afresh. Moves start from them.
    faults = lasting_faults(draws) if moved else (*convergence.faults, *approximate, *before.faults)
    inherited = tuple(dict.fromkeys(faults))
    unchecked = (*convergence.unchecked, *before.unchecked, *weighting.unchecked)
    next_step = _MEND_THE_FIT if convergence.faults else _START_AGAIN
    next_step = _LEAVE_THE_APPROXIMATION if approximate else next_step
    changed = weighting.settings.get("changed", ())
    still_heavy = [x for x in before.heavy_tails if x.partition("[")[0] not in changed]
    weighting = replace(
        weighting,
        heavy_tails=(*still_heavy, *weighting.heavy_tails),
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
