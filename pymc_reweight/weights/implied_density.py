"""The prior that a model implies for a derived quantity, estimated from draws of it."""

import numpy as np
from scipy import stats
from scipy.sparse.csgraph import connected_components

from ..arrays import Array
from .sample_density import SampleDensity
from .sample_set import SampleSet

# In standard errors. A weaker dependence changes a density by less than its noise.
_DEPENDENT = 5.0
# A kernel estimate in more dimensions is too smooth to divide by.
MOST_DEPENDENT = 3
# A law ends abruptly if its outermost 0.1% lie within this share of its interquartile range.
_ABRUPT = 0.02
# Values this near 0, or this near another end in proportion, have lost most of their digits.
_UNDERFLOW, _ROUNDING = 1e-100, 1e-12
# With more of its samples rounded, too few are left for a density.
_MOST_ROUNDED = 0.9


class ImpliedDensity(SampleDensity):
    """A new prior divides by it, so its tails must not be too thin, as a kernel estimate's are."""

    def __init__(self, samples: Array) -> None:
        super().__init__(samples, SampleSet(samples, np.empty(0), len(samples)))

    def _floor(self, x: Array) -> Array:
        """One more sample's worth of mass, with a Cauchy's tails."""
        z, log_jacobian = self._whitened(x)
        return -np.log(np.pi * (1 + z**2)).sum(axis=1) + log_jacobian - np.log(len(self.samples))

    def logpdf(self, x: Array) -> Array:
        return np.logaddexp(super().logpdf(x), self._floor(x))

    def shifts(self, x: Array, method: str) -> Array:
        return self.logpdf(x) - np.logaddexp(self.estimates(x, "kde"), self._floor(x))

    def describe_gap(self, name: str, share: str) -> str:
        return (
            f"The old prior of the quantity in {name!r} is too thin to estimate under {share} of "
            "the new posterior. Widen the priors of its parameters in the same call."
        )


def independent_groups(x: Array) -> list[Array]:
    """The columns of `x` (m, d), in groups that show no dependence on each other."""
    ranks = stats.rankdata(x, axis=0) / len(x) - 0.5
    correlation = np.abs(np.corrcoef(np.hstack([ranks, np.abs(ranks)]), rowvar=False))
    linked = correlation.reshape(2, x.shape[1], 2, -1).max(axis=(0, 2)) > _DEPENDENT / np.sqrt(
        len(x)
    )
    count, group = connected_components(linked, directed=False)
    return [np.flatnonzero(group == k) for k in range(count)]


def is_rounded_to_an_end(column: Array) -> Array:
    """Which samples have piled up at an end by rounding, as exp(-x) does at 0.

    A true point mass stands apart from the other samples, and these do not.
    """
    rounded = np.zeros(len(column), dtype=bool)
    for end in (column.min(), column.max()):
        near = np.abs(column - end) <= max(_UNDERFLOW, _ROUNDING * abs(end))
        if (column == end).sum() > 1 and (column[near] != end).any():
            rounded |= near
    return rounded if rounded.mean() < _MOST_ROUNDED else np.zeros_like(rounded)


def apparent_bounds(column: Array) -> tuple[float, float]:
    """Where the law of these samples seems to end."""
    ordered = np.sort(column)
    lower, upper = _lower_bound(ordered), -_lower_bound(-ordered[::-1])
    is_share = lower == 0 and 0.9 < ordered[-1] <= 1
    return lower, 1.0 if is_share and np.isinf(upper) else upper


def _lower_bound(ordered: Array) -> float:
    count, least = len(ordered), ordered[0]
    edge, spread = ordered[count // 1000] - least, ordered[3 * count // 4] - ordered[count // 4]
    if edge > _ABRUPT * spread:
        return 0.0 if least > 0 else -np.inf
    # A bound is most often a whole number, and is otherwise just past the last sample.
    whole = np.floor(least)
    if least - whole <= edge or (whole == 0 and least < _ABRUPT * spread):
        return float(whole)
    return float(least - (ordered[5] - least))
