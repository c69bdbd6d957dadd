"""Cheaper ways to the values that a trace asks for.

An exponential or a logarithm costs NumPy as much as twenty additions, and PyMC's densities hold
many that no result needs. A plan drops the steps that a shortcut leaves unread.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .plan import Slot, Step

_RISING = ("Exp", "Sigmoid", "Softplus")
# For each comparison, the extreme of its left side that decides whether all of it holds.
_DECIDING = {"GT": np.minimum, "GE": np.minimum, "LT": np.maximum, "LE": np.maximum}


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
        if result.batched and all(_is_double(x) or _is_literal(x) for x in numbers):
            self._recipes[result] = _Recipe(name, function, inputs)

    def _recipe(self, slot: Slot) -> _Recipe:
        return self._recipes.get(slot, _UNKNOWN)

    def switched(self, switch: Step, condition: Slot, first: Slot, second: Slot) -> Slot | None:
        """f(a) or f(b) is f(a or b), as in a Bernoulli. Where the data choose, -x or x is s x."""
        if np.size(condition.example) == 1 or not (_is_double(first) and _is_double(second)):
            return None
        one, other = self._recipe(first), self._recipe(second)
        if one.name == other.name and len(one.inputs) == 1:
            choice = [condition, *one.inputs, *other.inputs]
            inner = self.switched(switch, *choice) or self._apply("Switch", switch, choice)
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
        if kind == "Add" and _is_double(slot) and node.outputs[0].dtype == "float64":
            return self._sum(slot)
        return self._all(self._recipes[slot]) if kind == "AND" else None

    def _all(self, test: _Recipe) -> Slot | None:
        """A check on a probability or a scale needs its link at one element only."""
        if test.name not in _DECIDING or _is_long(bound := test.inputs[1]):
            return None
        if (link := self._recipe(test.inputs[0])).name not in _RISING or not _is_one(bound):
            return None
        extreme = self._reduce(_DECIDING[test.name], link.inputs[0])
        linked = self._apply(link.name, link.function, [extreme])
        return self._apply(test.name, test.function, [linked, self._scalar(bound)])

    def _sum(self, slot: Slot) -> Slot:
        """Whatever is the same for all elements is applied after the sum."""
        name, function, inputs = self._recipe(slot)
        long = [x for x in inputs if not _is_one(x)]
        numerator = name != "TrueDiv" or _is_one(inputs[1])
        movable = name in ("Neg", "Mul", "TrueDiv", "Add", "Sub", "Switch") and numerator
        if not (movable and len(long) == 1 and _is_long(long[0]) and _is_double(long[0])):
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


def _is_double(slot: Slot) -> bool:
    return np.asarray(slot.example).dtype == np.float64


def _is_literal(slot: Slot) -> bool:
    return not slot.batched and _is_one(slot)


def _is_one(slot: Slot) -> bool:
    return all(length == 1 for length in slot.shape)


def _is_long(slot: Slot) -> bool:
    """Whether it has several elements, and stores them all."""
    return np.size(slot.example) > 1 and np.shape(slot.example) == slot.shape
