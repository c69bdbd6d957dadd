"""From what the alternatives did to each quantity, to a diagnosis."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Array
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
    found, quantities = _Grid.of(trials), trials.index.get_level_values("quantity").unique()
    is_reliable = np.all(found["reliable"] != 0, axis=0)
    # Where no alternative is reliable, all stand for the prior.
    usable = np.where((found["reliable"] == 1).any(axis=0), found["reliable"] == 1, found.exists)
    found = found.only(usable)
    flips = (found["flips"] == 1).any(axis=0)
    # Each counts by what is beyond its own noise, or the noisiest would win.
    shifts = np.abs(found["shift"]) - np.nan_to_num(found["mcse_shift"])
    worst = found.best(np.where(flips, -found["margin"], np.nan_to_num(shifts, nan=-1)))
    factors, errors = _width_factor(found), found["mcse_interval"]
    # A noisy change must pass its limit by two errors, as a noisy shift must.
    widths = factors - np.where(errors <= _NOISY, errors, 2 * errors)
    widest = found.best(np.nan_to_num(widths, nan=-1))
    surprise = np.full(len(quantities), standing.surprise)
    share = np.full(len(quantities), standing.shares.max())
    if own_rows and not standing.surprise < _CONFLICT:
        own = pd.Index(own_rows).get_indexer(quantities)
        share = np.where(own < 0, share, standing.shares[own])
    # How this prior stands to the data says nothing of the effects' tails.
    is_of_tails = worst["alternative"].str.startswith(HEAVY_EFFECTS).to_numpy()
    surprise[is_of_tails] = share[is_of_tails] = np.nan
    matters = flips | (_highest(widths) > np.log(WIDTH_LIMIT))
    diagnosis = _diagnoses(worst, matters, surprise, share)
    is_open = ~is_reliable | (_highest(factors - errors) > np.log(WIDTH_LIMIT))
    is_undecided = ~worst["reliable"].to_numpy(bool) | ((diagnosis == ROBUST) & is_open)
    columns = {
        "diagnosis": np.where(is_undecided, UNDECIDED, diagnosis),
        "shift": worst["shift"],
        "mcse_shift": worst["mcse_shift"],
        "alternative": worst["alternative"],
        "new_mean": worst["mean"],
        "old_median": worst["old_median"],
        "new_median": worst["median"],
        "interval_change": widest["interval_change"],
        "interval_alternative": widest["alternative"],
        "flips": flips,
        "close_call": _are_close_calls(found, _shift_limit(surprise)),
        "prior_share": share,
        "reliable": is_reliable,
    }
    return pd.DataFrame(columns).set_axis(quantities.rename("quantity"))


@dataclass(frozen=True)
class _Grid:
    """The `rows` of `trials` by (alternative, quantity). -1 stands for none, and reads as NaN."""

    trials: pd.DataFrame
    rows: Array

    @classmethod
    def of(cls, trials: pd.DataFrame) -> "_Grid":
        places = tuple(pd.factorize(trials.index.get_level_values(k))[0] for k in (0, 1))
        rows = np.full([x.max() + 1 for x in places], -1)
        rows[places] = np.arange(len(trials))
        return cls(trials.reset_index(), rows)

    @property
    def exists(self) -> Array:
        return self.rows >= 0

    def __getitem__(self, column: str) -> Array:
        return np.append(self.trials[column].to_numpy(float), np.nan)[self.rows]

    def only(self, kept: Array) -> "_Grid":
        return _Grid(self.trials, np.where(kept, self.rows, -1))

    def best(self, scores: Array) -> pd.DataFrame:
        """For each quantity, the trial with the highest score."""
        scores = np.where(self.exists, np.nan_to_num(scores, nan=-1e300), -np.inf)
        chosen = np.take_along_axis(self.rows, scores.argmax(axis=0)[None], axis=0)[0]
        return self.trials.iloc[chosen].reset_index(drop=True)


def _highest(scores: Array) -> Array:
    return np.fmax.reduce(scores, axis=0)


def centre_of(row: pd.Series) -> str:
    """What the shift in a row of the audit's table is a change of."""
    return "mean" if np.isnan(row["new_median"]) else "median"


def _width_factor(table: "pd.DataFrame | _Grid") -> Any:
    """The log of the factor by which each interval grew or shrank. One may shrink to a point."""
    with np.errstate(divide="ignore"):
        return np.abs(np.log1p(table["interval_change"]))


def _shift_limit(surprise: Array) -> Array:
    return np.where(surprise < _CONFLICT, SHIFT_LIMIT / 2, SHIFT_LIMIT)


def _are_close_calls(tried: _Grid, limit: Array) -> Array:
    """Whether Monte Carlo error could have put the largest effect on the limit's other side."""
    with np.errstate(all="ignore"):
        shifts = (np.abs(tried["shift"]) - limit) / tried["mcse_shift"]
        widths = (_width_factor(tried) - np.log(WIDTH_LIMIT)) / tried["mcse_interval"]
    nearest = _highest(np.vstack([shifts, widths])), _highest(-tried["margin"])
    return np.logical_or(*(np.abs(nearest) < CLOSE))


def _diagnoses(worst: pd.DataFrame, matters: Array, surprise: Array, share: Array) -> Array:
    """`matters` says that the prior does so already, whatever the shift."""
    shift, error = np.abs(worst["shift"].to_numpy(float)), worst["mcse_shift"].to_numpy(float)
    limit = _shift_limit(surprise)
    is_noisy = np.isnan(shift) | ((error > _NOISY) & (np.abs(shift - limit) < 2 * error))
    is_tense = (surprise < _TENSION) & ((share < _MOST_INFORMATION) | (shift > _ESCAPE))
    cases = {
        UNDECIDED: ~matters & is_noisy,
        ROBUST: ~matters & (shift - np.nan_to_num(error) < limit),
        CONFLICT: (surprise < _CONFLICT) | is_tense,
        DOMINATES: share >= _MOST_INFORMATION,
    }
    return np.select(list(cases.values()), list(cases), SENSITIVE)


def severity(table: pd.DataFrame) -> pd.Series:
    """How far each row is towards its limits, where 1 is at one of them."""
    widths = _width_factor(table) / np.log(WIDTH_LIMIT)
    shifts = table["shift"].abs() / SHIFT_LIMIT
    # One that is within two errors of none shows only that it may pass the limit.
    is_noise = table["shift"].abs() < CLOSE * table["mcse_shift"]
    return np.fmax(shifts.mask(is_noise, shifts.clip(upper=1)), widths).fillna(0)
