"""A fit's draws as starting values for a model that has other variables.

Shared elements are matched by label, and new ones are drawn from their priors. The values are only
where chains start, so poor ones cost time and never truth.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ..arrays import Array
from ..backends.graphs import same_computation
from .fit import Fit
from .graph import ModelGraph
from .parts import layout_of
from .prior_map import drawn_step
from .rebuild import FREE_PART
from .support import support_of

# A new parameter's prior may be far too wide to start from. Its draws are tried at these shares of
# their distance from zero, in unconstrained space, beside so many of the fit's.
_SHRINKAGES, _TRIED_DRAWS = np.append(np.ones(3), np.geomspace(0.3, 1e-3, 7)), 200
# Tried values that are this many nats below the usual best are not used.
_HOPELESS = 10.0


def have_same_variables(old: ModelGraph, new: ModelGraph) -> bool:
    """Whether each element of one is an element of the other, in the same place."""
    return old.free.keys() == new.free.keys() and all(
        old.shape(name) == new.shape(name)
        and all(np.array_equal(x, np.arange(len(x))) for x in _places(old, name, new, name))
        for name in old.free
    )


def written_alike(old: ModelGraph, new: ModelGraph) -> list[str]:
    """Priors that are the same as they stand, which is quicker to see than by their densities."""
    if old.model.check_bounds != new.model.check_bounds or any(
        old.shape(name) != new.shape(name) or old.dims(name) != new.dims(name) for name in old.free
    ):
        return []
    return [
        name
        for name in old.free
        if old.transform(name) is new.transform(name)
        and old.sharing_density(name) == new.sharing_density(name) == [name]
        and same_computation(*(graph.given_parents(name)[0] for graph in (old, new)))
    ]


def require_shared_sense(old: ModelGraph, new: ModelGraph) -> None:
    """Refuse models that have no parameter in common, or use one name for different things."""
    if not new.free:
        raise ValueError("The new model has no free variables, so there is nothing to infer.")
    if not _parameters(old) & _parameters(new):
        raise ValueError(
            f"The two models share no parameter: the old one has {list(old.free)}, and the new one "
            f"{list(new.free)}. Give like parameters like names, or fit the new model afresh."
        )
    for name in (name for name in new.free if name in old.free):
        if old.is_discrete(name) != new.is_discrete(name):
            kinds = ["discrete" if g.is_discrete(name) else "continuous" for g in (old, new)]
            raise ValueError(
                f"{name!r} is {kinds[0]} in the old model and {kinds[1]} in the new. If it is "
                "another parameter, give it another name."
            )
        before, after = old.dims(name), new.dims(name)
        if before and after and _axes(before, after) is None:
            raise ValueError(
                f"{name!r} has dims {before} in the old model and {after} in the new. If it is "
                "another parameter, give it another name."
            )


def _parameters(graph: ModelGraph) -> set[str]:
    return {*graph.free, *graph.deterministics}


def _axes(before: tuple[str | None, ...], after: tuple[str | None, ...]) -> list[int] | None:
    """The new axis of each old one: by name, or else in order. None if there is no such match."""
    if all(dim in after for dim in before) and all(before):
        return [after.index(dim) for dim in before]
    is_crossed = any(dim in after and after.index(dim) != k for k, dim in enumerate(before) if dim)
    return list(range(len(before))) if len(before) == len(after) and not is_crossed else None


def _places(old: ModelGraph, source: str, new: ModelGraph, name: str) -> list[Array]:
    """For each of the old axes, the old position of each new label, or -1."""
    before, after = layout_of(old, source), layout_of(new, name)
    places = []
    for own, axis in enumerate(_axes(before.dims, after.dims) or ()):
        labels = [
            pd.Index(x.astype(str)) for x in (before.axis_labels[own], after.axis_labels[axis])
        ]
        is_labelled = before.dims[own] in before.coords and after.dims[axis] in after.coords
        if is_labelled and labels[0].is_unique:
            found = labels[0].get_indexer(labels[1])
        else:
            found = np.where((k := np.arange(len(labels[1]))) < len(labels[0]), k, -1)
        places.append(found if axis == own else np.append(found, -1))
    return places


def carried_values(fit: Fit, new: ModelGraph) -> dict[str, Array]:
    """Values of the new model's free variables, one for each of the fit's draws."""
    # A fixed seed: the starts must not depend on which worker or label asks first.
    rng, known = np.random.default_rng(0), {name: _known(fit, new, name) for name in new.free}
    added = {name for name, x in known.items() if x is None}
    roots = [name for name in new.free if name in added and not added & set(new.parents(name))]
    with np.errstate(all="ignore"):
        if roots:
            known |= _best_tried(new, known, roots, fit.typical_rows(_TRIED_DRAWS), rng)
        return _completed(new, known, np.arange(fit.draws.count), rng)


def _known(fit: Fit, new: ModelGraph, name: str) -> Array | None:
    """What the fit says of the variable, with NaN for new elements. None if it says nothing."""
    old = fit.graph
    source = name if name in _parameters(old) else name.removesuffix(FREE_PART)
    if source not in _parameters(old):
        return None
    if (axes := _axes(old.dims(source), new.dims(name))) is None and old.dims(source):
        return None
    if source in old.free:
        x = fit.values([source])[source].astype(float)
    else:
        x = fit.evaluate(old.function(source))[0].astype(float)
    shape, axes = new.shape(name), axes or []
    for own, places in enumerate(_places(old, source, new, name), 1):
        padded = np.concatenate([x, np.full_like(x.take([0], own), np.nan)], own)
        x = padded.take(places[: shape[axes[own - 1]]], own)
    x = x.transpose(0, *(1 + np.argsort(axes)))
    x = np.expand_dims(x, tuple(1 + k for k in range(len(shape)) if k not in axes))
    return np.broadcast_to(x, (len(x), *shape))


def _completed(
    new: ModelGraph,
    known: Mapping[str, Array | None],
    rows: Array,
    rng: np.random.Generator,
    shrunk: Mapping[str, float] | None = None,
) -> dict[str, Array]:
    """Those `rows` of what is `known`, with a draw from the prior for all else."""
    values: dict[str, Array] = {}

    def add(name: str) -> None:
        if name in values:
            return
        support, given = support_of(new, name), known[name]
        for parent in [*new.parents(name), *support.parents]:
            add(parent)
        x = (
            np.full((len(rows), *new.shape(name)), np.nan)
            if given is None
            else given[rows % len(given)]
        )
        low, high = support.bounds(values)
        if (is_new := ~((low <= x) & (x <= high))).any():
            x = np.where(is_new, _from_prior(new, name, values, len(rows), rng), x)
        if not new.is_discrete(name):
            # Through the transform, which restores an order or a sum that new elements have broken.
            points = support.region.forward(x, values) * (shrunk or {}).get(name, 1.0)
            points = np.where(np.isfinite(points), points, rng.normal(size=points.shape))
            x = support.region.backward(points, values)
        values[name] = x.astype(np.int64 if new.is_discrete(name) else float)

    for name in new.free:
        add(name)
    return values


def _from_prior(
    new: ModelGraph, name: str, parents: dict[str, Array], count: int, rng: np.random.Generator
) -> Array:
    """Or from about zero in unconstrained space, if the prior cannot be drawn from."""
    try:
        if drawn := drawn_step(new, name, rng):
            return drawn[1](np.empty((count, 0)), parents)[0]
    except (NotImplementedError, ValueError):
        pass
    region = support_of(new, name).region
    return region.backward(rng.normal(size=(count, *region.point_shape)), parents)


def _best_tried(
    new: ModelGraph,
    known: Mapping[str, Array | None],
    roots: list[str],
    rows: Array,
    rng: np.random.Generator,
) -> dict[str, Array]:
    """Values of the new variables `roots` that the rest of the model accepts."""
    rest = new.log_density(name for name in new.all_terms if known.get(name, 0) is not None)
    tries = [_completed(new, known, rows, rng, dict.fromkeys(roots, x)) for x in _SHRINKAGES]
    logs = np.array([np.broadcast_to(rest(values)[0], len(rows)) for values in tries])
    logs = np.where(np.isfinite(logs), logs, -np.inf)
    chosen, best = (logs + rng.gumbel(size=logs.shape)).argmax(axis=0), logs.max(axis=0)
    kept = np.flatnonzero(best >= np.sort(best)[len(best) // 2] - _HOPELESS)
    return {name: np.array([tries[chosen[k]][name][k] for k in kept]) for name in roots}
