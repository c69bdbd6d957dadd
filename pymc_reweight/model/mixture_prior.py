"""One prior that is a mixture of others, of which some may be known only by samples."""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from ..distributions.foreign import Prior
from ..distributions.transforms import interval_transform, with_joint_jacobian
from .graph import ModelGraph
from .support import region_of, transform_of


def mixture_of(graph: ModelGraph, parts: Sequence[tuple[float, Prior]]) -> Prior:
    """Its support spans those of all the parts that have weight."""
    weights, priors = zip(*((weight, prior) for weight, prior in parts if weight > 0))
    if len(priors) == 1:
        return priors[0]
    if any(prior.dims for prior in priors):
        raise ValueError("the parts of a mixture cannot have named dims")
    if len({prior.dist.owner.op.ndim_supp for prior in priors}) > 1:
        raise ValueError(
            "the parts of a mixture must all be joint, or all apply to each element. Samples of "
            "shape (m, k) are joint"
        )
    dist = pm.Mixture.dist(np.array(weights), [prior.dist for prior in priors])
    if np.dtype(dist.dtype).kind != "f":
        return Prior(dist, None)
    regions = [region_of(graph, prior.dist, transform_of(prior)) for prior in priors]
    if any(region.maps.parents or not region.is_box for region in regions):
        raise ValueError("each part of a mixture must have fixed bounds, or none")
    lower, upper = (np.broadcast_arrays(*side) for side in zip(*(x.bounds({}) for x in regions)))
    transform = interval_transform(np.min(lower, axis=0)[0], np.max(upper, axis=0)[0])
    return Prior(dist, with_joint_jacobian(transform, dist))
