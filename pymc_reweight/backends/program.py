"""A PyTensor graph as a list of NumPy calls over a batch of draws.

Compiling a graph to C or Numba takes 5 to 15 seconds, which is longer than most of our jobs.
Tracing it once on an example draw takes milliseconds. The trace folds constants, merges repeated
work, and checks each batching rule against PyTensor's own result; a node with no rule is looped
over. Every value has the dtype that the graph declares for it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import ScalarOp, ScalarType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from ..arrays import Array
from .batch_rules import Step, perform, vectorised_step, with_constants
from .elementwise import array_function
from .protocol import OUTSIDE_DOMAIN, HandOver

_VIEWS = {"SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"}
_VIEWS |= {"DisconnectedGrad", "ZeroGrad", "GradClip", "GradScale", "SpecifyAssumptions"}
# A series, as in the gradient of an incomplete beta function, costs this many calls to Python.
_SERIES_CALLS = 500


@dataclass(frozen=True, eq=False)
class _Slot:
    """A traced value. Axes that are only broadcast keep length 1 in `example`."""

    example: Any
    shape: tuple[int, ...]
    register: int | None = None

    @classmethod
    def constant(cls, value: Any) -> "_Slot":
        value = np.asarray(value) if isinstance(value, np.generic) else value
        return cls(value, getattr(value, "shape", ()))

    @property
    def batched(self) -> bool:
        return self.register is not None

    @property
    def full(self) -> Any:
        stretched = getattr(self.example, "shape", ()) != self.shape
        return np.broadcast_to(self.example, self.shape) if stretched else self.example

    @property
    def key(self) -> Any:
        if self.batched:
            return self.register, self.shape
        if isinstance(self.example, np.ndarray) and self.example.size == 1:
            return repr(self.example.item()), self.example.dtype, self.shape
        return id(self.example), self.shape


class Program:
    """`outputs` as a function of the graph's named inputs, traced at `example`."""

    def __init__(self, outputs: Sequence[Any], example: Mapping[str, Array]) -> None:
        self._example = example
        self._steps: list[tuple[Step, list[int], list[int], int]] = []
        self._sizes: list[int] = []
        self._inputs: dict[str, _Slot] = {}
        # Registers that are False at the draws where PyTensor would have raised an error.
        self._checks: list[Any] = []
        self._seen: dict[Any, tuple[list[_Slot], list[_Slot]]] = {}
        with np.errstate(all="ignore"):
            self._outputs = self._trace(outputs, {})
        self._seen.clear()
        self._plan = self._prune()
        self.layouts = [(slot.shape, np.asarray(slot.example).dtype) for slot in self._outputs]

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]:
        """Outputs for `count` draws. Inputs and outputs have their draws first."""
        registers: dict[Any, Any] = {
            slot.register: np.ascontiguousarray(
                np.moveaxis(values[name], 0, -1), slot.example.dtype
            )
            for name, slot in self._inputs.items()
        }
        with np.errstate(all="ignore"):
            for step, reads, writes, frees in self._plan:
                out = step(*[registers[i] for i in reads])
                registers.update(zip(writes, out if isinstance(out, list | tuple) else [out]))
                for i in frees:
                    del registers[i]
        outputs = [
            np.broadcast_to(
                np.moveaxis(registers[slot.register], -1, 0) if slot.batched else slot.example,
                (count, *slot.shape),
            )
            for slot in self._outputs
        ]
        valid = np.logical_and.reduce([registers[i].astype(bool) for i in self._checks])
        return outputs if valid.all() else [_spoilt(output, valid) for output in outputs]

    def _prune(self) -> list[tuple[Step, list[int], list[int], set[int]]]:
        """Drop unused steps, and free each array after its last use."""
        needed = {slot.register for slot in self._outputs}.union(self._checks)
        plan, self.loops, self.widest, self.elements = [], 0, 1, 0
        for step, reads, writes, loops in reversed(self._steps):
            if needed.intersection(writes):
                plan.append((step, reads, writes, set(reads) - needed))
                needed.update(reads)
                self.loops += loops
                self.widest = max(self.widest, *(self._sizes[i] for i in writes))
                self.elements += sum(self._sizes[i] for i in writes)
        self._inputs = {name: s for name, s in self._inputs.items() if s.register in needed}
        return plan[::-1]

    def _new(self, example: Any, shape: tuple[int, ...] | None = None) -> _Slot:
        example = np.asarray(example)
        self._sizes.append(example.size)
        return _Slot(example, example.shape if shape is None else shape, len(self._sizes) - 1)

    def _emit(
        self, step: Step, inputs: list[_Slot], outputs: list[_Slot], loops: int = 0
    ) -> list[_Slot]:
        """`loops` counts the calls to Python that each draw takes."""
        reads = [slot.register for slot in inputs if slot.register is not None]
        writes = [slot.register for slot in outputs if slot.register is not None]
        self._steps.append((step, reads, writes, loops))
        return outputs

    def _root(self, variable: Any) -> _Slot:
        if isinstance(variable, Constant):
            return _Slot.constant(variable.data)
        if hasattr(variable, "get_value"):
            random = isinstance(variable.type, RandomType)
            return _Slot.constant(variable.get_value(borrow=not random))
        if variable.name not in self._inputs:
            self._inputs[variable.name] = self._new(
                np.asarray(self._example[variable.name], variable.dtype)
            )
        return self._inputs[variable.name]

    def _trace(self, outputs: Sequence[Any], slots: dict[Any, _Slot]) -> list[_Slot]:
        def slot_of(variable: Any) -> _Slot:
            if variable not in slots:
                slots[variable] = self._root(variable)
            return slots[variable]

        for node in toposort(outputs):
            inputs = [slot_of(variable) for variable in node.inputs]
            key = (node.op, *(slot.key for slot in inputs))
            if key not in self._seen:
                # The inputs are held too, so that the ids in the key are not reused.
                self._seen[key] = self._apply(node, inputs), inputs
            slots.update(zip(node.outputs, self._seen[key][0]))
        return [slot_of(variable) for variable in outputs]

    def _apply(self, node: Any, inputs: list[_Slot]) -> list[_Slot]:
        op, name = node.op, type(node.op).__name__
        if name in _VIEWS:
            return inputs[:1]
        if name in ("Shape", "Shape_i"):
            sizes = np.array(inputs[0].shape, dtype=np.int64)
            return [_Slot.constant(sizes if name == "Shape" else sizes[op.i])]
        if isinstance(op, OpFromGraph):
            return self._trace(op.inner_outputs, dict(zip(op.inner_inputs, inputs)))
        if isinstance(op, HasInnerGraph) or name == "IfElse":
            raise HandOver(name)
        if isinstance(op, CheckAndRaise):
            return [self._guard(op, inputs[0], inputs[1:])]
        if isinstance(op, Elemwise | ScalarOp):
            scalar_op = getattr(op, "scalar_op", op)
            if type(scalar_op).__name__ == "Second":
                return [replace(inputs[1], shape=np.broadcast_shapes(*(s.shape for s in inputs)))]
            if type(scalar_op).__name__ == "Composite":
                shape = np.broadcast_shapes(*(s.shape for s in inputs))
                results = self._trace(scalar_op.outputs, dict(zip(scalar_op.inputs, inputs)))
                return [replace(slot, shape=shape) for slot in results]
            dtypes = [out.dtype for out in node.outputs]
            function, loops = array_function(scalar_op, dtypes)
            calls = _SERIES_CALLS if type(scalar_op).__name__ == "ScalarLoop" else 1
            return self._elementwise(function, loops * calls, inputs)
        if isinstance(op, DimShuffle):
            return [self._shuffle(inputs[0], op.new_order)]
        if name == "Alloc" and not any(slot.batched for slot in inputs[1:]):
            lengths, ndim = tuple(int(s.example) for s in inputs[1:]), len(inputs[0].shape)
            order = ["x"] * (len(lengths) - ndim) + list(range(ndim))
            return [replace(self._shuffle(inputs[0], order), shape=lengths)]
        if name == "AllocEmpty" and not any(slot.batched for slot in inputs):
            return [_Slot.constant(np.zeros([int(s.example) for s in inputs], op.dtype))]
        if isinstance(op, Blockwise):
            stack = op.batch_ndim(node)
            if all(length == 1 for slot in inputs for length in slot.shape[:stack]):
                cores = [self._shuffle(slot, range(stack, len(slot.shape))) for slot in inputs]
                return [
                    self._shuffle(slot, ["x"] * stack + list(range(len(slot.shape))))
                    for slot in self._apply(op._create_dummy_core_node(node.inputs), cores)
                ]
        return self._general(node, inputs)

    def _guard(self, op: Any, value: _Slot, conditions: list[_Slot]) -> _Slot:
        """A failed check spoils its own draw only, and raises nothing."""

        def guarded(holds: Array, x: Array) -> Array:
            passes = x.shape[-1:] == holds.shape[-1:] and holds.all()
            return x if passes else np.where(holds, x, -np.inf)

        for condition in conditions:
            if not condition.batched and np.all(condition.example):
                continue
            if getattr(op, "can_be_replaced_by_ninf", False):
                (value,) = self._elementwise(guarded, 0, [condition, value])
            elif condition.batched:
                self._checks.append(condition.register)
            else:
                raise op.exc_type(op.msg)
        return value

    def _elementwise(self, function: Step, loops: int, inputs: list[_Slot]) -> list[_Slot]:
        shape = np.broadcast_shapes(*(slot.shape for slot in inputs))
        examples = [np.asarray(slot.example) for slot in inputs]
        result = function(*examples)
        results = list(result) if isinstance(result, tuple) else [result]
        batched = [slot.batched for slot in inputs]
        if not any(batched):
            return [_Slot(np.asarray(value), shape) for value in results]
        constants = [x.reshape(()) if x.size == 1 else x[..., None] for x in examples]
        return self._emit(
            lambda *args: function(*with_constants(constants, batched, args)),
            inputs,
            [self._new(value, shape) for value in results],
            loops * np.size(results[0]),
        )

    def _shuffle(self, slot: _Slot, order: Sequence[Any]) -> _Slot:
        ndim = len(slot.shape)
        kept = [axis for axis in order if axis != "x"]
        permutation = [*kept, *(axis for axis in range(ndim) if axis not in kept)]
        stored = [1 if axis == "x" else np.shape(slot.example)[axis] for axis in order]
        shape = tuple(1 if axis == "x" else slot.shape[axis] for axis in order)
        example = np.transpose(slot.example, permutation).reshape(stored)
        if not slot.batched:
            return _Slot(example, shape)
        return self._emit(
            lambda x: x.transpose(*permutation, ndim).reshape(*stored, x.shape[-1]),
            [slot],
            [self._new(example, shape)],
        )[0]

    def _general(self, node: Any, inputs: list[_Slot]) -> list[_Slot]:
        examples, batched = [slot.full for slot in inputs], [slot.batched for slot in inputs]
        if any(batched) and not all(map(_is_array, node.outputs)):
            raise HandOver(str(node.op))
        results = perform(node, examples)
        if not any(batched):
            return [_Slot.constant(value) for value in results]
        results = [np.asarray(value, out.dtype) for value, out in zip(results, node.outputs)]
        step = _checked_rule(node, examples, batched, results)
        run = step or _looped(node, examples, batched, results)
        outputs = [self._new(value) for value in results]
        if step is None:
            # As a check, the loop runs even if only its shape is read, which may vary.
            outputs.append(self._new(True))
            self._checks.append(outputs[-1].register)
        dtypes = [slot.example.dtype for slot in outputs]
        shapes = [slot.shape for slot in inputs if slot.batched]

        def on_full_arrays(*args: Array) -> Any:
            found = run(
                *(
                    x if x.shape[:-1] == shape else np.broadcast_to(x, (*shape, x.shape[-1]))
                    for x, shape in zip(args, shapes)
                )
            )
            found = found if isinstance(found, list) else [found]
            return [x.astype(dtype, copy=False) for x, dtype in zip(found, dtypes)]

        return self._emit(on_full_arrays, inputs, outputs, step is None)[: len(results)]


def _is_array(variable: Any) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType)


def _spoilt(output: Array, valid: Array) -> Array:
    blank = np.nan if output.dtype.kind == "f" else 0
    return np.where(valid.reshape(-1, *[1] * (output.ndim - 1)), output, blank)


def _checked_rule(
    node: Any, examples: list[Any], batched: list[bool], results: list[Any]
) -> Step | None:
    """The node's batching rule, if it has one that agrees with PyTensor on the example."""
    try:
        step = vectorised_step(node, examples, batched)
        if step is None:
            return None
        out = step(*(np.stack([x, x], axis=-1) for x, b in zip(examples, batched) if b))
    except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError):
        return None
    for found, expected in zip(out if isinstance(out, list) else [out], results):
        expected = np.asarray(expected, dtype=float)
        scale = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        if found.shape != (*expected.shape, 2) or not (
            np.isnan(expected).any()
            or np.allclose(found[..., 1], expected, rtol=1e-5, atol=1e-5 * scale)
        ):
            return None
    return step


def _looped(node: Any, examples: list[Any], batched: list[bool], results: list[Any]) -> Step:
    """A step that gives the node's outputs, and whether each draw had any."""

    def step(*args: Array) -> list[Array]:
        count = args[0].shape[-1]
        outputs = [np.zeros((count, *x.shape), x.dtype) for x in results]
        valid = np.ones(count, dtype=bool)
        for i in range(count):
            point = with_constants(examples, batched, [np.array(x[..., i]) for x in args])
            try:
                values = perform(node, point)
            except OUTSIDE_DOMAIN:
                valid[i] = False
                continue
            for output, value in zip(outputs, values):
                if np.shape(value) != output.shape[1:]:
                    raise HandOver(str(node.op))
                output[i] = value
        return [*(np.moveaxis(output, 0, -1) for output in outputs), valid]

    return step
