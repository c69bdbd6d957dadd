"""Spread a costly function's draws over the caller's executor."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..arrays import Array, row_blocks
from ..execution import Runner, rows_of
from .protocol import Backend

_RUNNER: ContextVar[tuple[int, Runner | None]] = ContextVar("runner", default=(0, None))
_MOST_TASKS = 16
# Sending a task takes milliseconds, and each task pays a batch's fixed cost again.
_LEAST_TASK_SECONDS, _LEAST_TASK_BATCHES = 0.05, 5
# An operation without a rule has no known price, and may well be the reason for the executor.
_LOOPED_ROWS = 3

Function = Callable[[Mapping[str, Array]], list[Array]]


@contextmanager
def evaluating_on(executor: Any) -> Iterator[None]:
    """Within this block, and in this thread, costly batches go to `executor`, if it is not None."""
    token = _RUNNER.set((os.getpid(), None if executor is None else Runner(executor, 0, None)))
    try:
        yield
    finally:
        _RUNNER.reset(token)


def has_executor() -> bool:
    return _runner() is not None


def _runner() -> Runner | None:
    # A worker that was forked within the block inherits it, and must not send tasks to itself.
    process, runner = _RUNNER.get()
    return runner if process == os.getpid() else None


class Spread:
    """`function` over blocks of rows. A worker rebuilds it once, and keeps it between tasks."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._runner: Runner | None = None

    def __call__(self, values: Mapping[str, Array], count: int, backend: Backend) -> list[Array]:
        runner = _runner()
        if runner is None or count < 2 * (rows := _task_rows(backend, count)):
            return self._function(values)
        if runner is not self._runner:
            self._runner, self._run = runner, runner.tasks(self._function)
        parts: dict[int, list[Array]] = {}
        self._run(
            [rows_of(values, block) for block in row_blocks(count, 1, rows)], parts.__setitem__
        )
        return [np.concatenate(output) for output in zip(*map(parts.__getitem__, sorted(parts)))]


def _task_rows(backend: Backend, count: int) -> int:
    price = backend.price
    seconds = max(_LEAST_TASK_SECONDS, _LEAST_TASK_BATCHES * price.batch)
    least = _LOOPED_ROWS if price.is_guessed else seconds / price.draw
    return int(np.ceil(max(least, count / _MOST_TASKS)))
