"""Wall time of the slow models' changes on one core and on two, with NumPy and with JAX.

    python -m benchmarks.cores POSTERIORDB FITS [--cases NAME ...] [--seed 0]

FITS is the folder that `refit --fits` has filled. Each run has a process of its own, and JAX's
import and compilation count. Linux only.
"""

import argparse
import os
import subprocess
import sys
import warnings
from pathlib import Path

import pymc_reweight as pmr

from .common import show, timed
from .refit import BUILDERS, SUITES, loaded

RUNS = {"one core": (1, "numpy"), "two cores": (2, "numpy"), "JAX, two cores": (2, "jax")}


def seconds_here(name: str, args: argparse.Namespace) -> float:
    warnings.simplefilter("ignore")
    case, fit = BUILDERS[name](args.posteriordb), loaded(args.fits / f"{name}.nc")
    options = {"random_seed": args.seed, "backend": args.backend, "progressbar": False}
    return timed(pmr.change_prior, fit, case.priors, model=case.model, **options)[1]


def seconds_apart(name: str, cores: int, backend: str) -> float:
    command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--cases", name]
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    printed = subprocess.check_output(
        [*command, "--backend", backend], preexec_fn=lambda: os.sched_setaffinity(0, allowed)
    )
    return float(printed.split()[-1])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path)
    parser.add_argument("fits", type=Path)
    parser.add_argument("--cases", nargs="+", choices=BUILDERS, default=SUITES["slow"])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--backend", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.backend:
        print(seconds_here(args.cases[0], args))
        return
    rows = []
    for name in args.cases:
        row = {key: seconds_apart(name, *run) for key, run in RUNS.items()}
        rows.append({"case": name, **row, "gain of two": row["one core"] / row["two cores"]})
    show("Wall seconds", rows)


if __name__ == "__main__":
    main()
