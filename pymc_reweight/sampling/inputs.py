"""The laws of a function's inputs, as maps from standard normal points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Number
from typing import Any

import numpy as np
import xarray as xr

from ..arrays import Array, require_count
from ..distributions.conversion import as_marginals
from ..distributions.laws import Marginal, is_distribution
from ..io.container import dataset_of
from ..proposals import ExponentialTilt, LowRankGaussian
from ..proposals.base import Proposal

# The final batch is kept, and a fit factorises a square matrix, so these bound the memory.
_MOST_VALUES, _MOST_INPUTS = 2**29, 2**14


@dataclass(frozen=True)
class Inputs:
    """Points follow `base`. `realise` gives the function's argument and a log weight for each.

    `from_scores` turns standard normal points into points of `base`.
    """

    dimension: int
    base: Proposal
    realise: Callable[[Array], tuple[Any, Array | float]]
    to_dataset: Callable[[Any], xr.Dataset]
    has_far_tails: bool = True
    from_scores: Callable[[Array], Array] = np.asarray


def read_inputs(inputs: Any, tilt: bool, budget: int, rng: np.random.Generator) -> Inputs:
    """The inputs' law. A request past the limits is refused before any work on it."""
    is_list = isinstance(inputs, list | tuple)
    if tilt and not is_list:
        raise ValueError("proposal='tilt' needs the inputs as a list of SciPy distributions.")
    if isinstance(inputs, Number | str | np.ndarray | dict | None):
        _require_room(dimension := require_count(inputs, "inputs"), budget)
        return Inputs(
            dimension, LowRankGaussian.standard(dimension), lambda z: (z, 0.0), _as_dataset
        )
    _require_room(len(inputs) if is_list else 1, budget)
    if is_list or is_distribution(inputs):
        found = _independent_inputs(inputs if is_list else [inputs], rng)
    else:
        found = _model_inputs(inputs, rng)
    _require_room(found.dimension, budget)
    if not tilt:
        return found
    return replace(
        found,
        base=ExponentialTilt(inputs),
        realise=lambda x: (x, 0.0),
        has_far_tails=True,
        from_scores=lambda z: found.realise(z)[0],
    )


def _require_room(dimension: int, budget: int) -> None:
    if dimension > _MOST_INPUTS:
        raise ValueError(f"There are {dimension:,} inputs, above the limit of {_MOST_INPUTS:,}.")
    if budget * dimension > _MOST_VALUES:
        raise ValueError(
            f"budget x inputs is at least {budget * dimension:,}, above the limit of "
            f"{_MOST_VALUES:,}. Average several runs with a smaller budget and other seeds."
        )


def _independent_inputs(laws: Sequence[Any], rng: np.random.Generator) -> Inputs:
    # One distribution that is listed many times is read, and later inverted, once.
    read: dict[int, list[Marginal]] = {}
    marginals = []
    for index, law in enumerate(laws):
        if id(law) not in read:
            read[id(law)] = as_marginals(law, f"Input {index}", rng)
        marginals += read[id(law)]
    if not marginals:
        raise ValueError("inputs is empty.")

    far = all(part.has_far_tail for parts in read.values() for part in parts)

    def realise(z: Array) -> tuple[Array, float]:
        x = np.empty_like(z)
        for marginal in (part for parts in read.values() for part in parts):
            columns = [k for k, other in enumerate(marginals) if other is marginal]
            x[:, columns] = marginal.at_scores(z[:, columns].ravel()).reshape(len(z), -1)
        return x, 0.0

    return Inputs(
        len(marginals), LowRankGaussian.standard(len(marginals)), realise, _as_dataset, far
    )


def _model_inputs(model: Any, rng: np.random.Generator) -> Inputs:
    # Only this path needs PyMC.
    from ..adapters.registry import adapter_for
    from ..model.graph import ModelGraph
    from ..model.prior_map import warn_of_ignored_potentials
    from .prior_mass import normalised_prior

    adapter = adapter_for(model)
    graph = ModelGraph(adapter.pymc_model)
    if not graph.free:
        raise ValueError("The model has no free variables.")
    warn_of_ignored_potentials(graph)
    prior = normalised_prior(graph, graph.free, rng)

    def realise(z: Array) -> tuple[dict[str, Array], Array]:
        values, log_weights = prior.with_deterministics(z)
        return adapter.as_stored(values), log_weights

    def to_dataset(values: dict[str, Array]) -> xr.Dataset:
        return prior.to_dataset({name: x for name, x in values.items() if adapter.stores(name)})

    base = LowRankGaussian.standard(prior.dimension)
    return Inputs(prior.dimension, base, realise, to_dataset, prior.has_far_tails)


def _as_dataset(x: Array) -> xr.Dataset:
    return dataset_of({"x": (["input"], x[None])})
