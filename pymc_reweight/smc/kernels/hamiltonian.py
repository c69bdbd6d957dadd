"""Hamiltonian steps, which tune their metric, step size and length between sweeps."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...proposals.gaussian import LowRankGaussian, positive_scale
from ..particles import Evaluator, Particles
from ..stopping import standardised
from .base import metropolis

# With fewer, a full matrix is noisier than it is worth.
_PARTICLES_PER_DIMENSION = 5
# As in Stan and PyMC.
_DIVERGENT_ENERGY = 1000.0
# Above this share of divergent trajectories, steps are shortened, up to the highest acceptance.
_FEW_DIVERGENT, _HIGHEST_ACCEPTANCE = 0.015, 0.94
# Trajectories are lengthened while the slowest coordinate's correlation stays above this. Drift
# raises it, and longer trajectories make spreads mix worse.
_STUBBORN_CORRELATION, _STUBBORN_IN_DRIFT = 0.6, 0.8
# Useless lengthening leaves two thirds of the yield. This is as far above that as noise allows.
_USELESS = 0.8
_MOST_LEAPS, _LONGEST_TIME = 48, 10.0
# The share of trajectories that may end where the density is zero.
_MOST_WALLED = 0.6
# At the usual acceptance, so many refusals in a row come by chance under once in a hundred.
_STUCK, _LEAST_SHARE = 3, 0.02
# The latest trajectories that judge their length. This bounds the memory of a long run.
_KEPT_JUMPS = 32
_ALL = slice(None)


class Hamiltonian:
    """Leapfrog trajectories of a quarter period or more, with a step size for each particle.

    It moves `columns`. If `within_modes` is set, the metric comes from the gradients alone, since
    the particles' own spread spans modes or bends that jumps must cross.
    """

    within_modes = _has_met_walls = _is_metric_by_walls = False

    def __init__(self, columns: Array, discrete: Array) -> None:
        self._columns = _ALL if columns.all() else columns
        self._among_gradients = _ALL if columns.all() else columns[~discrete]
        self._step, self._time = 1.2 * float(columns.sum()) ** -0.25, np.pi / 2
        self._acceptance_goal, self._last_yield = 0.8, 0.0
        self._divergences = self._trajectories = 0
        self._shares = self._refusals = np.empty(0)
        # For each of the latest trajectories, the mean squared jump of each standardised column.
        self._jumps: list[Array] = []

    @property
    def divergent_share(self) -> float:
        """Among the trajectories since the last `adapt`."""
        return self._divergences / max(self._trajectories, 1)

    @property
    def _leaps(self) -> int:
        return int(min(np.ceil(self._time / self._step), _MOST_LEAPS))

    def _slopes(self, gradients: Array | None) -> Array:
        assert gradients is not None
        return gradients[:, self._among_gradients]

    def adapt(self, particles: Particles) -> None:
        """`particles` must have their gradients."""
        x, slopes = particles.points[:, self._columns], self._slopes(particles.gradients)
        # Deep in a neck, rounding makes a few gradients huge, and these would shrink every step.
        sizes = np.abs(slopes - np.median(slopes, axis=0))
        usual = 100 * np.quantile(sizes, 0.9, axis=0)
        if (kept := ((sizes <= usual) | (usual == 0)).all(axis=1)).mean() > 0.5:
            x, slopes = x[kept], slopes[kept]
        self._is_metric_by_walls = self._has_met_walls
        if self._has_met_walls:
            # Gradients do not see a wall, and would make the space between two seem wide.
            self._metric = LowRankGaussian.fit(x, base="fit", standardise=True)
        else:
            self._metric = (_curvature_metric if self.within_modes else _metric_of)(x, slopes)
        self._divergences = self._trajectories = 0
        self._jumps = []

    def shorten_steps(self) -> bool:
        """If they diverge, from the next tuning on. Says whether it will."""
        if self.divergent_share <= _FEW_DIVERGENT or self._acceptance_goal >= _HIGHEST_ACCEPTANCE:
            return False
        self._acceptance_goal = (1 + self._acceptance_goal) / 2
        return True

    def retune(self, correlation: float, is_drifting: bool) -> bool:
        return (not is_drifting and self.shorten_steps()) or self.lengthen(correlation, is_drifting)

    def lengthen(self, correlation: float, is_drifting: bool = False) -> bool:
        """Lengthen the trajectories, if need be. Says whether it did.

        `correlation` is that of the slowest coordinate from one sweep to the next.
        """
        if not self._jumps:
            return False
        # Effective draws for the length paid for. Once lengthening has cut them, it ends.
        # They are this kernel's own, since those that other kernels give would hide its gain.
        # A mean squared jump is 2 (1 - correlation).
        slowest = min(float(np.mean(self._jumps, axis=0).min()), 2.0)
        found, self._jumps = slowest / (4 - slowest) / self._time, []
        if not is_drifting and found <= _USELESS * self._last_yield:
            self._last_yield = np.inf
        is_stubborn = correlation > (_STUBBORN_IN_DRIFT if is_drifting else _STUBBORN_CORRELATION)
        has_room = self._leaps < _MOST_LEAPS and self._time < _LONGEST_TIME
        if not (is_stubborn and has_room and self._last_yield < np.inf):
            return False
        self._time, self._last_yield = 1.5 * self._time, 0.0 if is_drifting else found
        return True

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        if particles.gradients is None:
            particles = evaluate(particles.points, gradients=True)
        count, leaps = len(particles.points), self._leaps
        # Some much smaller steps get particles through the neck of a funnel.
        usual = rng.random(count) > 0.1
        jitter = np.where(usual, rng.uniform(0.8, 1.3, count), rng.uniform(0.1, 0.5, count))
        if len(self._shares) != count:
            self._shares, self._refusals = np.ones(count), np.zeros(count)
        step = min(self._step, 1.1 * self._time / leaps) * (self._shares * jitter)[:, None]

        def kick(gradients: Array | None) -> Array:
            return step * self._metric.colour_transposed(self._slopes(gradients))

        momentum = rng.normal(size=(count, len(self._metric.mean)))
        kinetic = np.square(momentum).sum(axis=1) / 2
        with np.errstate(all="ignore"):
            momentum += kick(particles.gradients) / 2
            points, momentum = self._leapfrog(evaluate, particles.points, momentum, step)
            proposal = evaluate(points, gradients=True)
            momentum += kick(proposal.gradients) / 2
            kinetic -= np.square(momentum).sum(axis=1) / 2
            gain = kinetic + proposal.values[:, 0] - particles.values[:, 0]
        # A trajectory that merely ends behind a wall has gathered no speed, and has not diverged.
        is_calm = (gain > -_DIVERGENT_ENERGY) | (kinetic > -_DIVERGENT_ENERGY / 10)
        self._divergences += int(np.count_nonzero(~is_calm))
        self._trajectories += count
        before = particles.points
        particles, accepted = metropolis(particles, proposal, kinetic, rng)
        ends = standardised(np.stack([before, particles.points])[..., self._columns])
        self._jumps = [*self._jumps[-_KEPT_JUMPS:], np.square(ends[1] - ends[0]).mean(axis=0)]
        if tune:
            self._free_the_stuck(accepted)
            # Shorter steps would meet a wall just as often, but shorter trajectories would not.
            is_walled = is_calm & ~(gain > -_DIVERGENT_ENERGY)
            if is_walled.mean() > _MOST_WALLED:
                # The first time, a better metric may be enough.
                self._time *= 0.8 if self._is_metric_by_walls else 1.0
                self._has_met_walls = True
            if (counted := usual & ~is_walled).any():
                surplus = accepted[counted].mean() - self._acceptance_goal
                self._step = min(1.2, self._step * np.exp(1.5 * surplus))
        return particles

    def _leapfrog(
        self, evaluate: Evaluator, points: Array, momentum: Array, step: Array
    ) -> tuple[Array, Array]:
        """A whole trajectory, but for the half kicks at its ends."""
        metric, points = self._metric, points.copy()
        if (whole := getattr(evaluate.density, "leapfrog", None)) and self._columns is _ALL:
            evaluate.budget.charge(len(points) * (self._leaps - 1))
            scale, stretch = (
                metric.scale * metric.base**0.5,
                (metric.variances / metric.base) ** 0.5,
            )
            return whole(points, momentum, step, self._leaps, scale, metric.directions, stretch - 1)
        for leap in range(self._leaps):
            if leap:
                momentum += step * metric.colour_transposed(
                    self._slopes(evaluate.gradients(points))
                )
            points[:, self._columns] += step * metric.colour(momentum)
        return points, momentum

    def _free_the_stuck(self, accepted: Array) -> None:
        """A particle in a narrow place takes a share of the common step, until it has left."""
        self._refusals = np.where(accepted, 0, self._refusals + 1)
        factors = np.where(self._refusals < _STUCK, np.where(accepted, 1.2, 1.0), 0.5)
        self._shares = np.clip(self._shares * factors, _LEAST_SHARE, 1)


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
    # Marchenko and Pastur's band. A metric that fits the particles' own noise disturbs them.
    is_real = np.abs(np.sqrt(np.abs(curvatures)) - 1) > 1.2 * np.sqrt(x.shape[1] / len(x))
    return replace(metric, directions=axes[:, is_real], variances=variances[is_real])
