"""Does an audit say so when another reasonable prior would reverse a decision?

    python -m benchmarks.decisions CACHE [--runs 200] [--first-seed 0]

nutpie fits each model, and the fits are kept in the folder CACHE. Each kind of decision has a fixed
list of other priors, with exact probabilities. A decision is reversible if one of them crosses the
level. It is safe if the fitted prior and all of them stay `--near` from it on the probit scale.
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
from scipy.special import ndtri

import pymc_reweight as pmr
from tests.audit.decisions import random_decision
from tests.helpers import container, group

from .common import in_parallel, processor_time, show
from .refit import loaded


def fit_all(cache: Path, seeds: list[int]) -> None:
    """Models of one structure differ only in their data, so nutpie compiles them once."""
    import nutpie

    warnings.simplefilter("ignore")
    compiled = None
    for seed in (seed for seed in seeds if not (cache / f"{seed}.nc").exists()):
        case = random_decision(seed)
        compiled = compiled or nutpie.compile_pymc_model(case.model(pm.Data))
        data = {name: np.asarray(x) for name, x in case.data.items()}
        options = {"seed": seed + 1, "progress_bar": False, "save_warmup": False, "cores": 1}
        fit = nutpie.sample(compiled.with_data(**data), chains=4, target_accept=0.95, **options)
        kept = {name: group(fit, name) for name in ("posterior", "sample_stats")}
        container(**kept).to_netcdf(str(cache / f"{seed}.nc"))


def audited(cache: Path, seed: int) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    case, fit = random_decision(seed), loaded(cache / f"{seed}.nc")
    audit, seconds = processor_time(
        pmr.audit_priors,
        fit,
        model=case.model(),
        conclusions={"benefit": case.conclusion},
        probability=case.level,
        random_seed=seed,
        progressbar=False,
    )
    row, flips = audit.decisions.loc["benefit"], audit.trials["flips"]
    exact = np.clip([each.probability() for each in (case, *case.others())], 1e-12, 1 - 1e-12)
    gaps = ndtri(exact) - ndtri(case.level)
    return {
        "seed": seed,
        "kind": type(case).__name__,
        "exact": exact[0],
        "room": (gaps * np.sign(gaps[0])).min(),
        "alone": bool(flips.drop("(together)", level="prior", errors="ignore").any()),
        **row[["flips", "close_call", "reliable", "prior", "alternative", "new_probability"]],
        "problem": "".join(audit.problems[:1]),
        "seconds": seconds,
    }


def score(kind: str, found: pd.DataFrame, near: float) -> dict[str, Any]:
    reversible, safe = found[found["room"] < 0], found[found["room"] > near]
    said_to_hold = reversible["reliable"] & ~reversible["flips"] & ~reversible["close_call"]
    return {
        "kind": kind,
        "decisions": len(found),
        "reliable": int(found["reliable"].sum()),
        "reversible": len(reversible),
        "said so": int(reversible["flips"].sum()),
        "said to hold, with no close call": int(said_to_hold.sum()),
        "safe": len(safe),
        "alarm by one prior": int(safe["alone"].sum()),
        "any alarm": int(safe["flips"].sum()),
        "median seconds": found["seconds"].median(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cache", type=Path)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--near", type=float, default=0.5)
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    seeds = range(args.first_seed, args.first_seed + args.runs)
    structure = {seed: str(random_decision(seed).structure) for seed in seeds}.get
    alike = [list(some) for _, some in groupby(sorted(seeds, key=structure), structure)]
    in_parallel(partial(fit_all, args.cache), alike)
    found = pd.DataFrame(in_parallel(partial(audited, args.cache), seeds))
    found.to_csv(args.cache / f"audits_from_{args.first_seed}.csv")
    is_wrong = np.where(found["flips"], found["room"] > args.near, found["room"] < 0)
    for row in found[is_wrong | ~found["reliable"]].itertuples(index=False):
        print(*(f"{x:.3g}" if isinstance(x, float) else x for x in row), sep=" | ")
    groups = [*found.groupby("kind", sort=False), ("all", found)]
    show("Decisions", [score(kind, rows, args.near) for kind, rows in groups])


if __name__ == "__main__":
    main()
