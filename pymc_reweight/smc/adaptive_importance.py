"""Independent draws for a few parameters, from values of the density alone.

A quadratic through the log density's values stands in for it, and leads a Student t to the new
posterior in a few steps. The t's own draws are then weighted by the real density, so a poor fit
costs time and never truth.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, kish_ess
from ..proposals.base import Proposal
from ..proposals.gaussian import LowRankGaussian, StudentT, with_factor
from ..proposals.mixture import Mixture
from ..reporting import Progress
from ..weights.container import normalise
from ..weights.resampling import systematic_resample, tempering_power
from .cross_entropy import adapted
from .pool import LogFunction, SharedPool, Target
from .population import Goal, NotSuited, Population, has_heavy_tail, thinned_by_weight

_FREEDOM = 7.0
# A share of much wider draws bounds the weights, and finds the tails that the fit has missed.
_WIDE_SHARE, _WIDE_SCALE, _WIDE_FREEDOM = 0.1, 1.5, 3.0
_FEWEST_PER_ROUND, _POINTS_PER_COEFFICIENT, _MOST_STEPS = 100, 3, 14
# The lowest points lie in tails that no quadratic follows.
_FITTED_SHARE = 0.8
# In one round, the centre moves by at most this many sds, and a variance by at most this factor.
_LONGEST_STEP, _MOST_WIDENING, _MOST_NARROWING = 3.0, 4.0, 100.0
# Shares of a round's draws that its weights keep. Above the first, their moments are better than
# the quadratic. Above the second, no refit would repay its round.
_USABLE_SHARE, _GOOD_SHARE = 0.15, 0.6
# Moments from this ESS for each parameter lose about a tenth of the final ESS to noise.
_ESS_PER_PARAMETER = 12
# Below this ESS for each draw, the proposal gets a patch. That takes this share of the next draws,
# and is fitted to about this many points for each parameter.
_POOR_YIELD, _PATCH_SHARE, _MENDING_POINTS = 0.45, 0.4, 3
_PATCH_FREEDOM = 4.0
# Other targets' draws are enough if they give this share of the ESS that would be welcome.
_INHERITED_SHARE = 0.7
# This share of a variance is 3% of an sd.
UNSEEN_VARIANCE = 0.06
# So many of the fit's draws check the tails, at two evaluations each.
_OLD_DRAWS = 100


def draw_by_importance(
    target: Target,
    pool: SharedPool,
    old: tuple[Array, Array],
    shape: tuple[int, int],
    ess: Goal,
    batch: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Population:
    """Draws from `pool`, which grows until they are worth `ess`.

    `old` are points, and log weights that carry them to the target, however poorly. A `batch` of
    points costs little more than one.
    """
    old_points, old_log_weights = old
    ess = replace(ess, welcome=ess.at(1 / _GOOD_SHARE))
    dimension = old_points.shape[1]
    size = max(
        _FEWEST_PER_ROUND, batch, _POINTS_PER_COEFFICIENT * (dimension + 1) * (dimension + 2) // 2
    )

    def from_afar() -> tuple[Proposal, float]:
        spread = normalise(tempering_power(old_log_weights, 0.3) * old_log_weights)
        seen = old_points[np.unique(systematic_resample(spread, size, rng))]
        start = _newton_step(_moments(old_points, spread), seen, target(seen))
        return _located(target, start, size, rng, progress)

    logs, population = _grown(pool, target, from_afar, shape, ess, size, rng, progress)
    if has_heavy_tail(logs) or _misses_a_tail(target, pool, logs, old, rng):
        raise NotSuited
    error = np.sqrt(1 / kish_ess(normalise(logs)))
    return replace(population, log_integral=(float(logsumexp(logs)), float(error)))


def _grown(
    pool: SharedPool,
    target: Target,
    from_afar: Callable[[], tuple[Proposal, float]],
    shape: tuple[int, int],
    ess: Goal,
    size: int,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Array, Population]:
    """The pool's log weights once it has drawn enough, and the draws that stand for it."""
    logs, population, found = _weighted(pool, target, shape, rng)
    inherited, before = found, len(pool)
    if (
        population
        and found > _ESS_PER_PARAMETER * pool.points.shape[1]
        and not has_heavy_tail(logs)
    ):
        if found >= max(ess.needed, _INHERITED_SHARE * ess.welcome):
            return logs, population
        proposal, share = _mended(pool.points, logs), _GOOD_SHARE
    else:
        (proposal, share), inherited, found = from_afar(), 0.0, 0.0
    # A first batch that falls short shows where the proposal needs mending.
    most = ess.welcome
    while True:
        progress.update(0.3 + 0.5 * found / ess.welcome, "weighting new draws")
        wanted = 1.05 * (ess.welcome - found) / max(share, _USABLE_SHARE)
        pool.draw(proposal, int(np.clip(wanted, size, most + size)), target, rng)
        logs, population, found = _weighted(pool, target, shape, rng)
        is_spent = (drawn := len(pool) - before) > ess.welcome / _USABLE_SHARE
        if population is None or (is_spent and found < ess.needed):
            raise NotSuited
        if is_spent or found >= ess.welcome:
            return logs, population
        share, most = (found - inherited) / drawn, 2 * ess.welcome
        if share < _POOR_YIELD:
            proposal, share = _mended(pool.points, logs), _POOR_YIELD


def _weighted(
    pool: SharedPool, target: Target, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[Array, Population | None, float]:
    """The pool's log weights, the draws that stand for it if any have weight, and their ESS."""
    logs = pool.log_weights(target) if len(pool) else np.empty(0)
    if not np.isfinite(logs).any():
        return logs, None, 0.0
    kept, kept_logs = thinned_by_weight(logs, shape[0] * shape[1], rng)
    # In their own order, batches from different proposals would look like drift.
    order = rng.permutation(len(kept))
    population = Population.laid_out(pool.points[kept[order]], kept_logs[order], shape)
    return logs, population, min(population.ess, kish_ess(normalise(logs)))


def _mended(x: Array, log_weights: Array) -> Proposal:
    """A proposal with more draws where those so far add most to the error of a mean."""
    bulk = _moments(x, normalise(log_weights))
    blame = 2 * log_weights + np.log1p(np.square(bulk.whiten(x)).max(axis=1))
    share = min(_MENDING_POINTS * (x.shape[1] + 2) / np.isfinite(blame).sum(), 0.5)
    patch = _moments(x, normalise(tempering_power(blame, share) * blame))
    parts = [_around(bulk), StudentT(patch, _PATCH_FREEDOM)]
    return Mixture(parts, [1 - _PATCH_SHARE, _PATCH_SHARE])


def _located(
    log_density: LogFunction,
    gaussian: LowRankGaussian,
    size: int,
    rng: np.random.Generator,
    progress: Progress,
) -> tuple[Proposal, float]:
    """A proposal, and the share of its draws that their weights should keep."""
    for step in range(_MOST_STEPS):
        progress.update(0.3 * step / _MOST_STEPS, "following a quadratic surrogate")
        proposal = _around(gaussian)
        values = log_density(x := proposal.sample(size, rng))
        if np.isneginf(values).all():
            break
        w = normalise(values - proposal.logpdf(x))
        if (share := kish_ess(w) / size) > _GOOD_SHARE:
            return proposal, share
        if share > _USABLE_SHARE:
            return adapted(log_density, _fitted(x, w), _fitted, size, _GOOD_SHARE, rng)
        gaussian = _newton_step(gaussian, x, values)
    raise NotSuited


def _fitted(x: Array, weights: Array) -> Proposal:
    return _around(_moments(x, weights))


def _around(gaussian: LowRankGaussian) -> Proposal:
    wide = StudentT(replace(gaussian, scale=_WIDE_SCALE * gaussian.scale), _WIDE_FREEDOM)
    return Mixture([StudentT(gaussian, _FREEDOM), wide], [1 - _WIDE_SHARE, _WIDE_SHARE])


def _moments(x: Array, weights: Array) -> LowRankGaussian:
    if kish_ess(weights) < x.shape[1] + 2:
        raise NotSuited
    return LowRankGaussian.fit(x, weights=weights, rank="full", standardise=True)


def _newton_step(gaussian: LowRankGaussian, x: Array, values: Array) -> LowRankGaussian:
    """A step from `gaussian` towards the one whose log density best fits `values` at `x`."""
    best = np.argsort(-values)[: int(_FITTED_SHARE * np.isfinite(values).sum())]
    z, dimension = gaussian.whiten(x[best]), x.shape[1]
    rows, columns = np.triu_indices(dimension)
    design = np.column_stack([np.ones(len(z)), z, z[:, rows] * z[:, columns]])
    if len(design) < 1.5 * design.shape[1]:
        return gaussian
    fitted = np.linalg.lstsq(design, values[best] - values[best[0]])[0]
    upper = np.zeros((dimension, dimension))
    upper[rows, columns] = fitted[1 + dimension :]
    curvatures, axes = np.linalg.eigh(-upper - upper.T)
    curvatures = np.maximum(curvatures, 1 / _MOST_WIDENING)
    step = axes @ (fitted[1 : 1 + dimension] @ axes / curvatures)
    step /= max(1.0, np.linalg.norm(step) / _LONGEST_STEP)
    factor = gaussian.colour((axes / np.sqrt(np.minimum(curvatures, _MOST_NARROWING))).T)
    return with_factor(gaussian.mean + gaussian.colour(step[None])[0], factor)


def _misses_a_tail(
    target: Target,
    pool: SharedPool,
    logs: Array,
    old: tuple[Array, Array],
    rng: np.random.Generator,
) -> bool:
    """Whether the fit's own draws show much variance where the proposals seldom go.

    They are first mapped to the pool's mean and covariance. That keeps their shape, and gives them
    usable weights however far the posterior has moved.
    """
    (points, old_logs), weights = old, normalise(logs)
    before, after = np.cov(points.T), np.cov(pool.points.T, aweights=weights, ddof=0)
    roots = [np.linalg.cholesky(np.atleast_2d(each)) for each in (before, after)]
    z = np.linalg.solve(roots[0], (points - points.mean(axis=0)).T).T
    chances = normalise(np.log1p(np.square(z).max(axis=1)))
    rows = np.unique(systematic_resample(chances, _OLD_DRAWS, rng))
    offsets = z[rows] @ roots[1].T
    at_mapped = target(mapped := weights @ pool.points + offsets)
    # The old density is the target less the log weight. A draw stands for all that had its chance.
    masses = at_mapped - target(points[rows]) + old_logs[rows]
    masses -= np.log(np.minimum(chances[rows], 1 / _OLD_DRAWS))
    if not (usable := np.isfinite(masses)).any():
        return False
    squares = np.square(offsets) / np.diag(np.atleast_2d(after))
    # The share of each variance that one new draw would carry, if it fell there.
    as_drawn = np.exp(at_mapped - pool.log_intensity(mapped) - logsumexp(logs))[:, None] * squares
    masses = normalise(np.where(usable, masses, -np.inf))
    return bool((masses @ (squares * (as_drawn > UNSEEN_VARIANCE)) > UNSEEN_VARIANCE).any())
