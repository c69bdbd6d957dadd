"""A change to every element of a long vector finds the odd one, at a cost that its size sets."""

import json

import numpy as np
import pymc as pm
import pytest
from scipy import stats
from scipy.special import expit, softmax

import pymc_reweight as pmr
from pymc_reweight.smc.cloud import has_modes
from tests.helpers import Z, posterior

GRID = np.linspace(-15, 25, 8001)


def masses(prior, likelihood):
    """Those of each element's own posterior on the grid."""
    return softmax(prior.logpdf(GRID) + likelihood, axis=1)


def drawn(rng, masses, count=2000):
    return np.column_stack([rng.choice(GRID, count, p=p) for p in masses])


def assert_mean(result, label, masses):
    row, mean = pmr.summary(result).loc[label], masses @ GRID
    assert pmr.diagnose(result).reliable
    assert row["mean"] == pytest.approx(mean, abs=Z * row["mcse_mean"])
    assert row["mcse_mean"] < 0.12 * np.sqrt(masses @ (GRID - mean) ** 2)


@pytest.mark.parametrize("odd", [7, 288])
def test_the_one_element_with_a_far_mode_is_found_among_hundreds(rng, odd):
    """Under a wider prior, its datum is no longer taken for an outlier."""
    y = rng.normal(0, 1, 300)
    y[odd] = 14.0
    wild = np.where(np.arange(300) == odd, 0.01, 1e-300)
    with pm.Model() as model:
        parts = [pm.Normal.dist(pm.Normal("z", shape=300), 0.5), pm.Normal.dist(0, 10)]
        pm.Mixture("y", np.column_stack([1 - wild, wild]), parts, observed=y)
    tame = np.log1p(-wild)[:, None] + stats.norm.logpdf(y[:, None], GRID, 0.5)
    likelihood = np.logaddexp(tame, (np.log(wild) + stats.norm.logpdf(y, 0, 10))[:, None])
    fit = posterior(z=drawn(rng, masses(stats.norm(), likelihood)))
    new = pmr.change_prior(fit, {"z": pm.StudentT.dist(3, mu=0, sigma=1)}, model=model)
    assert_mean(new, f"z[{odd}]", masses(stats.t(3), likelihood)[odd])


def test_the_likeliest_of_many_second_modes_is_followed(rng):
    """Every element has another root, but only one's is near enough for the new prior."""
    bends = np.where(np.arange(400) == 133, 0.16, 0.03)
    with pm.Model() as model:
        z = pm.Normal("z", shape=400)
        pm.Normal("y", z + bends * z**2, 0.3, observed=np.zeros(400))
    likelihood = stats.norm.logpdf(GRID + np.outer(bends, GRID**2), 0, 0.3)
    fit = posterior(z=drawn(rng, masses(stats.norm(), likelihood)))
    new = pmr.change_prior(fit, {"z": pm.Normal.dist(0, 4)}, model=model)
    assert_mean(new, "z[133]", masses(stats.norm(0, 4), likelihood)[133])


def test_a_group_with_only_successes_keeps_its_long_tail(rng):
    wins = np.append(20, rng.binomial(20, expit(rng.normal(0, 0.5, 59))))
    with pm.Model() as model:
        pm.Binomial("y", 20, logit_p=pm.Normal("z", 0, 0.5, shape=60), observed=wins)
    likelihood = stats.binom.logpmf(wins[:, None], 20, expit(GRID))
    fit = posterior(z=drawn(rng, masses(stats.norm(0, 0.5), likelihood)))
    new = pmr.change_prior(fit, {"z": pm.StudentT.dist(4, mu=0, sigma=0.4)}, model=model)
    own = masses(stats.t(4, 0, 0.4), likelihood)[0]
    assert_mean(new, "z[0]", own)
    row = pmr.summary(new).loc["z[0]"]
    sd = np.sqrt(own @ (GRID - own @ GRID) ** 2)
    assert row["sd"] == pytest.approx(sd, abs=Z * row["mcse_sd"])


def test_ten_times_the_elements_take_few_more_evaluations(rng):
    counts = []
    for size in (100, 1000):
        y = rng.normal(0, 1, size)
        with pm.Model() as model:
            pm.StudentT("y", 30, mu=pm.Normal("z", shape=size), sigma=0.5, observed=y)
        likelihood = stats.t.logpdf(y[:, None], 30, GRID, 0.5)
        fit = posterior(z=drawn(rng, masses(stats.norm(), likelihood)))
        new = pmr.change_prior(fit, {"z": pm.Normal.dist(0, 2)}, model=model, min_ess=200)
        assert_mean(new, "z[3]", masses(stats.norm(0, 2), likelihood)[3])
        counts.append(json.loads(new["weights"].attrs["settings"])["evaluations"])
    assert counts[1] < 3 * counts[0]


def test_a_wide_audit_gives_the_exact_shifts(rng):
    y = rng.normal(0, np.sqrt(2), 2500)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("z", shape=len(y)), 1, observed=y)
    fit = posterior(z=rng.normal(y / 2, np.sqrt(0.5), (2000, len(y))))
    audit = pmr.audit_priors(fit, model=model, priors={"z": pm.Normal.dist(0, 2)})
    z = (audit.trials["shift"] - 0.3 * y / np.sqrt(0.5)) / audit.trials["mcse_shift"]
    assert audit.reliable
    assert 0.7 < z.std() < 1.15
    assert audit.table["prior_share"].mean() == pytest.approx(0.5, abs=0.01)
    assert audit.table["conflict_p"].min() > 0.003


def test_few_draws_of_many_columns_show_no_valley_by_chance(rng):
    x = rng.normal(size=(240, 20_000))
    x[:120, 77] += 40
    assert np.flatnonzero(has_modes(x)).tolist() == [77]
