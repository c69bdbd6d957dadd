"""Refuse draws whose stored log densities are not the model's, up to a constant."""

import re
from collections.abc import Iterable, Mapping
from contextlib import suppress

import numpy as np
import xarray as xr

from ..arrays import Array
from ..backends.graphs import total
from ..backends.program import rough_values
from ..io.lazy import read_rows
from ..io.origin import stored_log_density
from ..model.fit import Fit
from ..model.support import support_of
from ..model.unconstrained import Coordinates
from ..model.usable import family_of, first_missing_density, missing_density
from ..reporting import Findings
from .foreign_density import (
    differs_as_priors_do,
    jacobian_terms,
    rounding_allowance,
    with_best_jacobian,
)
from .provenance import has_fitted_data
from .stein_check import draws_misfit

# Enough to pass over a few spoilt rows, and few enough for a slow likelihood.
_ROWS = 12
# A column that correlates less with the model's log density is something else, or an error.
_RELATED = 0.5
# In seconds.
_WORTH_SAVING = 0.2
# The usual names of what a program computes after sampling.
_GENERATED = re.compile(r"log_?lik|log_?prior|lprior|rep$|pred|_new$|_sim$|_hat$")


def require_stored_density(fit: Fit) -> None:
    """Compare the whole model. This evaluates the likelihood at a few draws."""
    if len(rows := _rows(fit)) < 2 or fit.draws.is_prior:
        return
    # The sampler's own record settles it. The groups may have been made later, for other uses.
    if not _compare_whole(fit, rows):
        _compare_group(fit, "log_likelihood", fit.graph.observed, rows)
        _compare_group(fit, "log_prior", fit.graph.free, rows)


def confirm_terms(fit: Fit, terms: list[str], may_use_likelihood: bool) -> bool:
    """Whether the fit could confirm the model's `terms`, with as little likelihood as possible."""
    if len(rows := _rows(fit)) < 2 or fit.draws.is_prior:
        return False
    try:
        if _confirmed_by_groups(fit, terms, rows):
            return True
    except OtherModel:
        # As above, only the sampler's record can clear the model.
        if not matches_stored_total(fit):
            raise
        return True
    return may_use_likelihood and matches_stored_total(fit)


def matches_stored_total(fit: Fit) -> bool:
    """Whether the fit has a log density of the whole model, and that is this model's."""
    rows = _rows(fit)
    return len(rows) > 1 and _can_total(fit, fit.graph.all_terms) and _compare_whole(fit, rows)


def stored_likelihood(fit: Fit, terms: list[str]) -> Array | None:
    """The sum of these costly terms at each draw, where the sampler's log density gives it."""
    graph, rows = fit.graph, _rows(fit)
    others, own = [name for name in graph.all_terms if name not in terms], graph.log_density(terms)
    if not (
        fit.draws.origin.is_sampled and fit.draws.stored is None and set(others) <= set(graph.free)
    ):
        return None
    if not (len(rows) > 1 and _can_total(fit, graph.all_terms) and (stored := _stored_total(fit))):
        return None
    exact = fit.evaluate(own, rows)[0]
    price = own.backend_for(fit.values(own.input_names, rows)).price
    if price.draw * fit.draws.count < _WORTH_SAVING or any(
        x.any() for x in fit.on_boundary.values()
    ):
        return None
    coordinates = Coordinates(graph)
    jacobian = coordinates.log_jacobian(coordinates.unconstrained(fit.values(graph.free)))
    found = stored[1] - fit.evaluate(graph.log_density(others))[0] - jacobian
    return found if np.isfinite(found).all() and np.allclose(found[rows], exact, 0, 1e-4) else None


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


def _rows(fit: Fit, count: int = _ROWS) -> Array:
    bounded = [name for name in fit.graph.free if fit.graph.transform(name) and fit.holds(name)]
    # Reading a variable finds its draws that were rounded onto a bound.
    fit.values(filter(fit.draws.is_quick_to_read, bounded), np.arange(0))
    rounded = [row for flags in fit.on_boundary.values() for row in np.flatnonzero(flags)]
    return np.setdiff1d(fit.typical_rows(count), rounded)


def _stored_terms(fit: Fit, group: str, terms: Iterable[str], rows: Array) -> dict[str, Array]:
    stored = fit.draws.companion(group) or xr.Dataset()
    return {
        name: read_rows(stored[name].variable, rows).reshape(len(rows), -1).sum(1, float)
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
        try:
            _require_match(found, values, what := f"{group} of {name!r}")
        except OtherModel:
            _require_match(found, values, what, rounding_allowance(fit, function, rows, values))
    return set(stored)


def _stored_total(fit: Fit) -> tuple[str, Array] | None:
    found = stored_log_density(fit.draws.companion("sample_stats") or xr.Dataset())
    # Other programs sum discrete variables out, and PyMC updates them in turn.
    if found is None or any(map(fit.graph.is_discrete, fit.graph.free)):
        return None
    return str(found.name), found.values.ravel().astype(float)


def _compare_whole(fit: Fit, rows: Array) -> bool:
    """Tracing a long recursion is slow, so a model that has matched is not compared again."""
    fit.matches_sampler = fit.matches_sampler or _compare_total(fit, rows, {})
    return fit.matches_sampler


def _compare_total(fit: Fit, rows: Array, known: dict[str, Array]) -> bool:
    """Compare the sampler's log density with the model's terms, those `known` as they are.

    False if that settles nothing.
    """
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
    origin = fit.draws.origin

    def require_match(density: Array, allowance: float = 0.0) -> None:
        found = density + sum(known.values())
        # Samplers such as emcee work on the values themselves, and so have no Jacobian.
        _require_match([found + jacobian * origin.has_jacobian], stored[1][rows], what, allowance)

    # No match is an accident, so the rewrites that make a density stable are seldom needed.
    with suppress(OtherModel):
        if rough := rough_values([total(map(graph.term, terms))], values):
            require_match(rough[0])
            return True
    try:
        function = graph.log_density(terms)
        require_match(function(values)[0], rounding_allowance(fit, function, rows, stored[1][rows]))
    except OtherModel:
        if origin.is_pymc and (names := graph.overflowing()):
            raise OtherModel(
                f"The fit is not of the model as it is written. PyMC's density of {names[0]!r} "
                "overflows, since it holds small whole numbers in 8 bits. Write them as floats, "
                "such as 36.0 for 36, and fit again."
            ) from None
        if origin.is_pymc:
            raise
        return not known and _compare_foreign(fit, stored[1], what)
    return True


def _compare_foreign(fit: Fit, stored: Array, what: str) -> bool:
    """Allow for another program's rounding and Jacobians.

    A Jacobian can look just like a change of prior, so then the draws themselves must agree.
    """
    graph = fit.graph
    function = graph.log_density(graph.all_terms)
    count = jacobian_terms(fit, fit.values(graph.free, _rows(fit))).shape[1]
    values = fit.values(graph.free, rows := _rows(fit, 2 * _ROWS + 3 * count + 8 * len(graph.free)))
    density, stored = function(values)[0], stored[rows]
    allowance = rounding_allowance(fit, function, rows, stored)
    candidates = [density, *with_best_jacobian(density, stored, jacobian_terms(fit, values))]
    try:
        _require_match(candidates, stored, what, allowance)
        explained = True
    except OtherModel:
        # A column in a table may mean anything, and another program may have further parameters.
        if _is_comparable(fit, density, stored):
            raise
        explained = False
        fit.unexplained_density = _doubt(values, stored - density, jacobian_terms(fit, values))
    # An approximation is known to fail the test, and its own fault says so.
    if not fit.draws.approximation_faults and draws_misfit(fit):
        raise OtherModel(
            f"These draws do not belong to this model: its {what} differs from the stored one, and "
            "a test shows that they do not follow it. Pass the model as it was fitted, with "
            "its old priors, and leave out any warm-up."
        )
    return explained


def _doubt(values: Mapping[str, Array], gap: Array, jacobians: Array) -> Findings:
    if differs_as_priors_do(values, gap, jacobians):
        return Findings(
            (
                "The fit's log density differs from the model's as it would under other priors. "
                "Check that the model has the priors that were fitted.",
            )
        )
    return Findings(
        unchecked=("That the draws are this model's: their log density has other parameters.",)
    )


def _is_comparable(fit: Fit, density: Array, stored: Array) -> bool:
    """Whether `stored` must be a function of the model's variables, with a known Jacobian."""
    graph, usable = fit.graph, np.isfinite(density) & np.isfinite(stored)
    others = [name for name in fit.draws.names if name not in graph.model.named_vars]
    if any(not _GENERATED.search(name) for name in others) or usable.sum() < _ROWS:
        return False
    # Libraries agree on the Jacobians of a simplex and of a zero sum, but not of a matrix.
    surfaces = {family_of(rv) for name, rv in graph.free.items() if support_of(graph, name).surface}
    if surfaces - {"DirichletRV", "ZeroSumNormalRV"} or not np.ptp(stored[usable]):
        return False
    return abs(np.corrcoef(density[usable], stored[usable])[0, 1]) > _RELATED


def _require_match(
    candidates: list[Array], stored: Array, what: str, allowance: float = 0.0
) -> None:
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
    if miss > allowance + 1e-3 + 1e-6 * np.abs(stored).max():
        raise OtherModel(
            f"These draws do not belong to this model: its {what} differs from the stored one by "
            f"{miss:.2g} between draws. They come from another model, or its priors or data have "
            "changed since the fit. Pass the model as it was fitted, with its old priors."
        )
