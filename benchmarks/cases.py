"""Models with an old and a new prior. Data and reference draws come from posteriordb."""

import json
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_reweight.demo import eight_schools as eight_schools_model


@dataclass(frozen=True)
class Case:
    """The truth is Stan's `reference` draws, else a long fit of `twin`, else the refit.

    Without `jitter`, every chain starts at the model's initial values.
    """

    model: Any
    priors: dict[str, Any]
    reference: str | None = None
    twin: Any = None
    jitter: bool = True


def read(folder: Path, name: str) -> Any:
    with zipfile.ZipFile(next(folder.rglob(f"{name}.json.zip"))) as archive:
        return json.loads(archive.read(f"{name}.json"))


def stan_draws(folder: Path, name: str) -> pd.DataFrame:
    return pd.concat(map(pd.DataFrame, read(folder, name)))


def eight_schools(folder: Path) -> Case:
    priors = {"mu": pm.Normal.dist(0, 5), "tau": pm.HalfCauchy.dist(5)}
    return Case(eight_schools_model(), priors, "eight_schools-eight_schools_noncentered")


def kidiq(folder: Path) -> Case:
    data = read(folder, "kidiq")
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2.5, shape=2)
        mean = beta[0] + beta[1] * np.array(data["mom_iq"])
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=data["kid_score"])
    return Case(model, {"beta": pm.Flat.dist()}, "kidiq-kidscore_momiq")


def ark(folder: Path) -> Case:
    y = np.array(read(folder, "arK")["y"])
    lags = np.column_stack([y[5 - k : -k] for k in range(1, 6)])
    with pm.Model() as model:
        mean = pm.Normal("alpha", 0, 10) + lags @ pm.Normal("beta", 0, 0.1, shape=5)
        pm.Normal("y", mean, pm.HalfCauchy("sigma", 2.5), observed=y[5:])
    return Case(model, {"beta": pm.Normal.dist(0, 10)}, "arK-arK")


def diamonds(folder: Path) -> Case:
    data = read(folder, "diamonds")
    x = np.array(data["X"])[:, 1:]
    with pm.Model() as model:
        slopes = pm.Normal("b", 0, 10, shape=x.shape[1])
        mean = pm.StudentT("Intercept", 3, mu=8, sigma=10) + (x - x.mean(axis=0)) @ slopes
        pm.Normal("y", mean, pm.HalfStudentT("sigma", 3, sigma=10), observed=data["Y"])
    return Case(model, {"b": pm.Normal.dist(0, 1)}, "diamonds-diamonds")


def radon(folder: Path) -> Case:
    data = read(folder, "radon_mn")
    with pm.Model() as model:
        offsets = pm.HalfNormal("spread", 5) * pm.Normal("z", shape=85)
        county = pm.Deterministic("county", pm.Normal("level", 0, 10) + offsets)
        floor = pm.Normal("floor", 0, 10) * np.array(data["floor_measure"])
        mean = county[np.array(data["county_idx"]) - 1] + floor
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=data["log_radon"])
    return Case(model, {"spread": pm.HalfNormal.dist(0.05), "floor": pm.Normal.dist(0, 0.1)})


def funnel(folder: Path) -> Case:
    """Centred, and pushed into its neck. The truth comes from the non-centred form."""
    y = np.random.default_rng(0).normal(0, 1.5, 9)
    with pm.Model() as model:
        x = pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 1, 0.5) / 2), shape=9)
        pm.Normal("y", x, 1, observed=y)
    with pm.Model() as twin:
        x = pm.Deterministic("x", pm.math.exp(pm.Normal("v", -2, 1) / 2) * pm.Normal("z", shape=9))
        pm.Normal("y", x, 1, observed=y)
    return Case(model, {"v": pm.Normal.dist(-2, 1)}, twin=twin)


def mixture(folder: Path) -> Case:
    y = read(folder, "low_dim_gauss_mix")["y"]
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        means = pm.Normal("means", 0, 5, shape=2, transform=ordered, initval=[-2.0, 2.0])
        share, sigma = pm.Beta("share", 5, 5), pm.HalfNormal("sigma", 2, shape=2)
        pm.NormalMixture("y", pm.math.stack([share, 1 - share]), means, sigma, observed=y)
    # From random starts, a chain may be caught in a mode that is 270 nats lower.
    return Case(model, {"means": pm.Normal.dist(0, 0.25)}, jitter=False)


def gaussian_process(folder: Path) -> Case:
    data = read(folder, "gp_pois_regr")
    with pm.Model() as model:
        length, height = pm.Gamma("length", 25, 12), pm.HalfNormal("height", 2)
        gp = pm.gp.Latent(cov_func=height**2 * pm.gp.cov.ExpQuad(1, length))
        f = gp.prior("f", np.array(data["x"], dtype=float)[:, None])
        pm.Poisson("y", pm.math.exp(f), observed=data["k"])
    return Case(model, {"length": pm.Gamma.dist(25, 4)})


def lkj(folder: Path) -> Case:
    y = np.random.default_rng(0).multivariate_normal(np.zeros(4), 0.4 * np.eye(4) + 0.6, 100)
    with pm.Model() as model:
        chol, _, _ = pm.LKJCholeskyCov(
            "chol", n=4, eta=1, sd_dist=pm.Exponential.dist(1), store_in_trace=False
        )
        pm.MvNormal("y", pm.Normal("mu", 0, 5, shape=4), chol=chol, observed=y)
    return Case(
        model, {"chol": pm.LKJCholeskyCov.dist(n=4, eta=40, sd_dist=pm.Exponential.dist(1))}
    )


def logistic_500(folder: Path) -> Case:
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 500))
    y = rng.logistic(x @ rng.normal(0, 0.1, 500)) > 0
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=x @ pm.Normal("beta", 0, 0.2, shape=500), observed=y)
    return Case(model, {"beta": pm.Normal.dist(0, 0.1)})


CASES: dict[str, Callable[[Path], Case]] = {
    build.__name__: build
    for build in (
        eight_schools,
        kidiq,
        ark,
        diamonds,
        radon,
        funnel,
        mixture,
        gaussian_process,
        lkj,
        logistic_500,
    )
}
