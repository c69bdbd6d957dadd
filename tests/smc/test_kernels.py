"""Each Markov kernel leaves its target as it is, even when what it was fitted to is wrong."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from pymc_reweight.adapters.registry import adapter_for, alternative_for
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.unconstrained import LogDensity
from pymc_reweight.proposals import LowRankGaussian
from pymc_reweight.retarget.beyond.spikes import Redraw
from pymc_reweight.retarget.beyond.symmetries import Symmetry, mirrors_of
from pymc_reweight.retarget.other_variables import change_to
from pymc_reweight.retarget.priors import checked_fit
from pymc_reweight.sampling.target import posterior_density
from pymc_reweight.search.line import Line
from pymc_reweight.search.line_jump import LineJump
from pymc_reweight.search.marginal import Marginal
from pymc_reweight.search.profile import Hessians, Path
from pymc_reweight.search.quantity_jump import QuantityJump, Slide
from pymc_reweight.search.tables import Table
from pymc_reweight.smc.kernels.crank_nicolson import CrankNicolson
from pymc_reweight.smc.kernels.hamiltonian import Hamiltonian
from pymc_reweight.smc.kernels.integer_walk import IntegerWalk
from pymc_reweight.smc.kernels.mode_jump import ModeJump
from pymc_reweight.smc.particles import Budget, Evaluator
from pymc_reweight.smc.regions import Tilted
from tests.helpers import posterior

pytestmark = pytest.mark.once

COUNT, SWEEPS = 10_000, 8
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
        return logs[:, None], slopes


def rough_line(column=0, spike=None):
    """A line whose table, ridge and scatter are all somewhat wrong."""
    nodes, rng = np.linspace(-9, 9, 61), np.random.default_rng(1)
    table = Table.through(nodes, stats.norm(0.5, 1.3).logpdf(nodes))
    log_scales = 0.4 * nodes[:, None] + 0.1 * rng.normal(size=(61, 2))
    spread = LowRankGaussian(np.zeros(2), np.array([[0.6], [0.8]]), np.array([1.3]))
    centres = 0.4 * np.tile(nodes[:, None] ** 2, 2) * (column == 0)
    axes = np.linalg.qr(rng.normal(size=(4, 2, 2)))[0]
    hessians = Hessians(np.arange(-1.5, 2), rng.uniform(0.4, 2.5, (4, 2)), axes)
    path = Path(np.delete(np.arange(3), column), nodes, centres, log_scales, spread, hessians)
    return Line(**about(table), column=column, path=path, spike=spike)


def about(table):
    ends = np.zeros(len(table.masses), bool)
    return {"label": "t", "table": table, "values": table.middles, "cut_short": ends}


def assert_standard_normal(scores):
    for column in scores.T:
        assert stats.kstest(column, "norm").pvalue > LEAST_P
    radii = np.square(scores).sum(axis=1)
    assert stats.kstest(radii, stats.chi2(scores.shape[1]).cdf).pvalue > LEAST_P


def evaluator(density, *discrete):
    return Evaluator(density, np.array(discrete, bool), Budget(10**9))


def moved(kernel, evaluate, points, rng, sweeps=SWEEPS):
    particles = evaluate(points)
    for _ in range(sweeps):
        particles = kernel.step(evaluate, particles, rng, False)
    assert (particles.points != points).any(axis=1).mean() > 0.3
    return particles.points


def within_modes():
    kernel = Hamiltonian(ALL, ~ALL)
    kernel.within_modes = True
    return kernel


def curved_quantity():
    """It turns back on itself along the direction of the slides."""
    slide = Slide(lambda x: x[:, 1] + x[:, 0] ** 2 / 3, np.array([0.4, 0.8, 0.3]), 1.5)
    nodes = np.linspace(-12, 20, 61)
    table = Table.through(nodes, stats.norm(1, 2).logpdf(nodes))
    return QuantityJump(Marginal(**about(table)), slide, np.array([True, True, False]))


ALL, OTHERS = np.ones(3, bool), np.array([False, True, True])
KERNELS = {
    "Crank-Nicolson": lambda: CrankNicolson(ALL),
    "Crank-Nicolson, one held": lambda: CrankNicolson(OTHERS),
    "Hamiltonian": lambda: Hamiltonian(ALL, ~ALL),
    "Hamiltonian within modes": within_modes,
    "along a line": lambda: LineJump(rough_line(), []),
    "along a line beside a spike": lambda: LineJump(rough_line(), [rough_line(1, (0.0, 0.6))]),
    "along a derived quantity": curved_quantity,
}


@pytest.mark.parametrize("name", KERNELS)
def test_in_a_funnel(rng, name):
    kernel, evaluate = KERNELS[name](), evaluator(Funnel(), 0, 0, 0)
    kernel.adapt(evaluate(0.3 + 0.8 * Funnel.draw(rng), gradients=True))
    assert_standard_normal(Funnel.scores(moved(kernel, evaluate, Funnel.draw(rng), rng)))


@pytest.mark.parametrize("is_whole", [False, True])
def test_jumps_between_modes(rng, is_whole):
    """A fifth of the mass is about -20, and the rest about 20, with three times the sd."""
    centres, sds, shares = np.array([-20, 20]), np.array([1, 3]), np.array([0.2, 0.8])

    def cdf(t):
        return stats.norm.cdf(t[:, None], centres, sds) @ shares

    def density(x):
        t = x[:, 0]
        mass = cdf(t + 0.5) - cdf(t - 0.5) if is_whole else cdf(t + 1e-4) - cdf(t - 1e-4)
        return np.log(mass + 1e-300)[:, None] - x[:, 1:] ** 2 / 2

    def draw(chances, width):
        sides, x = rng.choice(2, COUNT, p=chances), rng.normal(0, width, (COUNT, 2))
        t = centres[sides] + sds[sides] * x[:, 0]
        return np.column_stack([t.round() if is_whole else t, x[:, 1]])

    evaluate = evaluator(density, is_whole, 0)
    jump = ModeJump(np.ones(2, bool), evaluate.discrete)
    jump.adapt(evaluate(draw([0.7, 0.3], 0.8)))
    t, other = moved(jump, evaluate, draw(shares, 1), rng).T
    levels = rng.uniform(cdf(t - 0.5), cdf(t + 0.5)) if is_whole else cdf(t)
    assert_standard_normal(np.column_stack([stats.norm.ppf(levels), other]))


def test_draws_of_a_tilted_density_weight_back_to_the_target(rng):
    jump = LineJump(rough_line(), [])
    tilted = Tilted(Funnel(), [jump], np.zeros(3, dtype=bool))
    evaluate = evaluator(tilted, 0, 0, 0)
    jump.adapt(evaluate(Funnel.draw(rng)))
    points = moved(jump, evaluate, Funnel.draw(rng), rng, 60)
    kept = rng.random(COUNT) < np.exp(-tilted.log_tilt(points))
    assert kept.mean() < 0.85
    assert_standard_normal(Funnel.scores(points[kept]))


def test_the_gradient_of_a_tilted_density_has_the_tilt_s_slope(rng):
    tilted, x = Tilted(Funnel(), [LineJump(rough_line(), [])], np.zeros(3, bool)), Funnel.draw(rng)
    slopes = [(tilted(x + step) - tilted(x - step))[:, 0] / 2e-6 for step in 1e-6 * np.eye(3)]
    assert np.isclose(tilted.gradients(x), np.transpose(slopes), atol=1e-4).mean() > 0.999


@pytest.mark.parametrize("kind", ["walk", "jump"])
def test_whole_numbers(rng, kind):
    law, line = stats.poisson(3), rough_line()
    line = replace(line, discrete=True, path=replace(line.path, rest=np.arange(0)))
    kernel = IntegerWalk() if kind == "walk" else LineJump(line, [])
    evaluate, points = evaluator(law.logpmf, 1), law.rvs((COUNT, 1), random_state=rng) * 1.0
    kernel.adapt(evaluate(points))
    counts = np.bincount(np.minimum(moved(kernel, evaluate, points, rng)[:, 0], 9).astype(int))
    expected = COUNT * np.append(law.pmf(np.arange(9)), law.sf(8))
    assert stats.chisquare(counts, expected).pvalue > LEAST_P


def test_reflections_shuffles_and_swapped_labels(rng):
    """The likelihood is a mixture whose components are so wide that the prior is the target."""
    ordered, means = pm.distributions.transforms.ordered, np.array([0.5, -0.3, 0.0])
    with pm.Model() as old:
        x = pm.HalfNormal("x", shape=3, transform=ordered)
        pm.NormalMixture("y", np.ones(3) / 3, x, 1e4, observed=0.0)
    with pm.Model() as new:
        pm.NormalMixture("y", np.ones(3) / 3, pm.Normal("x", means, 1), 1e4, observed=0.0)
    adapter, draws = adapter_for(old), posterior(x=np.sort(np.abs(rng.normal(size=(400, 3)))))
    change = change_to(checked_fit(draws, adapter, "posterior"), alternative_for(adapter, new))
    density, mirrors = LogDensity(change.new, [change.target_graph()]), mirrors_of(change)
    assert len(mirrors) == 3
    for mirror in mirrors:
        jump, points = Symmetry(*mirror, density.coordinates), rng.normal(means, 1, (COUNT, 3))
        assert_standard_normal(moved(jump, evaluator(density, 0, 0, 0), points, rng) - means)


def test_fresh_draws_from_a_prior(rng):
    """With the datum, b given a is N(a / 2, 1 / 2), and a is N(0, 2 / 3)."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", pm.Normal("a")), observed=0.0)
    density, a = posterior_density(ModelGraph(model)), rng.normal(0, (2 / 3) ** 0.5, 3000)
    points, evaluate = np.column_stack([a, rng.normal(a / 2, 0.5**0.5)]), evaluator(density, 0, 0)
    jump = Redraw("b", density.coordinates)
    jump.adapt(evaluate(0.5 + 0.7 * points))
    a, b = moved(jump, evaluate, points, rng, 4).T
    assert_standard_normal(np.column_stack([a * 1.5**0.5, (b - a / 2) * 2**0.5]))


def test_particles_that_start_in_a_neck_get_moving(rng):
    evaluate, kernel, points = (
        evaluator(Funnel(), 0, 0, 0),
        Hamiltonian(ALL, ~ALL),
        Funnel.draw(rng),
    )
    kernel.adapt(evaluate(points, True))
    points[:20] = [-4.0, 8.0, 8.0]
    particles, moves = evaluate(points[:500], True), []
    for _ in range(40):
        before, particles = particles, kernel.step(evaluate, particles, rng, True)
        moves.append((particles.points != before.points).any(axis=1)[:20])
    # With the common step, only the tenth of the trajectories that take small steps could.
    assert np.mean(moves[20:]) > 0.4


def test_trajectories_lengthen_while_they_gain_though_jumps_hide_it(rng):
    """The metric is far too narrow, and the chains' correlation stays as other kernels leave it."""
    evaluate, kernel, points = (
        evaluator(Funnel(), 0, 0, 0),
        Hamiltonian(ALL, ~ALL),
        Funnel.draw(rng),
    )
    particles, jumps = evaluate(points[:500], True), []
    kernel.adapt(
        replace(particles, points=particles.points / 20, gradients=particles.gradients * 20)
    )
    for _ in range(5):
        before, particles = particles, kernel.step(evaluate, particles, rng, False)
        jumps.append(np.square(particles.points - before.points).mean())
        kernel.lengthen(0.85)
    # Four lengthenings by a half give 25 times the squared distance, and one gives 2.25.
    assert jumps[-1] > 10 * jumps[0]
