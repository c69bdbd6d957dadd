"""Densities that exist only as NumPy functions, as PyMC distributions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import grad_undefined
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op

from ..arrays import Array

# The class of a distribution whose density was estimated from samples.
KNOWN_BY_SAMPLES = "CustomSamples"


class ArrayFunction(Op):
    """`function`, which maps the last `core_ndim` axes of its input to a number.

    `source` is the object behind the function, for code that meets this operation in a graph.
    """

    def __init__(self, function: Callable[[Array], Array], core_ndim: int, source: Any = None):
        self.function, self.core_ndim, self.source = function, core_ndim, source

    def make_node(self, x: Any) -> Any:
        x = pt.as_tensor(x)
        shape = x.type.shape[: x.ndim - self.core_ndim]
        return Apply(self, [x], [pt.tensor(dtype="float64", shape=shape)])

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        with np.errstate(all="ignore"):
            outputs[0][0] = np.asarray(self.function(inputs[0]), dtype=float)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if not inputs[0].dtype.startswith("float"):
            return [grad_undefined(self, 0, inputs[0])]
        slope = ArrayFunction(self._slope, 0)(inputs[0])
        return [pt.shape_padright(cotangents[0], self.core_ndim) * slope]

    # PyMC 5's name for the same method.
    if not hasattr(Op, "pullback"):
        L_op = pullback

    def _slope(self, x: Array) -> Array:
        # Central differences. A rough gradient slows a sampler but does not bias it, whereas finer
        # steps would magnify rounding until a batch and a single draw disagree.
        step = 1e-4 * np.maximum(np.abs(x), 1e-6)
        axes = np.eye(x.shape[-1]) if self.core_ndim else [1.0]
        rises = [self.function(x + step * e) - self.function(x - step * e) for e in axes]
        return (np.stack(rises, axis=-1) if self.core_ndim else rises[0]) / (2 * step)


def custom_distribution(
    logp: Callable[[Any], Any],
    draw: Callable[..., Array],
    centre: Array,
    ndim_supp: int,
    class_name: str = "CustomDist",
) -> Any:
    """A distribution shaped and typed like `centre`. `draw(rng, size)` samples its batch shape."""
    core = ",".join(f"n{axis}" for axis in range(ndim_supp))

    def random(centre: Array, rng: np.random.Generator, size: Any) -> Array:
        return draw(rng, centre.shape[: centre.ndim - ndim_supp] if size is None else tuple(size))

    return pm.CustomDist.dist(
        centre,
        logp=lambda value, _: logp(value),
        random=random,
        support_point=lambda rv, size, point: pt.broadcast_to(point, rv.shape).astype(rv.dtype),
        signature=f"({core})->({core})",
        dtype=str(centre.dtype),
        class_name=class_name,
    )
