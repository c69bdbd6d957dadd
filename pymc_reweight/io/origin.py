"""Where a fit came from. This is the only code that knows the marks that each sampler leaves."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array

# PyMC's Zarr traces put the number of the step method before each statistic.
_STEP_PREFIX = re.compile(r"^sampler_\d+__")
_LOG_DENSITIES = ("lp", "logp", "model_logp")
_ENERGIES = ("energy", "energy_error", "max_energy_error")
# Samplers that update variables in turn store a log density from the middle of a sweep.
_GIBBS_STATS = {"accept", "scaling", "nstep_in", "p_jump", "lambda", "variable_inclusion"}
# These sample in unconstrained space, so their log density holds Jacobians.
_TRANSFORMING_LIBRARIES = ("stan", "nutpie", "numpyro", "blackjax")
# What an approximation leaves: pymc-extras a group, and CmdStan a statistic and its method's name.
_APPROXIMATIONS = {
    "Pathfinder": {"pathfinder", "lbfgs", "lp_approx"},
    "Laplace": {"laplace", "fit", "optimizer_result", "log_q"},
    "ADVI": {"variational", "log_g"},
}


@dataclass(frozen=True)
class Origin:
    """What a container says about how its draws were made.

    Attributes:
        is_pymc: PyMC defined the density, whichever sampler it used. nutpie alone is no sign of
            that, since it runs Stan programs too.
        is_sampled: A sampler left its statistics or its time. A log density alone does not count,
            since it can be computed at any points.
        has_jacobian: The stored log density is expected to hold the Jacobians of transforms.
        approximation: The name of the approximation that made the draws, if one did.
        seconds: How long the sampling took; infinite if that is unknown.
    """

    is_pymc: bool
    is_sampled: bool
    has_jacobian: bool
    approximation: str | None
    seconds: float

    @classmethod
    def of(cls, draws: xr.Dataset, groups: Mapping[str, xr.Dataset]) -> "Origin":
        stats = groups.get("sample_stats", xr.Dataset())
        attrs, names = {**stats.attrs, **draws.attrs}, set(map(_plain, stats))
        library = str(attrs.get("inference_library", "")).lower()
        is_timed = "sampling_time" in attrs
        is_pymc = library == "pymc" or is_timed or any(map(_is_transformed, draws))
        is_sampled = is_timed or bool(names - {*_LOG_DENSITIES, "log_likelihood"})
        marks = {*groups, *names, *_methods(attrs)}
        approximation = next((k for k, own in _APPROXIMATIONS.items() if own & marks), None)
        if library == "pymc" and not is_sampled and draws.sizes["chain"] == 1:
            # `pm.fit` leaves no mark, but every one of PyMC's samplers does.
            approximation = approximation or "ADVI"
        # ArviZ 0.x names neither CmdStan nor nutpie.
        is_known = "save_warmup" in attrs or "maxdepth_reached" in names
        seconds = attrs.get("sampling_time")
        return cls(
            is_pymc,
            is_sampled and not approximation,
            is_pymc or is_known or any(name in library for name in _TRANSFORMING_LIBRARIES),
            approximation,
            float(seconds) if isinstance(seconds, float | np.number) else np.inf,
        )


def stored_log_density(stats: xr.Dataset) -> xr.DataArray | None:
    """The sampler's log density of the whole model at each draw, if it kept one."""
    found = [x for name, x in stats.items() if _plain(name) in _LOG_DENSITIES and x.ndim == 2]
    if len(found) != 1 or _GIBBS_STATS.intersection(map(_plain, stats)):
        return None
    # CmdStan's ADVI writes zeros in its place.
    return found[0] if found[0].values.any() else None


def divergences(stats: xr.Dataset) -> Array:
    """Whether any step method diverged on its way to each draw."""
    flags = [x.values == 1 for name, x in stats.items() if _plain(name) == "diverging"]
    return np.any([x.reshape(*x.shape[:2], -1).any(axis=2) for x in flags], axis=0)


def without_densities(stats: xr.Dataset) -> xr.Dataset:
    """The statistics that stay true under another model."""
    return stats.drop_vars([n for n in stats if _plain(n) in (*_LOG_DENSITIES, *_ENERGIES)])


def _plain(statistic: Any) -> str:
    return _STEP_PREFIX.sub("", str(statistic))


def _is_transformed(name: Any) -> bool:
    """Whether this is PyMC's name for an unconstrained value, such as `sigma_log__`."""
    return (
        re.fullmatch(r".+_(log|logodds|interval|simplex|ordered|zerosum)__", str(name)) is not None
    )


def _methods(attrs: Mapping[str, Any]) -> list[str]:
    """ArviZ keeps the method from CmdStan's header once for each chain."""
    return [str(x) for key in ("inference_method", "method") for x in np.ravel(attrs.get(key, []))]
