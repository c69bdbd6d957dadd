"""Test whether draws follow a density, by Stein's method.

A Metropolis step leaves the density as it is. So for draws that follow it, the step's expected
change in any function is zero. Unlike the identities of the gradient, this also holds for discrete
variables, at the walls of a truncated density, and where there is no gradient.

The first quarter of the draws chooses the directions in which to step, and the rest are tested.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np

from ..arrays import Array
from ..proposals.gaussian import positive_scale
from ..smc.particles import Evaluator
from ..weights.autocorrelation import variance_of_sum

# A misfit must be this many errors from zero, and as large as a mean this many sds off.
_SIGNIFICANT, _MATERIAL = 4.5, 0.1
# A test on some of the draws is repeated on more if it finds this many errors.
_DOUBTFUL = 2.5
# Up to this many parameters, finite differences are quicker than building a gradient.
_FEW_PARAMETERS = 16
_MOST_DISCRETE_GROUPS = 8
# In sds. The functions that are tested are bounded, so that heavy tails leave them an error bar.
_BOUND = 3.0
# Rounding can put a few draws where the density is zero.
STRAY_SHARE = 0.02


@dataclass(frozen=True)
class _Step:
    """A `shift` of the points, which changes their standardised `position` by `length`."""

    shift: Array
    position: Array
    length: Array | float


def misfit(evaluate: Evaluator, points: Array, count: int, rng: np.random.Generator) -> bool:
    """Whether draws (n, d), in the order of sampling, clearly do not follow the density.

    About `count` of them are used, and more if those leave a doubt. Each costs about a dozen
    evaluations, and two more for each discrete coordinate up to the eighth.
    """
    every = max(1, len(points) // count)
    while _DOUBTFUL < (score := _worst_score(evaluate, points, every, rng)) < _SIGNIFICANT:
        if every == 1:
            return False
        every = max(1, every // 4)
    return score > _DOUBTFUL


def _worst_score(evaluate: Evaluator, points: Array, every: int, rng: np.random.Generator) -> float:
    """The largest material drift, in its own errors, at one in `every` draws."""
    first, tested = points[: len(points) // 4], points[len(points) // 4 :: every]
    here = evaluate(tested).values[:, 0]
    if np.isneginf(here).mean() > STRAY_SHARE:
        return np.inf
    tested, here = tested[np.isfinite(here)], here[np.isfinite(here)]
    steps = chain(
        _discrete_steps(evaluate.discrete, first, tested, rng),
        _continuous_steps(evaluate, first, every, tested),
    )
    return max(_score(evaluate, tested, here, step) for step in steps)


def _score(evaluate: Evaluator, points: Array, here: Array, step: _Step) -> float:
    """How clearly the step, taken either way, would change the positions' mean or spread."""

    def functions(position: Array) -> Array:
        return np.clip(position, -_BOUND, _BOUND)[:, None] ** np.array([1, 2])

    before = functions(step.position)
    changes = np.array([functions(step.position + s * step.length) - before for s in (1, -1)])
    there = np.array([evaluate(points + sign * step.shift).values[:, 0] for sign in (1, -1)])
    accepted = np.exp(np.minimum(there - here, 0))[..., None]
    terms = (accepted * changes).mean(axis=0)
    drift = terms.mean(axis=0)
    # A rare value that no draw happens to have would add a term as large as the largest change.
    variance = variance_of_sum(terms - drift, 1) + np.square(changes).max(axis=(0, 1))
    # Draws from the density times exp(a f) drift by -a times this, and their mean of f is a sd(f)
    # sds off.
    rate = np.maximum((accepted * changes**2).mean(axis=(0, 1)) / 2, 1e-300)
    size = np.abs(drift) / rate * np.sqrt(np.maximum(before.var(axis=0), rate))
    scores = np.abs(terms.sum(axis=0)) / np.sqrt(np.maximum(variance, 1e-300))
    return float(scores[size > _MATERIAL].max(initial=0))


def _discrete_steps(
    discrete: Array, first: Array, tested: Array, rng: np.random.Generator
) -> Iterator[_Step]:
    """One for each coordinate. Where they are many, each draw steps along one of a group."""
    columns, rows = np.flatnonzero(discrete), np.arange(len(tested))
    centre, scale = first.mean(axis=0), np.maximum(first.std(axis=0), 0.5)
    for group in filter(len, np.array_split(columns, _MOST_DISCRETE_GROUPS)):
        k, shift = rng.choice(group, len(tested)), np.zeros(tested.shape)
        shift[rows, k] = np.ceil(scale[k] / 2)
        yield _Step(shift, (tested[rows, k] - centre[k]) / scale[k], shift[rows, k] / scale[k])


def _continuous_steps(
    evaluate: Evaluator, first: Array, every: int, tested: Array
) -> Iterator[_Step]:
    """Along the directions in which the gradients at the `first` draws look most wrong."""
    free = ~evaluate.discrete
    if not (size := int(free.sum())):
        return
    centre = first[:, free].mean(axis=0)
    scale = positive_scale(first[:, free].std(axis=0), centre)
    if size <= _FEW_PARAMETERS or not evaluate.has_gradient:
        # Each finite difference costs an evaluation, so among many parameters few draws get them.
        some = first[:: every * -(-(size + 1) // (_FEW_PARAMETERS + 1))]
        gradients = evaluate.by_differences(some, np.flatnonzero(free), 1e-4 * scale)[1]
    else:
        gradients = evaluate.gradients(some := first[::every])
    x, g = (some[:, free] - centre) / scale, gradients * scale
    standard = (first[:, free] - centre) / scale
    for direction, reader in _directions(standard, x, g):
        low, middle, high = np.quantile(standard @ reader, [0.16, 0.5, 0.84])
        sd = (high - low) / 2 or 1.0
        # About half of the density's own width along the direction, which may be less than the sd.
        length = 1 / max(3 * np.median(np.abs(g @ direction)), 2 / sd)
        shift = np.zeros(len(free))
        shift[free] = length * direction * scale
        position = ((tested[:, free] - centre) / scale) @ reader
        yield _Step(shift, (position - middle) / sd, length / sd)


def _directions(standard: Array, x: Array, g: Array) -> list[tuple[Array, Array]]:
    """Directions, each with the linear function that reads a point's position along it.

    Under the density, the gradient g has mean 0 and its covariance with the position x is -I.
    Another prior for one parameter spoils that along its axis. Mean-field variational inference
    meets it along every axis, and fails in between.
    """
    count, size = standard.shape
    if size == 1:
        return [(np.ones(1), np.ones(1))]
    if size < count / 2:
        # In whitened coordinates, a long and narrow posterior hides nothing.
        variances, axes = np.linalg.eigh(standard.T @ standard / count)
        lengths = np.sqrt(np.maximum(variances, 1e-12))
    else:
        axes = np.linalg.qr(np.vstack([x, g]).T)[0]
        lengths = np.ones(axes.shape[1])
    z, slopes = x @ axes / lengths, g @ axes * lengths
    scores = [np.abs(t.mean(axis=0)) / (t.std(axis=0) + 1e-300) for t in (g, 1 + x * g)]
    axis = np.eye(1, size, np.maximum(*scores).argmax())[0]
    extremes = np.linalg.eigh(z.T @ slopes + slopes.T @ z)[1].T[[0, -1]]
    whitened = axis @ axes * lengths, slopes.mean(axis=0), *extremes
    units = [u / np.linalg.norm(u) for u in whitened if u.any()]
    # Heavy tails spoil the whitening, so the worst axis is also tried as it is.
    return [(axis, axis), *((axes @ (u * lengths), axes @ (u / lengths)) for u in units)]
