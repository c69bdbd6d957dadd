"""A model's exact priors, times a quadratic in the numbers that feed its likelihood."""

from functools import cached_property
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..moves.quadratic import Quadratic
from .data_cut import FEATURES, DataCut
from .graph import ModelGraph
from .unconstrained import LogDensity, slopes_of


class StandIn:
    """`density` is the stand-in posterior, under the quadratic that was last given to `use`."""

    def __init__(self, graph: ModelGraph, prior: Any, cut: DataCut) -> None:
        self._cut, size = cut, cut.size
        shapes = (size,), (size,), (size, size)
        self._coefficients = [pytensor.shared(np.zeros(shape), shape=shape) for shape in shapes]
        centre, slope, curvature = self._coefficients
        offsets = cut.features - centre
        # Written so that the value and the gradient share one product with the matrix.
        pull = disconnected_grad(slope - pt.dot(curvature, offsets))
        quadratic = pt.sum(pull * offsets) + disconnected_grad(pt.sum((slope - pull) * offsets) / 2)
        self.density = LogDensity(graph, [prior + quadratic])
        self._features = BatchedFunction([cut.features], as_they_are=True)
        self._values = BatchedFunction([cut.likelihood])

    def use(self, quadratic: Quadratic) -> None:
        for variable, value in zip(self._coefficients, vars(quadratic).values()):
            variable.set_value(value)
        self.density.forget_constants()

    def features(self, points: Array) -> Array:
        return self._features(self.density.coordinates.constrained(points))[0]

    def log_likelihood(self, features: Array) -> Array:
        """The real one."""
        (values,) = self._values({FEATURES: features})
        return np.where(np.isfinite(values), values, -np.inf)

    @cached_property
    def _gradients(self) -> BatchedFunction | None:
        slopes = slopes_of([self._cut.likelihood], [self._cut.inlet])
        return BatchedFunction(slopes, as_they_are=True) if slopes else None

    @property
    def has_gradient(self) -> bool:
        return self._gradients is not None

    def gradients(self, features: Array) -> Array:
        """Those of the real log likelihood."""
        assert self._gradients is not None
        return self._gradients({FEATURES: features})[0]
