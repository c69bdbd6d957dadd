"""The one result builder."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from ..io.container import SAMPLE_DIMS, container_like
from ..io.edits import with_ranges
from ..io.lazy import detached, resampled
from ..io.origin import without_densities
from ..io.source import HISTORY_ATTR, WEIGHTED, Draws, family_of, other_family
from ..reporting import warn
from ..weights.resampling import systematic_resample
from .baseline import GROUP, original_group
from .inheritance import inherit
from .weighting import Weighting


@dataclass(frozen=True)
class Revision:
    """What a change does to the groups, apart from weighting them.

    Attributes:
        history: Entries to add to the draws' record of what they now follow.
        groups: Replacements for groups, before resampling; None drops one.
        new_model: Draws of the other kind, prior or posterior, follow an old model and are dropped.
        moved: The draws are new points, so no other per-draw group belongs to them.
        attrs: New attributes for the container.
    """

    history: Mapping[str, Any] = field(default_factory=dict)
    groups: Mapping[str, xr.Dataset | None] = field(default_factory=dict)
    new_model: bool = False
    moved: bool = False
    attrs: Mapping[str, Any] = field(default_factory=dict)


def build_result(
    draws: Draws, weighting: Weighting, revision: Revision, rng: np.random.Generator
) -> Any:
    """The container for `weighting`. Warns if it is unreliable."""
    if draws.container is not None:
        weighting = inherit(weighting, draws, revision.moved)

    def as_given(data: Any) -> Any:
        """Draws that stayed where they were go back to the caller's order."""
        return draws.arrangement.undone(data) if draws.arrangement and not revision.moved else data

    shares = as_given(xr.DataArray(weighting.weights.values, dims="draw")).values
    index = systematic_resample(shares, draws.count, rng)
    main = revision.groups.get(draws.group)
    main = as_given(draws.dataset if main is None else main)
    # For draws that are taken out of the result, and so parted from its verdict.
    notes = {
        "faults": weighting.problems,
        "unchecked": weighting.unchecked,
        "heavy_tails": weighting.heavy_tails,
    }
    history = {**draws.history, **revision.history, **notes}
    main = main.assign_attrs({HISTORY_ATTR: json.dumps(history)})
    main = with_ranges(main, () if revision.moved else draws.edited(draws.names))
    per_draw, fixed = _sorted_groups(draws, revision)
    per_draw = {name: as_given(data) for name, data in per_draw.items()}
    coords = {dim: main[dim].variable.copy() for dim in SAMPLE_DIMS if dim in main.coords}

    def resample(variable: xr.Variable) -> xr.Variable:
        return (
            resampled(variable, index) if variable.dims[:2] == SAMPLE_DIMS else detached(variable)
        )

    groups = {
        name: _mapped(data, resample) for name, data in {draws.group: main, **per_draw}.items()
    }
    groups |= {name: _mapped(data, detached) for name, data in fixed.items()}
    groups["weighted_draws"] = _mapped(main, detached)
    groups["weights"] = as_given(weighting.to_dataset(draws.group, coords)).assign(
        resampling_index=(SAMPLE_DIMS, index.reshape(draws.shape))
    )
    if draws.container is not None:
        groups[GROUP] = _mapped(as_given(original_group(draws, revision.moved)), detached)
    # A later reweighting may revive draws that this resampling passed over.
    groups |= {WEIGHTED + name: _mapped(data, detached) for name, data in per_draw.items()}
    if not weighting.diagnostics.reliable:
        warn(weighting.diagnostics.advice)
    return container_like(draws.container, groups, revision.attrs)


def _sorted_groups(
    draws: Draws, revision: Revision
) -> tuple[dict[str, xr.Dataset], dict[str, xr.Dataset]]:
    """The groups that follow the resampling, and those that stay as they are."""
    per_draw, fixed = {}, {}
    for name, original in {**draws.groups, **revision.groups}.items():
        if original is None or name in (draws.group, "weights", "adaptation", GROUP):
            continue
        if name.startswith((WEIGHTED, "warmup_", "_warmup_")):
            continue
        if name in other_family(draws.group):
            if not revision.new_model:
                fixed[name] = original
        elif name not in family_of(draws.group) and not {"draw", "sample"} & set(original.dims):
            fixed[name] = original
        elif name in revision.groups:
            per_draw[name] = original
        elif name != "log_prior" and not revision.moved and (data := draws.companion(name)):
            if name.startswith("sample_stats"):
                data = without_densities(data)
            if data.data_vars:
                per_draw[name] = data
    if "adaptation" in revision.groups:
        fixed["adaptation"] = revision.groups["adaptation"]  # type: ignore[assignment]
    return per_draw, fixed


def _mapped(dataset: xr.Dataset, function: Callable[[xr.Variable], xr.Variable]) -> xr.Dataset:
    variables = {name: function(x) for name, x in dataset.data_vars.variables.items()}
    # A coordinate that describes single draws or chains would be wrong once they are resampled.
    tied = [
        n
        for n, c in dataset.coords.items()
        if n not in SAMPLE_DIMS and set(c.dims) & set(SAMPLE_DIMS)
    ]
    return xr.Dataset(
        variables, dataset.drop_vars(tied).coords.copy(deep=True), dict(dataset.attrs)
    )
