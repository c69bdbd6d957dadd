"""ArviZ reads a result's posterior and this package its weighted draws. Users edit the first."""

import warnings

import numpy as np
import pytest

import pymc_reweight as pmr
from tests.helpers import Z, container, group, posterior


@pytest.fixture
def result(rng):
    fit = posterior(x=rng.normal(size=4000), v=rng.normal(size=(4000, 3)))
    return pmr.reweight(fit, lambda draws: draws["x"] / 2, random_seed=0)


@pytest.mark.parametrize("call", [pmr.summary, lambda new: pmr.reweight(new, lambda d: d["x"] / 9)])
def test_an_edit_that_is_not_used_is_named(result, call):
    result["posterior"]["v"] = result["posterior"]["v"] * [1, 1, 100]
    with pytest.warns(UserWarning, match=r"\['v'\] were edited.*both groups"):
        call(result)


def test_the_same_edit_in_both_groups_is_used(result):
    for name in ("posterior", "weighted_draws"):
        result[name]["x"] = 100 * result[name]["x"]
        result[name]["twice"] = 2 * result[name]["x"]
    with warnings.catch_warnings(action="error"):
        table = pmr.summary(result).loc[["x", "twice"]]
    np.testing.assert_array_less(abs(table["mean"] - [50, 100]), Z * table["mcse_mean"])


def test_an_added_variable_is_named(result):
    result["posterior"]["e"] = np.exp(result["posterior"]["x"])
    with pytest.warns(UserWarning, match="leaves out e"):
        pmr.summary(result)
    with pytest.raises(ValueError, match="'e' was added to this result"):
        pmr.summary(result, var_names="e")


@pytest.mark.parametrize(
    "change",
    [
        lambda data: data.isel(draw=slice(None, None, -1)),
        lambda data: data.isel(draw=slice(100, None)),
        lambda data: data.transpose("draw", "chain", ...),
        lambda data: data.isel(v_dim_0=[2, 0, 1], missing_dims="ignore"),
    ],
)
def test_sorting_and_slicing_are_no_edits(result, change):
    names = ("posterior", "weighted_draws", "weights")
    with warnings.catch_warnings(action="error"):
        row = pmr.summary(container(**{n: change(group(result, n)) for n in names})).loc["x"]
    assert abs(row["mean"] - 0.5) < Z * row["mcse_mean"]
