"""`reweight`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, Seed, as_floats
from ..draws.container import SAMPLE_DIMS, with_chain_and_draw
from ..draws.source import Draws, aligned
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
            `Weights`. A function of the draws' Dataset that returns one of these is the safest
            form for an earlier result, whose `posterior` and `weighted_draws` differ.
        group: The draws to weight: the posterior, else the prior. On an earlier result,
            "weighted_draws" states that the values line up with that group.
        smooth: Apply Pareto smoothing. The weights are diagnosed either way, and those of a
            smoothed result stay smoothed.
        random_seed: Seeds the resampling.

    Example:
        >>> new = reweight(idata, lambda d: xr.where(d["mu"] > 0, 0, -np.inf))  # doctest: +SKIP
    """
    draws = Draws.read(idata, group)
    if callable(log_weights):
        logs = _flat(log_weights(draws.dataset.copy()), draws)
    else:
        logs = _flat(log_weights, draws)
        if draws.stored is not None and group != "weighted_draws":
            logs = _on_weighted_draws(logs, draws)
    logs = checked_log_ratios(np.where(draws.alive, logs, -np.inf), "log_weights")
    weighting = Weighting(
        "reweight",
        (logs + draws.log_ratios).reshape(draws.shape),
        "Use more draws, or draws from a distribution closer to the target.",
        smooth=smooth or (draws.stored is not None and bool(draws.stored.attrs["smoothed"])),
    )
    revision = Revision({"tilted_by": "reweight"})
    return build_result(draws, weighting, revision, np.random.default_rng(random_seed))


def _flat(log_weights: Any, draws: Draws) -> Array:
    if isinstance(log_weights, Weights):
        log_weights = log_of(log_weights.values)
    if isinstance(log_weights, pd.Series) and set(log_weights.index.names) == set(SAMPLE_DIMS):
        log_weights = log_weights.to_xarray()
    if isinstance(log_weights, xr.DataArray) and {"draw", "sample"} & set(log_weights.dims):
        labelled = with_chain_and_draw(log_weights, "log_weights")
        if labelled.ndim > 2:
            raise ValueError(f"log_weights has the extra dims {labelled.dims[2:]}; sum over them.")
        log_weights = aligned(labelled, draws.dataset, "log_weights").values
    elif np.shape(log_weights) == (draws.count,) and draws.stored is None:
        original = draws.groups[draws.group]
        if "sample" in original.dims and "draw" not in original.dims:
            # Unstacking may reorder the draws, and the weights must follow.
            like = original["sample"]
            return _flat(like.copy(data=as_floats(log_weights, "log_weights")), draws)
    values = as_floats(log_weights, "log_weights")
    if values.shape not in (draws.shape, (draws.count,)):
        raise ValueError(
            f"log_weights has shape {values.shape}, but {draws.group!r} needs (chain, draw) = "
            f"{draws.shape} or ({draws.count},)."
        )
    return values.ravel()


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
