"""Mass that lies along no changed coordinate, or where no draw is, against quadrature."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.demo import EFFECTS, ERRORS
from pymc_reweight.model.curves import curve_parameters
from pymc_reweight.model.graph import ModelGraph
from tests.helpers import Z, assert_moments, container, dataset, posterior, quadrature, unreliable
from tests.retarget.counting import counted_model
from tests.retarget.nonconjugate import errors_of, random_case

QUIET = {"progressbar": False}
N = stats.norm.logpdf


def moments(x, logs):
    masses = special.softmax(logs)
    return np.vdot(masses, x), np.sqrt(np.vdot(masses, x**2) - np.vdot(masses, x) ** 2)


def drawn(rng, logs, **grids):
    """Exact draws from cells, each spread over its own."""
    rows = rng.choice(logs.size, 4000, p=special.softmax(logs).ravel())
    steps = {name: np.diff(np.unique(x))[0] for name, x in grids.items()}
    return {n: x.ravel()[rows] + steps[n] * rng.uniform(-0.5, 0.5, 4000) for n, x in grids.items()}


TIMES = np.arange(100.0)
# A curve's shape at a place c, the places of a feature and of its opposite, and c's range.
FEATURES = {
    "dip": (lambda c, m: m.exp(-((TIMES - c) ** 2) / 18), 30, 70, (5, 95)),
    "change point": (lambda c, m: m.tanh((TIMES - c) / 2) / 2, 25, 75, (5, 95)),
    "frequency": (lambda c, m: m.sin(c * TIMES / 100) / 3, 30, 70, (5, 95)),
}


@pytest.mark.parametrize("name", FEATURES)
def test_an_effect_of_the_other_sign_is_found_elsewhere_in_a_series(rng, name):
    shape, here, there, (low, high) = FEATURES[name]
    y = shape(here, np) - shape(there, np)
    with pm.Model() as model:
        curve = pm.HalfNormal("a") * shape(pm.Uniform("c", low, high), pt)
        pm.Normal("y", curve, 0.25, observed=y)
    a, c = np.meshgrid(np.arange(-2.4975, 2.5, 0.005), np.arange(low + 0.025, high, 0.05))
    shapes = shape(c[:, :1], np)
    logs = (a * (shapes @ y)[:, None] - a**2 * (shapes**2).sum(1, keepdims=True) / 2) / 0.25**2
    fit = posterior(**drawn(rng, np.where(a > 0, logs + N(a), -np.inf), a=a, c=c))
    result = pmr.change_prior(fit, {"a": pm.Normal.dist()}, model=model, **QUIET)
    assert 0.2 < moments(a < 0, logs + N(a))[0] < 0.8
    for key, x in (("a", a), ("c", c)):
        assert_moments(result, key, *moments(x, logs + N(a)))


def test_a_regression_has_no_feature_to_move():
    with pm.Model() as model:
        b, tau, c = pm.Normal("b", shape=2), pm.HalfNormal("tau"), pm.Normal("c")
        eta = b[0] + b[1] * TIMES + tau * pm.Normal("z", shape=100)
        pm.NegativeBinomial("y", TIMES * pt.exp(eta), pm.Gamma("k", 2, 1), observed=TIMES)
        pm.Normal("w", pt.switch(c > TIMES, b[0], b[1]), observed=TIMES)
    assert curve_parameters(ModelGraph(model)) == ["c"]


@pytest.fixture(scope="module")
def mixture():
    """The draws show only the labelling in which the first mean is the lower."""
    rng = np.random.default_rng(0)
    y = rng.normal(np.repeat([-2, 2], 20))
    with pm.Model() as model:
        pm.NormalMixture("y", [0.5, 0.5], pm.Normal("mu", 0, 5, shape=2), 1, observed=y)
    a, b = np.meshgrid(*[np.arange(-4, 4, 0.025)] * 2)
    logs = (np.logaddexp(N(y, a[..., None]), N(y, b[..., None])) - np.log(2)).sum(axis=2)
    draws = drawn(rng, np.where(a < b, logs + N(a, 0, 5) + N(b, 0, 5), -np.inf), a=a, b=b)
    return model, posterior(mu=np.column_stack([*draws.values()])), a, b, logs + 2 * np.log(0.025)


def test_a_prior_that_tells_labels_apart_weighs_each_labelling(mixture):
    model, fit, a, b, logs = mixture
    priors, options = {"mu": pm.Normal.dist([0.4, -0.4], 2)}, {"model": model, **QUIET}
    old, new = logs + N(a, 0, 5) + N(b, 0, 5), logs + N(a, 0.4, 2) + N(b, -0.4, 2)
    factor = pmr.log_bayes_factor(fit, priors, **options)
    assert_moments(factor.idata, "mu", *np.transpose([moments(a, new), moments(b, new)]))
    assert abs(factor.value - special.logsumexp(new) + special.logsumexp(old)) < Z * factor.mcse


@pytest.mark.parametrize("sd", [2, 0.3])
def test_a_prior_that_treats_labels_alike_leaves_them_as_they_are(mixture, sd):
    model, fit, a, b, logs = mixture
    result = pmr.change_prior(fit, {"mu": pm.Normal.dist(0, sd)}, model=model, **QUIET)
    new = np.where(a < b, logs + N(a, 0, sd) + N(b, 0, sd), -np.inf)
    assert_moments(result, "mu", *np.transpose([moments(a, new), moments(b, new)]))


@pytest.mark.parametrize("spread", [0.2, 5.0], ids=["overlapping", "separate"])
def test_the_evidence_counts_each_labelling_once(rng, spread):
    """With three data, the posterior is a sum over the ways to share them out."""
    y, weights = spread * np.array([-1.0, 0.1, 1.0]), np.ones(3) / 3
    with pm.Model() as model:
        pm.NormalMixture("y", weights, pm.Normal("mu", 0, 4, shape=3), 0.5, observed=y)
    ways = np.eye(3)[list(itertools.product(range(3), repeat=3))]
    logs = [stats.multivariate_normal.logpdf(y, cov=16 * w @ w.T + np.eye(3) / 4) for w in ways]
    chosen = ways[rng.choice(len(ways), 4000, p=special.softmax(logs))]
    precision = 1 / 16 + 4 * chosen.sum(axis=1)
    mu = rng.normal(4 * y @ chosen / precision, precision**-0.5)
    found = pmr.log_evidence(posterior(mu=np.sort(mu) if spread > 1 else mu), model=model, **QUIET)
    assert abs(found.value - special.logsumexp(logs, b=1 / 27)) < Z * found.mcse < 0.3


def test_a_likelihood_that_is_merely_symmetric_hides_no_labelling(rng):
    with pm.Model() as model:
        pm.Potential("y", -(pm.Normal("x", shape=10) ** 2).sum() / 2)
    fit = posterior(x=rng.normal(0, 0.5**0.5, (4000, 10)))
    found = pmr.log_evidence(fit, model=model, **QUIET)
    assert abs(found.value - 5 * np.log(0.5)) < Z * found.mcse


def test_too_many_labellings_to_count_are_named(rng):
    y = 10.0 * np.arange(7)
    with pm.Model() as model:
        pm.NormalMixture("y", np.ones(7) / 7, pm.Normal("mu", 30, 1e3, shape=7), 0.1, observed=y)
    with unreliable("other orders of the mixture's 7 components.* add 8.53"):
        pmr.log_evidence(posterior(mu=rng.normal(y, 0.1, (4000, 7))), model=model, **QUIET)


@pytest.mark.parametrize("share", [0.5, 0.99])
def test_a_spike_on_a_contrast_gets_its_weight(rng, share):
    y, variance = np.array([3.0, 0.0]), 1 / (2 + 1 / 25)
    with pm.Model() as model:
        a = pm.Normal("a", 0, 5, shape=2)
        pm.Deterministic("d", a[0] - a[1])
        pm.Normal("y", a, 0.5**0.5, observed=y)
    x = rng.normal(2 * variance * y, variance**0.5, (4000, 2))
    priors = {"d": pm.NormalMixture.dist([share, 1 - share], [0, 0], [1e-3, 3])}
    result = pmr.change_prior(posterior(a=x, d=x[:, 0] - x[:, 1]), priors, model=model, **QUIET)
    d = np.arange(-8, 12, 1e-4)
    prior = np.logaddexp(np.log(share) + N(d, 0, 1e-3), np.log(1 - share) + N(d, 0, 3))
    mean, sd = moments(d, N(3, d) + prior)
    assert_moments(result, "d", mean, sd)
    # The sum of the two is independent of their difference, and keeps its old posterior.
    sums, sds = 6 * variance + np.array([mean, -mean]), np.full(2, np.sqrt(2 * variance + sd**2))
    assert_moments(result, "a", sums / 2, sds / 2)


@pytest.mark.parametrize(("low", "high"), [(-np.inf, 0), (-0.1, 0.1)])
def test_a_null_that_holds_no_draw(rng, low, high):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("d") + pm.Normal("e", 0, 0.1), 0.1, observed=0.9)
    law, prior = stats.norm(0.9 / 1.02, np.sqrt(0.02 / 1.02)), stats.norm()
    d = law.rvs(4000, random_state=rng)
    fit = posterior(d=d, e=rng.normal((0.9 - d) / 2, 0.005**0.5))
    null = pm.TruncatedNormal.dist(0, 1, lower=low if low > -1 else None, upper=high)
    found = pmr.log_bayes_factor(fit, {"d": null}, model=model, **QUIET)
    exact = np.log(np.diff(law.cdf([low, high])) / np.diff(prior.cdf([low, high])))
    assert abs(found.value - exact) < Z * found.mcse < 0.3
    assert_moments(found.idata, "d", *quadrature(law.logpdf, max(low, -1), high)[:2])
    with pytest.raises(ValueError, match="All weights are zero"):
        pmr.change_prior(fit, {"d": null}, model=model, method="ratio")


def test_a_scale_whose_new_bounds_hold_no_draw(schools):
    (model, fit), priors = schools, {"tau": pm.Uniform.dist(300, 400)}
    result = pmr.change_prior(fit, priors, model=model, **QUIET)
    y, errors = EFFECTS, ERRORS

    def log_likelihood(tau):
        covariances = [np.diag(errors**2 + t**2) + 20**2 for t in tau]
        return np.array([stats.multivariate_normal.logpdf(y, cov=each) for each in covariances])

    tau = np.arange(300.25, 400, 0.5)
    assert_moments(result, "tau", *moments(tau, log_likelihood(tau)))


def test_a_loading_that_must_grow_with_either_sign(rng):
    y = rng.normal(0, 2, 20)
    with pm.Model() as model:
        factor = pm.Normal("loading", 0.3, 2) * pm.Normal("f", shape=20)
        pm.Normal("y", factor, pm.LogNormal("noise", 0.7, 0.1), observed=y)
    loading, log_noise = np.meshgrid(np.arange(-5, 5, 0.01), np.arange(-2, 2, 0.01))
    total = loading**2 + np.exp(2 * log_noise)
    logs = N(loading, 0.3, 2) - 10 * np.log(total) - y @ y / 2 / total
    a, b = drawn(rng, logs + N(log_noise, 0.7, 0.1), a=loading, b=log_noise).values()
    total = (a**2 + np.exp(2 * b))[:, None]
    f = rng.normal(a[:, None] * y / total, np.exp(b)[:, None] / np.sqrt(total))
    fit, priors = (
        posterior(loading=a, noise=np.exp(b), f=f),
        {"noise": pm.LogNormal.dist(-0.5, 0.1)},
    )
    result = pmr.change_prior(fit, priors, model=model, **QUIET)
    assert_moments(result, "loading", *moments(loading, logs + N(log_noise, -0.5, 0.1)))


def test_the_verdict_covers_an_interval_that_rests_on_one_draw(rng):
    """The weights' tail has a shape of 0.6, which is enough for a mean."""
    with pm.Model() as model:
        pm.Exponential("x")
    fit = posterior(x=rng.permutation(stats.expon.ppf(np.arange(0.5, 4000) / 4000)))
    priors, options = {"x": pm.Exponential.dist(0.4)}, {"model": model, **QUIET}
    with unreliable("Pareto k is 0.[56]., above 0.50"):
        pmr.change_prior(fit, priors, method="ratio", **options)
    row = pmr.summary(pmr.change_prior(fit, priors, **options), ci_prob=0.95).loc["x"]
    assert abs(row["ci_upper"] - stats.expon(0, 2.5).ppf(0.975)) < Z * row["mcse_ci_upper"]


def test_nothing_is_spent_on_a_fit_whose_verdict_cannot_become_reliable(rng):
    model, _, likelihood = counted_model(rng)
    fit = posterior(x=rng.normal(np.repeat([0, 0, 0, 3], 1000)))
    with unreliable("R-hat"):
        pmr.change_prior(fit, {"x": pm.Normal.dist(9, 0.2)}, model=model, **QUIET)
    # Moving would take thousands.
    assert likelihood.calls < 100


@pytest.mark.parametrize("family", ["beta-binomial", "centred Beta", "Student t"])
def test_no_mode_is_found_where_only_rounding_makes_one(rng, family):
    """The search reaches shapes of 1e20 and 1e-20, at which these densities have no digits."""
    deaths, y = np.array([0, 18, 8, 46, 8, 13, 9, 31]), rng.standard_t(8, 50)
    with pm.Model() as model:
        k = pm.LogNormal("k", 3, 0.5)
        if family == "Student t":
            pm.StudentT("y", k, observed=y)
        elif family == "beta-binomial":
            pm.BetaBinomial("y", 0.1 * k, 0.9 * k, 150, observed=deaths)
        else:
            pm.Binomial("y", 150, pm.Beta("p", 0.1 * k, 0.9 * k, shape=8), observed=deaths)
    t = np.arange(-3, 18, 0.005)
    k = np.exp(t)[:, None]
    logs = stats.betabinom.logpmf(deaths, 150, 0.1 * k, 0.9 * k).sum(axis=1)
    logs = stats.t.logpdf(y, k).sum(axis=1) if family == "Student t" else logs
    k = np.exp(drawn(rng, logs + N(t, 3, 0.5), t=t)["t"])[:, None]
    p = {"p": rng.beta(0.1 * k + deaths, 0.9 * k + 150 - deaths)} if "centred" in family else {}
    priors = {"k": pm.LogNormal.dist(5, 1)}
    result = pmr.change_prior(posterior(k=k[:, 0], **p), priors, model=model, **QUIET)
    row = pmr.summary(result, var_names=[], quantities={"t": lambda d: np.log(d["k"])}).loc["t"]
    assert abs(row["mean"] - moments(t, logs + N(t, 5, 1))[0]) < Z * row["mcse_mean"] < 0.2


def test_a_bayes_factor_where_the_new_draws_have_left_the_old_mode(rng):
    """No draw of either posterior lies near one of the other, yet their ratios vary little."""
    x = np.arange(-5, 20, 1e-3)
    with pm.Model() as model:
        bumps = pm.Normal("x", 0, 0.7) - np.array([0, 10])
        pm.Potential("y", pt.logsumexp(np.array([0, 25]) - bumps**2 / 0.02))
    logs = np.logaddexp(-(x**2) / 0.02, 25 - (x - 10) ** 2 / 0.02)
    fit = posterior(**drawn(rng, logs + N(x, 0, 0.7), x=x))
    found = pmr.log_bayes_factor(fit, {"x": pm.Normal.dist(8, 3)}, model=model, **QUIET)
    exact = special.logsumexp(logs + N(x, 8, 3)) - special.logsumexp(logs + N(x, 0, 0.7))
    assert abs(found.value - exact) < Z * found.mcse < 0.2


def test_a_mode_that_wraps_round_the_bounds_of_a_phase(rng):
    t = np.linspace(0, 20, 60)
    y = np.sin(t + 0.5) + np.sin(2.7 * t - 3.1)
    with pm.Model() as model:
        wave = pt.sin(pm.LogNormal("f", 0, 0.05) * t + pm.Uniform("phase", -np.pi, np.pi))
        pm.Normal("y", wave, 0.85, observed=y)
    f, phase = np.meshgrid(np.arange(0.5, 4, 0.002), np.pi * np.arange(-99.5, 100) / 100)
    logs = N(y, np.sin(f[..., None] * t + phase[..., None]), 0.85).sum(axis=2)
    old, new = (logs + stats.lognorm.logpdf(f, sd) for sd in (0.05, 0.6))
    fit = posterior(**drawn(rng, old, f=f, phase=phase))
    result = pmr.change_prior(fit, {"f": pm.LogNormal.dist(0, 0.6)}, model=model, **QUIET)
    assert moments(phase > 2, new)[0] > 0.01
    assert_moments(result, "phase", *moments(phase, new))


def test_a_thin_interval_on_a_contrast_far_from_the_draws(rng):
    with pm.Model() as model:
        a = pm.Normal("a", shape=2)
        pm.Deterministic("d", a[0] - a[1])
        pm.Normal("y", a, 0.15, observed=[0.8, 0.0])
    x = rng.normal(np.array([0.8, 0]) / 1.0225, 0.15 / 1.0225**0.5, (4000, 2))
    fit, priors = posterior(a=x, d=x[:, 0] - x[:, 1]), {"d": pm.Uniform.dist(-0.6, -0.5)}
    found = pmr.log_bayes_factor(fit, priors, model=model, **QUIET)
    exact = quadrature(lambda d: N(0.8, d, 0.045**0.5) + np.log(10), -0.6, -0.5)[2]
    assert abs(found.value - exact + N(0.8, 0, 2.045**0.5)) < Z * found.mcse < 0.2


def test_divergences_at_a_wall_are_repaired(rng):
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Potential("order", pt.switch(a < b, 0, -np.inf))
    a, b = np.sort(rng.normal(size=(4000, 2))).T
    diverging = dataset({"diverging": rng.random(4000) < 0.05})
    fit = container(posterior=dataset({"a": a, "b": b}), sample_stats=diverging)
    result = pmr.change_prior(fit, {"a": pm.Normal.dist(3, 0.5)}, model=model, **QUIET)
    assert_moments(
        result, "a", *quadrature(lambda x: N(x, 3, 0.5) + stats.norm.logsf(x), -2, 6)[:2]
    )


def test_new_bounds_that_hold_one_draw(rng):
    """That draw shows no width of `e`, whose new prior opens a second mode."""
    with pm.Model() as model:
        pm.Normal("x", pm.Normal("d"), 1, observed=0.0)
        pm.Normal("y", abs(pm.Normal("e", 2, 0.3)), 0.1, observed=2.0)
    d, e = rng.normal(0, 0.5**0.5, 4000), rng.normal(2, (1 / 0.09 + 100) ** -0.5, 4000)
    low, e[d.argmax()] = np.sort(d)[-2:].mean(), 2.1
    priors = {"d": pm.Uniform.dist(low, 9), "e": pm.Normal.dist(0.5, 2)}
    result = pmr.change_prior(posterior(d=d, e=e), priors, model=model, **QUIET)
    grid = np.linspace(-3, 3, 6001)
    assert pmr.diagnose(result).reliable
    assert_moments(result, "e", *moments(grid, N(grid, 0.5, 2) + N(abs(grid), 2, 0.1)))


@pytest.mark.parametrize("seed", range(3))
def test_a_mode_of_the_fit_that_keeps_a_little_mass_is_not_lost(seed):
    """Tightly tied parameters hide it from the scan, and few chains start in it."""
    case = random_case(1500009)
    options = {"model": case.model, "random_seed": seed + 2, "progressbar": False}
    table = pmr.summary(pmr.change_prior(case.fit, case.priors, **options), ci_prob=0.8)
    assert not errors_of(table, case.truth)["far"].any()
