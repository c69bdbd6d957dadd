"""`reweight`."""

from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array, Seed
from ..distributions.weight_columns import logs_from
from ..io.per_draw import per_draw
from ..io.source import Draws
from ..io.stray_weights import warn_of_stray_weights
from ..results.builder import Revision, build_result
from ..results.weighting import Weighting
from ..weights.container import Weights, log_of
from ..weights.pareto import checked_log_ratios


def reweight(
    idata: Any,
    log_weights: Any,
    *,
    group: str | None = None,
    smooth: bool = False,
    random_seed: Seed = None,
) -> Any:
    """Draws under your own log weights.

    Args:
        idata: An ArviZ container. The weights of an earlier result are multiplied in.
        log_weights: log(target / current density) up to a constant, with -inf for no weight: an
            array (chain, draw) or (chain * draw,), a DataArray, which is aligned by label, or a
            `Weights`. A boolean mask keeps the draws at which it is true. A function of the
            draws' Dataset that returns one of these is the safest form for an earlier result,
            whose `posterior` and `weighted_draws` differ.
        group: The draws to weight: the posterior, else the prior. On an earlier result,
            "weighted_draws" states that the values line up with that group.
        smooth: Apply Pareto smoothing. The weights are diagnosed either way, and those of a
            smoothed result stay smoothed.
        random_seed: Seeds the resampling.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> positive = pmr.reweight(idata, lambda draws: draws["effect"] > 0)
        >>> bool(positive["posterior"]["effect"].min() > 0)
        True
    """
    draws = Draws.read_as_given(idata, group)
    if callable(log_weights):
        # What it returns is in the order of the Dataset that it gets.
        logs = _flat(log_weights(draws.dataset.copy()), draws, None)
    else:
        logs = _flat(log_weights, draws, _as_given(draws))
        if draws.stored is not None and group != "weighted_draws":
            logs = _on_weighted_draws(logs, draws)
    logs = checked_log_ratios(np.where(draws.alive, logs, -np.inf), "log_weights")
    warn_of_stray_weights(draws, used=logs)
    logs = logs + draws.log_ratios
    draws = draws.rearranged(logs)
    weighting = Weighting(
        "reweight",
        draws.in_order(logs).reshape(draws.shape),
        "Use more draws, or draws from a distribution closer to the target.",
        smooth=smooth or (draws.stored is not None and bool(draws.stored.attrs["smoothed"])),
    )
    revision = Revision({"tilted_by": "reweight"})
    return build_result(draws, weighting, revision, np.random.default_rng(random_seed))


def _flat(log_weights: Any, draws: Draws, given: xr.Dataset | None) -> Array:
    if isinstance(log_weights, Weights):
        return log_of(per_draw(log_weights.values, draws.dataset, "log_weights", given)).ravel()
    values = per_draw(log_weights, draws.dataset, "log_weights", given, draws.places)
    return logs_from(values, getattr(log_weights, "name", None)).ravel()


def _as_given(draws: Draws) -> xr.Dataset:
    return draws.groups[draws.group] if draws.stored is None else draws.dataset


def _on_weighted_draws(logs: Array, draws: Draws) -> Array:
    """Log weights for the weighted draws, whichever group of a result they were computed from.

    Values computed from the resampled group are equal wherever it repeats a draw.
    """
    assert draws.stored is not None
    index = draws.stored["resampling_index"].values.ravel()
    repeats, equal = index[1:] == index[:-1], logs[1:] == logs[:-1]
    if not repeats.any() or equal.all() or not equal[repeats].all():
        return logs
    by_chance = equal[~repeats].mean() ** repeats.sum() if not repeats.all() else 1.0
    if by_chance > 1e-6 or draws.stored.attrs["draws"] != draws.count:
        raise ValueError(
            f"It is unclear whether log_weights line up with this result's {draws.group!r} or its "
            "'weighted_draws'. Pass a function of the draws, or group='weighted_draws'."
        )
    # Only resampled draws have a value, and their counts take the place of the old weights.
    total = np.full(draws.count, -np.inf)
    total[index] = logs + np.log(np.bincount(index)[index]) - draws.log_ratios[index]
    return total
