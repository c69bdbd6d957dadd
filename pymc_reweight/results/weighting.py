"""What a method hands to the result builder, and how the `weights` group stores it."""

import json
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array
from ..io.container import SAMPLE_DIMS
from ..io.source import FORMAT_VERSION, Draws
from ..reporting import Findings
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
        inherited: The faults of the draws that were started from; None until `inherit` has run.
        unchecked: The checks that could not be made.
        heavy_tails: The labels of parameters that are known to have no variance.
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
    inherited: tuple[str, ...] | None = None
    unchecked: tuple[str, ...] = ()
    heavy_tails: tuple[str, ...] = ()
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

    def noting(self, findings: Findings) -> "Weighting":
        faults, unchecked = self.faults + findings.faults, self.unchecked + findings.unchecked
        return replace(self, faults=faults, unchecked=unchecked)

    @property
    def lasting_faults(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*(self.inherited or ()), *self.faults]))

    @property
    def problems(self) -> tuple[str, ...]:
        return *self.lasting_faults, *degeneracy(self.weights, *self.limits)

    @property
    def is_sound(self) -> bool:
        """Whether the method did its own part well, whatever the draws that it was given."""
        return not self.faults and not degeneracy(self.weights, *self.limits)

    @cached_property
    def diagnostics(self) -> Diagnostics:
        return diagnostics_of(
            self.weights,
            self.method,
            self.problems,
            self.next_step,
            remark=self.remark,
            path=self.path,
            uncovered_mass=self.uncovered_mass,
            distance=self.distance,
            unchecked=self.unchecked,
        )

    @property
    def sample(self) -> WeightedSample:
        return _sample(self.weights.values, self)

    def to_dataset(self, group: str, coords: dict[str, Any]) -> xr.Dataset:
        shape = self.log_ratios.shape
        variables: dict[str, Any] = {
            "log_weight": (SAMPLE_DIMS, log_of(self.weights.values).reshape(shape)),
            "log_ratio": (SAMPLE_DIMS, self.log_ratios - self.log_ratios.max()),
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
            "faults": json.dumps(self.lasting_faults),
            "problems": json.dumps(self.problems),
            "unchecked": json.dumps(self.unchecked),
            "heavy_tails": json.dumps(self.heavy_tails),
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
        notes: dict[str, Any] = {
            key: tuple(draws.history.get(key, ())) for key in ("faults", "unchecked", "heavy_tails")
        }
        return Weighting("none", log_ratios, "Refit the model.", **notes)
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
        unchecked=_stored_unchecked(attrs),
        heavy_tails=tuple(json.loads(attrs.get("heavy_tails", "[]"))),
        settings=json.loads(attrs["settings"]),
        path=tuple(json.loads(attrs["path"])),
        efficiency=float(attrs["efficiency"]),
        guarded=bool(attrs["guarded"]),
        k_limit=_stored_limit(attrs["pareto_k_limit"], pareto_k_limit(attrs["draws"])),
        ess_floor=_stored_limit(attrs["ess_limit"], ess_limit(attrs["draws"])),
        controls=controls,
        replicates=replicates,
        uncovered_mass=attrs.get("uncovered_mass"),
        distance=attrs.get("distance"),
    )


def _stored_limit(limit: float, usual: float) -> float | None:
    """A method's own limit. The usual one follows the number of draws."""
    return None if np.isclose(limit, usual) else float(limit)


def _stored_unchecked(attrs: dict[str, Any]) -> tuple[str, ...]:
    if "unchecked" in attrs:
        return tuple(json.loads(attrs["unchecked"]))
    if "changed" not in json.loads(attrs["settings"]):
        return ()
    return ("Convergence, and mass beyond the draws: the release that saved this checked neither.",)


def stored_problems(draws: Draws) -> tuple[str, ...]:
    """All that was wrong with a result when it was made."""
    if draws.stored is None or draws.stored.attrs["reliable"]:
        return ()
    attrs = draws.stored.attrs
    if "problems" in attrs:
        return tuple(json.loads(attrs["problems"]))
    return (attrs["advice"].removesuffix(attrs["next_step"]).strip(),)


def stored_sample(draws: Draws) -> WeightedSample:
    logs = draws.log_ratios if draws.stored is None else draws.stored["log_weight"].values.ravel()
    return _sample(normalise(logs), stored_weighting(draws))


def stored_diagnostics(draws: Draws) -> Diagnostics:
    """The verdict that was saved, or a new one if draws have been cut since."""
    if draws.stored is None or draws.stored.attrs["draws"] != draws.count:
        # A slice may leave out the very draws that showed a problem.
        return replace(stored_weighting(draws), inherited=stored_problems(draws)).diagnostics
    attrs = draws.stored.attrs
    found = {item.name: attrs[item.name] for item in fields(Diagnostics) if item.name in attrs}
    found = {key: x.item() if isinstance(x, np.generic) else x for key, x in found.items()}
    found |= {"reliable": bool(attrs["reliable"]), "path": tuple(json.loads(attrs["path"]))}
    found["unchecked"] = _stored_unchecked(attrs)
    return Diagnostics(**found)
