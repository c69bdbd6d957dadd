import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.matching.matcher import METHODS
from tests.helpers import (
    Z,
    assert_moments,
    autocorrelated,
    container,
    dataset,
    group,
    posterior,
    reloaded,
    weights_of,
)

pytestmark = pytest.mark.once


@pytest.fixture
def linked(rng):
    """x ~ N(0, 1.5) and y = x + N(0, 1), as prior draws."""
    x = 1.5 * rng.normal(size=4000)
    return container(prior=dataset({"x": x, "y": x + rng.normal(size=4000)}))


def correlation(result, a, b):
    draws = group(result, "weighted_draws")
    covariance = np.cov(
        draws[a].values.ravel(), draws[b].values.ravel(), aweights=weights_of(result)
    )
    return covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("form", ["scipy", "pymc", "samples"])
def test_other_variables_follow(rng, linked, method, form, tmp_path):
    target = {
        "scipy": stats.norm(0.5, 1),
        "pymc": pm.Normal.dist(0.5, 1),
        "samples": rng.normal(0.5, 1, 2000),
    }
    new = pmr.match_marginals(linked, {"x": target[form]}, method=method)
    assert_moments(new, "y", 0.5, np.sqrt(2))
    assert_moments(new, "x", 0.5, 1, truth_error=1e-4)
    pd.testing.assert_frame_equal(pmr.summary(reloaded(new, tmp_path)), pmr.summary(new))


def test_a_distribution_without_a_cdf(linked):
    new = pmr.match_marginals(linked, {"x": pm.SkewNormal.dist(alpha=2)}, random_seed=0)
    assert_moments(new, "x", stats.skewnorm(2).mean(), stats.skewnorm(2).std())


@pytest.mark.parametrize("method", METHODS)
def test_separate_targets_leave_dependence_free(linked, method):
    targets = {"x": stats.norm(0, 1.5), "y": stats.norm(0, np.sqrt(3.25))}
    new = pmr.match_marginals(linked, targets, method=method)
    rho = 1.5 / np.sqrt(3.25)
    assert abs(correlation(new, "x", "y") - rho) < Z * (1 - rho**2) / np.sqrt(pmr.diagnose(new).ess)
    assert_moments(new, ["x", "y"], [0, 0], [1.5, np.sqrt(3.25)], truth_error=1e-4)


@pytest.mark.parametrize("method", ["auto", "l2o", "wasserstein"])
def test_joint_target_sets_the_dependence(rng, method):
    fit = posterior(a=1.3 * rng.normal(size=4000), b=1.3 * rng.normal(size=4000))
    target = stats.multivariate_normal([0, 0], [[1, -0.6], [-0.6, 1]])
    new = pmr.match_marginals(fit, {("a", "b"): target}, method=method, random_seed=0)
    assert abs(correlation(new, "a", "b") + 0.6) < Z * (1 - 0.36) / np.sqrt(pmr.diagnose(new).ess)


def test_labelled_samples_align_by_label(rng):
    fit = posterior(
        {"v": ["side"]}, {"side": ["left", "right"]}, v=1.5 * rng.normal(size=(4000, 2))
    )
    samples = rng.normal([0.5, -0.5], 1, (3000, 2))
    expected = weights_of(pmr.match_marginals(fit, {"v": samples}))
    for target in (
        xr.DataArray(samples.T[::-1], {"side": ["right", "left"]}, ["side", "row"]),
        pd.DataFrame({"right": samples[:, 1], "left": samples[:, 0]}),
        pd.DataFrame({"v[right]": samples[:, 1], "v[left]": samples[:, 0]}),
    ):
        np.testing.assert_allclose(weights_of(pmr.match_marginals(fit, {"v": target})), expected)
    with pytest.raises(ValueError, match="lack the labels"):
        pmr.match_marginals(
            fit, {"v": xr.DataArray(samples, {"side": ["left", "up"]}, ["row", "side"])}
        )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("resampled", [False, True])
def test_earlier_weights_survive_a_match(linked, method, resampled):
    # Tilting by exp((y - x) / 2) moves the mean of y - x to 1/2 at every x.
    tilted = pmr.reweight(linked, lambda d: (d["y"] - d["x"]) / 2, random_seed=0)
    source = container(prior=group(tilted, "prior")) if resampled else tilted
    assert_moments(
        pmr.match_marginals(source, {"x": stats.norm()}, method=method), "y", 0.5, np.sqrt(2)
    )


@pytest.mark.parametrize("method", METHODS)
def test_no_weight_falls_outside_a_target_s_support(rng, method):
    x = rng.normal(size=(2, 4000))
    new = pmr.match_marginals(
        posterior(a=x[0], b=x[1]), {"a": stats.uniform(), "b": stats.norm()}, method=method
    )
    assert weights_of(new) @ (np.abs(x[0] - 0.5) > 0.5) == 0


def test_discrete_target(rng):
    new = pmr.match_marginals(posterior(k=rng.poisson(4, 4000)), {"k": pm.Binomial.dist(6, 0.5)})
    mass = np.bincount(group(new, "weighted_draws")["k"].values.ravel(), weights_of(new))
    np.testing.assert_allclose(mass[:7], stats.binom(6, 0.5).pmf(range(7)), atol=1e-7)


@pytest.mark.parametrize("method", METHODS)
def test_uncovered_target_is_unreliable(rng, method):
    with pytest.warns(pmr.UnreliableWeightsWarning, match="do not cover"):
        new = pmr.match_marginals(
            posterior(x=rng.random(4000)), {"x": stats.uniform(0, 1.03)}, method=method
        )
    assert pmr.diagnose(new).uncovered_mass == pytest.approx(0.03, abs=0.003)


@pytest.mark.parametrize("method", ["l2o", "wasserstein"])
def test_uncovered_joint_target_is_unreliable(rng, method):
    x = rng.normal(size=2000)
    fit = posterior(a=x, b=x + 0.05 * rng.normal(size=2000))
    with pytest.warns(pmr.UnreliableWeightsWarning, match="do not cover"):
        pmr.match_marginals(fit, {("a", "b"): [stats.norm(), stats.norm()]}, method=method)


@pytest.mark.parametrize("rho", [0, 0.7])
@pytest.mark.calibration
def test_mcse_reflects_the_gain(rng, rho):
    tables = []
    for _ in range(60):
        x, noise = autocorrelated(rng, rho, (2000, 2)).T
        fit = posterior(x=x, y=np.sin(x) + x + 0.2 * noise)
        tables.append(pmr.summary(pmr.match_marginals(fit, {"x": stats.norm()}), var_names="y"))
    table = pd.concat(tables)
    assert abs(np.log(np.sqrt(np.mean((table["mean"] / table["mcse_mean"]) ** 2)))) < Z / np.sqrt(
        120
    )
    assert table["mcse_mean"].mean() < 0.3 * pmr.summary(fit, var_names="y")["mcse_mean"].item()


def test_bad_targets(linked):
    with pytest.raises(ValueError, match="Did you mean 'x'"):
        pmr.match_marginals(linked, {"xx": stats.norm()})
    with pytest.raises(ValueError, match="'x'.*2 dimensions"):
        pmr.match_marginals(linked, {"x": stats.norm([0, 1])})
    with pytest.raises(ValueError, match="improper"):
        pmr.match_marginals(linked, {"x": pm.Flat.dist()})
    with pytest.raises(TypeError, match="change_prior"):
        pmr.match_marginals(linked, {"x": lambda model: pm.Normal.dist()})


def test_the_result_says_what_matching_helps(rng):
    x, noise = rng.normal(size=(2, 2000))
    new = pmr.match_marginals(
        posterior(x=x, near=x + 0.1 * noise, apart=noise), {"x": stats.norm()}
    )
    assert "mean of near" in pmr.diagnose(new).advice
    assert "will not help apart" in pmr.diagnose(new).advice
    assert pmr.summary(new).loc["near", "mcse_mean"] == pytest.approx(0.1 / np.sqrt(2000), rel=0.3)


def test_a_few_draws_can_stand_for_all(linked):
    new = pmr.match_marginals(linked, {"x": stats.norm(0.5, 1)}, max_draws=40)
    assert np.count_nonzero(weights_of(new)) <= 40
    assert abs(pmr.summary(new).loc["x", "mean"] - 0.5) < 0.3 / np.sqrt(40)


def test_an_option_of_another_method_is_refused(linked):
    with pytest.raises(ValueError, match="bandwidth is an option of method 'mehler'"):
        pmr.match_marginals(linked, {"x": stats.norm()}, method="l2o", bandwidth=0.1)
