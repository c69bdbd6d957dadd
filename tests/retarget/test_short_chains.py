"""Short chains, on a posterior with a narrow peak and a low, wide shoulder."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_reweight as pmr
from tests.helpers import Z, group, posterior, quadrature

pytestmark = pytest.mark.once

STUDENT, CAUCHY = stats.t(3, 0, 0.1), stats.cauchy(0, 0.03)
HEAVY_TAILED = {"weak": pm.StudentT.dist(3, mu=0, sigma=0.1)}


def weakly_known(rng, estimate, prior=STUDENT, old=(0, 0.1)):
    """A regression whose first coefficient has an error near 1. Also that one's exact moments."""
    x, y = rng.normal(size=(600, 20)), rng.normal(size=600)
    x[:, 0] *= 0.04
    y += estimate * x[:, 0] - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    with pm.Model() as model:
        mean = x[:, 0] * pm.Normal("weak", *old) + x[:, 1:] @ pm.Normal("others", shape=19)
        pm.Normal("y", mean, observed=y)

    def gaussian(precision):
        covariance = np.linalg.inv(x.T @ x + np.diag([precision] + [1] * 19))
        return covariance @ (x.T @ y + np.eye(20)[0] * precision * old[0]), covariance

    draws, (centre, covariance) = (
        rng.multivariate_normal(*gaussian(old[1] ** -2), 4000),
        gaussian(0),
    )
    likelihood = stats.norm(centre[0], np.sqrt(covariance[0, 0]))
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


def test_an_audit_weighs_the_peak_without_the_bridge(rng):
    model, fit, (mean, _) = weakly_known(rng, 5.2)
    audit = pmr.audit_priors(
        fit, model=model, priors=HEAVY_TAILED, random_seed=0, progressbar=False
    )
    row = audit.trials.xs("weak", level="quantity").iloc[0]
    error = row["mcse_shift"] * group(fit, "posterior")["weak"].std().item()
    assert (row["method"], row["reliable"]) == ("stand_in", True)
    assert abs(row["mean"] - mean) < Z * error


@pytest.mark.calibration
@pytest.mark.parametrize(("method", "old"), [("auto", (0, 0.5)), ("bridge", (8, 0.7))])
def test_a_narrow_peak_gets_its_mass_wherever_the_draws_start(rng, method, old):
    model, fit, (mean, sd) = weakly_known(rng, 4.6, CAUCHY, old)
    options = {"min_ess": 150} if method == "auto" else {"method": method}
    scores = []
    for seed in range(3):
        result = pmr.change_prior(
            fit,
            {"weak": pm.Cauchy.dist(0, 0.03)},
            model=model,
            random_seed=seed,
            progressbar=False,
            **options,
        )
        row = pmr.summary(result).loc["weak"]
        scores.append([(row["mean"] - mean) / row["mcse_mean"], (row["sd"] - sd) / row["mcse_sd"]])
    assert np.abs(np.mean(scores, axis=0)).max() < Z / np.sqrt(len(scores))
