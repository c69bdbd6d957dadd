"""Step a recursion over all draws at once: `Scan`, and the series in special functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ..arrays import Array
from .batch_rules import with_constants
from .plan import Cost, Plan, Slot
from .protocol import HandOver
from .rewrites import stabilised_body

# Given a graph's inputs and outputs, an example of each input and which of them vary, this gives
# the graph's plan and its inputs' slots.
TraceBody: TypeAlias = Callable[
    [Sequence[Any], Sequence[Any], Sequence[Any], Sequence[bool]], tuple[Plan, list[Slot]]
]
# The terms that a series, as in the gradient of an incomplete gamma function, usually needs.
_USUAL_TERMS = 30


@dataclass(frozen=True)
class _State:
    """A buffer with time first. Step t reads it at t + `reads`, and writes at t + `writes`."""

    reads: tuple[int, ...]
    writes: tuple[int, ...]

    @classmethod
    def of(cls, taps: Sequence[int], written: Sequence[int] = (0,)) -> "_State":
        return cls(*(tuple(tap - min(taps) for tap in side) for side in (taps, written)))


class ScanSteps:
    """A Scan of a fixed number of steps, as a function of its batched inputs.

    It gives the node's outputs, and whether each draw had any. A Scan's inputs are, in order: the
    number of steps, sequences, buffers of states, states without a history, the lengths of the
    outputs that are not fed back, and what all steps share.
    """

    def __init__(
        self, node: Any, examples: list[Any], batched: list[bool], trace: TraceBody
    ) -> None:
        info = node.op.info
        self._gradients = list(map(_State.of, info.mit_mot_in_slices, info.mit_mot_out_slices))
        forward = map(_State.of, (*info.mit_sot_in_slices, *info.sit_sot_in_slices))
        self._states = [*self._gradients, *forward]
        ends = np.cumsum([1, info.n_seqs, len(self._states), info.n_untraced_sit_sot])
        self._sequences, self._buffers, self._carried = map(slice, ends[:-1], ends[1:])
        lengths = slice(ends[-1], ends[-1] + info.n_nit_sot)
        self._shared = slice(lengths.stop, None)
        if info.as_while or batched[0] or any(batched[lengths]):
            raise HandOver("a Scan whose length depends on a parameter")
        self._count, self._lengths = int(examples[0]), list(map(int, examples[lengths]))
        self._require_room(examples[self._buffers])
        self._examples, self._batched = examples, batched
        first = self._reads(0, examples[self._sequences], examples[self._buffers])
        first += examples[self._carried]
        self._body, slots = trace(
            *stabilised_body(node.op),
            [*first, *examples[self._shared]],
            [True] * len(first) + batched[self._shared],
        )
        self._varying = [slot.register for slot in slots[: len(first)]]
        self._fixed = [slot.register for slot in slots[len(first) :]]
        self._written = sum(len(state.writes) for state in self._states)
        kept = self._body.outputs[self._written + len(self._lengths) :]
        if [slot.shape for slot in kept] != list(map(np.shape, examples[self._carried])):
            raise HandOver("a Scan whose state changes shape")
        self.cost: Cost = self._body.cost.times(self._count)
        self.widest, self.can_fail = self._body.widest, bool(self._body.checks)

    def _require_room(self, buffers: list[Array]) -> None:
        needed = [self._count + max(*state.reads, *state.writes) for state in self._states]
        needed += [self._count] * len(self._lengths)
        if not self._count or np.less([*map(len, buffers), *self._lengths], needed).any():
            raise HandOver("a Scan without steps, or one that overwrites its history")

    def _reads(self, t: int, sequences: list[Array], buffers: list[Array]) -> list[Array]:
        found = [sequence[t] for sequence in sequences]
        for k, (state, buffer) in enumerate(zip(self._states, buffers)):
            # A gradient's step writes where it has read.
            overwritten = k < len(self._gradients)
            found += [buffer[t + i].copy() if overwritten else buffer[t + i] for i in state.reads]
        return found

    def __call__(self, *args: Array) -> list[Array]:
        count = args[0].shape[-1] if args else 1
        inputs = with_constants(self._examples, self._batched, args)
        for i in range(1, self._carried.stop):
            if not self._batched[i]:
                inputs[i] = _spread(np.asarray(inputs[i])[..., None], np.shape(inputs[i]), count)
        sequences, carried = inputs[self._sequences], inputs[self._carried]
        buffers = [np.array(buffer, order="C") for buffer in inputs[self._buffers]]
        others = self._body.outputs[self._written :]
        records = [
            np.zeros((length, *slot.shape, count), np.asarray(slot.example).dtype)
            for length, slot in zip(self._lengths, others)
        ]
        places = [(b, i) for state, b in zip(self._states, buffers) for i in state.writes]
        places += [(record, 0) for record in records]
        shared = {i: x for i, x in zip(self._fixed, inputs[self._shared]) if i is not None}
        advance, valid = self._body.repeated(shared, self._varying), np.ones(count, dtype=bool)
        for t in range(self._count):
            outputs, passed = advance(self._reads(t, sequences, buffers) + carried)
            valid &= passed
            carried = [
                _spread(np.array(x), old.shape[:-1], count)
                for x, old in zip(outputs[len(places) :], carried)
            ]
            for (buffer, offset), x in zip(places, outputs):
                buffer[t + offset] = x
        for state, buffer in list(zip(self._states, buffers))[len(self._gradients) :]:
            buffer[self._count + state.writes[0] :] = 0
        return [*buffers, *records, *carried, valid]


def _spread(x: Array, shape: tuple[int, ...], count: int) -> Array:
    return x if x.shape == (*shape, count) else np.broadcast_to(x, (*shape, count))


class SeriesSteps:
    """A `ScalarLoop` as a broadcasting function. Each element stops at its own step."""

    def __init__(self, loop: Any, examples: list[Array], trace: TraceBody) -> None:
        first = [x.flat[0] if x.size else x.dtype.type(1) for x in examples[1:]]
        self._body, slots = trace(loop.inputs, loop.outputs, first, [True] * len(first))
        self._registers = [slot.register for slot in slots]
        self._dtypes = [x.dtype for x in loop.inputs]
        self._stops_early = loop.is_while
        self._carried = len(loop.outputs) - loop.is_while
        self.cost = self._body.cost.times(_USUAL_TERMS)

    def __call__(self, *args: Array) -> tuple[Array, ...]:
        shape = np.broadcast_shapes(*(x.shape for x in args))
        steps, *inputs = (np.broadcast_to(x, shape).ravel() for x in args)
        inputs = [x.astype(dtype) for x, dtype in zip(inputs, self._dtypes)]
        results, converged = inputs[: self._carried], np.zeros(len(steps), dtype=bool)
        running = np.flatnonzero(steps > 0)
        left, live = steps[running].astype(np.int64), [x[running] for x in inputs]
        while len(running):
            outputs, _ = self._body.run(dict(zip(self._registers, live)))
            outputs = [_spread(x, (), len(running)) for x in outputs]
            live[: self._carried], left = outputs[: self._carried], left - 1
            done = outputs[-1] | (left == 0) if self._stops_early else left == 0
            if done.any():
                for result, x in zip([*results, converged], outputs):
                    result[running[done]] = x[done]
                running, left, live = running[~done], left[~done], [x[~done] for x in live]
        return tuple(x.reshape(shape) for x in results + [converged] * self._stops_early)
