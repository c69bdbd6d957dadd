"""Batched gradients: from the trace where it can give them, and else from PyTensor."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import clone_replace

from ..arrays import Array
from .chooser import BatchedFunction
from .flags import without_compiler
from .graphs import has_foreign_code
from .protocol import Backend, HandOver
from .rewrites import stabilised
from .traced import Traced
from .wide import sealed


class Differentiable(BatchedFunction):
    """Scalar graphs that need no more rewrites. They run `on_jax` if that is set."""

    _keeps_trace = True

    def __init__(self, outputs: Sequence[Any], on_jax: bool = False) -> None:
        super().__init__(outputs, as_they_are=True)
        self.on_jax = on_jax and bool(self.input_names)

    def backend_for(self, values: Mapping[str, Array]) -> Backend:
        if self._backend is None and self.on_jax:
            from .on_jax import OnJax

            like, self._backend = super().backend_for(values), None
            self._backend = OnJax(self._outputs, like)
        return super().backend_for(values)

    def with_gradients(
        self,
        output: int,
        names: Sequence[str],
        example: Mapping[str, Array],
        graphs: Callable[[], list[Any]],
    ) -> BatchedFunction | None:
        """Its outputs, and then the gradient of number `output` in each input of these `names`.

        `example` is any point of the right shapes. `graphs` gives PyTensor's own gradients, or none
        if there are none. It is slow, and is called only if the trace cannot serve.
        """
        if self.on_jax or self._is_plain(example):
            found = _WithGradients(self, output, {name: example[name] for name in names}, graphs)
            if found.traced_at(example):
                return found
        slopes = graphs()
        return BatchedFunction([*self._outputs, *slopes], as_they_are=True) if slopes else None

    def _is_plain(self, example: Mapping[str, Array]) -> bool:
        # A user's own code might not bear an arbitrary point.
        if has_foreign_code(self._outputs) or self._has_recursion:
            return False
        try:
            self._backend = self._backend or Traced(self._outputs, self._own(example), True)
        except HandOver:
            # The example may be to blame, so no slower back end is chosen on its account.
            return False
        return True

    def _own(self, values: Mapping[str, Array]) -> dict[str, Array]:
        return {name: values[name] for name in self.input_names}


class _WithGradients(BatchedFunction):
    _has_recursion = False

    def __init__(
        self,
        function: Differentiable,
        output: int,
        inputs: Mapping[str, Array],
        graphs: Callable[[], list[Any]],
    ) -> None:
        self._function, self._output, self._inputs, self._graphs = function, output, inputs, graphs
        self._start(list(dict.fromkeys([*function.input_names, *inputs])))

    @cached_property
    def _outputs(self) -> list[Any]:  # type: ignore[override]
        return [*self._function._outputs, *self._graphs()]

    def traced_at(self, values: Mapping[str, Array]) -> bool:
        if differentiate := getattr(self._function.backend_for(values), "with_gradients", None):
            self._backend = differentiate(self._output, self._inputs)
        return self._backend is not None

    def backend_for(self, values: Mapping[str, Array]) -> Backend:
        if self._backend is None:
            self.traced_at(values)
        return super().backend_for(values)


def slopes_of(output: Any, inputs: Sequence[Any]) -> list[Any]:
    """The gradient in each input, as PyMC would compile it; none if there is none."""
    try:
        with without_compiler():
            # These rewrites work in place.
            (output,) = rewrite_pregrad(clone_replace(sealed([output])))
            cost = pt.cast(output, "float64")
            gradients = pytensor.grad(cost, list(inputs), disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return []
    # Rewritten apart from the values, as PyMC's are: a shared node can block a rewrite.
    return stabilised(gradients) if gradients else []
