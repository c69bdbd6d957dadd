"""`log_bayes_factor`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from ..adapters.base import Adapter, Alternative, names_in
from ..adapters.registry import adapter_for, alternative_for, checked_priors, is_model
from ..arrays import (
    Array,
    Seed,
    require_choice,
)
from ..backends.choice import takes_backend
from ..backends.chooser import BatchedFunction
from ..backends.workers import evaluating_on
from ..distributions.samples import target_items
from ..distributions.shares import FEWEST_VALUES
from ..model.fit import Fit
from ..model.fixed import holds_numbers, numbers_for
from ..model.graph import ModelGraph
from ..model.parts import Part, require_apart
from ..model.pins import pinned_model
from ..model.support import support_of
from ..reporting import Progress, warn
from ..results.builder import Revision
from ..retarget.change import Change
from ..retarget.effort import Effort, budget_for, checked_min_ess
from ..retarget.engine import answer
from ..retarget.other_variables import change_to
from ..retarget.outcome import Outcome
from ..retarget.priors import checked_fit
from ..retarget.problem import Problem
from ..retarget.repair import repaired
from ..retarget.revision import result_of
from ..sampling.bridge_sampling import MCSE_LIMIT
from ..sampling.estimate import Estimate
from ..sampling.potentials import ROLES, potentials_in_prior
from .bayes_factor import log_ratio_of_integrals, typical_draws
from .comparability import PriorMasses, may_hold_other_data, why_incomparable
from .narrow_nulls import USE_PARAMETERS, NarrowNull, log_mass_of

# A null on a derived quantity is tried this often, each time with a narrower prior.
_MOST_WIDTHS = 3
# With a larger error than this, in nats, the two evidences are also estimated one by one.
_PRECISE = 0.02
_SAME_DATA = "There is a Bayes factor only if they observe the same. If they do, it is this one."


@takes_backend
def log_bayes_factor(
    idata: Any,
    priors: Any,
    *,
    model: Any = None,
    potentials: str = "auto",
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Estimate:
    """Estimate log(evidence under `priors` / evidence of the model as it was fitted).

    Args:
        idata: The fit.
        priors: As in `change_prior`. A number, or an array of the variable's shape, is a point
            null: it pins the variable, and all that depends on it follows. A positive value then
            favours the null.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows.
        potentials: Whether Potentials are prior or likelihood, as in `log_evidence`.
        min_ess: As in `change_prior`.
        budget: As in `change_prior`.
        executor: As in `change_prior`.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress while draws are moved.
        random_seed: Seeds the moves.

    Returns:
        An `Estimate`, whose `idata` is the posterior under `priors`.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> round(pmr.log_bayes_factor(idata, {"effect": 0}, model=model, random_seed=1).value, 1)
        -0.5
    """
    require_choice(potentials, ROLES, "potentials")
    adapter, rng = adapter_for(model), np.random.default_rng(random_seed)
    fit = checked_fit(idata, adapter, "posterior")
    budget, min_ess = budget_for(fit, budget), checked_min_ess(fit, min_ess)
    pins, nulls, priors = (
        ({}, [], priors) if is_model(priors) else _sorted(fit, checked_priors(priors), rng)
    )
    with Progress(progressbar, delay=0) as progress, evaluating_on(executor):
        fit = repaired(fit, adapter, budget, effort := Effort(progress, rng, min_ess))
        for tries_left in reversed(range(_MOST_WIDTHS)):
            given = priors | {null.part.label: null.prior for null in nulls} if nulls else priors
            change, seen, names = _change_to(fit, adapter, given, pins, rng)
            if reason := why_incomparable(change):
                raise ValueError(f"There is no Bayes factor. {reason}")
            _require_some_weight(change, pins)
            masses = PriorMasses.of(change, potentials, rng)
            # An evidence needs the mass, and reports its own error, so a rare tail does not matter.
            problem = Problem(change, budget, is_rough=True)
            outcome = answer(problem, "auto", effort).as_comparison()
            narrower = _narrower(nulls, change, outcome)
            if not (narrower and tries_left):
                break
            nulls = narrower
        progress.update(0.9, "evidence")
        value, error = log_ratio_of_integrals(change, outcome, rng, _PRECISE)
        null_mass, null_error = log_mass_of(nulls, change, rng)
    # A pinned variable's pseudo-prior is fitted to the very draws that it weights.
    fitted = 2 * sum(
        fit.values([name])[name][0].size for name in names if outcome.log_mean is not None
    )
    drawn = outcome.moved or fit.values(fit.graph.free if nulls else [])
    bias = sum(null.bias(change.new, drawn, outcome.weighting.weights.values) for null in nulls)
    error = float(np.linalg.norm([error, masses.error, null_error, fitted / fit.draws.count, bias]))
    weighting = replace(outcome.weighting, remark=masses.remark or outcome.weighting.remark)
    if may_hold_other_data(change, masses.likelihoods):
        fault = f"The Potentials {masses.likelihoods} may hold different data in the two models."
        weighting = replace(weighting, faults=(*weighting.faults, fault), next_step=_SAME_DATA)
    if narrower:
        labels = ", ".join(repr(null.part.label) for null in nulls)
        fault = f"The likelihood changes too sharply at the null for {labels} to be measured."
        weighting = replace(weighting, faults=(fault,), next_step=USE_PARAMETERS)
    if not error <= MCSE_LIMIT and weighting.diagnostics.reliable:
        fault = f"The Bayes factor's error is {error:.2g} nats, above {MCSE_LIMIT}."
        weighting = replace(weighting, faults=(fault,), next_step="Use a longer fit.")
    outcome, record = replace(outcome, weighting=weighting), None
    if seen is not None:
        values = dict(outcome.moved or fit.values(fit.graph.free))
        for name, x in zip(names, seen(values)):
            values[name] = np.broadcast_to(x, values[name].shape).copy()
        outcome = replace(outcome, moved=values)
        record = Revision({"tilted_by": "log_bayes_factor"}, new_model=True)
    result = result_of(change, outcome, rng, record)
    spent = weighting.settings["evaluations"] + fit.evidence_evaluations
    spent += 2 * fit.draws.count * (not change.is_of_priors)
    value -= masses.log_ratio + null_mass
    return Estimate(float(value), error, spent, weighting.diagnostics, result)


def _change_to(
    fit: Fit, adapter: Adapter, priors: Any, pins: Mapping[Part, Array], rng: np.random.Generator
) -> tuple[Change, BatchedFunction | None, list[str]]:
    """The change, with the function and the names that `pinned_model` gives for any pins."""
    alternative = alternative_for(adapter, priors) if priors or not pins else None
    if pins:
        if alternative is not None and alternative.named is None:
            # Once the pins are in, their children would look like priors that the library changed.
            change_to(fit, alternative).warn_of_unnamed(priors)
        alternative, seen, names = _with_pins(fit, adapter, alternative, pins, rng)
        return change_to(fit, alternative), seen, names
    assert alternative is not None
    change = change_to(fit, alternative)
    if not is_model(priors):
        change.warn_of_unnamed(priors)
    return change, None, []


def _narrower(nulls: list[NarrowNull], change: Change, outcome: Outcome) -> list[NarrowNull]:
    """All of `nulls` for another try, or none if the answer shows that they will do."""
    if not nulls or not outcome.weighting.is_sound:
        return []
    values = outcome.moved or change.fit.values(change.fit.graph.free)
    found = [null.narrowed(change.new, values, outcome.weighting.weights.values) for null in nulls]
    return [new or old for new, old in zip(found, nulls)] if any(found) else []


def _sorted(
    fit: Fit, priors: Mapping[Any, Any], rng: np.random.Generator
) -> tuple[dict[Part, Array], list[NarrowNull], dict[Any, Any]]:
    """The pins that replace a part's own term, the nulls on other parts, and all else as priors."""
    graph, pins, nulls, others = fit.graph, {}, [], {}
    items = target_items(priors, "priors")
    # Other keys may be a library's own, which are no parts of the PyMC model.
    owners = set(graph.free) | set(graph.deterministics)
    keys = [n for names, _ in items for n in names if names_in([n]) & owners]
    require_apart([Part.named(graph, key) for key in keys])
    for (names, target), key in zip(items, priors):
        if not (found := _pins_in(graph, names, target)):
            others[key] = target
        for part, value in found.items():
            is_cut = part.index and part.name in graph.free and support_of(graph, part.name).is_cut
            if part.name in graph.free and graph.is_discrete(part.name):
                if (value % 1).any():
                    raise ValueError(
                        f"{part.label!r} is discrete, so it cannot be pinned at {value}."
                    )
                others[part.label] = pm.DiracDelta.dist(value.astype(np.int64))
            elif part.has_own_term(graph) and not is_cut:
                pins[part] = value
                _warn_if_outside(graph, part, value)
            else:
                nulls.append(NarrowNull.of(fit, part, value, rng))
    return pins, nulls, others


def _warn_if_outside(graph: ModelGraph, part: Part, value: Array) -> None:
    support = support_of(graph, part.name)
    if support.parents or support.surface is not None:
        return
    shape = (1, *graph.shape(part.name))
    lower, upper = (part.of(np.broadcast_to(bound, shape)) for bound in support.bounds({}))
    if ((value < lower) | (value > upper)).any():
        warn(f"The point null for {part.label!r} lies outside its prior's support.", UserWarning)


def _pins_in(graph: ModelGraph, names: tuple[str, ...], target: Any) -> dict[Part, Array]:
    """Empty if the target is a distribution or samples."""
    if not holds_numbers(target):
        return {}
    parts = [Part.named(graph, name) for name in names]
    pins = numbers_for(graph, parts, target)
    if not pins and len(parts) == 1 and np.size(target) < FEWEST_VALUES:
        raise ValueError(
            f"The point null for {names[0]!r} has shape {np.shape(target)}, but the variable's is "
            f"{parts[0].layout(graph).shape}."
        )
    return pins


def _with_pins(
    fit: Fit,
    adapter: Adapter,
    alternative: Alternative | None,
    pins: Mapping[Part, Array],
    rng: np.random.Generator,
) -> tuple[Alternative, BatchedFunction, list[str]]:
    draws = typical_draws(fit, rng)
    stored = fit.as_stored(draws)
    for part in pins:
        if not np.array_equal(stored[part.name], draws[part.name]):
            raise ValueError(
                f"The model samples {part.name!r} at the predictors' means and stores it at zero, "
                "so a point null on it is ambiguous. Fit with center_predictors=False."
            )
    alternative = alternative or Alternative(adapter.pymc_model)
    graph = ModelGraph(alternative.model)
    model, seen, names = pinned_model(graph, pins, draws)
    # A constraint on pinned values alone has nothing left to forbid, as when 0 is tested against
    # values above it.
    pinned = ModelGraph(model)
    for name in potentials_in_prior(graph, "auto", fit):
        if not pinned.parents(name):
            model.potentials.remove(pinned.potentials[name])
    return replace(alternative, model=model, named=None), seen, names


def _require_some_weight(change: Change, pins: Mapping[Part, Array]) -> None:
    if pins and not change.has_weights:
        labels = ", ".join(repr(part.label) for part in pins)
        raise ValueError(
            f"With {labels} pinned, the model's density is zero or undefined at every draw. Either "
            "the data rule the null out, or its value is not valid for a variable that uses it."
        )
