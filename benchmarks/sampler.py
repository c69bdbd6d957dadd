"""`sample_importance` on the corpus, with no pilot, beside nutpie and pymc-extras' Pathfinder.

    python -m benchmarks.sampler POSTERIORDB CACHE [--models NAME ...] [--seed 0]

Each model has its mild change of prior, so that the long refits of `applied` are the truth. It gets
a process of its own on one core, and each sampler has a run to warm its caches. An answer is far
off if any mean is beyond both 0.1 sd and 4 MCSE of the two sides.
"""

import logging
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_reweight as pmr
from pymc_reweight.demo import small_trial
from pymc_reweight.io.source import Draws
from pymc_reweight.model.fit import Fit
from pymc_reweight.model.graph import ModelGraph
from pymc_reweight.sampling.target import (
    best_proposal,
    centred_posterior,
    dimension_of,
    equally_weighted,
)

from .applied import fitted, parser_for, prepare, table_of
from .common import in_parallel, processor_time, show
from .corpus import MODELS

SMALL, LARGE = 30, 300


def errors(table: pd.DataFrame, truth: pd.DataFrame) -> tuple[float, bool]:
    """The worst miss of a mean in sds, and whether any is far off."""
    table, truth = table.align(truth[truth["sd"] > 1e-9], "inner", axis=0)
    miss = (table["mean"] - truth["mean"]).abs()
    z = miss / np.hypot(table["mcse_mean"], truth["mcse_mean"])
    return (miss / truth["sd"]).max(), bool(((miss > 0.1 * truth["sd"]) & (z > 4)).any())


def pathfinder(model: Any, seed: int) -> Any:
    import pymc_extras as pmx

    options = {"random_seed": seed, "progressbar": False, "num_draws": 4000, "parallel": False}
    return pmx.fit(method="pathfinder", model=model, **options)


def projections(model: Any, result: Any, rng: np.random.Generator) -> dict[str, float]:
    """The share of ESS under three ranks, each from the same 1,000 posterior draws."""
    fit = Fit(Draws.read(result), model)
    density = centred_posterior(fit.graph, fit.values(fit.graph.free), np.ones(fit.draws.count))
    x = rng.permutation(equally_weighted(fit, density, rng)[0])[:1000]
    even, held_out, shares = np.full(1000, 1 / 1000), np.arange(1000) >= 800, {}
    for name, rank in (("auto", "auto"), ("diagonal", 0), ("full", "full")):
        proposal = best_proposal(density, x, even, held_out, rank, rng)
        logs = density(y := proposal.sample(4000, rng))[:, 0] - proposal.logpdf(y)
        shares[name] = pmr.weights.psis(logs).ess / len(y)
    return shares


def one_model(folder: Path, cache: Path, seed: int, name: str) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    logging.disable(logging.ERROR)
    prepare(folder, cache, name)
    case, truth = MODELS[name](folder), pd.read_csv(cache / f"{name}_mild.csv", index_col=0)
    model, options = pmr.with_priors(case.model, case.mild), {"progressbar": False}
    plain = model.backend.model if hasattr(model, "formula") else model
    fitted(model, draws=10, tune=10)
    refit, refit_seconds = processor_time(fitted, model, random_seed=seed)
    pmr.sample_importance(model=small_trial()[0], **options)
    result, seconds = processor_time(
        pmr.sample_importance, model=model, random_seed=seed, **options
    )
    ours, verdict = table_of(result), pmr.diagnose(result)
    rates = ours["ess_mean"].min() / seconds, table_of(refit)["ess_mean"].min() / refit_seconds
    worst, is_far = errors(ours, truth)
    row = {"model": name, "parameters": dimension_of(ModelGraph(plain))}
    row |= {"method": verdict.method, "reliable": verdict.reliable, "far off": is_far}
    row |= {"worst mean, sd": worst, "seconds": seconds, "ESS/s": rates[0], "nutpie's": rates[1]}
    row |= {"gain": rates[0] / rates[1]}
    try:
        pathfinder(plain, seed)
        found, row["Pathfinder's seconds"] = processor_time(pathfinder, plain, seed)
        row["its worst mean, sd"] = errors(table_of(found), truth)[0]
    except Exception as error:
        print(f"Pathfinder failed on {name}: {error!r:.100}", flush=True)
    if plain is model:
        row |= projections(model, result, np.random.default_rng(seed))
    return row


def main() -> None:
    args = parser_for(__doc__, MODELS).parse_args()
    args.cache.mkdir(parents=True, exist_ok=True)
    rows = in_parallel(partial(one_model, args.posteriordb, args.cache, args.seed), args.models)
    table = pd.DataFrame(rows).sort_values("parameters")
    show("The corpus", table.to_dict("records"))
    sizes = pd.cut(table["parameters"], [0, SMALL, LARGE, np.inf])
    columns = ["seconds", "gain", "Pathfinder's seconds", "its worst mean, sd", "worst mean, sd"]
    show(
        "Medians",
        [
            {"parameters": size, "models": len(part), "least gain": part["gain"].min()}
            | dict(part[[*columns, "auto", "diagonal", "full"]].median())
            for size, part in table.groupby(sizes, observed=True)
        ],
    )


if __name__ == "__main__":
    main()
