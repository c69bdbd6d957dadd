"""Say which variables a match for variance reduction has helped, and which it has not."""

from itertools import islice

import numpy as np

from ..io.source import Draws
from .errors import WeightedSample
from .report import column_blocks
from .weighting import stored_sample

_HELPFUL = 1.2
# Enough to describe a fit without reading all of a large one.
_MOST_VARIABLES, _MOST_VALUES = 20, 2**21


def describe_gain(draws: Draws, matched: WeightedSample, names: list[str]) -> str:
    plain, gains = stored_sample(draws), {}
    others = (
        (n, v) for n, v in draws.select().items() if n not in names and 0 < v.size <= _MOST_VALUES
    )
    for name, variable in islice(others, _MOST_VARIABLES):
        x = plain.live(next(column_blocks({name: variable})))
        x = x[:, (np.abs(x) < 1e100).all(axis=0) & (x != x[0]).any(axis=0)]
        if x.size:
            gains[name] = np.median(np.square(plain.mcse(x) / np.maximum(matched.mcse(x), 1e-100)))
    helped = ", ".join(f"{name} (x{gain:,.1f})" for name, gain in gains.items() if gain >= _HELPFUL)
    unhelped = ", ".join(name for name, gain in gains.items() if gain < _HELPFUL)
    parts = [f"Matching divides the variance of the mean of {helped}."] if helped else []
    if unhelped:
        parts.append(
            f"Matching will not help {unhelped}: the matched variables explain too little of "
            "their variance, so use the unweighted draws for them."
        )
    return " ".join(parts)
