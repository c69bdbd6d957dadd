"""Changes of prior that reshape a posterior, from real fits; and the time of an easy change.

    python -m benchmarks.hard_changes

NUTS cannot refit a narrow spike or separate modes, so the long refits are Gibbs samplers, and
quadrature where all but one parameter can be integrated out.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

import pymc_reweight as pmr
from pymc_reweight.demo import eight_schools
from tests.helpers import Regression

from .common import in_fresh_process, processor_time, show
from .refit import sample

GIBBS_SWEEPS = 100_000
SPIKE, SLAB, GLOBAL_SCALE = 1e-3, 2.0, 0.1


def sparse_regression(rng):
    x = Regression.simulate(rng, 20, rows=40).x
    return Regression(x, x[:, :4] @ [2.0, -1.5, 0.8, 0.4] + rng.normal(size=40))


def moments(name, draws):
    labels = [f"{name}[b{k}]" for k in range(draws.shape[1])]
    return pd.DataFrame({"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}, labels)


def coefficients(case, scales, rng):
    precision = case.x.T @ case.x + np.diag(scales**-2.0)
    noise = np.linalg.solve(np.linalg.cholesky(precision).T, rng.normal(size=len(scales)))
    return np.linalg.solve(precision, case.x.T @ case.y) + noise


def horseshoe_by_gibbs(case, rng):
    """Makalic and Schmidt, "A simple sampler for the horseshoe estimator"."""
    squares, draws = np.ones(20), []
    for _ in range(GIBBS_SWEEPS):
        draws.append(beta := coefficients(case, GLOBAL_SCALE * np.sqrt(squares), rng))
        helper = (1 + 1 / squares) / rng.exponential(size=20)
        squares = (1 / helper + (beta / GLOBAL_SCALE) ** 2 / 2) / rng.exponential(size=20)
    return moments("beta", np.array(draws))


def horseshoe(rng):
    """As a mixture of 40 normals, whose scales are a quadrature of the half-Cauchy."""
    case, scales = sparse_regression(rng), np.geomspace(1e-4, 1e4, 40)
    prior = pm.NormalMixture.dist(
        special.softmax(-np.log(scales + 1 / scales)), np.zeros(40), GLOBAL_SCALE * scales
    )
    return case.model(), {"beta": prior}, horseshoe_by_gibbs(case, rng)


def horseshoe_by_local_scales(rng):
    """The fit has a scale for each coefficient, all close to 1. They become half-Cauchy."""
    case = sparse_regression(rng)
    with pm.Model(coords=case.model().coords) as model:
        scales = pm.LogNormal("scales", 0, 0.1, dims="term")
        beta = pm.Deterministic("beta", scales * pm.Normal("z", dims="term"), dims="term")
        pm.Normal("y", case.x @ beta, 1, observed=case.y)
    return model, {"scales": pm.HalfCauchy.dist(GLOBAL_SCALE)}, horseshoe_by_gibbs(case, rng)


def spike_and_slab(rng):
    case, scales, draws = sparse_regression(rng), np.full(20, SLAB), []
    gram, projection = case.x.T @ case.x, case.x.T @ case.y

    def log_evidence(scales):
        precision = gram + np.diag(scales**-2.0)
        fitted = projection @ np.linalg.solve(precision, projection)
        return (fitted - np.linalg.slogdet(precision)[1]) / 2 - np.log(scales).sum()

    current = log_evidence(scales)
    for sweep in range(4 * GIBBS_SWEEPS):
        flipped = np.where(np.arange(20) == sweep % 20, SPIKE + SLAB - scales, scales)
        if rng.random() < special.expit((found := log_evidence(flipped)) - current):
            scales, current = flipped, found
        if sweep % 4 == 0:
            draws.append(coefficients(case, scales, rng))
    prior = pm.NormalMixture.dist([0.5, 0.5], [0, 0], [SPIKE, SLAB])
    return case.model(), {"beta": prior}, moments("beta", np.array(draws))


def on_a_grid(name, x, logs):
    masses = special.softmax(logs)
    mean = masses @ x
    return pd.DataFrame({"mean": mean, "sd": np.sqrt(masses @ (x - mean) ** 2)}, [name])


def aliases(rng):
    """Whole-numbered times cannot tell a frequency f from 1 - f, 1 + f, and so on."""
    t = np.arange(30.0)
    y = 1.5 * np.sin(2 * np.pi * 0.2 * t + 1) + rng.normal(0, 0.5, 30)
    with pm.Model() as model:
        phase = 2 * np.pi * pm.LogNormal("f", np.log(0.2), 0.02) * t
        a = pm.Normal("a", 0, 2, shape=2)
        pm.Normal("y", a[0] * pt.sin(phase) + a[1] * pt.cos(phase), 0.5, observed=y)
    f = np.arange(1e-4, 15, 2e-4)
    design = np.stack([wave(2 * np.pi * np.outer(f, t)) for wave in (np.sin, np.cos)], axis=1)
    precision, pull = 4 * design @ design.mT + np.eye(2) / 4, 4 * design @ y
    fitted = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(axis=1)
    logs = (fitted - np.linalg.slogdet(precision)[1]) / 2 + stats.halfnorm(0, 2).logpdf(f)
    return model, {"f": pm.HalfNormal.dist(2)}, on_a_grid("f", f, logs)


def funnel(rng):
    """Neal's, centred and with weak data. The prior of the log variance widens six-fold."""
    y = rng.normal(0, 5, 9)
    with pm.Model() as model:
        x = pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 0.5) / 2), shape=9)
        pm.Normal("y", x, 5, observed=y)
    v = np.linspace(-25, 25, 50_001)
    logs = stats.norm.logpdf(y, 0, np.sqrt(25 + np.exp(v))[:, None]).sum(axis=1)
    return model, {"v": pm.Normal.dist(0, 3)}, on_a_grid("v", v, logs + stats.norm(0, 3).logpdf(v))


CASES = [horseshoe, horseshoe_by_local_scales, spike_and_slab, aliases, funnel]


def compare(case, seed):
    model, priors, truth = case(np.random.default_rng(seed))
    fit = sample(model, target_accept=0.9)
    result, seconds = processor_time(
        pmr.change_prior, fit, priors, model=model, random_seed=seed, progressbar=False
    )
    table, verdict = pmr.summary(result).loc[truth.index], pmr.diagnose(result)
    if not verdict.reliable:
        print(case.__name__, verdict.advice, flush=True)
    return {
        "case": case.__name__.replace("_", " "),
        "verdict": "reliable" if verdict.reliable else "flagged",
        "worst mean, sd": ((table["mean"] - truth["mean"]) / truth["sd"]).abs().max(),
        "worst sd, %": 100 * (table["sd"] / truth["sd"] - 1).abs().max(),
        "ESS": verdict.ess,
        "seconds": seconds,
    }


EASY = {
    "narrower": lambda: {"mu": pm.Normal.dist(0, 5), "tau": pm.HalfCauchy.dist(5)},
    "wider": lambda: {"mu": pm.StudentT.dist(nu=4, mu=0, sigma=30)},
}


def easy_change(name):
    """Processor seconds for the first call after a fit, and for a refit with a warm cache."""
    fit = sample(model := eight_schools(), target_accept=0.95)
    priors, new = EASY[name](), pmr.with_priors(model, EASY[name]())
    result, seconds = processor_time(pmr.change_prior, fit, priors, model=model, progressbar=False)
    refit_seconds = processor_time(sample, new)[1]
    return {
        "change": name,
        "method": pmr.diagnose(result).method,
        "seconds": seconds,
        "refit's seconds": refit_seconds,
        "speed-up": refit_seconds / seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    warnings.simplefilter("ignore")
    show("Hard changes", [compare(case, seed) for case in CASES])
    show("Easy changes", [in_fresh_process(easy_change, name) for name in EASY])


if __name__ == "__main__":
    main()
