"""Gaussians at a density's modes, from quasi-Newton paths that run in one batch.

As in Pathfinder, a mode is judged by its Gaussian's lower bound on the log mass, and not by its
height, which is greatest down the neck of a funnel.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..proposals.gaussian import LowRankGaussian
from .lbfgs import climb
from .prober import Prober

_ROUNDS, _MOST_REFITS = 6, 10
# In one round a path's scales grow by at most this factor, and its first step is at most this long.
_MOST_GROWTH, _LONGEST_STEP = 30.0, 3.0
_NUDGE = 1e-3
# A mode with this many nats less mass than the heaviest is left out.
_LIGHTER_BY = 10.0
# So many peaks are kept. In many dimensions, only a few get a Gaussian.
_MOST_PEAKS, _FEW_PEAKS = 12, 4
# Places on the way between two peaks, and the nats by which it must dip.
_ALONG, _VALLEY = (1 - np.cos(np.linspace(0, np.pi, 11))) / 2, 0.5
# Refits end once they gain fewer nats than this.
_LEAST_GAIN = 0.1
_MOST_POINTS, _MEAN_FIELD_PAIRS = 1000, 5
# Log weights with this variance keep a few hundredths of the ESS.
_POOR_FIT = 4.0

# Points (n, D) to their log densities and gradients.
Sloped = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Mode:
    """`log_mass` is a lower bound, but for noise. `misfit` is the variance of the log weights."""

    gaussian: LowRankGaussian
    log_mass: float
    misfit: float

    @property
    def is_poor(self) -> bool:
        return self.misfit > _POOR_FIT

    def holds(self, points: Array) -> Array:
        size = points.shape[1]
        squares = np.square(self.gaussian.whiten(points)).sum(axis=1)
        return np.asarray(squares < size + 3 * np.sqrt(2 * size) + 8)


class Peaks(NamedTuple):
    """Where paths ended, the log density there, and about how wide it is along each axis."""

    points: Array
    heights: Array
    scales: Array


def peaks_from(evaluate: Prober, starts: Array, rng: np.random.Generator) -> Peaks:
    """Those that valleys part, the highest first."""
    found = _climbed(partial(_slopes_of, evaluate), starts, rng)
    rows = _apart(evaluate, found.points, found.heights)
    return Peaks(*(x[rows] for x in found))


def _apart(evaluate: Prober, points: Array, ranks: Array) -> list[int]:
    """The rows, by falling rank, from which the straight way to each better one dips."""
    kept: list[int] = []
    left = np.argsort(-ranks)[: np.isfinite(ranks).sum()]
    while len(left) and len(kept) < _MOST_PEAKS:
        kept.append(int(left[0]))
        if len(left := left[1:]):
            ways = points[kept[-1]] + _ALONG[:, None, None] * (points[left] - points[kept[-1]])
            logs = evaluate(np.concatenate(ways)).values[:, 0].reshape(len(_ALONG), -1)
            left = left[logs.min(axis=0) < np.minimum(logs[0], logs[-1]) - _VALLEY]
    return kept


def modes_at(evaluate: Prober, peaks: Peaks, start: Array, rng: np.random.Generator) -> list[Mode]:
    """Those that may matter, the heaviest first. A mean-field fit may begin at `start`."""
    points, heights, scales = peaks
    # A lower peak can hold more mass only by being wider.
    hopes = heights + np.log(scales).sum(axis=1)
    rows = np.flatnonzero(np.fmax(hopes - hopes[:1], heights - heights[:1]) > -2 * _LIGHTER_BY)
    rows = rows[: max(_FEW_PEAKS, _MOST_POINTS // len(start))]
    modes = [*filter(None, (_fitted_near(evaluate, points[k], scales[k], rng) for k in rows))]
    if not modes:
        return []
    if evaluate.nudges is None and max(modes, key=lambda mode: mode.log_mass).is_poor:
        mean, scale = mean_field(evaluate, np.array([start, points[0]]), rng)
        modes += filter(None, [_fitted_near(evaluate, mean, 4 * scale, rng)])
    masses = np.array([mode.log_mass for mode in modes])
    kept = _apart(evaluate, np.array([mode.gaussian.mean for mode in modes]), masses)
    return [modes[k] for k in kept if masses[k] > masses.max() - _LIGHTER_BY]


def mean_field(evaluate: Prober, starts: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The mean and sds of the best diagonal Gaussian that paths from `starts` reach.

    With many latent values, the peak can be far from the mass, and this is not. The noise is fixed,
    as in the deterministic ADVI of Giordano, Ingram and Broderick, so the same paths serve.
    """
    size = starts.shape[1]
    half = rng.normal(size=(_MEAN_FIELD_PAIRS, 1, size))
    noise = np.vstack([half, -half]) / np.sqrt(np.square(half).mean(axis=0))

    def bound(points: Array) -> tuple[Array, Array]:
        offsets = noise * np.exp(points[:, size:])
        values, slopes = _slopes_of(evaluate, np.concatenate(points[:, :size] + offsets))
        slopes = slopes.reshape(offsets.shape)
        heights = values.reshape(len(noise), -1).mean(axis=0) + points[:, size:].sum(axis=1)
        rises = np.hstack([slopes.mean(axis=0), 1 + (slopes * offsets).mean(axis=0)])
        return np.nan_to_num(heights, nan=-np.inf, neginf=-np.inf), np.nan_to_num(rises)

    ends, heights, _ = _climbed(bound, np.hstack([starts, np.full(starts.shape, -3.0)]), rng)
    return ends[heights.argmax(), :size], np.exp(ends[heights.argmax(), size:])


def _slopes_of(evaluate: Prober, points: Array) -> tuple[Array, Array]:
    return evaluate.with_slopes(points, np.arange(points.shape[1]))


def _climbed(sloped: Sloped, starts: Array, rng: np.random.Generator) -> Peaks:
    points, scales = starts.copy(), np.ones(starts.shape)
    heights, slopes = sloped(points)
    rows = np.flatnonzero(np.isfinite(heights))

    def objective(some: Array, z: Array) -> tuple[Array, Array]:
        own = rows[some]
        found, gradients = sloped(x := origins[some] + scales[own] * z)
        better = found > heights[own]
        kept = own[better]
        points[kept], heights[kept], slopes[kept] = x[better], found[better], gradients[better]
        return found, scales[own] * gradients

    for _ in range(_ROUNDS):
        if not len(rows):
            break
        scales[rows] *= _rescaling(sloped, origins := points[rows], scales[rows], slopes[rows], rng)
        before, floors = heights[rows], np.full(len(rows), heights.max() - 10 * _LIGHTER_BY)
        climb(objective, before, scales[rows] * slopes[rows], floors)
        # One that rose has new curvatures. It goes on, unless it is too slow to catch up.
        gains = heights[rows] - before
        rows = rows[(gains > _LEAST_GAIN) & (heights[rows] + 3 * gains > heights.max() - 50)]
    return Peaks(points, heights, scales)


def _rescaling(
    sloped: Sloped, points: Array, scales: Array, slopes: Array, rng: np.random.Generator
) -> Array:
    """Factors for `scales` that give each row of the Hessian a length of about one."""
    steps = _NUDGE * scales * rng.choice([-1.0, 1.0], (3, *points.shape))
    nudged = sloped(np.concatenate(points + steps))[1]
    bends = scales * (nudged.reshape(steps.shape) - slopes) / _NUDGE
    curvatures = np.fmin(np.sqrt(np.square(bends).mean(axis=0)), 1e200)
    # Where the density is straight, as in a Laplace tail, its slope must limit the step.
    least = np.maximum(np.abs(scales * slopes) / (_LONGEST_STEP * _MOST_GROWTH), _MOST_GROWTH**-2)
    return np.asarray(np.maximum(curvatures, least) ** -0.5)


def _fitted_near(
    evaluate: Prober, peak: Array, scale: Array, rng: np.random.Generator
) -> Mode | None:
    """Refit a Gaussian to the gradients at its own draws. The first refit is Laplace's estimate."""
    size = len(peak)
    gaussian = replace(LowRankGaussian.standard(size), mean=peak, scale=scale / 4)
    # The same noise each time, so that it does not decide which fit is best.
    half = rng.normal(size=(min(size + 20, _MOST_POINTS // 2), size))
    noise, best = np.vstack([half, -half]), None
    entropy = (np.square(noise).sum(axis=1) + size * np.log(2 * np.pi)) / 2
    for refits in range(_MOST_REFITS):
        values, slopes = evaluate.with_slopes(
            x := gaussian.mean + gaussian.colour(noise), np.arange(size)
        )
        bound = float(np.median(values + entropy)) + gaussian.half_log_determinant
        gain = bound - best.log_mass if best else np.inf
        if np.isfinite(bound) and gain > 0:
            best = Mode(gaussian, bound, float(np.var((values + entropy)[np.isfinite(values)])))
        if best and refits > 1 and not gain > _LEAST_GAIN:
            break
        if best and not gain > 0:
            # The step was too long.
            mean = (gaussian.mean + 3 * best.gaussian.mean) / 4
            gaussian = replace(gaussian, mean=mean, scale=gaussian.scale / 2)
            continue
        fitted, usable = None, np.isfinite(values)
        with suppress(np.linalg.LinAlgError, ValueError):
            fitted = LowRankGaussian.from_gradients(x[usable], slopes[usable], 1.02)
        if fitted is None or not np.isfinite(fitted.half_log_determinant + fitted.mean.sum()):
            break
        gaussian = fitted
    return best
