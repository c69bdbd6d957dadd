"""Results for draws that a sampler made from nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ..io.source import Draws
from ..proposals.gaussian import LowRankGaussian
from .builder import Revision, build_result
from .weighting import Weighting


def adaptation_group(
    rounds: list[dict[str, float]], gaussian: LowRankGaussian | None
) -> xr.Dataset:
    history = {key: ("round", [entry[key] for entry in rounds]) for key in rounds[0]}
    group = xr.Dataset(history, {"round": range(len(rounds))})
    if gaussian is None or gaussian.spectrum is None:
        return group
    spectrum = gaussian.spectrum
    return group.assign(eigenvalue=("direction", spectrum.eigenvalues)).assign_attrs(
        rank=gaussian.rank, base=spectrum.base, noise_band=np.array(spectrum.noise_band)
    )


def fresh_result(
    groups: Mapping[str, xr.Dataset],
    weighting: Weighting,
    adaptation: xr.Dataset,
    rng: np.random.Generator,
    attrs: Mapping[str, Any] | None = None,
) -> Any:
    """The result for `groups`, whose first holds the draws."""
    name = next(iter(groups))
    draws = Draws(None, dict(groups), name, groups[name], None)
    return build_result(
        draws, weighting, Revision(groups={"adaptation": adaptation}, attrs=attrs or {}), rng
    )
