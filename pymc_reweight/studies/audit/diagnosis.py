"""From what the alternatives did to each quantity, to a diagnosis."""

import numpy as np
import pandas as pd

from .alternatives import HEAVY_EFFECTS
from .decisions import CLOSE
from .standing import Standing

ROBUST, CONFLICT, DOMINATES, UNDECIDED = "robust", "conflict", "prior dominates", "undecided"
SENSITIVE = "sensitive"
MATTERS = (CONFLICT, DOMINATES, SENSITIVE)
# A prior matters if an alternative moves a mean by this many sds, or changes an interval's width by
# this factor. The usual alternatives do so once it gives a quarter to a half of the information.
SHIFT_LIMIT, WIDTH_LIMIT = 0.5, 1.25
# Data that would disagree this seldom with a right prior, at 3 sds, are in conflict with it. Then
# half the shift is worth reporting.
_CONFLICT = 0.003
# Where the data give most of the information, a prior that matters must be pulling against them.
_TENSION, _MOST_INFORMATION = 0.05, 0.5
# Data that agree with a prior cannot move a mean by this many sds when it is relaxed.
_ESCAPE = 3.0
# With a larger error, in sds, a shift that is within two errors of its limit decides nothing.
_NOISY = 0.15


def diagnosed(trials: pd.DataFrame, standing: Standing, own_rows: list[str]) -> pd.DataFrame:
    """A row for each quantity, from the `trials` of one prior, by (alternative, quantity).

    `own_rows` name the prior's own elements, in the order of `standing`.
    """
    rows = []
    for quantity, tried in trials.groupby(level="quantity", sort=False):
        tried = tried.droplevel("quantity")
        usable = tried[tried["reliable"]] if tried["reliable"].any() else tried
        # Each counts by what is beyond its own noise, or the noisiest would win.
        worst = usable.loc[
            (usable["shift"].abs() - usable["mcse_shift"].fillna(0)).fillna(-1).idxmax()
        ]
        if flips := bool(usable["flips"].any()):
            worst = usable.loc[usable["margin"].idxmin()]
        factors, errors = _width_factor(usable), usable["mcse_interval"]
        # A noisy change must pass its limit by two errors, as a noisy shift must.
        widths = factors - errors.where(errors <= _NOISY, 2 * errors)
        widest = usable.loc[widths.fillna(-1).idxmax()]
        surprise, share = standing.surprise, float(standing.shares.max())
        if quantity in own_rows and not standing.surprise < _CONFLICT:
            share = float(standing.shares[own_rows.index(quantity)])
        if worst.name.startswith(HEAVY_EFFECTS):
            # How this prior stands to the data says nothing of the effects' tails.
            surprise = share = np.nan
        diagnosis = _diagnosis(worst, flips or widths.max() > np.log(WIDTH_LIMIT), surprise, share)
        is_reliable = bool(tried["reliable"].all())
        is_open = not is_reliable or (factors - errors).max() > np.log(WIDTH_LIMIT)
        if not worst["reliable"] or (diagnosis == ROBUST and is_open):
            diagnosis = UNDECIDED
        rows.append(
            {
                "quantity": quantity,
                "diagnosis": diagnosis,
                "shift": worst["shift"],
                "mcse_shift": worst["mcse_shift"],
                "alternative": worst.name,
                "new_mean": worst["mean"],
                "old_median": worst["old_median"],
                "new_median": worst["median"],
                "interval_change": widest["interval_change"],
                "interval_alternative": widest.name,
                "flips": flips,
                "close_call": _is_close_call(usable, _shift_limit(surprise)),
                "prior_share": share,
                "reliable": is_reliable,
            }
        )
    return pd.DataFrame(rows).set_index("quantity")


def centre_of(row: pd.Series) -> str:
    """What the shift in a row of the audit's table is a change of."""
    return "mean" if np.isnan(row["new_median"]) else "median"


def _width_factor(table: pd.DataFrame) -> pd.Series:
    """The log of the factor by which each interval grew or shrank. One may shrink to a point."""
    with np.errstate(divide="ignore"):
        return np.log1p(table["interval_change"]).abs()


def _shift_limit(surprise: float) -> float:
    return SHIFT_LIMIT / 2 if surprise < _CONFLICT else SHIFT_LIMIT


def _is_close_call(tried: pd.DataFrame, limit: float) -> bool:
    """Whether Monte Carlo error could have put the largest effect on the limit's other side."""
    widths = _width_factor(tried) - np.log(WIDTH_LIMIT)
    scores = (tried["shift"].abs() - limit) / tried["mcse_shift"], widths / tried["mcse_interval"]
    return bool(abs(pd.concat(scores).max()) < CLOSE or abs(tried["margin"].min()) < CLOSE)


def _diagnosis(worst: pd.Series, matters: bool, surprise: float, share: float) -> str:
    """`matters` says that the prior does so already, whatever the shift."""
    shift, error = abs(worst["shift"]), worst["mcse_shift"]
    limit = _shift_limit(surprise)
    if not matters and (np.isnan(shift) or (error > _NOISY and abs(shift - limit) < 2 * error)):
        return UNDECIDED
    if not matters and shift - np.nan_to_num(error) < limit:
        return ROBUST
    pulls = surprise < _CONFLICT or (
        surprise < _TENSION and (share < _MOST_INFORMATION or shift > _ESCAPE)
    )
    return CONFLICT if pulls else DOMINATES if share >= _MOST_INFORMATION else SENSITIVE


def severity(table: pd.DataFrame) -> pd.Series:
    """How far each row is towards its limits, where 1 is at one of them."""
    widths = _width_factor(table) / np.log(WIDTH_LIMIT)
    shifts = table["shift"].abs() / SHIFT_LIMIT
    # One that is within two errors of none shows only that it may pass the limit.
    is_noise = table["shift"].abs() < CLOSE * table["mcse_shift"]
    return np.fmax(shifts.mask(is_noise, shifts.clip(upper=1)), widths).fillna(0)
