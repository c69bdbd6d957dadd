"""A PyMC distribution as a target for the array methods."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtri

from ..arrays import Array, library_of
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import is_random
from ..backends.shapes import shape_of
from .foreign import as_prior, with_aligned_parameters
from .laws import (
    STAND_IN_SAMPLES,
    Law,
    Marginal,
    Samples,
    is_discrete,
    is_pymc,
    marginals_of,
    scipy_law,
    scipy_parameters,
)
from .layout import Layout
from .named_dims import broadcast, oriented
from .quantiles import solve_scores


def law_by_name(target: Any, layout: Layout, rng: np.random.Generator) -> Law | None:
    """The law of all the variable's elements, if the target's parameters have names or labels."""
    if not is_pymc(target):
        aligned = with_aligned_parameters(target, layout)
        if aligned is target:
            return None
        full = {
            key: np.broadcast_to(x, layout.shape) for key, x in scipy_parameters(aligned).items()
        }
        if is_discrete(aligned):
            del full["scale"]
        return scipy_law(aligned.dist(**full), rng)
    _require_fixed(target)
    prior = as_prior(target, layout)
    if prior is None or not prior.dims or not shape_of(prior.dist):
        return None
    sizes = dict(zip(layout.axis_names, layout.shape))
    dist, axes = oriented(prior.dist, prior.dims, layout, sizes)
    law = pymc_law(broadcast(dist, [sizes[dim] for dim in axes]), rng)
    columns = np.arange(layout.size).reshape([sizes[dim] for dim in axes])
    columns = columns.transpose([axes.index(dim) for dim in layout.axis_names]).ravel()
    if isinstance(law, Samples):
        return replace(law, points=law.points[:, columns])
    return [law[column] for column in columns]


def _require_fixed(target: Any) -> None:
    if library_of(target) == "pytensor" and (
        target.owner is None
        or any(x.name and is_random([x]) and x.owner for x in ancestors(target.owner.inputs))
    ):
        raise ValueError(
            "A marginal target must be a distribution with fixed parameters. For a prior that "
            "depends on other variables, use change_prior."
        )


def pymc_law(target: Any, rng: np.random.Generator) -> Law:
    """One marginal for each element, or samples if the distribution is multivariate."""
    _require_fixed(target)
    prior = as_prior(target)
    assert prior is not None
    if len(prior.dims) > 1 and prior.dims != target.type.dims:
        law = law_by_name(target, Layout("target", target.type.dims, shape_of(target)), rng)
        assert law is not None
        return law
    dist = prior.dist
    shape, discrete = shape_of(dist), np.dtype(dist.dtype).kind != "f"
    if getattr(dist.owner.op, "ndim_supp", 0):
        return _drawn(dist, rng)
    value = pt.tensor("value", shape=shape)
    try:
        with without_compiler():
            log_cdf = BatchedFunction([pm.logcdf(dist, value, warn_rvs=False)])
            log_sf = BatchedFunction([pm.logccdf(dist, value, warn_rvs=False)])
        far = log_cdf({"value": np.full((1, *shape), 1e100)})[0]
    except (NotImplementedError, ValueError):
        return marginals_of(_drawn(dist, rng))
    if not (np.isnan(far) | (far > -0.1)).all():
        raise ValueError(f"The target {dist.owner.op} is improper, or its parameters are invalid.")

    def element(function: BatchedFunction, index: int) -> Callable[[Array], Array]:
        def evaluate(x: Array) -> Array:
            if len(x) == 0:
                return np.empty(0)
            x = (np.floor(x) if discrete else x).reshape(-1, *[1] * len(shape))
            logs = function({"value": np.broadcast_to(x, (len(x), *shape))})[0]
            return np.exp(np.minimum(logs.reshape(len(x), -1)[:, index], 0))

        return evaluate

    pairs = [(element(log_cdf, i), element(log_sf, i)) for i in range(np.prod(shape, dtype=int))]
    return [_marginal(cdf, sf, discrete) for cdf, sf in pairs]


def _marginal(
    cdf: Callable[[Array], Array], sf: Callable[[Array], Array], discrete: bool
) -> Marginal:
    # PyMC's own quantile functions are missing for many families and overflow for others.
    solve = partial(solve_scores, cdf, sf, discrete=discrete)

    @cache
    def table() -> tuple[Array, Array]:
        scores = np.linspace(-8, 8, 2049)
        return scores, solve(scores)

    def from_scores(z: Array) -> Array:
        if discrete or len(z) <= 256:
            return solve(z)
        x, far = PchipInterpolator(*table())(z), np.abs(z) > 8
        x[far] = solve(z[far])
        return x

    return Marginal(cdf, sf, lambda p: from_scores(ndtri(p)), discrete, from_scores=from_scores)


def _drawn(dist: Any, rng: np.random.Generator) -> Samples:
    from pymc.distributions.shape_utils import change_dist_size

    with without_compiler():
        try:
            points = pm.draw(change_dist_size(dist, STAND_IN_SAMPLES, True), random_seed=rng)
        except NotImplementedError:
            points = pm.draw(dist, STAND_IN_SAMPLES, random_seed=rng)
    return Samples.of(points.reshape(STAND_IN_SAMPLES, -1))
