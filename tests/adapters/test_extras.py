"""Marginalised and state-space models, against quadrature."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc_extras as pmx
import pytensor.tensor as pt
import pytest
from pymc_extras.statespace import structural
from scipy import linalg, stats

import pymc_reweight as pmr
from tests.helpers import Z, assert_moments, quadrature

SAMPLER = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
Y = np.random.default_rng(0).normal(np.repeat([-1.0, 2.0], [12, 18]))


def mixture_truth(share, b_prior):
    def log_density(b):
        parts = share * stats.norm.pdf(Y, b[:, None]) + (1 - share) * stats.norm.pdf(Y, -1)
        return np.log(parts).sum(axis=1) + b_prior.logpdf(b)

    return quadrature(log_density, -4, 7)


@pytest.fixture(scope="module")
def mixture():
    with pm.Model() as full:
        z = pm.Bernoulli("z", 0.5, shape=len(Y))
        pm.Normal("y", pm.math.switch(z, pm.Normal("b", 2, 1), -1), 1, observed=Y)
    model = pmx.marginalize(full, ["z"])
    return model, pm.sample(model=model, **SAMPLER)


def test_a_marginalised_model_moves_and_has_an_evidence(mixture):
    model, fit = mixture
    new = pmr.change_prior(fit, {"b": pm.Normal.dist(0.5, 0.2)}, model=model, random_seed=0)
    assert pmr.diagnose(new).method != "ratio"
    assert_moments(new, "b", *mixture_truth(0.5, stats.norm(0.5, 0.2))[:2])
    evidence = pmr.log_evidence(fit, model=model, random_seed=0)
    assert abs(evidence.value - mixture_truth(0.5, stats.norm(2, 1))[2]) < Z * evidence.mcse


def test_the_prior_of_the_variable_that_was_summed_out(mixture):
    model, fit = mixture
    priors = {"z": pm.Bernoulli.dist(0.97)}
    new = pmr.change_prior(fit, priors, model=model, random_seed=0)
    assert_moments(new, "b", *mixture_truth(0.97, stats.norm(2, 1))[:2])
    assert [rv.name for rv in pmr.with_priors(model, priors).free_RVs] == ["b"]


def test_the_conclusions_of_a_marginalised_model(mixture):
    model, fit = mixture
    audit = pmr.audit_priors(fit, model=model, random_seed=0)
    assert audit.table["diagnosis"].to_dict() == {("b", "b"): "robust"}
    found = pmr.log_bayes_factor(fit, {"b": 1.5}, model=model, random_seed=0)
    null = np.log((stats.norm.pdf(Y, 1.5) + stats.norm.pdf(Y, -1)) / 2).sum()
    assert abs(found.value - null + mixture_truth(0.5, stats.norm(2, 1))[2]) < Z * found.mcse


@pytest.mark.once
def test_a_state_space_model():
    rng, steps = np.random.default_rng(0), 15
    y = np.cumsum(rng.normal(0, 0.5, steps)) + rng.normal(0, 0.5, steps)
    parts = structural.LevelTrend(order=1, innovations_order=1, name="level")
    space = (parts + structural.MeasurementError(name="obs")).build(verbose=False)
    with pm.Model(coords=space.coords) as model:
        dims = space.param_dims
        pm.Deterministic("P0", pt.eye(1), dims=dims["P0"])
        pm.Deterministic("initial_level", pt.zeros(1), dims=dims["initial_level"])
        pm.Deterministic("sigma_obs", pt.constant(np.float64(0.5)))
        pm.HalfNormal("sigma_level", 1, dims=dims["sigma_level"])
        space.build_statespace_graph(
            pd.DataFrame({"y": y}, pd.date_range("2020-01-01", periods=steps, freq="MS"))
        )
        fit = pm.sample(500, tune=200, **SAMPLER)
    # The level is a random walk from N(0, 1), so y is normal with this much of each variance.
    walk, rest = np.minimum.outer(np.arange(steps), np.arange(steps)), 1 + 0.25 * np.eye(steps)
    values, vectors = linalg.eigh(walk, rest)

    def log_density(sigma):
        variance = 1 + sigma[:, None] ** 2 * values
        likelihood = stats.norm.logpdf(y @ vectors, 0, np.sqrt(variance)).sum(axis=1)
        return likelihood + stats.gamma.logpdf(sigma, 100, scale=0.012)

    priors = {"sigma_level": pm.Gamma.dist(100.0, 1 / 0.012)}
    new = pmr.change_prior(fit, priors, model=model, random_seed=0, progressbar=False)
    assert pmr.diagnose(new).method != "ratio"
    assert_moments(new, "sigma_level", *quadrature(log_density, 0.01, 3)[:2])
    with pytest.raises(TypeError, match="pass the pm.Model in which you called"):
        pmr.change_prior(fit, priors, model=space)
