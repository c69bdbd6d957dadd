"""Cross-validation, added rows and many data sets, each beside nutpie's warm refit.

    python -m benchmarks.leaving_out POSTERIORDB [--parts folds rows outcomes] [--seed 0]

Times are processor seconds. The truth of each fold is its exact score, by quadrature, which is what
a refit without its rows would estimate.
"""

import argparse
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special, stats

import pymc_reweight as pmr
from tests.retarget.other_models import Counts, Mixed

from .applied import table_of
from .cases import read
from .common import in_parallel, processor_time, show
from .refit import sample
from .sampler import errors
from .slow_cases import big_gp, election, kalman, lotka

QUIET = {"progressbar": False}


def warm_refit(model: Any, seed: int, **options: Any) -> tuple[Any, float]:
    sample(model, cores=1, draws=10, tune=10, **options)
    return processor_time(sample, model, cores=1, random_seed=seed, **options)


def radon(folder: Path, rng: np.random.Generator) -> Mixed:
    data = read(folder, "radon_mn")
    table = {"x1": data["floor_measure"], "y": data["log_radon"], "group": data["county_idx"]}
    return Mixed(pd.DataFrame(table).assign(one=1.0), is_centred=False)


def wide(folder: Path, rng: np.random.Generator) -> Mixed:
    """100 rows, 40 coefficients and noise with heavy tails, under a normal likelihood."""
    table = pd.DataFrame(rng.normal(size=(100, 40)) * rng.gamma(4, 0.25, (100, 1))).add_prefix("x")
    y = table @ rng.normal(size=40) + rng.standard_t(4, 100)
    return Mixed(table.assign(y=y, group=0), tuple(table), is_centred=False, tau=1e-3)


def counts(folder: Path, rng: np.random.Generator) -> Counts:
    """A Poisson regression of 100 counts that are far more dispersed than that."""
    x = rng.normal(size=100)
    return Counts(x, rng.poisson(np.exp(3.5 + 0.5 * x) * rng.gamma(0.5, 2, 100)))


def series(folder: Path, rng: np.random.Generator) -> Mixed:
    """An autoregression of order 4, over 80 steps."""
    y = np.zeros(84)
    for t in range(4, 84):
        y[t] = 0.9 * y[t - 1] - 0.3 * y[t - 2] + rng.normal()
    table = pd.DataFrame({f"lag{k}": y[4 - k : -k] for k in range(1, 5)}).assign(one=1.0)
    return Mixed(table.assign(y=y[4:], group=0), tuple(table), is_centred=False, tau=1e-3)


def log_evidence(case: Any, rows: np.ndarray) -> float:
    if isinstance(case, Counts):
        return replace(case, x=case.x[rows], y=case.y[rows]).truth(points=60)[1]
    return case.rows(rows).truth(points=30)[1]


def exact_scores(case: Any, groups: np.ndarray, first: int | None) -> np.ndarray:
    evidences = partial(in_parallel, partial(log_evidence, case))
    if first is not None:
        return np.diff(evidences([groups < t for t in range(first, len(groups) + 1)]))
    whole, *others = evidences([groups != g for g in [-1, *np.unique(groups)]])
    return whole - np.array(others)


def arviz_scores(fit: Any, model: Any, groups: np.ndarray) -> Iterator[tuple[str, Any, float]]:
    logs = pm.compute_log_likelihood(fit, model=model, extend_inferencedata=False, **QUIET)
    by_group = logs.assign_coords(g=(logs["y"].dims[-1], groups)).groupby("g").sum()
    fit["log_likelihood"] = by_group.transpose("chain", "draw", ...)
    yield "az.loo", *processor_time(az.loo, fit, pointwise=True)
    if len(np.unique(groups)) == len(groups):
        fit["log_likelihood"] = logs
        options = {"pointwise": True, "moment_match": True, "model": model}
        az.loo(fit, **options)
        yield "moment matching", *processor_time(az.loo, fit, **options)


def folds(folder: Path, seed: int) -> None:
    rows, rng = [], np.random.default_rng(seed)
    for build, options in [
        (radon, {"group_by": "group"}),
        (wide, {}),
        (counts, {}),
        (series, {"min_observations": 30}),
    ]:
        case, first = build(folder, rng), options.get("min_observations")
        groups = case.data["g"] if build is radon else np.arange(len(case.data["seen"]))
        exact, model = exact_scores(case, groups, first), case.model()
        fit, unit = warm_refit(model, seed)
        options |= {"model": model, "random_seed": seed, **QUIET}
        found = [("cross_validate", *processor_time(pmr.cross_validate, fit, **options))]
        for method, result, seconds in found + (
            [] if first else [*arviz_scores(fit, model, groups)]
        ):
            miss, failed = np.abs(result.elpd_i.values - exact), result.pareto_k.values > 0.7
            row = {"case": build.__name__, "method": method, "folds": len(exact)}
            row |= {"flagged": failed.sum(), "worst miss": miss.max()}
            row |= {
                "worst not flagged": miss[~failed].max(),
                "total miss": result.elpd - exact.sum(),
            }
            if method == "cross_validate":
                row["by chains"] = str((result.folds["method"] == "chains").sum())
                row["within 2 MCSE"] = np.mean(miss <= 2 * result.mcse_i.values)
            rows.append(row | {"seconds": seconds, "refits": seconds / unit})
    show("Folds", rows)


def added_rows(folder: Path, seed: int) -> None:
    rows = []
    for build in (lotka, election, big_gp, kalman):
        cases = [build(folder, share) for share in (1 / 1.05, 1.0)]
        old, new = (
            pmr.with_priors(x.model, x.priors) if build is election else x.model for x in cases
        )
        start = {} if cases[0].jitter else {"compile_kwargs": {"jitter_rvs": set()}}
        fit = sample(old, random_seed=seed + 1, **start)
        refit, unit = warm_refit(new, seed, **start)
        options = {"model": old, "random_seed": seed, **QUIET}
        result, seconds = processor_time(pmr.change_model, fit, new, **options)
        verdict, (worst, is_far) = pmr.diagnose(result), errors(table_of(result), table_of(refit))
        row = {"case": build.__name__, "method": verdict.method, "reliable": verdict.reliable}
        row |= {"far off": is_far, "worst mean, sd": worst, "seconds": seconds}
        rows.append(row | {"refit's seconds": unit, "speed-up": unit / seconds})
    show("5% more rows", rows)


def trial(is_borrowing: bool) -> Any:
    """20 treated and 7 controls. The control rate may have a robust mixture prior."""
    with pm.Model() as model:
        parts = pm.Beta.dist(np.array([12.0, 1.0]), np.array([36.0, 1.0]))
        control = (
            pm.Mixture("control", [0.8, 0.2], parts) if is_borrowing else pm.Beta("control", 1, 1)
        )
        rates = pm.math.stack([pm.Beta("treated", 1, 1), control])
        pm.Binomial("y", np.array([20, 7]), rates, observed=pm.Data("seen", np.array([9, 2])))
    return model


def exact_chance(treated: int, control: int, is_borrowing: bool) -> float:
    p = (np.arange(4000) + 0.5) / 4000
    logs = np.log(0.8 * stats.beta.pdf(p, 12, 36) + 0.2) * is_borrowing
    masses = special.softmax(logs + stats.binom.logpmf(control, 7, p))
    return masses @ stats.beta.sf(p, 1 + treated, 21 - treated)


def outcomes(folder: Path, seed: int) -> None:
    rows, grid = [], list(product(range(21), range(8)))
    for is_borrowing in (False, True):
        fit = sample(model := trial(is_borrowing), cores=1, random_seed=seed)
        options = {"model": model, "random_seed": seed, **QUIET}
        models = {x: pmr.with_data(model, {"seen": x}) for x in grid}
        singles = [
            processor_time(pmr.change_model, fit, models[x], **options)[1] for x in grid[::11]
        ]
        better = {"better": lambda d: d["treated"] > d["control"]}
        table, seconds = processor_time(pmr.sensitivity, fit, models, quantities=better, **options)
        found = table.xs("better", level=1)
        miss = np.abs(found["mean"] - [exact_chance(*x, is_borrowing) for x in grid])
        row = {
            "prior": "mixture" if is_borrowing else "uniform",
            "reliable": found["reliable"].sum(),
        }
        row |= {"pooled": (found["method"] == "pooled").sum(), "worst miss": miss.max()}
        row |= {"within 2 MCSE": (miss <= 2 * found["mcse_mean"]).mean()}
        each, single = seconds / len(grid), np.median(singles)
        rows.append(
            row | {"seconds each": each, "one change_model": single, "ratio": each / single}
        )
    show("168 outcomes of a trial", rows)


PARTS = {"folds": folds, "rows": added_rows, "outcomes": outcomes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("posteriordb", type=Path)
    parser.add_argument("--parts", nargs="+", choices=list(PARTS), default=list(PARTS))
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in args.parts:
        PARTS[name](args.posteriordb, args.seed)


if __name__ == "__main__":
    main()
