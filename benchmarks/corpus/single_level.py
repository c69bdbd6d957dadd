"""Models without a hierarchy. The data are posteriordb's, or ship with statsmodels."""

from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from ..slow_cases import columns
from .common import Applied, standardised


def earnings(folder: Path) -> Applied:
    """Flat priors, and predictors that are not centred."""
    data = columns(folder, "earnings")
    with pm.Model() as model:
        mean = pm.Flat("intercept") + pm.Flat("height") * data["height"]
        mean += pm.Flat("male") * data["male"]
        pm.Normal("y", mean, pm.HalfFlat("sigma"), observed=np.log(data["earn"]))
    return Applied(model, {"male": pm.Normal.dist(0, 1)}, {"male": pm.Normal.dist(0, 0.05)})


def wells(folder: Path) -> Applied:
    data = columns(folder, "wells_data")
    x = np.column_stack([data["dist"] / 100, data["arsenic"], data["educ"] / 4, data["assoc"]])
    with pm.Model() as model:
        logit = pm.Cauchy("intercept", 0, 10) + x @ pm.Cauchy("beta", 0, 2.5, shape=4)
        pm.Bernoulli("y", logit_p=logit, observed=data["switched"])
    return Applied(model, {"beta": pm.Normal.dist(0, 1)}, {"beta": pm.Laplace.dist(0, 0.02)})


def dugongs(folder: Path) -> Applied:
    """A growth curve, with BUGS's priors."""
    data = columns(folder, "dugongs_data")
    with pm.Model() as model:
        gap = pm.Normal("gap", 0, 1000) * pm.Uniform("rate", 0.5, 1) ** data["x"]
        precision = pm.Gamma("precision", 0.001, 0.001)
        pm.Normal("y", pm.Normal("limit", 0, 1000) - gap, tau=precision, observed=data["Y"])
    return Applied(model, {"rate": pm.Beta.dist(5, 1)}, {"precision": pm.Gamma.dist(100, 2.5)})


def warming(folder: Path) -> Applied:
    """Summer temperatures at Kilpisjärvi."""
    data = columns(folder, "kilpisjarvi_mod")
    with pm.Model() as model:
        trend = pm.Normal("trend", 0, 0.03) * (data["x"] - data["x"][0])
        noise = {"nu": pm.Gamma("nu", 2, 0.1), "sigma": pm.HalfFlat("sigma")}
        pm.StudentT("y", mu=pm.Normal("start", 9, 100) + trend, **noise, observed=data["y"])
    return Applied(model, {"trend": pm.Normal.dist(0, 1)}, {"nu": pm.Gamma.dist(20, 10)})


def survival(folder: Path) -> Applied:
    """Days lived after a heart transplant, some of them censored."""
    from statsmodels.datasets import heart

    table = heart.load_pandas().data
    days, age = table["survival"].to_numpy(), standardised(table["age"].to_numpy())
    with pm.Model() as model:
        scale = pt.exp(pm.Normal("intercept", 0, 10) + pm.Normal("age", 0, 10) * age)
        law = pm.Weibull.dist(pm.Gamma("shape", 0.001, 0.001), scale)
        last_seen = np.where(table["censors"] == 1, np.inf, days)
        pm.Censored("days", law, lower=None, upper=last_seen, observed=days)
    return Applied(model, {"age": pm.Normal.dist(0, 1)}, {"shape": pm.LogNormal.dist(0, 0.05)})


def cox(folder: Path) -> Applied:
    """The same days, with a hazard under a vague prior for each of 76 periods.

    NUTS cannot give a truth for it, so it is only timed.
    """
    from statsmodels.datasets import heart

    table = heart.load_pandas().data
    days, age = table["survival"].to_numpy()[:, None], standardised(table["age"].to_numpy())
    edges = np.linspace(0, days.max(), 77)
    exposure = np.clip(days - edges[:-1], 0, edges[1]) / 30
    died = (edges[:-1] < days) & (days <= edges[1:]) & (table[["censors"]].to_numpy() == 1)
    person, period = np.nonzero(exposure)
    with pm.Model() as model:
        hazard = pm.Gamma("hazard", 0.01, 0.01, shape=76)[period]
        rate = hazard * pt.exp(pm.Normal("age", 0, 1000) * age)[person]
        pm.Poisson("died", exposure[person, period] * rate, observed=died[person, period] * 1)
    return Applied(model, {"age": pm.Normal.dist(0, 1)}, {"hazard": pm.Gamma.dist(0.1, 0.1)})


def media_mix(folder: Path) -> Applied:
    """pymc-marketing's default priors, with two controls and yearly seasons. Simulated sales."""
    from pymc_extras.prior import Prior
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng, weeks = np.random.default_rng(0), np.arange(130)
    table = pd.DataFrame({"date": pd.date_range("2022-01-03", periods=130, freq="W-MON")})
    table = table.assign(time=weeks / 130, holiday=1.0 * (weeks % 52 == 50))
    sales = 4 + table["time"] + table["holiday"] + 0.5 * np.sin(weeks * 2 * np.pi / 52)
    for channel, decay in {"tv": 0.6, "search": 0.2}.items():
        table[channel] = spend = rng.gamma(2, 1, 130) * (rng.random(130) < 0.7)
        lags = decay ** np.arange(8)
        sales += 2 * np.tanh(2 * np.convolve(spend / spend.max(), lags / lags.sum())[:130])
    mmm = MMM(
        date_column="date",
        channel_columns=["tv", "search"],
        control_columns=["time", "holiday"],
        target_column="y",
        yearly_seasonality=2,
        adstock=GeometricAdstock(l_max=8),
        saturation=LogisticSaturation(),
    )
    mmm.build_model(table, (sales + rng.normal(0, 0.3, 130)).rename("y"))
    mild = {"saturation_beta": Prior("HalfNormal", sigma=0.5, dims="channel")}
    strong = {"adstock_alpha": Prior("Beta", alpha=50.0, beta=50.0, dims="channel")}
    return Applied(mmm.model, mild, strong)


MODELS = (earnings, wells, dugongs, warming, survival, media_mix)
