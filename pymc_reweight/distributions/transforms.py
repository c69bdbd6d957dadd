"""Transforms for new priors, in forms that PyMC can sample with."""

from typing import Any

import numpy as np
from pymc.distributions.transforms import Interval, Transform, log

from ..backends.graphs import beneath_views, has_named_dims, with_named_dims


def interval_transform(lower: Any, upper: Any) -> Any:
    """A transform onto these fixed bounds, any of which may be infinite."""
    lower, upper = (
        np.asarray(x.flat[0]) if (x == x.flat[0]).all() else x
        for x in map(np.asarray, (lower, upper))
    )
    if np.isinf(lower).all() and np.isinf(upper).all():
        return None
    if np.isinf(upper).all() and not lower.any():
        return log
    # PyMC looks for infinite elements only where it is given both bounds.
    bounds = (
        None if np.isinf(lower).all() and np.isfinite(upper).all() else lower.astype(float),
        None if np.isinf(upper).all() and np.isfinite(lower).all() else upper.astype(float),
    )
    return Interval(bounds_fn=lambda *_: bounds)


class _JointJacobian(Transform):
    """An elementwise transform for a multivariate distribution, which PyMC otherwise refuses."""

    def __init__(self, transform: Any, ndim_supp: int) -> None:
        self.transform, self.ndim_supp, self.name = transform, ndim_supp, transform.name

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self.transform.forward(value, *inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self.transform.backward(value, *inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        terms = self.transform.log_jac_det(value, *inputs)
        return terms.sum(axis=tuple(range(value.ndim - self.ndim_supp, terms.ndim)))


def with_joint_jacobian(transform: Any, dist: Any) -> Any:
    ndim_supp = getattr(dist.owner.op, "ndim_supp", 0)
    return _JointJacobian(transform, ndim_supp) if transform and ndim_supp else transform


class OnNamedDims(Transform):
    """A plain distribution's transform, for the variable that gives its axes the names `dims`."""

    def __init__(self, transform: Any, dims: tuple[str, ...]) -> None:
        self.transform, self.dims, self.name = transform, dims, transform.name

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self.transform.forward, value, inputs)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self.transform.backward, value, inputs)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self.transform.log_jac_det, value, inputs)

    def _apply(self, function: Any, value: Any, inputs: tuple[Any, ...]) -> Any:
        from pytensor.xtensor import as_xtensor

        parameters = beneath_views(inputs[0])[0].owner.inputs
        plain = function(value.transpose(*self.dims[: value.ndim]).values, *parameters)
        named = as_xtensor(plain, dims=self.dims[: plain.ndim])
        return named.transpose(*value.dims, ..., missing_dims="ignore")


class Detached(Transform):
    """The transform of `variable`, for plain arrays and whatever distribution they follow."""

    def __init__(self, transform: Any, variable: Any) -> None:
        self.transform, self.name = transform, transform.name
        self._inputs, self._like = variable.owner.inputs, variable.type()

    def forward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self.transform.forward, value)

    def backward(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self.transform.backward, value)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return self._apply(self.transform.log_jac_det, value)

    def _apply(self, function: Any, value: Any) -> Any:
        if not has_named_dims(self._like):
            return function(value, *self._inputs)
        named = function(with_named_dims(value, self._like), *self._inputs)
        return named.transpose(*self._like.dims, missing_dims="ignore").values
