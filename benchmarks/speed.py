"""The cost of a change of prior, and of a whole audit, beside a nutpie refit, on the corpus.

    python -m benchmarks.speed POSTERIORDB CACHE [--models NAME ...] [--seed 0]

Each model gets a process of its own, as a notebook would. A short run of each changed model comes
before its timed refit, so that every compile cache is warm. Both sides use all cores. The audit is
set against the mean of the model's two refits. The fits are those of `applied`, kept in CACHE.
"""

import argparse
import json
import logging
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_reweight as pmr
from pymc_reweight.threads import thread_count

from .applied import CHANGES, fitted, parser_for
from .common import processor_seconds, show
from .corpus import MODELS
from .corpus.single_level import cox
from .refit import loaded, save

BUILDERS = MODELS | {"cox": cox}


def with_times(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, Any]:
    """The result, and its (processor, wall) seconds."""
    start = np.array([processor_seconds(), time.perf_counter()])
    return function(*args, **options), [processor_seconds(), time.perf_counter()] - start


def refit_times(model: Any) -> Any:
    fitted(model, cores=thread_count(), draws=10, tune=10)
    return with_times(fitted, model, cores=thread_count(), random_seed=1)[1]


def one_model(folder: Path, cache: Path, seed: int, name: str) -> list[dict[str, Any]]:
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    case = BUILDERS[name](folder)
    if not (path := cache / f"{name}.nc").exists():
        save(fitted(case.model), path)
    fit, options = loaded(path), {"model": case.model, "random_seed": seed, "progressbar": False}
    refits = {x: refit_times(pmr.with_priors(case.model, vars(case)[x])) for x in CHANGES}
    # The first use of a name imports it.
    change_prior, audit_priors = pmr.change_prior, pmr.audit_priors
    rows = []

    def add(task: str, ours: Any, refit: Any, method: str, reliable: bool) -> None:
        row = {"model": name, "task": task, "method": method, "reliable": bool(reliable)}
        times = ["seconds", "wall", "refit's seconds", "refit's wall"]
        rows.append(row | dict(zip(times, [*ours, *refit])))

    for change in CHANGES:
        result, ours = with_times(change_prior, fit, vars(case)[change], **options)
        verdict = pmr.diagnose(result)
        add(change, ours, refits[change], " ".join(verdict.path), verdict.reliable)
    audit, ours = with_times(audit_priors, fit, **options)
    count = len(audit.trials.index.droplevel("quantity").unique())
    is_decided = audit.reliable and "undecided" not in set(audit.table["diagnosis"])
    add("audit", ours, np.mean(list(refits.values()), axis=0), f"{count} alternatives", is_decided)
    return rows


def summarised(task: str, rows: pd.DataFrame) -> dict[str, Any]:
    return {
        "task": task,
        "reliable": f"{rows['reliable'].sum()} of {len(rows)}",
        "median speed-up, wall": rows["speed-up, wall"].median(),
        "least, wall": rows["speed-up, wall"].min(),
        "median speed-up, processor": rows["speed-up"].median(),
        "least, processor": rows["speed-up"].min(),
        "median wall seconds": rows["wall"].median(),
        "refit's": rows["refit's wall"].median(),
    }


def main() -> None:
    parser = parser_for(__doc__, BUILDERS)
    parser.add_argument("--alone", action="store_true", help=argparse.SUPPRESS)
    args = parser.parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    rows = []
    for name in args.models:
        if args.alone:
            print(json.dumps(one_model(args.posteriordb, args.cache, args.seed, name)))
            return
        # Not a pool's worker, in which the package would keep to one core.
        command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--models", name, "--alone"]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        rows += json.loads(printed.splitlines()[-1])
    table = pd.DataFrame(rows)
    table["speed-up"] = table["refit's seconds"] / table["seconds"]
    table["speed-up, wall"] = table["refit's wall"] / table["wall"]
    tasks = dict(list(table.groupby("task", sort=False)))
    for task, part in tasks.items():
        show(task, part.drop(columns="task").to_dict("records"))
    show("The corpus", [summarised(task, part) for task, part in tasks.items()])


if __name__ == "__main__":
    main()
