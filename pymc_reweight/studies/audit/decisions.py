"""Whether an alternative takes a conclusion's probability across the level that it needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..study import Study

# In Monte Carlo errors from the level: a close call, and near enough to be worth more draws.
CLOSE, _UNSETTLED = 2.0, 3.0


@dataclass(frozen=True)
class Decisions:
    """`fitted` is the summary of each conclusion under the model's own priors."""

    fitted: pd.DataFrame
    level: float

    @classmethod
    def of(cls, study: Study, conclusions: Mapping[str, Any], level: float) -> "Decisions":
        return cls(study.before.loc[list(conclusions)], level)

    @property
    def names(self) -> list[str]:
        return list(self.fitted.index)

    @property
    def are_met(self) -> pd.Series:
        return self.fitted["mean"] >= self.level

    def ess_wanted(self, count: int) -> float:
        """An ESS that shows a probability nearly as well as the fit does."""
        return float(np.fmin(self.fitted["ess_mean"].min(), count) / 2)

    def rooms(self, trials: pd.DataFrame) -> pd.Series:
        """How far each probability is from the level. It is negative once it has crossed."""
        signs = (2.0 * self.are_met - 1).reindex(trials.index.get_level_values("quantity"))
        return (trials["mean"] - self.level) * signs.to_numpy()

    def marked(self, trials: pd.DataFrame) -> pd.DataFrame:
        """With `flips`, and the `margin` from the level in Monte Carlo errors."""
        # Few draws may lie in the tail that decides, so their own error can be too small.
        least = np.sqrt(self.level * (1 - self.level) / trials["ess"])
        rooms = self.rooms(trials)
        margins = rooms / np.fmax(trials["mcse_mean"], least)
        return trials.assign(flips=trials["reliable"] & (rooms < 0), margin=margins)

    def unsettled(self, trials: pd.DataFrame, ess: float) -> list[tuple[str, str]]:
        """The alternatives whose side of the level a higher ESS could tell."""
        rows = trials["reliable"] & (trials["margin"].abs() < _UNSETTLED) & (trials["ess"] < ess)
        return list(trials.index[rows].droplevel("quantity").unique())

    def table(self, trials: pd.DataFrame, together: str) -> pd.DataFrame:
        """A row for each conclusion, with the alternative that goes furthest against it."""
        rows = [self._row(name, trials.xs(name, level="quantity"), together) for name in self.names]
        return pd.DataFrame(rows, pd.Index(self.names, name="conclusion"), _COLUMNS)

    def _row(self, name: str, tried: pd.DataFrame, together: str) -> dict[str, Any]:
        fitted, margins = self.fitted.loc[name], tried["margin"].where(tried["reliable"])
        singles = tried["flips"] & (tried.index.get_level_values("prior") != together)
        # A single prior makes the better story, unless only a combination is clearly across.
        is_clear = margins[singles].min() < -CLOSE or margins.min() > -CLOSE
        among = singles if singles.any() and is_clear else tried["reliable"]
        row = {
            "probability": fitted["mean"],
            "mcse": fitted["mcse_mean"],
            "met": self.are_met[name],
            "flips": bool(tried["flips"].any()),
            "close_call": bool(abs(margins.min()) < CLOSE)
            or bool(abs(fitted["mean"] - self.level) < CLOSE * fitted["mcse_mean"]),
            "reliable": bool(tried["reliable"].all()),
            "prior": "",
            "alternative": "",
            "tipping_parameter": "",
        }
        if among.any():
            rooms = (tried["mean"] - self.level) * (1 if row["met"] else -1)
            # Each counts by what is beyond its own noise, or the noisiest would win.
            key = (rooms + tried["mcse_mean"].fillna(0))[among].idxmin()
            if row["flips"] and not tried.loc[key, "flips"]:
                key = rooms[among].idxmin()
            row |= dict(zip(("prior", "alternative"), key))
            row |= {
                "new_probability": tried.loc[key, "mean"],
                "new_mcse": tried.loc[key, "mcse_mean"],
            }
        return row


_COLUMNS = ["probability", "mcse", "met", "flips", "close_call", "reliable", "prior", "alternative"]
_COLUMNS += ["new_probability", "new_mcse", "tipping_parameter", "tipping_value", "tipping_mcse"]
