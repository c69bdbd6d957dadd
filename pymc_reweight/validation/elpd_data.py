"""Scores as ArviZ's `ELPDData`, which is a Series in ArviZ 0.x and a dataclass in 1.x."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array
from ..distributions.layout import Layout
from ..reporting import Findings
from ..results.verdict import PARETO_K_LIMIT
from .scores import Score

_CLASSES = {"loo": "ELPDDataLOO", "loo_kfold": "ELPDDataLOOKFold", "lfo_cv": "ELPDDataLFO"}


def elpd_data(
    scores: Sequence[Score],
    fitted: Array,
    layout: Layout,
    draws: int,
    findings: Findings,
    kind: str,
    **settings: Any,
) -> Any:
    """`fitted` are the same rows' scores under the whole fit. `settings` are those of the kind."""
    table = pd.DataFrame(scores).rename(columns={"fault": "advice"})
    table["advice"] = [" ".join([*findings.faults, x]).strip() for x in table["advice"]]
    table.insert(4, "reliable", table["advice"] == "")
    labels = dict(zip(layout.axis_names, layout.axis_labels))
    index = pd.MultiIndex.from_product(labels.values(), names=list(labels))
    table.index = index.get_level_values(0) if len(labels) == 1 else index

    def pointwise(values: Any, name: str) -> xr.DataArray:
        return xr.DataArray(np.reshape(values, layout.shape), labels, list(labels), name)

    elpd, is_reliable = table["elpd"].to_numpy(), table["reliable"].to_numpy()
    # As after `az.reloo`, a fold that no longer rests on weights has a k of 0.
    shapes = np.where(table["method"] == "chains", 0, np.minimum(table["pareto_k"], PARETO_K_LIMIT))
    found = {
        "elpd": float(elpd.sum()),
        "se": float(np.sqrt(len(elpd) * elpd.var())),
        "p": float((fitted - elpd).sum()),
        "n_samples": draws,
        "n_data_points": len(elpd),
        "warning": not is_reliable.all(),
        "elpd_i": pointwise(elpd, "elpd_i"),
        "pareto_k": pointwise(np.where(is_reliable, shapes, np.inf), "pareto_k"),
        "scale": "log",
        "good_k": PARETO_K_LIMIT,
    }
    own = {
        "mcse_i": pointwise(table["mcse"].to_numpy(), "mcse_i"),
        "reliable": bool(is_reliable.all()),
        "reliable_i": pointwise(is_reliable, "reliable_i"),
        "folds": table,
        "unchecked": findings.unchecked,
    }
    if az.__version__.startswith("0."):
        # Its text and `az.compare` go by the first three entries, and know of no other kind.
        first = {"elpd_loo": found["elpd"], "se": found["se"], "p_loo": found["p"]}
        entries = first | found | {"loo_i": found["elpd_i"]} | own | settings
        return az.ELPDData(data=list(entries.values()), index=list(entries))
    utils = import_module("arviz_stats.utils")
    result = getattr(utils, _CLASSES[kind])(**found, **settings)
    vars(result).update(own)
    return result
