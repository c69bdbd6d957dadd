"""An audit's table: what each prior does to each quantity."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...model.parts import Part
from ..study import Study
from .diagnosis import MATTERS, ROBUST, diagnosed, severity
from .information import Worth
from .standing import Standing, local_sensitivities, log_likelihood_of, log_prior_of, standing_of
from .subjects import Hierarchy
from .together import TOGETHER


def table_of(
    study: Study,
    parts: Sequence[Part],
    hierarchies: Sequence[Hierarchy],
    trials: pd.DataFrame,
    rng: np.random.Generator,
) -> pd.DataFrame:
    """By (prior, quantity), with the priors that matter most first."""
    fit, tables, tried = study.fit, {}, trials.index.unique("prior")
    worth = Worth(fit, {name for hierarchy in hierarchies for name in hierarchy.spreads})
    logs = [log_likelihood_of(fit, [part.name for part in parts])]
    parts = [part for part in parts if part.label in tried]
    likelihood, *slopes = local_sensitivities(study, logs + [log_prior_of(fit, x) for x in parts])
    by_prior = {label: rows.droplevel("prior") for label, rows in trials.groupby(level="prior")}

    def rows_of(label: str, standing: Standing, own: list[str], ess: Any, local: Any) -> Any:
        table = diagnosed(by_prior[label], standing, own)
        table.insert(4, "old_mean", study.before["mean"])
        by_element = pd.Series(ess, own or [""], float)
        columns = {
            "prior_ess": by_element.reindex(study.before.index).fillna(by_element.max()),
            "conflict_p": standing.surprise,
            "prior_sensitivity": local,
            "likelihood_sensitivity": likelihood,
        }
        table = table.join(pd.DataFrame(columns, study.before.index))
        return table[[*table.columns.drop("reliable"), "reliable"]]

    for part, local in zip(parts, slopes):
        own = [] if part.name in fit.graph.potentials else part.layout(fit.graph).labels()
        standing = standing_of(fit, part, study.sample.weights, rng)
        tables[part.label] = rows_of(part.label, standing, own, worth.of(part, rng), local)
    ranked = {label: tables[label] for label in sorted(tables, key=lambda x: _rank(tables[x]))}
    if TOGETHER in tried:
        joint = rows_of(TOGETHER, Standing.unknown(), [], np.nan, np.nan)
        # Where one prior matters, so do they all together, and that is no news.
        is_news = not any(table["diagnosis"].isin(MATTERS).any() for table in tables.values())
        margins = by_prior[TOGETHER]["margin"].groupby(level="quantity").min()
        rows = (is_news & (joint["diagnosis"] != ROBUST)) | margins.reindex(joint.index).notna()
        ranked |= {TOGETHER: joint[rows]} if rows.any() else {}
    return pd.concat(ranked, names=["prior", "quantity"])


def _rank(table: pd.DataFrame) -> tuple[Any, ...]:
    found = table["diagnosis"]
    return (
        not table["flips"].any(),
        not found.isin(MATTERS).any(),
        (found == ROBUST).all(),
        -severity(table).max(),
    )
