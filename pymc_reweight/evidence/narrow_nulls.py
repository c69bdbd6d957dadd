"""A point null on a part that has no term of its own, such as a Deterministic.

A narrow Gaussian prior stands in for it. That is right only if the data favour no part of so short
a range, which the answer itself shows: its draws must then follow that prior.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pymc as pm
from scipy.special import logit, logsumexp

from ..arrays import Array, kish_ess
from ..backends.chooser import BatchedFunction
from ..model.derived import old_prior_draws
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.parts import Part
from ..model.prior_map import PriorMap
from ..retarget.change import Change
from .bayes_factor import typical_draws

# In posterior sds. A null z sds out gets this width over z, which errs by at most half its square
# in nats.
_NARROW = 0.14
# The draws may lean by this many widths, or differ from the prior's variance by this factor, and
# then by as many of their own errors. Each limit is a bias of under 0.05 nats.
_MOST_LEAN, _MOST_VARIANCE_RATIO, _ERRORS = 0.3, 1.1, 3.0
# Draws that lean far say little of how far, so a width shrinks by no more than this at once.
_MOST_SHRINKING = 30.0
# A null keeps this many widths from 0 and 1, where the part's range may end.
_WIDTHS_FROM_AN_END = 5.0
# The prior's mass is counted in batches, until its error in nats is the first of these. Beyond the
# second, the estimate of the old prior's density is the better guide.
_BATCH, _MOST_BATCHES, _MOST_VALUES = 2**15, 32, 2**24
_PRECISE_MASS, _USELESS_MASS = 0.015, 0.05
# A corner in the old prior's density, as a ratio of two uniform rates has at 1, may cost this many
# nats. Narrower priors take much longer.
_MOST_CORNER = 0.035
# A window around the null holds this share of the old prior. At a width so small, a corner costs
# about as many nats, and counting cannot measure it.
_WINDOW = 0.016
# A prior has a spike if it is this much denser in that window than in one so many times as wide.
# A Laplace density's corner gives 1.13, and a product of two normals 1.7.
_SPIKE, _WIDER_WINDOW = 1.35, 16
USE_PARAMETERS = "Put the null on the parameters themselves."


@dataclass(frozen=True)
class NarrowNull:
    """`width` is the sd of the prior around `value`.

    `corner` is the most that a corner in the old prior's density may cost at that width, in nats.
    """

    part: Part
    value: Array
    width: Array
    corner: float = 0.0

    @classmethod
    def of(cls, fit: Fit, part: Part, value: Array, rng: np.random.Generator) -> Self:
        x = _function(fit.graph, part)(typical_draws(fit, rng))[0].reshape(-1, value.size)
        widths = [_first_width(column, null) for column, null in zip(x.T, value.ravel())]
        if (before := old_prior_draws(fit.graph, part, rng)) is None:
            return cls(part, value, np.reshape(widths, value.shape))
        offsets = np.nan_to_num(before - value.ravel(), nan=np.inf).T
        if any(map(_has_spike, offsets)):
            raise ValueError(
                f"The old prior of {part.label!r} has a spike at the null, as a product has at 0, "
                f"so the Bayes factor has no clear value. {USE_PARAMETERS}"
            )
        within, corners = np.transpose(list(map(_width_within_corners, offsets, widths)))
        return cls(part, value, within.reshape(value.shape), float(corners.sum()))

    @property
    def prior(self) -> Any:
        return pm.Normal.dist(self.value, self.width)

    def bias(self, graph: ModelGraph, values: Mapping[str, Array], weights: Array) -> float:
        """What its width may add to a log Bayes factor, by how far the draws under it lean."""
        lean = weights[weights > 0] @ self.offsets(graph, values)[weights > 0]
        return float(np.maximum(lean**2, _NARROW**2).sum() / 2 + self.corner)

    def offsets(self, graph: ModelGraph, values: Mapping[str, Array]) -> Array:
        """(draw, element): how many widths the part is from the null."""
        x = _function(graph, self.part)(values)[0]
        return ((x - self.value) / self.width).reshape(len(x), -1)

    def narrowed(
        self, graph: ModelGraph, values: Mapping[str, Array], weights: Array
    ) -> Self | None:
        """A narrower one, if the draws under this one show it to be too wide."""
        offsets, weights = self.offsets(graph, values)[weights > 0], weights[weights > 0]
        lean = weights @ offsets
        variance, noise = weights @ (offsets - lean) ** 2, _ERRORS / np.sqrt(kish_ess(weights))
        is_wide = np.abs(lean) > _MOST_LEAN + noise
        is_wide |= np.abs(np.log(variance)) > np.log(_MOST_VARIANCE_RATIO) + np.sqrt(2) * noise
        if not is_wide.any():
            return None
        # The slope and the curvature of the log likelihood, over one width.
        steepness = np.maximum(np.abs(lean / variance), np.sqrt(np.abs(1 / variance - 1)))
        factor = np.where(is_wide, np.minimum(steepness / _NARROW, _MOST_SHRINKING), 1)
        return replace(self, width=self.width / factor.reshape(self.width.shape))


def _function(graph: ModelGraph, part: Part) -> BatchedFunction:
    return BatchedFunction(graph.at_values([part.expression(graph)]))


def _first_width(x: Array, null: float) -> float:
    """Measured on the scale that makes the draws most symmetric, as the log does an odds ratio."""
    low, high = min(x.min(), null), max(x.max(), null)
    # Each scale has its slope at the null, and the room that it leaves.
    scales: list[tuple[Any, float, float]] = [(np.asarray, 1.0, np.inf)]
    if low > 0:
        scales.append((np.log, 1 / null, null))
    if low > 0 and high < 1:
        scales.append((logit, 1 / (null * (1 - null)), min(null, 1 - null)))
    tails = np.quantile(x, [0.025, 0.5, 0.975])

    def skew(scale: tuple[Any, float, float]) -> float:
        below, above = np.diff(scale[0](tails))
        return float(abs(above - below) / max(above + below, 1e-300))

    forward, slope, _ = min(scales, key=skew)
    left, middle, right = forward(np.quantile(x, [0.16, 0.5, 0.84]))
    sd = (right - left) / 2
    width = _NARROW * sd / max(abs(forward(null) - middle) / sd, 1) / slope
    return float(min(width, scales[-1][2] / _WIDTHS_FROM_AN_END))


def _window(offsets: Array) -> float:
    """How far around the null lie the nearest prior draws. `offsets` are from the null."""
    return float(np.quantile(np.abs(offsets), _WINDOW, method="higher"))


def _has_spike(offsets: Array) -> bool:
    """A density that rises towards an end of its range has none, and nor has a point mass."""
    wider = _WIDER_WINDOW * _window(offsets)
    if not wider or offsets.min() > -wider or offsets.max() < wider:
        return False
    return bool(_SPIKE * np.mean(np.abs(offsets) <= wider) < _WIDER_WINDOW * _WINDOW)


def _width_within_corners(offsets: Array, width: float) -> tuple[float, float]:
    """At most `width`, and what a corner in the old prior's density may still cost at it.

    A corner changes the density's average in proportion to the width, so by as much again when the
    width is doubled.
    """
    window = _window(offsets) or np.inf

    def log_average(sd: float) -> float:
        near = offsets[np.abs(offsets) < _WIDTHS_FROM_AN_END * sd]
        return float(logsumexp(-np.square(near / sd) / 2) - np.log(sd))

    while width > window:
        if (cost := abs(log_average(width) - log_average(2 * width))) < _MOST_CORNER:
            return width, cost
        width = max(width / 2, window)
    return width, _WINDOW * width / window


def log_mass_of(
    nulls: Sequence[NarrowNull], change: Change, rng: np.random.Generator
) -> tuple[float, float]:
    """The log mass that `nulls` leave the prior with, and its error.

    It would be 0 if the old prior's density at the null were exact. A kernel estimate rounds off a
    peak, such as a difference of two probabilities has at 0, and counting prior draws does not.
    """
    graph, labels = change.new, {null.part.label for null in nulls}
    estimated = change.sample_priors_in(change.new_terms) if nulls else []
    terms = [
        name
        for name, _, _ in estimated
        if name in graph.potentials
        and labels == set(getattr(graph.potentials[name].tag, "derived", ()))
    ]
    if not terms:
        return 0.0, 0.0
    sources = list(graph.joint_priors[terms[0]])
    prior = PriorMap.of(graph, sources, rng, may_draw=True)
    size = sum(np.prod(graph.shape(name), dtype=int) for name in sources)
    batches = int(np.clip(_MOST_VALUES // (_BATCH * size), 1, _MOST_BATCHES))
    quotient, masses, weights = graph.log_density(terms[:1]), [], []
    for _ in range(batches):
        with np.errstate(all="ignore"):
            values, logs = prior(rng.normal(size=(_BATCH, prior.dimension)))
            offsets = np.hstack([null.offsets(graph, values) for null in nulls])
        weights.append(logsumexp(logs))
        if (near := (np.abs(offsets) < _WIDTHS_FROM_AN_END).all(axis=1)).any():
            masses.append(logs[near] + quotient({name: x[near] for name, x in values.items()})[0])
        found = np.concatenate([[-np.inf], *masses])
        total = logsumexp(found)
        error = np.exp(logsumexp(2 * found) / 2 - total) if np.isfinite(total) else np.inf
        # Stop early too where all the batches would not be enough.
        if not _PRECISE_MASS < error < _USELESS_MASS * np.sqrt(batches / len(weights)):
            break
    return (float(total - logsumexp(weights)), float(error)) if error < _USELESS_MASS else (0, 0)
