"""Rough posterior draws from nothing: the tempered bridge, started from a Gaussian."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize

from ..arrays import Array
from ..model.prior_map import PriorMap
from ..model.unconstrained import LogDensity
from ..proposals.gaussian import LowRankGaussian, positive_scale
from ..reporting import Progress
from ..smc.chains import Chains
from ..smc.particles import Budget, BudgetExhausted, Evaluator
from ..smc.population import evenly
from ..smc.tempering import temper
from .target import goal_for

_POINTS, _PARTICLES, _CHAINS = 4000, 500, 250
# Well above the noise in the evidence that tempering measures.
_DECISIVE_NATS = 12.0


@dataclass(frozen=True)
class Start:
    """Equally weighted `points`, with the log evidence that tempering found on the way to them."""

    points: Array
    log_mean: float
    faults: tuple[str, ...]
    evaluations: int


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


def draws_from_nothing(
    density: LogDensity, budget: int, rng: np.random.Generator, progress: Progress, is_rough: bool
) -> Start:
    """Draws from the modes that tempering from the prior, or a search for peaks, can find.

    If they only start a proposal, a set that `is_rough` will do, whose chains need not agree.
    """
    start = _diagonal(*(_like_the_prior(density, rng) or _around_the_mode(density, rng)))
    first = _tempered(density, start, budget, rng, progress, is_rough)
    peak = _missed_peak(density, start, first.points, rng) if density.has_gradient else None
    if peak is None:
        return first
    # Tempering can lose a narrow mode to a broad one that fits less well, as in a mixture model.
    near = _diagonal(peak, np.minimum(first.points.std(axis=0), start.scale) / 4)
    try:
        second = _tempered(density, near, 100_000 + 2 * first.evaluations, rng, progress, is_rough)
    except BudgetExhausted:
        # A mode is quick to explore from its peak. This was the neck of a funnel.
        return first
    if abs(second.log_mean - first.log_mean) > _DECISIVE_NATS:
        return max(first, second, key=lambda found: found.log_mean)
    points = rng.permutation(np.vstack([first.points, second.points]))
    return replace(first, points=points)


def _diagonal(centre: Array, scale: Array) -> LowRankGaussian:
    return replace(LowRankGaussian.standard(len(centre)), mean=centre, scale=scale)


def _tempered(
    density: LogDensity,
    start: LowRankGaussian,
    budget: int,
    rng: np.random.Generator,
    progress: Progress,
    is_rough: bool,
) -> Start:
    continuous = np.zeros(len(start.mean), dtype=bool)
    evaluate = Evaluator(_FromGaussian(density, start), continuous, Budget(budget))
    points = start.sample(_POINTS, rng)
    log_ratios = evaluate(points).values[:, 1]
    if not np.isfinite(log_ratios).any():
        raise ValueError("The model's density is zero wherever its prior points. Pass a pilot fit.")
    goal = goal_for(density, points, _POINTS)
    tempered = temper(evaluate, points, np.zeros(_POINTS), log_ratios, _PARTICLES, rng, progress)
    starts = evenly(tempered.points, int(min(_CHAINS, goal.needed / 8)))
    chains = Chains(evaluate, starts, tempered.points, rng, progress)
    if is_rough:
        chains.arrive()
        faults = chains.faults if chains.mixing.drifts else ()
        chains.run(_POINTS // _CHAINS)
        found = chains.population((1, _POINTS))
    else:
        found = chains.draw((1, _POINTS), goal)
        faults = found.findings.faults
    return Start(found.points, tempered.log_mean, faults, evaluate.spent)


def _missed_peak(
    density: LogDensity, start: LowRankGaussian, found: Array, rng: np.random.Generator
) -> Array | None:
    """The highest of many hill climbs that ends high, and far from the draws `found`."""
    x = np.vstack([start.sample(32, rng), rng.uniform(-2, 2, (32, len(start.mean)))])
    best, heights = x, np.full(len(x), -np.inf)
    step, heading = np.full(x.shape, 0.1), np.zeros(x.shape)
    for climb in range(120):
        if climb == 100:
            earlier = heights
        # Riedmiller and Braun's Rprop needs no scale, and runs all climbs in one batch.
        values, gradients = density.with_gradients(x)
        higher = values[:, 0] > heights
        best, heights = np.where(higher[:, None], x, best), np.maximum(values[:, 0], heights)
        turn, heading = heading * np.sign(gradients), np.sign(gradients)
        step *= np.where(turn > 0, 1.2, np.where(turn < 0, 0.5, 1))
        x = x + heading * step
    margin = np.ptp(found, axis=0) / 2
    far = ((best < found.min(axis=0) - margin) | (best > found.max(axis=0) + margin)).any(axis=1)
    # A climb that is still rising is going down the neck of a funnel.
    heights = np.where(far & (heights < earlier + 3), heights, -np.inf)
    return best[heights.argmax()] if heights.max() > np.median(density(found[::20])[:, 0]) else None


def _like_the_prior(density: LogDensity, rng: np.random.Generator) -> tuple[Array, Array] | None:
    graph = density.coordinates.graph
    try:
        prior = PriorMap.of(graph, density.coordinates.names, rng)
    except (ValueError, NotImplementedError):
        return None
    points = density.coordinates.unconstrained(prior(rng.normal(size=(500, prior.dimension)))[0])
    points = points[np.isfinite(points).all(axis=1)]
    if len(points) < 50:
        return None
    low, centre, high = np.quantile(points, [0.16, 0.5, 0.84], axis=0)
    return centre, positive_scale((high - low) / 2, centre)


def _around_the_mode(density: LogDensity, rng: np.random.Generator) -> tuple[Array, Array]:
    """For priors that cannot be sampled, which say nothing of where the posterior is."""
    trials = rng.uniform(-2, 2, (200, len(density.coordinates.owners)))
    guess = trials[density(trials)[:, 0].argmax()]

    def loss(point: Array) -> tuple[float, Array]:
        values, gradients = density.with_gradients(point[None])
        return min(-values[0, 0], 1e300), -gradients[0]

    if not density.has_gradient:
        return guess, np.full(len(guess), 3.0)
    mode = minimize(loss, guess, jac=True, method="L-BFGS-B", options={"maxiter": 500}).x
    # The mode of a funnel is far down its neck, so the start must reach back to the guess.
    return (mode + guess) / 2, np.maximum(np.abs(mode - guess), 2.0)
