"""Bambi's draws and priors in terms of its PyMC model.

Bambi centres the predictors for sampling and stores the intercept shifted back, and it drops the
offsets of non-centred terms. Used as they are, its draws give a wrong density and no error.
"""

import copy
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from ..arrays import Array, library_of, suggestion
from ..io.container import container_like, groups_of
from ..io.source import Draws
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.swap import swap_priors
from .bambi_data import by_column, with_table
from .base import Adapter, Alternative, derives_from, names_in, outside_any_model

# Keys of Bambi's own that stand for every term of a kind.
_KINDS = ("common", "group_specific")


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
            _set_priors(new, own)
        try:
            _build(new)
        except NotImplementedError as error:
            raise ValueError(
                f"Bambi cannot build the new priors: {str(error).rstrip('.')}. For group effects "
                "of another family, give the term's offset a prior, as in "
                "{'1|g_offset': pm.StudentT.dist(4, 0, sigma=1)}."
            ) from error
        # A prior that was swapped in before lasts until Bambi is given one for its term.
        replaced = [_label(_term(new, *key)) for key in own]
        earlier = getattr(self.model, "_swapped_priors", {}).items()
        kept = {k: x for k, x in earlier if not any(_belongs(k, label, new) for label in replaced)}
        for key, prior in own.items():
            _require_nothing_dropped(new, _term(new, *key), prior)
        new._swapped_priors = kept | others
        return _with_swaps(new, is_due=not priors)

    def with_data(self, data: Any, coords: Mapping[str, Any]) -> Any:
        if coords:
            raise ValueError("A Bambi model takes its labels from the table, so leave out coords.")
        new = with_table(self.model, old := _predicted(self.model), data)
        pairs = [
            (term, old[name].terms[key])
            for name, part in _predicted(new).items()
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
            for part in _predicted(self.model).values()
            for term in part.group_specific_terms.values()
            for label, prior in _hierarchy(term, _label(term), term.prior)
            if (dropped := _dropped(self.model, label, prior)) and f"{label}_offset" not in applied
        }

    def _sorted(self, priors: Mapping[Any, Any]) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """Bambi's own priors by (parameter, term or None), and other targets by variable."""
        places, variables = _places(self.model), self.pymc_model.named_vars
        own, others = {}, {}
        for name, prior in _flattened(self.model, priors):
            label = _label(_term(self.model, *places[name])) if name in places else name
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
                others[name] = _as_distribution(name, prior)
            else:
                hint = suggestion(name, {*places, *variables})
                raise ValueError(f"The Bambi model has no term {name!r}. {hint}")
        return own, others

    @cached_property
    def centring(self) -> dict[str, dict[str, Array]]:
        """For each shifted intercept, its common terms and their predictors' means."""
        return {
            _label(part.intercept_term): {
                _label(term): _centre(self.model, term) for term in part.common_terms.values()
            }
            for part in _predicted(self.model).values()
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
        return frozenset(map(_label, _predicted(self.model).values()))

    def columns(self) -> dict[str, Any]:
        table = self.model.data
        used = _predicted(self.model)[self.model.family.likelihood.parent].design.data.columns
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


def _predicted(model: Any) -> dict[str, Any]:
    """The parameters of the response that have a formula."""
    newer = hasattr(type(model), "conditional_parameters")
    return model.conditional_parameters if newer else model.distributional_components


def _parameters(model: Any) -> dict[str, Any]:
    return model.parameters if hasattr(type(model), "parameters") else model.components


def _label(term: Any) -> str:
    """The name of a term's variable in the PyMC model."""
    return term.alias or term.name


def _term(model: Any, parameter: str, key: str | None) -> Any:
    part = _parameters(model)[parameter]
    return part if key is None else part.terms[key]


def _places(model: Any) -> dict[str, tuple[str, str | None]]:
    """(parameter, term or None) for each name that can take one of Bambi's priors."""
    places: dict[str, tuple[str, str | None]] = {}
    for name, part in _parameters(model).items():
        keys = list(part.terms) if name in _predicted(model) else [None]
        for key in keys:
            term = _term(model, name, key)
            places |= dict.fromkeys([term.name, _label(term)], (name, key))
    return places


def _flattened(model: Any, priors: Mapping[Any, Any]) -> list[tuple[Any, Any]]:
    """(name, prior) pairs, with {parameter: {term: prior}} and {kind: prior} spelt out."""
    parts, places = _predicted(model), _places(model)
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


def _hierarchy(term: Any, label: str, prior: Any) -> Iterator[tuple[str, Any]]:
    """The prior and each hyperprior, with its variable's name."""
    aliases = getattr(term, "hyperprior_alias", {})
    yield label, prior
    for key, inner in prior.args.items():
        if library_of(inner) == "bambi":
            yield from _hierarchy(term, f"{label}_{aliases.get(key, key)}", inner)


def _dropped(model: Any, label: str, prior: Any) -> dict[str, Any]:
    """What Bambi leaves out of a prior. It builds a non-centred one from its sigma alone."""
    if library_of(prior.args.get("sigma")) != "bambi":
        return {}
    if f"{label}_offset" not in model.backend.model.named_vars:
        return {}
    parts = {**prior.args, "dist": prior.dist}
    unused = {key: x for key, x in parts.items() if key != "sigma" and x is not None}
    return {key: x for key, x in unused.items() if key != "mu" or np.any(x != 0)}


def _require_nothing_dropped(model: Any, term: Any, prior: Any) -> None:
    """A mu could go into the offset's prior as mu / sigma, but that makes a funnel."""
    for label, own in () if isinstance(prior, dict) else _hierarchy(term, _label(term), prior):
        if label not in model.backend.model.named_vars:
            raise ValueError(f"Bambi makes no variable for {label!r}, so it takes no prior.")
        if dropped := sorted(_dropped(model, label, own)):
            raise ValueError(
                f"Bambi would ignore {dropped} in the new prior for {label!r}, which is "
                "non-centred. Leave that out, or fit with noncentered=False. To shift all groups, "
                "change the prior of the matching common term."
            )


def _belongs(key: Any, label: str, model: Any) -> bool:
    """Whether the variable `key` is the term `label`, or one that the term's prior creates."""
    return key == label or (str(key).startswith(f"{label}_") and key not in _places(model))


def _as_distribution(name: str, prior: Any) -> Any:
    if isinstance(prior, dict) or any(library_of(x) == "bambi" for x in prior.args.values()):
        raise ValueError(
            f"The new prior for {name!r} creates variables that the draws do not hold."
        )
    return (prior.dist or getattr(pm, prior.name)).dist(**prior.args)


def _build(model: Any) -> None:
    """A model from `with_data` is built around the centres of its first table."""
    parts = {name: part for name, part in _predicted(model).items() if part.intercept_term}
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
    for part in _predicted(model).values():
        shared += [part.design, *(getattr(term, "term", None) for term in part.terms.values())]
        shared += [getattr(term, "hsgp", None) for term in part.terms.values()]
    response = vars(model).get("_response_component") or model.response_component
    shared += [response, response.term, getattr(model, "scaler", None)]
    return copy.deepcopy(model, {id(item): item for item in shared})


def _set_priors(model: Any, priors: Mapping[tuple[str, str | None], Any]) -> None:
    """As if the model had been created with them, so that automatic priors adjust."""
    for part in _predicted(model).values():
        for term in part.terms.values():
            if getattr(getattr(term, "prior", None), "auto_scale", False):
                term.prior = None
    for (parameter, key), prior in priors.items():
        term, prior = _term(model, parameter, key), copy.deepcopy(prior)
        # An HSGP term has a dict of priors, of which some may be given.
        if isinstance(old := getattr(term, "prior", None), dict):
            if not isinstance(prior, dict) or not prior.keys() <= old.keys():
                raise ValueError(f"The priors of {key!r} are a dict with keys among {list(old)}.")
            prior = old | prior
        term.prior = prior
    # With no arguments, this forgets earlier calls and derives the automatic priors again.
    model.set_priors()
