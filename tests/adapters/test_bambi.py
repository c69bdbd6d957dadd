import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.adapters.bambi_terms import _parameters
from tests.helpers import Z, assert_agrees_with_refit, group, weights_of

pytestmark = pytest.mark.filterwarnings("error::FutureWarning:pymc_reweight")

FORMULA = "p(k, n) ~ x + kind + (1 | site)"
PRIORS = {
    "x": bmb.Prior("Normal", mu=0, sigma=0.1),
    "Intercept": bmb.Prior("Normal", mu=1, sigma=0.1),
    "1|site": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("Gamma", alpha=8, beta=10)),
}


def fitted(model, chains=4):
    return model.fit(
        tune=500, chains=chains, cores=1, target_accept=0.95, random_seed=0, progressbar=False
    )


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.normal(10, 1, 64),
            "site": list("abcdefgh") * 8,
            "kind": rng.choice(list("uvw"), 64),
        }
    )
    logit = data["x"] - 10 + np.tile(rng.normal(0, 0.7, 8), 8)
    data["n"], data["k"] = 6, rng.binomial(6, special.expit(logit))
    model = bmb.Model(FORMULA, data, family="binomial")
    return data, model, fitted(model)


def test_agrees_with_a_bambi_refit(study):
    data, model, fit = study
    before = str(model)
    new = pmr.change_prior(fit, PRIORS, model=model, random_seed=0, progressbar=False)
    assert str(model) == before
    assert pmr.diagnose(new).method != "ratio"
    assert_agrees_with_refit(
        new, fitted(bmb.Model(FORMULA, data, family="binomial", priors=PRIORS))
    )
    updated = pmr.with_priors(model, PRIORS)
    again = pmr.change_prior(new, {"kind": pm.Normal.dist(0, 1)}, model=updated)
    predicted = updated.predict(again, inplace=False)
    assert group(predicted, "posterior")["p"].shape == (4, 1000, 64)


def test_the_intercept_prior_applies_at_the_predictors_means(study):
    data, model, fit = study
    new = pmr.change_prior(
        fit, {"Intercept": pm.Normal.dist(0.3, 0.02)}, model=model, random_seed=0
    )
    draws = group(new, "posterior")
    shares = [np.mean(data["kind"] == level) for level in "vw"]
    centred = (
        draws["Intercept"]
        + draws["x"] * data["x"].mean()
        + (draws["kind"] * shares).sum("kind_dim")
    )
    assert abs(centred.mean() - 0.3) < 0.02
    assert centred.std() == pytest.approx(0.02, rel=Z / np.sqrt(2 * pmr.diagnose(new).ess))


def test_fresh_draws_are_bambi_s_own(study):
    _, model, fit = study
    drawn = pmr.sample_importance(model=model, pilot=fit, random_seed=0, progressbar=False)
    assert_agrees_with_refit(drawn, fit)
    assert group(model.predict(drawn, inplace=False), "posterior")["p"].shape == (1, 4000, 64)
    first, second = (pmr.log_evidence(x, model=model, random_seed=0) for x in (fit, drawn))
    assert abs(first.value - second.value) < Z * np.hypot(first.mcse, second.mcse)
    assert_agrees_with_refit(first.idata, fit)


def test_draws_that_have_lost_their_attributes(study):
    _, model, fit = study
    priors = {"Intercept": pm.Normal.dist(0, 0.5)}
    bare = group(fit, "posterior").drop_attrs()
    weights = [weights_of(pmr.change_prior(x, priors, model=model)) for x in (fit, bare)]
    np.testing.assert_allclose(*weights)


def test_the_prior_as_the_law_of_inputs(study):
    data = study[0]
    priors = {
        "Intercept": bmb.Prior("Normal", mu=0, sigma=1),
        "x": bmb.Prior("Normal", mu=0, sigma=1),
    }
    model = bmb.Model("p(k, n) ~ x", data, family="binomial", priors=priors)
    found = pmr.rare_event(lambda v: v["Intercept"], model, above=30, budget=5000, random_seed=0)
    # The intercept is the one at x = 0, as in a fit.
    assert abs(found.value - stats.norm.sf(30, 0, np.hypot(1, data["x"].mean()))) < Z * found.mcse
    design = pmr.fill_space(model, None, 100, iterations=3, random_seed=0, progressbar=False)
    draws = group(design.to_idata(), "prior")
    logits = draws["Intercept"] + draws["x"] * data["x"][0]
    np.testing.assert_allclose(draws["p"][..., 0], special.expit(logits))


def test_bad_input(study):
    _, model, fit = study
    with pytest.raises(ValueError, match="Pass the Bambi model itself"):
        pmr.change_prior(fit, {"x": pm.Normal.dist()}, model=model.backend.model)
    with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
        pmr.change_prior(fit, {"intercept": PRIORS["x"]}, model=model)


@pytest.mark.skipif(
    not hasattr(bmb.Model, "compute_log_prior"), reason="this Bambi has no log_prior"
)
def test_bambi_s_own_log_prior_neither_condemns_the_model_nor_misleads(study):
    _, model, fit = study
    fit = model.compute_log_prior(fit, inplace=False)
    priors = {"Intercept": bmb.Prior("Normal", mu=0, sigma=1)}
    for method in ("ratio", "bridge"):
        result = pmr.change_prior(fit, priors, model=model, method=method, random_seed=0)
        assert pmr.diagnose(result).reliable
    with pytest.warns(pmr.UnreliableWeightsWarning, match="shifted the intercept"):
        pmr.power_scale(fit, 1.01)


def test_the_audit_reports_bambi_s_own_variables(study):
    _, model, fit = study
    audit = pmr.audit_priors(fit, model=model, random_seed=0, progressbar=False)
    assert set(audit.table.index.unique("prior")) == {"Intercept", "x", "kind", "1|site_sigma"}
    stored = pmr.summary(fit, var_names="Intercept")["mean"].item()
    assert audit.table.loc[("x", "Intercept"), "old_mean"] == pytest.approx(stored)
    with pytest.warns(UserWarning, match="also changed the priors of .*site_sigma"):
        own = pmr.audit_priors(fit, model=model, priors={"x": PRIORS["x"]}, random_seed=0)
    assert own.table.loc[("x", "x"), "diagnosis"] != "robust"


def test_priors_that_bambi_rescales_are_named_beside_a_point_null(study):
    _, model, fit = study
    with pytest.warns(UserWarning, match=r"also changed the priors of \['1\|site_sigma'\]"):
        pmr.log_bayes_factor(fit, {"x": PRIORS["x"], "kind": 0}, model=model, random_seed=0)


@pytest.mark.once
def test_a_point_null_is_the_model_without_the_term(study):
    data, model, fit = study
    full = bmb.Model(FORMULA, data, family="binomial")
    kept = {name: _parameters(full)["p"].terms[name].prior for name in ("Intercept", "x", "1|site")}
    null = bmb.Model("p(k, n) ~ x + (1 | site)", data, family="binomial", priors=kept)
    without = pmr.log_evidence(fitted(null, chains=2), model=null, random_seed=0)
    with_it = pmr.log_evidence(fit, model=model, random_seed=0)
    found = pmr.log_bayes_factor(fit, {"kind": 0}, model=model, random_seed=0)
    error = np.linalg.norm([found.mcse, without.mcse, with_it.mcse])
    assert abs(found.value - without.value + with_it.value) < Z * error < 0.3


@pytest.mark.once
def test_one_level_s_prior_and_a_tipping_point(study):
    _, model, fit = study
    new = pmr.change_prior(fit, {"kind[v]": pm.Normal.dist(0.2, 0.02)}, model=model, random_seed=0)
    spreads = pmr.summary(new, var_names="kind")["sd"]
    assert spreads["kind[v]"] < 0.025 < 0.1 < spreads["kind[w]"]

    def sceptical(sd):
        return {"x": bmb.Prior("Normal", mu=0, sigma=sd)}

    options = {"model": model, "random_seed": 0, "progressbar": False}
    found = pmr.tipping_point(
        fit, sceptical, lambda d: d["x"] > 0.5, bounds=(0.1, 1), points=3, **options
    )
    there = pmr.change_prior(fit, sceptical(found.value), **options)
    row = pmr.summary(there, var_names=[], quantities={"P": lambda d: d["x"] > 0.5}).iloc[0]
    assert abs(row["mean"] - 0.95) < Z * np.sqrt(2) * row["mcse_mean"]
