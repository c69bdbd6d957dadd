"""Both dims have the same length, so that only their names can tell them apart."""

import numpy as np
import pandas as pd
import pymc as pm
import pymc.dims as pmd
import pytest
import xarray as xr
from pymc_extras.prior import Censored, Prior
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.backends.flags import without_compiler
from pymc_reweight.model.graph import ModelGraph
from tests.backends.differential import INTERPRETED
from tests.helpers import Z, assert_moments, posterior

COORDS = {"geo": ["n", "s", "w"], "channel": ["tv", "radio", "web"]}
DIMS = ("geo", "channel")
BY_GEO = xr.DataArray([-0.4, 0.0, 0.4], {"geo": COORDS["geo"]}, "geo")
SHUFFLED = BY_GEO.sel(geo=["w", "n", "s"])
MEANS = np.repeat(BY_GEO.values[:, None], 3, axis=1)
TARGETS = {
    "dims": lambda: pmd.Normal.dist(BY_GEO, 0.8),
    "transposed": lambda: pmd.Normal.dist(BY_GEO.expand_dims(channel=COORDS["channel"]), 0.8),
    "Prior": lambda: Prior("Normal", mu=BY_GEO.values, sigma=0.8, dims="geo"),
    "Prior transposed": lambda: Prior("Normal", mu=MEANS.T, sigma=0.8, dims=DIMS[::-1]),
    "Prior by label": lambda: Prior("Normal", mu=SHUFFLED, sigma=0.8, dims=DIMS),
    "scipy by label": lambda: stats.norm(SHUFFLED, 0.8),
    "scipy series": lambda: stats.norm(pd.Series(SHUFFLED.values, list("wns")), 0.8),
}


def build(library, family="Normal", **options):
    with pm.Model(coords=COORDS) as model:
        library.Normal("level", dims="geo")
        getattr(library, family)("b", dims=DIMS, **options)
    return model


@pytest.fixture
def fit(rng):
    draws = {"level": rng.normal(size=(4000, 3)), "b": rng.normal(size=(4000, 3, 3))}
    return posterior({"level": ["geo"], "b": DIMS}, COORDS, **draws)


def log_prior(model, **values):
    return ModelGraph(model).log_density(["b"])(values)[0]


def assert_pymc_can_sample(model):
    with without_compiler(INTERPRETED):
        assert np.isfinite(model.compile_dlogp()(model.initial_point(0))).all()


@pytest.mark.parametrize("library", [pm, pmd], ids=["plain", "named"])
@pytest.mark.parametrize("target", TARGETS)
def test_a_prior_aligns_by_name_and_label(rng, library, target):
    new, b = pmr.with_priors(build(library), {"b": TARGETS[target]()}), rng.normal(size=(4, 3, 3))
    np.testing.assert_allclose(log_prior(new, b=b), stats.norm.logpdf(b, MEANS, 0.8).sum((1, 2)))
    assert type(new["b"]) is type(build(library)["b"])


@pytest.mark.parametrize("method", ["ratio", "bridge"])
def test_change_prior(fit, method):
    priors = {"b": TARGETS["dims"]()}
    new = pmr.change_prior(fit, priors, model=build(pmd), method=method, random_seed=0)
    assert_moments(new, "b", MEANS, 0.8)


@pytest.mark.parametrize("target", ["dims", "transposed", "Prior by label", "scipy by label"])
def test_match_marginals(rng, target):
    b = MEANS + rng.normal(0.03, 0.85, (4000, 3, 3))
    fit = posterior({"b": DIMS}, COORDS, b=b)
    new = pmr.match_marginals(fit, {"b": TARGETS[target]()}, method="strata", random_seed=0)
    means = pmr.summary(new, var_names="b")["mean"].values.reshape(3, 3)
    np.testing.assert_allclose(means, MEANS, atol=Z * 0.8 / np.sqrt(pmr.diagnose(new).ess))


def test_a_prior_that_depends_on_a_variable_with_named_dims(rng):
    once = pmr.with_priors(build(pmd), {"level": pmd.Laplace.dist(0.0, 1.0)})
    new = pmr.with_priors(once, {"b": lambda m: pmd.Normal.dist(m["level"], 0.5)})
    level, b = rng.normal(size=(4, 3)), rng.normal(size=(4, 3, 3))
    expected = stats.norm.logpdf(b, level[..., None], 0.5).sum((1, 2))
    np.testing.assert_allclose(log_prior(new, b=b, level=level), expected)
    assert_pymc_can_sample(new)


@pytest.mark.parametrize(
    ("target", "law"),
    [
        (
            lambda: pmd.TruncatedNormal.dist(0.0, 1.0, lower=BY_GEO),
            stats.truncnorm(MEANS, np.inf),
        ),
        (lambda: pmd.HalfNormal.dist(1 + BY_GEO), stats.halfnorm(0, 1 + MEANS)),
        (
            lambda: Prior("Weibull", alpha=2.0, beta=1 + SHUFFLED),
            stats.weibull_min(2, 0, 1 + MEANS),
        ),
        (
            lambda: Censored(Prior("Normal", mu=BY_GEO, sigma=1.0, dims=DIMS), -5.0, 5.0),
            stats.norm(MEANS),
        ),
    ],
    ids=["truncated", "positive", "symbolic", "censored"],
)
def test_bounded_priors(rng, target, law):
    new, b = pmr.with_priors(build(pmd), {"b": target()}), rng.uniform(0.5, 2, (4, 3, 3))
    np.testing.assert_allclose(log_prior(new, b=b), law.logpdf(b).sum((1, 2)), rtol=1e-6)
    assert_pymc_can_sample(new)


def test_a_simplex_along_the_first_dim(rng):
    model = build(pmd, "Dirichlet", a=xr.ones_like(BY_GEO) * 2, core_dims="geo")
    b = rng.dirichlet([2, 2, 2], (4000, 3)).swapaxes(1, 2)
    fit = posterior({"level": ["geo"], "b": DIMS}, COORDS, level=rng.normal(size=(4000, 3)), b=b)
    priors = {"b": pmd.Dirichlet.dist(20 * (1 + BY_GEO), core_dims="geo")}
    new = pmr.change_prior(fit, priors, model=model, method="bridge", random_seed=0)
    mean = (1 + MEANS) / 3
    assert_moments(new, "b", mean, np.sqrt(mean * (1 - mean) / 61))
    assert_pymc_can_sample(pmr.with_priors(model, priors))
    with pytest.raises(ValueError, match="'b' lives on a surface.*another"):
        other = pmd.Dirichlet.dist(
            xr.DataArray([2.0, 2.0, 2.0], dims="channel"), core_dims="channel"
        )
        pmr.change_prior(fit, {"b": other}, model=model)


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (lambda: pmd.Normal.dist(BY_GEO.rename(geo="region"), 1.0), "its dims are .'region',."),
        (lambda: pmd.Normal.dist(BY_GEO[:2], 1.0), "2 values along 'geo'"),
        (lambda: Prior("Normal", mu=BY_GEO.assign_coords(geo=list("abc"))), "lack the labels"),
    ],
)
def test_a_prior_that_does_not_fit(target, message):
    with pytest.raises(ValueError, match=f"new prior for 'b'.*{message}"):
        pmr.with_priors(build(pmd), {"b": target()})


@pytest.mark.parametrize("expression", [lambda x: x, lambda x: 0.5 * x + x / 2])
def test_a_prior_that_depends_on_a_plain_variable_takes_its_dims(rng, expression):
    def prior(model):
        return Prior("Normal", mu=expression(model["level"]), sigma=0.8, dims=DIMS)

    level, b = rng.normal(size=(4, 3)), rng.normal(size=(4, 3, 3))
    found = log_prior(pmr.with_priors(build(pm), {"b": prior}), level=level, b=b)
    np.testing.assert_allclose(found, stats.norm.logpdf(b, level[..., None], 0.8).sum((1, 2)))


def test_a_centred_hierarchy_can_be_moved(rng):
    with pm.Model(coords=COORDS) as model:
        pmd.Normal("b", pmd.Normal("level", dims="geo"), 1, dims="geo")
    level = rng.normal(size=(4000, 3))
    draws = {"level": level, "b": level + rng.normal(size=level.shape)}
    fit = posterior({"level": ["geo"], "b": ["geo"]}, COORDS, **draws)
    options = {"model": model, "random_seed": rng}
    result = pmr.change_prior(fit, {"level": pm.Normal.dist(4, 0.5)}, **options)
    assert_moments(result, "b", 4, np.hypot(0.5, 1))
    evidence = pmr.log_evidence(fit, **options)
    assert abs(evidence.value) < Z * evidence.mcse


def test_a_second_model_may_have_another_order_of_dims(fit):
    with pm.Model(coords=COORDS) as other:
        pm.Normal("level", dims="geo")
        pm.Normal("b", 0.1, dims=DIMS[::-1])
    result = pmr.change_model(fit, other, model=build(pm), progressbar=False)
    assert result["posterior"]["b"].dims[2:] == DIMS[::-1]
    assert_moments(result, "b", 0.1, 1)
