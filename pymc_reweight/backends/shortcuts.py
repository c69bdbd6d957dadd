"""Cheaper ways to the values that a trace asks for.

An exponential or a logarithm costs NumPy as much as twenty additions, and PyMC's densities hold
many that no result needs. A plan drops the steps that a shortcut leaves unread.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .plan import Slot, Step, common_shape, is_double

_RISING = ("Exp", "Sigmoid", "Softplus")
# For each comparison, the extreme of its left or right side that decides whether all of it holds.
_DECIDING: dict[str, Any] = dict.fromkeys(["GT", "GE"], (np.minimum, np.maximum))
_DECIDING |= dict.fromkeys(["LT", "LE"], (np.maximum, np.minimum))
# For each operation: which input leaves the other as it is, and at what value.
_NEUTRAL = {"Add": [(0, 0), (1, 0)], "Mul": [(0, 1), (1, 1)], "Sub": [(1, 0)], "TrueDiv": [(1, 1)]}
_SQUARE, _ROOT, _RECIPROCAL = ("Sqr", np.square), ("Sqrt", np.sqrt), ("Reciprocal", np.reciprocal)
_POWERS: dict[float, list[Any]] = {1: [], 2: [_SQUARE], 0.5: [_ROOT], -1: [_RECIPROCAL]}
_POWERS |= {-0.5: [_ROOT, _RECIPROCAL], -2: [_RECIPROCAL, _SQUARE]}


class _Recipe(NamedTuple):
    name: str
    function: Step
    inputs: list[Slot]


_UNKNOWN = _Recipe("", np.positive, [])


class Shortcuts:
    """`apply` adds an elementwise step to the trace, and `reduce` one over all axes."""

    def __init__(
        self,
        apply: Callable[[str, Step, list[Slot]], Slot],
        reduce: Callable[[np.ufunc, Slot], Slot],
    ) -> None:
        self._apply, self._reduce = apply, reduce
        self._recipes: dict[Slot, _Recipe] = {}

    def note(self, result: Slot, name: str, function: Step, inputs: list[Slot]) -> None:
        numbers = inputs[1:] if name == "Switch" else inputs
        # Other types round or overflow in ways of their own.
        if result.batched and all(is_double(x) or _is_literal(x) for x in numbers):
            self._recipes[result] = _Recipe(name, function, inputs)

    def _recipe(self, slot: Slot) -> _Recipe:
        return self._recipes.get(slot, _UNKNOWN)

    def simplified(self, name: str, function: Step, inputs: list[Slot], dtype: str) -> Slot | None:
        """An elementwise step whose result has this `dtype`, if it can be had for less."""
        if name == "Pow" and is_double(x := inputs[0]) and _is_literal(inputs[1]):
            if (steps := _POWERS.get(np.asarray(inputs[1].example).item())) is None:
                return None
            for kind, ufunc in steps:
                x = self._apply(kind, ufunc, [x])
            return _stretched(x, inputs)
        if name == "AND" and dtype == "bool":
            return next((_stretched(x, inputs) for x in inputs if _is_everywhere(x, 0)), None)
        if name != "Switch":
            return None
        if not inputs[0].batched:
            holds = np.asarray(inputs[0].example, bool)
            taken = inputs[1 if holds.all() else 2]
            if holds.all() == holds.any() and np.asarray(taken.example).dtype == dtype:
                return _stretched(taken, inputs)
        return self._switched(function, *inputs)

    def _switched(self, switch: Step, condition: Slot, first: Slot, second: Slot) -> Slot | None:
        """f(a) or f(b) is f(a or b), as in a Bernoulli. Where the data choose, -x or x is s x."""
        if np.size(condition.example) == 1 or not (is_double(first) and is_double(second)):
            return None
        one, other = self._recipe(first), self._recipe(second)
        if one.name == other.name and len(one.inputs) == 1:
            choice = [condition, *one.inputs, *other.inputs]
            inner = self._switched(switch, *choice) or self._apply("Switch", switch, choice)
            return self._apply(one.name, one.function, [inner])
        for recipe, plain, sign in ((one, second, -1.0), (other, first, 1.0)):
            if recipe.name == "Neg" and recipe.inputs[0] is plain and not condition.batched:
                signs = Slot(np.where(condition.example, sign, -sign), condition.shape)
                return self._apply("Mul", np.multiply, [signs, plain])
        return None

    def reduced(self, node: Any, slot: Slot) -> Slot | None:
        """A sum or an `all` over every axis, where that can be had for less."""
        if node.outputs[0].ndim or slot not in self._recipes or not _is_long(slot):
            return None
        kind = type(node.op.scalar_op).__name__
        if kind == "Add" and is_double(slot) and node.outputs[0].dtype == "float64":
            return self._sum(slot)
        return self._all(self._recipes[slot]) if kind == "AND" else None

    def _all(self, test: _Recipe) -> Slot | None:
        """A check on a probability or a scale needs its link at one element only."""
        if test.name not in _DECIDING:
            return None
        side = int(_is_one(test.inputs[0]))
        link, bound = self._recipe(test.inputs[side]), test.inputs[1 - side]
        if link.name not in _RISING or not _is_one(bound):
            return None
        extreme = self._reduce(_DECIDING[test.name][side], link.inputs[0])
        sides = [self._apply(link.name, link.function, [extreme]), self._scalar(bound)]
        return self._apply(test.name, test.function, sides[::-1] if side else sides)

    def _sum(self, slot: Slot) -> Slot:
        """Whatever is the same for all elements is applied after the sum."""
        name, function, inputs = self._recipe(slot)
        long = [x for x in inputs if not _is_one(x)]
        numerator = name != "TrueDiv" or _is_one(inputs[1])
        movable = name in ("Neg", "Mul", "TrueDiv", "Add", "Sub", "Switch") and numerator
        if not (movable and len(long) == 1 and _is_long(long[0]) and is_double(long[0])):
            return self._reduce(np.add, slot)
        if name == "Switch" and long[0] is inputs[0]:
            return self._reduce(np.add, slot)
        count = Slot.constant(np.float64(np.size(slot.example)))

        def summed(position: int, x: Slot) -> Slot:
            if x is long[0]:
                return self._sum(x)
            if name in ("Mul", "TrueDiv") or (name == "Switch" and position == 0):
                return self._scalar(x)
            return self._apply("Mul", np.multiply, [count, self._scalar(x)])

        return self._apply(name, function, [summed(*pair) for pair in enumerate(inputs)])

    def _scalar(self, slot: Slot) -> Slot:
        return self._reduce(np.maximum, slot) if slot.shape else slot


def unchanged_operand(name: str, inputs: list[Slot]) -> Slot | None:
    """x for x * 1, x + 0 and the like."""
    for k, neutral in _NEUTRAL.get(name, ()):
        if len(inputs) == 2 and all(map(is_double, inputs)) and _is_everywhere(inputs[k], neutral):
            return _stretched(inputs[1 - k], inputs)
    return None


def _stretched(slot: Slot, inputs: list[Slot]) -> Slot | None:
    shape = common_shape(inputs)
    return slot.stretched(shape) if len(shape) == len(slot.shape) else None


def _is_everywhere(slot: Slot, value: float) -> bool:
    return not slot.batched and bool((np.asarray(slot.example) == value).all())


def _is_literal(slot: Slot) -> bool:
    return not slot.batched and _is_one(slot)


def _is_one(slot: Slot) -> bool:
    return all(length == 1 for length in slot.shape)


def _is_long(slot: Slot) -> bool:
    """Whether it has several elements, and stores them all."""
    return np.size(slot.example) > 1 and np.shape(slot.example) == slot.shape
