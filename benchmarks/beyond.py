"""Is the verdict honest away from conjugate models? Random changes, with truth by quadrature.

    python -m benchmarks.beyond [--changes 1000] [--first-seed 0] [--grid] [--min-ess N]

An answer is far off if any parameter with a known truth is. One random parameter of each gives the
share within 2 MCSE. With --grid the answers come from `sensitivity`, with their Bayes factors.
With --min-ess moving stops there, as it does for a costly model.
"""

import argparse
import warnings
from functools import partial

import numpy as np
import pandas as pd

import pymc_reweight as pmr
from tests.retarget.nonconjugate import errors_of, random_case

from .common import in_parallel, show


def run(seed, grid=False, min_ess=None):
    case = random_case(seed)
    options = {"model": case.model, "random_seed": seed, "progressbar": False, "min_ess": min_ess}
    with warnings.catch_warnings(action="ignore"):
        if grid:
            table = pmr.sensitivity(case.fit, {0: case.priors}, ci_prob=0.8, **options).loc[0]
            verdict = table.iloc[0]
        else:
            result = pmr.change_prior(case.fit, case.priors, **options)
            table, verdict = pmr.summary(result, ci_prob=0.8), pmr.diagnose(result)
    errors = errors_of(table, case.truth)
    chosen = errors.iloc[np.random.default_rng(seed).integers(len(errors))]
    return {
        "seed": seed,
        "kind": case.kind,
        "change": case.text,
        "method": verdict.method,
        "reliable": verdict.reliable,
        "advice": verdict.advice,
        "far": errors["far"].any(),
        "marked": chosen["marked"],
        "z": chosen["z"],
        "factor": verdict.log_bayes_factor - case.log_bayes_factor if grid else np.nan,
    }


def score(label, answers):
    trusted = answers[answers["reliable"]]
    row = {
        "model": label,
        "changes": len(answers),
        "reliable, %": 100 * answers["reliable"].mean(),
        "far off": trusted["far"].sum(),
        "marked": trusted["marked"].sum(),
        "within 2 MCSE, %": 100 * (trusted["z"][~trusted["marked"]] <= 2).mean(),
        "moved, %": 100 * (answers["method"] != "ratio").mean(),
    }
    if len(factors := trusted["factor"].dropna().abs()):
        row |= {"Bayes factors": len(factors), "worst, nats": factors.max()}
    return row


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--changes", type=int, default=1000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--grid", action="store_true")
    parser.add_argument("--min-ess", type=int)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.changes)
    found = pd.DataFrame(
        in_parallel(partial(run, grid=options.grid, min_ess=options.min_ess), seeds)
    )
    for row in found[found["far"] | ~found["reliable"]].itertuples():
        print(
            row.seed, row.kind, row.change, row.method, "far off" * row.far, row.advice, sep=" | "
        )
    families = found.groupby(found["kind"].str.replace(r"^(tied|vector) .*", r"\1", regex=True))
    show("By method", [score(*method) for method in found.groupby("method")])
    show("Beyond the draws", [*(score(*family) for family in families), score("all", found)])


if __name__ == "__main__":
    main()
