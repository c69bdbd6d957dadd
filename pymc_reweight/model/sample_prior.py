"""A prior known only by samples, as a PyMC distribution.

The density is estimated in the old variable's unconstrained space, so it respects bounds, order and
sum constraints, and has no bias at a boundary.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..targets.black_box import ArrayFunction, custom_distribution
from ..targets.foreign import Prior
from ..targets.samples import GivenSamples
from ..targets.shares import Shares
from ..targets.transforms import Detached, interval_transform, with_joint_jacobian
from ..weights.sample_density import SampleDensity
from ..weights.sample_set import SampleSet
from .constraints import box_of
from .graph import ModelGraph
from .regions import Region
from .support import default_transform, support_of


@dataclass(frozen=True)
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
        point = pt.tensor("point", shape=points.shape[1:])
        return BatchedFunction([self.transform.backward(point)])({"point": points})[0]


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
        lower, upper = _bounds(graph, name, samples).reshape(2, *samples.shape[1:])
        # A sample can sit on a bound, which no coordinate reaches.
        slack = np.minimum(samples - lower, upper - samples)
        step = slack[slack > 0].min(initial=1.0) / 2
        samples = np.clip(samples, lower + step, upper - step)
        transform = interval_transform(lower, upper)
    else:
        if blur and (order := support.region.order) and samples.ndim > 1:
            # Values that were rounded into one cell may have been spread in either order.
            in_order = np.sort(samples)[..., ::order]
            samples = in_order if np.abs(in_order - samples).max() <= 2 * blur else samples
        transform = _own_coordinates(graph, name, samples, blur)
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

    def logpdf(points: Array) -> Array:
        return density.logpdf(points.reshape(-1, flat.shape[1])).reshape(points.shape[:-1])

    op = ArrayFunction(logpdf, 1, source=density)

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

    dist = custom_distribution(logp, draw, central_value(chart), samples.ndim - 1)
    return Prior(dist, with_joint_jacobian(chart.transform, dist))


def central_value(chart: Chart) -> Array:
    flat = chart.points.reshape(len(chart.points), -1)
    middle = np.abs(flat - np.median(flat, axis=0)).sum(axis=1).argmin()
    return np.asarray(chart.backward(chart.points[middle : middle + 1])[0])


def distribution_of_shares(graph: ModelGraph, names: Sequence[str], shares: Shares) -> Any:
    if len(names) > 1 or not graph.is_discrete(names[0]):
        raise ValueError(
            "it reads as the shares of levels, which need one discrete variable. Give a "
            "distribution, or an array of samples"
        )
    levels = pd.to_numeric(shares.levels.iloc[:, 0], errors="coerce").to_numpy(float)
    if np.isnan(levels).any() or (levels % 1).any():
        raise ValueError("its levels must be the whole numbers that stand for them in the model")
    return stats.rv_discrete(values=(levels.astype(int), shares.shares))
