"""Random changes of a hierarchy's priors, from real samplers' fits, with truth by quadrature.

    python -m benchmarks.hierarchies CACHE [--changes 300] [--first-seed 0]

nutpie fits the models with its default settings, and PyMC's NUTS every tenth. The fits are kept in
the folder CACHE. An estimate is far off if it is beyond both 0.1 sd and 4 MCSE, or for a log
evidence, 0.1 nats and 4 MCSE. The evidence is that of the fit, not of the changed model.
"""

import argparse
import warnings
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_reweight as pmr
from tests.helpers import container, group
from tests.retarget.hierarchical import Hierarchy, random_hierarchy

from .common import in_parallel, processor_time, show
from .refit import loaded

ESTIMATES = {"mean": "means", "ci_lower": "interval ends", "ci_upper": "interval ends"}


def fit_all(cache: Path, seeds: list[int]) -> None:
    """Models of one structure differ only in their data, so nutpie compiles them once."""
    import nutpie

    warnings.simplefilter("ignore")
    compiled = None
    for seed in (seed for seed in seeds if not (cache / f"{seed}.nc").exists()):
        case = random_hierarchy(seed)
        if seed % 10 == 0:
            options = {"nuts_sampler": "pymc", "progressbar": False, "random_seed": seed}
            fit = pm.sample(model=case.model(), chains=4, cores=1, quiet=True, **options)
        else:
            compiled = compiled or nutpie.compile_pymc_model(case.model(pm.Data))
            options = {"seed": seed, "progress_bar": False, "save_warmup": False}
            fit = nutpie.sample(compiled.with_data(**case.data), chains=4, cores=1, **options)
        kept = {name: group(fit, name) for name in ("posterior", "sample_stats")}
        container(**kept).to_netcdf(str(cache / f"{seed}.nc"))


def estimates(cache: Path, seed: int) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    case, fit = random_hierarchy(seed), loaded(cache / f"{seed}.nc")
    options = {"model": case.model(), "random_seed": seed, "progressbar": False}
    result, seconds = processor_time(pmr.change_prior, fit, case.priors, **options)
    table, verdict = pmr.summary(result, var_names=["mu", "tau"], ci_prob=0.9), pmr.diagnose(result)
    evidence, truth = pmr.log_evidence(fit, **options), case.truth(case.new)[0]
    about = {"seed": seed, "form": _form(case), "seconds": seconds, "path": " ".join(verdict.path)}

    def row(
        kind: str, name: str, miss: float, mcse: float, sd: float, found: Any
    ) -> dict[str, Any]:
        errors = {"sds": miss / sd, "z": miss / mcse, "reliable": found.reliable}
        return {**about, "estimate": kind, "name": name, **errors, "advice": found.advice}

    rows = [
        row(kind, name, x[key] - exact[key], x.get(f"mcse_{key}", np.nan), exact["sd"], verdict)
        for (name, x), (_, exact) in zip(table.iterrows(), truth.iterrows())
        for key, kind in ESTIMATES.items()
    ]
    miss = evidence.value - case.truth(case.old)[1]
    return [*rows, row("log evidence", "", miss, evidence.mcse, 1.0, evidence.diagnostics)]


def _form(case: Hierarchy) -> str:
    return "centred" if case.is_centred else "non-centred"


def score(labels: tuple[str, str], found: pd.DataFrame) -> dict[str, Any]:
    trusted = found[found["reliable"]]
    z = trusted["z"].abs()
    return {
        "estimate": labels[0],
        "form": labels[1],
        "changes": found["seed"].nunique(),
        "reliable, %": 100 * found["reliable"].mean(),
        "changes with one far off": trusted["seed"][trusted["far"]].nunique(),
        "within 2 MCSE, %": 100 * (z.dropna() <= 2).mean(),
        "without an MCSE, %": 100 * z.isna().mean(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--changes", type=int, default=300)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    seeds = range(args.first_seed, args.first_seed + args.changes)
    structure = {seed: random_hierarchy(seed).structure for seed in seeds}.get
    alike = [list(some) for _, some in groupby(sorted(seeds, key=structure), structure)]
    in_parallel(partial(fit_all, args.cache), alike)
    runs = in_parallel(partial(estimates, args.cache), seeds)
    found = pd.DataFrame([row for run in runs for row in run])
    found["far"] = (found["sds"].abs() > 0.1) & (found["z"].abs() > 4)
    for row in found[found["far"] | ~found["reliable"]].drop_duplicates("seed").itertuples():
        text = f"{row.estimate} {row.name} off by {row.sds:.2f} sd, {row.z:.1f} MCSE"
        print(row.seed, random_hierarchy(row.seed), row.path, text, row.advice, sep=" | ")
    show("Hierarchies", [score(*part) for part in found.groupby(["estimate", "form"], sort=False)])
    print(f"\nA change took {found['seconds'].median():.1f} s in the median.")


if __name__ == "__main__":
    main()
