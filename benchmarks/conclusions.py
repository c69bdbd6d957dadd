"""Tipping points and Bayes factors against exact ones, on conjugate models.

    python -m benchmarks.conclusions [--runs 200] [--first-seed 0]
    python -m benchmarks.conclusions --hidden-crossings --runs 10

The fits are 4,000 exact draws, with a lag-one correlation of up to 0.6. The peer for point nulls is
`az.bayes_factor`, on the same draws, with 4,000 of the prior.
"""

import argparse
import warnings
from functools import partial
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import optimize, stats

import pymc_reweight as pmr
from tests.helpers import Regression, autocorrelated, container, dataset, group, posterior
from tests.retarget.conjugate import Trial, benefit, sceptical
from tests.retarget.families import HIDDEN

from .common import in_parallel, show


def peer_log_bayes_factor(fit: Any, trial: Trial, rng: np.random.Generator) -> float:
    prior = dataset({"effect": rng.normal(0, trial.prior_sd, 4000)})
    found = az.bayes_factor(container(posterior=group(fit, "posterior"), prior=prior), "effect")
    return float(np.log(found["effect"].sel(bf_type="BF01")))


def rate_question(rng: np.random.Generator, rho: float) -> tuple[Any, Any, Any, float]:
    """How many patients' worth of a prior at 30% undo the finding that a rate is above that?"""
    trials = int(rng.integers(20, 100))
    successes = int(trials * 0.3 + rng.uniform(2.3, 4) * np.sqrt(0.21 * trials))
    with pm.Model() as model:
        pm.Binomial("k", trials, pm.Beta("rate", 1, 1), observed=successes)

    def exact(a: float, b: float) -> Any:
        return stats.beta(a + successes, b + trials - successes)

    fit = posterior(rate=exact(1, 1).ppf(stats.norm.cdf(autocorrelated(rng, rho, 4000))))
    truth = optimize.brentq(lambda n: exact(0.3 * n, 0.7 * n).sf(0.3) - 0.95, 1, 1e4)
    return model, fit, lambda n: {"rate": pm.Beta.dist(0.3 * n, 0.7 * n)}, truth


def one_run(seed: int) -> list[dict[str, Any]]:
    rng, rows = np.random.default_rng(seed), []
    rho, quiet = rng.uniform(0, 0.6), {"progressbar": False, "random_seed": seed}

    def add(question: str, found: Any, truth: float, peer: float = np.nan) -> None:
        reliable = getattr(found, "diagnostics", found).reliable
        miss = {"miss": abs(found.value - truth), "peer's miss": abs(peer - truth)}
        rows.append({"question": question, "mcse": found.mcse, "reliable": reliable, **miss})

    warnings.simplefilter("ignore")
    trial = Trial(rng.uniform(2, 5))
    options = {"model": trial.model(), **quiet}
    found = pmr.tipping_point(trial.fit(rng, rho), sceptical, benefit, bounds=(0.05, 10), **options)
    add("tipping point: sceptical scale", found, trial.sceptical_scale(0.95))

    trial, history = Trial(rng.uniform(0.3, 1.4)), (rng.uniform(1.5, 2.5), rng.uniform(0.4, 0.7))
    options, family = {"model": trial.model(), **quiet}, trial.robust_mixture(*history)
    found = pmr.tipping_point(trial.fit(rng, rho), family, benefit, bounds=(0, 1), **options)
    add("tipping point: mixture weight", found, trial.borrowed_weight(0.95, *history))

    model, fit, family, truth = rate_question(rng, rho)
    options = {"model": model, "bounds": (4, 1000), **quiet}
    found = pmr.tipping_point(fit, family, lambda d: d["rate"] > 0.3, **options)
    add("tipping point: prior sample size", found, truth)

    for name, sds in (("0 to 3", rng.uniform(0, 3)), ("6", 6.0)):
        trial = Trial(sds * 1.01**0.5)
        fit = trial.fit(rng, rho)
        found = pmr.log_bayes_factor(fit, {"effect": 0}, model=trial.model(), **quiet)
        peer = peer_log_bayes_factor(fit, trial, rng)
        add(f"point null, {name} sd out", found, trial.log_bayes_factor(0), peer)

    case = Regression.simulate(rng, 4, rows=20)
    fit, options = case.fit(rng, rho=rho), {"model": case.model(), **quiet}
    null = np.r_[1e-6, 3, 3, 3]
    found = pmr.log_bayes_factor(fit, {"beta[0]": 0}, **options)
    add("one of four coefficients is 0", found, case.log_evidence(0, null) - case.log_evidence())
    mean, sd = rng.normal(), rng.uniform(0.2, 2)
    found = pmr.log_bayes_factor(fit, {"beta": pm.Normal.dist(mean, sd)}, **options)
    add("another prior on all four", found, case.log_evidence(mean, sd) - case.log_evidence())
    return rows


def hidden_run(name: str, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    rng, family = np.random.default_rng(seed), HIDDEN[name]
    question, truth = family.question(rng, rng.uniform(0, 0.6)), family.crossings()
    found = pmr.tipping_point(**question, progressbar=False, random_seed=seed)
    values, errors = found.crossings["value"], found.crossings["mcse"]
    is_whole = len(values) == len(truth)
    return {
        "crossings": len(truth),
        "all found": is_whole,
        "reliable": found.reliable,
        "within 2 MCSE": ((values - truth).abs() < 2 * errors).mean() if is_whole else np.nan,
        "full answers": len(found.curve),
    }


def study_hidden_crossings(seeds: range) -> None:
    rows = [
        {"family": name, **pd.DataFrame(in_parallel(partial(hidden_run, name), seeds)).mean()}
        for name in HIDDEN
    ]
    show(f"Crossings that an even grid misses, {len(seeds)} runs of each", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--hidden-crossings", action="store_true")
    args = parser.parse_args()
    if args.hidden_crossings:
        study_hidden_crossings(range(args.first_seed, args.first_seed + args.runs))
        return
    runs = in_parallel(one_run, range(args.first_seed, args.first_seed + args.runs))
    table = pd.DataFrame([row for run in runs for row in run])
    rows = [
        {
            "question": question,
            "reliable": found["reliable"].mean(),
            "within 2 MCSE": (found["miss"] < 2 * found["mcse"]).mean(),
            "median miss": found["miss"].median(),
            "worst miss": found["miss"].max(),
            "ArviZ's median miss": found["peer's miss"].median(),
        }
        for question, found in table.groupby("question", sort=False)
    ]
    show(f"{args.runs} runs of each", rows)


if __name__ == "__main__":
    main()
