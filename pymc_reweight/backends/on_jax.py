"""The back end that runs PyTensor's JAX graph over batches, in float64, on JAX's default device.

JAX compiles anew for each shape, so batches are padded to one of two sizes. It cannot raise an
error at a draw, so each check becomes a value of -inf or NaN there, as on the other back ends.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import JAX
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.traversal import ancestors, explicit_graph_inputs
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.raise_op import CheckAndRaise

from ..arrays import Array, row_blocks
from .agreement import Agreement
from .flags import without_compiler
from .graphs import node_by_node, substitute, with_own_scans
from .protocol import Backend, HandOver

# Below the first, as in a search, a batch is better left to NumPy than padded. It is also the
# fewest chains, which a costly model has.
_TINY_BATCH, _SMALL_BATCH, _LARGE_BATCH = 24, 64, 512
# The values that a large batch may compute, which bounds its memory.
_MOST_VALUES = 2**26


class OnJax:
    """It has the prices of the back end `like`, so that it takes the same path."""

    name, loop_seconds = "jax", 0.0

    def __init__(self, outputs: Sequence[Any], like: Backend) -> None:
        self.elements, self.price, self.is_slow = like.elements, like.price, like.is_slow
        self._host: Any = like if like.name == "numpy" else None
        self._count, self._agreement = len(outputs), Agreement(outputs)
        with _as_bad_input():
            self._at_one_draw = _converted(outputs)
        self._use(self._at_one_draw)

    def _use(self, function: Callable[[Mapping[str, Any]], Any]) -> None:
        def from_output(first: int, values: Mapping[str, Any]) -> Any:
            # The compiler then leaves out the values that gradients do not need.
            return jax.vmap(function)(values)[first:]

        self._batched = jax.jit(from_output, static_argnums=0)

    def wasted_seconds(self, count: int) -> float:
        return 0.0

    def __call__(self, values: Mapping[str, Array], count: int, first: int = 0) -> list[Array]:
        if self._host and count < _TINY_BATCH:
            with suppress(HandOver):
                return self._host(values, count, first)
        is_large = count > _LARGE_BATCH / 2 and _LARGE_BATCH * self.elements <= _MOST_VALUES
        size = _TINY_BATCH if count == _TINY_BATCH else _LARGE_BATCH if is_large else _SMALL_BATCH
        skipped, parts = first * self._agreement.is_settled, []
        with _as_bad_input():
            for block in row_blocks(count, 1, size):
                rows = np.resize(np.arange(count)[block], size)
                parts.append(self._batched(skipped, {name: x[rows] for name, x in values.items()}))
            outputs = [np.concatenate(each)[:count] for each in zip(*parts)]
        if not skipped and not self._agreement.holds(values, outputs[: self._count]):
            raise ValueError("JAX does not give PyMC's log density here. Use backend='numpy'.")
        return outputs[first - skipped :]

    def with_gradients(self, output: int, inputs: Mapping[str, Array]) -> "OnJax":
        """Its outputs, and then the gradient of one of them in each of `inputs`."""

        def both(values: Mapping[str, Any]) -> list[Any]:
            def chosen(varied: Mapping[str, Any]) -> tuple[Any, Any]:
                outputs = self._at_one_draw({**values, **varied})
                return outputs[output].astype(float), outputs

            slopes, outputs = jax.grad(chosen, has_aux=True)(
                {name: values[name] for name in inputs}
            )
            return [*outputs, *map(slopes.get, inputs)]

        found = copy(self)
        found._use(both)
        found._host = self._host and self._host.with_gradients(output, inputs)
        return found

    def leapfrog(self, split: Callable[[Any], Mapping[str, Any]]) -> Callable[..., Any]:
        """Whole trajectories under the first output, over the flat points that `split` names."""

        def log_density(points: Any) -> Any:
            return jax.vmap(lambda values: self._at_one_draw(values)[0])(split(points)).sum()

        return partial(_on_the_host, jax.jit(partial(_trajectories, jax.grad(log_density))))


def _trajectories(
    gradients: Any, points: Any, momentum: Any, step: Any, leaps: Any, *metric: Any
) -> Any:
    """All but the half kicks at the two ends."""
    scale, directions, stretch = metric

    def stretched(z: Any) -> Any:
        return z + (z @ directions * stretch) @ directions.T

    def leap(_: Any, state: Any) -> Any:
        slopes = gradients(state[0])
        pushed = state[1] + step * stretched(scale * jnp.where(jnp.isfinite(slopes), slopes, 0))
        return state[0] + step * scale * stretched(pushed), pushed

    return jax.lax.fori_loop(
        1, leaps, leap, (points + step * scale * stretched(momentum), momentum)
    )


def _on_the_host(function: Any, *arguments: Any) -> tuple[Array, ...]:
    *others, directions, stretch = arguments
    # The metric's rank changes in tuning, and each new shape would be compiled.
    rank = min(len(directions), 8 ** int(np.ceil(np.log(max(len(stretch), 64)) / np.log(8))))
    spare = (0, rank - len(stretch))
    with _as_bad_input():
        found = function(*others, np.pad(directions, [(0, 0), spare]), np.pad(stretch, spare))
    return tuple(map(np.array, found))


def _converted(outputs: Sequence[Any]) -> Callable[[Mapping[str, Any]], list[Any]]:
    shared = [x for x in ancestors(outputs) if hasattr(x, "get_value")]
    with without_compiler():
        outputs = substitute(outputs, {x: x.type.make_constant(x.get_value()) for x in shared})
        outputs = with_own_scans(node_by_node(outputs, _without_raising))
        inputs = list(explicit_graph_inputs(outputs))
        graph = FunctionGraph(inputs, outputs, clone=True)
        JAX.optimizer.rewrite(graph)
        function = jax_funcify(graph)
    return lambda values: [
        jnp.asarray(x) for x in function(*(values[x.name].astype(x.dtype) for x in inputs))
    ]


def _without_raising(node: Any) -> list[Any]:
    value, *conditions = node.inputs or [None]
    if not isinstance(node.op, CheckAndRaise) or not value.dtype.startswith("float"):
        return node.outputs
    failed = -np.inf if getattr(node.op, "can_be_replaced_by_ninf", False) else np.nan
    return [pt.switch(pt.all(pt.stack(conditions)), value, np.array(failed, value.dtype))]


@contextmanager
def _as_bad_input() -> Iterator[None]:
    try:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Skipping .* as JAX tracing would remove it")
            yield
    except (ImportError, IndexError, NotImplementedError, TypeError, ValueError) as error:
        reason = str(error).strip().partition("\n")[0].rstrip(".")
        raise ValueError(f"JAX cannot run this model: {reason}. Use backend='numpy'.") from error
