"""The terms of a Bambi model, and the priors that they take."""

import copy
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pymc as pm

from ..arrays import library_of, suggestion

# Keys of Bambi's own that stand for every term of a kind.
_KINDS = ("common", "group_specific")


def predicted_parts(model: Any) -> dict[str, Any]:
    """The parameters of the response that have a formula."""
    newer = hasattr(type(model), "conditional_parameters")
    return model.conditional_parameters if newer else model.distributional_components


def _parameters(model: Any) -> dict[str, Any]:
    return model.parameters if hasattr(type(model), "parameters") else model.components


def label_of(term: Any) -> str:
    """The name of a term's variable in the PyMC model."""
    return term.alias or term.name


def term_at(model: Any, parameter: str, key: str | None) -> Any:
    part = _parameters(model)[parameter]
    return part if key is None else part.terms[key]


def places_of(model: Any) -> dict[str, tuple[str, str | None]]:
    """(parameter, term or None) for each name that can take one of Bambi's priors."""
    places: dict[str, tuple[str, str | None]] = {}
    for name, part in _parameters(model).items():
        keys = list(part.terms) if name in predicted_parts(model) else [None]
        for key in keys:
            term = term_at(model, name, key)
            places |= dict.fromkeys([term.name, label_of(term)], (name, key))
    return places


def flattened_priors(model: Any, priors: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    """(name, prior) pairs, with {parameter: {term: prior}} and {kind: prior} spelt out."""
    parts, places = predicted_parts(model), places_of(model)
    general, specific = [], []
    for key, value in priors.items():
        nested = key in parts and isinstance(value, dict)
        part = parts[key if nested else model.family.likelihood.parent]
        for name, prior in value.items() if nested else [(key, value)]:
            if name in _KINDS and name not in places:
                if not (terms := _terms_of_kind(part, name)):
                    raise ValueError(f"The formula has no {name} terms to take this prior.")
                general += [(term.name, prior) for term in terms]
            elif nested and name not in part.terms:
                hint = suggestion(name, part.terms)
                raise ValueError(f"The formula of {key!r} has no term {name!r}. {hint}")
            else:
                specific.append((part.terms[name].name if nested else name, prior))
    counts = Counter(places.get(name, name) for name, _ in specific)
    if twice := [name for name, _ in specific if counts[places.get(name, name)] > 1]:
        raise ValueError(f"The term {twice[0]!r} is given more than one prior.")
    return general + specific


def _terms_of_kind(part: Any, kind: str) -> list[Any]:
    """To Bambi's constructor, the intercept is a common term."""
    if kind == "group_specific":
        return list(part.group_specific_terms.values())
    return [term for term in (part.intercept_term, *part.common_terms.values()) if term]


def with_hyperpriors(term: Any, label: str, prior: Any) -> Iterator[tuple[str, Any]]:
    """The prior and each hyperprior, with its variable's name."""
    aliases = getattr(term, "hyperprior_alias", {})
    yield label, prior
    for key, inner in prior.args.items():
        if library_of(inner) == "bambi":
            yield from with_hyperpriors(term, f"{label}_{aliases.get(key, key)}", inner)


def dropped_parts(model: Any, label: str, prior: Any) -> dict[str, Any]:
    """What Bambi leaves out of a prior. It builds a non-centred one from its sigma alone."""
    if library_of(prior.args.get("sigma")) != "bambi":
        return {}
    if f"{label}_offset" not in model.backend.model.named_vars:
        return {}
    parts = {**prior.args, "dist": prior.dist}
    unused = {key: x for key, x in parts.items() if key != "sigma" and x is not None}
    return {key: x for key, x in unused.items() if key != "mu" or np.any(x != 0)}


def require_nothing_dropped(model: Any, term: Any, prior: Any) -> None:
    """A mu could go into the offset's prior as mu / sigma, but that makes a funnel."""
    for label, own in (
        () if isinstance(prior, dict) else with_hyperpriors(term, label_of(term), prior)
    ):
        if label not in model.backend.model.named_vars:
            raise ValueError(f"Bambi makes no variable for {label!r}, so it takes no prior.")
        if dropped := sorted(dropped_parts(model, label, own)):
            raise ValueError(
                f"Bambi would ignore {dropped} in the new prior for {label!r}, which is "
                "non-centred. Leave that out, or fit with noncentered=False. To shift all groups, "
                "change the prior of the matching common term."
            )


def belongs_to(key: Any, label: str, model: Any) -> bool:
    """Whether the variable `key` is the term `label`, or one that the term's prior creates."""
    return key == label or (str(key).startswith(f"{label}_") and key not in places_of(model))


def as_distribution(name: str, prior: Any) -> Any:
    if isinstance(prior, dict) or any(library_of(x) == "bambi" for x in prior.args.values()):
        raise ValueError(
            f"The new prior for {name!r} creates variables that the draws do not hold."
        )
    return (prior.dist or getattr(pm, prior.name)).dist(**prior.args)


def set_priors(model: Any, priors: Mapping[tuple[str, str | None], Any]) -> None:
    """As if the model had been created with them, so that automatic priors adjust."""
    for part in predicted_parts(model).values():
        for term in part.terms.values():
            if getattr(getattr(term, "prior", None), "auto_scale", False):
                term.prior = None
    for (parameter, key), prior in priors.items():
        term, prior = term_at(model, parameter, key), copy.deepcopy(prior)
        # An HSGP term has a dict of priors, of which some may be given.
        if isinstance(old := getattr(term, "prior", None), dict):
            if not isinstance(prior, dict) or not prior.keys() <= old.keys():
                raise ValueError(f"The priors of {key!r} are a dict with keys among {list(old)}.")
            prior = old | prior
        term.prior = prior
    # With no arguments, this forgets earlier calls and derives the automatic priors again.
    model.set_priors()
