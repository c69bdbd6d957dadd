import arviz_stats
import numpy as np
import pymc as pm
import pytest

import pymc_reweight as pmr
from pymc_reweight.results.divergence import cumulative_jensen_shannon
from tests.helpers import Regression, Z, assert_moments, group, weights_of


@pytest.fixture
def case(rng):
    return Regression.simulate(rng, 3, rows=10)


@pytest.mark.parametrize(
    ("alpha", "with_model"), [(0.8, False), (1.5, False), (1.5, True), (0.05, True), (40, True)]
)
@pytest.mark.parametrize("component", ["prior", "likelihood"])
def test_power_scaling_is_conjugate(rng, case, alpha, with_model, component):
    model = case.model(sd=1.0) if with_model else None
    new = pmr.power_scale(
        case.fit(rng, sd=1.0), alpha, component=component, model=model, random_seed=0
    )
    if component == "prior":
        expected = case.moments(0, alpha**-0.5)
    else:
        expected = Regression(case.x * alpha**0.5, case.y * alpha**0.5).moments(0, 1)
    assert_moments(new, "beta", *expected)


@pytest.mark.parametrize("component", ["prior", "likelihood"])
def test_power_scaling_agrees_with_psense(rng, case, component):
    fit = case.fit(rng, sd=1.0)
    x = group(fit, "posterior")["beta"].values.reshape(4000, 3)
    distances = [
        cumulative_jensen_shannon(
            x, np.full(4000, 1 / 4000), weights_of(pmr.power_scale(fit, alpha, component=component))
        )
        for alpha in (0.99, 1.01)
    ]
    expected = arviz_stats.psense(fit, var_names="beta", group=component, alphas=(0.99, 1.01))[
        "beta"
    ]
    np.testing.assert_allclose(np.mean(distances, axis=0) / np.log2(1.01), expected, rtol=0.02)


def test_powers_are_not_applied_twice_by_mistake(rng, case):
    fit, model = case.fit(rng), case.model()
    twice = pmr.power_scale(
        pmr.power_scale(fit, 1.1, component="likelihood"), 1.2, component="likelihood"
    )
    once = pmr.power_scale(fit, 1.32, component="likelihood")
    np.testing.assert_allclose(weights_of(twice), weights_of(once), rtol=1e-6)
    with pytest.raises(ValueError, match="raised to the power 2"):
        pmr.change_prior(pmr.power_scale(fit, 2), {"beta": pm.Normal.dist()}, model=model)


def test_bad_power_scaling(rng, case):
    with pytest.raises(ValueError, match="alpha"):
        pmr.power_scale(case.fit(rng), 0)
    with pytest.raises(ValueError, match="Did you mean 'beta'"):
        pmr.power_scale(case.fit(rng), 2, var_names="betta")
    with pytest.raises(ValueError, match="no 'log_prior' group"):
        pmr.power_scale(group(case.fit(rng), "posterior"), 2)


def test_sensitivity_table(rng, case):
    settings = {"same": (0, 3), "near": (0.2, 1.5), "far": (2, 0.5), "remote": (8, 0.3)}
    grid = {label: {"beta": pm.Normal.dist(*pair)} for label, pair in settings.items()}
    grid["flat"] = {"beta": pm.Flat.dist()}
    table = pmr.sensitivity(
        case.fit(rng), grid, model=case.model(), var_names="beta", random_seed=0
    )
    assert table.index.names == ["label", "parameter"]
    assert table["reliable"].all()
    old_mean, old_sd = case.moments()
    for label, pair in settings.items():
        rows, (mean, _) = table.loc[label], case.moments(*pair)
        assert (abs(rows["mean"] - mean) < Z * rows["mcse_mean"]).all()
        assert (
            abs(rows["shift"] - (mean - old_mean) / old_sd) <= Z * rows["mcse_shift"] + 1e-12
        ).all()
        error = np.sqrt(1 / rows["ess"].iloc[0])
        assert (
            abs(rows["log_bayes_factor"].iloc[0] - case.log_evidence(*pair) + case.log_evidence())
            < Z * error
        )
    assert table.loc["flat", "log_bayes_factor"].isna().all()
    assert table.loc["remote", "method"].iloc[0] != "ratio"
    assert table.loc["same", "cjs"].max() < 1e-6 < table.loc["near", "cjs"].min()
    assert table.loc["near", "cjs"].max() < table.loc["remote", "cjs"].min()


def test_sensitivity_marks_and_names_failures(rng, case):
    grid = {0.1: {"beta": pm.Normal.dist(5, 0.1)}, 2: {"beta": pm.Normal.dist(0, 2)}}
    with pytest.warns(pmr.UnreliableWeightsWarning, match="answers for 0.1 are not"):
        table = pmr.sensitivity(case.fit(rng), grid, model=case.model(), method="ratio")
    assert table.groupby("label")["reliable"].all().to_dict() == {0.1: False, 2: True}
    with pytest.raises(ValueError, match="label 'typo'.*Did you mean 'beta'"):
        pmr.sensitivity(case.fit(rng), {"typo": {"bta": pm.Normal.dist()}}, model=case.model())
