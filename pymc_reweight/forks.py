"""Copies of this process, for work that holds the interpreter's lock.

A fork starts in milliseconds and already has the model, so nothing is rebuilt or sent ahead. It is
used on Linux alone, where PyMC forks its chains too. What a fork fails at is done again here, so an
error is raised where the caller can catch it.
"""

import gc
import os
import signal
import sys
import warnings
import weakref
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from multiprocessing import Pipe, parent_process
from multiprocessing.connection import wait
from typing import Any, NoReturn, Self

from .reporting import warn
from .threads import single_threaded_blas, thread_count, use_one_thread


def usable_cores() -> int:
    """One in another pool's worker, whose siblings have the other cores."""
    return thread_count() if sys.platform == "linux" and parent_process() is None else 1


class Forks:
    """Up to `count` of them, each of which serves `function` until they are closed."""

    def __init__(self, function: Callable[[Any], Any], count: int) -> None:
        self._function = function
        self._pipes: dict[Any, int] = {}
        self.close = weakref.finalize(self, _stop, self._pipes, os.getpid())
        with suppress(OSError), single_threaded_blas():
            for _ in range(count):
                ours, theirs = Pipe()
                # These warnings are about other threads' code, which a fork never runs.
                with warnings.catch_warnings(action="ignore"):
                    process = os.fork()
                if not process:
                    _serve(function, theirs, [ours, *self._pipes])
                theirs.close()
                self._pipes[ours] = process

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: Any) -> None:
        self.close()

    def __len__(self) -> int:
        return len(self._pipes)

    def together(self, items: Sequence[Any]) -> list[Any]:
        """The function of one item here, and of one in each fork."""
        pairs = list(zip(self._pipes, items[1:], strict=False))
        try:
            for pipe, item in pairs:
                _send(pipe, item)
            return [self._function(items[0]), *(self._answer(*pair) for pair in pairs)]
        except BaseException:
            # An answer that is left unread would be taken for that to the next question.
            self.close()
            raise

    def each(self, items: Sequence[Any], receive: Callable[[int, Any], None]) -> None:
        """Hand out the items in order, and call back with each (index, result) as it comes."""
        waiting, idle = deque(range(len(items))), list(self._pipes)
        busy: dict[Any, int] = {}
        while busy or (waiting and idle):
            while waiting and idle:
                busy[pipe := idle.pop()] = waiting.popleft()
                _send(pipe, items[busy[pipe]])
            for pipe in wait(list(busy)):
                index = busy.pop(pipe)
                receive(index, self._answer(pipe, items[index]))
                idle.append(pipe)
        for index in waiting:
            receive(index, self._function(items[index]))

    def _answer(self, pipe: Any, item: Any) -> Any:
        try:
            reply = pipe.recv()
        except (EOFError, OSError):
            reply = None
        if reply is None:
            return self._function(item)
        for message, category in reply[1]:
            warn(message, category)
        return reply[0]


def _send(pipe: Any, item: Any) -> None:
    # The system may have ended a fork, which then shows when its answer is read.
    with suppress(OSError):
        pipe.send(item)


def _serve(function: Callable[[Any], Any], pipe: Any, others: list[Any]) -> NoReturn:
    try:
        # Ctrl-C is for the caller, who then ends the forks.
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        use_one_thread()
        # A full collection would touch, and so copy, every page of the parent's objects.
        gc.freeze()
        for other in others:
            other.close()
        while True:
            item = pipe.recv()
            try:
                with warnings.catch_warnings(record=True) as caught:
                    value = function(item)
                pipe.send((value, [(str(each.message), each.category) for each in caught]))
            except Exception:
                pipe.send(None)
    finally:
        os._exit(0)


def _stop(pipes: dict[Any, int], owner: int) -> None:
    while pipes and os.getpid() == owner:
        pipe, process = pipes.popitem()
        pipe.close()
        with suppress(OSError):
            os.kill(process, signal.SIGKILL)
            os.waitpid(process, 0)
