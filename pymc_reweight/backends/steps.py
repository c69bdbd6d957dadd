"""Turn rules, array functions and PyTensor's own code into the steps of a plan."""

from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from .batch_rules import Rule, perform, with_constants
from .plan import Slot, Step
from .protocol import OUTSIDE_DOMAIN, HandOver


def given_constants(function: Step, constants: list[Array], batched: list[bool]) -> Step:
    """`function` of its batched arguments. The usual cases are direct, for a recursion's sake."""
    if all(batched):
        return function
    if batched == [True, False]:
        return lambda x, *out: function(x, constants[1], *out)
    if batched == [False, True]:
        return partial(function, constants[0])
    return lambda *args: function(*with_constants(constants, batched, args))


def on_full_arrays(run: Step, inputs: list[Slot], outputs: list[Slot]) -> Step:
    """`run`, given inputs with no axis left to broadcast, and giving the outputs' dtypes."""
    varying = [slot for slot in inputs if slot.batched]
    dtypes = [slot.example.dtype for slot in outputs]

    def typed(*args: Array) -> Any:
        found = run(*args)
        if type(found) is not list:
            return found.astype(dtypes[0], copy=False)
        return [x.astype(dtype, copy=False) for x, dtype in zip(found, dtypes)]

    if all(slot.example.shape == slot.shape for slot in varying):
        return typed
    shapes = [slot.shape for slot in varying]
    return lambda *args: typed(
        *(np.broadcast_to(x, (*shape, x.shape[-1])) for x, shape in zip(args, shapes))
    )


def checked_rule(
    rule: Rule, node: Any, examples: list[Any], batched: list[bool], results: list[Any]
) -> Step | None:
    """The rule's step, if it has one for this node that agrees with PyTensor on the example."""
    try:
        step = rule(node, examples, batched)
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


def looped(node: Any, examples: list[Any], batched: list[bool], results: list[Any]) -> Step:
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
                    raise HandOver(f"{node.op} gives a length that varies", node)
                output[i] = value
        return [*(np.moveaxis(output, 0, -1) for output in outputs), valid]

    return step
