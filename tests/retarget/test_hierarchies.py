"""Real samplers' fits of hierarchical models, against quadrature."""

import json

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.demo import EFFECTS, ERRORS
from tests.helpers import (
    Z,
    assert_moments,
    container,
    eight_schools_truth,
    group,
    posterior,
    quadrature,
    unreliable,
)
from tests.retarget.hierarchical import Hierarchy, Priors

OLD, NARROW = stats.halfcauchy(0, 5), stats.halfnorm(0, 1)


@pytest.fixture(scope="module")
def centred():
    """ArviZ's own example, which has divergences and hardly any draws of tau below 0.9."""
    fit = az.load_arviz_data("centered_eight")
    with pm.Model(coords={"school": group(fit, "posterior")["school"].values}) as model:
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        pm.Normal("obs", pm.Normal("theta", mu, tau, dims="school"), ERRORS, observed=EFFECTS)
    kept = {name: group(fit, name) for name in ("posterior", "sample_stats")}
    return container(**kept), {"model": model, "progressbar": False}


def test_a_narrower_scale_reaches_the_neck_that_the_fit_missed(centred):
    fit, options = centred
    result = pmr.change_prior(fit, {"tau": pm.HalfNormal.dist(1)}, **options)
    assert pmr.diagnose(result).reliable
    truth = eight_schools_truth(5, NARROW.logpdf)
    for name in ("mu", "tau"):
        assert_moments(result, name, *truth[name])


def test_evidence_and_bayes_factors(centred):
    fit, options = centred
    old, new = (eight_schools_truth(5, law.logpdf)["log_evidence"] for law in (OLD, NARROW))
    factor = pmr.log_bayes_factor(fit, {"tau": pm.HalfNormal.dist(1)}, **options)
    for found, exact in ((pmr.log_evidence(fit, **options), old), (factor, new - old)):
        assert found.diagnostics.reliable
        assert abs(found.value - exact) < Z * found.mcse < 0.2


def test_a_shift_is_measured_from_the_true_old_posterior(centred):
    """The fit's own mean of tau is too high by over a tenth of an sd."""
    fit, options = centred
    row = pmr.sensitivity(fit, {0: {"tau": pm.HalfNormal.dist(1)}}, **options).loc[0, "tau"]
    (old, sd), (new, _) = (eight_schools_truth(5, law.logpdf)["tau"] for law in (OLD, NARROW))
    assert row["reliable"]
    assert abs(row["shift"] - (new - old) / sd) < Z * row["mcse_shift"] < 0.25
    assert abs(row["old_mean"] - old) < Z * sd / np.sqrt(1000)


def test_an_audit_of_a_divergent_fit_is_reliable(centred):
    fit, options = centred
    assert not pmr.audit_priors(fit, priors=["tau"], **options).problems


def test_weights_alone_name_the_funnel_though_nothing_diverged(centred):
    fit, options = centred
    calm = group(fit, "sample_stats").assign(diverging=lambda d: d["diverging"] & False)
    fit = container(posterior=group(fit, "posterior"), sample_stats=calm)
    with unreliable("neck of a funnel, where 'theta' narrows with 'tau'"):
        pmr.change_prior(fit, {"tau": pm.HalfNormal.dist(5)}, method="ratio", **options)


def test_a_model_that_now_holds_other_data_cannot_repair_its_fit(centred):
    fit, options = centred
    stored = xr.Dataset({"obs": ("school", EFFECTS + 1.0)})
    groups = {name: group(fit, name) for name in ("posterior", "sample_stats")}
    with unreliable("cannot be repaired. The model no longer holds the data"):
        pmr.change_prior(
            container(**groups, observed_data=stored), {"mu": pm.Normal.dist(0, 6)}, **options
        )


def test_a_repair_keeps_to_the_budget(centred):
    fit, options = centred
    with unreliable("budget of 1,000 evaluations ran out"):
        result = pmr.change_prior(fit, {"tau": pm.HalfNormal.dist(5)}, budget=1000, **options)
    assert json.loads(group(result, "weights").attrs["settings"])["evaluations"] <= 1000


def test_heavier_tails_for_the_effects_themselves(centred):
    fit, options = centred
    priors = {"theta": lambda m: pm.StudentT.dist(3, mu=m["mu"], sigma=m["tau"])}
    result = pmr.change_prior(fit, priors, **options)
    mu, tau = np.linspace(-15, 25, 81)[:, None], np.geomspace(1e-3, 100, 150)
    z = stats.t.ppf(np.arange(0.5, 400) / 400, 3)
    theta = mu[..., None] + tau[:, None] * z
    p = stats.norm.pdf(mu, 0, 5) * OLD.pdf(tau) * tau
    for effect, error in zip(EFFECTS, ERRORS):
        p = p * np.exp(-(((theta - effect) / error) ** 2) / 2).mean(axis=2)
    p = p.sum(axis=0) / p.sum()
    assert pmr.diagnose(result).reliable
    assert_moments(result, "tau", p @ tau, np.sqrt(p @ tau**2 - (p @ tau) ** 2))


def test_chains_in_separate_modes_are_not_taken_for_a_funnel(rng):
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.HalfNormal("tau"), shape=40)
        pm.Normal("y", effects, 1, observed=np.zeros(40))
        pm.Normal("square", pm.Normal("root", 0, 3) ** 2, 0.3, observed=9)
    tau, side = np.abs(rng.normal(0, 0.2, 4000)), np.repeat([1, 1, 1, -1], 1000)
    draws = {"tau": tau, "effects": tau[:, None] * rng.normal(size=(4000, 40))}
    fit = posterior(root=side * rng.normal(3, 0.05, 4000), **draws)
    with unreliable("R-hat is .* for root"):
        pmr.change_prior(fit, {"tau": pm.HalfNormal.dist(0.9)}, model=model, progressbar=False)


def test_a_series_whose_noise_may_vanish(rng):
    """Each state has one datum, so a small noise pins them all: a funnel in the likelihood."""
    times = np.arange(30)
    y = np.cumsum(rng.normal(0, 0.6, len(times))) + rng.normal(0, 0.3, len(times))
    with pm.Model() as model:
        first, step = pm.Normal.dist(0, 3), pm.HalfNormal("step")
        level = pm.GaussianRandomWalk("level", 0, step, init_dist=first, shape=len(times))
        pm.Normal("y", level, pm.HalfNormal("noise"), observed=y)
    options = {"model": model, "progressbar": False}
    fit = pm.sample(chains=4, cores=1, nuts_sampler="nutpie", random_seed=0, **options)
    result = pmr.change_prior(fit, {"noise": pm.HalfNormal.dist(0.1)}, **options)
    assert pmr.diagnose(result).reliable

    def log_posterior(noise):
        logs = []
        for step in np.linspace(0.01, 2, 60):
            variances, axes = np.linalg.eigh(9 + step**2 * np.minimum.outer(times, times))
            sds = np.sqrt(variances + noise[:, None] ** 2)
            logs.append(stats.norm.logpdf(y @ axes, 0, sds).sum(axis=1) - step**2 / 2)
        return np.logaddexp.reduce(logs) - (noise / 0.1) ** 2 / 2

    grid = np.linspace(0, 0.6, 200)
    truth = quadrature(lambda x: np.interp(x, grid, log_posterior(grid)), 0, 0.6)
    assert_moments(result, "noise", *truth[:2])


@pytest.mark.calibration
@pytest.mark.parametrize(("is_centred", "spread"), [(True, 0.03), (False, 2.0)])
def test_many_groups_in_the_form_that_does_not_suit_their_data(rng, is_centred, spread):
    errors, old, new = np.full(100, 0.3), Priors("half-Cauchy", 1.0), Priors("exponential", 0.03)
    case = Hierarchy(100, is_centred, old, new, rng.normal(0, np.hypot(spread, errors)), errors)
    options = {"model": case.model(), "progressbar": False}
    fit = pm.sample(chains=4, cores=1, nuts_sampler="nutpie", random_seed=0, **options)
    result, truth = pmr.change_prior(fit, case.priors, **options), case.truth(new)[0]
    assert pmr.diagnose(result).reliable
    table = pmr.summary(result, var_names=["mu", "tau"], ci_prob=0.9)
    for key in ("mean", "ci_lower", "ci_upper"):
        np.testing.assert_array_less((table[key] - truth[key]).abs(), Z * table[f"mcse_{key}"])


@pytest.mark.parametrize(("family", "sign"), [(pm.Gamma, 1), (pm.InverseGamma, -1)])
def test_many_rates_with_no_events_follow_another_vague_prior(rng, family, sign):
    events = np.append([3, 1], np.zeros(38))
    with pm.Model() as model:
        rates = pm.Deterministic("rates", family("x", 0.01, 0.01, shape=40) ** sign)
        pm.Deterministic("total", rates.sum())
        pm.Poisson("y", 5 * rates, observed=events)
    drawn = np.maximum(rng.gamma(0.01 + events, 1 / 5.01, (4000, 40)), 1e-300)
    fit, priors = posterior(x=drawn**sign, total=drawn.sum(axis=1)), {"x": family.dist(0.1, 0.1)}
    result = pmr.change_prior(fit, priors, model=model, budget=200_000, random_seed=0)
    assert_moments(result, "total", 8 / 5.1, 8**0.5 / 5.1)


@pytest.mark.calibration
def test_few_crossed_groups_under_wide_priors(rng):
    """At a large scale, the intercept trades off against that effect's mean over a long ridge."""
    first, second = np.repeat(np.arange(3), 8), np.tile(np.arange(4), 6)
    y = np.array([0.2, 1.1, 1.9])[first] + rng.normal(size=24)
    with pm.Model() as model:
        a, b = (pm.Normal(n, 0, pm.HalfNormal(f"sd_{n}"), shape=k) for n, k in zip("ab", (3, 4)))
        pm.Normal("y", pm.Normal("mu", 0, 30) + a[first] + b[second], 1, observed=y)
        fit = pm.sample(chains=4, cores=1, nuts_sampler="nutpie", random_seed=0, progressbar=False)
    sds = np.exp(np.stack(np.meshgrid(*[np.linspace(-8, 7, 151)] * 2))).reshape(2, -1)
    shared = [np.equal.outer(x, x) for x in (first, second)]
    cov = 900 + np.eye(24) + np.tensordot(sds.T**2, shared, 1)
    logs = -(np.linalg.slogdet(cov)[1] + np.linalg.solve(cov, y) @ y) / 2
    masses = special.softmax(logs + (np.log(sds) - sds**2 / 800).sum(axis=0))
    wide = dict.fromkeys(["sd_a", "sd_b"], pm.HalfNormal.dist(20))
    result = pmr.change_prior(fit, wide, model=model, random_seed=0, progressbar=False)
    for name, x in zip(wide, sds):
        assert_moments(result, name, masses @ x, np.sqrt(masses @ (x - masses @ x) ** 2))
