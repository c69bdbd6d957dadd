import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.demo import eight_schools
from tests.helpers import (
    Regression,
    assert_moments,
    eight_schools_truth,
    group,
    posterior,
    quadrature,
    reloaded,
)


@pytest.mark.parametrize(("dimension", "rank"), [(1, "auto"), (60, "auto"), (6, "full"), (6, 6)])
def test_conjugate_regression_from_nothing(rng, dimension, rank, tmp_path):
    case = Regression.simulate(rng, dimension, rows=100)
    result = reloaded(pmr.sample_importance(model=case.model(), rank=rank, random_seed=0), tmp_path)
    assert_moments(result, "beta", *case.moments())
    draws = group(result, "posterior")
    assert draws["beta"].sizes == {"chain": 1, "draw": 4000, "term": dimension}
    np.testing.assert_allclose(draws["fitted"], draws["beta"].values @ case.x.T, atol=1e-9)
    np.testing.assert_array_equal(group(result, "observed_data")["y"], case.y)
    assert {"ess_fraction", "pareto_k", "eigenvalue"} <= set(group(result, "adaptation"))


@pytest.mark.parametrize("with_pilot", [False, True])
def test_eight_schools(schools, with_pilot):
    result = pmr.sample_importance(
        model=eight_schools(), pilot=schools[1] if with_pilot else None, random_seed=0
    )
    truth = eight_schools_truth(20, stats.halfcauchy(0, 25).logpdf)
    for name in ("mu", "tau"):
        assert_moments(result, name, *truth[name])


@pytest.mark.parametrize("offset", [0, 30])
def test_a_poor_pilot_is_corrected(rng, offset):
    case = Regression.simulate(rng, 8, correlation=0.95)
    mean, covariance = case.exact()
    mean_field = rng.normal(mean + offset, np.diag(np.linalg.inv(covariance)) ** -0.5, (400, 8))
    result = pmr.sample_importance(
        model=case.model(), pilot=posterior(beta=mean_field), random_seed=0
    )
    assert_moments(result, "beta", *case.moments())


def test_two_modes():
    with pm.Model():
        pm.Normal("y", pm.Normal("x", 0.5, 2) ** 2, 0.3, observed=4.0)
        result = pmr.sample_importance(random_seed=0)
    truth = quadrature(
        lambda x: stats.norm.logpdf(x, 0.5, 2) + stats.norm.logpdf(4, x**2, 0.3), -5, 5
    )
    assert_moments(result, "x", *truth[:2])


def test_a_narrow_mode_that_tempering_loses_is_found():
    with pm.Model():
        spike = pm.Normal("y", 0, 3, shape=4)
        pm.Potential("spike", pm.math.logaddexp(0, 40 - ((spike - 1) ** 2).sum() / 0.5))
        result = pmr.sample_importance(random_seed=0)
    variance = 1 / (1 / 9 + 4)
    assert_moments(result, "y", [4 * variance] * 4, [variance**0.5] * 4)


def test_flat_priors_far_from_zero(rng):
    y = rng.normal(5000, 30, 40)
    with pm.Model():
        pm.Normal("y", pm.Flat("mu"), pm.HalfFlat("sigma"), observed=y)
        result = pmr.sample_importance(random_seed=0)
    assert_moments(result, "mu", y.mean(), np.sqrt(y.var() / (len(y) - 4)))


def test_a_rank_too_low_is_not_called_reliable(rng):
    case = Regression.simulate(rng, 40, rows=45, correlation=0.9)
    with pytest.warns(pmr.UnreliableWeightsWarning):
        pmr.sample_importance(model=case.model(), pilot=case.fit(rng), rank=0, random_seed=0)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.calibration
def test_a_hierarchical_scale_among_many_parameters_keeps_its_sd(rng, centred):
    errors = rng.uniform(2, 5, 60)
    y = rng.normal(0, np.hypot(errors, 1))
    with pm.Model() as model:
        tau = pm.HalfCauchy("tau", 5)
        own = pm.Normal("own", 0, tau if centred else 1, shape=60)
        pm.Normal("y", own if centred else tau * own, errors, observed=y)

    def log_density(tau):
        likelihood = stats.norm.logpdf(y, 0, np.hypot(errors, tau[:, None])).sum(axis=1)
        return likelihood + stats.halfcauchy(0, 5).logpdf(tau)

    result = pmr.sample_importance(model=model, random_seed=rng, progressbar=False)
    assert_moments(result, "tau", *quadrature(log_density, 0, 20)[:2])


@pytest.mark.calibration
def test_curved_and_long_tails_among_many_parameters_keep_their_sds(rng):
    with pm.Model() as model:
        pm.Normal("plain", shape=25)
        pm.Normal("curved", pm.Normal("a") ** 2, 0.3)
        pm.NormalMixture("long", [0.97, 0.03], [0, 0], [1, 10])
    result = pmr.sample_importance(model=model, random_seed=rng, progressbar=False)
    assert_moments(result, "curved", 1, np.sqrt(2.09))
    assert_moments(result, "long", 0, np.sqrt(3.97))
