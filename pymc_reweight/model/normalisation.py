"""Priors whose density does not integrate to 1, which evidence must correct or refuse."""

import math

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import lowered, placeholder
from .graph import ModelGraph
from .support import Support, examples_of, support_of
from .usable import family_of, missing_density

# Its constant has the wrong sign in 5.28 and 6.3, and is right in 6.5.
NORMALISES_LKJ = tuple(map(int, pm.__version__.split(".")[:2])) >= (6, 5)
_FLAT = {"FlatRV", "HalfFlatRV"}
IMPROPER_FAMILIES = {*_FLAT, "ICARRV"}


class Unnormalised(ValueError):
    """The total mass of a prior is infinite or unknown."""


def exact_log_mass(graph: ModelGraph, name: str) -> float | None:
    """The log of the mass that the prior of `name` has where its transform lets it go.

    None where that must be measured, as it must if it changes with the variable's parents.
    """
    support = support_of(graph, name)
    if reason := missing_density(graph, name):
        raise Unnormalised(f"{reason} So its mass is unknown.")
    if support.obstacle:
        raise Unnormalised(f"The transform of {name!r} {support.obstacle}, so its mass is unknown.")
    if any(name in names for names in graph.joint_priors.values()):
        return None if support.is_cut else 0.0
    if family_of(graph.free[name]) in _FLAT:
        return _log_volume(support, name)
    families = families_in(graph, name)
    if families & IMPROPER_FAMILIES:
        raise Unnormalised(f"The prior of {name!r} is improper. Give it a proper one.")
    if "CARRV" in families or (not NORMALISES_LKJ and any("LKJ" in f for f in families)):
        raise Unnormalised(f"This version of PyMC does not normalise the prior of {name!r}.")
    if has_point_mass(graph, name):
        # That is mass which no continuous sampler visits.
        return None
    if not support.is_cut:
        return 0.0
    if len(graph.sharing_density(name)) > 1:
        raise Unnormalised(f"The transform of {name!r} cuts a density that it shares with others.")
    region = support.region
    if not (region.is_box or (region.order and _is_exchangeable(graph, name))):
        return None
    within = _log_mass_within_bounds(graph, name) if support.has_tighter_bounds else 0.0
    return None if within is None else within + _log_share_in_order(support)


def has_point_mass(graph: ModelGraph, name: str) -> bool:
    """Whether the prior of a continuous variable gives some single value a share of its mass."""
    with_atoms = {"CensoredRV", "_HurdleRV", "DiracDeltaRV"}
    return not graph.is_discrete(name) and bool(with_atoms & families_in(graph, name))


def families_in(graph: ModelGraph, name: str) -> set[str]:
    """The distribution of `name`, and the unnamed ones that it is built from."""
    rv = graph.free[name]
    own = ancestors([rv], blockers=[other for other in graph.free.values() if other is not rv])
    return {family_of(x) for x in own if x.owner and (x is rv or x.name not in graph.free)}


def _log_share_in_order(support: Support) -> float:
    shape = support.region.shape
    return -math.prod(shape[:-1]) * math.lgamma(shape[-1] + 1) if support.region.order else 0.0


def _log_volume(support: Support, name: str) -> float | None:
    """The mass of a flat prior, which only a transform can make finite."""
    low, high = support.bounds(support.examples)
    if not np.isfinite([low, high]).all():
        raise Unnormalised(f"The prior of {name!r} is improper. Give it a proper one.")
    if support.parents or not (support.region.is_box or support.region.order):
        return None
    return float(np.log(high - low).sum()) + _log_share_in_order(support)


def _log_mass_within_bounds(graph: ModelGraph, name: str) -> float | None:
    """By the CDF, for independent elements that have one and no parents."""
    rv, support = graph.free[name], support_of(graph, name)
    if graph.parents(name) or support.parents:
        return None
    value = placeholder(rv, name)
    try:
        with without_compiler():
            tails = lowered([f(rv, value, warn_rvs=False) for f in (pm.logcdf, pm.logccdf)])
    except NotImplementedError:
        return None
    ends = np.concatenate(support.bounds({}))
    below, above = BatchedFunction(tails)({name: np.where(np.isfinite(ends), ends, 0)})
    if below.shape != ends.shape:
        return None
    below = np.where(np.isinf(ends), np.where(ends > 0, 0, -np.inf), below)
    above = np.where(np.isinf(ends), np.where(ends > 0, -np.inf, 0), above)
    # Each interval from the tail that it is in, since a CDF near 1 has no digits left.
    logs = np.where(below[0] < above[1], _log_gap(below[1], below[0]), _log_gap(above[0], above[1]))
    return float(logs.sum()) if np.isfinite(logs).all() else None


def _log_gap(larger: Array, smaller: Array) -> Array:
    with np.errstate(all="ignore"):
        return larger + np.log(-np.expm1(smaller - larger))


def _is_exchangeable(graph: ModelGraph, name: str) -> bool:
    """Whether the density is unchanged by any shuffle along the last axis, in any one row."""
    function, values = graph.log_density([name]), examples_of(graph, [*graph.parents(name), name])
    before = function(values)[0]
    shuffled = np.random.default_rng(0).permuted(values[name], axis=-1)
    after = function({**values, name: shuffled})[0]
    moved = (shuffled != values[name]).reshape(len(before), -1).any(axis=1)
    return bool(np.isfinite(before[moved]).any()) and np.allclose(after, before, rtol=1e-9)
