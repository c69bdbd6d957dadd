"""`rare_event` and `expectation` at default settings, beside OpenTURNS.

    python -m benchmarks.rare_events [--peer-runs 10] [--first-seed 0]
    python -m benchmarks.rare_events --several-causes [--runs 20] [--first-seed 0]

Every method has 20,000 calls. OpenTURNS' sample size is set from the exact probability so that its
levels just fit, and a run that passes 22,000 calls is stopped and counted as failed. The
second form draws a new problem with several causes for each kind and seed.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import pymc_reweight as pmr

from .causes import KINDS, several_causes
from .common import in_parallel, show, timed
from .events import INTEGRALS, Integral

BUDGET = 20_000
COVERAGE = ("linear, 5 sigma", "two-sided", "portfolio")


def ours(name: str, seed: int) -> tuple[float, ...]:
    case = INTEGRALS[name] if name in INTEGRALS else several_causes(name, seed)
    options = {"random_seed": seed, "progressbar": False}
    estimate = pmr.expectation
    if (case.above, case.below) != (None, None):
        estimate = partial(pmr.rare_event, above=case.above, below=case.below)
    with warnings.catch_warnings(action="ignore"):
        found, seconds = timed(estimate, case.fn, case.inputs, **options)
    return (
        found.value / case.exact - 1,
        found.mcse / case.exact,
        found.diagnostics.reliable,
        seconds,
    )


def peer_error(name: str, method: str, seed: int) -> float:
    case = INTEGRALS[name]
    return openturns(
        method, lambda x: distance_inside(case, case.fn(x)), case.inputs, case.exact, seed
    )


def openturns(method: str, margin: Callable[..., Any], size: int, exact: float, seed: int) -> float:
    """The relative error of P(margin > 0), for standard normal inputs. NaN if the run fails."""
    import openturns as ot

    calls = [0]
    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)

    def score(x: object) -> np.ndarray:
        calls[0] += len(x := np.asarray(x))
        if calls[0] > 1.1 * BUDGET:
            raise RuntimeError("over the cap")
        return margin(x)[:, None]

    output = ot.CompositeRandomVector(
        ot.PythonFunction(size, 1, func_sample=score), ot.RandomVector(ot.Normal(size))
    )
    event, levels = ot.ThresholdEvent(output, ot.Greater(), 0.0), np.ceil(-np.log10(exact))
    if method == "subset":
        algorithm = ot.SubsetSampling(event, 2.0, 0.1)
    else:
        algorithm, levels = ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25), levels + 1
    algorithm.setBlockSize(100)
    algorithm.setMaximumOuterSampling(int(BUDGET / levels / 100))
    algorithm.setMaximumCoefficientOfVariation(0.0)
    try:
        algorithm.run()
    except Exception:
        return np.nan
    return algorithm.getResult().getProbabilityEstimate() / exact - 1


def distance_inside(case: Integral, values: np.ndarray) -> np.ndarray:
    above, below = (
        np.inf if x is None else sign * (values - x)
        for sign, x in ((1, case.above), (-1, case.below))
    )
    return np.minimum(above, below)


def rmse(errors: np.ndarray) -> str:
    ended = errors[np.isfinite(errors)]
    failed = f" ({len(errors) - len(ended)} failed)" if len(ended) < len(errors) else ""
    return f"{100 * np.sqrt(np.mean(ended**2)):.1f}{failed}" if len(ended) else "all failed"


def study_causes(seeds: range) -> None:
    rows = []
    for kind in KINDS:
        error, mcse, reliable, _ = np.transpose(in_parallel(partial(ours, kind), seeds))
        far_off = (np.abs(error) > 4 * mcse) & (reliable == 1)
        row = {"kind": kind, "RMSE, %": rmse(error), "worst, %": 100 * np.abs(error).max()}
        row |= {"reliable": reliable.mean(), "within 2 MCSE": np.mean(np.abs(error) <= 2 * mcse)}
        rows.append(row | {"reliable and 4 MCSE off": far_off.sum()})
    show(f"2 to 8 causes in 2 to 100 inputs, {len(seeds)} problems of each kind", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peer-runs", type=int, default=10)
    parser.add_argument("--cases", nargs="+", choices=INTEGRALS, default=list(INTEGRALS))
    parser.add_argument("--several-causes", action="store_true")
    parser.add_argument("--runs", type=int, default=20, help="of each kind of several causes")
    parser.add_argument("--first-seed", type=int, default=0)
    args, rows = parser.parse_args(), []
    if args.several_causes:
        study_causes(range(args.first_seed, args.first_seed + args.runs))
        return
    for name in args.cases:
        case = INTEGRALS[name]
        runs = 200 if name in COVERAGE else 10 if case.inputs == 1000 else 30
        seeds = range(args.first_seed, args.first_seed + runs)
        error, mcse, reliable, seconds = np.transpose(in_parallel(partial(ours, name), seeds))
        row = {"case": name, "runs": runs, "RMSE, %": rmse(error), "reliable": reliable.mean()}
        row |= {"within 2 MCSE": np.mean(np.abs(error) <= 2 * mcse), "seconds": seconds.mean()}
        for method in ("subset", "cross-entropy") if args.peer_runs else ():
            comparable = name in list(INTEGRALS)[:5]
            peer = partial(peer_error, name, method)
            row[method] = (
                rmse(np.array(in_parallel(peer, range(args.peer_runs)))) if comparable else "-"
            )
        rows.append(row)
    show("Relative errors with 20,000 calls", rows)


if __name__ == "__main__":
    main()
