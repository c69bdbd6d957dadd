"""Which priors may have a spike, and where it could be."""

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ..arrays import Array
from .graph import PLAIN_FAMILIES, ModelGraph
from .normalisation import families_in
from .usable import family_of

# Longer arrays of numbers in a term are data.
_FEW_NUMBERS, _MOST_LANDMARKS = 8, 32
# These have one broad peak at most.
_SMOOTH_FAMILIES = PLAIN_FAMILIES | {"FlatRV", "HalfFlatRV", "TruncatedNormalRV", "MvNormalRV"}
_SMOOTH_FAMILIES |= {"ZeroSumNormalRV", "LKJCorrRV", "LogisticRV", "WeibullBetaRV"}


def may_have_spikes(graph: ModelGraph, name: str) -> bool:
    family = family_of(graph.free[name])
    if "LKJCholeskyCov" in family:
        # Its sds have a prior of their own.
        return any(x not in _SMOOTH_FAMILIES and "LKJ" not in x for x in families_in(graph, name))
    return family not in _SMOOTH_FAMILIES


def numbers_in(graph: ModelGraph, terms: list[str]) -> Array:
    """The numbers that are written in these terms, with either sign."""
    found = [x.data for x in ancestors(map(graph.term, terms)) if isinstance(x, pt.TensorConstant)]
    numbers = np.unique([x for data in found if data.size <= _FEW_NUMBERS for x in data.ravel()])
    numbers = numbers[np.isfinite(numbers)][:_MOST_LANDMARKS].astype(float)
    return np.append(numbers, -numbers)
