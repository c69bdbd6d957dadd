"""Follow a PyTensor graph at an example draw, and note the NumPy call that each node needs.

The trace folds constants, merges repeated work, and checks each batching rule against PyTensor's
own result; a node with no rule is looped over. Every value has the dtype that the graph declares.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial, reduce
from math import prod
from operator import itemgetter
from typing import Any, NamedTuple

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
from .elementwise import array_function, switch, takes_out
from .gathers import indexing_step
from .plan import Cost, Instruction, Plan, Slot, Step, common_shape, is_double
from .protocol import HandOver
from .recursions import ScanSteps, SeriesSteps
from .shortcuts import Shortcuts, unchanged_operand
from .steps import checked_rule, given_constants, looped, on_full_arrays

_VIEWS = {"SpecifyShape", "ViewOp", "DeepCopyOp", "ScalarFromTensor", "TensorFromScalar"}
_VIEWS |= {"ZeroGrad", "GradClip", "GradScale", "SpecifyAssumptions", "Identity"}
_VIEWS |= {"XTensorFromTensor", "TensorFromXTensor"}
_NO_DENSITY = Slot.constant(np.float64(-np.inf))
_WIDENING = ("Add", "Sub", "Mul", "TrueDiv", "Pow")
_ONE_CALL = Cost()
# SciPy sums a series for each value of these, which costs as much as this many simple operations.
_SERIES, _SERIES_ELEMENTS = (
    {"GammaInc", "GammaIncC", "BetaInc", "Hyp2F1", "Owens_t", "Ive", "Kve"},
    100,
)


class Origin(NamedTuple):
    """The step that filled a register, for the sake of its derivative.

    `kind` is the name of an elementwise step, whose `detail` is any scalar operation. Or it is
    "shuffle" with an order, "sum" with axes, "node" with that node, "constant" or "unknown".
    """

    kind: str
    inputs: list[Slot]
    outputs: list[Slot]
    detail: Any = None


class Tracer:
    def __init__(self, example: Mapping[str, Array]) -> None:
        self._example = example
        self._instructions: list[Instruction] = []
        self._registers = itertools.count()
        self._checks: list[Any] = []
        self._seen: dict[Any, tuple[list[Slot], list[Slot]]] = {}
        self.inputs: dict[str, Slot] = {}
        self.origins: dict[Any, Origin] = {}
        self._scalar_ops: dict[str, Any] = {}
        # Both sides of an `ifelse` are evaluated, where PyTensor would evaluate one.
        self.has_branches = False
        self.has_steps = self.has_large_matrices = False
        self._shortcuts = Shortcuts(self.arithmetic, self._reduction)

    def plan(self, outputs: Sequence[Any], slots: dict[Any, Slot]) -> Plan:
        return self.plan_for(self.trace(outputs, slots))

    def plan_for(self, outputs: list[Slot]) -> Plan:
        return Plan(self._instructions, outputs, list(self._checks))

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
        return self._noted("unknown", inputs, outputs)

    def _noted(
        self, kind: str, inputs: list[Slot], outputs: list[Slot], detail: Any = None
    ) -> list[Slot]:
        origin = Origin(kind, inputs, outputs, detail)
        self.origins.update((slot.register, origin) for slot in outputs if slot.batched)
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

    def trace(self, outputs: Sequence[Any], slots: dict[Any, Slot]) -> list[Slot]:
        def slot_of(variable: Any) -> Slot:
            if variable not in slots:
                slots[variable] = self._root(variable)
            return slots[variable]

        for node in toposort(outputs, blockers=list(slots)):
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
        if name == "Subtensor" and all(entry == slice(None) for entry in op.idx_list):
            return inputs[:1]
        if name == "DisconnectedGrad":
            return self._noted("constant", inputs, self._elementwise(np.asarray, inputs))
        if name in ("Shape", "Shape_i"):
            sizes = np.array(inputs[0].shape, dtype=np.int64)
            return [Slot.constant(sizes if name == "Shape" else sizes[op.i])]
        if isinstance(op, OpFromGraph):
            return self.trace(op.inner_outputs, dict(zip(op.inner_inputs, inputs)))
        if name == "Scan":
            return self._scan(node, inputs)
        if name == "IfElse":
            return self._branches(inputs[0], inputs[1:])
        if isinstance(op, HasInnerGraph) and not isinstance(op, ScalarOp):
            raise HandOver(name)
        if isinstance(op, CheckAndRaise):
            return [self._guard(op, inputs[0], inputs[1:])]
        if isinstance(op, Elemwise | ScalarOp):
            scalar_op = getattr(op, "scalar_op", op)
            return self.scalar_step(scalar_op, inputs, [x.dtype for x in node.outputs])
        if isinstance(op, DimShuffle):
            return [self.shuffle(inputs[0], op.new_order)]
        if name == "Alloc" and not any(slot.batched for slot in inputs[1:]):
            lengths, ndim = tuple(int(s.example) for s in inputs[1:]), len(inputs[0].shape)
            order = ["x"] * (len(lengths) - ndim) + list(range(ndim))
            return [self.shuffle(inputs[0], order).stretched(lengths)]
        if name == "AllocEmpty" and not any(slot.batched for slot in inputs):
            return [Slot.constant(np.zeros([int(s.example) for s in inputs], op.dtype))]
        if isinstance(op, Blockwise):
            stack = op.batch_ndim(node)
            if all(length == 1 for slot in inputs for length in slot.shape[:stack]):
                cores = [self.shuffle(slot, range(stack, len(slot.shape))) for slot in inputs]
                return [
                    self.shuffle(slot, ["x"] * stack + list(range(len(slot.shape))))
                    for slot in self._apply(op._create_dummy_core_node(node.inputs), cores)
                ]
        if isinstance(op, CAReduce) and (found := self._shortcuts.reduced(node, inputs[0])):
            return [found]
        is_sum = name == "Sum" and node.inputs[0].dtype == node.outputs[0].dtype == "float64"
        if is_sum and np.shape(inputs[0].example) == inputs[0].shape:
            return [self._reduction(np.add, inputs[0], op.axis)]
        return self._general(node, inputs)

    def scalar_step(self, scalar_op: Any, inputs: list[Slot], dtypes: list[str]) -> list[Slot]:
        name, shape = type(scalar_op).__name__, common_shape(inputs)
        self._scalar_ops[name] = scalar_op
        if name in _VIEWS:
            return inputs
        if name == "Second":
            return [inputs[1].stretched(shape)]
        if name == "Composite":
            results = self.trace(scalar_op.outputs, dict(zip(scalar_op.inputs, inputs)))
            return [slot.stretched(shape) for slot in results]
        if name in _WIDENING and dtypes == ["float64"]:
            # Once now, and not at every call.
            inputs = [x if x.batched else _as_double(x) for x in inputs]
        examples = [np.asarray(slot.example) for slot in inputs]
        if name == "ScalarLoop":
            series = SeriesSteps(scalar_op, examples, self._body)
            return self._elementwise(series, inputs, series.cost)
        given = [x.dtype for x in examples]
        if name in ("Add", "Mul") and dtypes == ["float64"] and set(given) == {np.dtype(float)}:
            # Small operands first, so that only the last steps run at full size.
            ordered = sorted(inputs, key=lambda slot: (np.size(slot.example), slot.batched))
            pairwise = np.add if name == "Add" else np.multiply
            return [reduce(lambda a, b: self.arithmetic(name, pairwise, [a, b]), ordered)]
        function, loops = array_function(scalar_op, dtypes, given)
        if loops or name in _SERIES:
            cost = Cost(int(loops), elements=_SERIES_ELEMENTS * (name in _SERIES))
            return self._noted(name, inputs, self._elementwise(function, inputs, cost), scalar_op)
        if found := self._shortcuts.simplified(name, function, inputs, dtypes[0]):
            return [found]
        return [self.arithmetic(name, function, inputs)]

    def arithmetic(self, name: str, function: Step, inputs: list[Slot]) -> Slot:
        key = (name, function, *(slot.key for slot in inputs))
        if key not in self._seen:
            if found := unchanged_operand(name, inputs):
                return found
            outputs = self._elementwise(function, inputs)
            self._seen[key] = self._noted(name, inputs, outputs, self._scalar_ops.get(name)), inputs
            self._shortcuts.note(outputs[0], name, function, inputs)
        return self._seen[key][0][0]

    def _reduction(self, ufunc: np.ufunc, slot: Slot, axes: Any = None) -> Slot:
        """Over `axes` of one draw's stored array, or all. Only a sum may join several values."""
        axes = tuple(range(np.ndim(slot.example)) if axes is None else axes)
        if not axes:
            return slot
        example = ufunc.reduce(slot.example, axes)
        if not slot.batched:
            return Slot.constant(example)
        output = self._emit(partial(ufunc.reduce, axis=axes), [slot], [self._new(example)])
        is_linear = ufunc is np.add or slot.example.size == 1
        return self._noted("sum" if is_linear else "unknown", [slot], output, axes)[0]

    def summed(self, slot: Slot, axes: list[int]) -> Slot:
        """Over `axes`, which count from the end and keep a length of 1."""
        ndim = len(slot.shape)
        total = self._reduction(np.add, slot, sorted(ndim + k for k in axes))
        kept = iter(range(ndim))
        order = ["x" if k - ndim in axes else next(kept) for k in range(ndim)]
        return self.shuffle(total, order) if total.shape else total

    def summed_product(self, first: Slot, second: Slot, axes: list[int]) -> Slot:
        """The same of a product, in one pass. Its operands are stored whole."""
        shape, operands = common_shape([first, second]), sorted([first, second], key=_is_batched)
        lengths = {k: shape[k] for k in range(-len(shape), 0) if shape[k] != 1}
        kept = [1 if k in axes else shape[k] for k in range(-len(shape), 0)]
        spans = [[k for k in lengths if -k <= len(x.shape) and x.shape[k] != 1] for x in operands]
        labels = [[-k for k in span] + [0] * x.batched for span, x in zip(spans, operands)]
        shapes = [
            [*(lengths[k] for k in span), *[-1] * x.batched] for span, x in zip(spans, operands)
        ]
        result = [*(-k for k in lengths if k not in axes), 0]

        def step(*arrays: Array) -> Array:
            a, b = (x.reshape(s) for x, s in zip([operands[0].example, *arrays][-2:], shapes))
            return np.einsum(a, labels[0], b, labels[1], result).reshape(*kept, -1)

        example = np.sum(first.example * second.example, tuple(axes), keepdims=True)
        return self._emit(step, operands, [self._new(example)], Cost(elements=prod(shape)))[0]

    def _guard(self, op: Any, value: Slot, conditions: list[Slot]) -> Slot:
        """A failed check spoils its own draw only, and raises nothing."""
        for condition in conditions:
            if not condition.batched and np.all(condition.example):
                continue
            if getattr(op, "can_be_replaced_by_ninf", False):
                value = self.arithmetic("Switch", switch, [condition, value, _NO_DENSITY])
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
        shape = common_shape(inputs)
        examples = [np.asarray(slot.example) for slot in inputs]
        result = function(*examples)
        results = list(result) if isinstance(result, tuple) else [result]
        batched = [slot.batched for slot in inputs]
        if not any(batched):
            return [Slot(np.asarray(value), shape) for value in results]
        ndim = max(x.ndim for x, varies in zip(examples, batched) if varies)
        constants = [
            x.reshape(()) if x.size == 1 and x.ndim <= ndim else x[..., None] for x in examples
        ]
        return self._emit(
            given_constants(function, constants, batched),
            inputs,
            [self._new(value, shape) for value in results],
            cost.times(np.size(results[0]))._replace(calls=cost.calls),
            in_place=takes_out(function),
        )

    def shuffle(self, slot: Slot, order: Sequence[Any]) -> Slot:
        if list(order) == list(range(ndim := len(slot.shape))):
            return slot
        kept = [axis for axis in order if axis != "x"]
        permutation = [*kept, *(axis for axis in range(ndim) if axis not in kept)]
        stored = [1 if axis == "x" else np.shape(slot.example)[axis] for axis in order]
        shape = tuple(1 if axis == "x" else slot.shape[axis] for axis in order)
        example = np.transpose(slot.example, permutation).reshape(stored)
        if not slot.batched:
            return Slot(example, shape)
        output, axes = [self._new(example, shape)], (*permutation, ndim)
        if permutation == sorted(permutation) and len(kept) == ndim:
            index = tuple(None if axis == "x" else slice(None) for axis in order)
            self._emit(itemgetter(index), [slot], output)
        else:
            self._emit(lambda x: x.transpose(axes).reshape(*stored, x.shape[-1]), [slot], output)
        return self._noted("shuffle", [slot], output, list(order))[0]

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
                self._emit_general(step, inputs, outputs, can_fail, cost)
                return self._noted("node", inputs, outputs, node)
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


def _as_double(constant: Slot) -> Slot:
    return (
        constant
        if is_double(constant)
        else Slot(np.asarray(constant.example, float), constant.shape)
    )


def _is_batched(slot: Slot) -> bool:
    return slot.batched


def _is_array(variable: Any) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType)
