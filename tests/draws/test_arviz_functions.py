"""What the manual says of ArviZ's functions on a result."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.io.container import groups_of
from tests.helpers import Regression, Z, group, reloaded

CASE = Regression.simulate(np.random.default_rng(1), 2, rows=12)
QUIET = {"progressbar": False, "random_seed": 0}
MEAN, SD = 0.5, 0.6


@pytest.fixture(scope="module", params=["ratio", "bridge"])
def result(request):
    fit, priors = CASE.fit(np.random.default_rng(0)), {"beta": pm.Normal.dist(MEAN, SD)}
    return pmr.change_prior(fit, priors, model=CASE.model(), method=request.param, **QUIET)


def test_the_log_prior_is_the_new_one(result, tmp_path):
    for each in (result, reloaded(result, tmp_path)):
        beta = group(each, "posterior")["beta"]
        found = group(each, "log_prior")["beta"]
        assert found.dims == beta.dims
        np.testing.assert_allclose(found, stats.norm.logpdf(beta, MEAN, SD), atol=1e-6)


@pytest.mark.parametrize("model", [None, CASE.model()])
def test_a_scaled_prior_is_stored_scaled(rng, model):
    new = pmr.power_scale(CASE.fit(rng), 1.5, model=model, **QUIET)
    expected = 1.5 * stats.norm.logpdf(group(new, "posterior")["beta"], 0, 3)
    np.testing.assert_allclose(group(new, "log_prior")["beta"], expected, atol=1e-6)


def test_weights_that_belong_to_no_prior_leave_no_log_prior(rng):
    assert "log_prior" not in groups_of(pmr.reweight(CASE.fit(rng), lambda d: d["beta"][..., 0]))


def test_summaries_and_comparisons_see_the_new_posterior(result):
    (mean, sd), refit = CASE.moments(MEAN, SD), CASE.fit(np.random.default_rng(2), mean=MEAN, sd=SD)
    error = sd / np.sqrt(az.ess(result, var_names="beta")["beta"].values)
    table = az.summary(result, var_names="beta", round_to=6)
    assert (np.abs(table["mean"] - mean) < Z * error).all()
    assert (np.abs(az.extract(result, var_names="beta").mean("sample") - mean) < Z * error).all()
    widths = np.ptp(az.hdi(result, var_names="beta")["beta"].values, axis=1)
    exact = np.ptp(az.hdi(refit, var_names="beta")["beta"].values, axis=1)
    np.testing.assert_allclose(widths, exact, rtol=0.1)
    assert az.rhat(result, var_names="beta")["beta"].max() < 1.01
    elpds = az.compare({"ours": result, "refit": refit}).filter(regex="^elpd(_loo)?$").values
    assert np.ptp(elpds) < 0.3


def test_power_scaling_sensitivity_is_that_of_a_refit(result):
    psense = pytest.importorskip("arviz_stats").psense
    refit = CASE.fit(np.random.default_rng(2), mean=MEAN, sd=SD)
    ours, theirs = (psense(x, var_names="beta")["beta"] for x in (result, refit))
    np.testing.assert_allclose(ours, theirs, atol=0.03)


def test_pairs_are_drawn(result):
    az.plot_pair(result, var_names="beta")
    assert any(axes.lines or axes.collections for axes in plt.gcf().axes)
    plt.close("all")
