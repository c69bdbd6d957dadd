"""Read what the caller of `audit_priors` asks for."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from ...arrays import Seed
from ...distributions.laws import is_distribution
from ...distributions.mixtures import weighted_parts
from ...distributions.shares import FEWEST_VALUES
from ...model.fit import Fit
from ...model.parts import Part
from ...results.quantities import Quantities, with_quantities
from ...sampling.potentials import own_potentials
from ..family_curve import require_one_statement
from .alternatives import Trial
from .descriptions import describe_target
from .subjects import NON_CENTRED

# A larger Deterministic is mostly one value for each observation.
_LARGEST_DETERMINISTIC = 100


def reportable(seed: Seed) -> int:
    if isinstance(seed, int | np.integer):
        return int(seed)
    return int(np.random.default_rng(seed).integers(2**31))


def asked_priors(fit: Fit, priors: Any) -> dict[Part, list[Trial] | None]:
    """Each prior to audit, with the user's own alternatives if there are any."""
    if not isinstance(priors, Mapping):
        priors = dict.fromkeys([priors] if isinstance(priors, str) else priors)
    if not priors:
        raise ValueError("There is no prior to audit. Name some in priors.")
    parts = [_part_named(fit, key) for key in priors]
    return {
        part: None if own is None else _own_trials(fit, part, own)
        for part, own in zip(parts, priors.values())
    }


def _part_named(fit: Fit, key: Any) -> Part:
    if not isinstance(name := getattr(key, "name", key), str):
        raise TypeError(f"priors must name each prior by a string, not by {key!r}.")
    return Part(name, name) if name in own_potentials(fit.graph) else Part.named(fit.graph, name)


def _own_trials(fit: Fit, part: Part, given: Any) -> list[Trial]:
    key, is_discrete = part.label, part.name in fit.graph.free and fit.graph.is_discrete(part.name)

    def is_one_prior(values: Collection[Any]) -> bool:
        """Numbers alone are shares or samples. A few are values to fix the variable at."""
        return all(map(np.isscalar, values)) and (is_discrete or len(values) >= FEWEST_VALUES)

    if isinstance(given, Mapping) and not (given and is_one_prior(given.values())):
        trials = [Trial(str(label), "", {key: target}) for label, target in given.items()]
    else:
        is_list = isinstance(given, list | tuple) and not (given and is_one_prior(given))
        is_one = not is_list or is_distribution(given) or weighted_parts(given)
        texts = list(map(describe_target, targets := [given] if is_one else given))
        trials = [
            Trial("" if text and texts.count(text) == 1 else f"alternative {k + 1}", text, {key: x})
            for k, (text, x) in enumerate(zip(texts, targets))
        ]
    if not trials:
        raise ValueError(f"There are no alternatives for {key!r}. Give None for the usual ones.")
    return trials


def checked_conclusions(fit: Fit, conclusions: Any, quantities: Any) -> dict[str, Any]:
    """Functions that give true or false, by names that no quantity has."""
    if conclusions is None:
        return {}
    if not isinstance(conclusions, Mapping):
        raise TypeError("conclusions must be a dict such as {'benefit': lambda d: d['b'] > 0}.")
    for name, values in (
        with_quantities(fit.draws, [], None, conclusions).items() if conclusions else ()
    ):
        require_one_statement(values, f"The conclusion {name!r}")
        if name in (quantities or ()):
            raise ValueError(f"{name!r} is both a conclusion and a quantity. Give it only once.")
    return {str(name): _as_truth(function) for name, function in conclusions.items()}


def _as_truth(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def holds(draws: Any) -> Any:
        values = function(draws)
        if hasattr(values, "dims"):
            return values.squeeze(list(set(values.dims) - {"chain", "draw"}), drop=True) > 0
        return np.reshape(values, np.shape(values)[:2]) > 0

    return holds


def all_quantities(quantities: Any, conclusions: Quantities) -> Quantities | None:
    """The conclusions come first. Anything but a dict is left for `summary`'s own check."""
    if not conclusions or not isinstance(quantities, Mapping | None):
        return quantities
    return {**conclusions, **(quantities or {})}


def reported_variables(fit: Fit, skipped: Mapping[str, str]) -> list[str]:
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
