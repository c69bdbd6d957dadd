"""Results for draws that a sampler made from nothing."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array
from ..io.source import Draws
from ..proposals.gaussian import LowRankGaussian
from .builder import Revision, build_result
from .weighting import Weighting

# A direction is named by at most so many terms, of those that make up this share of it.
_NAMED, _NAMED_SHARE = 3, 0.9


def adaptation_group(
    rounds: list[dict[str, float]], gaussian: LowRankGaussian | None, labels: Sequence[str] = ()
) -> xr.Dataset:
    """With the coordinates' `labels`, it names the directions that were kept."""
    history = {key: ("round", [entry[key] for entry in rounds]) for key in rounds[0]}
    group = xr.Dataset(history, {"round": range(len(rounds))})
    if gaussian is None or gaussian.spectrum is None:
        return group
    spectrum = gaussian.spectrum
    if labels and gaussian.rank:
        loadings = gaussian.directions.T
        group = group.assign(
            variance=("kept", gaussian.variances),
            loading=(("kept", "parameter"), loadings),
            description=("kept", [_described(row, labels) for row in loadings]),
        ).assign_coords(parameter=list(labels))
    return group.assign(eigenvalue=("direction", spectrum.eigenvalues)).assign_attrs(
        rank=gaussian.rank, base=spectrum.base, noise_band=np.array(spectrum.noise_band)
    )


def _described(loadings: Array, labels: Sequence[str]) -> str:
    """A unit vector by its largest terms, as in "0.71 a - 0.70 b"."""
    order = np.argsort(-np.abs(loadings))
    count = 1 + int(np.cumsum(np.square(loadings[order]))[:-1].searchsorted(_NAMED_SHARE))
    signs = np.where(loadings * loadings[order[0]] < 0, "-", "+")
    terms = [f"{signs[k]} {abs(loadings[k]):.2f} {labels[k]}" for k in order[: min(count, _NAMED)]]
    return " ".join(terms)[2:] + (f" and {count - _NAMED} more" if count > _NAMED else "")


def fresh_result(
    groups: Mapping[str, xr.Dataset],
    weighting: Weighting,
    adaptation: xr.Dataset,
    rng: np.random.Generator,
    attrs: Mapping[str, Any] | None = None,
    history: Mapping[str, Any] | None = None,
) -> Any:
    """The result for `groups`, whose first holds the draws."""
    name = next(iter(groups))
    draws = Draws(None, dict(groups), name, groups[name], None)
    revision = Revision(history or {}, {"adaptation": adaptation}, attrs=attrs or {})
    return build_result(draws, weighting, revision, rng)
