"""Eight schools, re-targeted without a refit. Run `python -m pymc_reweight.demo`."""

import time
from typing import Any

import numpy as np
import pymc as pm
from scipy import stats

import pymc_reweight as pmr

# Rubin, "Estimation in parallel randomized experiments": effects of coaching, and their errors.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def eight_schools(mu_sd: float = 20.0, tau_scale: float = 25.0) -> Any:
    with pm.Model(coords={"school": list("ABCDEFGH")}) as model:
        mu = pm.Normal("mu", 0, mu_sd)
        tau = pm.HalfCauchy("tau", tau_scale)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", theta, ERRORS, observed=EFFECTS, dims="school")
    return model


def small_trial(prior_sd: float = 10.0) -> tuple[Any, Any]:
    """A model and its fit, for examples. An effect is estimated as 2.4, with an error of 1.

    The posterior is normal, so the draws are exact and take no time.
    """
    with pm.Model() as model:
        pm.Normal("estimate", pm.Normal("effect", 0, prior_sd), 1, observed=2.4)
    variance = 1 / (1 + prior_sd**-2)
    draws = np.random.default_rng(0).normal(2.4 * variance, np.sqrt(variance), (4, 1000))
    return model, pmr.as_fit({"effect": draws}, model=model)


def show(title: str, draws: Any, group: str, names: list[str]) -> None:
    table = pmr.summary(draws, group=group, var_names=names)
    print(f"\n{title}\n{table[['mean', 'sd', 'ci_lower', 'ci_upper', 'mcse_mean']].round(2)}")


def main() -> None:
    model, names = eight_schools(), ["mu", "tau", "theta"]
    start = time.perf_counter()
    with model:
        fit = pm.sample(chains=4, target_accept=0.95, random_seed=1, progressbar=False)
        prior = pm.sample_prior_predictive(4000, random_seed=2)
    seconds = time.perf_counter() - start
    title = f"Old posterior: mu ~ N(0, 20), tau ~ HalfCauchy(25), in {seconds:.1f} s"
    show(title, fit, "posterior", names)

    start = time.perf_counter()
    priors = {"mu": pm.Normal.dist(0, 5), "tau": pm.HalfCauchy.dist(5)}
    new = pmr.change_prior(fit, priors, model=model, random_seed=3)
    title = (
        f"New posterior: mu ~ N(0, 5), tau ~ HalfCauchy(5), in {time.perf_counter() - start:.2f} s"
    )
    show(title, new, "posterior", names)
    print(f"\n{pmr.diagnose(new)}")

    show("Old prior draws", prior, "prior", ["mu"])
    matched = pmr.match_marginals(prior, {"mu": stats.norm(5, 10)}, random_seed=4)
    show("Prior draws matched to mu ~ N(5, 10)", matched, "prior", ["mu"])
    print(f"\n{pmr.diagnose(matched)}")


if __name__ == "__main__":
    main()
