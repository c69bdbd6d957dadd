"""Short chains, on a posterior with a narrow peak and a low, wide shoulder."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from tests.helpers import Z, group, posterior, quadrature

HEAVY_TAILED = {"weak": pm.StudentT.dist(3, mu=0, sigma=0.1)}


def weakly_known(rng, estimate):
    """A regression whose first coefficient has an error near 1. Also that one's exact moments."""
    x, y = rng.normal(size=(600, 20)), rng.normal(size=600)
    x[:, 0] *= 0.04
    y += estimate * x[:, 0] - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    with pm.Model() as model:
        mean = x[:, 0] * pm.Normal("weak", 0, 0.1) + x[:, 1:] @ pm.Normal("others", shape=19)
        pm.Normal("y", mean, observed=y)

    def gaussian(precision):
        covariance = np.linalg.inv(x.T @ x + np.diag([precision] + [1] * 19))
        return covariance @ x.T @ y, covariance

    draws, (centre, covariance) = rng.multivariate_normal(*gaussian(100), 4000), gaussian(0)
    likelihood, prior = stats.norm(centre[0], np.sqrt(covariance[0, 0])), stats.t(3, 0, 0.1)
    truth = quadrature(lambda b: likelihood.logpdf(b) + prior.logpdf(b), -8, 12)[:2]
    return model, posterior(weak=draws[:, 0], others=draws[:, 1:]), truth


@pytest.mark.calibration
def test_an_sd_that_a_rare_tail_sets_is_right_or_the_chains_are_dropped(rng):
    model, fit, (mean, sd) = weakly_known(rng, 3.3)
    for seed in range(4):
        result = pmr.change_prior(
            fit, HEAVY_TAILED, model=model, min_ess=150, random_seed=seed, progressbar=False
        )
        row = pmr.summary(result).loc["weak"]
        assert pmr.diagnose(result).reliable
        assert abs(row["mean"] - mean) < Z * row["mcse_mean"]
        # Chains are kept only within 15% of the scan's sd, and this scan is nearly exact.
        assert row["sd"] == pytest.approx(sd, rel=0.17)


@pytest.mark.calibration
def test_chains_that_leave_the_peak_slowly_are_not_read_too_soon(rng):
    model, fit, (mean, _) = weakly_known(rng, 5.2)
    old_sd, scores, methods = group(fit, "posterior")["weak"].std().item(), [], []
    for seed in range(8):
        audit = pmr.audit_priors(
            fit, model=model, priors=HEAVY_TAILED, random_seed=seed, progressbar=False
        )
        row = audit.trials.xs("weak", level="quantity").iloc[0]
        scores.append((row["mean"] - mean) / (row["mcse_shift"] * old_sd))
        methods.append(row["method"])
    assert methods.count("stand_in") > len(methods) / 2
    assert abs(np.mean(scores)) < Z / np.sqrt(len(scores))
