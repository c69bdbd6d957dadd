"""Models whose fit is slow for its likelihood, each with a change that weights cannot serve."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt

from .cases import Case, read


def columns(folder: Path, name: str) -> dict[str, np.ndarray]:
    return {key: np.asarray(value) for key, value in read(folder, name).items()}


def garch(folder: Path) -> Case:
    data = columns(folder, "garch")
    returns, first_variance = data["y"], np.float64(data["sigma1"]) ** 2

    def next_variance(surprise, variance, floor, reaction, memory):
        return floor + reaction * surprise + memory * variance

    with pm.Model() as model:
        mu, floor = pm.Flat("mu", initval=5.0), pm.HalfFlat("alpha0")
        reaction = pm.Beta("alpha1", 10, 40)
        memory = pm.Uniform("beta1", 0, 1 - reaction)
        pm.Potential("triangle", pt.log1p(-reaction))
        later = pytensor.scan(
            next_variance,
            sequences=pt.square(returns[:-1] - mu),
            outputs_info=pt.as_tensor(first_variance),
            non_sequences=[floor, reaction, memory],
            return_updates=False,
        )
        pm.Normal("y", mu, pt.sqrt(pt.join(0, [first_variance], later)), observed=returns)
    return Case(model, {"alpha1": pm.Beta.dist(1, 1)})


def lotka(folder: Path, share: float = 1.0) -> Case:
    """Hares and lynxes, by four Runge-Kutta steps a year."""
    data, width = columns(folder, "hudson_lynx_hare"), 0.25
    years = round(20 * share)

    def advance(state, rates):
        def growth(x):
            return pt.stack(
                [x[0] * (rates[0] - rates[1] * x[1]), x[1] * (rates[3] * x[0] - rates[2])]
            )

        slopes = [growth(state)]
        for share in (0.5, 0.5, 1.0):
            slopes.append(growth(state + share * width * slopes[-1]))
        return state + width / 6 * (slopes[0] + 2 * slopes[1] + 2 * slopes[2] + slopes[3])

    with pm.Model() as model:
        rates = pm.TruncatedNormal(
            "theta",
            np.array([0.8, 0.05, 1, 0.05]),
            np.array([0.04, 0.05, 0.5, 0.05]),
            lower=0,
            initval=np.array([0.7, 0.035, 0.65, 0.02]),
        )
        start = pm.LogNormal("z_init", np.log(10), 1, shape=2, initval=np.array([33.0, 6.0]))
        noise = pm.LogNormal("sigma", -1, 1, shape=2)
        path = pytensor.scan(advance, None, start, rates, n_steps=4 * years, return_updates=False)
        yearly = pt.join(0, start[None], path[3::4])
        pm.LogNormal("y", pt.log(yearly), noise, observed=[data["y_init"], *data["y"][:years]])
    wide = np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05])
    # From random starts, a chain is often caught at a poor fit, and takes several times as long.
    return Case(model, {"theta": pm.TruncatedNormal.dist(*wide, lower=0)}, jitter=False)


def election(folder: Path, share: float = 1.0) -> Case:
    data, factors = columns(folder, "election88"), ["age", "edu", "age_edu", "state", "region_full"]
    rows = np.random.default_rng(0).random(len(data["y"])) < share
    data = {key: x[rows] if x.ndim else x for key, x in data.items()}
    black, female = data["black"], data["female"]
    x = np.column_stack([black, female, data["v_prev_full"], black * female])
    with pm.Model() as model:
        logit = pm.Normal("intercept", 0, 10) + (x - x.mean(0)) @ pm.Normal("beta", 0, 0.1, shape=4)
        for factor in factors:
            spread = pm.HalfNormal(f"sigma_{factor}", 0.05)
            effects = spread * pm.Normal(f"z_{factor}", shape=int(data[f"n_{factor}"]))
            logit += effects[data[factor] - 1]
        pm.Bernoulli("y", logit_p=logit, observed=data["y"])
    spreads = {f"sigma_{factor}": pm.HalfNormal.dist(1) for factor in factors}
    return Case(model, {"beta": pm.Normal.dist(0, 10), **spreads})


def big_gp(folder: Path, share: float = 1.0) -> Case:
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 10, 200))
    y = 0.3 * x + np.sin(2 * x) + rng.normal(0, 0.4, 200)
    x, y = x[: round(200 * share)], y[: round(200 * share)]
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern52(1, pm.Gamma("length", 100, 200))
        gp = pm.gp.Marginal(cov_func=pm.HalfNormal("amplitude", 2) ** 2 * kernel)
        gp.marginal_likelihood("y", x[:, None], y, sigma=pm.HalfNormal("sigma", 1))
    return Case(model, {"length": pm.Gamma.dist(2, 1)})


def kalman(folder: Path, share: float = 1.0) -> Case:
    """A local level, by pymc-extras' filter."""
    from pymc_extras.statespace import structural

    rng, months = np.random.default_rng(0), pd.date_range("2015-01-01", periods=100, freq="MS")
    series = pd.DataFrame({"y": rng.normal(0, 0.4, 100).cumsum() + rng.normal(0, 0.6, 100)}, months)
    level = structural.LevelTrend(order=1, innovations_order=1, name="level")
    system = (level + structural.MeasurementError(name="obs")).build(verbose=False)
    with pm.Model(coords=system.coords) as model:
        dims = system.param_dims
        pm.Deterministic("P0", pt.eye(1), dims=dims["P0"])
        pm.Normal("initial_level", 0, 2, dims=dims["initial_level"])
        pm.HalfNormal("sigma_level", 1, dims=dims["sigma_level"])
        pm.HalfNormal("sigma_obs", 1)
        system.build_statespace_graph(series[: round(100 * share)])
    return Case(model, {"sigma_level": pm.Gamma.dist(mu=0.9, sigma=0.05)})


def media_mix(folder: Path) -> Case:
    """Three geos and three channels over 150 weeks."""
    from pymc_extras.prior import Prior
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng, decays, tables = np.random.default_rng(0), {"tv": 0.6, "radio": 0.3, "social": 0.1}, []
    for geo in "nsw":
        weeks = pd.date_range("2021-01-04", periods=150, freq="W-MON")
        table = pd.DataFrame({"date": weeks, "geo": geo, "y": rng.normal(3, 0.25, 150)})
        for channel, decay in decays.items():
            table[channel] = spend = rng.gamma(2, 1, 150) * (rng.random(150) < 0.7)
            lags = decay ** np.arange(8)
            carried = np.convolve(spend / spend.max(), lags / lags.sum())[:150]
            table["y"] += 1.5 * np.tanh(1.5 * carried)
        tables.append(table)
    table, dims = pd.concat(tables, ignore_index=True), ("geo", "channel")
    mmm = MMM(
        date_column="date",
        channel_columns=list(decays),
        target_column="y",
        dims=("geo",),
        adstock=GeometricAdstock(l_max=8),
        saturation=LogisticSaturation(priors={"beta": Prior("HalfNormal", sigma=1, dims=dims)}),
    )
    mmm.build_model(table.drop(columns="y"), table["y"])
    return Case(mmm.model, {"saturation_beta": Prior("Gamma", mu=0.15, sigma=0.02, dims=dims)})


def censored_gamma(folder: Path) -> Case:
    times = np.random.default_rng(0).gamma(3, 1 / 3, 150)
    with pm.Model() as model:
        law = pm.Gamma.dist(pm.HalfNormal("a", 5), pm.HalfNormal("b", 5))
        pm.Censored("t", law, lower=None, upper=1.5, observed=np.minimum(times, 1.5))
    return Case(model, {"a": pm.Gamma.dist(mu=6, sigma=0.2)})


def item_response(folder: Path) -> Case:
    """400 people answer 30 questions, so each ability rests on few data."""
    rng = np.random.default_rng(0)
    logits = rng.lognormal(0, 0.4, 30) * (rng.normal(size=(400, 1)) - rng.normal(size=30))
    with pm.Model() as model:
        gap = pm.Normal("ability", shape=400)[:, None] - pm.Normal("difficulty", 0, 2, shape=30)
        slope = pm.LogNormal("discrimination", 0, 0.1, shape=30)
        pm.Bernoulli("y", logit_p=slope * gap, observed=rng.logistic(logits) > 0)
    return Case(model, {"discrimination": pm.LogNormal.dist(0, 0.5)})


def volatility(folder: Path) -> Case:
    """A log variance that walks at random over 500 days."""
    rng = np.random.default_rng(0)
    returns = rng.normal(0, np.exp(rng.normal(0, 0.15, 500).cumsum() / 2))
    with pm.Model() as model:
        walk = pm.HalfNormal("step", 0.02) * pm.Normal("shocks", shape=500).cumsum()
        pm.Normal("y", 0, pt.exp((pm.Normal("level", 0, 2) + walk) / 2), observed=returns)
    return Case(model, {"step": pm.HalfNormal.dist(0.5)})


def large_hierarchy(folder: Path, rows: int = 160_000) -> Case:
    """A logistic model with effects for 200 places and 50 weeks."""
    rng, levels = np.random.default_rng(0), {"place": 200, "week": 50}
    x, labels = (
        rng.normal(size=(rows, 5)),
        {k: rng.integers(n, size=rows) for k, n in levels.items()},
    )
    logits = x @ [0.3, -0.2, 0.1, 0.05, 0] - 0.5
    logits += sum(rng.normal(0, 0.3, n)[labels[k]] for k, n in levels.items())
    with pm.Model() as model:
        logit = pm.Normal("intercept", 0, 5) + x @ pm.Normal("beta", 0, 0.02, shape=5)
        for k, n in levels.items():
            logit += (pm.HalfNormal(f"sigma_{k}", 0.02) * pm.Normal(f"z_{k}", shape=n))[labels[k]]
        pm.Bernoulli("y", logit_p=logit, observed=rng.logistic(logits) > 0)
    spreads = {f"sigma_{k}": pm.HalfNormal.dist(1) for k in levels}
    return Case(model, {"beta": pm.Normal.dist(0, 1), **spreads})


SLOW_CASES: dict[str, Callable[[Path], Case]] = {
    build.__name__: build
    for build in (
        garch,
        lotka,
        election,
        big_gp,
        kalman,
        media_mix,
        censored_gamma,
        item_response,
        volatility,
    )
}
