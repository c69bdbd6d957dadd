"""What a method hands to the result builder, and how the `weights` group stores it."""

import json
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array
from ..draws.container import SAMPLE_DIMS
from ..draws.source import FORMAT_VERSION, Draws
from ..weights.container import Weights, log_of, normalise
from ..weights.pareto import hill_shape, psis
from .errors import Controls, WeightedSample
from .verdict import Diagnostics, degeneracy, diagnostics_of, ess_limit, pareto_k_limit


@dataclass(frozen=True)
class Weighting:
    """Log weights (chain, draw) and what is known about them.

    Attributes:
        faults: Reasons to distrust the answer that the weights cannot show. They outlast any
            later reweighting.
        efficiency: The ESS fraction of the draws themselves, where a sampler of ours made them.
        guarded: Unseen mass is ruled out some other way, by a coverage check or a defensive
            proposal. A few modest outliers among nearly equal weights are then no heavy tail.
        replicates: Log ratios (r, n) under halves of the samples that define a prior.
    """

    method: str
    log_ratios: Array
    next_step: str
    smooth: bool = True
    faults: tuple[str, ...] = ()
    remark: str = ""
    settings: dict[str, Any] = field(default_factory=dict)
    path: tuple[str, ...] = ()
    efficiency: float = 1.0
    guarded: bool = False
    k_limit: float | None = None
    ess_floor: float | None = None
    controls: Controls | None = None
    replicates: Array | None = None
    uncovered_mass: float | None = None
    distance: float | None = None
    target_quantiles: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def weights(self) -> Weights:
        smoothed, logs = psis(self.log_ratios), self.log_ratios.ravel()
        shape = smoothed.pareto_k or 0.0
        if self.guarded and shape > 0.5 and normalise(logs).max() < max(0.005, 20 / len(logs)):
            shape = min(shape, hill_shape(logs))
        return replace(
            smoothed,
            values=smoothed.values if self.smooth else normalise(self.log_ratios.ravel()),
            pareto_k=shape,
            relative_efficiency=min(smoothed.relative_efficiency, self.efficiency),
        )

    @property
    def limits(self) -> tuple[float, float]:
        """The highest Pareto k and the lowest ESS that count as reliable."""
        count = self.log_ratios.size
        return self.k_limit or pareto_k_limit(count), self.ess_floor or ess_limit(count)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnostics_of(
            self.weights,
            self.method,
            [*self.faults, *degeneracy(self.weights, *self.limits)],
            self.next_step,
            remark=self.remark,
            path=self.path,
            uncovered_mass=self.uncovered_mass,
            distance=self.distance,
        )

    @property
    def sample(self) -> WeightedSample:
        return _sample(self.weights.values, self)

    def after(self, draws: Draws) -> "Weighting":
        """This weighting, which includes the weights of `draws`, with their faults and noise."""
        if draws.stored is None:
            return replace(self, faults=(*draws.history.get("faults", ()), *self.faults))
        before = stored_weighting(draws)
        replicates = self.replicates
        if before.replicates is not None:
            start = self.log_ratios.ravel() if replicates is None else replicates
            replicates = start + before.replicates - np.where(draws.alive, draws.log_ratios, 0)
        return replace(
            self,
            faults=tuple(dict.fromkeys([*before.faults, *self.faults])),
            efficiency=min(self.efficiency, before.efficiency),
            replicates=replicates,
        )

    def to_dataset(self, group: str, index: Array, coords: dict[str, Any]) -> xr.Dataset:
        shape = self.log_ratios.shape
        variables: dict[str, Any] = {
            "log_weight": (SAMPLE_DIMS, log_of(self.weights.values).reshape(shape)),
            "log_ratio": (SAMPLE_DIMS, self.log_ratios - self.log_ratios.max()),
            "resampling_index": (SAMPLE_DIMS, index.reshape(shape)),
        }
        if self.replicates is not None:
            values = (self.replicates - self.log_ratios.max()).T.reshape(*shape, -1)
            variables["log_ratio_replicate"] = ((*SAMPLE_DIMS, "replicate"), values)
        if self.controls is not None:
            values = self.controls.values.reshape(*shape, -1)
            variables["control_value"] = ((*SAMPLE_DIMS, "control"), values)
            variables["control_noise"] = (("control", "control_bis"), self.controls.noise)
        if self.target_quantiles:
            variables["target_quantile"] = (
                ("matched", "level"),
                list(self.target_quantiles.values()),
            )
            coords = {**coords, "matched": list(self.target_quantiles)}
        found = {item.name: getattr(self.diagnostics, item.name) for item in fields(Diagnostics)}
        attrs = {
            "format_version": FORMAT_VERSION,
            "group": group,
            "draws": self.log_ratios.size,
            **{key: value for key, value in found.items() if value is not None},
            # netCDF has no attribute type for a bool, a list or a dict.
            "reliable": int(self.diagnostics.reliable),
            "path": json.dumps(self.diagnostics.path),
            "settings": json.dumps(self.settings),
            "faults": json.dumps(self.faults),
            "next_step": self.next_step,
            "smoothed": int(self.smooth),
            "guarded": int(self.guarded),
            "efficiency": self.efficiency,
            "pareto_k_limit": self.limits[0],
            "ess_limit": self.limits[1],
        }
        return xr.Dataset(variables, coords, attrs)


def _sample(weights: Array, weighting: Weighting) -> WeightedSample:
    replicates = None
    if weighting.replicates is not None:
        exact = normalise(weighting.log_ratios.ravel())
        usable = [row for row in weighting.replicates if np.isfinite(row).any()]
        replicates = np.array([normalise(row) - exact for row in usable])
    return WeightedSample(weights, len(weighting.log_ratios), weighting.controls, replicates)


def stored_weighting(draws: Draws) -> Weighting:
    """The weighting of a result; equal weights for any other draws."""
    log_ratios, stored = draws.log_ratios.reshape(draws.shape), draws.stored
    if stored is None:
        faults = tuple(draws.history.get("faults", ()))
        return Weighting("none", log_ratios, "Refit the model.", faults=faults)
    attrs, controls, replicates = stored.attrs, None, None
    # The known means of the controls say nothing about a subset of the draws.
    if "control_value" in stored and attrs["draws"] == draws.count:
        values = stored["control_value"].values.reshape(draws.count, -1)
        controls = Controls(values, stored["control_noise"].values)
    if "log_ratio_replicate" in stored:
        replicates = stored["log_ratio_replicate"].values.reshape(draws.count, -1).T
    return Weighting(
        attrs["method"],
        log_ratios,
        attrs["next_step"],
        smooth=bool(attrs["smoothed"]),
        faults=tuple(json.loads(attrs["faults"])),
        settings=json.loads(attrs["settings"]),
        path=tuple(json.loads(attrs["path"])),
        efficiency=float(attrs["efficiency"]),
        guarded=bool(attrs["guarded"]),
        controls=controls,
        replicates=replicates,
    )


def stored_sample(draws: Draws) -> WeightedSample:
    logs = draws.log_ratios if draws.stored is None else draws.stored["log_weight"].values.ravel()
    return _sample(normalise(logs), stored_weighting(draws))


def stored_diagnostics(draws: Draws) -> Diagnostics:
    """The verdict that was saved, or a new one if draws have been cut since."""
    if draws.stored is None or draws.stored.attrs["draws"] != draws.count:
        return stored_weighting(draws).diagnostics
    attrs = draws.stored.attrs
    found = {item.name: attrs[item.name] for item in fields(Diagnostics) if item.name in attrs}
    found = {key: x.item() if isinstance(x, np.generic) else x for key, x in found.items()}
    found |= {"reliable": bool(attrs["reliable"]), "path": tuple(json.loads(attrs["path"]))}
    return Diagnostics(**found)
