"""Priors whose density does not integrate to 1, which evidence must correct or refuse."""

import math

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import ancestors

from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.shapes import shape_of
from .graph import ModelGraph
from .transforms import bounds, is_ordered, is_truncated, links

_PRIOR_DRAWS = 2**20
# Its constant has the wrong sign in 5.28 and 6.3, and is right in 6.5.
NORMALISES_LKJ = tuple(map(int, pm.__version__.split(".")[:2])) >= (6, 5)


class Unnormalised(ValueError):
    """The total mass of a prior is infinite or unknown."""


def log_prior_mass(graph: ModelGraph, name: str, rng: np.random.Generator) -> tuple[float, float]:
    """The log of the mass that free variable `name` has where it may go, and its error."""
    rv, transform = graph.free[name], graph.transform(name)
    if any(name in names for names in graph.joint_priors.values()):
        return 0.0, 0.0
    own = ancestors([rv], blockers=[other for other in graph.free.values() if other is not rv])
    kinds = {
        type(x.owner.op).__name__ for x in own if x.owner and (x is rv or x.name not in graph.free)
    }
    kinds.add(type(getattr(rv.owner.op, "core_op", None)).__name__)
    if kinds & {"FlatRV", "HalfFlatRV", "ICARRV"}:
        raise Unnormalised(f"The prior of {name!r} is improper. Give it a proper one.")
    if "CARRV" in kinds or (not NORMALISES_LKJ and any("LKJ" in k for k in kinds)):
        raise Unnormalised(f"This version of PyMC does not normalise the prior of {name!r}.")
    truncated = is_truncated(graph, name)
    if not truncated and not is_ordered(transform):
        return 0.0, 0.0
    shape, term = shape_of(rv), graph.function(name)
    positive = any(getattr(link, "positive", False) for link in links(transform))
    if not truncated and not positive and _is_exchangeable(graph, name, rng):
        return -int(np.prod(shape[:-1])) * math.lgamma(shape[-1] + 1), 0.0
    if term.input_names != [name] or any(
        link.name in ("simplex", "sumto1", "zerosum") for link in links(transform) if truncated
    ):
        raise Unnormalised(
            f"The transform of {name!r} cuts off an unknown share of its prior. Use pm.Truncated, "
            "or identical priors for ordered values."
        )
    count = _PRIOR_DRAWS // max(1, int(np.prod(shape)) // 4)
    with without_compiler():
        x = pm.draw(change_dist_size(rv, count, expand=True), random_seed=rng)
    low, high = (limit[0] for limit in BatchedFunction(bounds(graph, name))({}))
    kept = ((x >= low) & (x <= high)).reshape(count, -1).all(axis=1)
    if is_ordered(transform):
        kept &= (np.diff(x) >= 0).reshape(count, -1).all(axis=1)
    if kept.sum() < 1000:
        raise Unnormalised(f"The transform of {name!r} keeps too little of its prior to measure.")
    return float(np.log(kept.mean())), float(np.sqrt((1 - kept.mean()) / kept.sum()))


def _is_exchangeable(graph: ModelGraph, name: str, rng: np.random.Generator) -> bool:
    """Whether the density is unchanged by a shuffle of the last axis, at random points."""
    function = graph.log_density([name])
    values = {
        key: rng.uniform(0.1, 0.9, (16, *shape_of(graph.free[key]))).astype(graph.free[key].dtype)
        for key in function.input_names
    }
    before = function(values)[0]
    after = function({**values, name: np.roll(values[name], 1, axis=-1)})[0]
    swapped = function({**values, name: values[name][..., ::-1]})[0]
    return bool(np.isfinite(before).any()) and np.allclose([after, swapped], before, rtol=1e-9)
