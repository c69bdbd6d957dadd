import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_reweight as pmr
from tests.helpers import Z, group

FORMULA = "y ~ x + kind + (1 | site)"
PRIORS = {
    "x": bmb.Prior("Normal", mu=0, sigma=0.1),
    "Intercept": bmb.Prior("Normal", mu=9, sigma=0.3),
    "1|site": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("Gamma", alpha=8, beta=10)),
}


def fitted(model):
    return model.fit(chains=4, cores=1, target_accept=0.95, random_seed=0, progressbar=False)


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.normal(10, 1, 64),
            "site": list("abcdefgh") * 8,
            "kind": rng.choice(list("uvw"), 64),
        }
    )
    data["y"] = data["x"] + np.tile(rng.normal(0, 0.7, 8), 8) + rng.normal(size=64)
    model = bmb.Model(FORMULA, data)
    return data, model, fitted(model)


def test_agrees_with_a_bambi_refit(study):
    data, model, fit = study
    before = str(model)
    new = pmr.change_prior(fit, PRIORS, model=model, random_seed=0, progressbar=False)
    assert str(model) == before
    assert pmr.diagnose(new).method in ("moment_match", "bridge")
    ours, refit = pmr.summary(new), pmr.summary(fitted(bmb.Model(FORMULA, data, priors=PRIORS)))
    assert sorted(ours.index) == sorted(refit.index)
    for column in ("mean", "sd"):
        error = np.hypot(ours[f"mcse_{column}"], refit[f"mcse_{column}"])
        assert ((ours[column] - refit[column]).abs() < Z * error).all()
    updated = pmr.with_priors(model, PRIORS)
    again = pmr.change_prior(new, {"sigma": pm.HalfNormal.dist(2)}, model=updated)
    predicted = updated.predict(again, inplace=False)
    assert group(predicted, "posterior")["mu"].shape == (4, 1000, 64)


def test_the_intercept_prior_applies_at_the_predictors_means(study):
    data, model, fit = study
    new = pmr.change_prior(fit, {"Intercept": pm.Normal.dist(10, 0.02)}, model=model, random_seed=0)
    draws = group(new, "posterior")
    shares = [np.mean(data["kind"] == level) for level in "vw"]
    centred = (
        draws["Intercept"]
        + draws["x"] * data["x"].mean()
        + (draws["kind"] * shares).sum("kind_dim")
    )
    assert abs(centred.mean() - 10) < 0.02
    assert centred.std() == pytest.approx(0.02, rel=Z / np.sqrt(2 * pmr.diagnose(new).ess))


def test_bad_input(study):
    _, model, fit = study
    with pytest.raises(ValueError, match="Pass the Bambi model itself"):
        pmr.change_prior(fit, {"x": pm.Normal.dist()}, model=model.backend.model)
    with pytest.raises(ValueError, match="Did you mean 'Intercept'"):
        pmr.change_prior(fit, {"intercept": PRIORS["x"]}, model=model)
