"""The table of `sensitivity`: each answer beside the fit's own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..reporting import warn
from ..results.divergence import cumulative_jensen_shannon
from ..results.report import column_blocks, labels_of
from .study import Answer, Study

_NO_MEAN = "This quantity has no mean that can be trusted. Report its interval."


def joined(study: Study, labels: Sequence[Any], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """One table of those for each label. Warns if any is unreliable."""
    repeated = np.repeat(pd.Index(list(labels), tupleize_cols=False), [len(t) for t in tables])
    table = pd.concat(tables)
    table.index = pd.MultiIndex.from_arrays([repeated, table.index], names=["label", "parameter"])
    table.attrs["dims"] = {name: list(v.dims[2:]) for name, v in study.variables.items()}
    table.attrs["probabilities"] = study.probabilities
    if failed := [
        (label, t["advice"][~t["reliable"]].iloc[0])
        for label, t in zip(labels, tables)
        if not t["reliable"].all()
    ]:
        names = ", ".join(repr(label) for label, _ in failed)
        warn(f"The answers for {names} are not reliable. For {failed[0][0]!r}: {failed[0][1]}")
    return table


def compared(study: Study, found: Answer, log_bayes_factor: float) -> pd.DataFrame:
    table, sample, diagnostics = found.table, found.sample, found.outcome.weighting.diagnostics
    before = study.before if found.paired else study.before.reindex(table.index)
    trusted = diagnostics.reliable
    if lacks_baseline := trusted and bool(found.outcome.old_faults):
        before = before * np.nan
    distances, errors = (np.nan, np.nan) if lacks_baseline else _distances(study, found)
    unit = before["sd"].where(before["sd"] > 0)
    if not found.paired or sample.replicates is not None or sample.controls is not None:
        errors = np.hypot(table["mcse_mean"], before["mcse_mean"])
    shift = (table["mean"] - before["mean"]) / unit
    errors = np.hypot(errors, shift * before["mcse_sd"]) / unit
    quantities = labels_of({name: found.variables[name] for name in study.selection[2] or ()})
    lacks_error = table.index.isin(quantities) & table["mcse_mean"].isna().to_numpy()
    columns = {
        **{f"old_{key}": before[key] for key in ("mean", "ci_lower", "ci_upper")},
        "shift": shift,
        "mcse_shift": errors.where(table["mcse_mean"].notna()),
        "cjs": distances,
        "log_bayes_factor": log_bayes_factor,
        **{key: getattr(diagnostics, key) for key in ("method", "ess", "pareto_k")},
        "reliable": trusted & ~lacks_error,
        "advice": np.where(trusted & lacks_error, _NO_MEAN, diagnostics.advice),
        "unchecked": " ".join(diagnostics.unchecked),
    }
    return pd.concat([table, pd.DataFrame(columns, table.index)], axis=1)


def _distances(study: Study, found: Answer) -> tuple[Any, Any]:
    """Distances, and for paired draws the error of the change in the mean."""
    old, sample, distances = study.sample, found.sample, []
    if not found.table.index.equals(study.before.index):
        return np.nan, np.nan
    for x, y in zip(column_blocks(study.variables), column_blocks(found.variables)):
        x, y = np.nan_to_num(old.live(x)), np.nan_to_num(sample.live(y))
        if found.paired:
            distances.append(cumulative_jensen_shannon(x, old.weights, sample.weights))
        else:
            none = np.zeros(len(x))
            pair = np.concatenate([old.weights, none]), np.concatenate([none, sample.weights])
            distances.append(cumulative_jensen_shannon(np.vstack([x, y]), *pair))
    return np.concatenate(distances), study.paired_errors(sample) if found.paired else np.nan
