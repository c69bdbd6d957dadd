"""Other tables and formulas for a Bambi model."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import pymc_reweight as pmr
from pymc_reweight.adapters.bambi_terms import predicted_parts
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.model.support import examples_of
from tests.helpers import Z, assert_agrees_with_refit, group

QUIET = {"progressbar": False, "random_seed": 0}
FORMULA = "y ~ x + kind + (1 | site)"


def table(rng, rows, sites="abcdef", kinds="uv", shift=0.0):
    data = pd.DataFrame({"x": rng.normal(10 + shift, 1, rows), "n": rng.integers(5, 9, rows)})
    data["site"], data["kind"] = np.resize(list(sites), rows), rng.choice(list(kinds), rows)
    data["y"] = data["x"] + np.sin(data["site"].map(ord)) + rng.normal(size=rows)
    return data.assign(k=rng.binomial(data["n"], 0.4), rank=pd.Categorical(data["n"], ordered=True))


def fitted(model):
    return model.fit(tune=500, chains=2, cores=1, target_accept=0.95, **QUIET)


@pytest.fixture(scope="module")
def study():
    model = bmb.Model(FORMULA, data := table(np.random.default_rng(0), 60))
    return data, model, fitted(model)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ scale(x) * kind + (1 + x | site)", "gaussian"),
        ("y ~ bs(x, df=5) + poly(n, 2)", "t"),
        ("p(k, n) ~ center(x) + C(site)", "binomial"),
        ("k ~ x + offset(np.log(n))", "poisson"),
        ("rank ~ x + kind", "cumulative"),
        (bmb.Formula("y ~ x", "sigma ~ x"), "gaussian"),
    ],
)
def test_rows_that_stay_keep_their_likelihood_and_the_priors_stay(rng, formula, family):
    data = table(rng, 60)
    model = bmb.Model(formula, data, family=family, extra_namespace={"np": np})
    model.build()
    chosen = (data["x"] > 9.5).to_numpy()
    old, new = (ModelGraph(x.backend.model) for x in (model, pmr.with_data(model, data[chosen])))
    values, (name,) = examples_of(old, old.free), old.observed
    np.testing.assert_allclose(
        new.function(name)(values)[0], old.function(name)(values)[0][:, chosen]
    )
    np.testing.assert_allclose(*(g.log_density(g.free)(values)[0] for g in (old, new)))
    assert len(model.data) == 60 == old.function(name)(values)[0].shape[1]


def test_a_gaussian_process_covers_the_new_range(rng):
    model = bmb.Model("y ~ hsgp(x, m=6, c=2)", data := table(rng, 30))
    second = pmr.with_data(model, pd.concat([data, table(rng, 10, shift=9)]))
    (term,) = predicted_parts(second)["mu"].hsgp_terms.values()
    assert np.abs(term.data_centered).max() < term.L and len(term.data) == 40


def test_new_rows_sites_and_levels_agree_with_a_refit(study, rng):
    data, model, fit = study
    second = pmr.with_data(model, pd.concat([data, table(rng, 30, "fgh", "vw", shift=3)]))
    result = pmr.change_model(fit, second, model=model, **QUIET)
    assert_agrees_with_refit(result, fitted(second))
    assert list(group(result, "posterior")["site__factor_dim"]) == list("abcdefgh")
    predicted = group(second.predict(result, inplace=False), "posterior")["mu"].mean(
        ("chain", "draw")
    )
    assert abs(float((predicted - second.data["y"].to_numpy()).mean())) < 0.1
    third = pmr.with_priors(second, priors := {"x": bmb.Prior("Normal", mu=0, sigma=0.3)})
    again = pmr.change_prior(result, priors, model=second, **QUIET)
    assert_agrees_with_refit(again, fitted(third))


def test_another_formula_and_family(study):
    data, model, fit = study
    # Under the default prior, six sites leave a tail so long that neither fit knows its sd's error.
    effects = bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=1))
    second = bmb.Model("y ~ x + n + (1 | site)", data, family="t", priors={"1|site": effects})
    assert_agrees_with_refit(pmr.change_model(fit, second, model=model, **QUIET), fitted(second))


def test_a_number_fixes_a_slope(study):
    data, model, fit = study
    result = pmr.change_prior(fit, {"x": 1.0}, model=model, **QUIET)
    found = pmr.summary(result).loc["Intercept"]
    assert abs(found["mean"] - (data["y"] - data["x"]).mean()) < found["sd"]
    with pytest.raises(ValueError, match="fixed value is ambiguous"):
        pmr.change_prior(fit, {"Intercept": 0}, model=model)
    back = pmr.change_model(result, model, model=pmr.with_priors(model, {"x": 1.0}), **QUIET)
    assert_agrees_with_refit(back, fit)


def test_leaving_out_a_site_by_its_column(study):
    data, model, fit = study
    found = pmr.cross_validate(fit, model=model, group_by="site", **QUIET)
    moved = pmr.influence(fit, model=model, group_by="site", **QUIET).loc["b"]
    assert found.reliable and list(found.folds.index) == list("abcdef")
    without = pmr.sample_importance(
        model=(rest := pmr.with_data(model, data[data["site"] != "b"])), **QUIET
    )
    whole, part = (
        pmr.log_evidence(x, model=m, **QUIET) for x, m in ((fit, model), (without, rest))
    )
    error = np.linalg.norm([whole.mcse, part.mcse, found.mcse_i[1]])
    assert abs(found.elpd_i[1] - (whole.value - part.value)) < Z * error
    theirs = pmr.summary(without)
    miss = (moved["mean"] - theirs["mean"]) / np.hypot(moved["mcse_mean"], theirs["mcse_mean"])
    assert (miss[theirs.index].abs() < Z).all()


def test_tables_that_will_not_do(study):
    data, model, _ = study
    for bad, message in [
        (data.drop(columns="x"), r"lacks the model's columns \['x'\]"),
        (data.assign(y=np.nan), r"missing values in \['y'\]"),
        (data.assign(kind=data["kind"].replace("u", "w")), "reference level of 'kind'"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmr.with_data(model, bad)
