"""BART's log density is a placeholder."""

import numpy as np
import pymc as pm
import pymc_bart as pmb
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.weights import psis
from tests.helpers import group, weights_of

X = np.random.default_rng(0).normal(size=(40, 2))
Y = np.sin(2 * X[:, 0]) + np.random.default_rng(1).normal(0, 0.3, 40)
STRONG = {"s": pm.Gamma.dist(mu=1.5, sigma=0.02)}


def build(scale=1.0, trees=10):
    with pm.Model() as model:
        pm.Normal("y", pmb.BART("mu", X, Y, m=trees), pm.HalfNormal("s", scale), observed=Y)
    return model


@pytest.fixture(scope="module")
def study():
    model = build()
    options = {"chains": 1, "tune": 100, "random_seed": 0, "progressbar": False}
    return model, pm.sample(300, model=model, **options)


@pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning")
@pytest.mark.parametrize("form", ["dict", "second model"])
def test_weights_on_another_prior_work(study, form):
    model, fit = study
    priors = {"s": pm.HalfNormal.dist(0.5)} if form == "dict" else build(0.5)
    s = group(fit, "posterior")["s"].values
    exact = psis(stats.halfnorm.logpdf(s, 0, 0.5) - stats.halfnorm.logpdf(s))
    np.testing.assert_allclose(weights_of(pmr.change_prior(fit, priors, model=model)), exact, 1e-5)


def test_the_draws_are_never_moved(study):
    model, fit = study
    with pytest.warns(pmr.UnreliableWeightsWarning, match="cannot be moved. 'mu' has no usable"):
        new = pmr.change_prior(fit, STRONG, model=model)
    assert pmr.diagnose(new).path == ("ratio",)
    for method in ("moment_match", "bridge"):
        with pytest.raises(ValueError, match="'mu' has no usable density.*Refit"):
            pmr.change_prior(fit, STRONG, model=model, method=method)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, model: pmr.log_evidence(fit, model=model),
        lambda fit, model: pmr.sample_importance(model=model),
        lambda fit, model: pmr.expectation(lambda x: x["s"], model, budget=1000),
        lambda fit, model: pmr.change_prior(fit, {"mu": pm.Normal.dist()}, model=model),
        lambda fit, model: pmr.change_prior(fit, build(trees=30), model=model),
        lambda fit, model: pmr.power_scale(fit, 2, var_names="mu", model=model),
    ],
)
def test_what_needs_its_density_is_refused(study, call):
    model, fit = study
    with pytest.raises(ValueError, match="'mu' has no usable density"):
        call(fit, model)
