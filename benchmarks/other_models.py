"""Random changes of data, likelihood and structure, from nutpie's fits, with truth by quadrature.

    python -m benchmarks.other_models CACHE [--changes 330] [--first-seed 0]

The fits have nutpie's default settings, and are kept in the folder CACHE. A mean is far off if it
is beyond both 0.1 sd and 4 MCSE, and an sd if it is beyond both 10% and 4 MCSE.
"""

import argparse
import warnings
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_reweight as pmr
from tests.helpers import container, group
from tests.retarget.other_models import Mixed, random_change

from .common import in_parallel, processor_time, show
from .refit import loaded, sample


def structure(seed: int) -> str:
    """Models of one structure differ only in their data, so nutpie compiles them once."""
    old = random_change(seed)[1]
    if not isinstance(old, Mixed):
        return type(old).__name__
    return str((len(old.coords["group"]), old.terms, old.is_centred, old.tau))


def fit_all(cache: Path, seeds: list[int]) -> None:
    import nutpie

    warnings.simplefilter("ignore")
    compiled = None
    for seed in (seed for seed in seeds if not (cache / f"{seed}.nc").exists()):
        old = random_change(seed)[1]
        compiled = compiled or nutpie.compile_pymc_model(old.model())
        options = {"seed": seed, "progress_bar": False, "save_warmup": False}
        fit = nutpie.sample(compiled.with_data(**old.data), chains=4, cores=1, **options)
        draws = group(fit, "posterior").assign_coords(getattr(old, "coords", {}))
        fit = container(posterior=draws, sample_stats=group(fit, "sample_stats"))
        fit.to_netcdf(str(cache / f"{seed}.nc"))


def errors(result: Any, truth: pd.DataFrame) -> dict[str, Any]:
    table, verdict = pmr.summary(result).loc[truth.index], pmr.diagnose(result)
    miss = (table[["mean", "sd"]] - truth).abs()
    z = miss / table[["mcse_mean", "mcse_sd"]].to_numpy()
    is_far = (z > 4) & (miss.div(truth["sd"], axis=0) > 0.1)
    found = {"reliable": verdict.reliable, "far off": bool(is_far.any(axis=None))}
    found |= {"within 2": (z["mean"] <= 2).mean(), "worst": (miss["mean"] / truth["sd"]).max()}
    return found | {"path": " ".join(verdict.path), "advice": verdict.advice}


def one_change(cache: Path, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    (kind, old, new), fit = random_change(seed), loaded(cache / f"{seed}.nc")
    options = {"model": old.model(), "random_seed": seed, "progressbar": False}
    result, seconds = processor_time(pmr.change_model, fit, new.model(), **options)
    return {"seed": seed, "kind": kind, "seconds": seconds} | errors(result, new.truth()[0])


def updates(seed: int) -> dict[str, Any]:
    """Twenty in a row, each with ten more rows, some of them from new groups."""
    warnings.simplefilter("ignore")
    whole = Mixed.simulate(np.random.default_rng(seed), 30, 230, is_centred=seed % 2 == 0)
    case, options = whole.rows(slice(30)), {"random_seed": seed, "progressbar": False}
    result, seconds = sample(model := case.model(), cores=1, random_seed=seed), 0.0
    for rows in range(40, 231, 10):
        case = whole.rows(slice(rows))
        before, model = model, pmr.with_data(model, case.data, coords=case.coords)
        result, spent = processor_time(pmr.change_model, result, model, model=before, **options)
        seconds += spent
    return {"seed": seed, "kind": "20 updates", "seconds": seconds} | errors(
        result, whole.truth()[0]
    )


def score(kind: str, found: pd.DataFrame) -> dict[str, Any]:
    trusted = found[found["reliable"]]
    return {
        "change": kind,
        "changes": len(found),
        "reliable, %": 100 * found["reliable"].mean(),
        "far off": trusted["far off"].sum(),
        "means within 2 MCSE, %": 100 * trusted["within 2"].mean(),
        "worst mean, sd": trusted["worst"].max(),
        "median seconds": found["seconds"].median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--changes", type=int, default=330)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    seeds = range(args.first_seed, args.first_seed + args.changes)
    alike = [list(some) for _, some in groupby(sorted(seeds, key=structure), structure)]
    in_parallel(partial(fit_all, args.cache), alike)
    found = pd.DataFrame(in_parallel(partial(one_change, args.cache), seeds))
    chained = pd.DataFrame(in_parallel(updates, seeds[:: len(seeds) // 10 + 1 | 1]))
    for row in pd.concat([found, chained]).query("`far off` or not reliable").itertuples():
        print(row.seed, row.kind, row.path, f"{row.worst:.2f} sd", row.advice, sep=" | ")
    kinds = [*found.groupby("kind", sort=False), ("all", found), ("20 updates in a row", chained)]
    show("Other models", [score(*part) for part in kinds])


if __name__ == "__main__":
    main()
