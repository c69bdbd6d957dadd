"""`change_prior` against the truth, and against the cost of a nutpie refit.

    python -m benchmarks.refit POSTERIORDB [--cases ten | slow | NAME ...] [--fits FOLDER]

The refit follows the first fit in one process, so its compile caches are warm. Our side starts in a
new process, after the imports. Times are processor seconds, over all threads.
"""

import argparse
import json
import re
import tempfile
import time
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm

import pymc_reweight as pmr

from .cases import CASES, Case, stan_draws
from .common import in_fresh_process, peak_megabytes, show
from .slow_cases import SLOW_CASES, large_hierarchy

SUITES = {"ten": list(CASES), "slow": list(SLOW_CASES)}
BUILDERS = CASES | SLOW_CASES | {"large_hierarchy": large_hierarchy}
# A chain of the refit that diverges this often is stuck, and is no truth.
STUCK_DIVERGENCES = 0.1


def sample(model: Any, **options: Any) -> Any:
    options = {"chains": 4, "random_seed": 0} | options
    return pm.sample(model=model, nuts_sampler="nutpie", progressbar=False, **options)


def free_names(case: Case) -> list[str]:
    return [rv.name for rv in case.model.free_RVs]


def loaded(path: Path) -> Any:
    with az.rc_context({"data.load": "eager"} if az.__version__ < "1" else {}):
        fit = az.from_netcdf(str(path))
    return fit.load() if hasattr(fit, "children") else fit


def save(fit: Any, path: Path) -> None:
    for group in ("warmup_posterior", "warmup_sample_stats"):
        if hasattr(fit, "children") and group in fit.children:
            del fit[group]
    fit.to_netcdf(str(path))


def table_of(fit: Any, case: Case) -> pd.DataFrame:
    table = pmr.summary(fit, var_names=free_names(case), ci_prob=0.8)
    low, high = (table[column] for column in table.columns[2:4])
    return table.assign(width=high - low)


def fit_and_refit(name: str, folder: Path, fits: Path) -> None:
    case = BUILDERS[name](folder)
    options = {} if case.jitter else {"compile_kwargs": {"jitter_rvs": set()}}
    save(sample(case.model, target_accept=0.9, **options), fits / f"{name}.nc")
    new, start = pmr.with_priors(case.model, case.priors), time.process_time()
    refit = sample(new, random_seed=1, **options)
    cost = {"seconds": time.process_time() - start}
    # Tuning, which is not stored, takes at least as many steps as the draws.
    cost["evaluations"] = 2 * int(refit["sample_stats"]["n_steps"].sum())
    save(refit, fits / f"{name}_refit.nc")
    (fits / f"{name}_refit.json").write_text(json.dumps(cost))


def retarget(name: str, folder: Path, fits: Path, seed: int) -> dict[str, Any]:
    case, fit = BUILDERS[name](folder), loaded(fits / f"{name}.nc")
    # The first use of the name imports it.
    change_prior, start = pmr.change_prior, time.process_time()
    result, megabytes = peak_megabytes(
        lambda: change_prior(
            fit, case.priors, model=case.model, random_seed=seed, progressbar=False
        )
    )
    return {
        "seconds": time.process_time() - start,
        "megabytes": megabytes,
        "evaluations": json.loads(result["weights"].attrs["settings"])["evaluations"],
        "table": table_of(result, case),
        "verdict": pmr.diagnose(result),
    }


def truth(name: str, folder: Path, fits: Path) -> pd.DataFrame:
    """Stan's reference draws, a long fit of the case's twin, or else the timed refit."""
    case = BUILDERS[name](folder)
    if case.twin is not None:
        return table_of(sample(case.twin, draws=5000, target_accept=0.95), case)
    if case.reference is None:
        refit = loaded(fits / f"{name}_refit.nc")
        sound = refit["sample_stats"]["diverging"].mean("draw").values < STUCK_DIVERGENCES
        return table_of(refit["posterior"].to_dataset().isel(chain=sound), case)
    draws = stan_draws(folder, case.reference)
    draws.columns = [re.sub(r"\[(\d+)\]", lambda m: f"[{int(m[1]) - 1}]", c) for c in draws]
    width = draws.quantile(0.9) - draws.quantile(0.1)
    # These draws are thinned until they are independent.
    return pd.DataFrame({"mean": draws.mean(), "mcse_mean": draws.sem(), "width": width})


def compare(name: str, folder: Path, fits: Path, seed: int) -> dict[str, Any]:
    if not (path := fits / f"{name}_refit.json").exists():
        in_fresh_process(fit_and_refit, name, folder, fits)
    ours, peer = in_fresh_process(retarget, name, folder, fits, seed), json.loads(path.read_text())
    expected, found = truth(name, folder, fits).align(ours["table"], "inner", axis=0)
    error = np.hypot(found["mcse_mean"], expected["mcse_mean"])
    refit = table_of(loaded(fits / f"{name}_refit.nc"), BUILDERS[name](folder))
    return {
        "case": name,
        "speed-up": peer["seconds"] / ours["seconds"],
        "method": ours["verdict"].method + ("" if ours["verdict"].reliable else " (unreliable)"),
        "parameters": len(ours["table"]),
        "worst mean, MCSE": ((found["mean"] - expected["mean"]) / error).abs().max(),
        "worst width, %": 100 * (found["width"] / expected["width"] - 1).abs().max(),
        "least ESS": ours["table"]["ess_mean"].min(),
        "refit's ESS": refit["ess_mean"].min(),
        "evaluations": float(ours["evaluations"]),
        "refit's evaluations": float(peer["evaluations"]),
        "MB": ours["megabytes"],
        "seconds": ours["seconds"],
        "refit's seconds": peer["seconds"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path)
    parser.add_argument("--cases", nargs="+", choices=[*SUITES, *BUILDERS], default=["ten"])
    parser.add_argument("--fits", type=Path, help="keep the fits, and the refits' times, here")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    names = [name for chosen in args.cases for name in SUITES.get(chosen, [chosen])]
    with tempfile.TemporaryDirectory() as scratch:
        fits = args.fits or Path(scratch)
        rows = [compare(name, args.posteriordb, fits, args.seed) for name in names]
    show("change_prior under auto", rows)
    print(f"\nMedian speed-up: {np.median([row['speed-up'] for row in rows]):.1f}")


if __name__ == "__main__":
    main()
