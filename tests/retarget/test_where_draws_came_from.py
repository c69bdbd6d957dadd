"""Each sampler's marks are read, and draws that have none are tested against their model."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_reweight as pmr
from pymc_reweight.checks.stein import misfit
from pymc_reweight.demo import eight_schools
from pymc_reweight.io.container import groups_of
from pymc_reweight.smc.particles import Budget, Evaluator
from tests.helpers import (
    assert_moments,
    autocorrelated,
    container,
    dataset,
    group,
    posterior,
    unreliable,
)

QUIET = {"progressbar": False, "random_seed": 0}
NARROWER = {"a": pm.Normal.dist(0, 2)}


def trial(with_switch=False):
    """The posterior of `a` is N(3 / 1.01, 1 / 1.01), and N(2.4, 0.8) under NARROWER."""
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("a", 0, 10), 1, observed=3.0)
        if with_switch:
            pm.Normal("other", pm.Bernoulli("k", 0.3), 1, observed=0.5)
    return model


@pytest.fixture
def rough(rng):
    """Draws too near the posterior for any test, their log density, and that of their source."""
    a = rng.normal(3, 1.03, 2000)
    return a, stats.norm.logpdf(a, 3 / 1.01, 1.01**-0.5), stats.norm.logpdf(a, 3, 1.03)


@pytest.mark.once
@pytest.mark.parametrize("method", ["pathfinder", "laplace", "variational"])
def test_cmdstan_s_approximations_are_known(rough, tmp_path, method):
    a, log_p, log_q = rough
    name, columns = {
        "pathfinder": ("Pathfinder", {"lp_approx__": log_q, "lp__": log_p}),
        "laplace": ("Laplace", {"log_p__": log_p, "log_q__": log_q}),
        "variational": ("ADVI", {"lp__": 0, "log_p__": log_p, "log_g__": log_q}),
    }[method]
    table, path = pd.DataFrame({**columns, "a": a}), tmp_path / "output.csv"
    path.write_text(f"# method = {method}\n{table.to_csv(index=False, float_format='%.6g')}")
    for fit in (pmr.as_fit(table), pmr.as_fit(path)):
        assert name in pmr.diagnose(fit).advice
        with unreliable(f"such as {name}"):
            pmr.change_prior(fit, NARROWER, model=trial(), method="ratio")
    assert_moments(pmr.change_prior(fit, NARROWER, model=trial(), **QUIET), "a", 2.4, 0.8**0.5)
    corrected = pmr.as_fit(table, log_weights=log_p - log_q)
    new = pmr.change_prior(corrected, NARROWER, model=trial(), method="ratio")
    assert_moments(new, "a", 2.4, 0.8**0.5)


def test_a_zarr_trace_s_statistics_are_read(schools):
    model, groups = schools[0], groups_of(schools[1])
    plain = groups["sample_stats"][["lp", "diverging", "energy"]].rename(lp="model_logp")

    def fit_with(stats):
        stats = stats.rename({name: f"sampler_0__{name}" for name in stats})
        return container(posterior=groups["posterior"], sample_stats=stats)

    fit, priors = fit_with(plain), {"mu": pm.Normal.dist(0, 15)}
    with pytest.raises(ValueError, match="do not belong"):
        pmr.change_prior(fit, priors, model=eight_schools(20, 1), **QUIET)
    new = pmr.change_prior(fit, priors, model=model, method="ratio")
    assert list(group(new, "sample_stats")) == ["sampler_0__diverging"]
    with unreliable("400 divergences"):
        every_tenth = xr.zeros_like(plain["diverging"]) | (plain["draw"] % 10 == 0)
        pmr.summary(fit_with(plain.assign(diverging=every_tenth)))


def test_nutpie_s_fit_of_a_stan_program_has_stan_s_jacobians(rng):
    def model(sd):
        with pm.Model() as found:
            pm.Normal("b", 0, pm.LogNormal("tau", 0, sd), shape=3)
        return found

    u, z = rng.normal(0, 0.3, 4000), rng.normal(size=(4000, 3))
    # The program declares b with <multiplier=tau>.
    stats = dataset({"logp": -((u / 0.3) ** 2 + (z**2).sum(axis=1)) / 2, "depth": 0 * u})
    fit = container(
        posterior=dataset({"tau": np.exp(u), "b": z * np.exp(u)[:, None]}),
        sample_stats=stats.assign_attrs(inference_library="nutpie"),
    )
    priors, truth = {"tau": pm.LogNormal.dist(0, 0.25)}, stats_of_lognormal(0.25)
    assert_moments(pmr.change_prior(fit, priors, model=model(0.3), **QUIET), "tau", *truth)
    with pytest.raises(ValueError, match="do not belong"):
        pmr.change_prior(fit, priors, model=model(0.6), **QUIET)


def stats_of_lognormal(sd):
    return stats.lognorm(sd).mean(), stats.lognorm(sd).std()


@pytest.mark.once
@pytest.mark.parametrize(("chains", "wrong"), [(4, "a"), (1, "k")])
def test_draws_of_another_model_are_found_out(rng, chains, wrong):
    a = rng.normal(2.6 if wrong == "a" else 3 / 1.01, 1.01**-0.5, 4000)
    fit = posterior(chains=chains, a=a, k=1 * (rng.random(4000) < (0.5 if wrong == "k" else 0.3)))
    new = pmr.change_prior(fit, NARROWER, model=trial(True), **QUIET)
    assert_moments(new, ["a", "k"], [2.4, 0.3], [0.8**0.5, 0.21**0.5])
    with unreliable("do not follow the model's posterior"):
        pmr.log_bayes_factor(fit, NARROWER, model=trial(True), **QUIET)


class Density:
    has_gradient = False

    def __init__(self, function):
        self.function = function

    def __call__(self, x):
        return self.function(x).sum(axis=1, keepdims=True)


def _funnel(x):
    return np.column_stack(
        [stats.norm.logpdf(x[:, 0], 0, 2), stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1]))]
    )


def _funnel_draws(rng, centre):
    v = rng.normal(centre, 2, (4000, 1))
    return np.hstack([v, np.exp(v) * rng.normal(size=(4000, 3))])


RIDGE = np.array([[1, 0.999], [0.999, 1]])
# A log density, and draws that follow it where `off` is 0 and are a third of an sd off at 1.
TARGETS = {
    "wall": (stats.expon.logpdf, lambda rng, off: rng.exponential([1, 1 + off / 3], (4000, 2))),
    "Cauchy": (stats.cauchy.logpdf, lambda rng, off: rng.standard_cauchy((4000, 1)) + off / 2),
    "funnel": (_funnel, lambda rng, off: _funnel_draws(rng, off)),
    "ridge": (
        lambda x: -(x @ np.linalg.inv(RIDGE)) * x / 2,
        lambda rng, off: (
            autocorrelated(rng, 0.5, (4000, 2)) @ np.linalg.cholesky(RIDGE).T + off / 3
        ),
    ),
    "counts": (
        stats.poisson(400).logpmf,
        lambda rng, off: 1.0 * rng.poisson([400, 400 + 7 * off], (4000, 2)),
    ),
    "counts that are seldom 0": (
        stats.bernoulli(0.998).logpmf,
        lambda rng, off: 1.0 * (rng.random((4000, 3)) < 0.998 - 0.05 * off),
    ),
}


@pytest.mark.once
@pytest.mark.parametrize("name", TARGETS)
def test_the_test_tells_right_draws_from_wrong_ones(rng, name):
    function, draw = TARGETS[name]
    for off in (0, 0, 0, 1):
        x = draw(rng, off)
        discrete = np.full(x.shape[1], name.startswith("counts"))
        assert misfit(Evaluator(Density(function), discrete, Budget(10**6)), x, 4000, rng) == bool(
            off
        )


@pytest.mark.parametrize(
    ("kind", "cause"),
    [("stuck", "R-hat"), ("crawling", "one chain has an ESS"), ("few", "ESS is 12")],
)
def test_summary_distrusts_stuck_chains_and_a_handful_of_draws(rng, kind, cause):
    fit = {
        "stuck": posterior(b=np.repeat([3.0, 5, 4, 7], 400) + 1e-8 * rng.normal(size=1600)),
        "crawling": posterior(chains=1, b=9 + autocorrelated(rng, 0.998, 2000)),
        "few": posterior(b=rng.normal(9, 1, 12)),
    }[kind]
    with unreliable(cause):
        table = pmr.summary(fit, quantities={"positive": lambda draws: draws["b"] > 0})
    assert not table["reliable"].any()


@pytest.mark.parametrize("chains", [1, 4])
def test_a_column_that_counts_the_rows_is_no_stuck_chain(rng, chains):
    fit = posterior(chains=chains, sim=np.arange(4000), b=autocorrelated(rng, 0.7, 4000))
    assert pmr.diagnose(pmr.reweight(fit, lambda draws: draws["b"] / 4)).reliable


@pytest.mark.parametrize("case", ["unlabelled total", "unlabelled describe", "three", "draw_17"])
def test_summaries_that_no_row_number_gives_away_are_refused(case, rng):
    table = pd.DataFrame({"a": rng.normal(5, 1, 200), "b": rng.gamma(2, size=200)})
    spoilt = {
        "unlabelled total": pd.concat([table, table.sum().to_frame().T], ignore_index=True),
        "unlabelled describe": pd.concat([table.describe(), table], ignore_index=True),
        "three": pd.concat([table[:50], table[:50].agg(["mean", "std", "sum"])], ignore_index=True),
        "draw_17": pd.concat([table.add_prefix("draw_", axis=0), table.agg(["mean"])]),
    }
    with pytest.raises(ValueError, match="Drop (its last [13]|its first 8|those rows)"):
        pmr.as_fit(spoilt[case])


@pytest.mark.parametrize("case", ["out of date", "at both ends", "for each chain"])
def test_totals_that_do_not_add_up_are_named(case, rng):
    table = pd.DataFrame({"a": rng.normal(3, 1, 600), "b": rng.gamma(5, 0.2, 600)})
    table["c"] = rng.normal(size=600)
    first, second = table[:300], table[300:]
    parts, rows = {
        "out of date": ([table[100:], table.agg(["sum"])], "501"),
        "at both ends": ([table.agg(["sum"]), table, table.agg(["sum"])], "1, 602"),
        "for each chain": ([first, first.agg(["sum"]), second, second.agg(["sum"])], "301, 602"),
    }[case]
    with pytest.warns(UserWarning, match=rf"Row\(s\) {rows} of the table lie very far"):
        pmr.as_fit(pd.concat(parts, ignore_index=True))


def test_a_count_takes_no_draws_with_it(rng):
    with pytest.raises(ValueError, match="its last 1 row"):
        pmr.as_fit(pd.DataFrame({"a": [*rng.normal(size=1000), 1000]}))


@pytest.mark.once
def test_summary_names_a_frozen_chain_in_any_row_that_it_shows(rng):
    """The verdict on a fit this large reads every other element, and not these."""
    x = rng.normal(size=(4, 400, 3000))
    x[1, :, 1237], x[..., 2001] = 0.1, np.arange(4)[:, None]
    fit = pmr.as_fit({"x": x})
    with unreliable(r"For x\[1237\], x\[2001\], R-hat"):
        pmr.summary(fit)
    with unreliable("For q, R-hat"):
        pmr.summary(fit, var_names=[], quantities={"q": lambda d: d["x"][..., 1237]})
    with unreliable(r"For x\[1237\], R-hat"):
        pmr.summary(pmr.reweight(fit, 0.1 * x[..., 0]), coords={"x_dim_0": [5, 1237]})


def test_every_row_whose_chains_differ_in_spread_is_marked(rng):
    """Their means agree, so the ESS of a mean does not show it."""
    fit = pmr.as_fit({"x": rng.normal(size=(4, 400, 6))})
    first = {"q": lambda d: d["x"] * np.where(d["chain"] == 0, 0.01, 1)[:, None, None]}
    with unreliable("R-hat"):
        table = pmr.summary(fit, var_names="x", quantities=first)
    assert table["reliable"].tolist() == [True] * 6 + [False] * 6


def test_rows_of_summaries_in_a_table_are_no_draws(rng, tmp_path):
    table = pd.DataFrame({"a": rng.normal(size=200)})
    both = pd.concat([table, table.describe()])
    for spoilt in (both, both.reset_index()):
        with pytest.raises(ValueError, match="'count'.*summaries"):
            pmr.as_fit(spoilt)
    pd.concat([table.describe(), table]).to_csv(tmp_path / "draws.csv", index=False)
    with pytest.warns(UserWarning, match="first 8"):
        np.testing.assert_allclose(
            group(pmr.as_fit(tmp_path / "draws.csv"), "posterior")["a"], [table["a"]]
        )
