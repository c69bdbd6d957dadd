"""Reverse-mode differentiation of a trace.

PyTensor takes half a second to build and rewrite the gradient of a small model. Walking the trace
backwards takes milliseconds. A cotangent stays a product of its factors for as long as it can, so
that whatever is the same for all rows of the data is applied after their sum.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache
from math import prod
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, NullType, NullTypeGradError

from ..arrays import Array
from .elementwise import switch
from .plan import Slot
from .rewrites import stabilised
from .tracer import Origin, Tracer

_ZERO, _ONE = Slot.constant(np.float64(0)), Slot.constant(np.float64(1))


@dataclass(frozen=True)
class Cotangent:
    """`number` times `factors` over `divisors`, and zero wherever one of `masks` fails.

    A mask is a condition and the truth value that it must have. Masks are applied last, so that a
    NaN in a branch that is not taken stays there.
    """

    number: float = 1.0
    factors: tuple[Slot, ...] = ()
    divisors: tuple[Slot, ...] = ()
    masks: tuple[tuple[Slot, bool], ...] = ()

    def times(self, *factors: Slot, number: float = 1.0) -> "Cotangent":
        own, divisors = list(self.factors), list(self.divisors)
        for factor in map(_as_stored, factors):
            if not factor.batched and _size(factor) == 1:
                number *= np.asarray(factor.example).item()
            elif equal := [x for x in divisors if x.key == factor.key]:
                divisors.remove(equal[0])
            else:
                own.append(factor)
        return Cotangent(self.number * number, tuple(own), tuple(divisors), self.masks)

    def over(self, divisor: Slot) -> "Cotangent":
        return replace(self, divisors=(*self.divisors, _as_stored(divisor)))

    def where(self, condition: Slot, truth: bool) -> "Cotangent":
        return replace(self, masks=(*self.masks, (_as_stored(condition), truth)))

    def split(self, varies: Callable[[Slot], bool]) -> tuple["Cotangent", "Cotangent"]:
        """The parts for which `varies` holds, and the rest."""
        return tuple(  # type: ignore[return-value]
            Cotangent(
                1.0 if side else self.number,
                tuple(x for x in self.factors if varies(x) == side),
                tuple(x for x in self.divisors if varies(x) == side),
                tuple(x for x in self.masks if varies(x[0]) == side),
            )
            for side in (True, False)
        )


def gradients_of(tracer: Tracer, output: Slot, inputs: Sequence[Slot]) -> list[Slot]:
    """Raises `NotImplementedError` if a step on the way has no derivative."""
    walk = _Walk(tracer)
    walk.add(output, Cotangent(), ())
    for register, origin in reversed(list(tracer.origins.items())):
        if register in walk.pending:
            walk.pull_back(register, origin)
    return [walk.array(walk.total(x.register), x.shape) for x in inputs]


class _Walk:
    """`pending` holds the terms of each register's cotangent."""

    def __init__(self, tracer: Tracer) -> None:
        self._tracer = tracer
        self.pending: dict[Any, list[Cotangent]] = {}

    def add(self, slot: Slot, slope: Cotangent, shape: tuple[int, ...]) -> None:
        """`slope` belongs to `slot` as it was broadcast to `shape`."""
        if not _is_active(slot):
            return
        stored = (1,) * (len(shape) - slot.example.ndim) + slot.example.shape
        axes = [k - len(shape) for k in range(len(shape)) if stored[k] != shape[k]]
        if axes:
            inner, outer = slope.split(lambda x: bool(_spanned(x, axes)))
            total = self._summed(inner, axes)
            spanned = {k for x in _parts(inner) for k in _spanned(x, axes)}
            outer = outer.times(number=prod(shape[k] for k in {*axes} - spanned))
            slope = self._carried(outer, total, bool(inner.masks))
        self.pending.setdefault(slot.register, []).append(slope)

    def total(self, register: Any) -> Cotangent:
        terms = self.pending.pop(register, [Cotangent(0.0)])
        if len(terms) == 1:
            return terms[0]
        common = tuple(x for x in terms[0].masks if all(x in term.masks for term in terms))
        terms = [replace(x, masks=tuple(m for m in x.masks if m not in common)) for x in terms]
        first, *others = sorted(terms, key=lambda x: max(map(_size, _parts(x)), default=0))
        total = self._value(first)
        for term in others:
            name, ufunc = ("Sub", np.subtract) if term.number < 0 else ("Add", np.add)
            value = self._value(replace(term, number=abs(term.number)))
            total = self._tracer.arithmetic(name, ufunc, [total, value])
        return self._carried(Cotangent(masks=common), total, all(term.masks for term in terms))

    def _carried(self, slope: Cotangent, value: Slot, was_masked: bool) -> Cotangent:
        """`slope` times `value`. Where masks have made that zero, it must stay so beside a NaN."""
        slope = slope.times(value)
        if not was_masked:
            return slope
        return slope.where(self._tracer.arithmetic("NEQ", np.not_equal, [value, _ZERO]), True)

    def array(self, slope: Cotangent, shape: tuple[int, ...]) -> Slot:
        value = self._value(slope)
        surplus = len(value.shape) - len(shape)
        order = ["x"] * -surplus + list(range(max(surplus, 0), len(value.shape)))
        return self._tracer.shuffle(value, order).stretched(shape)

    def pull_back(self, register: int, origin: Origin) -> None:
        kind, inputs, outputs, detail = origin
        if kind == "node":
            return self._through_node(detail, inputs, outputs)
        slope, (output,) = self.total(register), outputs
        if kind == "shuffle":
            (x,) = inputs
            order = [detail.index(k) if k in detail else "x" for k in range(x.example.ndim)]
            self._through_linear(slope, x, output, order)
        elif kind == "sum":
            # Its axes are put back with a length of 1.
            (x,), kept = inputs, iter(range(output.example.ndim))
            order = ["x" if k in detail else next(kept) for k in range(x.example.ndim)]
            self._through_linear(slope, x, output, order)
        elif kind != "constant":
            if sum(map(_is_active, inputs)) > 1:
                slope = self._gathered(slope, _size(output))
            for k, x in enumerate(inputs):
                if _is_active(x) and (part := self._partial(origin, k, slope)):
                    self.add(x, part, output.example.shape)

    def _gathered(self, slope: Cotangent, size: int) -> Cotangent:
        """With its parts of full `size` multiplied out, once for all that will need them."""
        full, rest = replace(slope, masks=()).split(lambda part: _size(part) == size)
        return replace(rest.times(self._value(full)), masks=slope.masks)

    def _through_linear(self, slope: Cotangent, x: Slot, output: Slot, order: list[Any]) -> None:
        """For a step whose transpose puts the axes in this `order`, and broadcasts."""
        inner, outer = slope.split(lambda part: _size(part) > 1)
        if _parts(inner):
            value = self._tracer.shuffle(self.array(inner, output.example.shape), order)
            outer = self._carried(outer, value, bool(inner.masks))
        self.add(x, outer, x.example.shape)

    def _through_node(self, node: Any, inputs: list[Slot], outputs: list[Slot]) -> None:
        """By PyTensor's own rule for the operation."""
        slopes = {k: self.total(x.register) for k, x in enumerate(outputs) if self._awaits(x)}
        outer = Cotangent()
        if len(slopes) == 1:
            ((k, slope),) = slopes.items()
            slopes[k], outer = slope.split(lambda part: _size(part) > 1)
        slots = dict(zip([*node.inputs, *node.outputs], [*inputs, *outputs]))
        given = [DisconnectedType()() for _ in outputs]
        for k, slope in slopes.items():
            given[k] = node.outputs[k].type.clone(dtype="float64")()
            slots[given[k]] = self.array(slope, outputs[k].shape)
        rule = getattr(node.op, "pullback", None) or node.op.L_op
        for x, graph in zip(inputs, rule(node.inputs, node.outputs, given)):
            if _is_active(x) and not isinstance(graph.type, DisconnectedType):
                if isinstance(graph.type, NullType):
                    raise NotImplementedError
                (value,) = self._tracer.trace([graph], slots)
                was_masked = all(slope.masks for slope in slopes.values())
                self.add(x, self._carried(outer, value, was_masked), x.shape)

    def _awaits(self, slot: Slot) -> bool:
        return slot.register in self.pending

    def _partial(self, origin: Origin, k: int, slope: Cotangent) -> Cotangent | None:
        """`slope` times the derivative of an elementwise step in its input number `k`."""
        kind, inputs, (y,), scalar_op = origin
        x, apply = inputs[k], self._tracer.arithmetic
        match kind, k:
            case ("Add" | "Cast", _) | ("Sub", 0):
                return slope
            case ("Sub", 1) | ("Neg", _):
                return slope.times(number=-1)
            case "Mul", _:
                return slope.times(*inputs[:k], *inputs[k + 1 :])
            case "TrueDiv", 0:
                return slope.over(inputs[1])
            case ("TrueDiv", 1) | ("Reciprocal", _):
                return slope.times(y, number=-1).over(x)
            case "Sqr", _:
                return slope.times(x, number=2)
            case "Sqrt", _:
                return slope.times(number=0.5).over(y)
            case "Exp", _:
                return slope.times(y)
            case "Log", _:
                return slope.over(x)
            case "Log1p", _:
                return slope.over(apply("Add", np.add, [_ONE, x]))
            case "Sigmoid", _:
                return slope.times(y, apply("Sub", np.subtract, [_ONE, y]))
            case "Softplus", _:
                (sigmoid,) = self._tracer.scalar_step(pt.sigmoid.scalar_op, [x], ["float64"])
                return slope.times(sigmoid)
            case "Switch", 0:
                return None
            case "Switch", _:
                # Where a failed check makes the whole density zero, no gradient is needed.
                is_check = _rules_out(inputs[3 - k]) and not any(x.batched for x in _parts(slope))
                return slope if is_check else slope.where(inputs[0], k == 1)
        if scalar_op is None:
            raise NotImplementedError
        roots, graph = _derivative(scalar_op, tuple(str(s.example.dtype) for s in inputs), k)
        return slope.times(*self._tracer.trace([graph], dict(zip(roots, inputs))))

    def _value(self, slope: Cotangent) -> Slot:
        apply = self._tracer.arithmetic
        steps = [*((x, False) for x in slope.factors), *((x, True) for x in slope.divisors)]
        value = Slot.constant(np.float64(slope.number))
        # Small operands first, so that only the last steps run at full size.
        for x, divides in sorted(steps, key=lambda s: (_size(s[0]), s[0].batched, s[1])):
            name, ufunc = ("TrueDiv", np.divide) if divides else ("Mul", np.multiply)
            value = apply(name, ufunc, [value, self._double(x)])
        for condition, truth in slope.masks:
            value = apply("Switch", switch, [condition, *[value, _ZERO][:: 1 if truth else -1]])
        return value

    def _double(self, x: Slot) -> Slot:
        if x.example.dtype == np.float64:
            return x
        return self._tracer.arithmetic("Cast", _as_double, [x])

    def _summed(self, slope: Cotangent, axes: list[int]) -> Slot:
        """Over those of `axes` that it spans. They keep a length of 1."""
        if not _parts(slope):
            return _ONE
        if slope.masks or len(_parts(slope)) == 1 or not any(x.batched for x in slope.factors):
            value = self._value(slope)
            return self._tracer.summed(value, _spanned(value, axes))
        # The one that is largest, and varies, is multiplied in as the sum is taken.
        *others, last = sorted(slope.factors, key=lambda x: (x.batched, _size(x)))
        rest = self._value(replace(slope, factors=tuple(others)))
        spanned = sorted({*_spanned(rest, axes), *_spanned(last, axes)})
        return self._tracer.summed_product(rest, self._double(last), spanned)


@cache
def _derivative(scalar_op: Any, dtypes: tuple[str, ...], k: int) -> tuple[list[Any], Any]:
    """PyTensor's, as a graph of scalars that can be traced at any shape."""
    roots = [pt.scalar(dtype=dtype) for dtype in dtypes]
    value = pt.elemwise.Elemwise(scalar_op)(*roots)
    try:
        slope = pytensor.grad(value, roots[k], disconnected_inputs="ignore")
    except NullTypeGradError as error:
        raise NotImplementedError from error
    return roots, stabilised([slope])[0]


def _as_double(x: Array) -> Array:
    return np.asarray(x, np.float64)


def _as_stored(slot: Slot) -> Slot:
    return slot.stretched(np.shape(slot.example))


def _size(slot: Slot) -> int:
    return int(np.size(slot.example))


def _parts(slope: Cotangent) -> list[Slot]:
    return [*slope.factors, *slope.divisors, *(condition for condition, _ in slope.masks)]


def _spanned(slot: Slot, axes: list[int]) -> list[int]:
    """Those of `axes`, which count from the end, along which it varies."""
    shape = np.shape(slot.example)
    return [k for k in axes if -k <= len(shape) and shape[k] != 1]


def _is_active(slot: Slot) -> bool:
    return slot.batched and slot.example.dtype.kind == "f"


def _rules_out(slot: Slot) -> bool:
    return not slot.batched and bool(np.all(np.isneginf(slot.example)))
