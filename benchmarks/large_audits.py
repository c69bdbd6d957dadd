"""How an audit grows with its priors, and with the elements of one vector.

    python -m benchmarks.large_audits [--effects 50000] [--seed 0]

The draws are exact. Each audit runs on one core of a new process, which may take 8 GB.
"""

import argparse
import resource
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm

import pymc_reweight as pmr
from tests.helpers import posterior

from .common import in_fresh_process, peak_megabytes, processor_time, show

MOST_BYTES = 8 * 10**9


def many_priors(count: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """A regression on 1,000 rows, with a variable for each coefficient."""
    x = rng.normal(size=(1000, count))
    y = x @ rng.normal(0, 0.5, count) + rng.normal(size=1000)
    with pm.Model() as model:
        slopes = [pm.Normal(f"b{k}", 0, 2.5) for k in range(count)]
        pm.Normal("y", x @ pm.math.stack(slopes), 1, observed=y)
    covariance = np.linalg.inv(x.T @ x + np.eye(count) / 2.5**2)
    draws = rng.multivariate_normal(covariance @ x.T @ y, covariance, 4000)
    return model, posterior(**{f"b{k}": x.copy() for k, x in enumerate(draws.T)})


def many_effects(count: int, rng: np.random.Generator) -> tuple[Any, Any]:
    """One datum for each effect, and 1,000 draws."""
    y, variance = rng.normal(1, np.sqrt(2), count), 1 / (count / 2 + 0.01)
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 10) + pm.Normal("z", shape=count), 1, observed=y)
    mu = rng.normal(variance * y.sum() / 2, np.sqrt(variance), 1000)
    return model, posterior(mu=mu, z=rng.normal((y - mu[:, None]) / 2, np.sqrt(0.5)))


def measure(build: Callable[..., Any], count: int, seed: int) -> dict[str, Any]:
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    warnings.simplefilter("ignore")
    model, fit = build(count, np.random.default_rng(seed))
    # The first use of the name imports it.
    audit_priors, options = pmr.audit_priors, {"random_seed": seed, "progressbar": False}
    (audit, seconds), megabytes = peak_megabytes(
        lambda: processor_time(audit_priors, fit, model=model, **options)
    )
    return {
        "model": f"{count:,} {build.__name__.removeprefix('many_')}",
        "alternatives": len(audit.calls),
        "reliable": audit.reliable,
        "seconds": seconds,
        "MB": megabytes,
        "fit's MB": sum(x.nbytes for x in fit["posterior"].data_vars.values()) / 2**20,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--effects", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    cases = [(many_priors, 20), (many_priors, 200)]
    cases += [(many_effects, args.effects // 10), (many_effects, args.effects)]
    rows = [in_fresh_process(measure, *case, args.seed, OMP_NUM_THREADS="1") for case in cases]
    show("Processor seconds, and peak memory above the input", rows)


if __name__ == "__main__":
    main()
