"""Bring a fit's groups up to date with a change of model."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ..adapters.base import Adapter, Alternative
from ..adapters.groups import posterior_groups
from ..arrays import Array
from ..backends.graphs import same_computation
from ..checks.provenance import signature
from ..io.container import SAMPLE_DIMS
from ..model.fit import Fit, per_draw_data
from ..model.usable import missing_density
from ..results.builder import Revision, build_result
from .change import Change
from .outcome import Outcome


def result_of(
    change: Change, outcome: Outcome, rng: np.random.Generator, record: Revision | None = None
) -> Any:
    """The result. `record` says what the draws now follow, if that is not the new model."""
    fit, new, draws = change.fit, change.new, change.fit.draws
    groups: dict[str, xr.Dataset | None] = dict.fromkeys(
        ["unconstrained_posterior", "unconstrained_prior"]
    )
    groups[draws.group] = revised_draws(change, outcome.moved)
    if change.changes_likelihood or not change.has_same_variables:
        groups |= dict.fromkeys(
            ["posterior_predictive", "predictions", "predictions_constant_data"]
        )
    if new is not fit.graph and not change.keeps_data and (data := _data_groups(change)):
        # `fit_data` is a library's own copy of the old data.
        groups |= {"fit_data": None, **data, **_adapter_of(change).stored_groups({})}
    stored = draws.groups.get("log_likelihood")
    if stored and not draws.is_prior and (outcome.moved or change.changes_likelihood):
        groups["log_likelihood"] = _log_likelihood(change, outcome.moved, stored)
    if "log_prior" in draws.groups and not draws.is_prior:
        groups["log_prior"] = _log_prior(change, outcome.moved)
    if outcome.adaptation is not None:
        groups["adaptation"] = outcome.adaptation
    if record is None:
        terms = [*draws.history.get("signature", {}).get("terms", ()), *change.new_terms]
        changed = bool(change.old_terms or change.new_terms)
        values = outcome.moved if not change.has_same_variables else None
        record = Revision({"signature": signature(fit, new, terms, values)}, new_model=changed)
    if outcome.centred is not None:
        record = replace(record, history={**record.history, "centred": outcome.centred})
    attrs = change.alternative.attrs if change.alternative else {}
    revision = replace(record, groups=groups, moved=outcome.moved is not None, attrs=attrs)
    return build_result(draws, outcome.weighting, revision, rng)


def revised_draws(
    change: Change, moved: Mapping[str, Array] | None, needed: Collection[str] | None = None
) -> xr.Dataset:
    """The draws' variables at their new positions, or under the new model's definitions.

    A Deterministic that is not `needed` may be left out, to save building its graph.
    """
    fit, old, new, dataset = change.fit, change.fit.graph, change.new, change.fit.draws.dataset
    if not change.has_same_variables:
        assert moved is not None
        groups = posterior_groups(_adapter_of(change), new, moved, fit.draws.shape, False, needed)
        found = groups["posterior"].assign_coords(_blank(fit).coords)
        return found.assign_attrs({**dataset.attrs, **found.attrs})
    if moved is not None:
        # Variables that the model does not know cannot follow the draws.
        stale = fit.draws.names
    else:
        transformed = [old.model.rvs_to_values[old.free[name]].name for name in change.variables]
        stale = [name for name in transformed if name not in old.free and name in dataset]
        stale += [
            name
            for name in ([] if change.keeps_data else old.deterministics)
            if name in dataset
            and (
                name not in new.deterministics
                or not same_computation(old.output(name), new.output(name))
            )
        ]
    alternative = change.alternative or Alternative(new.model)
    stale = list(dict.fromkeys([*stale, *alternative.stale.intersection(fit.draws.names)]))
    by_library = [name for name in stale if name in fit.library_names]
    renewed = [
        n for n in stale if (n in new.free or n in new.deterministics) and n not in by_library
    ]
    if needed is not None and not by_library:
        renewed = [name for name in renewed if name in new.free or name in needed]
    added = [
        name
        for name in ([] if change.keeps_data else new.deterministics)
        if name not in old.deterministics and name in (needed or [name])
        if _adapter_of(change).stores(name) and all(map(fit.holds, new.free))
    ]
    values = moved or fit.values(new.free if renewed or added else [])
    variables = {
        name: fit.variable_like(dataset.get(name, _blank(fit)), name, new, values)
        for name in renewed + added
    }
    rest = dataset.drop_vars(stale)
    resized = {
        dim
        for array in variables.values()
        for dim, index in array.indexes.items()
        if dim in rest.indexes and not index.equals(rest.indexes[dim])
    }
    merged = rest.drop_dims(resized).assign(variables)
    if by_library:
        computed = fit.library_variables(merged, by_library, alternative.library_model)
        outdated = [d for d, n in computed.sizes.items() if merged.sizes.get(d, n) != n]
        merged = merged.drop_dims(outdated).assign(computed)
    return merged[[name for name in dict.fromkeys([*dataset.data_vars, *added]) if name in merged]]


def _adapter_of(change: Change) -> Adapter:
    return (change.alternative and change.alternative.adapter) or Adapter(change.new.model)


def _log_likelihood(
    change: Change, moved: Mapping[str, Array] | None, stored: xr.Dataset
) -> xr.Dataset | None:
    fit, new = change.fit, change.new
    lined_up = fit.draws.companion("log_likelihood") or xr.Dataset()
    names = [n for n in new.observed if n in stored or n not in fit.graph.observed]
    values = moved or fit.values(new.free)
    blank = _blank(fit)
    variables = {n: fit.variable_like(lined_up.get(n, blank), n, new, values) for n in names}
    return xr.Dataset(variables, attrs=stored.attrs) if variables else None


def _log_prior(change: Change, moved: Mapping[str, Array] | None) -> xr.Dataset | None:
    """The new priors' log densities, for the variables that had one. A point null has none."""
    fit, new, stored = change.fit, change.new, change.fit.draws.groups["log_prior"]
    if new.pins:
        return None
    lined_up, variables = fit.draws.companion("log_prior") or xr.Dataset(), {}
    for name in [*(n for n in new.free if n in stored), *new.joint_priors]:
        if moved is None and name in lined_up and name not in change.new_terms:
            variables[name] = lined_up[name]
        elif not missing_density(new, name):
            values = moved or fit.values(new.function(name).input_names)
            data = per_draw_data(new, name, values, fit.draws.shape)
            logs = fit.labelled(data, lined_up.get(name, _blank(fit)), name, new)
            is_scaled = change.power != 1 and name in change.new_terms
            variables[name] = change.power * logs if is_scaled else logs
    return xr.Dataset(variables, attrs=stored.attrs) if variables else None


def _blank(fit: Fit) -> xr.DataArray:
    coords = {dim: fit.draws.dataset[dim] for dim in SAMPLE_DIMS}
    return xr.DataArray(np.zeros(fit.draws.shape), coords, SAMPLE_DIMS)


def _data_groups(change: Change) -> dict[str, xr.Dataset | None]:
    """The new model's data, in each group where the old model's differ."""
    before, after = change.fit.graph.data(), change.new.data()
    return {
        group: change.new.data_group(group) or None
        for group in after
        if before[group].keys() != after[group].keys()
        or not all(
            np.array_equal(before[group][n], after[group][n], equal_nan=True) for n in after[group]
        )
    }
