import json
from functools import partial

import arviz as az
import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.demo import eight_schools
from tests.helpers import (
    LARGEST_MISS,
    Regression,
    Z,
    assert_moments,
    eight_schools_truth,
    group,
    posterior,
    quadrature,
    reloaded,
    unreliable,
)
from tests.retarget.hierarchical import random_hierarchy
from tests.retarget.other_models import moments, on_a_grid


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


def sampled(model, **options):
    return pmr.sample_importance(model=model, progressbar=False, **options)


def evaluations(result):
    return json.loads(result["weights"].attrs["settings"])["evaluations"]


@pytest.mark.parametrize("seed", range(8))
def test_a_hierarchy_in_either_form_has_its_moments_and_its_evidence(seed):
    case = random_hierarchy(seed)
    result, (table, evidence) = sampled(model := case.model()), case.truth(case.old)
    for name in ("mu", "tau"):
        assert_moments(result, name, *table.loc[name, ["mean", "sd"]])
    found = pmr.log_evidence(result, model=model)
    assert found.evaluations == 0
    assert found.value == pytest.approx(evidence, abs=Z * found.mcse)
    assert found.mcse < 0.05


def test_a_vague_or_flat_prior_costs_no_more(rng):
    y, counts = rng.poisson(40, 30), []
    for prior in (partial(pm.Normal, mu=3), partial(pm.Normal, sigma=1e6), pm.Flat):
        with pm.Model() as model:
            pm.Poisson("y", pm.math.exp(prior("rate")), observed=y)
        result = sampled(model)
        assert_moments(result, "rate", special.digamma(y.sum()) - np.log(30), y.sum() ** -0.5)
        counts.append(evaluations(result))
    assert max(counts) < min(1.5 * counts[0], 10_000)


def test_many_parameters_need_far_fewer_draws_than_their_square(rng):
    case = Regression.simulate(rng, 300, rows=400, correlation=0.5)
    result = sampled(case.model())
    assert pmr.diagnose(result).ess > 3000
    assert evaluations(result) < 300**2 / 4
    table, (mean, _) = pmr.summary(result, var_names="beta"), case.moments()
    assert 0.8 < ((table["mean"] - mean) / table["mcse_mean"]).std() < 1.2


def test_a_peak_far_from_the_mass_does_not_mislead(rng):
    """With 60 rows that share one factor, the peak has a huge loading and tiny scores."""
    y = rng.normal(0, np.sqrt(2), 60)
    with pm.Model() as model:
        loading = pm.HalfCauchy("loading", 1)
        pm.Normal("y", pm.math.log(1 + loading) * pm.Logistic("z", shape=60), 1, observed=y)
    z = np.linspace(-25, 25, 2001)

    def log_density(loadings):
        means = np.log1p(loadings)[:, None, None] * z
        rows = stats.norm.pdf(y[:, None], means) @ stats.logistic.pdf(z)
        return np.log(rows).sum(axis=1) + stats.halfcauchy.logpdf(loadings)

    masses = special.softmax(log_density(grid := np.linspace(0.005, 4, 400)))
    mean = masses @ grid
    assert_moments(sampled(model), "loading", mean, np.sqrt(masses @ (grid - mean) ** 2))


def test_the_result_is_a_full_fit(rng, tmp_path):
    case = Regression.simulate(rng, 3, rows=40)
    result = reloaded(sampled(model := case.model(), log_likelihood=True), tmp_path)
    beta = group(result, "posterior")["beta"].values
    expected = pm.logp(model["y"], case.y).eval({model["beta"]: beta[0, 17]})
    np.testing.assert_allclose(group(result, "log_likelihood")["y"][0, 17], expected)
    assert np.isfinite(az.loo(result, pointwise=True).pareto_k).all()
    new = pmr.change_prior(result, {"beta": pm.Normal.dist(0, 1)}, model=model)
    assert_moments(new, "beta", *case.moments(0, 1))
    assert pmr.audit_priors(result, model=model, progressbar=False).reliable
    other = pmr.with_priors(model, {"beta": pm.Normal.dist(0, 1)})
    with pytest.raises(ValueError, match="another model's"):
        pmr.change_prior(result, {"beta": pm.Normal.dist(0, 2)}, model=other)


def test_the_evidence_of_another_likelihood_is_not_read_from_the_result():
    models = []
    for noise in (1.0, 0.5):
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("x"), noise, observed=1.0)
        models.append(model)
    with unreliable("do not follow"):
        pmr.log_evidence(sampled(models[0]), model=models[1])


def test_the_kept_direction_is_named():
    with pm.Model(coords={"arm": ["placebo", "$x_1"]}) as model:
        effect = pm.Normal("effect", dims="arm")
        pm.Normal("y", effect[0] - effect[1], 0.1, observed=0.0)
        pm.Normal("other", shape=5)
    result = sampled(model)
    adaptation = group(result, "adaptation")
    assert adaptation.attrs["rank"] == 2
    assert set(adaptation["description"].str.count("effect").values) == {2}
    loadings = abs(adaptation["loading"].sel(parameter=["effect[placebo]", "effect[$x_1]"]))
    # The directions are in units of scales that are themselves fitted to a thousand draws.
    np.testing.assert_allclose(loadings, 0.5**0.5, atol=Z / np.sqrt(1000))
    assert abs(adaptation["loading"].sel(parameter="other[3]")).max() < 0.01
    figure = pmr.plot_spectrum(result)
    figure.draw_without_rendering()
    assert "effect[$x_1]" in figure.get_suptitle()


def test_a_spike_at_the_priors_centre_is_kept_beside_a_broad_mode():
    with pm.Model() as model:
        pm.Normal("y", pm.StudentT("x", 3, mu=0, sigma=0.1), 2, observed=11.0)
        pm.Normal("z", shape=20)
    truth = quadrature(lambda x: stats.t.logpdf(x, 3, 0, 0.1) + stats.norm.logpdf(11, x, 2), -9, 25)
    for _ in range(6):
        assert_moments(sampled(model), "x", *truth[:2])


@pytest.mark.parametrize("dimension", [2, 10])
@pytest.mark.parametrize("form", ["Mixture", "logaddexp", "sum along an axis", "addition"])
def test_a_sharp_peak_among_outliers_is_found(rng, form, dimension):
    """Outside the peak every point is an outlier, so the likelihood is flat there."""
    inliers = rng.normal(rng.normal(0, 15, dimension), 0.1, (5, dimension))
    y = np.vstack([inliers, rng.normal(0, 20, (2, dimension))])
    with pm.Model() as model:
        x = pm.Normal("x", 0, 20, shape=dimension)
        laws = [
            pm.MvNormal.dist(m, sd**2 * np.eye(dimension)) for m, sd in ((x, 0.1), (0 * y[0], 20))
        ]
        near, far = (pm.logp(law, y) for law in laws)
        if form == "Mixture":
            pm.Mixture("y", [0.5, 0.5], laws, observed=y)
        elif form == "logaddexp":
            pm.Potential("y", pm.math.logaddexp(near, far))
        elif form == "sum along an axis":
            pm.Potential("y", pm.math.log((0.5 * pm.math.exp(pm.math.stack([near, far]))).sum(0)))
        else:
            pm.Potential("y", pm.math.log(pm.math.exp(near) / 2 + 0.5 * pm.math.exp(far)))
    variance = 1 / (500 + 1 / 400)
    mean, sd = 100 * variance * inliers.sum(axis=0), np.full(dimension, np.sqrt(variance))
    assert_moments(sampled(model), "x", mean, sd)


def test_a_regression_with_outliers_is_not_taken_for_all_outliers(rng):
    x, weight = np.column_stack([np.ones(80), rng.normal(50, 10, (80, 10))]), 0.3
    y = x @ rng.normal(0, 1.5, 11) + rng.normal(size=80)
    y[:24] += rng.choice([-1, 1], 24) * rng.uniform(20, 200, 24)
    with pm.Model() as model:
        laws = [pm.Normal.dist(x @ pm.Normal("b", 0, 100, shape=11)), pm.Normal.dist(y.mean(), 1e5)]
        pm.Mixture("y", [1 - weight, weight], laws, observed=y)
    covariance = np.linalg.inv(x[24:].T @ x[24:] + 1e-4 * np.eye(11))
    mean = covariance @ x[24:].T @ y[24:]
    assert_moments(sampled(model), "b", mean, np.sqrt(np.diag(covariance)))


def test_small_modes_of_a_frequency_are_counted(rng):
    t, grid = np.sort(rng.uniform(0, 100, 30)), np.linspace(0, 6, 30_001)
    y = 1.1 * np.sin(2.3 * t) + rng.normal(size=30)
    with pm.Model() as model:
        wave = pm.math.sin(pm.Uniform("x", 0, 6) * t)
        pm.Normal("y", pm.Normal("height") * wave, 1, observed=y)
    waves = np.sin(np.outer(grid, t))
    precisions = 1 + np.square(waves).sum(axis=1)
    masses = special.softmax((waves @ y) ** 2 / (2 * precisions) - np.log(precisions) / 2)
    row = pmr.summary(sampled(model), quantities={"far": lambda d: abs(d["x"] - 2.3) > 0.1})
    far = masses @ (np.abs(grid - 2.3) > 0.1)
    assert row.loc["far", "mean"] == pytest.approx(far, abs=Z * row.loc["far", "mcse_mean"] + 0.015)


@pytest.mark.parametrize(("spike", "seen"), [(0.001, 3.0), (0.001, 1.0)])
def test_a_narrow_spike_in_a_prior_is_counted(spike, seen):
    with pm.Model() as model:
        pm.Normal("y", pm.NormalMixture("x", [0.5, 0.5], 0, [spike, 10]), observed=seen)
    variances = np.square([spike, 10])
    masses, gains = stats.norm.pdf(seen, 0, np.sqrt(1 + variances)) / 2, variances / (1 + variances)
    mean = masses @ gains * seen / masses.sum()
    sd = np.sqrt(masses @ (gains + np.square(gains * seen)) / masses.sum() - mean**2)
    for _ in range(3):
        assert_moments(result := sampled(model), "x", mean, sd)
        found = pmr.log_evidence(result, model=model, progressbar=False)
        assert abs(found.value - np.log(masses.sum())) < Z * found.mcse


@pytest.mark.parametrize("far", [12.0, 15.0])
def test_a_small_far_mode_has_its_share_of_the_sd(far):
    y = np.array([9.8, 10.1, 10.0, 10.3, far - 0.1, far + 0.2, far])
    with pm.Model() as model:
        pm.StudentT("y", 2, mu=pm.Normal("x", 0, 100), sigma=0.2, observed=y)
    truth = quadrature(lambda x: stats.t.logpdf(y[:, None], 2, x, 0.2).sum(0) - x**2 / 2e4, 0, 25)
    for _ in range(4):
        assert_moments(sampled(model), "x", *truth[:2])


def test_a_gaussian_process_keeps_the_long_tail_of_its_length(rng):
    t = np.linspace(0, 1, 12)
    y, squares = t + rng.normal(0, 0.2, 12), np.square(t - t[:, None])
    with pm.Model() as model:
        length, height = pm.LogNormal("length", 0, 1), pm.HalfNormal("height", 2)
        pm.MvNormal("y", 0, height**2 * np.exp(-squares / length**2) + np.eye(12) / 25, observed=y)

    def log_density(a, b):
        matrices = np.exp(2 * b[:, None, None] - squares / np.exp(2 * a)[:, None, None])
        matrices += np.eye(12) / 25
        logs = np.linalg.inv(matrices) @ y @ y + np.linalg.slogdet(matrices)[1]
        return b - (logs + a**2 + np.exp(2 * b) / 4) / 2

    nodes, masses, _ = on_a_grid(log_density, [-6, -6], [7, 3], 80)
    result = sampled(model)
    for name, x in zip(("length", "height"), np.exp(nodes.T)):
        assert_moments(result, name, *moments(masses, x))


def test_a_thin_floor_has_its_share_of_the_sd():
    y = np.array([5, 5.1, 4.95])
    with pm.Model() as model:
        means = pm.math.stack([pm.Normal("x", 0, 30), 0])
        pm.NormalMixture("y", [0.7, 0.3], means, [0.1, 10], observed=y)

    def log_density(x):
        each = 0.7 * stats.norm.pdf(y[:, None], x, 0.1) + 0.3 * stats.norm.pdf(y[:, None], 0, 10)
        return np.log(each).sum(0) + stats.norm.logpdf(x, 0, 30)

    # Such a tail may be marked as heavy, and then the sd has no MCSE.
    for _ in range(3):
        sd = pmr.summary(sampled(model))["sd"].item()
        assert sd == pytest.approx(quadrature(log_density, -200, 200)[1], rel=LARGEST_MISS)


@pytest.mark.parametrize(
    "likelihood",
    [
        lambda a: pm.Bernoulli("y", logit_p=a * np.array([-1, -2, 1, 2]), observed=[0, 0, 1, 1]),
        lambda a: pm.Normal("y", 0, np.sqrt(1 + np.exp(2 * a)), observed=[-3.0, 3] * 4),
    ],
)
def test_an_improper_posterior_is_named(likelihood):
    with pm.Model() as model:
        likelihood(pm.Flat("a"))
    with unreliable("improper.*along a"):
        sampled(model)
