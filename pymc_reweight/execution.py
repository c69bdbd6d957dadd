"""Evaluate an expensive function in this process or on an executor, and keep what it cost.

Every algorithm here is a fixed function of its seed and of the values that it is given. So a run is
resumed by running it again, with the stored values in place of the function.
"""

import json
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from .arrays import Array, Seed, as_floats, row_blocks
from .forks import Forks
from .reporting import Progress
from .transport import Portable

# Fixed, so that neither the executor nor its size can change a result.
_TASKS_PER_BATCH = 32


@dataclass
class _Batch:
    points: Array
    done: Array
    values: Array | None = None


@dataclass(repr=False, eq=False)
class Checkpoint:
    """The evaluations of an unfinished run.

    An exception or Ctrl-C leaves one on the exception, as `error.checkpoint`. Repeat the call with
    `resume=error.checkpoint` to go on without evaluating any of them again.
    """

    _entropy: list[int]
    _batches: list[_Batch] = field(default_factory=list)
    _texts: dict[str, str] = field(default_factory=dict)

    def __len__(self) -> int:
        return sum(int(batch.done.sum()) for batch in self._batches) + len(self._texts)

    @property
    def inputs(self) -> Array:
        """The points that were evaluated, one row each."""
        parts = [b.points[b.done] for b in self._batches if b.values is not None]
        return np.concatenate(parts or [np.empty((0, 0))])

    @property
    def outputs(self) -> Array:
        """The function's values at `inputs`."""
        parts = [b.values[b.done] for b in self._batches if b.values is not None]
        return np.concatenate(parts or [np.empty(0)])

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write to a NumPy archive, to go on in another process."""
        arrays: dict[str, Any] = {
            "entropy": self._entropy,
            "batches": len(self._batches),
            "texts": json.dumps(self._texts),
            "format_version": 1,
        }
        for i, batch in enumerate(self._batches):
            arrays |= {f"{key}_{i}": x for key, x in vars(batch).items() if x is not None}
        with open(path, "wb") as file:
            np.savez(file, **arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Checkpoint":
        with np.load(path, allow_pickle=False) as saved:
            batches = [
                _Batch(saved[f"points_{i}"], saved[f"done_{i}"], saved.get(f"values_{i}"))
                for i in range(saved["batches"])
            ]
            return cls(saved["entropy"].tolist(), batches, json.loads(saved["texts"].item()))

    def __repr__(self) -> str:
        return f"Checkpoint({len(self)} evaluations)"


def _as_executor(executor: Any) -> Executor | None:
    if isinstance(executor, type):
        raise TypeError(f"executor must be an instance, such as {executor.__name__}().")
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(
            "executor must be a concurrent.futures.Executor or a dask.distributed.Client, not "
            f"{type(executor).__name__}."
        )
    return executor


def rows_of(argument: Any, rows: Any) -> Any:
    """A copy of some rows of an array, or of a dict of arrays. The function may write to it."""
    if isinstance(argument, Mapping):
        return {name: np.array(values[rows]) for name, values in argument.items()}
    return np.array(argument[rows])


def _evaluate(
    function: Callable[[Any], Any], vectorized: bool, argument: Any
) -> tuple[Any, BaseException | None]:
    """The values of one task, as far as it got, and what stopped it."""
    if vectorized:
        return function(argument), None
    values = []
    try:
        for row in range(
            len(next(iter(argument.values())) if isinstance(argument, dict) else argument)
        ):
            values.append(function(rows_of(argument, row)))
    except (Exception, KeyboardInterrupt) as error:
        return values, error
    return values, None


class Runner:
    """The random numbers, the executor and the record of one run."""

    def __init__(self, executor: Any, random_seed: Seed, resume: Checkpoint | None) -> None:
        if resume is not None and not isinstance(resume, Checkpoint):
            raise TypeError("resume must be the `checkpoint` attribute of the exception.")
        self._executor = _as_executor(executor)
        if resume is None:
            resume = Checkpoint(np.random.default_rng(random_seed).integers(2**62, size=4).tolist())
        self._stored = resume._batches
        self._checkpoint = Checkpoint(resume._entropy, [], dict(resume._texts))
        self.rng, self._evaluations = np.random.default_rng(resume._entropy), 0

    @property
    def evaluations(self) -> int:
        return self._evaluations

    @property
    def has_executor(self) -> bool:
        return self._executor is not None

    @contextmanager
    def keeping_progress(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self._checkpoint._batches += self._stored[len(self._checkpoint._batches) :]
            error.checkpoint = self._checkpoint  # type: ignore[attr-defined]
            error.add_note(
                f"{len(self._checkpoint)} evaluations are kept in this exception's `checkpoint`. "
                "Repeat the call with resume=error.checkpoint to go on from them."
            )
            raise

    def tasks(
        self, function: Callable[[Any], Any]
    ) -> Callable[[Sequence[Any], Callable[[int, Any], None]], None]:
        """A function that maps `function` over items, and calls back with each (index, result)."""
        portable = Portable(function)

        def run(items: Sequence[Any], receive: Callable[[int, Any], None]) -> None:
            if self._executor is None:
                for index, item in enumerate(items):
                    receive(index, function(item))
                return
            pending: dict[Any, int] = {}
            try:
                for index, item in enumerate(items):
                    pending[self._executor.submit(portable, item)] = index
                for future in as_completed(list(pending)):
                    receive(pending.pop(future), portable.value_of(future.result()))
            except BaseException as error:
                begun = [future for future in pending if not future.cancel()]
                # After a failure, running tasks are worth the wait. Ctrl-C must stop at once.
                for future in begun:
                    if isinstance(error, Exception) or future.done():
                        with suppress(Exception):
                            receive(pending[future], portable.value_of(future.result()))
                raise

        return run

    def recorded(
        self,
        function: Callable[[Any], Any],
        vectorized: bool,
        shaped: Callable[[Any, int], Array],
        cheap: bool = False,
    ) -> Callable[[Any], Array]:
        """`function` over the rows of an array or dict. `shaped` checks one task's values.

        A `cheap` function is not worth recording, and gets few, large tasks.
        """
        run = self.tasks(partial(_evaluate, function, vectorized))

        def evaluate(argument: Any) -> Array:
            batch = self._next_batch(argument, keep=not cheap)
            missing = np.flatnonzero(~batch.done)
            size = max(
                -(-len(batch.done) // _TASKS_PER_BATCH), 500 if cheap else 16 if vectorized else 1
            )
            chunks = [missing[rows] for rows in row_blocks(len(missing), 1, size)]

            def receive(index: int, outcome: tuple[Any, BaseException | None]) -> None:
                values, error = outcome
                rows = chunks[index] if error is None else chunks[index][: len(values)]
                if len(rows):
                    values = shaped(values, len(rows))
                    # Rows of no width are failures from before any output's width was known.
                    if values.size:
                        if batch.values is None:
                            batch.values = np.full((len(batch.done), *values.shape[1:]), np.nan)
                        batch.values[rows] = values
                    batch.done[rows] = True
                if error is not None:
                    raise error

            run([rows_of(argument, rows) for rows in chunks], receive)
            self._evaluations += len(batch.done)
            return np.empty(0) if batch.values is None else batch.values.copy()

        return evaluate

    def forget_last_failures(self) -> None:
        """A function that has begun to fail everywhere is broken, so a resumed run must retry."""
        batches = self._checkpoint._batches
        while batches:
            values = batches[-1].values
            if values is not None and len(good := np.flatnonzero(np.isfinite(values).all(axis=1))):
                batches[-1].done[good[-1] + 1 :] = False
                break
            batches.pop()
        self._stored = []

    def finished(
        self,
        function: Callable[[Any], str],
        items: Mapping[str, Any],
        progress: Progress,
        forks: int = 0,
    ) -> list[str]:
        """`function` of each item, as text that is kept under the item's key.

        So many `forks` of this process do the work, if there is no executor.
        """
        kept = self._checkpoint._texts
        keys = [key for key in items if key not in kept]

        def receive(index: int, text: str) -> None:
            kept[keys[index]] = text
            progress.update(len(kept) / len(items), f"{len(kept)} of {len(items)}")

        if forks and self._executor is None:
            with Forks(lambda key: function(items[key]), min(forks, len(keys))) as workers:
                workers.each(keys, receive)
        else:
            self.tasks(function)([items[key] for key in keys], receive)
        return [kept[key] for key in items]

    @property
    def texts(self) -> Mapping[str, str]:
        """Those that are `finished` so far."""
        return self._checkpoint._texts

    def _next_batch(self, argument: Any, keep: bool) -> _Batch:
        parts = argument.values() if isinstance(argument, Mapping) else [argument]
        points = np.hstack([np.reshape(part, (len(part), -1)) for part in parts], dtype=float)
        batch, position = (
            _Batch(points, np.zeros(len(points), dtype=bool)),
            len(self._checkpoint._batches),
        )
        if not keep:
            return batch
        if position < len(self._stored):
            old = self._stored[position]
            if old.points.shape != points.shape or not np.allclose(
                old.points, points, 1e-9, 1e-12, True
            ):
                raise ValueError("resume comes from a call with other arguments. Repeat that call.")
            batch = _Batch(
                points, old.done.copy(), None if old.values is None else old.values.copy()
            )
        self._checkpoint._batches.append(batch)
        return batch


def one_value_each(values: Any, count: int) -> Array:
    found = as_floats(values, "The function's values")
    if found.shape not in ((count,), (count, 1)) and (count, found.shape) != (1, ()):
        raise ValueError(
            f"The function returned shape {found.shape} for {count} points; it must return one "
            "value for each. If it takes one point at a time, pass vectorized=False."
        )
    return found.reshape(count)
