"""Rough posterior draws from nothing: by quasi-Newton paths, or by tempering where those fail."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from ..arrays import Array
from ..model.prior_map import PriorMap
from ..model.unconstrained import LogDensity
from ..proposals.gaussian import LowRankGaussian, positive_scale
from ..proposals.mixture import Mixture
from ..reporting import Progress
from ..search.paths import Mode, modes_at, peaks_from
from ..search.prober import Prober
from ..smc.particles import Budget, BudgetExhausted, Evaluator
from ..smc.tempering import Tempered, temper

_POINTS, _PARTICLES = 2000, 250
# Of each kind of start. A costly density gets the fewer.
_STARTS, _FEW_STARTS, _COSTLY_SECONDS = 8, 2, 1e-4
# Where paths end at this many peaks there are likely more, which so many further ones look for.
_RUGGED, _MORE_STARTS = 3, 500
# Well above the noise in the evidence that tempering measures.
_DECISIVE_NATS = 12.0
# Up to this many parameters, differences can stand in for a gradient that is missing.
_MOST_FOR_DIFFERENCES, _NUDGE = 30, 1e-7
# The share of the budget for tempering among modes that the paths have already found.
_TEMPERING_SHARE = 0.1


@dataclass(frozen=True)
class Start:
    """Equally weighted `points`, and the Gaussians of any clear `modes`, the heaviest first."""

    points: Array
    modes: Sequence[LowRankGaussian] = ()
    has_several_peaks: bool = False


def scattered_starts(density: LogDensity, rng: np.random.Generator) -> Array:
    """Points about zero as in Stan, about the prior's centre as in PyMC, and all over the prior."""
    size, prior = len(density.coordinates.owners), _like_the_prior(density, rng)
    kinds = rng.uniform(-2, 2, (3, _POINTS // 10, size))
    if prior is not None:
        kinds[1:] = prior.mean + kinds[1:] * [[np.minimum(prior.scale, 1)], [prior.scale]]
    count = _FEW_STARTS if _is_costly(density, kinds[0]) else _STARTS
    starts = np.concatenate(kinds[:, :count])
    evaluate = prober_of(density, Budget(2**62), kinds[1, :1])
    if not np.isfinite(evaluate(starts).values[:, 0]).any():
        # A Potential may allow only a small region.
        starts = np.concatenate(kinds)
        starts = starts[np.isfinite(evaluate(starts).values[:, 0])][: 3 * count]
    if not len(starts):
        raise ValueError("The model's density is zero wherever its prior points. Pass a pilot fit.")
    return starts


def _is_costly(density: LogDensity, points: Array) -> bool:
    return density.backend_for(points).price.draw > _COSTLY_SECONDS


def can_climb(density: LogDensity) -> bool:
    return density.has_gradient or len(density.coordinates.owners) <= _MOST_FOR_DIFFERENCES


def prober_of(density: LogDensity, budget: Budget, safe: Array) -> Prober:
    owners, discrete = density.coordinates.owners, density.coordinates.discrete
    nudges = None if density.has_gradient else np.full(len(owners), _NUDGE)
    return Prober(density, discrete, budget, owners=owners, safe=safe, nudges=nudges)


def modes_of(
    density: LogDensity, starts: Array, budget: Budget, rng: np.random.Generator
) -> list[Mode]:
    if not can_climb(density):
        return []
    peaks = peaks_from(evaluate := prober_of(density, budget, starts[:1]), starts, rng)
    is_small = starts.shape[1] <= _MOST_FOR_DIFFERENCES and not _is_costly(density, starts)
    if len(peaks.points) >= _RUGGED and is_small and (prior := _like_the_prior(density, rng)):
        peaks = peaks_from(
            evaluate, np.vstack([peaks.points, prior.sample(_MORE_STARTS, rng)]), rng
        )
    return modes_at(evaluate, peaks, starts[0], rng)


def draws_about(modes: list[Mode], rng: np.random.Generator) -> Array:
    # Flattened, since the bounds are rough and each mode needs chains of its own.
    shares = softmax([mode.log_mass / 4 for mode in modes])
    return Mixture([mode.gaussian for mode in modes], shares).sample(_POINTS, rng)


def start_at(
    modes: list[Mode],
    density: LogDensity,
    budget: Budget,
    rng: np.random.Generator,
    progress: Progress,
) -> Start:
    """Draws from the `modes`. Where there are none, or clearly several, tempering looks too."""
    if not modes:
        return Start(tempered_from_afar(density, budget, rng, progress))
    points, masses = draws_about(modes, rng), [mode.log_mass for mode in modes]
    if len(modes) == 1:
        return Start(points, [modes[0].gaussian])
    # Gaussians that fit poorly more often lie along one curved ridge.
    if modes[0].is_poor:
        return Start(points, has_several_peaks=True)
    with suppress(BudgetExhausted, ValueError):
        found = _tempered(density, _covering(modes), budget.part(_TEMPERING_SHARE), rng, progress)
        if found.log_mean > logsumexp(masses) + _DECISIVE_NATS:
            return Start(found.points)
        if found.log_mean > logsumexp(masses) - _DECISIVE_NATS:
            points[: 2 * _PARTICLES : 2] = found.points
    return Start(points, [mode.gaussian for mode in modes], has_several_peaks=True)


def tempered_from_afar(
    density: LogDensity, budget: Budget, rng: np.random.Generator, progress: Progress
) -> Array:
    """Particles that have come from a Gaussian as wide as the prior, or else from about zero."""
    zeros = np.zeros(len(density.coordinates.owners))
    start = _like_the_prior(density, rng) or _diagonal(zeros, zeros + 3)
    return _tempered(density, start, budget, rng, progress).points


def _diagonal(centre: Array, scale: Array) -> LowRankGaussian:
    return replace(LowRankGaussian.standard(len(centre)), mean=centre, scale=scale)


def _covering(modes: list[Mode]) -> LowRankGaussian:
    means = np.array([mode.gaussian.mean for mode in modes])
    widths = np.array([mode.gaussian.scale for mode in modes]).max(axis=0)
    return _diagonal(means.mean(axis=0), np.hypot(np.ptp(means, axis=0), 3 * widths))


def _like_the_prior(density: LogDensity, rng: np.random.Generator) -> LowRankGaussian | None:
    try:
        prior = PriorMap.of(density.coordinates.graph, density.coordinates.names, rng)
    except (ValueError, NotImplementedError):
        return None
    points = density.coordinates.unconstrained(prior(rng.normal(size=(500, prior.dimension)))[0])
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 50:
        return None
    low, centre, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
    return _diagonal(centre, positive_scale((high - low) / 2, centre))


def _tempered(
    density: LogDensity,
    start: LowRankGaussian,
    budget: Budget,
    rng: np.random.Generator,
    progress: Progress,
) -> Tempered:
    evaluate = Evaluator(_FromGaussian(density, start), density.coordinates.discrete, budget)
    log_ratios = evaluate(points := start.sample(_POINTS, rng)).values[:, 1]
    if not np.isfinite(log_ratios).any():
        raise ValueError("The model's density is zero wherever its prior points. Pass a pilot fit.")
    return temper(evaluate, points, np.zeros(_POINTS), log_ratios, _PARTICLES, rng, progress)


@dataclass(frozen=True)
class _FromGaussian:
    """The posterior, and its ratio to `start`."""

    density: LogDensity
    start: LowRankGaussian

    @property
    def has_gradient(self) -> bool:
        return self.density.has_gradient

    def _with_ratio(self, points: Array, values: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.column_stack([values[:, 0], values[:, 0] - self.start.logpdf(points)])

    def __call__(self, points: Array) -> Array:
        return self._with_ratio(points, self.density(points))

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.density.with_gradients(points)
        return self._with_ratio(points, values), gradients

    def gradients(self, points: Array) -> Array:
        return self.density.gradients(points)

    def ratio_gradients(self, points: Array) -> Array:
        return self.gradients(points) + (points - self.start.mean) / np.square(self.start.scale)
