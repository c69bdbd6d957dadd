"""A mixture written as a list of (weight, part) pairs."""

from numbers import Real
from typing import Any

import numpy as np


def weighted_parts(target: Any) -> list[tuple[float, Any]] | None:
    """None for any other target. Pairs of two numbers are samples, and no mixture."""
    if not isinstance(target, list | tuple) or not target or not all(map(_is_pair, target)):
        return None
    weights = np.array([weight for weight, _ in target], dtype=float)
    if not ((weights >= 0).all() and np.isclose(weights.sum(), 1, rtol=0, atol=1e-6)):
        raise ValueError(
            f"the weights of a mixture must be at least 0 and sum to 1, not {weights.tolist()}"
        )
    return [(weight / weights.sum(), part) for weight, (_, part) in zip(weights, target)]


def _is_pair(item: Any) -> bool:
    if not isinstance(item, list | tuple) or len(item) != 2:
        return False
    weight, part = item
    is_number = isinstance(weight, Real) or (isinstance(weight, np.ndarray) and not weight.ndim)
    return is_number and not np.isscalar(part)
