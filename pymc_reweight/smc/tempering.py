"""Sequential Monte Carlo through start x ratio^beta, for beta from 0 to 1.

Each stage raises beta until the weights' ESS halves, resamples, and moves the particles until they
forget where they were. Chains then go on from those of the last stage.
"""

from dataclasses import dataclass
from typing import Protocol, cast

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, kish_ess
from ..reporting import Progress
from ..weights.container import normalise
from ..weights.pareto import fit_tail
from ..weights.resampling import systematic_resample, tempering_power
from .particles import Density, Evaluator, Particles, tempered
from .population import Stage
from .stopping import slowest_correlation, standardised
from .sweep import Sweep

# The share of the ESS that a stage keeps, and the correlation with its start at which it ends.
_STAGE_ESS, _STAGE_CORRELATION = 0.5, 0.4
_MOST_SWEEPS = 10


class Path(Density, Protocol):
    def ratio_gradients(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class _AtPower:
    """start x ratio^beta, and the ratio."""

    density: Path
    beta: float

    @property
    def has_gradient(self) -> bool:
        return self.density.has_gradient

    def _mixed(self, values: Array) -> Array:
        return np.stack([tempered(values, self.beta), values[:, 1]], axis=1)

    def __call__(self, points: Array) -> Array:
        return self._mixed(self.density(points))

    def with_gradients(self, points: Array) -> tuple[Array, Array]:
        values, gradients = self.density.with_gradients(points)
        return self._mixed(values), gradients - (1 - self.beta) * self.density.ratio_gradients(
            points
        )

    def gradients(self, points: Array) -> Array:
        return self.density.gradients(points) - (1 - self.beta) * self.density.ratio_gradients(
            points
        )


@dataclass(frozen=True)
class Tempered:
    """Particles at beta = 1, not yet mixed. `log_mean` is that of the ratio at the start."""

    points: Array
    stages: list[Stage]
    log_mean: float


def temper(
    evaluate: Evaluator,
    points: Array,
    log_base: Array,
    log_ratios: Array,
    size: int,
    rng: np.random.Generator,
    progress: Progress,
) -> Tempered:
    """Carry `points`, which `log_base` weights to the start, as `size` particles."""
    sweep = Sweep(evaluate.discrete, evaluate.suits_trajectories)
    beta, log_mean, stages = 0.0, 0.0, []
    log_base = log_base - logsumexp(log_base)
    while True:
        step = tempering_power(log_ratios, _STAGE_ESS, 1 - beta)
        logs, beta = log_base + step * log_ratios, min(1.0, beta + step + 1e-12)
        log_mean, weights = log_mean + float(logsumexp(logs)), normalise(logs)
        points = points[systematic_resample(weights, size, rng)]
        share = kish_ess(weights) / len(logs)
        stages.append(Stage(beta, share, fit_tail(logs).shape, evaluate.spent))
        progress.update(0.1 * beta, f"bridge: stage {len(stages)}, beta = {beta:.3g}")
        if beta == 1:
            return Tempered(points, stages, log_mean)
        at_power = evaluate.on(_AtPower(cast(Path, evaluate.density), beta))
        particles = _mixed(sweep, at_power, points, rng)
        points, log_base = particles.points, np.full(size, -np.log(size))
        log_ratios = np.where(np.isfinite(particles.values[:, 1]), particles.values[:, 1], -np.inf)
        if np.isneginf(log_ratios).all():
            raise ValueError("The model's density is zero or undefined at every draw.")


def _mixed(sweep: Sweep, evaluate: Evaluator, points: Array, rng: np.random.Generator) -> Particles:
    particles = evaluate(points, sweep.needs_gradients)
    sweep.find_modes(particles)
    sweep.adapt(particles)
    for _ in range(_MOST_SWEEPS):
        particles = sweep.step(evaluate, particles, rng, tune=True)
        found = slowest_correlation(standardised(np.stack([points, particles.points], axis=1)))
        if found < _STAGE_CORRELATION:
            return particles
    sweep.retune(found ** (1 / _MOST_SWEEPS), is_drifting=True)
    return particles
