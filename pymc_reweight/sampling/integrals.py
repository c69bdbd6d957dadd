"""`expectation` and `rare_event`."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..arrays import Array, Seed, kish_ess, require_choice
from ..execution import Checkpoint, Runner
from ..proposals.adaptation import affordable_power, clipped
from ..reporting import Findings, Progress, warn
from ..results.history import adaptation_group, fresh_result
from ..results.verdict import PARETO_K_LIMIT, Diagnostics
from ..results.weighting import Weighting
from ..weights.container import log_of, normalise
from ..weights.pareto import psis
from .adaptive import Enough, Run, sample_adaptively
from .estimate import Estimate
from .inputs import read_inputs
from .integrand import Goal, Integrand, Options
from .remainder import SLIGHT
from .wide_look import WIDTHS

_ELITE_SHARE = 0.2
# An ESS of 50 is a relative error of 14%, below which the error bar itself is too uncertain.
_LEAST_ESS = 50.0
# Above this probability the proposal is close to the inputs' own law, so the weights are even.
_NEARLY_SURE = 0.9
# A search that falls short is made again, with so many times the budget.
_USUAL_BUDGET, _REPLANNED = 20_000, 5
_NEXT_STEP = "Raise the budget, or try another proposal."


def expectation(
    fn: Callable[[Any], Any],
    inputs: Any,
    *,
    budget: int = 20_000,
    estimator: str = "auto",
    proposal: str = "gaussian",
    adaptation: str = "cross_entropy",
    rank: int | str = "auto",
    vectorized: bool = True,
    executor: Any = None,
    resume: Checkpoint | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Estimate:
    """Estimate E[fn(X)] by importance sampling from a proposal adapted to abs(fn).

    Args:
        fn: Takes an (n, d) array, or for a model a dict of arrays by name, and returns n values
            of any sign.
        inputs: A number of standard normal inputs, a list of independent distributions, or a PyMC
            model, whose prior is the law of X.
        budget: A hard cap on evaluated points, adaptation included.
        estimator: "plain" is the mean of w fn, and "self_normalised" divides it by the mean of w.
            "auto" uses w as a control variate, which is as good as the better of the two.
        proposal: "gaussian", a defensive mixture of low-rank Gaussians; "vmfn", von
            Mises-Fisher-Nakagami; or "tilt", exponential tilting of SciPy inputs.
        adaptation: "cross_entropy", or "variance" to go on and minimise the estimator's variance.
        rank: The Gaussians' rank: an int, "auto", "gap" or "full".
        vectorized: False calls `fn` with one point at a time.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to evaluate `fn` on.
        resume: The `checkpoint` of the exception that stopped the same call.
        progressbar: Show progress on long runs.
        random_seed: Seeds the run. The result does not depend on the executor.

    Returns:
        An `Estimate`, whose `idata` holds draws of X weighted by abs(fn).

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> quiet = {"random_seed": 0, "progressbar": False}
        >>> round(pmr.expectation(lambda x: np.exp(x.sum(axis=1)), 4, **quiet).value)
        7
    """
    require_choice(estimator, ["auto", "plain", "self_normalised"], "estimator")
    options, runner = (
        Options(budget, proposal, adaptation, rank),
        Runner(executor, random_seed, resume),
    )
    run = _sampled(fn, vectorized, _Mean(), inputs, options, runner, progressbar)
    if not run.batch.values.any():
        return _no_estimate(
            run,
            "The function was zero at every point of the last round, so its mean is unknown. If "
            "it is non-zero only in a rare event, use rare_event on a continuous score.",
        )
    return _estimate(run, run.batch.values, estimator)


def rare_event(
    fn: Callable[[Any], Any],
    inputs: Any,
    *,
    above: float | None = None,
    below: float | None = None,
    relative_error: float | None = None,
    budget: int = 20_000,
    estimator: str = "plain",
    proposal: str = "gaussian",
    adaptation: str = "cross_entropy",
    rank: int | str = "auto",
    vectorized: bool = True,
    executor: Any = None,
    resume: Checkpoint | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Estimate:
    """Estimate P(above < fn(X) < below), with one bound or both.

    The event may have several causes, as when `fn` is the largest of some margins, each in its own
    units. `fn` may be an indicator, but a score that grows as the event nears costs less and leads
    to rarer events.

    With a `relative_error`, such as 0.05, it stops once the MCSE is that share of the estimate, and
    warns if `budget` ends first. The other arguments are those of `expectation`.

    Returns:
        An `Estimate`, whose `idata` holds draws of X given the event. If the event was never
        reached, its value is NaN and it is not reliable.

    Example:
        >>> import pymc_reweight as pmr
        >>> quiet = {"random_seed": 0, "progressbar": False}
        >>> tail = pmr.rare_event(lambda x: x.sum(axis=1) / 10, 100, above=5, **quiet)
        >>> f"{tail.value:.0e}"
        '3e-07'
    """
    require_choice(estimator, ["auto", "plain", "self_normalised"], "estimator")
    if above is None and below is None:
        raise ValueError("Give above, below, or both.")
    event = _Event(
        -np.inf if above is None else float(above), np.inf if below is None else float(below)
    )
    if not event.above < event.below:
        raise ValueError(
            f"The event {event.above} < fn < {event.below} is empty. For both tails, return "
            "abs(...) from fn and give above alone."
        )
    options, runner = (
        Options(budget, proposal, adaptation, rank),
        Runner(executor, random_seed, resume),
    )
    if relative_error is not None and not (
        isinstance(relative_error, Real) and 0 < relative_error < 1
    ):
        raise ValueError(f"relative_error must lie between 0 and 1, not {relative_error!r}.")
    run = _sampled(fn, vectorized, event, inputs, options, runner, progressbar, relative_error)
    inside = event.holds((batch := run.batch).values)
    if not (inside & np.isfinite(batch.log_weights)).any():
        nearest = batch.values[event.distance(batch.values).argmin()]
        return _no_estimate(
            run,
            f"The event was never reached in the last round; the nearest value of fn was "
            f"{nearest:.6g}. It may be impossible or too rare for this budget. Raise the budget, "
            "and check that fn is a continuous score.",
        )
    found = _estimate(run, inside.astype(float), estimator)
    if relative_error and found.mcse > 1.01 * relative_error * found.value:
        warn(
            f"The relative error is {found.mcse / found.value:.2g} at the end of the budget, above "
            f"the {relative_error:g} that was asked for. Raise budget.",
            UserWarning,
        )
    return found


def _sampled(
    fn: Callable[[Any], Any],
    vectorized: bool,
    goal: Goal,
    inputs: Any,
    options: Options,
    runner: Runner,
    progressbar: bool,
    relative_error: float | None = None,
) -> Run:
    law = read_inputs(inputs, options.proposal == "tilt", options.budget, runner.rng)
    if options.proposal == "vmfn" and law.dimension < 2:
        raise ValueError("proposal='vmfn' needs two or more inputs. Use the default.")
    # The search takes a share of its budget, so a generous cap must not make it long.
    planned = min(options.budget, _USUAL_BUDGET) if relative_error else options.budget
    with runner.keeping_progress(), Progress(progressbar) as progress:
        while True:
            enough = (
                Enough(relative_error, options.budget - runner.evaluations)
                if relative_error
                else None
            )
            integrand = Integrand(
                fn, vectorized, goal, law, replace(options, budget=planned), runner
            )
            run = sample_adaptively(integrand, progress, enough)
            has_hit = np.isfinite(goal.log_integrand(run.batch.values)).any()
            left = options.budget - runner.evaluations
            if (has_hit and run.missed <= 2 * SLIGHT) or left < 2 * planned:
                return replace(run, evaluations=runner.evaluations)
            planned = min(left, _REPLANNED * planned)


class _Mean:
    def log_integrand(self, values: Array) -> Array:
        if np.isinf(values).any():
            raise ValueError(
                f"The function returned an infinite value at {np.isinf(values).sum()} points."
            )
        return log_of(np.abs(values))

    def easier(
        self, values: Array, log_weights: Array, fresh: int, needed: float
    ) -> tuple[Array, float, bool]:
        logs = self.log_integrand(values)
        alive = np.isfinite(logs + log_weights).sum()
        power = affordable_power(log_weights, logs, min(needed, alive / 2)) if alive else 1.0
        return power * logs, power, power == 1 and alive > needed

    def excess(self, values: Array, usual: Array) -> Array:
        # A few lucky draws in one region must not set the bar for a region in smaller units.
        return np.abs(values) - np.quantile(np.abs(usual), 0.99)


@dataclass(frozen=True)
class _Event:
    above: float
    below: float

    def holds(self, values: Array) -> Array:
        # A missing bound lets an infinite value through.
        low, high = self.above == -np.inf, self.below == np.inf
        return ((values > self.above) | low) & ((values < self.below) | high)

    def distance(self, values: Array) -> Array:
        values = np.clip(values, -1e300, 1e300)
        return np.where(
            self.holds(values), -1.0, np.maximum(self.above - values, values - self.below)
        )

    def log_integrand(self, values: Array) -> Array:
        return np.where(self.holds(values), 0.0, -np.inf)

    def easier(
        self, values: Array, log_weights: Array, fresh: int, needed: float
    ) -> tuple[Array, float, bool]:
        distance = self.distance(values)
        hits = (distance < 0) & np.isfinite(log_weights)
        level = np.quantile(distance[-fresh:], _ELITE_SHARE, method="lower")
        if hits.any() and kish_ess(clipped(log_weights[hits])) >= needed:
            level = -1.0
        elif (distance[-fresh:] <= level).mean() > 3 * _ELITE_SHARE and (distance < level).any():
            # A plateau: step to the nearest value past it.
            level = distance[distance < level].max()
        return np.where(distance <= level, 0.0, -np.inf), max(level, 0.0), bool(level < 0)

    def excess(self, values: Array, usual: Array) -> Array:
        # Only the nearer bound counts, or a search could step over a thin band.
        values, middle = np.clip(values, -1e300, 1e300), np.quantile(usual, 0.5, method="lower")
        if self.holds(middle):
            return np.zeros(len(values))
        return values - self.above if middle <= self.above else self.below - values


def _no_estimate(run: Run, advice: str) -> Estimate:
    warn(advice)
    method = run.regions.integrand.options.adaptation
    diagnostics = Diagnostics(method, 0.0, 0.0, np.inf, 1.0, 0.0, False, advice)
    return Estimate(np.nan, np.nan, run.evaluations, diagnostics, None)


def _findings(run: Run, relative_error: float) -> Findings:
    """What the proposals miss is a fault unless the error bar allows for it."""
    fault = (
        "The function has more separate regions than could be followed, or one of an awkward "
        "shape, so the estimate may be too low. Try each cause alone."
    )
    unchecked = (
        f"A region that the function's values do not lead to, and that {run.looked_at:,} points at "
        f"up to {WIDTHS[1]:g} times the inputs' spread do not show."
    )
    is_whole = run.missed <= 2 * max(SLIGHT, relative_error)
    return Findings(() if is_whole else (fault,), (unchecked,))


def _estimate(run: Run, h: Array, estimator: str) -> Estimate:
    batch, regions, integrand = run.batch, run.regions, run.regions.integrand
    logs, count = log_of(np.abs(h)) + batch.log_weights, len(h)
    # Scaled by the largest term, so that neither tiny nor huge integrals lose their square.
    unit, terms = np.exp(logs.max()), np.sign(h) * np.exp(logs - logs.max())
    w, total, faults = np.exp(batch.log_weights), psis(batch.log_weights), []
    if estimator == "self_normalised":
        value = terms.sum() / w.sum()
        residuals = (terms - value * w) / w.mean()
        if total.ess < _LEAST_ESS or (total.pareto_k or 0) > PARETO_K_LIMIT:
            faults.append("The weights' own mean is too noisy to divide by; use estimator='plain'.")
    else:
        # A control variate helps only if the sample shows its whole variance.
        sound = (
            total.ess > 0.2 * count
            and w.std() > 1e-9
            and abs(w.mean() - 1) < 4 * w.std() / np.sqrt(count)
        )
        slope = np.cov(terms, w)[0, 1] / w.var(ddof=1) if estimator == "auto" and sound else 0
        residuals = terms - slope * (w - 1)
        value = residuals.mean()
    is_event, least_error = bool(np.isin(h, (0, 1)).all()), 0.0
    if is_event and unit * value > _NEARLY_SURE:
        # Dividing by the weights' own sum keeps a probability from passing 1.
        value = min(terms.sum() / w.sum(), 1 / unit)
        residuals = (terms - value * w) / w.mean()
        # The proposal aims at the event, so it counts escapes no better than plain draws do. If
        # there was none, there may still be one in as many draws.
        least_error = np.sqrt(max(1 - unit * value, 0.0) * total.ess + 1) / total.ess
    shares = normalise(logs)
    if not integrand.inputs.has_far_tails and shares @ (batch.log_weights < np.log(1e-13)) > 0.5:
        faults.append("The inputs' CDFs lose their digits this far out; use standard normal ones.")
    if not is_event and shares @ (batch.log_weights < -50) > 0.01:
        faults.append("Inputs rarer than 1 in 10^20 carry part of the mean, so it may not exist.")
    weighting = Weighting(
        integrand.options.adaptation,
        logs[None],
        _NEXT_STEP,
        faults=tuple(faults),
        settings={**vars(integrand.options), "estimator": estimator},
        smooth=False,
        # An unbounded integrand can hide mass in its tail, so its variance must look finite.
        k_limit=None if is_event else 0.5,
        ess_floor=_LEAST_ESS,
        # Each component's weights have a level of their own, which a Pareto fit takes for a tail.
        guarded=True,
    ).noting(_findings(run, residuals.std() / np.sqrt(count) / np.abs(terms).mean()))
    dataset = integrand.inputs.to_dataset(batch.argument)
    dataset["fn" if "fn" not in dataset else "fn_value"] = ("chain", "draw"), batch.values[None]
    history = adaptation_group(regions.rounds, regions.gaussian)
    idata = fresh_result({"posterior": dataset}, weighting, history, integrand.rng)
    diagnostics = weighting.diagnostics
    mcse = (
        residuals.std(ddof=1) / np.sqrt(count) if diagnostics.pareto_k <= PARETO_K_LIMIT else np.nan
    )
    found = min(float(unit * value), 1.0 if is_event else np.inf)
    error = float(np.maximum(unit * mcse, least_error))
    return Estimate(found, error, run.evaluations, diagnostics, idata)
