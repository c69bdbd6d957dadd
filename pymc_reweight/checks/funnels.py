"""Find the funnels whose necks a sampler is likely to have missed.

NUTS tunes one step size, and cannot enter a region that is much narrower than those steps. Its
draws of a centred hierarchy are then biased, often with no divergence and a good R-hat.
"""

from collections.abc import Mapping

import numpy as np

from ..arrays import Array, row_blocks, working_rows
from ..model.effects import Effect
from ..model.fit import Fit
from ..model.support import support_of
from ..model.unconstrained import Coordinates
from ..weights.container import normalise
from ..weights.resampling import systematic_resample

# Leapfrog steps that are tuned to one width become unstable at about this share of it.
_NECK_WIDTH = 0.5
# Draws in a neck are too few, so even this share of them stands for mass that matters.
_NECK_SHARE = 0.01
_DRAWS = 1000


def missed_necks(fit: Fit, log_ratios: Array | float = 0.0) -> tuple[str, ...]:
    """A sentence for each funnel that matters under `log_ratios`, unless we drew it ourselves."""
    names = [n for n in fit.centrings if n not in fit.draws.history.get("centred", ())]
    return tuple(
        f"The draws may miss the neck of a funnel, where {name!r} narrows with "
        f"{_scales_of(fit.centrings[name].effect)}."
        for name in names
        if has_funnel(fit, name, log_ratios)
    )


def _scales_of(effect: Effect) -> str:
    return "its sds" if effect.is_cholesky else " or ".join(map(repr, sorted(effect.scale_names)))


def has_funnel(fit: Fit, name: str, log_ratios: Array | float = 0.0) -> bool:
    """Whether this is an effect whose neck has weight under `log_ratios`."""
    if (draws := fit.draws).is_prior or not (centring := fit.centrings.get(name)):
        return False
    names = [name, *sorted(centring.effect.parents)]
    if not all(fit.holds(each) and draws.is_quick_to_read(each) for each in names):
        return False
    region, parts = support_of(fit.graph, name).region, []
    count = working_rows(_DRAWS, int(np.prod(region.shape)))
    for logs in (draws.log_ratios, draws.log_ratios + log_ratios):
        rows = systematic_resample(normalise(logs), count, np.random.default_rng(0))
        values = fit.values(names, rows)
        parts.append(centring.widths_at(region.forward(values[name], {}), values))
    return any(_share_in_neck(*pair) > _NECK_SHARE for pair in zip(*parts))


def lost_to_rounding(
    coordinates: Coordinates, values: Mapping[str, Array], weights: Array
) -> tuple[str, ...]:
    """A sentence for each effect whose neck, in these draws, goes on beyond its digits."""
    centred = {n: each for n, each in coordinates.centrings.items() if each.effect.narrows}
    shares = dict.fromkeys(centred, 0.0)
    for block in row_blocks(len(weights) * bool(centred), len(coordinates.owners)):
        usual = coordinates.usual_values(some := {name: x[block] for name, x in values.items()})
        for name, centring in centred.items():
            shares[name] += weights[block] @ centring.is_near_rounding(usual[name], some)
    return tuple(
        f"The new posterior of {name!r} reaches into a funnel whose neck is narrower than "
        "rounding. Use a non-centred model, or integrate the effects out."
        for name, share in shares.items()
        if share > _NECK_SHARE / 2
    )


def _share_in_neck(sampled: tuple[Array, Array], weighted: tuple[Array, Array]) -> float:
    """Each is values and widths. Data that the widths leave out still show in the values' sd."""
    with np.errstate(all="ignore"):
        usual = np.fmin(np.median(sampled[1], axis=0), sampled[0].std(axis=0))
    return float((weighted[1] < _NECK_WIDTH * usual).mean(axis=0).max())
