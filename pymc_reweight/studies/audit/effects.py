"""What one alternative does to each quantity."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from ...arrays import AllWeightsZero, Array
from ...results.errors import WeightedSample
from ...results.report import column_blocks, labels_of
from ...retarget.effort import Effort
from ...retarget.problem import Problem
from ..study import Answer, Study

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
_ONE_SD = stats.norm.cdf([-1, 0, 1])


def _spread(variables: Mapping[str, Any], sample: WeightedSample) -> Array:
    """The median of each row, and half the width of its central 68%."""
    low, middle, high = np.hstack([sample.quantiles(x, _ONE_SD) for x in column_blocks(variables)])
    return np.array([middle, (high - low) / 2])


def _blocks(variables: Mapping[str, Any]) -> Iterator[tuple[slice, Array]]:
    """Each block of draws, after the rows that its columns have in a summary."""
    start = 0
    for x in column_blocks(variables):
        yield slice(start, start + x.shape[1]), x
        start += x.shape[1]


def _has_tied_ends(study: Study) -> Array:
    """Which rows have many equal draws at both ends of their interval, as a rounded value has."""
    ends, found = study.before[["ci_lower", "ci_upper"]].values.T, []
    for own, x in _blocks(study.variables):
        ties = [(x == end[own]).sum(axis=0) for end in ends]
        found.append(np.minimum(*ties) > 1 + _TIED_SHARE * len(x))
    return np.concatenate(found)


def units_of(study: Study) -> pd.DataFrame:
    """What each row's shifts are measured from, and in."""
    median, spread = _spread(study.variables, study.sample)
    whole = labels_of({name: x for name, x in study.variables.items() if x.dtype.kind in "biu"})
    rows = study.before.index
    is_stepped = rows.isin(whole) | _has_tied_ends(study)
    return study.before.assign(
        median=median, spread=spread, is_stepped=is_stepped, is_event=rows.isin(study.probabilities)
    )


def unanswered(rows: pd.Index, reason: str) -> pd.DataFrame:
    blank = {"method": "none", "reliable": False, "advice": reason, "unchecked": ""}
    return pd.DataFrame(dict.fromkeys(_NUMBERS, np.nan) | blank, rows)


def effects_of(study: Study, old: pd.DataFrame, problem: Problem, effort: Effort) -> pd.DataFrame:
    try:
        found = study.answer(problem, effort)
    except AllWeightsZero as failure:
        return unanswered(old.index, str(failure))
    new, verdict = found.table, found.outcome.as_comparison().weighting.diagnostics
    old = old if found.paired else old.reindex(new.index)
    with np.errstate(all="ignore"):
        shift, error, median, change_error = _shifts(study, old, found)
        widths = [table["ci_upper"] - table["ci_lower"] for table in (new, old)]
        change = (widths[0] / widths[1] - 1).where(~old["is_stepped"] & (old["spread"] > 0))
    columns = {
        **new[["mean", "mcse_mean"]],
        "mcse_change": change_error,
        **new[["ci_lower", "ci_upper"]],
        "old_median": old["median"].where(median.notna()),
        "median": median,
        "shift": shift,
        "mcse_shift": error,
        "interval_change": change,
        "mcse_interval": _interval_errors(study, found, change).where(change.notna()),
        **{key: getattr(verdict, key) for key in ("ess", "method", "reliable", "advice")},
        "unchecked": " ".join(verdict.unchecked),
    }
    return pd.DataFrame(columns, new.index)


def _interval_errors(study: Study, found: Answer, change: pd.Series) -> pd.Series:
    """The error of log(1 + `change`), the log ratio of two intervals' widths.

    For a normal it is about 1 / sqrt(ESS). An end in a long tail, or one that rests on a few heavy
    draws, errs far more. That is measured where the change could matter.
    """
    ess = found.outcome.weighting.diagnostics.ess
    least = 1 / np.sqrt(found.table["ess_mean"].fillna(ess).clip(upper=ess))
    if (rows := change.index[change.abs() > _NEGLIGIBLE_CHANGE]).empty:
        return least
    levels = study.interval.levels
    errors = _width_errors(found.variables, found.sample, found.table, rows, levels)
    if not found.paired:
        old = _width_errors(study.variables, study.sample, study.before, rows, levels)
        errors = np.hypot(errors, old.reindex(errors.index))
    return np.fmax(least, errors)


def _width_errors(
    variables: Mapping[str, Any],
    sample: WeightedSample,
    table: pd.DataFrame,
    rows: pd.Index,
    levels: Array,
) -> pd.Series:
    """Relative errors for `rows` of the variables' summary `table`, and 0 for the others."""
    is_wanted, errors = table.index.isin(rows), np.zeros(len(table))
    for own, x in _blocks(variables):
        if len(columns := np.flatnonzero(is_wanted[own])):
            errors[own.start + columns] = np.hypot(
                *sample.quantiles_with_errors(x[:, columns], levels)[1]
            )
    widths = table["ci_upper"] - table["ci_lower"]
    return errors / widths.where(widths > 0)


def _shifts(study: Study, old: pd.DataFrame, found: Answer) -> tuple[pd.Series, ...]:
    """Each row's shift in old sds, its error, any new median, and the error in its own units.

    Where a mean may not exist, the median and a robust sd take the place of the mean and the sd.
    """
    new, sample = found.table, found.sample
    is_event = old["is_event"].eq(True)
    # A probability moves as far as the mean of a normal variable would have to, to change it so.
    new_score, old_score = (
        stats.norm.ppf(x["mean"].clip(_AS_GOOD_AS_SURE, 1 - _AS_GOOD_AS_SURE)) for x in (new, old)
    )
    sd = old["sd"].where(old["sd"] > _ROUNDING * old["mean"].abs(), np.inf)
    shift = ((new["mean"] - old["mean"]) / sd).mask(is_event, new_score - old_score)
    # Each of an event's two scores errs by its probability's error over the density there.
    new_unit, old_unit = (sd.mask(is_event, stats.norm.pdf(z)) for z in (new_score, old_score))
    plain = _errors_of_change(study, old, found, (new_unit / old_unit).where(is_event, 1.0))
    error = np.hypot(plain / new_unit, (shift * old["mcse_sd"] / sd).mask(is_event).fillna(0))
    is_heavy = ((new["heavy_tail"] == 1) | (old["heavy_tail"] == 1)) & (old["spread"] > 0)
    is_heavy &= ~is_event
    medians = pd.Series(np.nan, new.index)
    if is_heavy.any():
        median, spread = _spread(found.variables, sample)
        medians = medians.mask(is_heavy, pd.Series(median, new.index))
        ess = found.outcome.weighting.diagnostics.ess
        shift = shift.mask(is_heavy, (median - old["median"]) / old["spread"])
        error = error.mask(is_heavy, np.sqrt(np.pi / 2 / ess) * spread / old["spread"])
    return shift, error, medians, plain


def _errors_of_change(
    study: Study, old: pd.DataFrame, found: Answer, factors: pd.Series
) -> pd.Series:
    """The error of each row's new mean less its factor times the old."""
    if not found.paired or found.sample.replicates is not None:
        return np.hypot(found.table["mcse_mean"], factors * old["mcse_mean"])
    errors = [
        study.paired_error(np.nan_to_num(x), found.sample, factors.to_numpy()[own])
        for own, x in _blocks(found.variables)
    ]
    return pd.Series(np.concatenate(errors), found.table.index)
