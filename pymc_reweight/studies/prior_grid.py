"""`sensitivity`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.base import Adapter
from ..adapters.registry import adapter_for, alternative_for, is_model
from ..arrays import Seed, require_choice
from ..backends.choice import takes_backend
from ..backends.workers import evaluating_on
from ..evidence.bayes_factor import log_bayes_factor
from ..execution import Checkpoint, Runner
from ..model.fit import Fit
from ..reporting import Progress
from ..results.quantities import Quantities
from ..results.report import Interval
from ..retarget.change import Change
from ..retarget.effort import Effort, budget_for, checked_min_ess
from ..retarget.other_variables import change_to
from ..retarget.plan import METHODS
from ..retarget.priors import checked_fit
from ..retarget.problem import Problem
from ..retarget.repair import repaired
from .comparison import compared, joined
from .study import Study, measured, under_label


@takes_backend
def sensitivity(
    idata: Any,
    priors: Mapping[Any, Any],
    *,
    model: Any = None,
    var_names: str | Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    ci_kind: str = "eti",
    quantities: Quantities | None = None,
    method: str = "auto",
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    resume: Checkpoint | None = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """How the posterior responds to each of many priors.

    Args:
        idata: The fit.
        priors: {label: priors}, each as in `change_prior`.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows.
        var_names: The variables to report; `~name` leaves one out.
        coords: Labels to keep, by dim.
        ci_prob: The mass of the interval.
        ci_kind: As in `summary`.
        quantities: Functions of the draws that get rows of their own, as in `summary`.
        method: As in `change_prior`.
        min_ess: As in `change_prior`.
        budget: The most density evaluations for each label.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to run labels in parallel.
        resume: The `checkpoint` of the exception that stopped the same call.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress over the labels.
        random_seed: Seeds the moves. The result does not depend on the executor.

    Returns:
        One row for each (label, parameter). It has columns of `summary`; `old_mean`,
        `old_ci_lower` and `old_ci_upper`; `shift`, the change of the mean in old sds, and
        `mcse_shift`; `cjs`, the cumulative Jensen-Shannon distance;
        `log_bayes_factor`, new over old, which is NaN if a changed prior is improper or
        the answer is unreliable; and `method`, `ess`, `pareto_k`, `reliable`, `advice` and
        `unchecked`. If the fit is only an approximation, the columns that compare with it are NaN.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> grid = {f"sd {sd}": {"effect": pm.Normal.dist(0, sd)} for sd in (1, 2)}
        >>> table = pmr.sensitivity(idata, grid, model=model, random_seed=1)
        >>> table["mean"].round(1).tolist()
        [1.2, 1.9]
    """
    require_choice(method, METHODS, "method")
    if not isinstance(priors, Mapping) or not priors:
        raise ValueError("priors must be a non-empty dict from labels to priors.")
    adapter = adapter_for(model)
    fit = checked_fit(idata, adapter, "posterior")
    study = Study.of(fit, var_names, coords, quantities, Interval.of(ci_prob, ci_kind), method)
    budget, min_ess = budget_for(fit, budget), checked_min_ess(fit, min_ess)
    # Every label is checked before any slow work starts.
    changes = [_labelled_change(fit, adapter, label, entry) for label, entry in priors.items()]
    runner = Runner(executor, random_seed, resume)
    with runner.keeping_progress(), Progress(progressbar, delay=0) as progress:
        effort = Effort(progress, runner.rng, min_ess)
        with evaluating_on(executor):
            study = study.on(repaired(fit, adapter, budget, effort, method))
        problems = [Problem(replace(change, fit=study.fit), budget) for change in changes]
        by_label = dict(zip(map(repr, priors), problems))
        tables = list(measured(study, partial(_table, study), by_label, effort, runner, executor))
    return joined(study, list(priors), tables)


def _labelled_change(fit: Fit, adapter: Adapter, label: Any, priors: Any) -> Change:
    if not isinstance(priors, Mapping) and not is_model(priors):
        raise TypeError(
            f"The entry for label {label!r} must be a dict of priors or a model, as in "
            "{'narrow': {'tau': pm.HalfNormal.dist(1)}}."
        )
    with under_label(repr(label)):
        return change_to(fit, alternative_for(adapter, priors))


def _table(study: Study, problem: Problem, effort: Effort) -> pd.DataFrame:
    found = study.answer(problem, effort)
    outcome = found.outcome
    has_factor = outcome.weighting.diagnostics.reliable and not outcome.old_faults
    factor = log_bayes_factor(found.change, outcome, effort.rng) if has_factor else np.nan
    return compared(study, found, factor)
