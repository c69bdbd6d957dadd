"""What is wrong with a fit is found, and what an earlier result had wrong is never lost."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.demo import eight_schools
from pymc_reweight.io.container import groups_of
from tests.helpers import (
    Regression,
    Z,
    assert_moments,
    autocorrelated,
    container,
    dataset,
    group,
    posterior,
    reloaded,
    unreliable,
)
from tests.retarget.counting import counted_model

QUIET = {"progressbar": False, "random_seed": 0}
NEAR, FAR = {"beta": pm.Normal.dist(0, 2)}, {"beta": pm.Normal.dist(9, 0.2)}
CASE = Regression.simulate(np.random.default_rng(1), 3, correlation=0.95)


def draws_of(beta, chains=4):
    return posterior({"beta": ["term"]}, {"term": ["b0", "b1", "b2"]}, chains, beta=beta)


def exact_draws(rng):
    return rng.multivariate_normal(*CASE.exact(), 4000)


@pytest.mark.once
@pytest.mark.parametrize("method", ["auto", "ratio", "moment_match", "bridge"])
@pytest.mark.parametrize("priors", [NEAR, FAR], ids=["near", "far"])
@pytest.mark.parametrize("jitter", [1e-2, 0.0], ids=["slow", "stuck"])
def test_chains_that_disagree_are_named(rng, method, priors, jitter):
    beta = np.repeat(rng.normal(0, 1e3 if jitter else 1, (4, 3)), 1000, axis=0)
    with unreliable(r"R-hat is (\d|inf).* for beta\[b\d\]"):
        fit = draws_of(beta + jitter * rng.normal(size=beta.shape))
        pmr.change_prior(fit, priors, model=CASE.model(), method=method, budget=300_000, **QUIET)


def test_r_hat_is_arviz_s_and_spoils_weights_of_any_kind(rng):
    fit = posterior(x=rng.normal(np.repeat([0, 0, 0, 1.0], 1000)))
    r_hat = float(az.rhat(group(fit, "posterior"))["x"])
    for call in (
        lambda: pmr.reweight(fit, np.zeros(4000)),
        lambda: pmr.match_marginals(fit, {"x": stats.norm(0.2, 0.9)}),
    ):
        with unreliable(f"R-hat is {r_hat:.2f} for x"):
            call()


@pytest.mark.parametrize(("length", "rho"), [(25, 0.0), (50, 0.0), (1000, 0.8)])
def test_sound_chains_pass_however_short_and_many(rng, length, rho):
    fit = posterior(x=autocorrelated(rng, rho, (4 * length, 300)))
    assert pmr.diagnose(pmr.reweight(fit, np.zeros(4 * length))).reliable


def test_many_divergences_are_a_fault_and_a_few_are_mentioned(rng):
    def verdict(count):
        stats = dataset({"diverging": np.arange(4000) < count})
        fit = container(posterior=group(CASE.fit(rng), "posterior"), sample_stats=stats)
        return pmr.diagnose(pmr.change_prior(fit, NEAR, model=CASE.model()))

    assert "divergences (3)" in " ".join(verdict(3).unchecked)
    with unreliable("120 divergences"):
        verdict(120)


def test_advi_is_moved_or_flagged():
    model = CASE.model()
    # Compiling would take far longer than the fit.
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        found = pm.fit(1500, model=model, random_seed=0, progressbar=False)
        fit = found.sample(4000, random_seed=0)
    assert_moments(pmr.change_prior(fit, NEAR, model=model, **QUIET), "beta", *CASE.moments(0, 2))
    sampled = pmr.sample_importance(model=model, pilot=fit, **QUIET)
    assert_moments(sampled, "beta", *CASE.moments())
    for method in ("ratio", "moment_match"):
        with unreliable("such as ADVI"):
            pmr.change_prior(fit, NEAR, model=model, method=method, **QUIET)
    with unreliable("such as ADVI"):
        pmr.audit_priors(fit, model=model, priors=NEAR, **QUIET)
    for call in (
        lambda: pmr.reweight(fit, lambda draws: draws["beta"].sum("term") / 10),
        lambda: pmr.match_marginals(fit, {"beta": exact_draws(np.random.default_rng(0))[:200]}),
        lambda: pmr.log_evidence(fit, model=model, **QUIET),
        lambda: pmr.summary(fit),
    ):
        with unreliable("such as ADVI"):
            call()


def mean_field_fit(rng):
    centre, covariance = CASE.exact()
    return draws_of(rng.normal(centre, np.diag(np.linalg.inv(covariance)) ** -0.5, (4000, 3)), 1)


def test_an_approximation_s_error_is_not_blamed_on_the_prior(rng):
    fit, options = mean_field_fit(rng), {"model": CASE.model(), **QUIET}
    with unreliable("do not follow the model's posterior.*pm.sample"):
        assert not pmr.audit_priors(fit, priors=NEAR, **options).reliable
    with unreliable("do not follow the model's posterior"):
        pmr.log_bayes_factor(fit, NEAR, **options)
    table = pmr.sensitivity(fit, {"near": NEAR}, **options)
    np.testing.assert_array_less(abs(table["mean"] - CASE.moments(0, 2)[0]), Z * table["mcse_mean"])
    assert (
        table[["old_mean", "shift", "mcse_shift", "cjs", "log_bayes_factor"]].isna().all(axis=None)
    )


def test_mean_field_draws_are_found_out_without_their_label(rng):
    result = pmr.change_prior(mean_field_fit(rng), NEAR, model=CASE.model(), **QUIET)
    assert_moments(result, "beta", *CASE.moments(0, 2))
    assert "do not follow the old one" in pmr.diagnose(result).advice
    exact = pmr.change_prior(draws_of(exact_draws(rng), 1), NEAR, model=CASE.model(), **QUIET)
    assert pmr.diagnose(exact).method == "ratio"


@pytest.mark.parametrize("method", ["auto", "ratio", "l2o"])
def test_weights_refuse_a_model_whose_prior_the_fit_contradicts(rng, method):
    with pytest.raises(ValueError, match="log_prior of 'beta'"):
        pmr.change_prior(CASE.fit(rng), NEAR, model=CASE.model(sd=2.0), method=method)


def test_the_sampler_s_log_density_exposes_an_edited_model(schools):
    fit, priors = schools[1], {"tau": pm.HalfNormal.dist(5)}
    bare = container(**{n: g for n, g in groups_of(fit).items() if n != "log_likelihood"})
    for draws in (fit, bare):
        with pytest.raises(ValueError, match="do not belong to this model"):
            pmr.change_prior(draws, priors, model=eight_schools(20, 1))
    unconfirmed = pmr.change_prior(bare, priors, model=schools[0], method="ratio")
    assert "are this model's" in " ".join(pmr.diagnose(unconfirmed).unchecked)
    confirmed = pmr.change_prior(fit, priors, model=schools[0], method="ratio")
    assert "are this model's" not in " ".join(pmr.diagnose(confirmed).unchecked)
    with pytest.raises(ValueError, match="do not belong to this model"):
        pmr.change_prior(fit, priors, model=eight_schools(20, 1), method="ratio")


def test_other_data_are_named_as_the_reason_that_a_model_is_unconfirmed(rng):
    model = CASE.model()
    fit = container(**{n: g for n, g in groups_of(CASE.fit(rng)).items() if n != "log_prior"})
    pm.set_data({"x": CASE.x + 1}, model=model)
    verdict = pmr.diagnose(pmr.change_prior(fit, NEAR, model=model, method="ratio"))
    assert "it holds other data" in " ".join(verdict.unchecked)


def test_weights_still_serve_a_model_left_with_other_data(rng):
    # A mixture could hide a mode, and so asks for a search.
    model, priors = CASE.model(), {"beta": pm.NormalMixture.dist([0.9, 0.1], [0, 0], [3, 30])}
    pm.set_data({"x": CASE.x + 1}, model=model)
    verdict = pmr.diagnose(pmr.change_prior(CASE.fit(rng), priors, model=model, **QUIET))
    assert "no longer holds the data" in " ".join(verdict.unchecked)


@pytest.mark.parametrize("method", ["auto", "ratio", "moment_match", "bridge"])
def test_an_earlier_fault_outlasts_every_method(rng, method):
    with pm.Model() as model:
        pm.HalfNormal("x")
    wider = {"x": pm.Normal.dist()}
    with unreliable("wider support"):
        fit = posterior(x=np.abs(rng.normal(size=4000)))
        first = pmr.change_prior(fit, wider, model=model, method="ratio")
    with unreliable("wider support"):
        model = pmr.with_priors(model, wider)
        pmr.change_prior(first, {"x": pm.Normal.dist(1, 0.5)}, model=model, method=method, **QUIET)


@pytest.mark.parametrize("method", ["ratio", "moment_match", "bridge"])
@pytest.mark.filterwarnings("ignore:Pareto k")
def test_the_noise_of_a_sample_prior_outlasts_every_method(rng, method):
    with pm.Model() as model:
        pm.Normal("x", 0, 1.5)
        pm.Normal("other")
    fit = posterior(x=rng.normal(0, 1.5, 4000), other=rng.normal(size=4000))
    priors = {"x": rng.normal(size=200)}
    first = pmr.change_prior(fit, priors, model=model, method="kde", **QUIET)
    model, change = pmr.with_priors(model, priors), {"other": pm.Normal.dist(0.2, 0.9)}
    second = pmr.change_prior(first, change, model=model, method=method, **QUIET)
    before, after = (pmr.summary(result).loc["x", "mcse_mean"] for result in (first, second))
    assert before > 0.5 / np.sqrt(200)
    assert after == pytest.approx(before, rel=0.25)


def test_a_slice_keeps_the_limits_and_problems_of_its_result(rng, tmp_path):
    model, fit, _ = counted_model(rng)
    matched = pmr.change_prior(fit, {"x": stats.norm(2, 1)}, model=model, method="moment_match")
    half = pmr.reweight(reloaded(matched, tmp_path).isel(draw=slice(500)), np.zeros(2000))
    assert pmr.diagnose(half).reliable
    few = pmr.match_marginals(fit, {"x": stats.norm(0.8, 0.8)}, method="l2o", max_draws=40)
    assert "ESS" not in pmr.diagnose(few.isel(draw=slice(900))).advice
    with unreliable("ESS is"):
        spoilt = pmr.reweight(fit, np.where(np.arange(4000) == 3999, 20.0, 0.0))
    assert not pmr.diagnose(spoilt.isel(draw=slice(900))).reliable


@pytest.mark.parametrize("as_model", [False, True])
def test_a_model_that_already_holds_the_new_prior_is_refused(rng, schools, as_model):
    with pytest.raises(ValueError, match="log_prior of 'beta'"):
        priors = CASE.model(0, 2) if as_model else NEAR
        pmr.change_prior(CASE.fit(rng), priors, model=pmr.with_priors(CASE.model(), NEAR))
    priors = {"tau": pm.HalfNormal.dist(1)}
    edited = pmr.with_priors(schools[0], priors)
    with pytest.raises(ValueError, match="do not belong to this model"):
        pmr.change_prior(schools[1], edited if as_model else priors, model=edited)


def test_a_fit_that_never_moved_is_named():
    with unreliable("all its draws are the same"):
        pmr.change_prior(draws_of(np.ones((4000, 3))), NEAR, model=CASE.model(), **QUIET)


def test_one_variable_that_never_moved_is_named(rng):
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a"))
    fit = posterior(a=np.zeros(4000), b=rng.normal(size=4000))
    with unreliable("'a' is the same in every draw"):
        pmr.change_prior(fit, {"a": pm.Normal.dist(0, 0.8)}, model=model, method="ratio")
