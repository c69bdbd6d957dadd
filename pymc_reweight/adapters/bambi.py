"""Bambi's draws and priors in terms of its PyMC model.

Bambi centres the predictors for sampling and stores the intercept shifted back, and it drops the
offsets of non-centred terms. Used as they are, its draws give a wrong density and no error.
"""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from ..arrays import Array, library_of, suggestion
from ..draws.source import Draws
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.swap import swap_priors
from .base import Adapter, Alternative, derives_from, names_in


def _built(model: Any) -> Any:
    """`model`, or a built copy if it is not built."""
    if not model.built:
        model = _copied(model)
        model.build()
    return model


def _copied(model: Any) -> Any:
    """A copy whose terms can take new priors. It shares the data, and has no back end yet."""
    shared = [model.data, model.backend, model.family]
    shared += [part.design for part in model.distributional_components.values()]
    for part in model.distributional_components.values():
        shared += [getattr(term, "term", None) for term in part.terms.values()]
    shared += [getattr(model.response_component, "response", None), model.response_component]
    return copy.deepcopy(model, {id(item): item for item in shared})


def bambi_with_priors(model: Any, priors: Mapping[Any, Any]) -> Any:
    """A new Bambi model. Bambi's own priors go through Bambi, and other targets are swapped in."""
    if not isinstance(priors, Mapping):
        raise TypeError(f"priors must be a dict or a Bambi model, not {type(priors).__name__}.")
    terms = {name for part in model.distributional_components.values() for name in part.terms}
    terms |= {*model.constant_components, *model.distributional_components}
    own, others = {}, {}
    for name, prior in priors.items():
        parts = list(prior.values()) if isinstance(prior, dict) else [prior]
        if not all(library_of(part) == "bambi" for part in parts):
            others[name] = prior
        elif name in terms:
            own[name] = prior
        elif name in (variables := _built(model).backend.model.named_vars):
            others[name] = getattr(pm, prior.name).dist(**prior.args)
        else:
            hint = suggestion(name, terms | set(variables))
            raise ValueError(f"The Bambi model has no term {name!r}. {hint}")
    new = _copied(model)
    earlier = getattr(model, "_swapped_priors", {})
    new._swapped_priors = {k: v for k, v in earlier.items() if k not in own} | others
    if own:
        _set_priors(new, own)
    new.build()
    if new._swapped_priors or not priors:
        graph = ModelGraph(new.backend.model)
        new.backend.model = swap_priors(graph, new._swapped_priors, copy_data=False)
    return new


def _set_priors(model: Any, priors: dict[str, Any]) -> None:
    parent = model.family.likelihood.parent
    if len(model.distributional_components) > 1:
        # Older releases silently ignore bare term names in a distributional model.
        components = {*model.constant_components, *model.distributional_components}
        bare = {name: priors.pop(name) for name in list(priors) if name not in components}
        priors[parent] = {**bare, **priors.get(parent, {})}
    added = model._added_priors
    model.set_priors(
        {**(added.get("priors") or {}), **priors}, added.get("common"), added.get("group_specific")
    )


class BambiFit(Fit):
    def __init__(self, draws: Draws, model: Any) -> None:
        self._bambi = _built(model)
        super().__init__(draws, self._bambi.backend.model)
        self._centring: dict[str, list[tuple[str, Array]]] = {}
        if draws.dataset.attrs.get("modeling_interface") == "bambi" and not draws.is_prior:
            self._centring = _centring(self._bambi)

    def holds(self, name: str) -> bool:
        return super().holds(name) or super().holds(name.removesuffix("_offset"))

    def stored_values(self, name: str) -> Array:
        term = name.removesuffix("_offset")
        if name not in self.draws.names and term in self.graph.deterministics:
            scaled = super().stored_values(term)
            product = self.graph.function(term)
            others = self.values(key for key in product.input_names if key != name)
            return scaled / product({**others, name: np.ones_like(scaled)})[0]
        values = super().stored_values(name)
        if name in self._centring:
            slopes = self.values(term for term, _ in self._centring[name])
            values = values + self._shift(name, slopes, values.shape)
        return values

    def as_stored(self, values: Mapping[str, Array]) -> Mapping[str, Array]:
        intercepts = {
            n: values[n] - self._shift(n, values, values[n].shape) for n in self._centring
        }
        return {**values, **intercepts}

    def _shift(self, intercept: str, values: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
        parts = [
            np.einsum("nkr,k->nr", values[term].reshape(shape[0], len(means), -1), means)
            for term, means in self._centring[intercept]
        ]
        return np.sum(parts, axis=0).reshape(shape)


def _centring(model: Any) -> dict[str, list[tuple[str, Array]]]:
    """For each shifted intercept, its common terms and their predictors' means."""
    centring = {}
    for part in model.distributional_components.values():
        if part.intercept_term and part.common_terms and model.center_predictors:
            centring[part.intercept_term.alias or part.intercept_term.name] = [
                (term.alias or term.name, np.atleast_1d(np.mean(term.data, axis=0, dtype=float)))
                for term in part.common_terms.values()
            ]
    return centring


class Bambi(Adapter):
    @staticmethod
    def accepts(model: Any) -> bool:
        return derives_from(model, "bambi.models")

    @staticmethod
    def foreign_draws(draws: Draws) -> str | None:
        if draws.dataset.attrs.get("modeling_interface") != "bambi":
            return None
        return (
            "These draws come from Bambi, which shifts the intercept that it stores. Pass the "
            "Bambi model itself as model=, not its PyMC model."
        )

    def fit(self, draws: Draws) -> Fit:
        return BambiFit(draws, self.model)

    def with_priors(self, priors: Mapping[Any, Any]) -> Any:
        return bambi_with_priors(self.model, priors)

    def alternative(self, priors: Any) -> Alternative:
        if hasattr(priors, "free_RVs"):
            return Alternative(priors)
        new = _built(priors) if self.accepts(priors) else bambi_with_priors(self.model, priors)
        before, after = _centring(self.model), _centring(new)
        if before.keys() != after.keys() or any(
            len(before[key]) != len(after[key])
            or any(not np.array_equal(a[1], b[1]) for a, b in zip(before[key], after[key]))
            for key in before
        ):
            raise ValueError(
                "The two Bambi models centre their predictors differently, so their intercepts "
                "are not the same variable. Build both with center_predictors=False."
            )
        swapped = isinstance(priors, dict) and not any(
            library_of(prior) == "bambi" or isinstance(prior, dict) for prior in priors.values()
        )
        return Alternative(new.backend.model, names_in(priors) if swapped else None)
