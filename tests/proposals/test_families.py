import numpy as np
import pytest
from scipy import integrate, stats

from pymc_reweight.proposals import (
    ExponentialTilt,
    LowRankGaussian,
    Mixture,
    StudentT,
    VonMisesFisherNakagami,
)
from pymc_reweight.proposals.adaptation import minimise_variance
from pymc_reweight.proposals.polyhedron import BeyondPlanes
from pymc_reweight.proposals.shell import BeyondSphere
from tests.helpers import Z

pytestmark = pytest.mark.once


def spiked(rng, count, dimension, variances):
    basis = np.linalg.qr(rng.normal(size=(dimension, len(variances))))[0]
    return LowRankGaussian(np.zeros(dimension), basis, np.array(variances)).sample(
        count, rng
    ), basis


def test_densities_agree_with_scipy(rng):
    x = rng.normal(size=(200, 6)) @ rng.normal(size=(6, 6)) * np.logspace(-1, 1, 6) + 3
    fit = LowRankGaussian.fit(x, rank=2, base="fit", standardise=True)
    np.testing.assert_allclose(
        fit.logpdf(x), stats.multivariate_normal(fit.mean, fit.covariance).logpdf(x)
    )
    np.testing.assert_allclose(
        StudentT(fit, 5).logpdf(x), stats.multivariate_t(fit.mean, fit.covariance, 5).logpdf(x)
    )


def test_full_rank_is_the_weighted_covariance(rng):
    x, w = rng.normal(size=(50, 4)), rng.random(50)
    fit = LowRankGaussian.fit(x, weights=w, rank="full")
    np.testing.assert_allclose(fit.covariance, np.cov(x.T, aweights=w, bias=True), atol=1e-12)


def test_ranking_is_by_ell_not_by_size(rng):
    x, basis = spiked(rng, 20_000, 8, [3.0, 0.1])
    assert abs(LowRankGaussian.fit(x, rank=1).directions[:, 0] @ basis[:, 1]) > 0.99


@pytest.mark.parametrize("rank", ["gap", "auto"])
def test_finds_two_spikes_in_noise(rng, rank):
    x, basis = spiked(rng, 500, 100, [0.0025, 9.0])
    fit = LowRankGaussian.fit(x, rank=rank)
    assert fit.rank == 2
    assert np.linalg.svd(fit.directions.T @ basis)[1].min() > 0.95


def test_auto_keeps_nothing_from_noise_and_everything_from_structure(rng):
    assert LowRankGaussian.fit(rng.normal(size=(500, 100))).rank == 0
    assert LowRankGaussian.fit(rng.normal(size=(4000, 10)) * np.logspace(-3, -0.5, 10)).rank == 10


@pytest.mark.parametrize("rank", ["auto", "gap", "full", 3])
def test_fewer_points_than_dimensions(rng, rank):
    x, basis = spiked(rng, 60, 2000, [4000.0])
    fit = LowRankGaussian.fit(x, rank=rank)
    assert abs(fit.directions[:, 0] @ basis[:, 0]) > 0.98
    assert np.isfinite(fit.logpdf(fit.sample(5, rng))).all()


def test_base_variance_and_mean_projection(rng):
    x, _ = spiked(rng, 4000, 30, [0.05])
    fit = LowRankGaussian.fit(2 * x, base="fit")
    assert fit.rank == 1
    assert fit.base == pytest.approx(4, rel=Z * np.sqrt(2 / (4000 * 29)))
    along = LowRankGaussian.fit(x + 1, project="mean")
    assert along.variances[0] == pytest.approx(np.var(x @ along.mean) / (along.mean @ along.mean))


def test_gradients_fit_a_gaussian_exactly(rng):
    truth = LowRankGaussian.fit(rng.normal(size=(30, 10)) @ rng.normal(size=(10, 10)), rank="full")
    x = truth.sample(40, rng)
    fit = LowRankGaussian.from_gradients(
        x, -np.linalg.solve(truth.covariance, (x - truth.mean).T).T
    )
    np.testing.assert_allclose(fit.logpdf(x), truth.logpdf(x), atol=0.02)


@pytest.mark.parametrize("dimension", [2, 20, 1000])
@pytest.mark.parametrize("family", [LowRankGaussian, VonMisesFisherNakagami, Mixture])
def test_samples_follow_the_density(rng, family, dimension):
    x = rng.normal(size=(max(3 * dimension, 1000), dimension))
    x[:, 0] += 0.7
    proposal = family.fit(
        x, **({"rank": 0} if dimension > 100 and family is LowRankGaussian else {})
    )
    fresh = proposal.sample(4000, rng)
    w = np.exp(stats.norm.logpdf(fresh).sum(axis=1) - proposal.logpdf(fresh))
    assert abs(w.mean() - 1) < Z * stats.sem(w) < 0.3


def test_mixture_finds_separate_modes(rng):
    x = rng.normal(size=(3000, 40))
    x[:, :2] += rng.choice([[4, 4], [-4, -4]], 3000, p=[0.7, 0.3])
    weights = np.sort(Mixture.fit(x, random_seed=0).weights)
    np.testing.assert_allclose(weights, [0.3, 0.7], atol=Z * np.sqrt(0.21 / 3000))


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(1, 2),
        stats.expon(1, 2),
        stats.gamma(3, scale=2),
        stats.chi2(4),
        stats.poisson(3),
        stats.bernoulli(0.2),
        stats.binom(9, 0.3),
        stats.geom(0.4),
        stats.nbinom(3, 0.5),
    ],
)
def test_tilting_is_exponential(rng, law):
    mean = law.mean() + law.std()
    tilted = ExponentialTilt([law], [mean])
    x = tilted.sample(4000, rng)
    assert abs(x.mean() - mean) < Z * stats.sem(x[:, 0])
    log_ratio = tilted.logpdf(x) - ExponentialTilt([law]).logpdf(x)
    np.testing.assert_allclose(
        np.polyval(np.polyfit(x[:, 0], log_ratio, 1), x[:, 0]), log_ratio, atol=1e-8
    )


def test_variance_minimisation_moves_towards_the_exact_optimum(rng):
    law = stats.expon()
    x = stats.expon(0, 3).rvs((100_000, 1), rng)
    log_pool = stats.expon(0, 3).logpdf(x[:, 0])
    logs = np.where((x[:, 0] < 0.1) | (x[:, 0] > 4), law.logpdf(x[:, 0]) - log_pool, -np.inf)

    def second_moment(mean):
        rate = 2 - 1 / mean
        return mean * (1 - np.exp(-0.1 * rate) + np.exp(-4 * rate)) / rate

    def fit(x, w):
        return ExponentialTilt.fit(x, [law], weights=w)

    entropy, variance = fit(x, np.exp(logs)), minimise_variance(fit, x, logs, log_pool)
    least = second_moment(np.linspace(0.51, 5, 5000)).min()
    assert second_moment(variance.means[0]) - least < 0.5 * (
        second_moment(entropy.means[0]) - least
    )


def test_bad_input(rng):
    with pytest.raises(ValueError, match="only 2 dimensions"):
        LowRankGaussian.fit(rng.normal(size=(9, 2)), rank=3)
    with pytest.raises(ValueError, match="two points"):
        LowRankGaussian.fit(rng.normal(size=(2, 2)), weights=[1, 0])
    with pytest.raises(ValueError, match=r"Input 0 \(cauchy\) cannot be tilted"):
        ExponentialTilt([stats.cauchy()])


def test_beyond_planes_has_the_density_of_its_draws(rng):
    """Its weights give the chance of two correlated normals both passing their levels."""
    normals, levels = np.array([[1.0, 0, 0], [0.6, 0.8, 0]]), np.array([2.0, 2.5])
    proposal = BeyondPlanes(normals, levels, most=8.0)
    x = proposal.sample(20_000, rng)
    assert (x @ normals.T >= levels).all()
    w = np.exp(stats.norm.logpdf(x).sum(axis=1) - proposal.logpdf(x))
    exact = integrate.quad(
        lambda u: stats.norm.pdf(u) * stats.norm.sf((2.5 - 0.6 * u) / 0.8), 2, 12
    )[0]
    assert abs(w.mean() - exact) < Z * stats.sem(w)
    assert abs(w @ x[:, 2]) < Z * np.linalg.norm(w)
    assert proposal.logpdf(np.array([[3.0, 0, 0]])) == -np.inf


def test_beyond_a_sphere_has_the_density_of_its_draws(rng):
    """Its weights give the chance that one of three normals passes a level beyond the sphere."""
    directions = stats.ortho_group.rvs(5, random_state=rng)[:, :3]
    proposal = BeyondSphere(directions, 3.0)
    x = proposal.sample(20_000, rng)
    w = np.exp(stats.norm.logpdf(x).sum(axis=1) - proposal.logpdf(x))
    np.testing.assert_allclose(w, stats.chi2.sf(9, 3))
    w *= x @ directions[:, 0] > 3.2
    assert abs(w.mean() - stats.norm.sf(3.2)) < Z * stats.sem(w)
    assert proposal.logpdf(np.zeros((1, 5))) == -np.inf
