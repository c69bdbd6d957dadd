import numpy as np
import pandas as pd
import polars as pl
import preliz as pz
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.matching.matcher import METHODS
from tests.helpers import assert_moments, group, posterior, reloaded, weights_of

SHARES = [0.2, 0.3, 0.5]
TEXT = np.array(["young", "middle", "old"])


@pytest.fixture
def survey(rng):
    age = rng.choice(3, 4000, p=[0.5, 0.3, 0.2])
    female = rng.random(4000) < 0.3 + 0.1 * age
    return posterior(age=age, band=TEXT[age], female=female, y=rng.normal(age), chains=1)


def shares_in(result, *names):
    table = group(result, "weighted_draws")[list(names)].to_dataframe()
    return table.assign(share=weights_of(result)).groupby(list(names))["share"].sum()


@pytest.mark.once
@pytest.mark.parametrize(
    ("name", "target"),
    [
        ("age", dict(enumerate(SHARES))),
        ("age", {2: 50, 0: 20, 1: 30}),
        ("age", {"0": 0.2, "1": 0.3, "2": 0.5}),
        ("age", pd.Series(SHARES)),
        ("age", pd.Series(SHARES[::-1], [2, 1, 0])),
        ("age", xr.DataArray(SHARES, {"age": [0, 1, 2]})),
        ("age", pm.Categorical.dist(SHARES)),
        ("age", pz.Categorical(SHARES)),
        ("age", stats.rv_discrete(values=([0, 1, 2], SHARES))),
        ("band", dict(zip(TEXT, SHARES))),
        ("band", pd.Series(np.repeat(TEXT, [20, 30, 50])).value_counts()),
        ("band", pl.Series("band", np.repeat(TEXT, [20, 30, 50])).value_counts()),
        ("band", np.repeat(TEXT, [20, 30, 50])),
        ("band", pd.Series(np.repeat(TEXT, [20, 30, 50]), dtype="category")),
    ],
)
def test_every_form_of_shares(survey, name, target):
    new = pmr.match_marginals(survey, {name: target})
    np.testing.assert_allclose(shares_in(new, "age"), SHARES, atol=1e-6)
    assert_moments(new, "y", 1.3, np.sqrt(1.61))


@pytest.mark.parametrize("method", [name for name in METHODS if name != "mehler"])
def test_every_method_takes_shares(survey, method, tmp_path):
    new = pmr.match_marginals(survey, {"band": dict(zip(TEXT, SHARES))}, method=method)
    assert_moments(reloaded(new, tmp_path), "y", 1.3, np.sqrt(1.61))


def test_several_margins_are_met_exactly(survey):
    targets = {"band": dict(zip(TEXT, SHARES)), "female": {True: 0.52, False: 0.48}}
    new = pmr.match_marginals(survey, targets)
    np.testing.assert_allclose(shares_in(new, "age"), SHARES, atol=1e-4)
    np.testing.assert_allclose(shares_in(new, "female"), [0.48, 0.52], atol=1e-4)


def test_joint_shares(rng, survey):
    cells = pd.MultiIndex.from_product([[False, True], sorted(TEXT)], names=["female", "band"])
    target = pd.Series(rng.dirichlet(np.full(6, 30)), cells)
    for form in (target, target.unstack(), target.swaplevel().to_dict()):
        new = pmr.match_marginals(survey, {("band", "female"): form})
        np.testing.assert_allclose(shares_in(new, "female", "band"), target, atol=1e-9)


def test_shares_as_a_prior(rng):
    with pm.Model() as model:
        pm.Categorical("k", [1 / 3] * 3)
    new = pmr.change_prior(
        posterior(k=rng.choice(3, 4000)), {"k": dict(enumerate(SHARES))}, model=model
    )
    assert_moments(new, "k", 1.3, np.sqrt(0.61))


@pytest.mark.parametrize(
    ("name", "target", "cause"),
    [
        ("age", SHARES, "too few to be samples"),
        ("age", np.full(20, 0.05), "looks like shares"),
        ("age", {0: 0.2, 1: 0.3}, "sum to 0.5"),
        ("age", {0: 0.2, 1: None}, "NaN"),
        ("age", dict(zip(TEXT, SHARES)), "draws are numbers"),
        ("band", dict(enumerate(SHARES)), "its draws have.*middle"),
        ("band", pm.Categorical.dist(SHARES), "which number is which level"),
        ("y", {0: 0.5, 1: 0.5}, "continuous"),
    ],
)
def test_unclear_shares_are_refused(survey, name, target, cause):
    with pytest.raises(ValueError, match=cause):
        pmr.match_marginals(survey, {name: target})


def test_a_level_without_weight_is_reported(survey):
    with pytest.warns(UserWarning, match="no weight on 'child', which should have 0.40%"):
        new = pmr.match_marginals(survey, {"band": {**dict(zip(TEXT, SHARES)), "child": 0.004}})
    assert "'child'" in pmr.diagnose(new).advice
    with pytest.warns(UserWarning, match="lacks 'old'"):
        new = pmr.match_marginals(survey, {"band": {"young": 0.5, "middle": 0.5}})
    np.testing.assert_allclose(shares_in(new, "age"), [0.5, 0.5, 0])
    with pytest.warns(UserWarning, match="child"):
        new = pmr.match_marginals(survey, {"band": dict.fromkeys([*TEXT, "child"], 0.25)})
    assert not pmr.diagnose(new).reliable


def test_summary_names_what_it_leaves_out(survey):
    with pytest.warns(UserWarning, match="leaves out band"):
        assert list(pmr.summary(survey).index) == ["age", "female", "y"]


def test_counts_as_a_prior_carry_their_noise_and_name_what_they_lack(rng):
    fit, samples = posterior(k=rng.choice(4, 4000)), pd.Series(rng.choice(3, 100))
    with pm.Model():
        pm.Categorical("k", [1 / 4] * 4)
        with pytest.warns(UserWarning, match=r"lack \[3\]"):
            counted = pmr.change_prior(fit, {"k": samples.value_counts()})
        pd.testing.assert_frame_equal(
            *map(pmr.summary, (counted, pmr.change_prior(fit, {"k": samples})))
        )
    with pytest.raises(ValueError, match="samples or counts"):
        pmr.match_marginals(posterior(k=rng.choice(15, 4000)), {"k": pd.Series(rng.choice(15, 15))})
