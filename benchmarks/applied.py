"""`change_prior` on the corpus of applied models, against long refits.

    python -m benchmarks.applied POSTERIORDB CACHE [--models NAME ...] [--seed 0]

nutpie fits each model with its default settings. The truth is a longer and more careful fit of the
changed model, in a form that has no funnel. Both are kept in the folder CACHE, so only the first
run is slow. An answer is far off if any mean is beyond both 0.1 sd and 4 MCSE of the two sides.
"""

import argparse
import warnings
from collections.abc import Collection
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_reweight as pmr

from .common import in_parallel, processor_time, show
from .corpus import MODELS
from .refit import loaded, sample, save

CHANGES = ("mild", "strong")
CAREFUL = {"draws": 3000, "target_accept": 0.95, "random_seed": 1}


def fitted(model: Any, **options: Any) -> Any:
    options = {"cores": 1, "random_seed": 0} | options
    if not hasattr(model, "formula"):
        return sample(model, **options)
    return model.fit(chains=4, inference_method="nutpie", progressbar=False, **options)


def table_of(draws: Any) -> pd.DataFrame:
    """Without quantities that have a value for each observation."""
    names = [name for name, x in draws["posterior"].data_vars.items() if x[0, 0].size <= 400]
    return pmr.summary(draws, var_names=[n for n in names if not n.endswith("__")], ci_prob=0.9)


def prepare(folder: Path, cache: Path, name: str) -> None:
    warnings.simplefilter("ignore")
    case = MODELS[name](folder)
    if not (path := cache / f"{name}.nc").exists():
        save(fitted(case.model), path)
    for change in CHANGES:
        if not (path := cache / f"{name}_{change}.csv").exists():
            refit = fitted(pmr.with_priors(case.sound or case.model, vars(case)[change]), **CAREFUL)
            divergent = float(refit["sample_stats"]["diverging"].mean())
            table_of(refit).assign(divergent=divergent).to_csv(path)


def answers(folder: Path, cache: Path, seed: int, name: str) -> list[dict[str, Any]]:
    prepare(folder, cache, name)
    case, fit, rows = MODELS[name](folder), loaded(cache / f"{name}.nc"), []
    options = {"model": case.model, "random_seed": seed, "progressbar": False}
    for change in CHANGES:
        result, seconds = processor_time(pmr.change_prior, fit, vars(case)[change], **options)
        truth = pd.read_csv(cache / f"{name}_{change}.csv", index_col=0)
        found, truth = table_of(result).align(truth[truth["sd"] > 1e-9], "inner", axis=0)
        miss = (found["mean"] - truth["mean"]).abs()
        z = miss / np.hypot(found["mcse_mean"], truth["mcse_mean"])
        verdict = pmr.diagnose(result)
        if not verdict.reliable:
            print(name, change, verdict.advice, sep=" | ", flush=True)
        rows.append(
            {
                "model": name,
                "change": change,
                "fit converged": pmr.diagnose(pmr.as_fit(fit)).reliable,
                "method": " ".join(verdict.path),
                "reliable": verdict.reliable,
                "far off": bool(((miss > 0.1 * truth["sd"]) & (z > 4)).any()),
                "worst mean, MCSE": z.max(),
                "worst mean, sd": (miss / truth["sd"]).max(),
                "ESS": verdict.ess,
                "truth's ESS": truth["ess_mean"].min(),
                "truth's divergences, %": 100 * truth["divergent"].max(),
                "seconds": seconds,
            }
        )
    return rows


def parser_for(description: str, models: Collection[str]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("posteriordb", type=Path)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--models", nargs="+", choices=list(models), default=list(models))
    parser.add_argument("--seed", type=int, default=0)
    return parser


def main() -> None:
    args = parser_for(__doc__, MODELS).parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    runs = in_parallel(partial(answers, args.posteriordb, args.cache, args.seed), args.models)
    show("The corpus", rows := [row for run in runs for row in run])
    found = pd.DataFrame(rows)
    trusted, converged = found[found["reliable"]], found[found["fit converged"]]
    print(
        f"\nReliable: {len(trusted)} of {len(found)}, and {converged['reliable'].sum()} of the "
        f"{len(converged)} from converged fits. Reliable and far off: {trusted['far off'].sum()}. "
        f"Median seconds: {found['seconds'].median():.1f}."
    )


if __name__ == "__main__":
    main()
