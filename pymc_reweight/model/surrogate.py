"""A model's exact priors, times a quadratic in the numbers that feed its likelihood."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ..arrays import Array
from ..backends.choice import wants_jax
from ..backends.chooser import BatchedFunction
from ..backends.gradients import Differentiable, slopes_of
from ..backends.rewrites import stabilised
from ..smc.quadratic import Quadratic
from .data_cut import FEATURES, DataCut
from .unconstrained import Coordinates, LogDensity


class CutLikelihood:
    """The real likelihood, as a function of the numbers that feed it."""

    def __init__(self, cut: DataCut) -> None:
        self.cut = cut
        self.features = BatchedFunction([cut.features], as_they_are=True)
        self._values = Differentiable(stabilised([cut.likelihood]), wants_jax())
        # The first fit is at the old draws, and so is the same for every prior of a grid.
        self._first_fit: tuple[Array, Quadratic | None] | None = None

    def __call__(self, features: Array) -> Array:
        (values,) = self._values({FEATURES: features})
        return np.where(np.isfinite(values), values, -np.inf)

    @cached_property
    def _gradients(self) -> BatchedFunction | None:
        graphs = partial(slopes_of, self.cut.likelihood, [self.cut.inlet])
        example = {FEATURES: np.linspace(0.1, 0.5, self.cut.size)[None]}
        return self._values.with_gradients(0, [FEATURES], example, graphs)

    def quadratic_at(self, features: Array) -> Quadratic | None:
        """The best fit to the gradients there. None if there are none, or they cannot be fitted."""
        if self._first_fit and np.array_equal(self._first_fit[0], features):
            return self._first_fit[1]
        if self._gradients is None or not np.ptp(features, axis=0).any():
            return None
        (gradients,) = self._gradients({FEATURES: features}, first=1)
        fitted = Quadratic.fit(features, gradients) if np.isfinite(gradients).all() else None
        self._first_fit = self._first_fit or (features, fitted)
        return fitted


class SurrogatePosterior:
    """`density` is the posterior under the quadratic that was last given to `use`."""

    def __init__(self, like: Coordinates, prior: Any, cut: DataCut) -> None:
        size = cut.size
        shapes = (size,), (size,), (size, size)
        self._coefficients = [pytensor.shared(np.zeros(shape), shape=shape) for shape in shapes]
        centre, slope, curvature = self._coefficients
        offsets = cut.features - centre
        # Written so that the value and the gradient share one product with the matrix.
        pull = disconnected_grad(slope - pt.dot(curvature, offsets))
        quadratic = pt.sum(pull * offsets) + disconnected_grad(pt.sum((slope - pull) * offsets) / 2)
        self.density = LogDensity(like.graph, [prior + quadratic], like=like)
        # It is cheap, and each new quadratic would have to be compiled.
        self.density.on_jax = False

    def use(self, quadratic: Quadratic) -> None:
        for variable, value in zip(self._coefficients, vars(quadratic).values()):
            variable.set_value(value)
        self.density.forget_constants()
