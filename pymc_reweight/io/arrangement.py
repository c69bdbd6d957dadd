"""Draws, put for the length of a call in the order that their errors need."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array, as_floats
from ..distributions.sampling_order import rows_by_place
from ..weights import ordering
from ..weights.ordering import Kind
from .convergence import is_quick_to_read

# Ranking is the cost, and a few columns show the order of a long chain.
_MOST_VALUES = 2**19


@dataclass(frozen=True)
class Arrangement:
    """`rows` are the given positions of the draws, in their new order. Each keeps its chain."""

    rows: Array
    walkers: int = 1

    def applied(self, data: Any) -> Any:
        return _taken(data, self.rows)

    def undone(self, data: Any) -> Any:
        return _taken(data, np.argsort(self.rows))


def _taken(data: Any, rows: Array) -> Any:
    """The values move, and the labels of the draws stay where they are."""
    if "draw" not in data.dims:
        return data
    if data.sizes.get("chain", 1) > 1:
        within = rows.reshape(data.sizes["chain"], -1) % data.sizes["draw"]
        chains = [_taken(data.isel(chain=[k]), each) for k, each in enumerate(within)]
        return xr.concat(chains, "chain", data_vars="minimal", coords="minimal", compat="override")
    taken = data.isel(draw=rows)
    return taken.assign_coords(draw=data["draw"].variable) if "draw" in data.coords else taken


def arrangement_of(
    variables: Iterable[xr.DataArray],
    log_weights: Array,
    is_from_sampler: bool,
    places: Array | None = None,
) -> Arrangement | None:
    """None if the draws are best left as they are.

    `places` are those of the draws in the order of sampling, if their table was shuffled.
    """
    count = len(log_weights)
    known = None if places is None else Arrangement(rows_by_place(places))
    if count < ordering.FEWEST_ROWS or not len(x := _some_columns(variables, count)):
        return known
    if known is None:
        return _by_values(x, log_weights, is_from_sampler)
    found = _by_values(x[known.rows], log_weights[known.rows], is_from_sampler)
    return known if found is None else Arrangement(known.rows[found.rows], found.walkers)


def _by_values(x: Array, log_weights: Array, is_from_sampler: bool) -> Arrangement | None:
    order = ordering.order_of(x)
    if order.kind is Kind.WALKERS:
        return Arrangement(ordering.by_walker(len(x), order.walkers), order.walkers)
    if is_from_sampler:
        return None
    if order.kind is Kind.INDEPENDENT and np.ptp(logs := np.maximum(log_weights, -1e300)):
        # Among many parameters, the order of the likelihood shows only in the weights.
        order = ordering.order_of(np.column_stack([x[:, 0], logs]))
    is_resampled = order.kind is Kind.INDEPENDENT and ordering.has_scattered_copies(x)
    # Groups are left, since they may be chains that disagree, and the errors should show that.
    return Arrangement(ordering.scrambled(x)) if order.kind is Kind.SORTED or is_resampled else None


def _some_columns(variables: Iterable[xr.DataArray], count: int) -> Array:
    """Evenly spaced elements of the smaller variables, as (n, k)."""
    most = int(np.clip(_MOST_VALUES // count, 2, ordering.MOST_COLUMNS))
    readable = sorted(filter(is_quick_to_read, variables), key=lambda array: array.size)
    columns = []
    for array in [array for array in readable if array.size][:most]:
        flat = array.values.reshape(count, -1)
        share = min(flat.shape[1], max(1, most // min(len(readable), most)))
        chosen = flat[:, np.linspace(0, flat.shape[1] - 1, share).astype(int)]
        columns.append(as_floats(chosen, "The draws"))
    return np.nan_to_num(np.hstack(columns), posinf=0, neginf=0) if columns else np.empty((0, 0))
