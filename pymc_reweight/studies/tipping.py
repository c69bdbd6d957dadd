"""`tipping_point`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..adapters.registry import adapter_for, alternative_for
from ..arrays import AllWeightsZero, Seed, require_count
from ..backends.choice import takes_backend
from ..reporting import Progress, warn
from ..results.report import Interval
from ..results.verdict import html_table, text_table
from ..retarget.effort import Effort, budget_for, checked_min_ess
from ..retarget.other_variables import change_to
from ..retarget.priors import checked_fit
from ..retarget.repair import repaired
from .axis_scale import AxisScale
from .crossings import Crossing, crossings_of, touches
from .family_curve import CONCLUSION, FamilyCurve, require_one_statement, require_probability
from .refinement import Refinement
from .study import Study

_MOST_POINTS = 1000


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
        crossings = [Crossing(*row) for row in self.crossings.itertuples(index=False)]
        found = [f"{crossing.text} ± {crossing.mcse:.2g}" for crossing in crossings]
        return [
            ("tips at", ", ".join(found) or ("no crossing" if self.reliable else "none found")),
            ("verdict", "reliable" if self.reliable else "NOT RELIABLE"),
            ("advice", self.advice),
        ]

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())


@takes_backend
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
    backend: str = "numpy",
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
        points: How many values of t are answered first, up to 1,000. They are evenly spaced, in
            the log if the bounds have one sign and are far apart. More are added wherever the
            curve could cross between them.
        min_ess: As in `change_prior`.
        budget: The most density evaluations for each t.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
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
    if (points := require_count(points, "points", 2)) > _MOST_POINTS:
        raise ValueError(
            f"points is {points:,}, above the limit of {_MOST_POINTS:,}. A few are enough, since "
            "more are added wherever the curve could cross."
        )
    require_probability(probability)
    if not callable(family):
        raise TypeError("family must be a function such as lambda t: {'b': pm.Normal.dist(0, t)}.")
    adapter = adapter_for(model)
    fit = checked_fit(idata, adapter, "posterior")
    study = Study.of(fit, [], None, {CONCLUSION: conclusion}, Interval(0.5), "auto")
    require_one_statement(study.variables[CONCLUSION], "conclusion")
    with Progress(progressbar, delay=0) as progress:
        effort = Effort(progress, np.random.default_rng(random_seed), checked_min_ess(fit, min_ess))
        budget = budget_for(fit, budget)
        study = study.on(repaired(fit, adapter, budget, effort))
        curve = FamilyCurve(
            study,
            lambda t: change_to(study.fit, alternative_for(adapter, family(t))),
            budget,
            effort,
        )
        scale = AxisScale.of_bounds(low, high)
        inner = scale.t_at(np.linspace(scale.place(low), scale.place(high), points)[1:-1])
        try:
            curve.answer([low, *inner, high])
        except AllWeightsZero as error:
            if "t = 0.0:" not in str(error):
                raise
            raise ValueError(
                "At t = 0.0 the prior has no density. If t is a scale, start bounds above 0."
            ) from error
        refinement = Refinement(curve, probability)
        scale = refinement.run()
        is_undecided = touches(curve.table, probability)
        found = _crossings(curve, scale, probability)
    table = curve.table.rename_axis("t")
    table.attrs["scale"] = scale.centre, scale.width
    return _reported(found, table, probability, is_undecided, sorted(refinement.open))


def _crossings(curve: FamilyCurve, scale: AxisScale, level: float) -> list[Crossing]:
    """The crossings in t, found on the scale where the curve is smoothest."""
    t_at = {float(scale.place(t)): t for t in curve.table.index}

    def evaluate(places: Any) -> pd.DataFrame:
        t_at.update({place: float(scale.t_at(place)) for place in places if place not in t_at})
        curve.answer(t_at.values())
        return curve.table.loc[list(t_at.values())].set_axis(list(t_at)).sort_index()

    found = crossings_of(evaluate, level)
    values = [float(scale.t_at(crossing.value)) for crossing in found]
    return [Crossing(t, scale.stretch(t) * c.mcse, c.rises) for t, c in zip(values, found)]


def _checked_bounds(bounds: Any) -> tuple[float, float]:
    if np.shape(bounds) != (2,) or not np.isfinite(bounds).all() or not bounds[0] < bounds[1]:
        raise ValueError(f"bounds must be two finite numbers, the lower first, not {bounds!r}.")
    return float(bounds[0]), float(bounds[1])


def _reported(
    found: list[Crossing],
    curve: pd.DataFrame,
    level: float,
    is_undecided: bool,
    still_open: list[tuple[float, float]],
) -> TippingPoint:
    low, high, chances = curve.index[0], curve.index[-1], curve["probability"]
    if len(found) == 1:
        side = "above" if found[0].rises else "below"
        advice = f"The probability is over {level:g} for t {side} {found[0].text}."
    elif found:
        advice = (
            f"The probability crosses {level:g} {len(found)} times, so value is NaN. See "
            "crossings, or narrow the bounds."
        )
        warn(advice, UserWarning)
    else:
        side = "over" if chances.mean() > level else "under"
        opening = "No crossing was found" if is_undecided or still_open else "There is no crossing"
        advice = (
            f"{opening}: the probability stays {side} {level:g} for t from {low:g} to "
            f"{high:g}, between {chances.min():.3f} and {chances.max():.3f}."
        )
    problems = [
        f"At t = {t:.3g}: {row['advice']}"
        for t, row in curve[~curve["reliable"]].head(1).iterrows()
    ]
    if still_open:
        problems.append(
            f"The posterior moves back and forth too much for t from {still_open[0][0]:.3g} to "
            f"{still_open[-1][1]:.3g} to rule out other crossings. Narrow the bounds."
        )
    if is_undecided or any(not np.isfinite(crossing.mcse) for crossing in found):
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
