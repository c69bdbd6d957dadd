"""Does `audit_priors` name a planted fault, and what does it cost beside a refit?

    python -m benchmarks.audit planted [--runs 216] [--first-seed 0]
    python -m benchmarks.audit cost POSTERIORDB [--fits FOLDER]

The peer is ArviZ's `psense_summary`. It is called once for each prior, so that it too can name one.
"""

import argparse
import json
import logging
import tempfile
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from arviz_stats import psense_summary

import pymc_reweight as pmr
from pymc_reweight.io.container import container_like, groups_of
from pymc_reweight.model.graph import ModelGraph

from .common import in_fresh_process, in_parallel, processor_time, show
from .planted import TEMPLATES, Planted, planted
from .refit import BUILDERS, fit_and_refit, loaded


def alarms(table: pd.DataFrame) -> dict[str, str]:
    """The worst diagnosis of each prior that is not robust."""
    found = {}
    for kind in ("undecided", "sensitive", "prior dominates", "conflict"):
        found |= dict.fromkeys(table.index[table["diagnosis"] == kind].unique("prior"), kind)
    return found


def with_log_densities(case: Planted) -> Any:
    graph, draws = ModelGraph(case.model), groups_of(case.fit)["posterior"]
    values = {name: x.values.reshape(-1, *x.shape[2:]) for name, x in draws.items()}

    def logs(names: Any) -> Any:
        found = {name: graph.log_density([name])(values)[0] for name in names}
        shaped = {n: (("chain", "draw"), x.reshape(draws["a"].shape)) for n, x in found.items()}
        return draws[["a"]].drop_vars("a").assign(shaped)

    groups = {"posterior": draws, "log_prior": logs(graph.free), "log_likelihood": logs(["y"])}
    return container_like(None, groups)


def peer_alarms(case: Planted) -> tuple[dict[str, str], bool]:
    """By prior; and whether its default call flags the standard normals."""
    fit, names, found = with_log_densities(case), list(TEMPLATES[case.template].priors), {}
    for name in names:
        said = psense_summary(fit, var_names=name, prior_var_names=name)["diagnosis"].item()
        if "prior" in said:
            found[name] = "conflict" if "conflict" in said else "prior dominates"
    has_offsets = "z" in case.model.named_vars
    offsets = has_offsets and psense_summary(fit, var_names="z")["diagnosis"].str.contains("prior")
    return found, has_offsets and bool(offsets.any())


def one_model(seed: int) -> dict[str, Any]:
    case = planted(seed)
    logging.disable(logging.WARNING)
    with warnings.catch_warnings(action="ignore"):
        audit = pmr.audit_priors(case.fit, model=case.model, progressbar=False, random_seed=seed)
        ours, (theirs, flags_offsets) = alarms(audit.table), peer_alarms(case)
    expected = {case.prior: case.kind} if case.prior else {}
    if ours != expected:
        print(f"Seed {seed}, {case.template}: expected {expected}, found {ours}", flush=True)
    return {
        "planted": case.kind,
        "audit right": ours == expected,
        "psense_summary right": theirs == expected,
        "audit flags z": "z" in ours,
        "psense_summary flags z": flags_offsets,
        "has z": "z" in case.model.named_vars,
    }


def planted_study(seeds: range) -> None:
    table = pd.DataFrame(in_parallel(one_model, seeds))
    right = ["audit right", "psense_summary right"]
    groups = [*table.groupby("planted"), ("all", table)]
    show(
        "The planted prior and its diagnosis, and no other alarm",
        [{"planted": kind, "models": len(rows), **rows[right].mean()} for kind, rows in groups],
    )
    flags = table.loc[table["has z"], ["audit flags z", "psense_summary flags z"]]
    show("Non-centred models", [{"models": len(flags), **flags.mean()}])


def timed_audit(name: str, folder: Path, fits: Path) -> dict[str, Any]:
    model, fit = BUILDERS[name](folder).model, loaded(fits / f"{name}.nc")
    audit, seconds = processor_time(
        pmr.audit_priors, fit, model=model, progressbar=False, random_seed=0
    )
    print(audit, flush=True)
    return {
        "priors": len(audit.table.index.unique("prior")),
        "alternatives": len(audit.trials.index.droplevel("quantity").unique()),
        "reliable": audit.reliable,
        "seconds": seconds,
    }


def cost_study(names: list[str], folder: Path, fits: Path) -> None:
    rows = []
    for name in names:
        if not (path := fits / f"{name}_refit.json").exists():
            in_fresh_process(fit_and_refit, name, folder, fits)
        ours, peer = in_fresh_process(timed_audit, name, folder, fits), json.loads(path.read_text())
        share = ours["seconds"] / peer["seconds"]
        rows.append({"case": name, **ours, "refit's seconds": peer["seconds"], "refits": share})
    show("The whole audit, in processor seconds", rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["planted", "cost"])
    parser.add_argument("posteriordb", type=Path, nargs="?")
    parser.add_argument("--runs", type=int, default=216)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--cases", nargs="+", choices=BUILDERS, default=["election", "media_mix"])
    parser.add_argument("--fits", type=Path, help="keep the fits, and the refits' times, here")
    args = parser.parse_args()
    if args.study == "planted":
        planted_study(range(args.first_seed, args.first_seed + args.runs))
        return
    with tempfile.TemporaryDirectory() as scratch:
        cost_study(args.cases, args.posteriordb, args.fits or Path(scratch))


if __name__ == "__main__":
    main()
