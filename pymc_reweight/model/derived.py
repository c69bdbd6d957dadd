"""A prior on a quantity d that is derived from the parameters.

The parameters keep their old prior given d, so their prior is multiplied by new(d) / old(d). This
is the pooling of Poole and Raftery, "Inference for deterministic simulation models: the Bayesian
melding approach", with all the weight on the new prior. A Potential holds the quotient.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.graphs import has_named_dims
from ..distributions.black_box import ArrayFunction
from ..distributions.foreign import as_prior
from ..distributions.layout import Layout
from ..distributions.named_dims import broadcast, oriented
from ..distributions.samples import read_samples
from ..weights.implied_density import (
    MOST_DEPENDENT,
    ImpliedDensity,
    apparent_bounds,
    independent_groups,
    is_rounded_to_an_end,
)
from .cut_prior import share_inside, share_reached
from .graph import ModelGraph
from .parts import Part
from .prior_map import PriorMap, prior_draws
from .reach import probed_reach
from .sample_prior import box_chart, log_density_within
from .support import support_of

# The old prior's density is then known to about 1.5%, where it is not thin.
_DRAWS = 2**15
_MOST_ELEMENTS = 100
# A quantity may be undefined under this share of its old prior, as by overflow.
_MOST_UNDEFINED = 0.01
# With more of its draws on one value, a quantity has a point mass.
_TIED = 0.002
# These are smooth, so their values tie only by rounding, and none fails at a variable's bounds.
_FORMULA = {"Add", "Sub", "Mul", "TrueDiv", "Neg", "Reciprocal", "Pow", "Sqr", "Sqrt", "Exp", "Log"}
_FORMULA |= {"Log1p", "Expm1", "Sigmoid", "Softplus", "Tanh", "DimShuffle", "Reshape", "ViewOp"}

Item = tuple[Sequence[Part], Any]


@dataclass(frozen=True)
class _Implied:
    """The old prior of the quantities' elements, side by side.

    `bounds` are two rows between which the density is defined. The elements themselves may `reach`
    less far.
    """

    log_density: Callable[[Any], Any]
    bounds: Array
    reach: Array


def add_derived_priors(model: Any, items: Sequence[Item]) -> None:
    """Give the parts of each item their target, all at once, in `model` itself."""
    graph, parts = ModelGraph(model), [part for parts, _ in items for part in parts]
    flat = pt.concatenate([part.expression(graph).ravel() for part in parts])
    function = BatchedFunction(graph.at_values([flat]))
    sources = _sources(graph, function, np.dtype(flat.dtype).kind)
    # A fixed seed, so that `with_priors` and `change_prior` mean the very same model.
    rng = np.random.default_rng(0)
    if sum(part.layout(graph).size for part in parts) > _MOST_ELEMENTS:
        raise ValueError(f"it has over {_MOST_ELEMENTS} elements. Name a few, or their sum")
    values = prior_draws(graph, sources, _DRAWS, rng)
    draws = function(values)[0]
    drawn = {name: values[name] for name in sources}
    implied = (
        _exact(graph, sources, function, rng)
        or _monotone(graph, flat, function, drawn)
        or _estimated(draws, probed_reach(graph, function, drawn, draws))
    )
    new, start = pt.zeros(()), 0
    for own, target in items:
        stop = start + sum(part.layout(graph).size for part in own)
        ends = implied.bounds[:, start:stop], implied.reach[:, start:stop]
        layouts = [part.layout(graph) for part in own]
        new, start = new + _new_density(target, layouts, *ends, rng)(flat[start:stop]), stop
    old = implied.log_density(flat)
    quotient = pt.switch(pt.isnan(old) | pt.isinf(old), -np.inf, new - old)
    labels = tuple(part.label for part in parts)
    potential = pm.Potential(f"prior({', '.join(labels)})", quotient, model=model)
    potential.tag.prior_of, potential.tag.derived = tuple(sources), labels
    _start_within(graph, new, values)


def old_prior_draws(graph: ModelGraph, part: Part, rng: np.random.Generator) -> Array | None:
    """(draw, element) from the prior that the model implies, if its density is not exact."""
    flat = part.expression(graph).ravel()
    function = BatchedFunction(graph.at_values([flat]))
    if part.layout(graph).size > _MOST_ELEMENTS:
        return None
    try:
        sources = _sources(graph, function, np.dtype(flat.dtype).kind)
        if _exact(graph, sources, function, rng):
            return None
        values = prior_draws(graph, sources, _DRAWS, rng)
        drawn = {name: values[name] for name in sources}
        return None if _monotone(graph, flat, function, drawn) else function(values)[0]
    except ValueError:
        # `add_derived_priors` says why it cannot take a prior.
        return None


def _sources(graph: ModelGraph, function: BatchedFunction, kind: str) -> list[str]:
    """The free variables whose priors imply the quantity's."""
    if not function.input_names:
        raise ValueError("it depends on no parameter, so it is a constant")
    if kind != "f" or all(map(graph.is_discrete, function.input_names)):
        raise ValueError("it is discrete, and so has no density. Use match_marginals")
    sources = graph.with_ancestors(function.input_names)
    for term, names in graph.joint_priors.items():
        if shared := [name for name in sources if name in names]:
            raise ValueError(
                f"it depends on {shared}, which {term!r} has shaped already. Start from the "
                "original model, and give all the priors on derived quantities in one call"
            )
    return sources


def _exact(
    graph: ModelGraph, sources: list[str], function: BatchedFunction, rng: np.random.Generator
) -> _Implied | None:
    """A linear function of Gaussian parameters, such as a contrast, is Gaussian."""
    families = {type(graph.free[name].owner.op).__name__ for name in sources}
    if families - {"NormalRV", "MvNormalRV"} or any(support_of(graph, n).is_cut for n in sources):
        return None
    prior = PriorMap.of(graph, sources, rng)
    trials = 3 * rng.normal(size=(20, prior.dimension))
    points = np.vstack([np.zeros(prior.dimension), np.eye(prior.dimension), trials])
    found = function(prior(points)[0])[0]
    mean, slopes = found[0], found[1 : -len(trials)] - found[0]
    scale = np.linalg.norm(slopes, axis=0)
    if not (np.abs(found[-len(trials) :] - mean - trials @ slopes) <= 1e-6 * scale).all():
        return None
    if not scale.all() or np.linalg.matrix_rank(slopes / scale, 1e-8) < len(mean):
        raise ValueError(_REDUNDANT)
    normal = (
        pm.MvNormal.dist(mean, slopes.T @ slopes) if len(mean) > 1 else pm.Normal.dist(mean, scale)
    )
    ends = np.full((2, len(mean)), [[-np.inf], [np.inf]])
    return _Implied(lambda flat: pm.logp(normal, flat, warn_rvs=False).sum(), ends, ends)


def _monotone(
    graph: ModelGraph, flat: Any, function: BatchedFunction, drawn: dict[str, Array]
) -> _Implied | None:
    """A change of one variable, as from a precision to an sd, has a density however vague it is."""
    (name, x), *others = drawn.items()
    if others or x.ndim > 1 or has_named_dims(rv := graph.free[name]):
        return None
    if (support := support_of(graph, name)).is_cut or graph.is_discrete(name):
        return None
    nodes = (node for node in toposort([flat], blockers=[rv]) if rv in ancestors(node.inputs))
    if {type(getattr(node.op, "scalar_op", node.op)).__name__ for node in nodes} - _FORMULA:
        return None
    with np.errstate(all="ignore"):
        found = function({name: np.union1d(x, np.ravel(support.bounds({})))})[0]
    rises, falls = (found[1:] >= found[:-1]).all(), (found[1:] <= found[:-1]).all()
    if found.shape[1] > 1 or rises == falls:
        return None
    own = pm.logp(rv.owner.clone().outputs[rv.index], rv, warn_rvs=False)
    ends = np.sort(found[[0, -1]], axis=0)
    return _Implied(lambda flat: own - pt.log(abs(pt.grad(flat[0], rv))), ends, ends)


_REDUNDANT = "some of its elements are fixed by the others, so it has no density. Name fewer"


def _estimated(draws: Array, probed: Array) -> _Implied:
    """`probed` are the ends that `probed_reach` has found."""
    finite = np.isfinite(draws).all(axis=1)
    if finite.mean() < 1 - _MOST_UNDEFINED:
        raise ValueError(f"it is NaN or infinite under {1 - finite.mean():.0%} of the old prior")
    draws = draws[finite]
    unrounded = np.column_stack([~is_rounded_to_an_end(column) for column in draws.T])
    for column in (x[rows] for x, rows in zip(draws.T, unrounded.T)):
        values, counts = np.unique(column, return_counts=True)
        if counts.max() > _TIED * len(column):
            raise ValueError(
                f"it equals {values[counts.argmax()]:g} under {counts.max() / len(column):.1%} of "
                "the old prior, so it has no density. Use a smooth quantity, or match_marginals"
            )
    apparent = np.transpose([apparent_bounds(x[rows]) for x, rows in zip(draws.T, unrounded.T)])
    lower, upper = np.fmin(apparent[0], probed[0]), np.fmax(apparent[1], probed[1])
    terms, log_kept = [], 0.0
    for group in independent_groups(draws):
        if len(group) > MOST_DEPENDENT:
            raise ValueError(
                f"{len(group)} of its elements depend on each other, and a density can be "
                f"estimated for at most {MOST_DEPENDENT}. Name fewer, or change the priors of its "
                "parameters"
            )
        kept = unrounded[:, group].all(axis=1)
        log_kept += np.log(kept.mean())
        chart = box_chart(draws[kept][:, group], lower[group], upper[group])
        # Scaled first, since the draws of a vague prior can be too large to square.
        scaled = draws[:, group] / np.abs(draws[:, group]).max(axis=0)
        if np.linalg.matrix_rank(np.atleast_2d(np.corrcoef(scaled.T)), 1e-9) < len(group):
            raise ValueError(_REDUNDANT)
        density = ImpliedDensity(chart.points)
        terms.append((group, chart, ArrayFunction(density.logpdf_of_rows, 1, source=density)))

    def log_density(flat: Any) -> Any:
        found = [(op, *chart.forward(flat[group])) for group, chart, op in terms]
        return log_kept + sum(op(point) - jacobian.sum() for op, point, jacobian in found)

    bounds = np.array([lower, upper])
    return _Implied(log_density, bounds, np.where(np.isnan(probed), bounds, probed))


def _new_density(
    target: Any, layouts: Sequence[Layout], bounds: Array, reach: Array, rng: np.random.Generator
) -> Callable[[Any], Any]:
    """From the flat elements to their log density, normalised within `reach`."""
    size = len(bounds[0])
    layout = layouts[0] if len(layouts) == 1 else Layout("joint", (None,), (size,))
    if (prior := as_prior(target, layout)) is None:
        given = read_samples(target, layouts)
        density = log_density_within(given, *bounds)
        is_joint = given.flat.shape[1] > 1
        log_share = np.log(share_inside(given.flat, given.weights, reach, is_joint, layout.name))
        return lambda flat: density(flat) - log_share
    if np.dtype(prior.dist.dtype).kind != "f":
        raise ValueError("it is continuous and its new prior is not")
    sizes = dict(zip(layout.axis_names, layout.shape))
    dist, axes = (
        oriented(prior.dist, prior.dims, layout, sizes)
        if prior.dims
        else (prior.dist, tuple(sizes))
    )
    dist = broadcast(dist, [sizes[dim] for dim in axes])

    def shaped(flat: Any) -> Any:
        return flat.reshape(layout.shape).transpose([list(sizes).index(dim) for dim in axes])

    bounds, reach = (np.array([shaped(end) for end in ends]) for ends in (bounds, reach))
    log_reached = np.log(share_reached(dist, bounds, reach, layout.name, rng))
    return lambda flat: pm.logp(dist, shaped(flat), warn_rvs=False).sum() - log_reached


def _start_within(graph: ModelGraph, new: Any, values: dict[str, Array]) -> None:
    """If the new prior forbids some values, a refit starts at a draw that it allows."""
    some = {name: x[: _DRAWS // 8] for name, x in values.items()}
    logs = BatchedFunction(graph.at_values([new]))(some)[0]
    if np.isfinite(logs).any() and not np.isfinite(logs).all():
        allowed = np.flatnonzero(np.isfinite(logs))
        row = allowed[np.argsort(logs[allowed])[3 * len(allowed) // 4]]
        for name, x in some.items():
            graph.model.set_initval(graph.free[name], x[row])
