"""A prior known only by samples, as a PyMC distribution.

The density is estimated in the old variable's unconstrained space, so it respects bounds, order and
sum constraints, and has no bias at a boundary.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..distributions.black_box import KNOWN_BY_SAMPLES, ArrayFunction, custom_distribution
from ..distributions.foreign import Prior
from ..distributions.samples import GivenSamples
from ..distributions.shares import Shares
from ..distributions.transforms import Detached, interval_transform, with_joint_jacobian
from ..reporting import warn
from ..weights.sample_density import SampleDensity
from ..weights.sample_set import SampleSet
from .constraints import box_of
from .graph import ModelGraph
from .regions import Region
from .support import default_transform, examples_of, support_of

# A narrower Gaussian has a bounded ratio to the draws' own law. This costs 3% of the ESS.
_NARROWER = 0.1
# With more elements, the noise of a full covariance outweighs its use.
_MOST_CORRELATED = 30
# Larger counts have no noise to speak of.
_MOST_COUNTED = 10**6
_MOST_LEVELS = 100


@dataclass(frozen=True, eq=False)
class Chart:
    """Unconstrained coordinates for the samples of one variable."""

    transform: Any
    points: Array

    def forward(self, value: Any) -> tuple[Any, Any]:
        """Coordinates of `value`, and the log Jacobian of the way back."""
        if self.transform is None:
            return value, pt.zeros_like(value, dtype="float64")
        point = self.transform.forward(value)
        return point, self.transform.log_jac_det(point)

    def backward(self, points: Array) -> Array:
        if self.transform is None:
            return points
        return _backward_function(self, points.shape[1:])({"point": points})[0]


# PyMC asks for one draw at a time. This is kept off the chart, which travels to workers in a model.
@lru_cache(maxsize=16)
def _backward_function(chart: Chart, shape: tuple[int, ...]) -> BatchedFunction:
    return BatchedFunction([chart.transform.backward(pt.tensor("point", shape=shape))])


def charts_of(
    graph: ModelGraph, names: Sequence[str], given: GivenSamples
) -> tuple[list[Chart], SampleSet]:
    """The samples of each variable, equally weighted and no longer rounded, and all of them."""
    continuous = not any(map(graph.is_discrete, names))
    samples = SampleSet.of(given.flat, given.weights, continuous)
    rounded = samples
    if continuous:
        bounds = np.hstack([_bounds(graph, *pair) for pair in zip(names, given.parts)])
        samples = samples.unrounded((bounds[0], bounds[1]))
    # How far a sample may be from a surface that it was on before it was rounded.
    blur = float(np.abs(samples.points - rounded.points).max())
    edges = np.cumsum([part[0].size for part in given.parts])[:-1]
    parts = np.hsplit(samples.evenly_weighted().points, edges)
    charts = [
        _chart_of(graph, name, part.reshape(-1, *like.shape[1:]), blur)
        for name, part, like in zip(names, parts, given.parts)
    ]
    return charts, samples


def _bounds(graph: ModelGraph, name: str, samples: Array) -> Array:
    """Two rows with a column for each of the samples'. Bounds that they pass are not theirs."""
    support = support_of(graph, name)
    lower, upper = (-np.inf, np.inf) if support.parents else [b[0] for b in support.bounds({})]
    if samples.ndim == 1:
        lower, upper = np.min(lower), np.max(upper)
    if (samples < lower).any() or (samples > upper).any():
        lower, upper = -np.inf, np.inf
    return np.array([np.broadcast_to(x, samples.shape[1:]).ravel() for x in (lower, upper)])


def _chart_of(graph: ModelGraph, name: str, samples: Array, blur: float) -> Chart:
    """The old variable's own coordinates if they hold every sample, else none."""
    if graph.is_discrete(name):
        if (samples % 1).any():
            raise ValueError("it is discrete, but the samples are not whole numbers")
        return Chart(None, samples.astype(np.int64))
    support = support_of(graph, name)
    if support.surface is None and (support.region.is_box or samples.ndim == 1):
        return box_chart(samples, *_bounds(graph, name, samples).reshape(2, *samples.shape[1:]))
    if blur and (order := support.region.order) and samples.ndim > 1:
        # Values that were rounded into one cell may have been spread in either order.
        in_order = np.sort(samples)[..., ::order]
        samples = in_order if np.abs(in_order - samples).max() <= 2 * blur else samples
    return _in_coordinates(_own_coordinates(graph, name, samples, blur), samples)


def box_chart(samples: Array, lower: Array, upper: Array) -> Chart:
    # A sample can sit on a bound, which no coordinate reaches.
    slack = np.minimum(samples - lower, upper - samples)
    step = slack[slack > 0].min(initial=1.0) / 2
    inside = np.clip(samples, lower + step, upper - step)
    return _in_coordinates(interval_transform(lower, upper), inside)


def _in_coordinates(transform: Any, samples: Array) -> Chart:
    value = pt.tensor("value", shape=samples.shape[1:])
    point = Chart(transform, samples).forward(value)[0]
    return Chart(transform, BatchedFunction([point], as_they_are=True)({"value": samples})[0])


def _own_coordinates(graph: ModelGraph, name: str, samples: Array, blur: float) -> Any:
    """The transform of a variable that is ordered, or lives on a surface."""
    rv, support = graph.free[name], support_of(graph, name)
    region = support.surface or support.region
    if region.maps.parents:
        raise ValueError("samples cannot be used where the bounds of ordered values are variables")
    if samples.ndim == 1 or not _nearly_inside(region, samples, blur):
        where = "on the surface, such as a simplex," if support.surface else "ordered, and bounded,"
        raise ValueError(f"the samples must be {where} as the variable is")
    if region.order:
        return box_of(region).transform_for(graph, pm.Flat.dist(shape=region.shape), None)
    transform = graph.transform(name) if region is support.region else default_transform(rv)
    return Detached(transform, rv)


def _nearly_inside(region: Region, samples: Array, blur: float) -> bool:
    # Samples that were rounded to three digits still pass.
    restored = region.backward(region.forward(samples, {}), {})
    slack = 1e-3 * np.abs(samples).max() + 2 * blur * samples[0].size
    return np.allclose(restored, samples, rtol=1e-3, atol=slack)


def joint_log_density(
    charts: list[Chart], given: SampleSet, discrete: bool
) -> tuple[Any, SampleDensity]:
    """A function from the variables' values to the graph of their estimated log density."""
    flat = np.hstack([chart.points.reshape(len(chart.points), -1) for chart in charts])
    density = SampleDensity(flat, given, discrete)
    op = ArrayFunction(density.logpdf_of_rows, 1, source=density)

    def logp(*values: Any) -> Any:
        points, jacobians = zip(*(chart.forward(v) for chart, v in zip(charts, values)))
        if len(charts) == 1 and charts[0].points.ndim == 1:
            # Samples of a scalar apply to each element of a vector.
            out = op(points[0][..., None]) - jacobians[0]
        else:
            stacked = pt.concatenate([point.ravel() for point in points])
            out = op(stacked) - sum(jacobian.sum() for jacobian in jacobians)
        return pt.switch(pt.isnan(out), -np.inf, out)

    return logp, density


def prior_from_samples(graph: ModelGraph, name: str, given: GivenSamples) -> Prior:
    (chart,), sample_set = charts_of(graph, [name], given)
    logp, density = joint_log_density([chart], sample_set, graph.is_discrete(name))
    (samples,) = given.parts

    def draw(rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        points = density.sample(np.prod(size, dtype=int), rng).reshape(-1, *chart.points.shape[1:])
        return chart.backward(points).reshape((*size, *samples.shape[1:]))

    dist = custom_distribution(logp, draw, central_value(chart), samples.ndim - 1, KNOWN_BY_SAMPLES)
    return Prior(dist, with_joint_jacobian(chart.transform, dist))


def log_density_within(given: GivenSamples, lower: Array, upper: Array) -> Callable[[Any], Any]:
    """From a flat vector, whose elements have these bounds, to its log density by the samples."""
    points = given.flat
    if points.shape[1] == 1:
        lower, upper = lower.min(keepdims=True), upper.max(keepdims=True)
    if (points < lower).any() or (points > upper).any():
        raise ValueError(
            f"its values run from {lower.min():.3g} to {upper.max():.3g}, and the samples pass that"
        )
    samples = SampleSet.of(points, given.weights).unrounded((lower, upper))
    even = samples.evenly_weighted().points
    chart = box_chart(*(x[..., 0] if points.shape[1] == 1 else x for x in (even, lower, upper)))
    logp = joint_log_density([chart], samples, discrete=False)[0]
    return lambda flat: logp(flat).sum()


def gaussian_like(graph: ModelGraph, name: str, draws: Array) -> Prior:
    """A Gaussian in the variable's coordinates, a little narrower than `draws`."""
    chart = _chart_of(graph, name, draws, 0.0)
    flat = chart.points.reshape(len(draws), -1)
    centre, size = flat.mean(axis=0), flat.shape[1]
    covariance = (
        np.atleast_2d(np.cov(flat.T)) if size <= _MOST_CORRELATED else np.diag(flat.var(axis=0))
    )
    factor = (1 - _NARROWER / np.sqrt(size)) * np.linalg.cholesky(covariance)
    inverse, constant = np.linalg.inv(factor), np.log(np.sqrt(2 * np.pi) * np.diag(factor)).sum()

    def logp(value: Any) -> Any:
        point, jacobian = chart.forward(value)
        if draws.ndim == 1:
            out = -pt.square((point - centre[0]) * inverse[0, 0]) / 2 - jacobian
        else:
            out = -pt.square(inverse @ (point.ravel() - centre)).sum() / 2 - jacobian.sum()
        return pt.switch(pt.isnan(out), -np.inf, out - constant)

    def draw(rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        points = centre + rng.normal(size=(np.prod(shape, dtype=int), size)) @ factor.T
        values = chart.backward(points.reshape(-1, *chart.points.shape[1:]))
        return values.reshape((*shape, *draws.shape[1:]))

    dist = custom_distribution(logp, draw, central_value(chart), draws.ndim - 1)
    return Prior(dist, with_joint_jacobian(chart.transform, dist))


def central_value(chart: Chart) -> Array:
    flat = chart.points.reshape(len(chart.points), -1)
    middle = np.abs(flat - np.median(flat, axis=0)).sum(axis=1).argmin()
    return np.asarray(chart.backward(chart.points[middle : middle + 1])[0])


def target_of_shares(graph: ModelGraph, names: Sequence[str], shares: Shares) -> Any:
    """A distribution or, for counts, the samples that were counted."""
    if len(names) > 1 or not graph.is_discrete(names[0]):
        raise ValueError(
            "it reads as the shares of levels, which need one discrete variable. Give a "
            "distribution, or an array of samples"
        )
    levels = pd.to_numeric(shares.levels.iloc[:, 0], errors="coerce").to_numpy(float)
    if np.isnan(levels).any() or (levels % 1).any():
        raise ValueError("its levels must be the whole numbers that stand for them in the model")
    if omitted := sorted(set(_few_levels(graph, names[0])) - set(levels)):
        warn(
            f"The shares for {names[0]!r} lack {omitted}, so those values get no weight. If that "
            "is meant, give them a share of 0.",
            UserWarning,
        )
    if shares.size <= _MOST_COUNTED:
        return np.repeat(levels, np.round(shares.shares * shares.size).astype(int))
    return stats.rv_discrete(values=(levels.astype(int), shares.shares))


def _few_levels(graph: ModelGraph, name: str) -> list[int]:
    """The values that the old prior allows. None if they are many."""
    values = examples_of(graph, [*graph.parents(name), name])
    trials, shape = np.arange(-1, _MOST_LEVELS), values[name].shape[1:]
    values = {key: np.repeat(x[:1], len(trials), axis=0) for key, x in values.items()}
    values[name] = np.broadcast_to(trials.reshape(-1, *[1] * len(shape)), (len(trials), *shape))
    allowed = np.isfinite(graph.log_density([name])(values)[0])
    return [] if allowed[-1] else trials[allowed].tolist()
