"""Other data, likelihoods and parameters, against quadrature."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize, stats

import pymc_reweight as pmr
from tests.helpers import Z, assert_moments, container, group, posterior, quadrature, reloaded
from tests.retarget.other_models import (
    KINDS,
    Counts,
    Location,
    Mixed,
    moments,
    on_a_grid,
    random_change,
)

QUIET = {"progressbar": False, "random_seed": 0}


def fitted(model):
    return pmr.sample_importance(model=model, log_likelihood=True, **QUIET)


def assert_follows(result, case):
    assert pmr.diagnose(result).reliable
    table, truth = pmr.summary(result), case.truth()[0]
    for column in ("mean", "sd"):
        errors = table.loc[truth.index, f"mcse_{column}"]
        miss = (table.loc[truth.index, column] - truth[column]).abs()
        assert (miss <= Z * errors + 1e-6).all(), miss / errors
        assert (errors <= 0.1 * truth["sd"] + 1e-6).all()


@pytest.fixture(scope="module")
def study():
    """A centred hierarchy, fitted by PyMC's NUTS."""
    case = Mixed.simulate(np.random.default_rng(0), tau=1.0)
    options = {"chains": 2, "cores": 1, "nuts_sampler": "pymc"}
    fit = pm.sample(model=(model := case.model()), **options, **QUIET)
    pm.compute_log_likelihood(fit, model=model, progressbar=False)
    return case, model, fit


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_each_kind_of_change(seed):
    _, old, new = random_change(seed)
    model = old.model()
    assert_follows(pmr.change_model(fitted(model), new.model(), model=model, **QUIET), new)


def test_a_result_has_the_new_groups_and_data_and_can_change_again(study, tmp_path):
    case, model, fit = study
    extra = case.table.iloc[:9].assign(group="a new one", y=lambda x: x["y"] + 2)
    grown = replace(case, table=pd.concat([case.table[case.table["group"] != "g03"], extra]))
    second = pmr.with_data(model, grown.data, coords=grown.coords)
    result = reloaded(pmr.change_model(fit, second, model=model, **QUIET), tmp_path)
    assert_follows(result, grown)
    assert list(group(result, "posterior")["group"]) == grown.coords["group"]
    np.testing.assert_array_equal(group(result, "observed_data")["y"], grown.data["seen"])
    logs = pm.compute_log_likelihood(
        result, model=second, extend_inferencedata=False, progressbar=False
    )
    np.testing.assert_allclose(group(result, "log_likelihood")["y"], logs["y"])
    np.testing.assert_array_equal(model["seen"].get_value(), case.data["seen"])
    assert_follows(pmr.change_model(result, model, model=second, **QUIET), case)
    with pytest.raises(ValueError, match="already re-targeted"):
        pmr.change_model(result, second, model=model, **QUIET)


def test_many_updates_agree_with_one_fit(rng):
    y = rng.normal(1, 1, 210)
    model = Location(y[:10]).model()
    result = fitted(model)
    for rows in range(20, 211, 10):
        before, model = model, pmr.with_data(model, {"seen": y[:rows]})
        result = pmr.change_model(result, model, model=before, **QUIET)
    assert_follows(result, Location(y))


def test_another_form_of_one_model(study):
    case, model, fit = study
    other = replace(case, is_centred=False)
    assert_follows(pmr.change_model(fit, other.model(), model=model, **QUIET), other)


def test_labels_in_another_order_are_matched(study):
    case, model, fit = study
    labels, data = case.coords["group"][::-1], {"g": 7 - case.data["g"]}
    second = pmr.with_data(model, data, coords={"group": labels})
    assert_follows(pmr.change_model(fit, second, model=model, **QUIET), case)


def test_a_new_parameter_with_a_vague_or_flat_prior(rng):
    x = rng.normal(0, 30, 80)
    y = rng.poisson(np.exp(1 + 0.01 * x))

    def build(slope):
        with pm.Model() as model:
            pm.Poisson("y", np.exp(pm.Normal("a", 0, 5) + slope() * x), observed=y)
        return model

    def log_density(a, b):
        return a * y.sum() + b * (x @ y) - np.exp(a[:, None] + np.outer(b, x)).sum(1) - a**2 / 50

    nodes, masses, _ = on_a_grid(log_density, [0, -0.05], [2, 0.05], 100)
    old = build(lambda: 0.0)
    for slope in (lambda: pm.Normal("b", 0, 1000), lambda: pm.Flat("b")):
        result = pmr.change_model(fitted(old), build(slope), model=old, **QUIET)
        assert_moments(result, "b", *moments(masses, nodes[:, 1]))


def test_a_new_likelihood_that_gives_a_second_mode(rng):
    y = np.append(rng.normal(-4, 0.3, 6), rng.normal(4, 0.3, 6))

    def build(likelihood):
        with pm.Model() as model:
            likelihood(pm.Normal("mu", 1, 5))
        return model

    old = build(lambda mu: pm.Normal("y", mu, 0.5, observed=y))
    new = build(
        lambda mu: pm.StudentT("y", 2 + 0 * pm.Normal("spare"), mu=mu, sigma=0.5, observed=y)
    )
    result = pmr.change_model(fitted(old), new, model=old, **QUIET)
    mean, sd, _ = quadrature(
        lambda t: stats.norm.logpdf(t, 1, 5) + stats.t.logpdf(y[:, None], 2, t, 0.5).sum(0), -9, 9
    )
    assert_moments(result, "mu", mean, sd)


@pytest.mark.parametrize("tau", [0.0, 0.4])
@pytest.mark.parametrize("is_centred", [True, False])
def test_a_number_fixes_a_scale(study, tau, is_centred):
    case = replace(study[0], is_centred=is_centred)
    model = case.model()
    result = pmr.change_prior(fitted(model), {"tau": tau}, model=model, **QUIET)
    assert_follows(result, replace(case, tau=tau))
    assert (group(result, "posterior")["tau"] == tau).all()
    again = pmr.change_model(result, model, model=pmr.with_priors(model, {"tau": tau}), **QUIET)
    assert_follows(again, case)


def test_a_stuck_fit_is_repaired_before_its_scale_is_fixed(study):
    case, model, fit = study
    draws = group(fit, "posterior").copy(deep=True)
    for name in ("tau", "u"):
        draws[name][0] = draws[name][0] / 100
    result = pmr.change_prior(container(posterior=draws), {"tau": 0.5}, model=model, **QUIET)
    assert_follows(result, replace(case, tau=0.5))


def test_a_number_fixes_one_element(study):
    case, model, fit = study
    result = pmr.change_prior(fit, {"b[x1]": 0}, model=model, **QUIET)
    assert_follows(result, replace(case, terms=("one",)))
    assert (group(result, "posterior")["b"].sel(term="x1") == 0).all()


def test_sensitivity_takes_numbers_and_models_with_their_bayes_factors(study):
    case, model, fit = study
    cases = {"fixed": replace(case, tau=0.5), "wider": replace(case, terms=("one", "x1", "x2"))}
    cases["fewer"] = case.rows(case.table["group"] != "g01")
    grid = {"fixed": {"tau": 0.5}, **{key: cases[key].model() for key in ("wider", "fewer")}}
    table = pmr.sensitivity(fit, grid, model=model, **QUIET)
    assert table["reliable"].all()
    for label, other in cases.items():
        (truth, evidence), found = other.truth(), table.loc[label]
        miss = (found["mean"] - truth["mean"]) / found["mcse_mean"]
        assert (miss[truth.index].abs() < Z).all()
        factor = np.nan if label == "fewer" else evidence - case.truth()[1]
        np.testing.assert_allclose(found["log_bayes_factor"], factor, atol=0.15)


def test_a_tipping_point_in_a_fixed_value(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("effect", 0, 100) + pm.Normal("bias", 0, 0.1), 1, observed=2.4)
    found = pmr.tipping_point(
        fitted(model),
        lambda t: {"bias": t},
        lambda d: d["effect"] > 0,
        bounds=(0, 2),
        model=model,
        **QUIET,
    )
    assert abs(found.value - (2.4 - stats.norm.ppf(0.95))) < Z * found.mcse < 0.5


def test_a_fixed_scale_from_zero_up_in_a_tipping_point_and_an_audit(tmp_path):
    y = np.array([-0.9, -1.6, -1.3, -1.4, -0.2, -0.8, -1.6, 0.0])
    with pm.Model() as model:
        effects = pm.Normal("effects", pm.Normal("mu", 0, 2), pm.HalfNormal("tau"), shape=8)
        pm.Normal("y", effects, 0.3, observed=y)
    fit, options = fitted(model), {"model": model, **QUIET}

    def chance(tau):
        precision = 1 / (tau**2 + 0.09)
        return stats.norm.cdf(-y.sum() * precision / np.sqrt(0.25 + 8 * precision))

    found = pmr.tipping_point(
        fit, lambda t: {"tau": t}, lambda d: d["mu"] < 0, bounds=(0, 3), **options
    )
    assert abs(found.value - optimize.brentq(lambda t: chance(t) - 0.95, 0.1, 3)) < Z * found.mcse
    conclusions = {"harm": lambda d: d["mu"] < 0}
    audit = pmr.audit_priors(fit, priors={"tau": [0, 3]}, conclusions=conclusions, **options)
    assert audit.reliable and audit.table["flips"].any()
    audit.to_html(
        path := tmp_path / "audit.html", include=[pmr.influence(fit, var_names="mu", **options)]
    )
    assert all(text in path.read_text() for text in ("fixed at 3", "Leaving out each row"))


def test_models_that_share_no_sense_of_a_parameter_are_refused(rng):
    def build(make):
        with pm.Model(coords={"a": range(3), "b": range(3)}) as model:
            make()
        return model

    old = build(lambda: pm.Normal("x", dims=("a", "b")))
    fit = posterior(x=rng.normal(size=(400, 3, 3)), dims={"x": ["a", "b"]})
    for make, message in [
        (lambda: pm.Normal("other"), r"share no parameter.*\['x'\].*\['other'\]"),
        (lambda: pm.Poisson("x", 1, dims=("a", "b")), "'x' is continuous in the old"),
        (lambda: pm.Normal("x", dims="a"), "'x' has dims"),
    ]:
        with pytest.raises(ValueError, match=message):
            pmr.change_model(fit, build(make), model=old)
    with pytest.raises(ValueError, match="weights cannot add"):
        pmr.change_prior(fit, {"x[0, 0]": 0.0}, model=old, method="ratio")
    with pytest.raises(TypeError, match="use change_prior"):
        pmr.change_model(fit, {"x": 1}, model=old)


@pytest.mark.parametrize(
    ("data", "coords", "message"),
    [
        ({"sen": [1.0]}, None, "no data 'sen'.*seen"),
        ({"seen": np.zeros(5)}, None, "do not fit together in 'y'"),
        ({"seen": np.full(60, np.nan)}, None, "missing values"),
        ({"seen": np.zeros((60, 2))}, None, "has shape"),
        ({"g": np.full(60, 0.5)}, None, "holds 'g' as int"),
        ({"g": np.full(5, 8), "seen": np.zeros(5), "x": np.ones((5, 2))}, None, "gains groups"),
        ({}, {"groups": [1]}, "no dim 'groups'"),
    ],
)
def test_bad_data_are_refused_by_name(study, data, coords, message):
    with pytest.raises(ValueError, match=message):
        pmr.with_data(study[1], data, coords=coords)


def test_a_plain_observed_array_can_be_corrected(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu"), observed=[1.0, 30.0])
    result = pmr.change_model(
        fitted(model), pmr.with_data(model, {"y": [1, 3]}), model=model, **QUIET
    )
    assert_moments(result, "mu", 4 / 3, 3**-0.5)
    assert model.rvs_to_values[model["y"]].data.tolist() == [1, 30]
    with pytest.raises(ValueError, match="Hold the data in pm.Data"):
        pmr.with_data(model, {"y": [1, 2, 3]})


@pytest.mark.parametrize("size", [10, 20, 40])
def test_many_outcomes_of_a_trial_under_a_robust_mixture(size):
    with pm.Model() as model:
        parts = pm.Beta.dist(np.array([30.0, 1.0]), np.array([70.0, 1.0]))
        rate = pm.Mixture("rate", [0.9, 0.1], parts)
        pm.Binomial("y", pm.Data("size", 40), rate, observed=pm.Data("seen", 12))
    models = {k: pmr.with_data(model, {"seen": k, "size": size}) for k in range(size + 1)}
    table = pmr.sensitivity(fitted(model), models, model=model, **QUIET)
    seen, a, b = np.arange(size + 1)[:, None], np.array([30, 1]), np.array([70, 1])
    masses = stats.betabinom.pmf(seen, size, a, b) * [0.9, 0.1]
    exact = (masses * (a + seen) / (a + b + size)).sum(1) / masses.sum(1)
    assert table["reliable"].all() and (table["method"] == "pooled").sum() >= size - 15
    np.testing.assert_array_less(np.abs(table["mean"] - exact), Z * table["mcse_mean"])


@pytest.mark.once
def test_a_few_more_rows_of_a_costly_likelihood_need_few_evaluations(rng):
    y = rng.normal(1, 1, 20_000)
    model = Location(y[:19_000]).model()
    fit = pm.sample(500, tune=300, chains=2, cores=1, nuts_sampler="pymc", model=model, **QUIET)
    result = pmr.change_model(fit, pmr.with_data(model, {"seen": y}), model=model, **QUIET)
    assert_moments(result, "mu", y.mean(), y.std() / np.sqrt(len(y)))
    assert json.loads(group(result, "weights").attrs["settings"])["evaluations"] < 500


@pytest.mark.parametrize("seed", range(3))
def test_a_dispersion_keeps_its_tail_where_the_counts_are_nearly_poisson(seed):
    """Its likelihood levels off, so a quadratic in it would give an sd that is 15% too low."""
    x = (rng := np.random.default_rng(seed)).normal(size=400)
    old = Counts(x, rng.poisson(np.exp(1.5 + 0.4 * x) * rng.gamma(30, 1 / 30, 400)))
    new, model = replace(old, is_dispersed=True), old.model()
    assert_follows(pmr.change_model(fitted(model), new.model(), model=model, **QUIET), new)


def test_a_mixture_finds_the_outliers_that_the_fit_had_masked(rng):
    """Ten rows of high leverage pull the old fit through them. The rest have a noise of 0.5."""
    x = np.column_stack([np.ones(200), rng.normal(size=(200, 9))])
    y = x.sum(axis=1) + rng.normal(0, 0.5, 200)
    x[:10, 1:], y[:10] = rng.normal(4, 0.3, (10, 9)), rng.normal(0, 0.5, 10)

    def model(is_robust):
        with pm.Model() as built:
            mean, sd = x @ pm.Normal("b", 0, 3, shape=10), pm.HalfNormal("sd", 3)
            if is_robust:
                share, laws = (
                    pm.Beta("share", 1, 9),
                    [pm.Normal.dist(mean, sd), pm.Normal.dist(0, 10)],
                )
                pm.Mixture("y", [1 - share, share], laws, observed=y)
            else:
                pm.Normal("y", mean, sd, observed=y)
        return built

    result = pmr.change_model(fitted(old := model(False)), model(True), model=old, **QUIET)
    table, clean = pmr.summary(result, var_names="b"), np.linalg.lstsq(x[10:], y[10:])[0]
    assert (np.abs(table["mean"] - clean) < table["sd"]).all() and (table["sd"] < 0.05).all()
