"""Follow a PyTensor graph at an example draw, and note the NumPy call that each node needs.

The trace folds constants, merges repeated work, and checks each batching rule against PyTensor's
own result; a node with no rule is looped over. Every value has the dtype that the graph declares.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import ScalarOp, ScalarType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from ..arrays import Array
from .batch_algebra import arithmetic_of, factorises_large_matrix
from .batch_rules import perform, vectorised_step
from .elementwise import array_function, takes_out
from .gathers import indexing_step
from .plan import Cost, Instruction, Plan, Slot, Step
from .protocol import HandOver
from .recursions import ScanSteps, SeriesSteps
from .shortcuts import Shortcuts
from .steps import checked_rule, given_constants, looped, on_full_arrays

_VIEWS = {"SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"}
_VIEWS |= {"DisconnectedGrad", "ZeroGrad", "GradClip", "GradScale", "SpecifyAssumptions"}
_ONE_CALL = Cost()
# SciPy sums a series for each value of these, which costs as much as this many simple operations.
_SERIES, _SERIES_ELEMENTS = (
    {"GammaInc", "GammaIncC", "BetaInc", "Hyp2F1", "Owens_t", "Ive", "Kve"},
    100,
)


class Tracer:
    def __init__(self, example: Mapping[str, Array]) -> None:
        self._example = example
        self._instructions: list[Instruction] = []
        self._registers = itertools.count()
        self._checks: list[Any] = []
        self._seen: dict[Any, tuple[list[Slot], list[Slot]]] = {}
        self.inputs: dict[str, Slot] = {}
        # Both sides of an `ifelse` are evaluated, where PyTensor would evaluate one.
        self.has_branches = False
        self.has_steps = self.has_large_matrices = False
        self._shortcuts = Shortcuts(self._arithmetic, self._reduction)

    def plan(self, outputs: Sequence[Any], slots: dict[Any, Slot]) -> Plan:
        traced = self._trace(outputs, slots)
        return Plan(self._instructions, traced, self._checks)

    def _body(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        examples: Sequence[Any],
        batched: Sequence[bool],
    ) -> tuple[Plan, list[Slot]]:
        """The plan of an inner graph, and its inputs' slots."""
        inner = Tracer({})
        slots = [
            inner._new(x) if varies else Slot.constant(x) for x, varies in zip(examples, batched)
        ]
        plan = inner.plan(outputs, dict(zip(inputs, slots)))
        self.has_branches |= inner.has_branches
        return plan, slots

    def _new(self, example: Any, shape: tuple[int, ...] | None = None) -> Slot:
        example = np.asarray(example)
        return Slot(example, example.shape if shape is None else shape, next(self._registers))

    def _emit(
        self,
        step: Step,
        inputs: list[Slot],
        outputs: list[Slot],
        cost: Cost = _ONE_CALL,
        widest: int = 0,
        in_place: bool = False,
    ) -> list[Slot]:
        """A step that can work `in_place` takes an array for its result as a last argument."""
        reads = [slot.register for slot in inputs if slot.register is not None]
        writes = [slot.register for slot in outputs if slot.register is not None]
        sizes = [slot.example.size for slot in outputs]
        cost = cost._replace(elements=cost.elements + sum(sizes))
        hosts = None
        if in_place:
            shape = outputs[0].example.shape
            hosts = [s.register for s in inputs if s.batched and s.example.shape == shape]
        self._instructions.append(
            Instruction(step, reads, writes, cost, max(widest, *sizes), hosts)
        )
        return outputs

    def _root(self, variable: Any) -> Slot:
        if isinstance(variable, Constant):
            return Slot.constant(variable.data)
        if hasattr(variable, "get_value"):
            random = isinstance(variable.type, RandomType)
            return Slot.constant(variable.get_value(borrow=not random))
        if variable.name not in self.inputs:
            self.inputs[variable.name] = self._new(
                np.asarray(self._example[variable.name], variable.dtype)
            )
        return self.inputs[variable.name]

    def _trace(self, outputs: Sequence[Any], slots: dict[Any, Slot]) -> list[Slot]:
        def slot_of(variable: Any) -> Slot:
            if variable not in slots:
                slots[variable] = self._root(variable)
            return slots[variable]

        for node in toposort(outputs):
            inputs = [slot_of(variable) for variable in node.inputs]
            key = (node.op, *(slot.key for slot in inputs))
            if key not in self._seen:
                try:
                    # The inputs are held too, so that the ids in the key are not reused.
                    self._seen[key] = self._apply(node, inputs), inputs
                except HandOver as error:
                    # The outermost graph has the last word.
                    error.node = node
                    raise
            slots.update(zip(node.outputs, self._seen[key][0]))
        return [slot_of(variable) for variable in outputs]

    def _apply(self, node: Any, inputs: list[Slot]) -> list[Slot]:
        op, name = node.op, type(node.op).__name__
        if name in _VIEWS:
            return inputs[:1]
        if name in ("Shape", "Shape_i"):
            sizes = np.array(inputs[0].shape, dtype=np.int64)
            return [Slot.constant(sizes if name == "Shape" else sizes[op.i])]
        if isinstance(op, OpFromGraph):
            return self._trace(op.inner_outputs, dict(zip(op.inner_inputs, inputs)))
        if name == "Scan":
            return self._scan(node, inputs)
        if name == "IfElse":
            return self._branches(inputs[0], inputs[1:])
        if isinstance(op, HasInnerGraph) and not isinstance(op, ScalarOp):
            raise HandOver(name)
        if isinstance(op, CheckAndRaise):
            return [self._guard(op, inputs[0], inputs[1:])]
        if isinstance(op, Elemwise | ScalarOp):
            return self._scalar_operation(node, inputs)
        if isinstance(op, DimShuffle):
            return [self._shuffle(inputs[0], op.new_order)]
        if name == "Alloc" and not any(slot.batched for slot in inputs[1:]):
            lengths, ndim = tuple(int(s.example) for s in inputs[1:]), len(inputs[0].shape)
            order = ["x"] * (len(lengths) - ndim) + list(range(ndim))
            return [replace(self._shuffle(inputs[0], order), shape=lengths)]
        if name == "AllocEmpty" and not any(slot.batched for slot in inputs):
            return [Slot.constant(np.zeros([int(s.example) for s in inputs], op.dtype))]
        if isinstance(op, Blockwise):
            stack = op.batch_ndim(node)
            if all(length == 1 for slot in inputs for length in slot.shape[:stack]):
                cores = [self._shuffle(slot, range(stack, len(slot.shape))) for slot in inputs]
                return [
                    self._shuffle(slot, ["x"] * stack + list(range(len(slot.shape))))
                    for slot in self._apply(op._create_dummy_core_node(node.inputs), cores)
                ]
        if isinstance(op, CAReduce) and (found := self._shortcuts.reduced(node, inputs[0])):
            return [found]
        return self._general(node, inputs)

    def _scalar_operation(self, node: Any, inputs: list[Slot]) -> list[Slot]:
        scalar_op = getattr(node.op, "scalar_op", node.op)
        name, shape = type(scalar_op).__name__, np.broadcast_shapes(*(s.shape for s in inputs))
        if name == "Second":
            return [replace(inputs[1], shape=shape)]
        if name == "Composite":
            results = self._trace(scalar_op.outputs, dict(zip(scalar_op.inputs, inputs)))
            return [replace(slot, shape=shape) for slot in results]
        dtypes, examples = [x.dtype for x in node.outputs], [np.asarray(s.example) for s in inputs]
        if name == "ScalarLoop":
            series = SeriesSteps(scalar_op, examples, self._body)
            return self._elementwise(series, inputs, series.cost)
        given = [x.dtype for x in examples]
        if name in ("Add", "Mul") and dtypes == ["float64"] and set(given) == {np.dtype(float)}:
            # Small operands first, so that only the last steps run at full size.
            ordered = sorted(inputs, key=lambda slot: (np.size(slot.example), slot.batched))
            pairwise = np.add if name == "Add" else np.multiply
            return [reduce(lambda a, b: self._arithmetic(name, pairwise, [a, b]), ordered)]
        function, loops = array_function(scalar_op, dtypes, given)
        if loops or name in _SERIES:
            cost = Cost(int(loops), elements=_SERIES_ELEMENTS * (name in _SERIES))
            return self._elementwise(function, inputs, cost)
        if name == "Switch" and (found := self._shortcuts.switched(function, *inputs)):
            return [found]
        return [self._arithmetic(name, function, inputs)]

    def _arithmetic(self, name: str, function: Step, inputs: list[Slot]) -> Slot:
        key = (name, function, *(slot.key for slot in inputs))
        if key not in self._seen:
            self._seen[key] = self._elementwise(function, inputs), inputs
            self._shortcuts.note(self._seen[key][0][0], name, function, inputs)
        return self._seen[key][0][0]

    def _reduction(self, ufunc: np.ufunc, slot: Slot) -> Slot:
        """Over all the axes of one draw's stored array."""
        axes = tuple(range(np.ndim(slot.example)))
        example = ufunc.reduce(slot.example, axes)
        if not slot.batched:
            return Slot.constant(example)
        return self._emit(lambda x: ufunc.reduce(x, axes), [slot], [self._new(example)])[0]

    def _guard(self, op: Any, value: Slot, conditions: list[Slot]) -> Slot:
        """A failed check spoils its own draw only, and raises nothing."""

        def guarded(holds: Array, x: Array) -> Array:
            passes = x.shape[-1:] == holds.shape[-1:] and holds.all()
            return x if passes else np.where(holds, x, -np.inf)

        for condition in conditions:
            if not condition.batched and np.all(condition.example):
                continue
            if getattr(op, "can_be_replaced_by_ninf", False):
                (value,) = self._elementwise(guarded, [condition, value])
            elif condition.batched:
                self._checks.append(condition.register)
            else:
                raise op.exc_type(op.msg)
        return value

    def _scan(self, node: Any, inputs: list[Slot]) -> list[Slot]:
        examples, batched = [slot.full for slot in inputs], [slot.batched for slot in inputs]
        if not all(map(_is_array, node.outputs)):
            raise HandOver("a Scan with a state that is no array")
        steps = ScanSteps(node, examples, batched, self._body)
        *results, valid = steps(*(x[..., None] for x, varies in zip(examples, batched) if varies))
        if not valid.all():
            raise IndexError("The example lies outside the domain of a Scan.")
        if not any(batched):
            return [Slot.constant(x[..., 0]) for x in results]
        self.has_steps = True
        outputs = [self._new(x[..., 0]) for x in results]
        return self._emit_general(steps, inputs, outputs, steps.can_fail, steps.cost, steps.widest)

    def _branches(self, condition: Slot, values: list[Slot]) -> list[Slot]:
        self.has_branches = True
        pairs = list(zip(values[: len(values) // 2], values[len(values) // 2 :]))
        if not condition.batched:
            return [pair[0 if condition.example else 1] for pair in pairs]
        if any(first.shape != second.shape for first, second in pairs):
            raise HandOver("branches of different shapes")
        return [self._elementwise(np.where, [condition, *pair])[0] for pair in pairs]

    def _elementwise(
        self, function: Step, inputs: list[Slot], cost: Cost = _ONE_CALL
    ) -> list[Slot]:
        """`cost` is that of one element."""
        shape = np.broadcast_shapes(*(slot.shape for slot in inputs))
        examples = [np.asarray(slot.example) for slot in inputs]
        result = function(*examples)
        results = list(result) if isinstance(result, tuple) else [result]
        batched = [slot.batched for slot in inputs]
        if not any(batched):
            return [Slot(np.asarray(value), shape) for value in results]
        constants = [x.reshape(()) if x.size == 1 else x[..., None] for x in examples]
        return self._emit(
            given_constants(function, constants, batched),
            inputs,
            [self._new(value, shape) for value in results],
            cost.times(np.size(results[0]))._replace(calls=cost.calls),
            in_place=takes_out(function),
        )

    def _shuffle(self, slot: Slot, order: Sequence[Any]) -> Slot:
        ndim = len(slot.shape)
        kept = [axis for axis in order if axis != "x"]
        permutation = [*kept, *(axis for axis in range(ndim) if axis not in kept)]
        stored = [1 if axis == "x" else np.shape(slot.example)[axis] for axis in order]
        shape = tuple(1 if axis == "x" else slot.shape[axis] for axis in order)
        example = np.transpose(slot.example, permutation).reshape(stored)
        if not slot.batched:
            return Slot(example, shape)
        return self._emit(
            lambda x: x.transpose(*permutation, ndim).reshape(*stored, x.shape[-1]),
            [slot],
            [self._new(example, shape)],
        )[0]

    def _general(self, node: Any, inputs: list[Slot]) -> list[Slot]:
        examples, batched = [slot.full for slot in inputs], [slot.batched for slot in inputs]
        if any(batched) and not all(map(_is_array, node.outputs)):
            raise HandOver(str(node.op))
        results = perform(node, examples)
        if not any(batched):
            return [Slot.constant(value) for value in results]
        results = [np.asarray(value, out.dtype) for value, out in zip(results, node.outputs)]
        outputs = [self._new(value) for value in results]
        for rule, can_fail in ((indexing_step, True), (vectorised_step, False)):
            if step := checked_rule(rule, node, examples, batched, results):
                self.has_large_matrices |= factorises_large_matrix(node.op, examples)
                cost = Cost(elements=arithmetic_of(node.op, examples, results))
                return self._emit_general(step, inputs, outputs, can_fail, cost)
        # As a check, the loop runs even if only its shape is read, which may vary.
        step = looped(node, examples, batched, results)
        return self._emit_general(step, inputs, outputs, True, Cost(getattr(node.op, "loops", 1)))

    def _emit_general(
        self,
        run: Step,
        inputs: list[Slot],
        outputs: list[Slot],
        can_fail: bool,
        cost: Cost = _ONE_CALL,
        widest: int = 0,
    ) -> list[Slot]:
        """A step that `can_fail` gives one more array, which says what draws had a value."""
        wanted = len(outputs)
        if can_fail:
            outputs = [*outputs, self._new(True)]
            self._checks.append(outputs[-1].register)
        step = on_full_arrays(run, inputs, outputs)
        return self._emit(step, inputs, outputs, cost, widest)[:wanted]


def _is_array(variable: Any) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType)
