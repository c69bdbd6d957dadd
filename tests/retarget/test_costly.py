"""The routes for costly likelihoods. `min_ess` sends a cheap model down them too."""

import json
import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.backends.workers import evaluating_on, has_executor
from pymc_reweight.io.source import Draws
from pymc_reweight.model.data_cut import cut_where_data_enter
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.reporting import Progress
from pymc_reweight.retarget.forecast import Forecast
from pymc_reweight.smc.population import thinned_by_weight
from pymc_reweight.smc.quadratic import Quadratic
from tests.helpers import (
    Regression,
    Z,
    assert_moments,
    container,
    dataset,
    group,
    posterior,
    quadrature,
    reloaded,
)
from tests.retarget.counting import CHECKED_ROWS, as_sampled, counted_model

QUIET = {"progressbar": False, "random_seed": 0}


def evaluations(result):
    return json.loads(group(result, "weights").attrs["settings"])["evaluations"]


def plain_regression(rng, dimension, rows, draws=4000):
    """A model, its exact draws, a prior that conflicts with them, and the exact new moments."""
    case = Regression.simulate(rng, dimension, rows)
    with pm.Model() as model:
        pm.Normal("y", case.x @ pm.Normal("beta", 0, 3, shape=dimension), observed=case.y)
    fit = posterior(beta=rng.multivariate_normal(*case.exact(), draws))
    sd = 3 / np.sqrt(rows)
    return model, fit, {"beta": pm.Normal.dist(0, sd)}, case.moments(sd=sd)


@pytest.mark.parametrize(
    ("dimension", "rows", "route"),
    [(5, 60, "importance"), (20, 600, "stand_in"), (20, 60, "chains")],
)
def test_each_route_reaches_the_exact_posterior(rng, tmp_path, dimension, rows, route):
    model, fit, priors, truth = plain_regression(rng, dimension, rows)
    result = pmr.change_prior(fit, priors, model=model, min_ess=1000, **QUIET)
    verdict = pmr.diagnose(reloaded(result, tmp_path))
    assert (verdict.method, verdict.reliable) == (route, True)
    assert group(result, "posterior")["beta"].shape == (4, 1000, dimension)
    assert pmr.summary(result)["ess_mean"].min() >= 950
    assert_moments(result, "beta", *truth)


@pytest.mark.parametrize(("dimension", "rows"), [(3, 60), (16, 400), (16, 40)])
@pytest.mark.calibration
def test_few_draws_in_a_large_shape_have_honest_errors(rng, dimension, rows):
    model, fit, priors, (mean, _) = plain_regression(rng, dimension, rows, draws=12_000)
    scores = []
    for seed in range(1 + 40 // dimension):
        result = pmr.change_prior(
            fit, priors, model=model, min_ess=400, random_seed=seed, progressbar=False
        )
        table = pmr.summary(result)
        scores += list((table["mean"] - mean) / table["mcse_mean"])
    # An error that ignored the repeats would be several times too small.
    assert abs(np.log(np.std(scores))) < Z / np.sqrt(2 * len(scores))
    distinct = len(np.unique(group(result, "weighted_draws")["beta"][..., 0]))
    assert az.ess(group(result, "posterior"))["beta"].max() < 2 * distinct < 12_000


def test_a_recursion_is_costly_without_being_asked(rng):
    y = 0.5 ** np.arange(1, 601) + rng.normal(size=600)
    with pm.Model() as model:
        drift = pm.Normal("drift", 0, 1)
        level = pytensor.scan(
            lambda last, drift: 0.5 * last + drift,
            outputs_info=np.float64(1),
            non_sequences=drift,
            n_steps=600,
            return_updates=False,
        )
        pm.Normal("y", level, observed=y)
    gain = 2 * (1 - 0.5 ** np.arange(1, 601))

    def exact(mean, sd):
        precision = gain @ gain + sd**-2
        return (gain @ (y - 0.5 ** np.arange(1, 601)) + mean / sd**2) / precision, precision**-0.5

    fit = posterior(drift=rng.normal(*exact(0, 1), 4000))
    result = pmr.change_prior(fit, {"drift": pm.Normal.dist(0.3, 0.02)}, model=model, **QUIET)
    assert pmr.diagnose(result).path == ("ratio", "importance")
    assert_moments(result, "drift", *exact(0.3, 0.02))


def grouped(rng, rows):
    """Twenty group means, not centred. Given their scale, all else is Gaussian."""
    labels = np.arange(rows) % 20
    y = rng.normal(0, 0.3, 20)[labels] + rng.normal(size=rows)
    means, noise = np.bincount(labels, y) / (rows / 20), 20 / rows
    with pm.Model() as model:
        effects = pm.LogNormal("scale", -3, 0.15) * pm.Normal("z", shape=20)
        pm.Normal("y", effects[labels], observed=y)

    def log_posterior(scale, prior):
        sds = np.sqrt(scale[:, None] ** 2 + noise)
        return stats.norm.logpdf(means, 0, sds).sum(axis=1) + prior.logpdf(scale)

    grid = np.linspace(1e-3, 1, 20_000)
    scale = rng.choice(
        grid, (4000, 1), p=special.softmax(log_posterior(grid, stats.lognorm(0.15, 0, np.exp(-3))))
    )
    precision = 1 + scale**2 / noise
    z = rng.normal(scale * means / noise / precision, precision**-0.5)
    truth = quadrature(lambda x: log_posterior(x, stats.halfnorm()), 0, 2)[:2]
    return model, posterior(scale=scale[:, 0], z=z), truth


def test_the_evaluations_do_not_grow_with_the_rows(rng):
    spent = []
    for rows in (1000, 8000):
        model, fit, truth = grouped(rng, rows)
        priors = {"scale": pm.HalfNormal.dist(1)}
        result = pmr.change_prior(
            as_sampled(fit, model), priors, model=model, min_ess=1000, **QUIET
        )
        assert pmr.diagnose(result).method == "stand_in"
        assert_moments(result, "scale", *truth)
        spent.append(evaluations(result))
    assert spent[1] < 1.5 * spent[0] < 10_000


def test_the_cut_lies_where_the_data_enter(rng):
    labels = rng.integers(4, size=200)
    with pm.Model() as model:
        effects = pm.HalfNormal("scale") * pm.Normal("z", shape=4)
        pm.Normal("y", effects[labels], pm.Gamma("precision", 2, 2) ** -0.5, observed=labels)
    example = {"scale": np.array(2.0), "z": np.arange(4.0), "precision": np.array(9.0)}
    cut = cut_where_data_enter(ModelGraph(model).term("y").sum(), example)
    features = cut.features.eval(example, mode="FAST_COMPILE")
    assert (sorted(features), cut.rows) == ([0, 2, 4, 6, 9], 200)
    found = cut.likelihood.eval({cut.inlet: features}, mode="FAST_COMPILE")
    assert found == pytest.approx(stats.norm.logpdf(labels, 2 * labels, 1 / 3).sum())


def test_a_quadratic_is_exact_for_a_gaussian_even_on_a_surface(rng):
    x, root = rng.normal(size=(40, 4)) * [1, 10, 0.1, 1], rng.normal(size=(4, 4))
    x[:, 3] = 1 - x[:, :3].sum(axis=1)
    values = -np.square((x - 1) @ root).sum(axis=1) / 2
    found = Quadratic.fit(x, -(x - 1) @ root @ root.T)(x)
    np.testing.assert_allclose(found - found[0], values - values[0], atol=1e-6)


@pytest.mark.calibration
def test_a_stand_in_that_is_wrong_in_a_tail_costs_no_truth(rng):
    """One of the groups has no success, so its likelihood is flat to the left."""
    labels = np.arange(1600) % 16
    y = (np.arange(1600) // 16 < 40) & (labels > 0)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Normal("a", 0, 0.3, shape=16)[labels], observed=y)

    def log_posterior(a, successes, sd):
        return successes * a - 100 * np.logaddexp(0, a) - (a / sd) ** 2 / 2

    grid, counts = np.linspace(-5, 3, 20_000), np.bincount(labels, y)
    draws = [rng.choice(grid, 4000, p=special.softmax(log_posterior(grid, k, 0.3))) for k in counts]
    priors, fit = {"a": pm.Normal.dist(0, 5)}, posterior(a=np.transpose(draws))
    result = pmr.change_prior(fit, priors, model=model, min_ess=1500, **QUIET)
    truth = [quadrature(lambda a, k=k: log_posterior(a, k, 5), -40, 5)[:2] for k in counts]
    assert_moments(result, "a", *np.transpose(truth))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("form", "share"), [("mixture", 0.01), ("potential", 0.05)])
def test_an_unchanged_parameter_keeps_the_tail_that_its_fit_shows(form, share, seed):
    rng, parts = np.random.default_rng(seed), ([1 - share, share], [0, 0], [1, 10])
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("changed"), 0.5, observed=0.0)
        pm.Normal("others", shape=6)
        if form == "mixture":
            pm.NormalMixture("tailed", *parts)
        else:
            pm.Potential("prior", pm.logp(pm.NormalMixture.dist(*parts), pm.Flat("tailed")))
    fit = posterior(
        changed=rng.normal(0, 0.2**0.5, 4000),
        tailed=rng.normal(0, np.where(rng.random(4000) < share, 10, 1)),
        others=rng.normal(size=(4000, 6)),
    )
    priors = {"changed": pm.Normal.dist(2, 0.2)}
    result = pmr.change_prior(fit, priors, model=model, random_seed=seed, progressbar=False)
    row = pmr.summary(result).loc["tailed"]
    assert abs(row["sd"] - np.sqrt(1 + 99 * share)) < Z * row["mcse_sd"]


def test_a_skewed_posterior_needs_no_gradient(rng):
    """Rates with no or one event have long tails in their logs, which the first proposal misses."""
    counts = np.array([0, 1, 0, 2])
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 40, 10, shape=4), observed=counts)
    fit = posterior(rate=rng.gamma(40 + counts, 1 / 11, (4000, 4)))
    result = pmr.change_prior(
        fit, {"rate": pm.Gamma.dist(1, 1)}, model=model, min_ess=1500, **QUIET
    )
    assert pmr.diagnose(result).method == "importance"
    assert_moments(result, "rate", (1 + counts) / 2, np.sqrt(1 + counts) / 2)


def test_a_mirror_mode_still_gets_its_weight(rng):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 2, 0.3) ** 2, 0.5, observed=4.0)
    grid = np.linspace(1, 3, 20_000)
    logs = stats.norm.logpdf(grid, 2, 0.3) + stats.norm.logpdf(4, grid**2, 0.5)
    fit = posterior(x=rng.choice(grid, 4000, p=special.softmax(logs)))
    result = pmr.change_prior(fit, {"x": pm.Normal.dist(1, 3)}, model=model, min_ess=1000, **QUIET)
    truth = quadrature(
        lambda x: stats.norm.logpdf(x, 1, 3) + stats.norm.logpdf(4, x**2, 0.5), -5, 5
    )
    assert_moments(result, "x", *truth[:2])


def test_the_count_of_evaluations_is_true(rng):
    model, fit, likelihood = counted_model(rng)
    result = pmr.change_prior(fit, {"x": pm.Normal.dist(5, 0.5)}, model=model, **QUIET)
    assert 0 <= likelihood.calls - evaluations(result) <= CHECKED_ROWS
    assert group(result, "adaptation")["evaluations"][-1] == evaluations(result) < 3000
    assert_moments(result, "x", 4.2, np.sqrt(0.2))


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_an_executor_takes_the_evaluations_and_changes_nothing(rng, kind):
    model, fit, likelihood = counted_model(rng)
    priors, spawn = {"x": pm.Normal.dist(5, 0.5)}, multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(2) if kind == "threads" else ProcessPoolExecutor(1, spawn) as pool:
        found = pmr.change_prior(fit, priors, model=model, executor=pool, **QUIET)
    assert kind == "threads" or likelihood.calls < evaluations(found) / 10
    expected = pmr.change_prior(fit, priors, model=model, **QUIET)
    np.testing.assert_allclose(*(group(each, "posterior")["x"] for each in (found, expected)))


def test_min_ess_moves_draws_that_weights_would_serve(rng):
    model, fit, _ = counted_model(rng)
    options = {"model": model, **QUIET}
    weighted, moved = (
        pmr.diagnose(pmr.power_scale(fit, 8, component="prior", min_ess=ess, **options))
        for ess in (None, 3000)
    )
    assert weighted.method == "ratio"
    assert weighted.ess < 3000 <= moved.ess
    table = pmr.sensitivity(fit, {"tight": {"x": pm.Normal.dist(0, 0.7)}}, min_ess=3000, **options)
    assert table["method"].iloc[0] == "importance"


@pytest.mark.parametrize("min_ess", [0, 50, np.nan, "many", True, 5000])
def test_a_min_ess_that_cannot_be_met(rng, min_ess):
    model, fit, likelihood = counted_model(rng)
    with pytest.raises(ValueError, match="min_ess"):
        pmr.change_prior(fit, {"x": pm.Normal.dist(5, 1)}, model=model, min_ess=min_ess)
    assert likelihood.calls == 0


def test_thinning_by_weight_has_no_bias(rng):
    logs, totals = rng.normal(0, 1.5, 12), np.zeros((20_000, 12))
    for total in totals:
        rows, kept = thinned_by_weight(logs, 5, rng)
        total[rows] = np.exp(kept)
    error = totals.std(axis=0) / np.sqrt(len(totals))
    np.testing.assert_array_less(np.abs(totals.mean(axis=0) - np.exp(logs)), Z * error + 1e-9)


def test_a_move_that_will_outlast_a_refit_says_so_once(rng):
    draws = dataset({"x": rng.normal(size=400)}).assign_attrs(sampling_time=60.0)
    forecast = Forecast(Draws.read(container(posterior=draws), "posterior"))
    forecast.plan(10_000)
    with pytest.warns(UserWarning, match="about 16 minutes more, and the fit took 60") as caught:
        for _ in range(10):
            forecast(100, 10.0)
    assert len(caught) == 1


def test_the_progress_bar_counts_evaluations(capsys):
    with Progress(True, delay=0) as progress:
        progress.counting = lambda: 12_345
        progress.update(0.5, "moving")
    assert "12,345 evaluations" in capsys.readouterr().out


@pytest.mark.calibration
def test_a_long_random_walk_raises_no_false_alarm(rng):
    """With over 300 parameters the scan is rigid, and leans away from the true marginal."""
    sums = np.tril(np.ones((320, 320)))
    y = 0.3 * sums @ rng.normal(size=320) + rng.normal(size=320)
    with pm.Model() as model:
        walk = pm.LogNormal("step", -3, 0.1) * pm.Normal("shocks", shape=320).cumsum()
        pm.Normal("y", walk, observed=y)
    left, gains, right = np.linalg.svd(sums)

    def log_likelihood(step):
        variances = 1 + np.square(np.outer(step, gains))
        return -(np.log(variances) + np.square(y @ left) / variances).sum(axis=1) / 2

    grid = np.linspace(0.01, 1, 5000)
    logs, old = log_likelihood(grid), stats.lognorm(0.1, 0, np.exp(-3))
    step = rng.choice(grid, (4000, 1), p=special.softmax(logs + old.logpdf(grid)))
    precision = 1 + np.square(step * gains)
    shocks = rng.normal(step * gains * (y @ left) / precision, precision**-0.5) @ right
    fit, priors = posterior(step=step[:, 0], shocks=shocks), {"step": pm.HalfNormal.dist(1)}
    result = pmr.change_prior(fit, priors, model=model, min_ess=700, **QUIET)
    assert pmr.diagnose(result).method == "chains"
    truth = quadrature(lambda x: np.interp(x, grid, logs) - x**2 / 2, 0.01, 1)
    assert_moments(result, "step", *truth[:2])


@pytest.mark.calibration
def test_the_neck_of_a_centred_funnel_is_not_cut_off(rng):
    labels = np.arange(900) % 20
    y = rng.normal(0, 0.1, 20)[labels] + rng.normal(size=900)
    means, noise = np.bincount(labels, y) / 45, 1 / 45
    with pm.Model() as model:
        effects = pm.Normal("effects", 0, pm.LogNormal("scale", -1.2, 0.3), shape=20)
        pm.Normal("y", effects[labels], observed=y)

    def log_posterior(scale, prior):
        sds = np.sqrt(scale[:, None] ** 2 + noise)
        return stats.norm.logpdf(means, 0, sds).sum(axis=1) + prior.logpdf(scale)

    grid, old = np.linspace(1e-3, 1, 20_000), stats.lognorm(0.3, 0, np.exp(-1.2))
    scale = rng.choice(grid, (4000, 1), p=special.softmax(log_posterior(grid, old)))
    precision = scale**-2 + 1 / noise
    fit = posterior(
        scale=scale[:, 0], effects=rng.normal(means / noise / precision, precision**-0.5)
    )
    result = pmr.change_prior(
        fit, {"scale": pm.HalfCauchy.dist(1)}, model=model, min_ess=1000, **QUIET
    )
    truth = quadrature(lambda x: log_posterior(x, stats.halfcauchy()), 0, 2)
    assert_moments(result, "scale", *truth[:2])


@pytest.mark.skipif(not hasattr(os, "fork"), reason="Only forked workers inherit anything.")
def test_a_forked_worker_does_not_send_tasks_to_itself():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool, evaluating_on(pool):
        assert has_executor()
        assert not pool.submit(has_executor).result()


def test_an_executor_s_class_is_not_an_executor(rng):
    model, fit, _ = counted_model(rng)
    with pytest.raises(TypeError, match=r"such as ThreadPoolExecutor\(\)"):
        pmr.change_prior(fit, {"x": pm.Normal.dist(5, 1)}, model=model, executor=ThreadPoolExecutor)


def test_the_bridge_stops_at_the_goal_too(rng):
    model, fit, _ = counted_model(rng)
    priors, options = {"x": pm.Normal.dist(6, 0.5)}, {"model": model, "method": "bridge", **QUIET}
    few, many = (pmr.change_prior(fit, priors, min_ess=ess, **options) for ess in (300, 2000))
    assert 300 <= pmr.diagnose(few).ess < 2000 <= pmr.diagnose(many).ess
    assert evaluations(few) < evaluations(many)
    assert_moments(many, "x", 5.0, np.sqrt(0.2))


@pytest.mark.calibration
def test_an_ode_is_solved_on_an_executor(rng):
    times = np.linspace(0.5, 3, 6)
    y = np.exp(-0.8 * times) + rng.normal(0, 0.05, 6)
    decay = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], times, n_states=1, n_theta=1)
    with pm.Model() as model:
        pm.Normal("y", decay(y0=[1.0], theta=[pm.Normal("k", 1, 1)])[:, 0], 0.05, observed=y)

    def log_likelihood(k):
        return stats.norm.logpdf(y, np.exp(-k[:, None] * times), 0.05).sum(axis=1)

    grid = np.linspace(0, 2, 20_001)
    mass = np.cumsum(np.exp(log_likelihood(grid) + stats.norm.logpdf(grid, 1, 1)))
    fit = posterior(k=np.interp(rng.random(2000), mass / mass[-1], grid))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        priors = {"k": pm.Normal.dist(1.3, 0.05)}
        new = pmr.change_prior(fit, priors, model=model, executor=pool, min_ess=600, **QUIET)
    truth = quadrature(lambda k: log_likelihood(k) + stats.norm.logpdf(k, 1.3, 0.05), 0, 2)
    assert_moments(new, "k", *truth[:2])
