"""Coordinates for an effect with many correlated elements, such as a Gaussian process.

Each element is standardised given the earlier ones, by the covariance's Cholesky factor. In a basis
of typical eigenvectors that factor is nearly diagonal, so the data act on each element alone.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from .centring import Centring
from .effects import Effect


class JointCentring(Centring):
    @cached_property
    def _factor(self) -> Any:
        effect, covariance = self.effect, self.effect.scale
        if effect.basis is not None:
            covariance = effect.dual.T @ covariance @ effect.dual
        return pt.linalg.cholesky(covariance)

    @cached_property
    def _law(self) -> Sequence[Any]:
        return self.effect.loc, pt.diagonal(self._factor)

    def _assembled(self, x: Any) -> Any:
        # This map has a unit diagonal, so it keeps volumes.
        loc, scale = self._graphs
        return super()._assembled(loc + pt.dot((x - loc) / scale, self._factor.T))

    def _taken_apart(self, x: Array, values: Mapping[str, Array]) -> Array:
        return self._innovations({**values, "(usual)": super()._taken_apart(x, values)})[0]

    @cached_property
    def _innovations(self) -> BatchedFunction:
        x, (loc, scale) = pt.TensorType("float64", self.effect.shape)("(usual)"), self._graphs
        z = pt.linalg.solve_triangular(self._factor, (x - loc).T, lower=True).T
        return BatchedFunction([loc + scale * z], as_they_are=True)


def typical_eigenvectors(effect: Effect, values: Mapping[str, Array]) -> Array:
    """Those of its covariance, with each of these few draws counted alike, the largest first."""
    (found,) = BatchedFunction([effect.scale / pt.diagonal(effect.scale).sum()])(values)
    return np.linalg.eigh(found.mean(axis=0))[1][:, ::-1].copy()
