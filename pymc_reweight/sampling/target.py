"""A PyMC model's posterior as the target of an importance sampler."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import prod

import numpy as np

from ..arrays import Array
from ..backends.graphs import total
from ..model.centred_density import centred_density
from ..model.effects import Effect
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.hierarchies import effects_of
from ..model.parts import layout_of
from ..model.support import support_of
from ..model.unconstrained import Coordinates, LogDensity
from ..model.usable import require_densities
from ..proposals.posterior import Candidate, bend_for, from_gradients, from_points
from ..results.weighting import stored_sample
from ..search.scan import FEWEST_PER_LINE
from ..smc.cloud import has_modes
from ..weights.resampling import systematic_resample

# The draws are kept, so their number times the dimension bounds the memory.
_MOST_VALUES = 2**28
_MOST_GRADIENTS, _FEW_DIMENSIONS = 2000, 20
# The variance of the log weights, which keep about exp(-variance) of the ESS.
_GOOD_MISFIT = 0.15
# A search spends about a second. Costs are fixed, not timed, so that a seed gives one answer.
_SCAN_SECONDS, _POINT_SECONDS, _ELEMENT_SECONDS = 1.0, 5e-6, 6e-9
_LEAST_ALLOWANCE = 1000
# Above this for each point, one line already takes seconds.
DEAREST_SECONDS = 1e-3


def require_posterior(graph: ModelGraph) -> None:
    if not graph.free:
        raise ValueError("The model has no free variables.")
    if discrete := [name for name in graph.free if graph.is_discrete(name)]:
        raise ValueError(
            f"The variables {discrete} are discrete, and the proposal is continuous. Marginalise "
            "them out of the model."
        )
    require_densities(
        graph,
        graph.all_terms,
        "So the model has no evidence, and only its own sampler can draw from it.",
    )


def posterior_density(graph: ModelGraph, effects: Sequence[Effect] = ()) -> LogDensity:
    require_posterior(graph)
    return LogDensity(graph, [total(map(graph.term, graph.all_terms))], effects=effects)


def centred_posterior(graph: ModelGraph, values: Mapping[str, Array], weights: Array) -> LogDensity:
    """In coordinates without a funnel, which are fitted to these weighted draws."""
    return centred_density(partial(posterior_density, graph), effects_of(graph), values, weights)


def dimension_of(graph: ModelGraph) -> int:
    return sum(prod(support_of(graph, name).region.point_shape) for name in graph.free)


def coordinate_labels(coordinates: Coordinates) -> list[str]:
    """Those of the elements, where each has a coordinate of its own."""
    graph, labels = coordinates.graph, []
    for name, shape in coordinates.shapes.items():
        centring = coordinates.centrings.get(name)
        if support_of(graph, name).region.is_box and (
            not centring or centring.effect.basis is None
        ):
            labels += layout_of(graph, name).labels()
        else:
            labels += [f"{name} (coordinate {k})" for k in range(prod(shape))]
    return labels


def equally_weighted(fit: Fit, density: LogDensity, rng: np.random.Generator) -> Array:
    """The draws as unconstrained points (chain, draw, D)."""
    rows = systematic_resample(stored_sample(fit.draws).weights, fit.draws.count, rng)
    points = density.coordinates.unconstrained(fit.values(fit.graph.free, rows))
    if (outside := ~np.isfinite(points)).any():
        name = str(density.coordinates.owners[outside.any(axis=0).argmax()])
        raise ValueError(
            f"Draws of {name!r} lie outside its support, so they are not this model's."
        )
    return points.reshape(*fit.draws.shape, -1)


def scan_allowance(density: LogDensity, points: Array) -> int:
    """The evaluations that a search beyond the draws at `points` may plan for."""
    backend = density.backend_for(points)
    affordable = _SCAN_SECONDS / (_POINT_SECONDS + _ELEMENT_SECONDS * backend.elements)
    if backend.price.draw > DEAREST_SECONDS and not backend.price.is_guessed:
        return FEWEST_PER_LINE
    return _LEAST_ALLOWANCE if backend.is_slow else max(_LEAST_ALLOWANCE, int(affordable))


def require_room(draws: int, dimension: int) -> None:
    if (values := draws * dimension) > _MOST_VALUES:
        raise ValueError(
            f"draws x parameters is {values:,}, above the limit of {_MOST_VALUES:,}. Ask for fewer "
            "draws, and average several runs."
        )


def best_proposal(
    density: LogDensity,
    x: Array,
    w: Array,
    held_out: Array,
    rank: int | str,
    rng: np.random.Generator,
    heights: Array | None = None,
) -> Candidate:
    """Fit each kind of proposal, and keep the one that does best on the `held_out` points.

    Where the density's own `heights` at `x` show that one is good, the slower kinds are not fitted.
    """
    training, weights = x[~held_out], w[~held_out] / w[~held_out].sum()
    others, shares = x[held_out], w[held_out] / w[held_out].sum()
    bends, candidates = [None, *filter(None, [bend_for(training, weights, rng)])], []

    def fit_of(candidate: Candidate) -> float:
        return float(np.nan_to_num(shares @ candidate.logpdf(others), nan=-np.inf))

    if rank == "auto" and density.has_gradient:
        even = training[systematic_resample(weights, min(len(training), _MOST_GRADIENTS), rng)]
        gradients = density.gradients(even)
        for bend in bends:
            with suppress(np.linalg.LinAlgError):
                candidates.append(from_gradients(even, gradients, bend, (others, shares)))
    if candidates:
        best = max(candidates, key=fit_of)
        logs = (density(others)[:, 0] if heights is None else heights[held_out]) - best.logpdf(
            others
        )
        is_good = shares @ np.square(logs - shares @ logs) < _GOOD_MISFIT
        # Points alone cannot do better in many dimensions, unless the posterior has modes.
        if is_good or (
            x.shape[1] > _FEW_DIMENSIONS and not has_modes(np.unique(even, axis=0)).any()
        ):
            return best
        candidates = [best]
    candidates += [from_points(training, weights, rank, bend, rng) for bend in bends]
    return max(candidates, key=fit_of)
