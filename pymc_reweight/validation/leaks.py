"""Refuse rows that would still inform the model once their own term is gone.

That is so where their values are also the predictors of other rows, as in an autoregression, or
where another term holds them too.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort

from ..arrays import Array
from ..backends.graphs import is_random, lowered
from ..backends.shapes import evaluate_constant
from .rows import Rows

_LONGEST_LAG, _COMPARED_ROWS, _FEWEST_CHANGES = 60, 400, 15
# The share of a predictor's rises and falls that follow those of earlier data, and by how much that
# must pass the share without a lag.
_FOLLOWS, _MORE_THAN_UNLAGGED = 0.9, 0.25
# Each series of a panel has a first row that is no lag, and spoils two neighbours.
_MOSTLY = 0.75


def require_no_leak(rows: Rows, in_time: bool) -> None:
    """Rows that are left out `in_time` may depend on earlier ones."""
    graph, name = rows.fit.graph, rows.name
    others = {**graph.free, **graph.observed, **graph.potentials}
    own = others.pop(name)
    for other, variable in others.items():
        if own in ancestors([variable]):
            raise ValueError(
                f"{other!r} depends on the values of {name!r}, so those cannot be left out. Build "
                "the model without those rows, and pass it to change_model."
            )
    for other in (other for other in graph.potentials if other != name):
        arrays = _data_in(graph.term(other))
        if other not in graph.joint_priors and any(_has_rows(x, rows) for x in arrays):
            raise ValueError(
                f"The Potential {other!r} holds data with as many rows as {name!r}, which may have "
                "to be left out with them. Put both in one pm.CustomDist or one Potential."
            )
    if name in graph.observed and not in_time and _uses_other_groups(rows):
        raise ValueError(
            f"The values of {name!r} are also predictors of its other rows, so a row that is left "
            "out would still be seen. For a series, leave out the future with min_observations, or "
            "whole series with group_by."
        )


def _has_rows(x: Array, rows: Rows) -> bool:
    return (x.shape[: len(rows.layout.shape)] == rows.layout.shape) and bool(
        np.ptp(x, axis=0).any()
    )


def _data_in(output: Any, directly: bool = True) -> Iterator[Array]:
    """The arrays that meet a parameter, less the last node's own inputs unless `directly`."""
    varying = set(explicit_graph_inputs([output]))
    found: dict[Any, None] = {}
    for node in toposort([output]):
        if varying.intersection(node.inputs):
            varying.update(node.outputs)
            if directly or node is not output.owner:
                found |= dict.fromkeys(x for x in node.inputs if x not in varying)
    arrays = [x for x in found if hasattr(x.type, "broadcastable") and not all(x.broadcastable)]
    for x in evaluate_constant(*(x for x in arrays if not is_random([x]))) if arrays else ():
        if isinstance(x, np.ndarray) and x.dtype.kind in "iuf" and x.size > 1:
            yield x


def _uses_other_groups(rows: Rows) -> bool:
    graph = rows.fit.graph
    y = graph.data()["observed_data"][rows.name].astype(float)
    if y.shape != rows.layout.shape:
        return False
    group_of = rows.group_of.reshape(y.shape)
    # Bounds and sizes, which are the distribution's own inputs, often equal the data.
    for x in _data_in(lowered(graph.given_parents(rows.name))[0], directly=False):
        is_by_row = x.shape[: y.ndim] == y.shape
        columns = np.moveaxis(x.reshape(*y.shape, -1), -1, 0) if is_by_row else [x]
        for column in columns:
            if _copies_others(column, y, group_of) or (is_by_row and _lags(column, y, group_of)):
                return True
    return False


def _copies_others(x: Array, y: Array, group_of: Array) -> bool:
    """Whether `x` is made of values of `y`, which are too distinct for that to be chance."""
    values, first = np.unique(y, return_index=True)
    if len(values) < 0.9 * y.size or not (values % 1).any() or len(np.unique(x)) < y.size / 4:
        return False
    places = np.minimum(np.searchsorted(values, x), len(values) - 1)
    if (is_copy := values[places] == x).mean() < 0.5:
        return False
    if x.shape != y.shape or (x == y).mean() > 0.5:
        # The graph itself then shifts them, by some lag that is not known here.
        return True
    return bool((group_of.ravel()[first[places]] != group_of)[is_copy].mean() > 1 - _FOLLOWS)


def _lags(x: Array, y: Array, group_of: Array) -> bool:
    """Whether `x` rises and falls with earlier values of `y`, as their log or z-score would."""
    ups, own = (np.sign(np.diff(each[:_COMPARED_ROWS].astype(float), axis=0)) for each in (x, y))
    if np.count_nonzero(ups) < _FEWEST_CHANGES:
        return False

    def share(lag: int) -> float:
        later, earlier = ups[lag:], own[: len(own) - lag]
        changes = np.count_nonzero(np.abs(later) + np.abs(earlier))
        return abs((later * earlier).sum()) / changes if changes >= _FEWEST_CHANGES else 0.0

    needed = max(_FOLLOWS, share(0) + _MORE_THAN_UNLAGGED)
    return any(
        share(lag) >= needed
        and _is_monotone_in(x[lag:], y[:-lag])
        and (group_of[lag:] != group_of[:-lag]).mean() > 1 - _FOLLOWS
        for lag in range(1, min(_LONGEST_LAG, len(own) // 2) + 1)
    )


def _is_monotone_in(x: Array, y: Array) -> bool:
    """Even between neighbouring values of `y`. A season's cosine follows its sine only roughly."""
    order = np.argsort(y, axis=None, kind="stable")
    ups, own = (np.sign(np.diff(each.ravel()[order].astype(float))) for each in (x, y))
    return bool(max(np.mean(ups == own), np.mean(ups == -own)) > _MOSTLY)
