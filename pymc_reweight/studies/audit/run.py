"""`audit_priors`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...adapters.base import Adapter
from ...adapters.registry import adapter_for, alternative_for
from ...arrays import Seed
from ...backends.workers import evaluating_on
from ...distributions.laws import is_distribution
from ...execution import Runner
from ...model.fit import Fit
from ...model.parts import Part
from ...reporting import Progress, warn
from ...results.quantities import Quantities
from ...results.report import Interval
from ...results.weighting import stored_problems
from ...retarget.change import Change
from ...retarget.effort import LEAST_ESS, Effort, budget_for, checked_min_ess
from ...retarget.priors import checked_fit
from ...retarget.problem import Problem
from ...retarget.repair import repaired
from ..study import Study, measured, under_label
from .alternatives import Trial, alternatives_for, describe, describe_target
from .diagnosis import CONFLICT, DOMINATES, ROBUST, diagnosed, severity
from .effects import effects_of, units_of
from .influence import local_sensitivity, log_likelihood_of, log_prior_of, standing_of
from .report import Audit, versions
from .subjects import NON_CENTRED, reasons_to_skip

# A shift is then known to a tenth of an sd, which is enough beside a limit of a half.
_AUDIT_ESS = 150
# A larger Deterministic is mostly one value for each observation.
_LARGEST_DETERMINISTIC = 100


def audit_priors(
    idata: Any,
    *,
    model: Any = None,
    var_names: str | Sequence[str] | None = None,
    priors: Any = None,
    quantities: Quantities | None = None,
    ci_prob: float | None = None,
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    progressbar: bool = True,
    random_seed: int | None = None,
) -> Audit:
    """Find which priors the results depend on, by trying sensible alternatives to each.

    Args:
        idata: The fit.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows.
        var_names: The variables to report. The default is the free ones, without the standardised
            parts of non-centred terms, and Deterministics of up to 100 elements.
        priors: The priors to audit, in place of every top-level one: a list of names, or a dict
            from names to your own alternatives. These are a target as in `change_prior`, a list of
            them, {label: target}, or None for the usual ones.
        quantities: Functions of the draws to report too, as in `summary`.
        ci_prob: The mass of the interval whose width is compared.
        min_ess: The ESS that each alternative needs. The default, 150, gives shifts to about
            0.1 sd. Raise it to settle a close call.
        budget: The most density evaluations for each alternative.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to try them in parallel.
        progressbar: Show progress.
        random_seed: Seeds the moves. Without one, a seed is drawn and reported.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial(prior_sd=0.5)
        >>> audit = pmr.audit_priors(idata, model=model, random_seed=1)
        >>> audit.table.loc[("effect", "effect"), "diagnosis"]
        'prior dominates'
    """
    adapter, seed = adapter_for(model), _reportable(random_seed)
    fit = checked_fit(idata, adapter, "posterior")
    skipped, interval = reasons_to_skip(fit), Interval.of(ci_prob)
    asked = _asked(fit, priors, skipped)
    names = _reported(fit, skipped) if var_names is None else var_names
    study = Study.of(fit, names, None, quantities, interval, "auto")
    min_ess = checked_min_ess(fit, min_ess)
    wanted = min_ess or max(LEAST_ESS, min(_AUDIT_ESS, fit.draws.count / 4))
    runner, budget = Runner(executor, seed, None), budget_for(fit, budget)
    with Progress(progressbar, delay=0) as progress:
        with evaluating_on(executor):
            fit = repaired(fit, adapter, budget, Effort(progress, runner.rng, min_ess))
        # Moving draws cannot make up for a fit that is still unsound, and takes long.
        faults = fit.draws.convergence.faults + fit.draws.approximation_faults + fit.repair.faults
        method = "ratio" if faults or stored_problems(fit.draws) else "auto"
        study = replace(study.on(fit), method=method)
        progress.update(0.0, "building the alternatives")
        problems = {
            (part.label, trial.label): Problem(
                _change(fit, adapter, part, trial, own is None), budget, is_rough=True
            )
            for part, own in asked.items()
            for trial in own or alternatives_for(fit, part)
        }
        effort = Effort(progress, runner.rng, wanted)
        measure = partial(effects_of, study, units_of(study))
        by_label = dict(zip(map(repr, problems), problems.values()))
        tables = measured(study, measure, by_label, effort, runner, executor)
    trials = pd.concat(dict(zip(problems, tables)), names=["prior", "alternative", "quantity"])
    table = _table(study, list(asked), trials, runner.rng)
    audited = {part.name for part in asked}
    described = {name: describe(fit, name) for name in fit.graph.free} | {
        name: "Potential" for name in skipped if name in fit.graph.potentials
    }
    audit = Audit(
        table,
        trials,
        described,
        {n: skipped.get(n, "It was not asked for.") for n in described if n not in audited},
        interval.mass,
        seed,
        versions(),
    )
    if audit.problems:
        warn(f"Some of the audit's answers are not reliable. {audit.problems[0]}")
    return audit


def _reportable(seed: Seed) -> int:
    if isinstance(seed, int | np.integer):
        return int(seed)
    return int(np.random.default_rng(seed).integers(2**31))


def _asked(fit: Fit, priors: Any, skipped: Mapping[str, str]) -> dict[Part, list[Trial] | None]:
    """Each prior to audit, with the user's own alternatives if there are any."""
    if priors is None:
        priors = [name for name in fit.graph.free if name not in skipped]
    if not isinstance(priors, Mapping):
        priors = dict.fromkeys([priors] if isinstance(priors, str) else priors)
    if not priors:
        raise ValueError("There is no prior to audit. Name some in priors.")
    return {
        Part.named(fit.graph, _name_of(key)): None if own is None else _own_trials(key, own)
        for key, own in priors.items()
    }


def _name_of(key: Any) -> str:
    if not isinstance(name := getattr(key, "name", key), str):
        raise TypeError(f"priors must name each prior by a string, not by {key!r}.")
    return name


def _own_trials(key: Any, given: Any) -> list[Trial]:
    if isinstance(given, Mapping) and not any(map(np.isscalar, given.values())):
        trials = [Trial(str(label), "", target) for label, target in given.items()]
    else:
        is_list = isinstance(given, list | tuple) and not any(map(np.isscalar, given))
        targets = given if is_list and not is_distribution(given) else [given]
        texts = list(map(describe_target, targets))
        trials = [
            Trial("" if text and texts.count(text) == 1 else f"alternative {k + 1}", text, target)
            for k, (text, target) in enumerate(zip(texts, targets))
        ]
    if not trials:
        raise ValueError(f"There are no alternatives for {key!r}. Give None for the usual ones.")
    return trials


def _reported(fit: Fit, skipped: Mapping[str, str]) -> list[str]:
    graph, draws = fit.graph, fit.draws
    return [
        name
        for name in draws.names
        if (name in graph.free and skipped.get(name) != NON_CENTRED and name not in graph.imputed)
        or (
            name in graph.deterministics
            and draws.dataset[name].size <= _LARGEST_DETERMINISTIC * draws.count
        )
    ]


def _change(fit: Fit, adapter: Adapter, part: Part, trial: Trial, is_ours: bool) -> Change:
    if trial.target is None:
        joint = [term for term, names in fit.graph.joint_priors.items() if part.name in names]
        return Change(fit, fit.graph, [part.name, *joint], [part.name, *joint], trial.power)
    with under_label(repr(f"{part.label}, {trial.label}")):
        priors = {part.label: trial.target}
        if is_ours:
            # Ours are for the PyMC model's own variables, so its library need not build anything.
            return Change.to(fit, Adapter.alternative(adapter, priors))
        change = Change.to(fit, alternative_for(adapter, priors))
    change.warn_of_unnamed(priors)
    return change


def _table(
    study: Study, parts: list[Part], trials: pd.DataFrame, rng: np.random.Generator
) -> pd.DataFrame:
    """By (prior, quantity), with the priors that matter most first."""
    fit, tables = study.fit, {}
    to_likelihood = local_sensitivity(study, log_likelihood_of(fit))
    for part in parts:
        standing = standing_of(fit, part, study.sample.weights, rng)
        own = trials.xs(part.label, level="prior")
        table = diagnosed(own, standing, part.layout(fit.graph).labels())
        table.insert(4, "old_mean", study.before["mean"])
        local = {
            "prior_sensitivity": local_sensitivity(study, log_prior_of(fit, part)),
            "likelihood_sensitivity": to_likelihood,
        }
        table = table.join(pd.DataFrame(local, study.before.index))
        tables[part.label] = table[[*table.columns.drop("reliable"), "reliable"]]

    def rank(label: str) -> tuple[Any, ...]:
        found = tables[label]["diagnosis"]
        return (
            found.isin([CONFLICT, DOMINATES]).any(),
            (found != ROBUST).any(),
            severity(tables[label]).max(),
        )

    ranked = sorted(tables, key=rank, reverse=True)
    return pd.concat({label: tables[label] for label in ranked}, names=["prior", "quantity"])
