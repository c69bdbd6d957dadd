"""Share the chunks of costly batches among forks of this process."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from ..arrays import Array
from ..forks import Forks, usable_cores

Chunk = tuple[Mapping[str, Array], int]
Program = Callable[[Mapping[str, Array], int], list[Array]]

# Forking costs about this much, so a program must first have run for as long without.
_FORK_SECONDS = 0.1


class _Cores:
    """A fork knows only the programs that were there before it, so a new one needs new forks."""

    def __init__(self) -> None:
        self._programs: list[Program] = []
        self._seconds: dict[int, float] = {}
        self._forks: Forks | None = None

    def run(self, program: Program, chunks: list[Chunk], seconds: float) -> list[Any] | None:
        if program not in self._programs:
            self._seconds[id(program)] = self._seconds.get(id(program), 0.0) + seconds
            if self._seconds[id(program)] < _FORK_SECONDS:
                return None
            self.close()
            self._programs.append(program)
            self._forks = Forks(self._serve, usable_cores() - 1)
        if not self._forks:
            return None
        shares = np.array_split(range(len(chunks)), min(len(self._forks) + 1, len(chunks)))
        number = self._programs.index(program)
        parts = self._forks.together([(number, [chunks[k] for k in share]) for share in shares])
        return [outputs for part in parts for outputs in part]

    def _serve(self, item: tuple[int, list[Chunk]]) -> list[list[Array]]:
        return [self._programs[item[0]](*chunk) for chunk in item[1]]

    def close(self) -> None:
        if self._forks is not None:
            self._forks.close()


_CORES: ContextVar[_Cores | None] = ContextVar("cores", default=None)


@contextmanager
def on_all_cores() -> Iterator[None]:
    """Within this block, and in this thread, `in_forks` may fork. No fork outlasts it."""
    token = _CORES.set(cores := _Cores())
    try:
        yield
    finally:
        _CORES.reset(token)
        cores.close()


def in_forks(program: Program, chunks: list[Chunk], seconds: float) -> list[Any] | None:
    """The outputs for each chunk, or None if they are better run here. They take `seconds`."""
    cores = _CORES.get()
    return cores.run(program, chunks, seconds) if cores and usable_cores() > 1 else None
