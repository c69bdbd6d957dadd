"""`tipping_point`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..adapters.registry import adapter_for, alternative_for
from ..arrays import AllWeightsZero, Seed, require_count
from ..execution import Runner
from ..reporting import Progress, warn
from ..results.report import Interval
from ..results.verdict import html_table, text_table
from .change import Change
from .crossings import Crossing, crossings_of
from .effort import Effort, budget_for, checked_min_ess
from .priors import checked_fit
from .search import Search
from .study import Study, measured, under_label

_CONCLUSION = "conclusion"
# Bounds this far apart are those of a scale, whose effect is even in its log.
_LOG_SPACED = 10.0


@dataclass(frozen=True, repr=False, eq=False)
class TippingPoint:
    """Where the probability of a conclusion crosses a level.

    Attributes:
        value: The t at which it does. NaN unless there is exactly one crossing.
        mcse: Its Monte Carlo error.
        reliable: Whether every answer behind it can be trusted.
        curve: By t: `probability`, `mcse`, `reliable`, `method` and `ess`.
        crossings: Every crossing: `value`, `mcse`, and whether the probability `rises` there.
        probability: The level.
        advice: The finding, in words.
    """

    value: float
    mcse: float
    reliable: bool
    curve: pd.DataFrame
    crossings: pd.DataFrame
    probability: float
    advice: str

    def __float__(self) -> float:
        return self.value

    def _rows(self) -> list[tuple[str, str]]:
        found = [f"{row.value:.4g} ± {row.mcse:.2g}" for row in self.crossings.itertuples()]
        return [
            ("tips at", ", ".join(found) or "no crossing"),
            ("verdict", "reliable" if self.reliable else "NOT RELIABLE"),
            ("advice", self.advice),
        ]

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


def tipping_point(
    idata: Any,
    family: Callable[[float], Any],
    conclusion: Callable[[xr.Dataset], Any],
    *,
    bounds: tuple[float, float],
    probability: float = 0.95,
    model: Any = None,
    points: int = 11,
    min_ess: float | None = None,
    budget: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> TippingPoint:
    """How far the prior can move before a conclusion flips.

    Args:
        idata: The fit.
        family: From a number t to priors, as in `change_prior`.
        conclusion: From the draws' Dataset to whether the conclusion holds at each draw.
        bounds: The least and greatest t.
        probability: The posterior probability that the conclusion needs.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows.
        points: The values of t that are tried first. They are evenly spaced, in the log if the
            bounds are positive and far apart. Two crossings between neighbours are missed.
        min_ess: As in `change_prior`.
        budget: The most density evaluations for each t.
        progressbar: Show progress.
        random_seed: Seeds the moves.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> found = pmr.tipping_point(
        ...     idata,
        ...     lambda sd: {"effect": pm.Normal.dist(0, sd)},
        ...     lambda draws: draws["effect"] > 0,
        ...     bounds=(0.1, 10),
        ...     model=model,
        ...     random_seed=1,
        ... )
        >>> round(found.value, 1)
        0.9
    """
    low, high = _checked_bounds(bounds)
    if not 0 < probability < 1:
        raise ValueError(f"probability must lie between 0 and 1, not {probability}.")
    if not callable(family):
        raise TypeError("family must be a function such as lambda t: {'b': pm.Normal.dist(0, t)}.")
    adapter = adapter_for(model)
    fit = checked_fit(idata, adapter, "posterior")
    study = Study.of(fit, [], None, {_CONCLUSION: conclusion}, Interval(0.5), "auto")
    _require_one_statement(study.variables[_CONCLUSION])
    budget, runner = budget_for(fit, budget), Runner(None, random_seed, None)
    is_log = low > 0 and high / low >= _LOG_SPACED
    to_t, from_t = (np.exp, np.log) if is_log else (np.asarray, np.asarray)
    rows: dict[float, pd.Series] = {}

    def evaluate(places: Any) -> pd.DataFrame:
        searches = {}
        for t in np.clip(to_t(places), low, high).tolist():
            with under_label(label := f"t = {t!r}"):
                searches[label] = Search(
                    Change.to(fit, alternative_for(adapter, family(t))), budget
                )
        own = Runner(None, runner.rng.spawn(1)[0], None)
        tables = measured(study, lambda *job: _measure(study, *job), searches, effort, own)
        rows.update(zip(np.asarray(places).tolist(), (table.iloc[0] for table in tables)))
        return pd.DataFrame(list(rows.values()), list(rows)).sort_index()

    with Progress(progressbar, delay=0) as progress:
        effort = Effort(progress, runner.rng, checked_min_ess(fit, min_ess))
        grid = np.linspace(from_t(low), from_t(high), require_count(points, "points", 2))
        try:
            found, curve = crossings_of(evaluate, grid, probability)
        except AllWeightsZero as error:
            if "t = 0.0:" not in str(error):
                raise
            raise ValueError(
                "At t = 0.0 the prior has no density. If t is a scale, start bounds above 0."
            ) from error
    if is_log:
        found = [Crossing(np.exp(c.value), np.exp(c.value) * c.mcse, c.rises) for c in found]
    curve = curve.set_axis(pd.Index(np.clip(to_t(curve.index), low, high), name="t"))
    curve.attrs["log_spaced"] = is_log
    return _reported(found, curve, probability)


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not np.isfinite(bounds).all() or not bounds[0] < bounds[1]:
        raise ValueError(f"bounds must be two finite numbers, the lower first, not {bounds!r}.")
    return float(bounds[0]), float(bounds[1])


def _require_one_statement(values: xr.DataArray) -> None:
    if values.size > np.prod(values.shape[:2]):
        raise ValueError(
            f"conclusion gives several values for each draw, along {values.dims[2:]}. Select one, "
            "or combine them with .all() or .any()."
        )
    if not np.isin(values, (0, 1)).all():
        raise ValueError("conclusion must say whether it holds, as in lambda d: d['b'] > 0.")


def _measure(study: Study, search: Search, effort: Effort) -> pd.DataFrame:
    found = study.answer(search, effort)
    row, diagnostics = found.table.iloc[0], found.outcome.weighting.diagnostics
    verdict = {key: getattr(diagnostics, key) for key in ("reliable", "method", "ess", "advice")}
    return pd.DataFrame([{"probability": row["mean"], "mcse": row["mcse_mean"], **verdict}])


def _reported(found: list[Crossing], curve: pd.DataFrame, level: float) -> TippingPoint:
    low, high, chances = curve.index[0], curve.index[-1], curve["probability"]
    if len(found) == 1:
        side = "above" if found[0].rises else "below"
        advice = f"The probability is over {level:g} for t {side} {found[0].value:.3g}."
    elif found:
        advice = (
            f"The probability crosses {level:g} {len(found)} times, so value is NaN. See "
            "crossings, or narrow the bounds."
        )
        warn(advice, UserWarning)
    else:
        side = "over" if chances.mean() > level else "under"
        advice = (
            f"There is no crossing: the probability stays {side} {level:g} for t from {low:g} to "
            f"{high:g}, between {chances.min():.3f} and {chances.max():.3f}."
        )
    problems = [
        f"At t = {t:.3g}: {row['advice']}"
        for t, row in curve[~curve["reliable"]].head(1).iterrows()
    ]
    undecided = ((chances - level).abs() < 2 * curve["mcse"]).any() and not found
    if undecided or any(not np.isfinite(crossing.mcse) for crossing in found):
        problems.append(
            f"The probability stays within Monte Carlo error of {level:g} over a stretch, so where "
            "or whether it crosses is undecided. Use a longer fit, or wider bounds."
        )
    if problems:
        warn(advice := " ".join([advice, *problems]))
    value, mcse = (found[0].value, found[0].mcse) if len(found) == 1 else (np.nan, np.nan)
    crossings = pd.DataFrame(list(map(vars, found)), columns=["value", "mcse", "rises"])
    curve = curve.drop(columns="advice")
    return TippingPoint(float(value), float(mcse), not problems, curve, crossings, level, advice)
