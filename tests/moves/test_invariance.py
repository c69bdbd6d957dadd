"""Each Markov kernel leaves its target as it is, even when what it was fitted to is wrong."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_reweight.adapters.registry import adapter_for, alternative_for
from pymc_reweight.model.unconstrained import LogDensity
from pymc_reweight.moves.line_jumps import LineJump, Tilted
from pymc_reweight.moves.lines import Line
from pymc_reweight.moves.markov import CrankNicolson, Hamiltonian, discrete_sweep
from pymc_reweight.moves.mode_jumps import ModeJump
from pymc_reweight.moves.particles import Evaluator
from pymc_reweight.moves.ridges import Path
from pymc_reweight.moves.spreads import DenseSpread
from pymc_reweight.moves.tables import Table
from pymc_reweight.retarget.change import Change
from pymc_reweight.retarget.jumps import jump_beyond
from pymc_reweight.retarget.priors import checked_fit
from tests.helpers import posterior

pytestmark = pytest.mark.once

COUNT, SWEEPS = 20_000, 8
# Shared among about a hundred tests of fit, a sound kernel fails once in a thousand runs.
LEAST_P = 1e-5


class Funnel:
    """t is standard normal, and two more coordinates are N(t^2 / 2, exp(t / 2))."""

    has_gradient = True

    @staticmethod
    def scores(points):
        t = points[:, :1]
        return np.hstack([t, (points[:, 1:] - t**2 / 2) * np.exp(-t / 2)])

    @staticmethod
    def draw(rng):
        t, z = rng.normal(size=(COUNT, 1)), rng.normal(size=(COUNT, 2))
        return np.hstack([t, t**2 / 2 + np.exp(t / 2) * z])

    def __call__(self, points):
        return self.with_gradients(points)[0]

    def gradients(self, points):
        return self.with_gradients(points)[1]

    def with_gradients(self, points):
        t, z = points[:, :1], self.scores(points)[:, 1:]
        logs = -np.square(self.scores(points)).sum(axis=1) / 2 - t[:, 0]
        pull = z * np.exp(-t / 2)
        slopes = np.hstack([-t - 1 + (pull * t + z**2 / 2).sum(axis=1, keepdims=True), -pull])
        # The ratio to the start is the whole density, so that beta is a plain power.
        return np.column_stack([logs, logs]), np.stack([slopes, slopes], axis=1)


def rough_line(column=0, spike=None):
    """A line whose table, ridge and scatter are all somewhat wrong."""
    nodes, rng = np.linspace(-9, 9, 61), np.random.default_rng(1)
    table = Table.through(nodes, stats.norm(0.5, 1.3).logpdf(nodes))
    factors = np.exp(0.4 * nodes)[:, None, None] * (np.eye(2) + 0.1 * rng.normal(size=(61, 2, 2)))
    centres = 0.4 * np.tile(nodes[:, None] ** 2, 2) * (column == 0)
    path = Path(np.delete(np.arange(3), column), nodes, centres, DenseSpread(nodes, factors))
    return Line(column, "t", False, table, table.middles, path, False, np.zeros(60, bool), spike)


def assert_standard_normal(scores):
    for column in scores.T:
        assert stats.kstest(column, "norm").pvalue > LEAST_P
    radii = np.square(scores).sum(axis=1)
    assert stats.kstest(radii, stats.chi2(scores.shape[1]).cdf).pvalue > LEAST_P


def assert_invariant(sweep, evaluate, rng, scores=Funnel.scores, points=None):
    start = particles = evaluate(Funnel.draw(rng) if points is None else points)
    for _ in range(SWEEPS):
        particles = sweep(particles)
    assert (particles.points != start.points).any(axis=1).mean() > 0.5
    assert_standard_normal(scores(particles.points))


@pytest.fixture
def evaluate():
    return Evaluator(Funnel(), np.zeros(3, bool), 10**9)


ALL, OTHERS = np.ones(3, bool), np.array([False, True, True])
KERNELS = {
    "Crank-Nicolson": lambda evaluate: CrankNicolson(evaluate, ALL),
    "Crank-Nicolson, one held": lambda evaluate: CrankNicolson(evaluate, OTHERS),
    "Hamiltonian": lambda evaluate: Hamiltonian(evaluate, ALL),
    "Hamiltonian within modes": lambda evaluate: Hamiltonian(evaluate, ALL, within_modes=True),
    "Hamiltonian in a frame": lambda evaluate: Hamiltonian(evaluate, OTHERS, rough_line()),
}


@pytest.mark.parametrize("name", KERNELS)
def test_small_steps(rng, evaluate, name):
    kernel = KERNELS[name](evaluate)
    kernel.fit(evaluate(0.3 + 0.8 * Funnel.draw(rng)), 1.0)
    assert_invariant(lambda particles: kernel.sweep(particles, 1.0, rng, False), evaluate, rng)


@pytest.mark.parametrize("name", ["Crank-Nicolson", "Hamiltonian"])
def test_small_steps_part_way_along_the_bridge(rng, evaluate, name):
    """At a power of 1/4, t is N(3, 2^2), and the others are twice as wide about their ridge."""
    kernel, t = KERNELS[name](evaluate), rng.normal(3, 2, (COUNT, 1))
    points = np.hstack([t, t**2 / 2 + 2 * np.exp(t / 2) * rng.normal(size=(COUNT, 2))])
    fitted = kernel.fit(evaluate(points), 0.25)
    for _ in range(5):
        fitted = kernel.sweep(fitted, 0.25, rng, True)
    assert_invariant(
        lambda particles: kernel.sweep(particles, 0.25, rng, False),
        evaluate,
        rng,
        lambda x: (Funnel.scores(x) - [3, 0, 0]) / 2,
        points,
    )


@pytest.mark.parametrize("spiked", [[], [rough_line(1, (0.0, 0.6))]], ids=["plain", "with a spike"])
def test_jumps_along_a_line(rng, evaluate, spiked):
    line = rough_line()
    jump = LineJump(evaluate, line, line.table, spiked)
    jump.fit(evaluate(Funnel.draw(rng)))
    assert_invariant(lambda particles: jump.sweep(particles, rng, False), evaluate, rng)


@pytest.mark.parametrize("beta", [1.0, 0.5])
def test_jumps_between_modes(rng, beta):
    """The first coordinate has modes at -9 and 9, with 1/5 and 4/5 of the mass at beta = 1."""

    def density(x):
        modes = np.log([0.2, 0.8]) - np.square(x[:, :1] - [-9, 9]) / 2
        return np.column_stack([modes.max(axis=1) - x[:, 1] ** 2 / 2] * 2)

    def draw(share, sd):
        sides = np.where(rng.random(COUNT) < share, -9, 9)
        return rng.normal(0, sd, (COUNT, 2)) + np.outer(sides, [1, 0])

    def scores(x):
        left, right = (stats.norm.cdf(x[:, 0], centre, sd) for centre in (-9, 9))
        return np.column_stack([stats.norm.ppf(share * left + (1 - share) * right), x[:, 1] / sd])

    share, sd = 1 / (1 + 4**beta), beta**-0.5
    evaluate = Evaluator(density, np.zeros(2, bool), 10**9)
    jump = ModeJump(evaluate, np.ones(2, bool))
    jump.fit(evaluate(0.3 + draw(0.7, 0.8)))
    assert_invariant(lambda p: jump.sweep(p, beta, rng), evaluate, rng, scores, draw(share, sd))


def test_draws_of_a_tilted_density_weight_back_to_the_target(rng, evaluate):
    line = rough_line()
    tilted = Tilted(Funnel(), [line])
    with evaluate.using(tilted):
        jump, particles = LineJump(evaluate, line, line.table, []), evaluate(Funnel.draw(rng))
        jump.fit(particles)
        for _ in range(60):
            particles = jump.sweep(particles, rng, False)
    kept = rng.random(COUNT) < np.exp(-tilted.log_tilt(particles.points))
    assert kept.mean() < 0.85
    assert_standard_normal(Funnel.scores(particles.points[kept]))


@pytest.mark.parametrize("kernel", ["walk", "jump"])
def test_whole_numbers(rng, kernel):
    law = stats.poisson(3)
    evaluate = Evaluator(lambda x: np.hstack([law.logpmf(x)] * 2), np.ones(1, bool), 10**9)
    line = rough_line()
    path = replace(line.path, rest=np.arange(0))
    jump = LineJump(evaluate, replace(line, discrete=True, path=path), line.table, [])
    start = particles = evaluate(law.rvs((COUNT, 1), random_state=rng).astype(float))
    jump.fit(particles)
    for _ in range(SWEEPS):
        if kernel == "walk":
            particles = discrete_sweep(evaluate, particles, 1.0, rng)
        else:
            particles = jump.sweep(particles, rng, False)
    assert (particles.points != start.points).mean() > 0.5
    counts = np.bincount(np.minimum(particles.points[:, 0], 9).astype(int))
    expected = COUNT * np.append(law.pmf(np.arange(9)), law.sf(8))
    assert stats.chisquare(counts, expected).pvalue > LEAST_P


def test_reflections_and_shuffles(rng):
    ordered, means = pm.distributions.transforms.ordered, np.array([0.5, -0.3, 0.0])
    with pm.Model() as old:
        pm.HalfNormal("x", shape=3, transform=ordered)
    with pm.Model() as new:
        pm.Normal("x", means, 1)
    adapter, draws = adapter_for(old), posterior(x=np.sort(np.abs(rng.normal(size=(400, 3)))))
    change = Change.to(checked_fit(draws, adapter, "posterior"), alternative_for(adapter, new))
    density = LogDensity(change.new, [change.target_graph()])
    evaluate = Evaluator(density, np.zeros(3, bool), 10**9)
    jump = jump_beyond(change, density.coordinates, evaluate, rng)
    assert_invariant(jump, evaluate, rng, lambda x: x - means, rng.normal(means, 1, (COUNT, 3)))
