import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymc_reweight as pmr
from tests.helpers import Z, assert_moments, autocorrelated, group, posterior, weights_of

pytestmark = pytest.mark.once


@pytest.fixture
def fit(rng):
    return posterior(x=rng.normal(size=4000))


def test_every_form_of_weights_gives_the_same_result(fit):
    logs = group(fit, "posterior")["x"] / 2
    expected = np.exp(logs.values.ravel()) / np.exp(logs.values).sum()
    shuffled = logs.isel(draw=slice(None, None, -1), chain=[2, 0, 3, 1]).T
    stacked = az.extract(fit, var_names="x") / 2
    for form in (
        logs,
        logs.values,
        logs.values.ravel() + 1000,
        shuffled,
        stacked,
        logs.to_series(),
        lambda d: d["x"] / 2,
    ):
        np.testing.assert_allclose(weights_of(pmr.reweight(fit, form)), expected, rtol=1e-9)


@pytest.mark.parametrize("source", ["posterior", "weighted_draws"])
@pytest.mark.parametrize("plain", [False, True])
def test_a_result_takes_weights_computed_from_either_group(fit, source, plain):
    first = pmr.reweight(fit, lambda d: d["x"] / 2, random_seed=0)
    logs = group(first, source)["x"] / 4
    assert_moments(pmr.reweight(first, logs.values if plain else logs), "x", 0.75, 1)


def test_mcse_counts_weights_and_autocorrelation(rng):
    results = [
        pmr.reweight(posterior(x=autocorrelated(rng, 0.6, 4000)), lambda d: d["x"] / 2)
        for _ in range(100)
    ]
    table = pd.concat(map(pmr.summary, results))
    for column, truth in (("mean", 0.5), ("sd", 1)):
        z = (table[column] - truth) / table[f"mcse_{column}"]
        assert abs(np.log(np.sqrt(np.mean(z**2)))) < Z / np.sqrt(200)


@pytest.mark.parametrize("kind", ["eti", "hdi"])
def test_the_errors_of_an_interval_s_ends_count_them_too(rng, kind):
    """Each of 200 elements is one trial. They all share their weights, and are standard normal."""
    fit = posterior(x=autocorrelated(rng, 0.7, (4000, 200)), tilt=autocorrelated(rng, 0.7, 4000))
    result = pmr.reweight(fit, lambda draws: 0.7 * draws["tilt"])
    table = pmr.summary(result, var_names="x", ci_prob=0.9, ci_kind=kind)
    for end, exact in (("ci_lower", -1.644854), ("ci_upper", 1.644854)):
        ratio = np.sqrt(np.mean((table[end] - exact) ** 2) / np.mean(table[f"mcse_{end}"] ** 2))
        # An sd from 200 trials errs by 5%.
        assert abs(ratio - 1) < Z * 0.05


def test_interval_is_the_weighted_quantile(fit):
    table = pmr.summary(pmr.reweight(fit, lambda d: d["x"] / 2), ci_prob=0.5)
    x = group(fit, "posterior")["x"].values.ravel()
    expected = np.quantile(x, [0.25, 0.75], weights=np.exp(x / 2), method="inverted_cdf")
    np.testing.assert_allclose(table[["ci_lower", "ci_upper"]].values[0], expected)


@pytest.mark.parametrize(
    ("logs", "message"),
    [
        (np.zeros((1000, 4)), r"\(4, 1000\)"),
        (np.full(4000, -np.inf), "All weights are zero"),
        (np.full(4000, np.nan), "NaN"),
    ],
)
def test_bad_weights(fit, logs, message):
    with pytest.raises(ValueError, match=message):
        pmr.reweight(fit, logs)
