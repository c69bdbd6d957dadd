"""Threads for loops that release the GIL."""

import os
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


def thread_count() -> int:
    """The usable cores, or fewer where NUMBA_NUM_THREADS or OMP_NUM_THREADS says so."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("NUMBA_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else 8))


def use_one_thread() -> None:
    """For a worker process, whose siblings have the other cores."""
    os.environ["NUMBA_NUM_THREADS"] = "1"


@cache
def _pool(process: int, threads: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(threads, thread_name_prefix="pymc_reweight")


@cache
def _native_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _BlasLimit(ContextDecorator):
    """Counts its users, so that overlapping threads still restore the caller's own setting."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _native_pools().limit(limits=1, user_api="blas")
            self._users += 1

    def __exit__(self, *_: Any) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


_BLAS_LIMIT = _BlasLimit()


def single_threaded_blas() -> _BlasLimit:
    """Keep BLAS threads, which spin between calls, off the cores that our own threads need."""
    return _BLAS_LIMIT


def map_threads(task: Callable[[Item], Outcome], items: Sequence[Item]) -> list[Outcome]:
    threads = thread_count()
    if threads == 1 or len(items) == 1:
        return [task(item) for item in items]
    # The caller works too. Waking two idle threads often puts both on one core.
    queue, outcomes = deque(enumerate(items)), {}

    def work() -> None:
        while True:
            try:
                index, item = queue.popleft()
            except IndexError:
                return
            outcomes[index] = task(item)

    with single_threaded_blas():
        helpers = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(threads - 1)]
        try:
            work()
        finally:
            queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return [outcomes[index] for index in range(len(items))]
