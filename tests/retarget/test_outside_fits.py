"""`as_fit`, and fits from other samplers."""

import pickle

import arviz as az
import dynesty
import emcee
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_reweight as pmr
from tests.helpers import Z, assert_moments, container, dataset, group, posterior, reloaded

QUIET = {"progressbar": False, "random_seed": 0}
COUNTS, SEEN = np.array([3, 4]), np.array([0.8, 1.4, 1.1])


def model_with(shape=2.0, rate=1.0, centre=0.0, sd=3.0):
    with pm.Model() as model:
        pm.Poisson("k", pm.Gamma("lam", shape, rate), observed=COUNTS)
        pm.Normal("y", pm.Normal("mu", centre, sd), 1, observed=SEEN)
    return model


def exact(shape=2.0, rate=1.0, centre=0.0, sd=3.0):
    """The posteriors of lam and mu, and the log evidence."""
    variance = 1 / (sd**-2 + len(SEEN))
    lam = stats.gamma(shape + COUNTS.sum(), scale=1 / (rate + len(COUNTS)))
    mu = stats.norm(variance * (centre / sd**2 + SEEN.sum()), np.sqrt(variance))
    point = lam.mean(), mu.mean()
    prior = stats.gamma.logpdf(point[0], shape, scale=1 / rate) + stats.norm.logpdf(
        point[1], centre, sd
    )
    return lam, mu, prior + log_likelihood(point) - lam.logpdf(point[0]) - mu.logpdf(point[1])


def log_likelihood(point):
    lam, mu = np.asarray(point).T[..., None]
    counts = COUNTS * np.log(lam) - lam - special.gammaln(COUNTS + 1)
    return counts.sum(axis=-1) - (np.square(SEEN - mu) + np.log(2 * np.pi)).sum(axis=-1) / 2


def log_posterior(points):
    lam, mu, _ = exact()
    return lam.logpdf(points[:, 0]) + mu.logpdf(points[:, 1])


@pytest.fixture(scope="module")
def fits():
    def from_cube(u):
        return np.array([special.gammaincinv(2, u[0]), 3 * special.ndtri(u[1])])

    rng = np.random.default_rng(0)
    nested = dynesty.NestedSampler(log_likelihood, from_cube, 2, 500, bootstrap=0, rstate=rng)
    nested.run_nested(dlogz=0.05, print_progress=False)
    ensemble = emcee.EnsembleSampler(32, 2, log_posterior, vectorize=True)
    start = emcee.State(
        np.random.default_rng(0).uniform(1, 2, (32, 2)),
        random_state=np.random.RandomState(0).get_state(),
    )
    start = ensemble.run_mcmc(start, 300)
    ensemble.reset()
    ensemble.run_mcmc(start, 1500)
    run, names = nested.results, ["lam", "mu"]
    return {
        "dynesty": pmr.as_fit(dict(zip(names, run.samples.T)), log_weights=run.logwt),
        "dynesty's table": pmr.as_fit(
            pd.DataFrame(run.samples, columns=names).assign(weight=run.importance_weights()),
            weights="weight",
        ),
        "emcee": az.from_emcee(ensemble, var_names=names),
        "emcee, flat": pmr.as_fit(dict(zip(names, ensemble.get_chain(flat=True).T))),
    }


SAMPLERS = ["dynesty", "dynesty's table", "emcee", "emcee, flat"]
CHANGES = {"ratio": (4, 1.5, 0.5, 1), "auto": (60, 6, -2, 0.3), "bridge": (3, 2, 3, 0.5)}


@pytest.mark.calibration
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("method", CHANGES)
def test_real_runs_reach_the_exact_posterior_and_evidence(fits, sampler, method, tmp_path):
    shape, rate, centre, sd = change = CHANGES[method]
    priors = {"lam": pm.Gamma.dist(shape, rate), "mu": pm.Normal.dist(centre, sd)}
    fit = reloaded(fits[sampler], tmp_path)
    new = pmr.change_prior(fit, priors, model=model_with(), method=method, **QUIET)
    lam, mu, evidence = exact(*change)
    assert_moments(new, ["lam", "mu"], [lam.mean(), mu.mean()], [lam.std(), mu.std()])
    found = pmr.log_evidence(new, model=model_with(*change), **QUIET)
    assert abs(found.value - evidence) < Z * found.mcse < 0.05


@pytest.mark.once
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_real_runs_have_an_evidence_and_serve_as_targets(rng, fits, sampler):
    lam, mu, evidence = exact()
    found = pmr.log_evidence(fits[sampler], model=model_with(), **QUIET)
    assert abs(found.value - evidence) < Z * found.mcse < 0.05
    prior = posterior(lam=rng.gamma(2, 2, 4000), mu=rng.normal(0, 2, 4000))
    with pm.Model():
        pm.Gamma("lam", 2, 0.5)
        pm.Normal("mu", 0, 2)
        new = pmr.change_prior(prior, {("lam", "mu"): fits[sampler]}, **QUIET)
    assert_moments(new, ["lam", "mu"], [lam.mean(), mu.mean()], [lam.std(), mu.std()])
    assert_moments(pmr.match_marginals(prior, {"mu": fits[sampler]}), "mu", mu.mean(), mu.std())


@pytest.mark.once
def test_flat_walkers_have_the_error_of_their_chains(fits):
    by_chain, flat = (pmr.summary(fits[name])["mcse_mean"] for name in ("emcee", "emcee, flat"))
    np.testing.assert_allclose(flat, by_chain, rtol=0.15)


def stored_fit(rng, library, jacobian, shape=2.0, sd=3.0, digits=17):
    lam, mu, _ = exact(shape=shape, sd=sd)
    x = {"lam": lam.rvs(4000, rng), "mu": mu.rvs(4000, rng)}
    lp = lam.logpdf(x["lam"]) + mu.logpdf(x["mu"]) + jacobian * np.log(x["lam"]) - 4321.0
    written = np.vectorize(lambda value: float(f"{value:.{digits}g}"))
    groups = {
        "posterior": {name: written(v) for name, v in x.items()},
        "sample_stats": {"lp": written(lp)},
    }
    return container(
        **{n: dataset(v).assign_attrs(inference_library=library) for n, v in groups.items()}
    )


@pytest.mark.parametrize("library", ["emcee", "numpyro", "blackjax", "cmdstanpy", "mine"])
@pytest.mark.parametrize("jacobian", [0, 1])
def test_a_stored_density_with_or_without_a_jacobian(rng, library, jacobian):
    for digits in (6, 17):
        fit = stored_fit(rng, library, jacobian, digits=digits)
        new = pmr.change_prior(fit, {"mu": pm.Normal.dist(0, 1)}, model=model_with(), **QUIET)
        assert not pmr.diagnose(new).unchecked
    with pytest.raises(ValueError, match="do not belong"):
        pmr.log_evidence(stored_fit(rng, library, jacobian, sd=1.0), model=model_with())


@pytest.mark.parametrize(("library", "shape"), [("emcee", 4.0), ("stan", 0.01), ("numpyro", 4.0)])
def test_a_prior_that_differs_as_a_jacobian_would_is_still_refused(rng, library, shape):
    fit = stored_fit(rng, library, library != "emcee", shape=round(shape) or 0.001)
    with pytest.raises(ValueError, match="do not belong"):
        pmr.log_evidence(fit, model=model_with())


def test_a_table_of_another_model_is_not_reliable(rng):
    lam, mu, _ = exact(centre=3, sd=0.7)
    fit = pmr.as_fit({"lam": lam.rvs((4, 1000), rng), "mu": mu.rvs((4, 1000), rng)})
    new = pmr.change_prior(fit, {"mu": pm.Normal.dist(0, 2)}, model=model_with(), **QUIET)
    assert_moments(new, "mu", exact(sd=2)[1].mean(), exact(sd=2)[1].std())


def test_cmdstan_files_with_their_warm_up(rng, tmp_path):
    fit, paths = stored_fit(rng, "stan", 1), []
    for chain in range(4):
        draws, lp = (group(fit, name).isel(chain=chain) for name in ("posterior", "sample_stats"))
        frame = pd.DataFrame({"lp__": lp["lp"], "divergent__": 0, **draws.data_vars})
        header, rows = frame.to_csv(index=False, float_format="%.6g").split("\n", 1)
        paths.append(tmp_path / f"{chain}.csv")
        paths[-1].write_text(
            f"# save_warmup = true\n{header}\n-9,1,50,50\n"
            f"# Adaptation terminated\n# 1, 1\n{rows}# 1 s\n"
        )
    found = pmr.as_fit(paths, model=model_with())
    np.testing.assert_allclose(group(found, "posterior")["mu"], group(fit, "posterior")["mu"], 1e-5)
    assert set(group(found, "sample_stats")) == {"lp", "diverging"}
    evidence = pmr.log_evidence(found, model=model_with(), **QUIET)
    assert abs(evidence.value - exact()[2]) < Z * evidence.mcse


@pytest.fixture
def weighted(rng):
    """Weighted, these follow N(1, 0.5)."""
    x = rng.normal(0, 2, 8000)
    return pd.DataFrame({"x": x, "weight": stats.norm.pdf(x, 1, 0.5) / stats.norm.pdf(x, 0, 2)})


def test_every_form_of_weights(weighted, tmp_path):
    x, w = weighted[["x"]], weighted["weight"]
    weighted.to_csv(tmp_path / "chain.txt", sep=" ")
    forms = [
        pmr.as_fit(x, weights=w.sample(frac=1, random_state=0)),
        pmr.as_fit(x, log_weights=np.log(w).to_numpy()),
        pmr.as_fit(weighted, weights=w.to_list()),
        pmr.as_fit(x.assign(log_weight=np.log(w))),
        pmr.as_fit(tmp_path / "chain.txt", weights="weight"),
        pmr.as_fit({"x": x["x"].to_numpy().reshape(4, -1)}, weights=w.to_numpy().reshape(4, -1)),
        pmr.as_fit(posterior(**weighted), weights="weight"),
    ]
    for fit in forms:
        assert list(group(fit, "posterior")) == ["x"]
        assert pmr.summary(fit).loc["x", "mean"] == pytest.approx(np.average(x["x"], weights=w))


def test_weights_are_never_ignored_in_silence(rng, weighted):
    with pytest.raises(ValueError, match="weights='weight' or weights=False"):
        pmr.as_fit(weighted)
    assert list(pmr.summary(pmr.as_fit(weighted, weights=False)).index) == ["x", "weight"]
    fit, plain = posterior(**weighted), posterior(x=rng.normal(0, 2, 4000))
    with pm.Model():
        pm.Normal("x", 1, 0.5)
        calls = [
            lambda: pmr.summary(fit),
            lambda: pmr.reweight(fit, np.zeros(8000)),
            lambda: pmr.match_marginals(fit, {"x": stats.norm()}),
            lambda: pmr.match_marginals(plain, {"x": weighted}),
            lambda: pmr.change_prior(fit, {"x": pm.Normal.dist(1, 0.4)}, **QUIET),
        ]
        for call in calls:
            with pytest.warns(UserWarning, match="'weight', which looks like weights"):
                call()
    certain = weighted.rename(columns={"weight": "importance_weight"})
    assert_moments(pmr.match_marginals(plain, {"x": certain}), "x", 1, 0.5)


def test_a_mask_is_a_mask_and_plain_weights_are_caught(rng):
    fit = posterior(x=(x := rng.normal(size=4000)))
    for mask in (x > 0, pd.Series(x > 0), lambda d: d["x"] > 0):
        assert pmr.summary(pmr.reweight(fit, mask)).loc["x", "mean"] == pytest.approx(
            x[x > 0].mean()
        )
    with pytest.raises(ValueError, match="np.log"):
        pmr.reweight(fit, special.softmax(x))
    for plain in ((x > 0) * 1.0, np.exp(x / 4 - 1 / 32), np.exp(x - x.max())):
        with pytest.warns(UserWarning, match="np.log|as booleans"):
            pmr.reweight(fit, plain)


def test_what_is_no_fit_points_to_as_fit(weighted):
    for thing in (weighted, weighted.to_dict("list"), "draws.csv"):
        with pytest.raises(TypeError, match="as_fit"):
            pmr.summary(thing)


def test_bad_input(weighted, tmp_path):
    (tmp_path / "fit.dat").write_bytes(pickle.dumps(weighted))
    weighted.to_csv(tmp_path / "bare.csv", header=False, index=False)
    x = weighted[["x"]]
    for arguments, error, cause in [
        ({"draws": tmp_path / "fit.dat"}, ValueError, "pickle"),
        ({"draws": tmp_path / "none.csv"}, FileNotFoundError, "none.csv"),
        ({"draws": tmp_path / "bare.csv"}, ValueError, "header"),
        ({"draws": x.to_numpy()}, TypeError, "has a name"),
        ({"draws": {"a": np.ones(5), "b": np.ones(6)}}, ValueError, "'b' has shape"),
        ({"draws": x, "weights": x["x"]}, ValueError, "pass them as log_weights"),
        ({"draws": x, "weights": [1, 2]}, ValueError, r"shape \(2,\)"),
        ({"draws": weighted, "weights": "weights"}, ValueError, "Did you mean 'weight'"),
        ({"draws": x, "model": model_with()}, ValueError, "lack the model's variable 'lam'"),
    ]:
        with pytest.raises(error, match=cause):
            pmr.as_fit(**arguments)


def test_a_table_s_column_is_lined_up_with_its_fit(rng):
    table = pd.DataFrame({"x": rng.normal(size=4000), "y": rng.normal(size=4000)})
    for part in (table, table[table["y"] > -1]):
        assert_moments(pmr.reweight(pmr.as_fit(part), part.sort_values("y")["x"] / 2), "x", 0.5, 1)
    mixed = table.assign(chain=np.arange(4000) % 4, draw=np.arange(4000) // 4)
    with pytest.raises(ValueError, match="regrouped"):
        pmr.reweight(pmr.as_fit(mixed), mixed["x"])
    labelled = mixed.set_index(["chain", "draw"])["x"] / 2
    assert_moments(pmr.reweight(pmr.as_fit(mixed), labelled), "x", 0.5, 1)


def test_transformed_draws_under_the_plain_name_are_refused(rng):
    fit = pmr.as_fit({"lam": rng.normal(size=1000), "mu": rng.normal(size=1000)})
    with pytest.raises(ValueError, match="'lam' lie outside its support"):
        pmr.change_prior(fit, {"mu": pm.Normal.dist(0, 1)}, model=model_with(), method="ratio")


def test_a_stan_fit_with_more_variables_and_another_prior_is_sampled_afresh(rng):
    fit = stored_fit(rng, "stan", 1, sd=2.4)
    draws = group(fit, "posterior")
    fit = container(
        posterior=draws.assign(twice=2 * draws["mu"]), sample_stats=group(fit, "sample_stats")
    )
    new = pmr.change_prior(fit, {"mu": pm.Normal.dist(0, 2)}, model=model_with(), **QUIET)
    assert pmr.diagnose(new).method != "ratio"
    assert_moments(new, "mu", exact(sd=2)[1].mean(), exact(sd=2)[1].std())
