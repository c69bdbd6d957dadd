"""The draws that a call starts from, with the weights that they may already carry."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from pandas.api.types import infer_dtype

from ..arrays import Array, as_floats, suggestion
from ..distributions.layout import Layout
from ..distributions.sampling_order import SAMPLING_ORDER
from ..reporting import Findings
from .arrangement import Arrangement, arrangement_of
from .container import SAMPLE_DIMS, aligned, groups_of, with_chain_and_draw
from .convergence import check_convergence, is_quick_to_read
from .edits import advice_on_edits, edited_variables, warn_of_edits
from .origin import Origin, divergences

FORMAT_VERSION = 1
WEIGHTED = "weighted_"
# On the draws, not on the weights, so that it follows them through `az.extract`.
HISTORY_ATTR = "pymc_reweight_history"
SOURCE_ATTR = "pymc_reweight_source"

_POSTERIOR_GROUPS = [
    "posterior",
    "sample_stats",
    "log_likelihood",
    "log_prior",
    "posterior_predictive",
    "predictions",
    "unconstrained_posterior",
]
_PRIOR_GROUPS = ["prior", "prior_predictive", "sample_stats_prior", "unconstrained_prior"]


def family_of(group: str) -> list[str]:
    """The standard groups whose draws line up with those of `group`."""
    return next((f for f in (_POSTERIOR_GROUPS, _PRIOR_GROUPS) if group in f), [group])


def other_family(group: str) -> list[str]:
    return [name for name in _POSTERIOR_GROUPS + _PRIOR_GROUPS if name not in family_of(group)]


@dataclass(frozen=True)
class Draws:
    """One group's draws. For a result these are its weighted draws, and `stored` its weights.

    With an `arrangement`, `dataset`, `stored` and each `companion` are not in the given order.
    """

    container: Any
    groups: dict[str, xr.Dataset]
    group: str
    dataset: xr.Dataset
    stored: xr.Dataset | None
    arrangement: Arrangement | None = None

    @classmethod
    def read(cls, idata: Any, group: str | None = None) -> "Draws":
        return cls.read_as_given(idata, group).rearranged()

    @classmethod
    def read_as_given(cls, idata: Any, group: str | None = None) -> "Draws":
        groups = groups_of(idata, group or "posterior")
        stored = groups.get("weights")
        if stored is not None and "format_version" not in stored.attrs:
            stored = None
        if stored is not None and stored.attrs["format_version"] > FORMAT_VERSION:
            raise ValueError(
                f"This result has format version {stored.attrs['format_version']}, and this "
                f"release reads up to {FORMAT_VERSION}. Upgrade pymc_reweight."
            )
        if stored is not None and group in (None, "weighted_draws"):
            group = stored.attrs["group"]
        if group is None:
            group = "prior" if "posterior" not in groups and "prior" in groups else "posterior"
        if group not in groups or not groups[group].data_vars:
            raise ValueError(
                f"There are no draws in group {group!r}. {suggestion(group, set(groups) - {group})}"
            )
        if stored is None or stored.attrs["group"] != group:
            return cls(idata, groups, group, with_chain_and_draw(groups[group], repr(group)), None)
        if "weighted_draws" not in groups:
            raise ValueError("This result has lost its 'weighted_draws' group.")
        dataset = with_chain_and_draw(groups["weighted_draws"], "'weighted_draws'")
        stored = aligned(with_chain_and_draw(stored, "'weights'"), dataset, "weights")
        warn_of_edits(group, groups[group], dataset, stored)
        return cls(idata, groups, group, dataset, stored)

    def rearranged(self, log_weights: Array | None = None) -> "Draws":
        """In the order that their errors need, also under further `log_weights`."""
        # Our own samplers, which keep no earlier draws, give theirs in that order.
        if self.stored is not None and "original_draws" not in self.groups:
            return self
        logs = self.log_ratios if log_weights is None else log_weights
        is_from_sampler = self.origin.is_pymc or self.origin.is_sampled
        # The values of several chains are not looked at, since their order is a sampler's.
        variables = self.select().values() if self.shape[0] == 1 else ()
        if not (found := arrangement_of(variables, logs, is_from_sampler, self.places)):
            return self
        stored = None if self.stored is None else found.applied(self.stored)
        return replace(self, dataset=found.applied(self.dataset), stored=stored, arrangement=found)

    @property
    def places(self) -> Array | None:
        """Each draw's place in the order of sampling, if the draws came from a shuffled table."""
        found = self.companion(SAMPLING_ORDER)
        return found[SAMPLING_ORDER].values if found else None

    def in_order(self, values: Array) -> Array:
        """Flat values, which are in the given order, in that of `dataset`."""
        return values if self.arrangement is None else values[self.arrangement.rows]

    def conformed(self, layouts: Sequence[Layout]) -> "Draws":
        """With the model's dims and labels for the variables that had only columns or shapes."""
        dataset = self.dataset
        for layout in layouts:
            if (
                layout.name in self.names
                and (array := layout.relabelled(dataset[layout.name])) is not None
            ):
                own = [dim for dim in dataset[layout.name].dims[2:] if dim in dataset.coords]
                dataset = dataset.drop_vars([layout.name, *own]).assign({layout.name: array})
        return replace(self, dataset=dataset[list(self.dataset.data_vars)])

    @property
    def shape(self) -> tuple[int, int]:
        return self.dataset.sizes["chain"], self.dataset.sizes["draw"]

    @property
    def count(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_prior(self) -> bool:
        return self.group in _PRIOR_GROUPS

    @cached_property
    def names(self) -> list[str]:
        """The variables that have a value at each draw."""
        variables = self.dataset.data_vars.variables
        return [str(name) for name, v in variables.items() if v.dims[:2] == SAMPLE_DIMS]

    @property
    def history(self) -> dict[str, Any]:
        """What earlier calls did to these draws."""
        return json.loads(self.dataset.attrs.get(HISTORY_ATTR, "{}"))

    @cached_property
    def log_ratios(self) -> Array:
        """The unsmoothed log weights that the draws carry."""
        return (
            np.zeros(self.count) if self.stored is None else self.stored["log_ratio"].values.ravel()
        )

    @cached_property
    def alive(self) -> Array:
        return np.isfinite(self.log_ratios)

    @cached_property
    def origin(self) -> Origin:
        return Origin.of(self.dataset, self.groups)

    @property
    def is_from_as_fit(self) -> bool:
        return SOURCE_ATTR in self.dataset.attrs

    @property
    def is_retargeted(self) -> bool:
        """Whether a call has changed what the draws follow. The weights of `as_fit` have not."""
        changes = set(self.history) - {"faults", "unchecked", "heavy_tails"}
        return bool(changes if self.is_from_as_fit else self.history)

    @property
    def approximation_faults(self) -> tuple[str, ...]:
        """A sentence if the draws are an approximation's. A result has recorded its own faults."""
        if self.is_prior or self.history or not (name := self.origin.approximation):
            return ()
        return (f"The draws come from an approximation such as {name}, and keep its errors.",)

    @cached_property
    def convergence(self) -> Findings:
        """The check of a sampler's chains. A result has recorded that of its own fit."""
        if self.is_prior or "unchecked" in self.history or not (variables := self.select()):
            return Findings()
        if self.arrangement and (walkers := self.arrangement.walkers) > 1:
            whole = self.count % walkers == 0
            variables = {n: _as_chains(x, walkers) if whole else x for n, x in variables.items()}
        stats = self.companion("sample_stats") or xr.Dataset()
        return check_convergence(variables, int(divergences(stats).sum()), self.origin.is_sampled)

    @property
    def added(self) -> list[str]:
        """The variables that a user has given a result's equally weighted draws alone."""
        if self.stored is None:
            return []
        known = self.groups["weighted_draws"]
        return [str(name) for name in self.groups[self.group].data_vars if name not in known]

    def edited(self, names: Iterable[str]) -> list[str]:
        """Those of `names` that a user has given other values since a result was made."""
        is_result = self.stored is not None
        given = self.groups.get("weighted_draws" if is_result else self.group, self.dataset)
        return edited_variables(given, names, is_all=is_result)

    def variable(self, name: str) -> xr.DataArray:
        if name not in self.names and name in self.added:
            raise ValueError(f"{name!r} was added to this result. {advice_on_edits(self.group)}")
        if name not in self.names:
            hint = suggestion(name, self.names)
            raise ValueError(f"Group {self.group!r} has no variable {name!r}. {hint}")
        return self.dataset[name]

    def is_quick_to_read(self, name: str) -> bool:
        """Whether a mere check may load this variable, if the draws have it."""
        return name not in self.names or is_quick_to_read(self.dataset.variables[name])

    def values(self, name: str, layout: Layout | None = None) -> Array:
        """Flat draws (n, *shape), finite at each draw. Dead draws repeat a live one."""
        variable = self.variable(name)
        if layout is not None:
            variable = layout.ordered(variable, SAMPLE_DIMS)
        values = variable.values.reshape(self.count, *variable.shape[2:])
        if values.dtype.kind not in "biu":
            values = as_floats(values, f"The draws of {name!r}")
        bad = ~np.isfinite(values).reshape(self.count, -1).all(axis=1)
        if (bad & self.alive).any():
            raise ValueError(
                f"{name!r} is NaN or infinite at {(bad & self.alive).sum()} of {self.count} draws."
            )
        return (
            values[np.where(bad, self.alive.argmax(), np.arange(self.count))]
            if bad.any()
            else values
        )

    def companion(self, name: str) -> xr.Dataset | None:
        """Group `name` lined up with these draws, if it can be."""
        dataset = self.groups.get(name if self.stored is None else WEIGHTED + name)
        try:
            dataset = dataset and aligned(with_chain_and_draw(dataset, name), self.dataset, name)
        except ValueError:
            return None
        return self.arrangement.applied(dataset) if dataset and self.arrangement else dataset

    def select(self, var_names: Any = None, coords: Any = None) -> dict[str, xr.DataArray]:
        """Numeric variables chosen as in ArviZ: `~name` leaves one out."""
        names = [var_names] if isinstance(var_names, str) else list(var_names or [])
        excluded = [n[1:] for n in names if n not in self.names and str(n).startswith("~")]
        included = [n for n in names if n in self.names or not str(n).startswith("~")]
        for name in excluded:
            self.variable(name)
        chosen = included or (n for n in self.names if _is_numeric(self.dataset[n]))
        dataset = self.dataset
        for dim, labels in (coords or {}).items():
            if dim not in dataset.dims or dim in SAMPLE_DIMS:
                hint = suggestion(dim, set(dataset.dims) - set(SAMPLE_DIMS))
                raise ValueError(f"coords cannot select along {dim!r}. {hint}")
            keeps_dim = isinstance(labels, Iterable | slice) and not isinstance(labels, str)
            try:
                # Elements that have only positions must keep them as their labels.
                dataset = dataset.assign_coords({dim: dataset[dim]})
                dataset = dataset.sel({dim: labels if keeps_dim else [labels]})
            except KeyError:
                raise ValueError(f"{labels!r} is not among the labels of {dim!r}.") from None
        return {n: dataset[self.variable(n).name] for n in chosen if n not in excluded}


def _as_chains(array: xr.DataArray, chains: int) -> xr.DataArray:
    coords = {dim: array[dim] for dim in array.dims[2:] if dim in array.coords}
    values = array.values.reshape(chains, -1, *array.shape[2:])
    return xr.DataArray(values, coords, array.dims, array.name)


def _is_numeric(array: xr.DataArray) -> bool:
    """Numbers are held as objects where some of them are missing."""
    if array.dtype != object or not is_quick_to_read(array):
        return array.dtype.kind in "biuf"
    return infer_dtype(array.values.ravel()) in (
        "integer",
        "floating",
        "mixed-integer-float",
        "boolean",
    )
