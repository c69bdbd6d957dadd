"""Bambi's draws and priors in terms of its PyMC model.

Bambi centres the predictors for sampling and stores the intercept shifted back, and it drops the
offsets of non-centred terms. Used as they are, its draws give a wrong density and no error.
"""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array, library_of, suggestion
from ..io.container import container_like, groups_of
from ..io.source import Draws
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.swap import swap_priors
from .bambi_data import by_column, with_table
from .bambi_terms import (
    as_distribution,
    belongs_to,
    dropped_parts,
    flattened_priors,
    label_of,
    places_of,
    predicted_parts,
    require_nothing_dropped,
    set_priors,
    term_at,
    with_hyperpriors,
)
from .base import Adapter, Alternative, derives_from, names_in, outside_any_model


class Bambi(Adapter):
    def __init__(self, model: Any) -> None:
        if not model.built:
            model = _copied(model)
            _build(model)
        super().__init__(model)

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

    @property
    def pymc_model(self) -> Any:
        return self.model.backend.model

    def fit(self, draws: Draws) -> Fit:
        return _BambiFit(draws, self)

    def with_priors(self, priors: Mapping[Any, Any]) -> Any:
        """Bambi's own priors go through Bambi, and other targets are swapped in."""
        own, others = self._sorted(priors)
        new = _copied(self.model)
        if own:
            set_priors(new, own)
        try:
            _build(new)
        except NotImplementedError as error:
            raise ValueError(
                f"Bambi cannot build the new priors: {str(error).rstrip('.')}. For group effects "
                "of another family, give the term's offset a prior, as in "
                "{'1|g_offset': pm.StudentT.dist(4, 0, sigma=1)}."
            ) from error
        # A prior that was swapped in before lasts until Bambi is given one for its term.
        replaced = [label_of(term_at(new, *key)) for key in own]
        earlier = getattr(self.model, "_swapped_priors", {}).items()
        kept = {
            k: x for k, x in earlier if not any(belongs_to(k, label, new) for label in replaced)
        }
        for key, prior in own.items():
            require_nothing_dropped(new, term_at(new, *key), prior)
        new._swapped_priors = kept | others
        return _with_swaps(new, is_due=not priors)

    def with_data(self, data: Any, coords: Mapping[str, Any]) -> Any:
        if coords:
            raise ValueError("A Bambi model takes its labels from the table, so leave out coords.")
        new = with_table(self.model, old := predicted_parts(self.model), data)
        pairs = [
            (term, old[name].terms[key])
            for name, part in predicted_parts(new).items()
            for key, term in part.common_terms.items()
        ]
        new._centres = {x.name: by_column(_centre(self.model, was), was, x, 0) for x, was in pairs}
        grown = [(x, was) for x, was in pairs if x.term.labels != was.term.labels]
        if automatic := [(x, was) for x, was in grown if was.prior.auto_scale]:
            for term, _ in automatic:
                term.prior = None
            # This derives only the priors that are missing.
            new.set_priors()
            for term, was in automatic:
                args = term.prior.args
                args |= {k: by_column(was.prior.args[k], was, term, x) for k, x in args.items()}
        _build(new)
        return _with_swaps(new)

    def alternative(self, priors: Mapping[Any, Any]) -> Alternative:
        own, others = self._sorted(priors)
        if own:
            other = Bambi(self.with_priors(priors))
            return replace(self.second_model(other), adapter=other)
        model = swap_priors(self.graph, others, copy_data=False)
        return Alternative(model, names_in(others), self.model)

    def second_model(self, other: Adapter) -> Alternative:
        if not isinstance(other, Bambi):
            return Alternative(other.pymc_model, library_model=self.model)
        known = self._ignored
        if ignored := [name for name, x in other._ignored.items() if known.get(name) != x]:
            raise ValueError(
                f"Bambi ignores all but the sigma of the second model's prior for {ignored[0]!r}, "
                "which is non-centred. Build both models with noncentered=False."
            )
        before, after = self.centring, other.centring
        is_centred_alike = before.keys() == after.keys() and all(
            before[name].keys() == after[name].keys()
            and all(np.array_equal(before[name][term], x) for term, x in after[name].items())
            for name in before
        )
        return Alternative(
            other.pymc_model, library_model=other.model, shifts_variables=not is_centred_alike
        )

    @cached_property
    def _ignored(self) -> dict[str, str]:
        """What the model's non-centred priors state and its graph lacks, as text to compare."""
        applied = getattr(self.model, "_swapped_priors", {})
        return {
            label: repr(dropped)
            for part in predicted_parts(self.model).values()
            for term in part.group_specific_terms.values()
            for label, prior in with_hyperpriors(term, label_of(term), term.prior)
            if (dropped := dropped_parts(self.model, label, prior))
            and f"{label}_offset" not in applied
        }

    def _sorted(self, priors: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """Bambi's own priors by (parameter, term or None), and other targets by variable."""
        places, variables = places_of(self.model), self.pymc_model.named_vars
        own, others = {}, {}
        for name, prior in flattened_priors(self.model, priors):
            label = label_of(term_at(self.model, *places[name])) if name in places else name
            if isinstance(prior, Real) and names_in([label]).intersection(self.centring):
                raise ValueError(
                    f"The model samples {name!r} at the predictors' means and stores it at zero, "
                    "so a fixed value is ambiguous. Fit with center_predictors=False."
                )
            parts = list(prior.values()) if isinstance(prior, dict) else [prior]
            if not any(library_of(part) == "bambi" for part in parts):
                others[label] = prior
            elif name in places:
                own[places[name]] = prior
            elif names_in([name]) & set(variables):
                others[name] = as_distribution(name, prior)
            else:
                hint = suggestion(name, {*places, *variables})
                raise ValueError(f"The Bambi model has no term {name!r}. {hint}")
        return own, others

    @cached_property
    def centring(self) -> dict[str, dict[str, Array]]:
        """For each shifted intercept, its common terms and their predictors' means."""
        return {
            label_of(part.intercept_term): {
                label_of(term): _centre(self.model, term) for term in part.common_terms.values()
            }
            for part in predicted_parts(self.model).values()
            if part.intercept_term and part.common_terms and self.model.center_predictors
        }

    def shift(self, intercept: str, values: Mapping[str, Array], shape: tuple[int, ...]) -> Array:
        """The intercept at the predictors' means, less the one at zero."""
        parts = [
            np.einsum("nkr,k->nr", values[term].reshape(shape[0], len(means), -1), means)
            for term, means in self.centring[intercept].items()
        ]
        return np.sum(parts, axis=0).reshape(shape)

    @property
    def response_parameters(self) -> frozenset[str]:
        return frozenset(map(label_of, predicted_parts(self.model).values()))

    def columns(self) -> dict[str, Any]:
        table = self.model.data
        used = predicted_parts(self.model)[self.model.family.likelihood.parent].design.data.columns
        return dict(table.dropna(subset=used).items())

    def stores(self, name: str) -> bool:
        return not name.endswith("_offset") and name not in self.response_parameters

    def as_stored(self, values: Mapping[str, Array]) -> dict[str, Array]:
        shifted = [name for name, terms in self.centring.items() if {name, *terms} <= set(values)]
        return {
            **values,
            **{n: values[n] - self.shift(n, values, values[n].shape) for n in shifted},
        }

    def stored_groups(self, groups: Mapping[str, xr.Dataset]) -> dict[str, xr.Dataset]:
        def as_bambi(group: xr.Dataset) -> xr.Dataset:
            factors = [dim for dim in group.dims if str(dim).endswith("__factor_dim")]
            return group.transpose(..., *factors).assign_attrs(modeling_interface="bambi")

        return {name: as_bambi(group) for name, group in groups.items()}


class _BambiFit(Fit):
    def __init__(self, draws: Draws, adapter: Bambi) -> None:
        super().__init__(draws, adapter.pymc_model)
        self._adapter, self._shifted = adapter, _is_shifted(draws, adapter)
        if self._shifted:
            # For ordinal and categorical families, they are not the graph's of the same name.
            self.library_names = adapter.response_parameters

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
        if self._shifted and name in self._adapter.centring:
            # A slope that a number has fixed is no free variable.
            slopes = {term: self.stored_values(term) for term in self._adapter.centring[name]}
            values = values + self._adapter.shift(name, slopes, values.shape)
        return values

    def as_stored(self, values: Mapping[str, Array]) -> Mapping[str, Array]:
        return self._adapter.as_stored(values) if self._shifted else values

    def library_variables(self, draws: xr.Dataset, names: Sequence[str], model: Any) -> xr.Dataset:
        fit = container_like(None, {"posterior": draws})
        predicted = (model or self._adapter.model).predict(fit, inplace=False)
        return groups_of(predicted)["posterior"][list(names)]


def _is_shifted(draws: Draws, adapter: Bambi) -> bool:
    """Whether Bambi stored these draws, and not PyMC from Bambi's graph."""
    attrs = draws.dataset.attrs
    if draws.is_prior or attrs.get("modeling_interface") == "bambi":
        return not draws.is_prior
    # Many operations on a Dataset lose its attributes, and then its variables must tell.
    return "inference_library" not in attrs and all(map(adapter.stores, draws.names))


def _build(model: Any) -> None:
    """A model from `with_data` is built around the centres of its first table."""
    parts = {name: part for name, part in predicted_parts(model).items() if part.intercept_term}
    keeps_centres = hasattr(model, "_centres") and model.center_predictors
    data = {
        x: x.data for part in parts.values() for x in part.common_terms.values() if keeps_centres
    }
    for term, x in data.items():
        term.data, model.center_predictors = x - _centre(model, term), False
    with outside_any_model():
        model.build()
    for term, x in data.items():
        term.data, model.center_predictors = x, True
    for name, part in parts.items():
        if centres := [_centre(model, term) for term in part.common_terms.values() if data]:
            # Bambi shifts the intercept of a fit back by this matrix's mean.
            component = model.backend.components[name]
            component.design_matrix_without_intercept = np.hstack(centres)[None]


def _centre(model: Any, term: Any) -> Array:
    own = np.atleast_1d(np.mean(term.data, axis=0, dtype=float))
    return np.asarray(getattr(model, "_centres", {}).get(term.name, own))


def _with_swaps(model: Any, is_due: bool = False) -> Any:
    """With the priors that Bambi cannot hold swapped into its PyMC model."""
    if (priors := getattr(model, "_swapped_priors", {})) or is_due:
        model.backend.model = swap_priors(ModelGraph(model.backend.model), priors, copy_data=False)
    return model


def _copied(model: Any) -> Any:
    """A copy whose terms can take new priors. It shares the data, and has no back end yet.

    A deep copy would fail on the modules that a formula's calls refer to.
    """
    shared = [model.data, model.backend, model.formula, model.potentials]
    for part in predicted_parts(model).values():
        shared += [part.design, *(getattr(term, "term", None) for term in part.terms.values())]
        shared += [getattr(term, "hsgp", None) for term in part.terms.values()]
    response = vars(model).get("_response_component") or model.response_component
    shared += [response, response.term, getattr(model, "scaler", None)]
    return copy.deepcopy(model, {id(item): item for item in shared})
