"""What a result keeps of the draws that it started from, and of its targets, for plots."""

from dataclasses import replace

import numpy as np
import xarray as xr

from ..arrays import Array
from ..io.container import SAMPLE_DIMS, with_chain_and_draw
from ..io.lazy import LARGEST_COPY_BYTES
from ..io.source import Draws
from ..weights.container import normalise

GROUP = "original_draws"
TARGET_LEVELS = np.arange(0.5, 1000) / 1000


def original_group(draws: Draws, moved: bool) -> xr.Dataset:
    """The weights that `draws` had and, if they have since moved, their smaller variables."""
    logs = draws.log_ratios if draws.stored is None else draws.stored["log_weight"].values
    names = [n for n in draws.names if moved and draws.dataset[n].nbytes <= LARGEST_COPY_BYTES / 8]
    group = draws.dataset[names].assign(
        original_log_weight=(SAMPLE_DIMS, logs.reshape(draws.shape))
    )
    labels = {dim: draws.dataset[dim] for dim in SAMPLE_DIMS if dim in draws.dataset.coords}
    return group.assign_coords(labels).drop_attrs(deep=False).assign_attrs(moved=int(moved))


def baseline_of(draws: Draws) -> tuple[Draws, Array] | None:
    """The draws and weights that a result started from; None for a sampler's."""
    if GROUP not in draws.groups:
        return None
    group = with_chain_and_draw(draws.groups[GROUP], GROUP)
    weights = normalise(group["original_log_weight"].values.ravel())
    if group.attrs["moved"]:
        return replace(draws, dataset=group), weights
    return draws, draws.in_order(weights)
