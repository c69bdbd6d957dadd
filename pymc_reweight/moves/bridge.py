"""A tempered bridge from one density to another: start x ratio^beta, for beta from 0 to 1.

Each stage raises beta until the weights' ESS halves, resamples, and moves the particles until they
forget where they were. At beta = 1 the particles run on as short parallel chains, first until they
stop drifting and then to supply the draws. Copies of a particle and its successive states stay side
by side in the output, so an ordinary autocorrelation estimate sees whatever dependence is left.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.special import logsumexp, ndtri

from ..arrays import Array, kish_ess
from ..reporting import Progress
from ..weights.autocorrelation import relative_efficiency
from ..weights.container import normalise
from ..weights.pareto import fit_tail
from ..weights.resampling import systematic_resample, tempering_power
from .markov import CrankNicolson, Hamiltonian, discrete_sweep
from .particles import Evaluator, Particles

# Above this many dimensions a fitted t distribution is too rough a guide.
_GRADIENT_DIMENSION = 30
_STAGE_CORRELATION, _FINAL_CORRELATION = 0.4, 0.25
_CROWD_DIMENSION, _ESCORT = 50, 256
_MOST_ROUNDS = 40

Jump = Callable[[Particles], Particles]


@dataclass(frozen=True)
class Stage:
    beta: float
    ess_fraction: float
    pareto_k: float
    evaluations: int


@dataclass(frozen=True)
class Crossing:
    """Draws from the target. `log_mean` estimates the log of the ratio's mean at the start."""

    points: Array
    efficiency: float
    log_mean: float
    stages: list[Stage]
    faults: list[str] = field(default_factory=list)


class _Mixer:
    """Runs the cheapest kernel that makes the particles forget where they were."""

    def __init__(self, evaluate: Evaluator, rng: np.random.Generator, jump: Jump | None) -> None:
        self._jump = jump
        self._evaluate, self._rng = evaluate, rng
        dimension = np.count_nonzero(~evaluate.discrete)
        self.kernel: CrankNicolson | Hamiltonian | None = None
        if dimension:
            gradients = dimension > _GRADIENT_DIMENSION and evaluate.density.has_gradient
            self.kernel = (Hamiltonian if gradients else CrankNicolson)(evaluate)

    @property
    def _may_use_gradients(self) -> bool:
        # On a line, slow mixing means separate modes, which no gradient joins.
        several = int(np.sum(~self._evaluate.discrete)) > 1
        unused = isinstance(self.kernel, CrankNicolson)
        return several and unused and self._evaluate.density.has_gradient

    def sweep(self, particles: Particles, beta: float, tune: bool) -> Particles:
        if self.kernel is not None:
            particles = self.kernel.sweep(particles, beta, self._rng, tune)
        if beta == 1 and self._jump is not None:
            particles = self._jump(particles)
        return discrete_sweep(self._evaluate, particles, beta, self._rng)

    def mix(self, particles: Particles, beta: float, goal: float) -> tuple[Particles, int, float]:
        """Sweep until the correlation is below `goal`. Also gives the sweeps and correlation."""
        # Steps guided by a fitted t reach tails that it misses only rarely, however well the bulk
        # mixes. Earlier stages can afford that, but the final draws need gradients or patience.
        if beta == 1 and self._may_use_gradients:
            self.kernel = Hamiltonian(self._evaluate)
        least = 8 if beta == 1 and isinstance(self.kernel, CrankNicolson) else 1
        if self.kernel is not None:
            particles = self.kernel.fit(particles, beta)
        most = CrankNicolson.most_sweeps if self.kernel is None else self.kernel.most_sweeps
        start = _Features(particles)
        for sweeps in range(1, most + 1):
            particles = self.sweep(particles, beta, tune=True)
            correlation = start.correlation(particles)
            if correlation < goal and sweeps >= least:
                break
            if self._may_use_gradients and sweeps == 8:
                self.kernel = Hamiltonian(self._evaluate)
                return self.mix(particles, beta, goal)
            if self.kernel is not None and sweeps % 3 == 0 and correlation > 0.5:
                self.kernel.lengthen()
        return particles, sweeps, correlation


class _Features:
    """Bounded functions of the coordinates and the log density, scaled at one moment in time."""

    def __init__(self, particles: Particles) -> None:
        raw = self._raw(particles)
        self._centre, spread = raw.mean(axis=0), raw.std(axis=0)
        self._spread = np.where(spread > 1e-12 * np.abs(self._centre), spread, np.inf)
        self._spread[self._spread == 0] = np.inf
        self.values = self.of(particles)

    @staticmethod
    def _raw(particles: Particles) -> Array:
        return np.column_stack([particles.points, np.maximum(particles.values[:, 0], -1e100)])

    def of(self, particles: Particles) -> Array:
        return np.clip((self._raw(particles) - self._centre) / self._spread, -4, 4)

    def correlation(self, particles: Particles) -> float:
        """The largest correlation with the start, less the part that chance gives a maximum."""
        now = self.of(particles)
        before, after = self.values - self.values.mean(axis=0), now - now.mean(axis=0)
        norms = np.sqrt(np.square(before).sum(axis=0) * np.square(after).sum(axis=0))
        found = (before * after).sum(axis=0) / np.where(norms > 0, norms, np.inf)
        # Kinetic energy ties the log density to its past, however well the positions mix.
        found[-1] *= max(found[-1], 0)
        return float(found.max() - np.sqrt(np.log(len(found)) / len(now)))

    def drift(self, particles: Particles) -> float:
        """The largest change of a mean or spread since the start, over what chance would allow."""
        now = self.of(particles)
        change = np.hstack([now - self.values, np.abs(now) - np.abs(self.values)])
        error = np.maximum(change.std(axis=0), 1e-3) / np.sqrt(len(change))
        return float(np.abs(change.mean(axis=0) / error).max() / -ndtri(1e-3 / change.shape[1]))


def cross(
    evaluate: Evaluator,
    points: Array,
    log_base: Array,
    log_ratios: Array,
    shape: tuple[int, int],
    rng: np.random.Generator,
    progress: Progress,
    jump: Jump | None = None,
) -> Crossing:
    """Carry `points`, which `log_base` weights to the start, to (chain, draw) = `shape` draws.

    `jump` is an extra kernel for the target, such as one that crosses to a mirror mode.
    """
    count = shape[0] * shape[1]
    size = int(np.clip(count // 4, 1000, 8000))
    # Many particles keep the weights of separate modes, which matter in few dimensions. In many,
    # the stages are numerous and costly, and only have to lead the way.
    escort = size if points.shape[1] <= _CROWD_DIMENSION else _ESCORT
    mixer, stages = _Mixer(evaluate, rng, jump), []
    beta, log_mean, particles = 0.0, 0.0, None
    log_base = log_base - logsumexp(log_base)
    while beta < 1:
        step = tempering_power(log_ratios, 0.5, 1 - beta)
        logs = log_base + step * log_ratios
        beta, log_mean = min(1.0, beta + step + 1e-12), log_mean + logsumexp(logs)
        weights = normalise(logs)
        index = systematic_resample(weights, escort if beta < 1 else size, rng)
        particles = evaluate(points[index]) if particles is None else particles.take(index)
        stages.append(
            Stage(beta, kish_ess(weights) / len(logs), fit_tail(logs).shape, evaluate.spent)
        )
        progress.update(0.7 * beta, f"bridge: stage {len(stages)}, beta = {beta:.3g}")
        if beta < 1:
            particles = mixer.mix(particles, beta, _STAGE_CORRELATION)[0]
            log_base, log_ratios = np.full(escort, -np.log(escort)), particles.values[:, 1]
            log_ratios = np.where(np.isfinite(log_ratios), log_ratios, -np.inf)
            if np.isneginf(log_ratios).all():
                raise ValueError("The model's density is zero or undefined at every draw.")
    assert particles is not None
    particles, sweeps, settled = _settle(mixer, particles, progress)
    start, states = _Features(particles), []
    for state in range(length := -(-count // size)):
        progress.update(0.8 + 0.2 * state / length, f"bridge: {len(stages)} stages, drawing")
        for _ in range(sweeps):
            particles = mixer.sweep(particles, 1.0, tune=False)
        states.append(particles.points)
    chosen = np.linspace(0, size * length - 1, count).round().astype(int)
    draws = np.stack(states, axis=1).reshape(size * length, -1)[chosen]
    faults = []
    if not settled or start.drift(particles) > 1.3:
        faults.append("The particles were still drifting when the bridge ended.")
    if (lost := np.isneginf(particles.values[:, 0]).mean()) > 0:
        faults.append(f"The model's density is zero or undefined at {lost:.1%} of the particles.")
    spread = draws.std(axis=0)
    if not spread[~evaluate.discrete].all():
        faults.append("The particles collapsed onto one point.")
    efficiency = relative_efficiency(draws.reshape(*shape, -1)).min()
    return Crossing(draws, min(1.0, float(efficiency)), float(log_mean), stages, faults)


def _settle(mixer: _Mixer, particles: Particles, progress: Progress) -> tuple[Particles, int, bool]:
    """Mix at the target until a whole round changes nothing. Also gives that round's sweeps."""
    hurrying = False
    for round_ in range(_MOST_ROUNDS):
        progress.update(0.75, f"bridge: settling, round {round_ + 1}")
        start = _Features(particles)
        particles, sweeps, _ = mixer.mix(particles, 1.0, _FINAL_CORRELATION)
        drift = start.drift(particles)
        if drift < 1 and round_ > 0 and not hurrying:
            return particles, sweeps, True
        if mixer.kernel is not None and hurrying != (far := round_ > 1 and drift > 2):
            mixer.kernel.hurry(hurrying := far)
    return particles, sweeps, False
