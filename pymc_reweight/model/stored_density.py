"""Refuse draws whose stored log densities are not the model's, up to a constant."""

from collections.abc import Iterable
from contextlib import suppress

import numpy as np
import xarray as xr

from ..arrays import Array
from ..backends.graphs import total
from ..backends.program import rough_values
from ..draws.lazy import read_rows
from .fit import Fit
from .provenance import has_fitted_data
from .support import support_of
from .usable import first_missing_density, missing_density

# Samplers that update variables in turn store an `lp` from the middle of a sweep.
_GIBBS_STATS = {"accept", "scaling", "nstep_in", "p_jump", "lambda", "variable_inclusion"}
# Enough to pass over a few spoilt rows, and few enough for a slow likelihood.
_ROWS = 12
_TRANSFORMING_SAMPLERS = ("pymc", "nutpie", "numpyro", "blackjax")


def require_stored_density(fit: Fit) -> None:
    """Compare the whole model. This evaluates the likelihood at a few draws."""
    if len(rows := _rows(fit)) < 2 or fit.draws.is_prior:
        return
    # The sampler's own record settles it. The groups may have been made later, for other uses.
    if not _compare_total(fit, rows, {}):
        _compare_group(fit, "log_likelihood", fit.graph.observed, rows)
        _compare_group(fit, "log_prior", fit.graph.free, rows)


def confirm_terms(fit: Fit, terms: list[str], may_use_likelihood: bool) -> bool:
    """Whether the fit could confirm the model's `terms`, with as little likelihood as possible."""
    graph, rows = fit.graph, _rows(fit)
    if len(rows) < 2 or fit.draws.is_prior:
        return False
    try:
        if _confirmed_by_groups(fit, terms, rows):
            return True
    except OtherModel:
        # As above, only the sampler's record can clear the model.
        if not (_can_total(fit, graph.all_terms) and _compare_total(fit, rows, {})):
            raise
        return True
    return may_use_likelihood and _can_total(fit, graph.all_terms) and _compare_total(fit, rows, {})


def _confirmed_by_groups(fit: Fit, terms: list[str], rows: Array) -> bool:
    """With no likelihood, unless that is among the terms."""
    graph = fit.graph
    priors = [name for name in graph.free if name in terms and not missing_density(graph, name)]
    held = [name for name in priors if all(map(fit.holds, [name, *graph.parents(name)]))]
    confirmed = _compare_group(fit, "log_prior", held, rows)
    if observed := set(terms).intersection(graph.observed):
        confirmed |= _compare_group(fit, "log_likelihood", observed, rows)
    if confirmed.issuperset(terms):
        return True
    known = _stored_terms(fit, "log_likelihood", graph.observed, rows)
    needed = [name for name in graph.all_terms if name not in known]
    only_priors = set(graph.prior_terms).issuperset(needed)
    return only_priors and _can_total(fit, needed) and _compare_total(fit, rows, known)


def _can_total(fit: Fit, terms: list[str]) -> bool:
    if _stored_total(fit) is None or not all(map(fit.holds, fit.graph.free)):
        return False
    return has_fitted_data(fit) and not first_missing_density(fit.graph, terms)


class OtherModel(ValueError):
    """The draws were not made by this model."""


def _rows(fit: Fit) -> Array:
    bounded = [name for name in fit.graph.free if fit.graph.transform(name) and fit.holds(name)]
    # Reading a variable finds its draws that were rounded onto a bound.
    fit.values(filter(fit.draws.is_quick_to_read, bounded), np.arange(0))
    rounded = [row for flags in fit.on_boundary.values() for row in np.flatnonzero(flags)]
    return np.setdiff1d(fit.spread_rows(_ROWS), rounded)


def _stored_terms(fit: Fit, group: str, terms: Iterable[str], rows: Array) -> dict[str, Array]:
    stored = fit.draws.companion(group) or xr.Dataset()
    return {
        name: read_rows(stored[name].variable, rows).reshape(len(rows), -1).sum(axis=1)
        for name in sorted(terms)
        if name in stored
    }


def _compare_group(fit: Fit, group: str, terms: Iterable[str], rows: Array) -> set[str]:
    stored = _stored_terms(fit, group, terms, rows)
    for name, values in stored.items():
        function = fit.graph.log_density([name])
        found = fit.evaluate(function, rows)
        if group == "log_prior" and fit.library_names and all(map(fit.holds, fit.graph.free)):
            # A library may have taken the priors at its stored values, though it shifted these.
            found += function(fit.as_stored(fit.values(fit.graph.free, rows)))
        _require_match(found, values, f"{group} of {name!r}")
    return set(stored)


def _stored_total(fit: Fit) -> tuple[str, Array] | None:
    stats, graph = fit.draws.companion("sample_stats"), fit.graph
    if stats is None or _GIBBS_STATS.intersection(stats) or any(map(graph.is_discrete, graph.free)):
        return None
    attrs = {**fit.draws.dataset.attrs, **stats.attrs}
    if "stan" in str(attrs.get("inference_library")).lower() or "save_warmup" in attrs:
        # Stan's unconstrained space is not PyMC's.
        return None
    name = next((key for key in ("lp", "logp") if key in stats and stats[key].ndim == 2), None)
    return None if name is None else (name, stats[name].values.ravel())


def _compare_total(fit: Fit, rows: Array, known: dict[str, Array]) -> bool:
    """Compare the sampler's log density with the model's terms, those `known` as they are."""
    if (stored := _stored_total(fit)) is None:
        return False
    graph, values = fit.graph, fit.values(fit.graph.free, rows)
    terms = [name for name in graph.all_terms if name not in known]
    regions = {name: support_of(graph, name).region for name in graph.free}
    jacobian = sum(
        region.log_jacobian(region.forward(values[name], values), values)
        for name, region in regions.items()
    )
    what = f"log density ({stored[0]!r})"
    # Samplers such as emcee work on the values themselves, and so have no Jacobian.
    attrs = {**fit.draws.dataset.attrs, **fit.draws.groups["sample_stats"].attrs}
    transforms = str(attrs.get("inference_library")).lower() in _TRANSFORMING_SAMPLERS

    def require_match(density: Array) -> None:
        found = density + sum(known.values())
        _require_match([found + jacobian, *([] if transforms else [found])], stored[1][rows], what)

    # No match is an accident, so the rewrites that make a density stable are seldom needed.
    with suppress(OtherModel):
        if rough := rough_values([total(map(graph.term, terms))], values):
            require_match(rough[0])
            return True
    require_match(graph.log_density(terms)(values)[0])
    return True


def _require_match(candidates: list[Array], stored: Array, what: str) -> None:
    usable = np.isfinite(stored)
    if usable.sum() < 2:
        return
    found, stored = np.array(candidates)[:, usable], stored[usable]
    with np.errstate(invalid="ignore"):
        # JAX samplers store the potential energy, which is minus the log density, as "lp".
        gaps = np.vstack([found - stored, found + stored])
        misses = np.abs(gaps - np.median(gaps, axis=1, keepdims=True))
    # The upper quartile passes over draws whose stored values lost precision near a bound.
    miss = np.quantile(np.nan_to_num(misses, nan=1e300, posinf=1e300), 0.75, axis=1).min()
    if miss > 1e-3 + 1e-6 * np.abs(stored).max():
        raise OtherModel(
            f"These draws do not belong to this model: its {what} differs from the stored one by "
            f"{miss:.2g} between draws. They come from another model, or its priors or data have "
            "changed since the fit. Pass the model as it was fitted, with its old priors."
        )
