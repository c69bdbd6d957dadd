"""Real fits by pymc-marketing, re-targeted and compared with its own refits."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from pymc_extras.prior import Censored, Prior
from pymc_marketing import clv
from pymc_marketing.mmm import GeometricAdstock, LogisticSaturation

import pymc_reweight as pmr
from pymc_reweight.backends.shapes import shape_of
from pymc_reweight.model.graph import ModelGraph
from tests.helpers import Z, assert_agrees_with_refit

with warnings.catch_warnings(action="ignore"):
    from pymc_marketing.mmm.multidimensional import MMM, MultiDimensionalBudgetOptimizerWrapper

pytestmark = pytest.mark.filterwarnings("error::FutureWarning:pymc_reweight")
SAMPLER = {"chains": 2, "cores": 1, "random_seed": 0, "progressbar": False}
# On PyMC 5, compiling these models for nutpie takes minutes.
SAMPLER["nuts_sampler"] = "pymc" if pm.__version__.startswith("5.") else "nutpie"
CHANNELS, DIMS = ["tv", "radio"], ("geo", "channel")
# As many geos as channels, and a mean for each geo.
MEANS = xr.DataArray([0.2, 0.35], {"geo": ["north", "south"]}, "geo")
STRONG = {
    "saturation_beta": Prior("Gamma", mu=MEANS, sigma=0.02, dims=DIMS),
    "adstock_alpha": Prior("Beta", alpha=40.0, beta=40.0, dims=DIMS),
}


def media_data():
    rng, weeks, frames = np.random.default_rng(0), 30, []
    for geo in ("north", "south"):
        spend = {name: rng.gamma(2, 1, weeks) * (rng.random(weeks) < 0.7) for name in CHANNELS}
        sales = 3 + sum(np.tanh(x / 3) for x in spend.values()) + rng.normal(0, 0.3, weeks)
        dates = pd.date_range("2022-01-03", periods=weeks, freq="W-MON")
        frames.append(pd.DataFrame({"date": dates, "geo": geo, **spend, "y": sales}))
    data = pd.concat(frames, ignore_index=True)
    return data.drop(columns="y"), data["y"]


def media_mix(seasons=None, **config):
    model = MMM(
        date_column="date",
        channel_columns=CHANNELS,
        target_column="y",
        dims=("geo",),
        adstock=GeometricAdstock(l_max=3),
        saturation=LogisticSaturation(),
        yearly_seasonality=seasons,
        model_config=config,
    )
    model.build_model(*media_data())
    return model


def fitted(model):
    model.add_original_scale_contribution_variable(["channel_contribution"])
    model.fit(*media_data(), tune=500, target_accept=0.9, **SAMPLER)
    return model


def assert_same_density(first, second):
    graphs = [ModelGraph(model.model) for model in (first, second)]
    rng = np.random.default_rng(0)
    values = {n: rng.uniform(0.2, 0.8, (3, *shape_of(rv))) for n, rv in graphs[0].free.items()}
    np.testing.assert_allclose(*(g.log_density(g.all_terms)(values)[0] for g in graphs), 1e-6)


@pytest.fixture(scope="module")
def study():
    model = fitted(media_mix())
    before = model.id, dict(model.idata.attrs)
    new = pmr.change_prior(model.idata, STRONG, model=model, random_seed=0, progressbar=False)
    assert (model.id, dict(model.idata.attrs)) == before
    return model, new


def test_a_media_mix_agrees_with_its_refit(study):
    _, new = study
    assert pmr.diagnose(new).method != "ratio"
    refit = fitted(media_mix(**STRONG))
    assert_agrees_with_refit(new, refit.idata, [rv.name for rv in refit.model.free_RVs])


def test_the_new_model_reports_saves_loads_and_optimises(study, tmp_path):
    old, new = study
    model = pmr.with_priors(old, STRONG)
    assert model.idata is None
    model.idata = new
    model.save(str(tmp_path / "mmm.nc"))
    loaded = MMM.load(str(tmp_path / "mmm.nc"))
    for each in (model, loaded):
        assert each.model_config["saturation_beta"].distribution == "Gamma"
        assert each.saturation.function_priors["beta"].distribution == "Gamma"
        assert_same_density(each, media_mix(**STRONG))
    assert pmr.diagnose(loaded.idata) == pmr.diagnose(new)
    with warnings.catch_warnings(action="ignore"):
        planner = MultiDimensionalBudgetOptimizerWrapper(model, "2022-08-01", "2022-08-29")
        allocation, outcome = planner.optimize_budget(budget=4.0)
    assert outcome.success
    assert float(allocation.sum()) == pytest.approx(4.0)


def hierarchy(mu, scale):
    return Prior(
        "Normal", mu=mu, sigma=Prior("HalfNormal", sigma=scale), dims="geo", centered=False
    )


@pytest.mark.parametrize(
    ("config", "priors", "written"),
    [
        ({}, {"intercept": Prior("Laplace", mu=1, b=1, dims="geo")}, None),
        ({"intercept": hierarchy(0.0, 1.0)}, {"intercept": hierarchy(0.5, 0.2)}, None),
        (
            {},
            {"y_sigma": Prior("Exponential", lam=3.0)},
            {
                "likelihood": Prior(
                    "Normal", sigma=Prior("Exponential", lam=3.0, dims="geo"), dims=("date", "geo")
                )
            },
        ),
        (
            {},
            {"saturation_lam": Prior("Gamma", mu=MEANS[::-1], sigma=0.1, dims=DIMS[::-1])},
            {"saturation_lam": Prior("Gamma", mu=MEANS, sigma=0.1, dims=DIMS)},
        ),
    ],
    ids=["key of the config", "non-centred", "nested, by variable", "by label"],
)
def test_with_priors_is_the_model_that_a_user_would_write(config, priors, written):
    new = pmr.with_priors(media_mix(**config), priors)
    expected = media_mix(**(written or priors))
    assert_same_density(new, expected)
    assert_same_density(media_mix(**new.model_config), expected)


def test_priors_without_dims_get_those_that_the_library_gives():
    def config(scale):
        return {
            "adstock_alpha": Prior("Beta", alpha=scale, beta=3.0),
            "saturation_beta": Prior("HalfNormal", sigma=Prior("Exponential", lam=scale)),
            "saturation_lam": Censored(Prior("Normal", mu=scale), lower=0),
            "gamma_fourier": Prior("Laplace", mu=0.0, b=scale),
            "intercept": Prior("Normal", sigma=scale),
        }

    old, written = media_mix(1, **config(1.0)), media_mix(1, **config(2.0))
    priors = config(2.0)
    assert_same_density(pmr.with_priors(old, priors), written)
    assert priors["adstock_alpha"].dims is None
    priors["saturation_beta_sigma"] = priors.pop("saturation_beta").parameters["sigma"]
    new = pmr.with_priors(old, priors)
    assert_same_density(new, written)
    assert_same_density(media_mix(1, **new.model_config), written)


def test_priors_that_the_config_cannot_hold():
    model = media_mix()
    with pytest.warns(UserWarning, match="will report the old ones"):
        new = pmr.with_priors(model, {"intercept": pm.Laplace.dist(1.0, 1.0)})
    assert_same_density(new, media_mix(intercept=Prior("Laplace", mu=1, b=1, dims="geo")))
    with pytest.raises(ValueError, match="'saturation_beta'.*needs a refit"):
        pmr.with_priors(model, {"saturation_beta": Prior("HalfNormal", dims="channel")})
    with pytest.raises(ValueError, match="create the variables.*intercept_contribution_sigma"):
        pmr.with_priors(model, {"intercept": hierarchy(0.0, 1.0)})
    with pytest.raises(ValueError, match="Did you mean 'saturation_beta'"):
        pmr.with_priors(model, {"saturation_bta": Prior("HalfNormal")})


def test_a_clv_model(tmp_path):
    rng = np.random.default_rng(0)
    frequency = rng.poisson(2, 60)
    data = pd.DataFrame({"customer_id": range(60), "frequency": frequency, "T": 30.0})
    data["recency"] = np.where(frequency > 0, rng.uniform(1, 30, 60), 0)
    priors = {"r": Prior("Gamma", mu=6.0, sigma=0.3)}
    old, refit = clv.BetaGeoModel(), clv.BetaGeoModel(model_config=dict(priors))
    for model in (old, refit):
        model.fit(data, tune=500, target_accept=0.9, **SAMPLER)
    new = pmr.with_priors(old, priors)
    new.idata = pmr.change_prior(old.idata, priors, model=old, random_seed=0, progressbar=False)
    assert_agrees_with_refit(new.idata, refit.idata, ["r", "alpha", "phi_dropout"])
    new.save(str(tmp_path / "clv.nc"))
    loaded = clv.BetaGeoModel.load(str(tmp_path / "clv.nc"))
    assert loaded.id == refit.id != old.id
    assert new.expected_purchases(future_t=5).shape == (2, 1000, 60)
    assert pmr.with_priors(loaded, {"r": old.model_config["r"]}).id == old.id


@pytest.mark.once
def test_the_audit_and_a_prior_on_what_the_media_earn(study):
    model, _ = study
    options = {"model": model, "random_seed": 0, "progressbar": False}
    quantities = {"media": lambda d: d["channel_contribution"].sum(["date", "geo"])}
    audit = pmr.audit_priors(
        model.idata, priors=["saturation_beta"], quantities=quantities, **options
    )
    assert audit.table.loc[("saturation_beta", "media[tv]"), "reliable"]
    null = pmr.log_bayes_factor(model.idata, {"saturation_beta[north, tv]": 0}, **options)
    assert null.value < -Z * null.mcse
    total = "total_media_contribution_original_scale"
    old = pmr.summary(model.idata, var_names=total).iloc[0]
    belief = pm.Normal.dist(old["mean"] + old["sd"], 0.1 * old["sd"])
    with pytest.warns(UserWarning, match="model_config cannot hold"):
        new = pmr.change_prior(model.idata, {total: belief}, **options)
    # The prior has a hundred times the data's information.
    found = pmr.summary(new, var_names=total).iloc[0]
    assert abs(found["mean"] - old["mean"] - old["sd"]) < 0.05 * old["sd"]


def test_new_weeks_keep_the_scales_and_a_lift_test_is_added(study, tmp_path):
    model, options = study[0], {"random_seed": 0, "progressbar": False}
    data = pd.concat(media_data(), axis=1)
    later = data.groupby("geo").tail(4)
    later = later.assign(date=later["date"] + pd.Timedelta(weeks=4), tv=20.0, y=later["y"] + 1)
    second = pmr.with_data(model, pd.concat([data, later], ignore_index=True))
    test = {"channel": ["tv"], "geo": "north", "x": 1.0, "delta_x": 2.0, "delta_y": 0.6}
    third = pmr.with_data(second, pd.DataFrame(test).assign(sigma=0.05))
    graphs = [ModelGraph(each.model) for each in (model, second, third)]
    values = {n: np.full((1, *shape_of(rv)), 0.4) for n, rv in graphs[0].free.items()}
    old, new = (graph.function("y")(values)[0] for graph in graphs[:2])
    np.testing.assert_allclose(new[:, :30] if new.shape[1] == 34 else new[..., :30], old)
    assert [len(graph.observed) for graph in graphs] == [1, 1, 2]
    result = pmr.change_model(model.idata, second, model=model, **options)
    result = pmr.change_model(result, third, model=second, **options)
    names = list(graphs[0].free)
    assert_agrees_with_refit(result, pmr.sample_importance(model=third, **options), names)
    assert result["posterior"]["channel_contribution"].sizes["date"] == 34
    assert result["fit_data"].sizes["date"] == 34
    if not pm.__version__.startswith("5."):
        result.to_netcdf(path := str(tmp_path / "later.nc"))
        assert_same_density(MMM.load(path), third)


def test_a_media_mix_predicts_its_last_weeks(study):
    model, options = study[0], {"random_seed": 0, "progressbar": False}
    found = pmr.cross_validate(model.idata, model=model, min_observations=29, **options)
    data = pd.concat(media_data(), axis=1)
    early = pmr.with_data(model, data[data["date"] < data["date"].max()])
    whole, part = (
        pmr.log_evidence(pmr.sample_importance(model=x, **options), model=x, **options)
        for x in (model, early)
    )
    error = np.linalg.norm([whole.mcse, part.mcse, found.mcse_i.item()])
    assert found.reliable and abs(found.elpd - (whole.value - part.value)) < Z * error


@pytest.mark.once
def test_more_customers_for_a_clv_model(rng):
    """Its log density is rounding noise at a huge kappa, which the search must not follow."""
    spans, rates = rng.uniform(20, 40, 150), rng.gamma(1, 0.2, 150)
    times = [rng.exponential(1 / x, rng.geometric(rng.beta(1, 3))).cumsum() for x in rates]
    times = [x[x < span] for x, span in zip(times, spans)]
    data = pd.DataFrame({"customer_id": range(150), "frequency": map(len, times), "T": spans})
    data["recency"] = [x.max(initial=0) for x in times]
    (model := clv.BetaGeoModel()).fit(data[:100], tune=500, target_accept=0.9, **SAMPLER)
    second = pmr.with_data(model, data)
    result = pmr.change_model(model.idata, second, model=model, random_seed=0, progressbar=False)
    second.fit(data, tune=500, target_accept=0.9, **SAMPLER)
    assert_agrees_with_refit(result, second.idata, ["r", "alpha", "phi_dropout"])
