import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.weights.ordering import Kind, order_of
from pymc_reweight.weights.sample_set import SampleSet
from tests.helpers import (
    Z,
    assert_moments,
    autocorrelated,
    group,
    posterior,
    quadrature,
    reloaded,
    scalar_case,
    weights_of,
)

ROUNDINGS = {
    "whole": np.round,
    "half": lambda x: np.round(2 * x) / 2,
    "thirds, printed": lambda x: np.round(np.round(3 * x) / 3, 2),
    "inches": lambda x: np.round(x / 2.54) * 2.54,
    "two digits": lambda x: np.array([float(f"{v:.2g}") for v in x]),
    "single precision": lambda x: x.round(1).astype("float32"),
}


@pytest.mark.calibration
@pytest.mark.parametrize("rounding", ROUNDINGS)
@pytest.mark.parametrize(("observed", "noise"), [(7.3, 0.15), (0.2, 0.3), (9.0, 4.0)])
def test_rounded_samples_stand_for_a_continuous_prior(rng, rounding, observed, noise):
    law = stats.gamma(3, scale=2) if observed > 1 else stats.expon(0, 4)
    old = stats.halfnorm(0, 20)
    model, fit = scalar_case(rng, lambda: pm.HalfNormal("x", 20), old, observed, noise)
    samples = ROUNDINGS[rounding](law.rvs(5000, rng))
    new = pmr.change_prior(fit, {"x": samples}, model=model, method="kde")
    truth = quadrature(lambda x: law.logpdf(x) + stats.norm.logpdf(observed, x, noise), 0, 50)
    assert_moments(new, "x", *truth[:2])


def test_unrounding_keeps_the_variance_and_a_strong_correlation(rng):
    exact = rng.multivariate_normal([0.3, 0], [[1, 0.95], [0.95, 1]], 20_000)
    spread = SampleSet.of(exact.round()).unrounded((-np.inf, np.inf)).points
    np.testing.assert_allclose(spread.std(axis=0), 1, rtol=Z / np.sqrt(20_000))
    # Even spreading would leave a difference with an sd of 0.66.
    assert np.diff(spread).std() == pytest.approx(np.sqrt(0.1), rel=0.1)


def test_a_rounded_marginal_target(rng):
    new = pmr.match_marginals(
        posterior(x=rng.normal(0, 3, 4000)), {"x": rng.normal(1, 2, 5000).round()}
    )
    assert_moments(new, "x", 1, 2)
    assert pmr.diagnose(new).ess > 1200


def test_rounded_shares_of_a_simplex(rng):
    with pm.Model() as model:
        pm.Dirichlet("p", [2, 2, 2])
    samples = rng.dirichlet([6, 4, 2], 5000).round(2)
    new = pmr.change_prior(
        posterior(p=rng.dirichlet([2, 2, 2], 4000)), {"p": samples}, model=model, method="kde"
    )
    exact = stats.dirichlet([6, 4, 2])
    assert_moments(new, "p", exact.mean(), np.sqrt(exact.var()))


@pytest.mark.parametrize("as_fit", [False, True])
def test_a_histogram_is_a_law(rng, as_fit):
    grid = np.linspace(-3, 4, 29)
    table = pd.DataFrame({"x": grid, "density": stats.norm.pdf(grid, 0.5, 0.8)})
    table = pmr.as_fit(table, weights="density") if as_fit else table
    assert_moments(
        pmr.match_marginals(posterior(x=rng.normal(0, 1.5, 4000)), {"x": table}), "x", 0.5, 0.8
    )


def test_samples_too_coarse_to_have_a_spread_are_refused(rng):
    with pytest.raises(ValueError, match="'x'.*too coarsely"):
        pmr.match_marginals(
            posterior(x=rng.normal(size=400)), {"x": rng.normal(0, 0.3, 900).round()}
        )


def walkers(rng, rho, steps, count, columns=1):
    return autocorrelated(rng, rho, (steps, count, columns)).reshape(-1, columns)


def by_key(rng, key, columns):
    x = rng.normal(size=(4000, columns))
    return x[np.argsort(key(x))]


ORDERS = {
    "independent": (lambda rng: rng.normal(size=(4000, 3)), Kind.INDEPENDENT),
    "Sobol": (lambda rng: stats.qmc.Sobol(2, rng=rng).random(4096), None),
    "antithetic": (lambda rng: autocorrelated(rng, -0.5, (4000, 1)), None),
    "chain": (lambda rng: autocorrelated(rng, 0.5, (4000, 2)), Kind.CHAIN),
    "slow chain": (lambda rng: autocorrelated(rng, 0.999, (4000, 2)), Kind.CHAIN),
    "slow chain under noise": (
        lambda rng: autocorrelated(rng, 0.97, (4000, 1)) + rng.normal(size=(4000, 1)),
        Kind.CHAIN,
    ),
    "sticky chain": (lambda rng: rng.normal(size=(200, 1)).repeat(20, axis=0), Kind.CHAIN),
    "walkers": (lambda rng: walkers(rng, 0.9, 300, 32), Kind.WALKERS),
    "thinned walkers": (lambda rng: walkers(rng, 0.3, 100, 50, 3), Kind.WALKERS),
    "by a column": (lambda rng: by_key(rng, lambda x: x[:, 1], 3), Kind.SORTED),
    "by density": (lambda rng: by_key(rng, lambda x: -np.square(x).sum(axis=1), 4), Kind.SORTED),
    "by a sum": (lambda rng: by_key(rng, lambda x: x.sum(axis=1), 2), Kind.SORTED),
    "stuck chains": (lambda rng: rng.normal(np.repeat([0, 3], 2000)[:, None]), Kind.GROUPED),
}


@pytest.mark.parametrize("name", ORDERS)
def test_the_kind_of_order_is_told(rng, name):
    make, kind = ORDERS[name]
    found = {order_of(make(rng)).kind for _ in range(20)}
    assert found == {kind} if kind else found <= {Kind.INDEPENDENT, Kind.CHAIN}


def assert_calibrated(tables, truth):
    table = pd.concat(tables)
    z = (table["mean"] - truth) / table["mcse_mean"]
    assert abs(np.log(np.sqrt(np.mean(z**2)))) < Z / np.sqrt(2 * len(table))


DEPENDENT = {
    "chain": lambda rng: autocorrelated(rng, 0.9, 4000),
    "chains": lambda rng: autocorrelated(rng, 0.9, (1000, 4)).T,
    "walkers": lambda rng: walkers(rng, 0.9, 200, 20)[:, 0],
    "some walkers' steps": lambda rng: walkers(rng, 0.9, 400, 20)[rng.random(8000) < 0.8, 0],
    "two ensembles": lambda rng: walkers(rng, 0.9, 400, 20).reshape(2, -1),
    "resampled": lambda rng: rng.choice(rng.normal(size=300), 4000),
}


@pytest.mark.filterwarnings("ignore:.*The ESS is")
@pytest.mark.parametrize(
    ("kind", "method"),
    # Both read the samples' order in one way, so the slow one takes a case of each family.
    [(kind, "match") for kind in DEPENDENT]
    + [(kind, "kde") for kind in ("chain", "walkers", "resampled")],
)
@pytest.mark.calibration
def test_dependence_among_samples_is_counted(rng, kind, method):
    with pm.Model() as model:
        pm.Normal("x", 0, 2)
    fit, make = (
        posterior(x=stats.norm(0, 2).ppf(rng.permutation(4000) / 4000 + 1 / 8000)),
        DEPENDENT[kind],
    )
    call = {
        "kde": lambda: pmr.change_prior(fit, {"x": make(rng)}, model=model, method="kde"),
        "match": lambda: pmr.match_marginals(fit, {"x": make(rng)}),
    }[method]
    assert_calibrated([pmr.summary(call()) for _ in range(40)], 0)


@pytest.mark.filterwarnings("ignore:.*The ESS is")
@pytest.mark.parametrize("kind", ["walkers", "some walkers' steps", "two ensembles", "resampled"])
@pytest.mark.calibration
def test_dependence_among_flat_draws_is_counted(rng, kind):
    results = [
        pmr.reweight(pmr.as_fit({"x": DEPENDENT[kind](rng)}), lambda d: d["x"] / 3)
        for _ in range(60)
    ]
    assert_calibrated(list(map(pmr.summary, results)), 1 / 3)


def test_a_chain_too_short_to_be_a_prior_is_flagged(rng):
    with pytest.warns(pmr.UnreliableWeightsWarning, match="worth only"):
        pmr.match_marginals(
            posterior(x=rng.normal(0, 2, 4000)), {"x": autocorrelated(rng, 0.998, 2000)}
        )


def test_nested_output_keeps_its_ess_and_its_order(rng, tmp_path):
    volume = np.exp(-np.cumsum(rng.exponential(1 / 500, 6000)))
    mu = 1 + rng.choice([-1, 1], 6000) * 10 * volume
    logs, order = np.log(volume) - 2 * (mu - 1) ** 2, rng.permutation(6000)
    new = reloaded(pmr.reweight(posterior(mu=mu, chains=1), logs), tmp_path)
    shuffled = pmr.reweight(posterior(mu=mu[order], chains=1), logs[order])
    assert pmr.diagnose(new).ess == pytest.approx(pmr.diagnose(shuffled).ess)
    # Two estimates of one autocorrelation time differ by about 5% here.
    pd.testing.assert_frame_equal(pmr.summary(new), pmr.summary(shuffled), rtol=Z * 0.05)
    np.testing.assert_array_equal(group(new, "weighted_draws")["mu"].values[0], mu)
    np.testing.assert_allclose(weights_of(new), np.exp(logs) / np.exp(logs).sum())
    index = group(new, "weights")["resampling_index"].values[0]
    np.testing.assert_array_equal(group(new, "posterior")["mu"].values[0], mu[index])
    assert_moments(pmr.reweight(new, mu - 1), "mu", 1.25, 0.5)
