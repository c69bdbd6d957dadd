"""ArviZ reads a result's posterior and this package its weighted draws. Users edit the first."""

import warnings

import arviz as az
import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_reweight as pmr
from tests.helpers import Z, container, group, posterior, reloaded


@pytest.fixture
def result(rng):
    fit = posterior(x=rng.normal(size=4000), v=rng.normal(size=(4000, 3)))
    return pmr.reweight(fit, lambda draws: draws["x"] / 2, random_seed=0)


@pytest.mark.parametrize("call", [pmr.summary, lambda new: pmr.reweight(new, lambda d: d["x"] / 9)])
def test_an_edit_that_is_not_used_is_named(result, call):
    result["posterior"]["v"] = result["posterior"]["v"] * [1, 1, 100]
    with pytest.warns(UserWarning, match=r"\['v'\] were edited.*both groups"):
        call(result)


def test_an_edit_to_a_few_draws_is_named(result):
    result["posterior"]["x"] = result["posterior"]["x"].clip(max=3)
    with pytest.warns(UserWarning, match=r"\['x'\] were edited"):
        pmr.summary(result)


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


@pytest.fixture
def changed(rng):
    """A result and its model. The datum of 2 gives x the posterior N(1, 1 / 2)."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0, 2), 1, observed=2)
    fit, priors = posterior(x=rng.normal(1.6, 0.8**0.5, 4000)), {"x": pm.Normal.dist(0, 1)}
    result = pmr.change_prior(fit, priors, model=model, method="ratio", random_seed=0)
    return result, pmr.with_priors(model, priors)


def changed_again(result, model):
    priors = {"x": pm.Normal.dist(1, 1)}
    return pmr.change_prior(result, priors, model=model, method="ratio", random_seed=0)


def edit_both(result, name, edit):
    for part in ("posterior", "weighted_draws"):
        result[part][name] = edit(result[part]["x"])


@pytest.mark.parametrize("edit", [lambda x: x / 2, lambda x: x + 0.3, lambda x: x.clip(min=0)])
@pytest.mark.parametrize("between", [lambda r: r, lambda r: pmr.reweight(r, lambda d: 0 * d["x"])])
def test_a_change_of_prior_from_edited_draws_is_unreliable(changed, edit, between):
    edit_both(changed[0], "x", edit)
    result = between(changed[0])
    with pytest.warns(pmr.UnreliableWeightsWarning, match="'x' were edited in an earlier result"):
        changed_again(result, changed[1])


def test_new_names_rounding_saving_and_extracting_are_no_edits(changed, tmp_path):
    result, model = changed
    edit_both(result, "percent", lambda x: 100 * x)
    edit_both(result, "x", lambda x: x.round(3))
    for draws in (result, reloaded(result, tmp_path), az.extract(result, keep_dataset=True)):
        row = pmr.summary(changed_again(draws, model)).loc["x"]
        assert abs(row["mean"] - 1.5) < Z * row["mcse_mean"]


def test_a_bayes_factor_from_edited_draws_is_unreliable(changed):
    result, model = changed
    edit_both(result, "x", lambda x: 2 * x)
    with pytest.warns(pmr.UnreliableWeightsWarning, match="'x' were edited"):
        pmr.log_bayes_factor(result, {"x": pm.Normal.dist(1, 1)}, model=model, random_seed=0)


def test_a_selection_from_pooled_results_is_no_edit(changed, rng):
    """Pooling keeps the first result's range, which another's draws may pass by chance."""
    first = group(changed[0], "posterior")
    other = rng.normal(1, 0.5**0.5, first["x"].shape)
    other[0, 0] = first["x"].max() + 0.5
    second = first.copy(data={"x": other}).assign_coords(chain=first["chain"] + 4)
    thinned = xr.concat([first, second], "chain").isel(draw=slice(None, None, 2))
    row = pmr.summary(changed_again(thinned, changed[1])).loc["x"]
    assert abs(row["mean"] - 1.5) < Z * row["mcse_mean"]
