"""A prior known only by samples, as a PyMC distribution.

The density is estimated in the old variable's unconstrained space, so it respects bounds, order and
sum constraints, and has no bias at a boundary.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..targets.black_box import ArrayFunction, custom_distribution
from ..targets.foreign import Prior, interval_transform
from ..weights.sample_density import SampleDensity
from .graph import ModelGraph
from .transforms import bounds, is_ordered, links, surface


@dataclass(frozen=True)
class Chart:
    """Unconstrained coordinates for the samples of one variable."""

    transform: Any
    inputs: list[Any]
    points: Array

    def forward(self, value: Any) -> tuple[Any, Any]:
        """Coordinates of `value`, and the log Jacobian of the way back."""
        if self.transform is None:
            return value, pt.zeros_like(value, dtype="float64")
        point = self.transform.forward(value, *self.inputs)
        return point, self.transform.log_jac_det(point, *self.inputs)

    def backward(self, points: Array) -> Array:
        if self.transform is None:
            return points
        point = pt.tensor("point", shape=points.shape[1:])
        return BatchedFunction([self.transform.backward(point, *self.inputs)])({"point": points})[0]


def chart_of(graph: ModelGraph, name: str, samples: Array) -> Chart:
    """The old variable's own coordinates if they hold every sample, else none."""
    if graph.is_discrete(name):
        if (samples % 1).any():
            raise ValueError("it is discrete, but the samples are not whole numbers")
        return Chart(None, [], samples.astype(np.int64))
    transform = graph.transform(name)
    if not surface(transform) and not is_ordered(transform):
        limits = BatchedFunction(bounds(graph, name))
        lower, upper = (-np.inf, np.inf) if limits.input_names else [b[0] for b in limits({})]
        if samples.ndim == 1:
            lower, upper = np.min(lower), np.max(upper)
        if (samples < lower).any() or (samples > upper).any():
            return Chart(None, [], samples)
        # Rounded samples can sit on a bound, which no coordinate reaches.
        slack = np.minimum(samples - lower, upper - samples)
        step = slack[slack > 0].min(initial=1.0) / 2
        samples = np.clip(samples, lower + step, upper - step)
        transform = interval_transform(lower, upper)
    elif any(link.name == "interval" for link in links(transform)):
        raise ValueError("samples cannot be used for a variable that is ordered and truncated")
    value = pt.tensor("value", shape=samples.shape[1:])
    point = Chart(transform, [], samples).forward(value)[0]
    chart = Chart(transform, [], BatchedFunction([point])({"value": samples})[0])
    restored = chart.backward(chart.points)
    if not np.allclose(restored, samples, rtol=1e-3, atol=1e-3 * np.abs(samples).max()):
        where = f"on the {surface(transform)}" if surface(transform) else "ordered"
        raise ValueError(f"the samples must be {where}, as the variable is")
    return chart


def joint_log_density(charts: list[Chart], discrete: bool) -> tuple[Any, SampleDensity]:
    """A function from the variables' values to the graph of their estimated log density."""
    flat = np.hstack([chart.points.reshape(len(chart.points), -1) for chart in charts])
    density = SampleDensity(flat, discrete)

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


def prior_from_samples(graph: ModelGraph, name: str, samples: Array) -> Prior:
    chart = chart_of(graph, name, samples)
    logp, density = joint_log_density([chart], graph.is_discrete(name))

    def draw(rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        points = density.sample(np.prod(size, dtype=int), rng).reshape(-1, *chart.points.shape[1:])
        return chart.backward(points).reshape((*size, *samples.shape[1:]))

    dist = custom_distribution(logp, draw, central_value(chart), samples.ndim - 1)
    return Prior(dist, chart.transform)


def central_value(chart: Chart) -> Array:
    flat = chart.points.reshape(len(chart.points), -1)
    middle = np.abs(flat - np.median(flat, axis=0)).sum(axis=1).argmin()
    return np.asarray(chart.backward(chart.points[middle : middle + 1])[0])
