"""What one alternative does to each quantity."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from ...arrays import AllWeightsZero, Array
from ...results.errors import WeightedSample
from ...results.report import labels_of
from ...retarget.effort import Effort
from ...retarget.problem import Problem
from ..study import Answer, Study, numbered_blocks

# Within this of 0 or 1, a probability supports the same conclusion whatever its digits.
_AS_GOOD_AS_SURE = 0.01
# An interval that changes by less than this is under half way to the audit's limit.
_NEGLIGIBLE_CHANGE = 0.1
# If this share of the draws tie at each end of an interval, its width can only jump, by 4% or more.
_TIED_SHARE = 0.01
# A row whose sd is a smaller share of its mean is a constant, but for rounding, and cannot shift.
_ROUNDING = 1e-12
_NUMBERS = ["mean", "mcse_mean", "mcse_change", "ci_lower", "ci_upper", "old_median", "median"]
_NUMBERS += ["shift", "mcse_shift", "interval_change", "mcse_interval", "ess"]
_ONE_SD = ndtr([-1, 0, 1])

Columns = Mapping[str, Array]


def _spread(variables: Mapping[str, Any], sample: WeightedSample, is_wanted: Array) -> Array:
    """The median of each row that `is_wanted`, and half the width of its central 68%."""
    low, middle, high = found = np.full((3, len(is_wanted)), np.nan)
    for own, x in numbered_blocks(variables):
        if len(columns := np.flatnonzero(is_wanted[own])):
            found[:, own.start + columns] = sample.quantiles(x[:, columns], _ONE_SD)
    return np.array([middle, (high - low) / 2])


def _has_tied_ends(study: Study) -> Array:
    """Which rows have many equal draws at both ends of their interval, as a rounded value has."""
    ends, found = study.before[["ci_lower", "ci_upper"]].values.T, []
    for own, x in numbered_blocks(study.variables):
        ties = [(x == end[own]).sum(axis=0) for end in ends]
        found.append(np.minimum(*ties) > 1 + _TIED_SHARE * len(x))
    return np.concatenate(found)


def units_of(study: Study) -> pd.DataFrame:
    """What each row's shifts are measured from, and in."""
    median, spread = _spread(study.variables, study.sample, np.ones(len(study.before), dtype=bool))
    whole = labels_of({name: x for name, x in study.variables.items() if x.dtype.kind in "biu"})
    rows = study.before.index
    is_stepped = rows.isin(whole) | _has_tied_ends(study)
    return study.before.assign(
        median=median, spread=spread, is_stepped=is_stepped, is_event=rows.isin(study.probabilities)
    )


def unanswered(rows: pd.Index, reason: str) -> pd.DataFrame:
    blank = {"method": "none", "reliable": False, "advice": reason, "unchecked": ""}
    return pd.DataFrame(dict.fromkeys(_NUMBERS, np.nan) | blank, rows)


def effects_of(study: Study, units: pd.DataFrame, problem: Problem, effort: Effort) -> pd.DataFrame:
    try:
        found = study.answer(problem, effort)
    except AllWeightsZero as failure:
        return unanswered(units.index, str(failure))
    rows, verdict = found.table.index, found.outcome.as_comparison().weighting.diagnostics
    # As arrays, since pandas would take longer than all the rest of an answer by weights.
    new, old = (
        dict(zip(table, table.to_numpy(float).T))
        for table in (found.table, units if found.paired else units.reindex(rows))
    )
    with np.errstate(all="ignore"):
        shift, error, median, change_error = _shifts(study, found, new, old)
        change = _width(new) / _width(old) - 1
        change = np.where((old["is_stepped"] == 0) & (old["spread"] > 0), change, np.nan)
        interval_errors = _interval_errors(study, found, new, change)
    columns = {
        **{key: new[key] for key in ("mean", "mcse_mean")},
        "mcse_change": change_error,
        **{key: new[key] for key in ("ci_lower", "ci_upper")},
        "old_median": np.where(np.isnan(median), np.nan, old["median"]),
        "median": median,
        "shift": shift,
        "mcse_shift": error,
        "interval_change": change,
        "mcse_interval": np.where(np.isnan(change), np.nan, interval_errors),
        **{key: getattr(verdict, key) for key in ("ess", "method", "reliable", "advice")},
        "unchecked": " ".join(verdict.unchecked),
    }
    return pd.DataFrame(columns, rows)


def _width(table: Any) -> Any:
    return table["ci_upper"] - table["ci_lower"]


def _interval_errors(study: Study, found: Answer, new: Columns, change: Array) -> Array:
    """The error of log(1 + `change`), the log ratio of two intervals' widths.

    For a normal it is about 1 / sqrt(ESS). An end in a long tail, or one that rests on a few heavy
    draws, errs far more. That is measured where the change could matter.
    """
    least = 1 / np.sqrt(np.fmin(new["ess_mean"], found.outcome.weighting.diagnostics.ess))
    if (rows := found.table.index[np.abs(change) > _NEGLIGIBLE_CHANGE]).empty:
        return least
    levels = study.interval.levels
    errors = _width_errors(found.variables, found.sample, found.table, rows, levels)
    if not found.paired:
        before = replace(study.sample, is_rough=True)
        old = _width_errors(study.variables, before, study.before, rows, levels)
        errors = np.hypot(errors, old.reindex(errors.index))
    return np.fmax(least, errors.to_numpy())


def _width_errors(
    variables: Mapping[str, Any],
    sample: WeightedSample,
    table: pd.DataFrame,
    rows: pd.Index,
    levels: Array,
) -> pd.Series:
    """Relative errors for `rows` of the variables' summary `table`, and 0 for the others."""
    is_wanted, errors = table.index.isin(rows), np.zeros(len(table))
    for own, x in numbered_blocks(variables):
        if len(columns := np.flatnonzero(is_wanted[own])):
            errors[own.start + columns] = np.hypot(
                *sample.quantiles_with_errors(x[:, columns], levels)[1]
            )
    return errors / _width(table).where(_width(table) > 0)


def _shifts(study: Study, found: Answer, new: Columns, old: Columns) -> tuple[Array, ...]:
    """Each row's shift in old sds, its error, any new median, and the error in its own units.

    Where a mean may not exist, the median and a robust sd take the place of the mean and the sd.
    """
    sample, is_event = found.sample, old["is_event"] == 1
    # A probability moves as far as the mean of a normal variable would have to, to change it so.
    scores = ndtri(np.clip([new["mean"], old["mean"]], _AS_GOOD_AS_SURE, 1 - _AS_GOOD_AS_SURE))
    sd = np.where(old["sd"] > _ROUNDING * np.abs(old["mean"]), old["sd"], np.inf)
    shift = np.where(is_event, scores[0] - scores[1], (new["mean"] - old["mean"]) / sd)
    # Each of an event's two scores errs by its probability's error over the density there.
    new_unit, old_unit = np.where(is_event, np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi), sd)
    factors = np.where(is_event, new_unit / old_unit, 1.0)
    if found.paired and sample.replicates is None:
        plain = study.paired_errors(sample, factors)
    else:
        plain = np.hypot(new["mcse_mean"], factors * old["mcse_mean"])
    of_unit = np.nan_to_num(np.where(is_event, 0, shift * old["mcse_sd"] / sd))
    error, median = np.hypot(plain / new_unit, of_unit), np.nan * sd
    is_heavy = ((new["heavy_tail"] == 1) | (old["heavy_tail"] == 1)) & (old["spread"] > 0)
    if (is_heavy := is_heavy & ~is_event).any():
        median, spread = _spread(found.variables, sample, is_heavy)
        ess = found.outcome.weighting.diagnostics.ess
        shift = np.where(is_heavy, (median - old["median"]) / old["spread"], shift)
        error = np.where(is_heavy, np.sqrt(np.pi / 2 / ess) * spread / old["spread"], error)
    return shift, error, median, plain
