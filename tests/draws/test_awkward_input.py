import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.io import lazy
from pymc_reweight.io.container import groups_of
from tests.helpers import (
    Regression,
    Z,
    assert_moments,
    container,
    dataset,
    group,
    posterior,
    reloaded,
    scalar_case,
    weights_of,
)

CASE = Regression.simulate(np.random.default_rng(2), 2, rows=6)


def each_group(fit, change):
    return container(**{n: change(g) if "draw" in g.dims else g for n, g in groups_of(fit).items()})


def only_posterior(fit, change):
    return container(**groups_of(fit) | {"posterior": change(group(fit, "posterior"))})


FORMS = {
    "extra variables": lambda fit: only_posterior(
        fit,
        lambda d: d.assign(
            extra=d["beta"].sum("term"), fixed=("term", [1, 2]), note=d["beta"].astype(str)
        ),
    ),
    "warm-up": lambda fit: container(
        **groups_of(fit), warmup_posterior=group(fit, "posterior").isel(draw=slice(7)) + 99
    ),
    "one chain": lambda fit: each_group(fit, lambda d: d.isel(chain=[2])),
    "scalar chain": lambda fit: each_group(fit, lambda d: d.isel(chain=2)),
    "thinned": lambda fit: each_group(
        fit, lambda d: d.isel(draw=slice(100, None, 2), chain=[0, 3])
    ),
    "posterior sliced alone": lambda fit: only_posterior(
        fit, lambda d: d.isel(draw=slice(300, None))
    ),
    "transposed": lambda fit: each_group(fit, lambda d: d.transpose(..., "draw", "chain")),
    "labels reversed": lambda fit: only_posterior(fit, lambda d: d.isel(term=[1, 0])),
    "no coords": lambda fit: each_group(fit, lambda d: d.drop_vars(list(d.coords))),
    "stacked": az.extract,
    "stacked subset": lambda fit: az.extract(fit).isel(
        sample=np.random.default_rng(0).permutation(4000)[:2500]
    ),
    "float32": lambda fit: only_posterior(
        fit, lambda d: d.assign(beta=d["beta"].astype("float32"))
    ),
}
CALLS = {
    "ratio": (
        lambda fit: pmr.change_prior(fit, {"beta": pm.Normal.dist(0, 1.5)}, model=CASE.model()),
        (0, 1.5),
    ),
    "moment_match": (
        lambda fit: pmr.change_prior(
            fit,
            {"beta": pm.Normal.dist(0.5, 0.5)},
            model=CASE.model(),
            method="moment_match",
            random_seed=0,
        ),
        (0.5, 0.5),
    ),
    "bridge": (
        lambda fit: pmr.change_prior(
            fit,
            {"beta": pm.Normal.dist([4, -4], 0.2)},
            model=CASE.model(),
            method="bridge",
            random_seed=0,
        ),
        (np.array([4, -4]), 0.2),
    ),
    "power_scale": (lambda fit: pmr.power_scale(fit, 4, model=CASE.model()), (0, 1.5)),
    "reweight": (
        lambda fit: pmr.reweight(fit, lambda d: -(d["beta"] ** 2).sum("term") / 6),
        (0, 1.5),
    ),
    "importance": (
        lambda fit: pmr.sample_importance(model=CASE.model(), pilot=fit, random_seed=0),
        (0, 3),
    ),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("form", FORMS)
def test_awkward_containers_give_the_right_posterior(rng, form, call, tmp_path):
    run, prior = CALLS[call]
    result = run(FORMS[form](CASE.fit(rng)))
    # One builder makes the results of all calls, from weighted draws or from moved ones.
    result = reloaded(result, tmp_path) if call in ("ratio", "bridge") else result
    order = slice(None, None, -1 if form == "labels reversed" and call != "importance" else 1)
    assert_moments(result, "beta", *(moment[order] for moment in CASE.moments(*prior)))
    assert not any(name.startswith("warmup") for name in groups_of(result))
    if "log_likelihood" in groups_of(result):
        fitted = group(result, "posterior")["beta"].values[..., order] @ CASE.x.T
        np.testing.assert_allclose(
            group(result, "log_likelihood")["y"], stats.norm.logpdf(CASE.y, fitted), atol=1e-4
        )


@pytest.mark.parametrize("form", FORMS)
def test_awkward_containers_in_the_other_functions(rng, form):
    fit = FORMS[form](CASE.fit(rng))
    found = pmr.log_evidence(fit, model=CASE.model(), draws=2000, random_seed=0)
    assert abs(found.value - CASE.log_evidence()) < Z * found.mcse
    table = pmr.sensitivity(fit, {"a": {"beta": pm.Normal.dist(0, 1.5)}}, model=CASE.model())
    row = table.loc["a"].loc["beta[b0]" if form != "no coords" else "beta[0]"]
    assert abs(row["mean"] - CASE.moments(0, 1.5)[0][0]) < Z * row["mcse_mean"]
    mean, sd = (moment[:: -1 if form == "labels reversed" else 1] for moment in CASE.moments())
    matched = pmr.match_marginals(fit, {"beta": stats.norm(mean, 0.9 * sd)})
    assert_moments(matched, "beta", mean, 0.9 * sd, truth_error=1e-4)


@pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning")
def test_two_draws():
    result = pmr.reweight(posterior(x=[0.0, 1.0], chains=1), np.log([0.9, 0.1]))
    assert pmr.summary(result).loc["x", "mean"] == pytest.approx(0.1)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_value_matters_only_where_it_has_weight(rng, bad):
    x = rng.normal(size=4000)
    logs, spoilt = np.where(x > -1, 0, -np.inf), np.where(x > -1, x, bad)
    clean, dirty = (
        pmr.reweight(posterior(x=values, y=values), logs, random_seed=0) for values in (x, spoilt)
    )
    with pm.Model():
        pm.Normal("x")
        steps = [
            lambda r: r,
            lambda r: pmr.change_prior(r, {"x": pm.Normal.dist(0, 0.8)}),
            lambda r: pmr.power_scale(r, 1.3),
            lambda r: pmr.match_marginals(r, {"x": stats.uniform()}),
            lambda r: pmr.reweight(r, lambda d: d["x"] / 4),
        ]
        for step in steps:
            pd.testing.assert_frame_equal(pmr.summary(step(dirty)), pmr.summary(step(clean)))
    with pytest.warns(UserWarning, match="carry weight: x"):
        table = pmr.summary(pmr.reweight(posterior(x=spoilt, y=x), np.zeros(4000)))
    assert table["mean"].isna().tolist() == [True, False]


@pytest.mark.parametrize("method", ["auto", "ratio", "l2o", "wasserstein"])
@pytest.mark.parametrize("draws", [100, 4000])
def test_the_same_prior_gives_the_same_draws(rng, method, draws):
    fit = CASE.fit(rng, draws, rho=0.95 * (draws > 100))
    for prior in (pm.Normal.dist(0, 3), stats.norm(0, 3), pm.Normal.dist(0, tau=1 / 9)):
        result = pmr.change_prior(fit, {"beta": prior}, model=CASE.model(), method=method)
        xr.testing.assert_equal(group(result, "posterior"), group(fit, "posterior"))
        assert pmr.diagnose(result).reliable


@pytest.mark.parametrize("method", ["auto", "ratio", "l2o", "wasserstein", "bridge"])
def test_a_narrower_uniform_is_reliable(rng, method):
    model, fit = scalar_case(rng, lambda: pm.Uniform("x"), stats.uniform(), 0.5, 0.3)
    result = pmr.change_prior(
        fit, {"x": pm.Uniform.dist(0, 0.5)}, model=model, method=method, random_seed=0
    )
    exact = stats.truncnorm(-0.5 / 0.3, 0, 0.5, 0.3)
    assert_moments(result, "x", exact.mean(), exact.std())


@pytest.mark.parametrize("method", ["auto", "ratio", "l2o", "moment_match", "bridge"])
@pytest.mark.filterwarnings("ignore::pymc_reweight.UnreliableWeightsWarning")
def test_fifty_draws_are_too_few_to_weight_but_can_be_moved(rng, method):
    priors = {"beta": pm.Normal.dist(0, 1)}
    result = pmr.change_prior(
        CASE.fit(rng, 52), priors, model=CASE.model(), method=method, random_seed=0
    )
    assert pmr.diagnose(result).reliable == (method in ("auto", "bridge"))
    mean, sd = CASE.moments(0, 1)
    found = group(result, "posterior")["beta"].mean(["chain", "draw"])
    assert (np.abs(found - mean) < Z * sd / np.sqrt(pmr.diagnose(result).ess)).all()


@pytest.mark.parametrize("method", ["ratio", "bridge"])
@pytest.mark.filterwarnings("ignore:Data in")
def test_nested_names_dates_imputation_and_transformed_values(rng, method, tmp_path):
    days = pd.date_range("2020-01-01", periods=2)
    with pm.Model(coords={"day": days}) as model, pm.Model("site"):
        rate = pm.Gamma("rate", 2, 1, dims="day")
        pm.Exponential("y", rate[[0, 0, 1]], observed=np.ma.masked_invalid([1.0, np.nan, 3.0]))
    rate = rng.gamma(3, [1 / 2, 1 / 4], (4000, 2))
    draws = {
        "site::rate": rate,
        "site::rate_log__": np.log(rate),
        "site::y_unobserved": rng.exponential(1 / rate[:, :1]),
    }
    fit = posterior({"site::rate": ["day"]}, {"day": days}, **draws)
    with pytest.raises(ValueError, match="Did you mean 'site::rate'"):
        pmr.change_prior(fit, {"rate": pm.Gamma.dist(3, 2)}, model=model)
    with pytest.raises(ValueError, match="observed data"):
        pmr.change_prior(fit, {"site::y_unobserved": pm.Gamma.dist(3, 2)}, model=model)
    result = reloaded(
        pmr.change_prior(
            fit, {"site::rate": pm.Gamma.dist(3, 2)}, model=model, method=method, random_seed=0
        ),
        tmp_path,
    )
    assert_moments(result, "site::rate", [4 / 3, 4 / 5], [2 / 3, 2 / 5])
    assert list(pmr.summary(result).index) == list(az.summary(result).index)
    assert "site::rate_log__" not in group(result, "posterior")


def test_a_slash_in_a_name(rng, tmp_path):
    draws = dataset({"mg/L": rng.normal(size=4000)})
    result = pmr.match_marginals(draws, {"mg/L": stats.norm(0, 0.8)})
    assert_moments(reloaded(result, tmp_path), "mg/L", 0, 0.8, truth_error=1e-4)


@pytest.mark.parametrize("sampler", ["nutpie", "smc"])
@pytest.mark.filterwarnings("ignore::UserWarning:pytensor")
def test_fits_from_other_samplers(sampler, tmp_path):
    with pm.Model():
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[30, 34])
        if sampler == "smc":
            fit = pm.sample_smc(chains=2, cores=1, random_seed=0, progressbar=False)
        else:
            fit = pm.sample(chains=2, nuts_sampler="nutpie", random_seed=0, progressbar=False)
        far = pmr.change_prior(
            fit, {"rate": pm.Gamma.dist(200, 100)}, method="bridge", random_seed=0
        )
        near = pmr.change_prior(fit, {"rate": pm.Gamma.dist(4, 1.1)}, method="ratio")
        assert_moments(pmr.sample_importance(pilot=fit, random_seed=0), "rate", 22, np.sqrt(66) / 3)
    assert_moments(reloaded(far, tmp_path), "rate", 264 / 102, np.sqrt(264) / 102)
    draws = group(fit, "posterior")["rate"].values
    expected = np.average(draws, weights=draws**2 * np.exp(-0.1 * draws))
    assert pmr.summary(near).loc["rate", "mean"] == pytest.approx(expected, rel=1e-4)


def test_cmdstan_files(rng, tmp_path):
    if not hasattr(az, "from_cmdstan"):
        pytest.skip("ArviZ 1 reads CmdStan files only through CmdStanPy")
    config = {"num_samples": 1000, "num_warmup": 1000, "save_warmup": 0, "thin": 1}
    header = "".join(f"# {key} = {value}\n" for key, value in config.items())
    paths = []
    for chain, beta in enumerate(group(CASE.fit(rng), "posterior")["beta"].values):
        frame = pd.DataFrame(
            {
                "lp__": rng.normal(size=1000),
                "divergent__": 0,
                "beta.1": beta[:, 0],
                "beta.2": beta[:, 1],
            }
        )
        paths.append(tmp_path / f"chain{chain}.csv")
        paths[-1].write_text(header + frame.to_csv(index=False, float_format="%.6g"))
    fit = az.from_cmdstan(posterior=list(map(str, paths)))
    for run, prior in CALLS.values():
        if run is not CALLS["reweight"][0]:
            assert_moments(run(fit), "beta", *CASE.moments(*prior))


def test_arviz_works_on_a_result(schools):
    model, fit = schools
    result = pmr.change_prior(fit, {"mu": pm.Normal.dist(0, 3)}, model=model, random_seed=0)
    exact = pmr.summary(result).loc["mu"]
    assert abs(az.summary(result, round_to="none").loc["mu", "mean"] - exact["mean"]) < Z * exact[
        "sd"
    ] / np.sqrt(4000)
    assert float(az.ess(result)["mu"]) < 0.6 * float(az.ess(fit)["mu"])
    pointwise = group(result, "log_likelihood")["y"].values.reshape(4000, 8)
    loo = az.loo(result)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(
        -np.log(np.exp(-pointwise).mean(0)).sum(), abs=0.3
    )
    for plot in (az.plot_trace, az.plot_forest, getattr(az, "plot_ppc", None) or az.plot_ppc_dist):
        plot(result)
        assert any(axes.lines or axes.collections for axes in plt.gcf().axes)
        plt.close("all")


def test_large_variables_are_read_on_demand(rng, monkeypatch, tmp_path):
    fit, run = CASE.fit(rng), CALLS["bridge"][0]
    calls = [run, lambda f: pmr.reweight(f, lambda d: d["beta"].sum("term"), random_seed=0)]
    expected = [call(fit) for call in calls]
    monkeypatch.setattr(lazy, "LARGEST_COPY_BYTES", 100_000)
    for number, (call, eager) in enumerate(zip(calls, expected)):
        result = call(fit)
        assert not group(result, "log_likelihood")["y"].variable._in_memory
        xr.testing.assert_allclose(
            group(result, "posterior")["fitted"][1, ::7, 2],
            group(eager, "posterior")["fitted"][1, ::7, 2],
        )
        (tmp_path / str(number)).mkdir()
        xr.testing.assert_allclose(
            group(reloaded(result, tmp_path / str(number)), "log_likelihood"),
            group(eager, "log_likelihood"),
        )
        np.testing.assert_allclose(weights_of(result), weights_of(eager))


def test_a_sliced_result_is_judged_again(rng):
    result = pmr.reweight(posterior(x=rng.normal(size=4000)), lambda d: d["x"])
    assert not pmr.diagnose(each_group(result, lambda d: d.isel(draw=slice(20)))).reliable


def test_a_newer_format_is_refused(rng):
    result = pmr.reweight(posterior(x=rng.normal(size=400)), np.zeros(400))
    result["weights"].attrs["format_version"] = 2
    with pytest.raises(ValueError, match="Upgrade"):
        pmr.summary(result)


def test_a_request_too_large_is_refused_at_once():
    x = np.arange(2_200_000.0).reshape(-1, 2)
    with pytest.raises(ValueError, match="limit of 1,000,000.*wasserstein"):
        pmr.weights.l2o(x, x[:10])
