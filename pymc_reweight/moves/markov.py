"""Markov kernels that move all particles at once and tune themselves between sweeps."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Array
from ..proposals.gaussian import LowRankGaussian, positive_scale
from .lines import Line
from .particles import Evaluator, Particles, tempered

# Above this many dimensions a fitted t distribution is too rough a guide.
GRADIENT_DIMENSION = 30
# With fewer, a full matrix is noisier than it is worth.
_PARTICLES_PER_DIMENSION = 5
# As in Stan and PyMC.
_DIVERGENT_ENERGY = 1000.0


def metropolis(
    current: Particles,
    proposal: Particles,
    beta: float,
    correction: Array | float,
    rng: np.random.Generator,
) -> tuple[Particles, Array]:
    """Accept or reject each proposal; `correction` is the log of the Hastings factor."""
    with np.errstate(invalid="ignore"):
        log_ratio = tempered(proposal.values, beta) - tempered(current.values, beta) + correction
    accepted = -rng.exponential(size=len(log_ratio)) < log_ratio
    return current.accepting(proposal, accepted), accepted


class CrankNicolson:
    """The Student-t preconditioned Crank-Nicolson step of Grumitt, Karamanis and Seljak.

    It leaves a fitted t distribution invariant, so near that shape it takes independent draws. Each
    half of the particles uses the fit to the other half, which keeps the step exact.
    """

    most_sweeps = 40
    _FREEDOM = 8.0

    def __init__(self, evaluate: Evaluator, columns: Array) -> None:
        self._evaluate, self._columns, self._step = evaluate, columns, 1.0
        self._inflation = 1.0

    def fit(self, particles: Particles, beta: float) -> Particles:
        x = particles.points[:, self._columns]
        self._halves = [slice(len(x) // 2), slice(len(x) // 2, None)]
        self._fits = [self._location_and_factor(x[half]) for half in self._halves[::-1]]
        return particles

    def _location_and_factor(self, x: Array) -> tuple[Array, Array]:
        mean = x.mean(axis=0)
        scale = positive_scale(x.std(axis=0), mean)
        z = (x - mean) / scale
        distinct = len(np.unique(z[:, 0]))
        ridge = 1e-9 * len(mean) if distinct > 3 * len(mean) else 0.1
        correlation = z.T @ z / len(z) + np.diag(ridge + (z.std(axis=0) == 0))
        return mean, self._inflation * scale[:, None] * np.linalg.cholesky(correlation)

    def sweep(
        self, particles: Particles, beta: float, rng: np.random.Generator, tune: bool
    ) -> Particles:
        points, correction = particles.points.copy(), np.empty(len(particles.points))
        for half, (mean, factor) in zip(self._halves, self._fits):
            z = solve_triangular(factor, (points[half, self._columns] - mean).T, lower=True).T
            shape = (self._FREEDOM + z.shape[1]) / 2
            before = self._FREEDOM + np.square(z).sum(axis=1)
            spread = np.sqrt(before / (2 * rng.gamma(shape, size=len(z))))
            # Shorter steps reach into tails that the fit has missed.
            step = self._step * rng.choice([1.0, 1.0, 0.5], (len(z), 1))
            z = np.sqrt(1 - step**2) * z + step * spread[:, None] * rng.normal(size=z.shape)
            correction[half] = shape * np.log((self._FREEDOM + np.square(z).sum(axis=1)) / before)
            points[half, self._columns] = mean + z @ factor.T
        particles, accepted = metropolis(particles, self._evaluate(points), beta, correction, rng)
        if tune:
            self._step = min(1.0, self._step * np.exp(2 * (accepted.mean() - 0.25)))
        return particles

    def lengthen(self) -> bool:
        """A step is already as long as the fit allows."""
        return False

    def hurry(self, drifting: bool) -> None:
        """Reach beyond the particles while they are still on their way."""
        self._inflation = 6.0 if drifting else 1.0


class Hamiltonian:
    """Leapfrog trajectories of about a quarter period, with a step size for each particle.

    It moves `columns`. With a `frame`, a line whose ridge they are, each particle's metric follows
    the scatter at its own place on that line. With `within_modes`, the metric comes from the
    gradients alone, since the particles' own spread spans modes that jumps must cross.
    """

    most_sweeps = 10
    _MOST_LEAPS = 48

    def __init__(
        self,
        evaluate: Evaluator,
        columns: Array,
        frame: Line | None = None,
        within_modes: bool = False,
    ) -> None:
        self._evaluate, self._frame, self._within_modes = evaluate, frame, within_modes
        self._columns = slice(None) if columns.all() else columns
        self._among_gradients = slice(None) if columns.all() else columns[~evaluate.discrete]
        self._step, self._time = 1.2 * float(columns.sum()) ** -0.25, np.pi / 2
        self.acceptance_goal, self.divergences = 0.8, 0

    def _slopes(self, points: Array, gradients: Array | None, beta: float) -> Array:
        assert gradients is not None
        slopes = tempered(gradients, beta)[:, self._among_gradients]
        if self._frame is None:
            return slopes
        return self._frame.path.spread.colour_transposed(points[:, self._frame.column], slopes)

    def _velocity(self, points: Array, momentum: Array) -> Array:
        velocity = self._metric.colour(momentum)
        if self._frame is None:
            return velocity
        return self._frame.path.spread.colour(points[:, self._frame.column], velocity)

    def _with_gradients(self, particles: Particles) -> Particles:
        return self._evaluate(particles.points, True) if particles.gradients is None else particles

    def fit(self, particles: Particles, beta: float) -> Particles:
        particles = self._with_gradients(particles)
        x = particles.points[:, self._columns]
        slopes = self._slopes(particles.points, particles.gradients, beta)
        if self._frame is not None:
            path, t = self._frame.path, particles.points[:, self._frame.column]
            x = path.spread.whiten(t, x - path.centre(t))
        self._metric = (_curvature_metric if self._within_modes else _metric_of)(x, slopes)
        return particles

    def sweep(
        self, particles: Particles, beta: float, rng: np.random.Generator, tune: bool
    ) -> Particles:
        particles = self._with_gradients(particles)
        count = len(particles.points)
        leaps = int(min(np.ceil(self._time / self._step), self._MOST_LEAPS))
        # Some much smaller steps get particles through the neck of a funnel.
        usual = rng.random(count) > 0.1
        jitter = np.where(usual, rng.uniform(0.8, 1.3, count), rng.uniform(0.1, 0.5, count))
        step = min(self._step, 1.1 * self._time / leaps) * jitter[:, None]

        def kick(points: Array, gradients: Array | None) -> Array:
            return step * self._metric.colour_transposed(self._slopes(points, gradients, beta))

        momentum = rng.normal(size=(count, len(self._metric.mean)))
        kinetic = np.square(momentum).sum(axis=1) / 2
        with np.errstate(all="ignore"):
            points = particles.points.copy()
            momentum += kick(points, particles.gradients) / 2
            for leap in range(leaps):
                if leap:
                    momentum += kick(points, self._evaluate.gradients(points))
                points[:, self._columns] += step * self._velocity(points, momentum)
            proposal = self._evaluate(points, gradients=True)
            momentum += kick(points, proposal.gradients) / 2
            kinetic -= np.square(momentum).sum(axis=1) / 2
            gain = tempered(proposal.values, beta) - tempered(particles.values, beta) + kinetic
        self.divergences += int(np.count_nonzero(~(gain > -_DIVERGENT_ENERGY)))
        particles, accepted = metropolis(particles, proposal, beta, kinetic, rng)
        if tune:
            self._step = min(
                1.2, self._step * np.exp(1.5 * (accepted[usual].mean() - self.acceptance_goal))
            )
        return particles

    def lengthen(self) -> bool:
        """Run longer trajectories, if they are not at their limit. Says whether it will."""
        if longer := self._time / self._step < self._MOST_LEAPS and self._time < 10:
            self._time *= 1.5
        return longer

    def hurry(self, drifting: bool) -> None:
        """Reach beyond the particles while they are still on their way."""
        self._time = 3 * np.pi if drifting else np.pi / 2


def _metric_of(x: Array, slopes: Array) -> LowRankGaussian:
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        metric = LowRankGaussian.from_gradients(x, slopes, 1.5)
        if np.isfinite(metric.half_log_determinant):
            return metric
    # Chains that were stuck leave a few distinct points, whose gradients differ hugely.
    scale = positive_scale(x.std(axis=0), x.mean(axis=0))
    return replace(LowRankGaussian.standard(x.shape[1]), scale=scale)


def _curvature_metric(x: Array, slopes: Array) -> LowRankGaussian:
    """The inverse of the gradients' covariance, which is the mean curvature."""
    scale = 1 / np.maximum(slopes.std(axis=0), 0.5 / positive_scale(x.std(axis=0), x.mean(axis=0)))
    metric = replace(LowRankGaussian.standard(x.shape[1]), scale=scale)
    if len(x) < _PARTICLES_PER_DIMENSION * x.shape[1] or not scale.all():
        return metric
    curvatures, axes = np.linalg.eigh(np.atleast_2d(np.cov((slopes * scale).T)))
    spread = np.square(((x - x.mean(axis=0)) / scale) @ axes).mean(axis=0)
    # A flat direction is no longer than the particles are spread along it.
    variances = np.minimum(1 / np.maximum(curvatures, 1e-12), 2 * spread + 1)
    return replace(metric, directions=axes, variances=variances)


def discrete_sweep(
    evaluate: Evaluator, particles: Particles, beta: float, rng: np.random.Generator
) -> Particles:
    """A symmetric random-walk step in each integer coordinate in turn."""
    count = len(particles.points)
    for column in np.flatnonzero(evaluate.discrete):
        points = particles.points.copy()
        length = rng.geometric(1 / max(1.2, 1.5 * points[:, column].std()), count)
        points[:, column] += rng.choice([-1, 1], count) * length
        particles, _ = metropolis(particles, evaluate(points), beta, 0.0, rng)
    return particles
