"""Timing, memory and tables for the benchmarks."""

import multiprocessing
import os
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any
from unittest import mock

import pandas as pd


def timed(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = time.perf_counter()
    return function(*args, **options), time.perf_counter() - start


def processor_seconds() -> float:
    """Those of all this process's threads, and of its forks that have ended."""
    return time.process_time() + sum(os.times()[2:4])


def processor_time(function: Callable[..., Any], *args: Any, **options: Any) -> tuple[Any, float]:
    start = processor_seconds()
    return function(*args, **options), processor_seconds() - start


def best_time(function: Callable[[], Any], repeats: int = 5) -> float:
    return min(timed(function)[1] for _ in range(repeats))


def in_fresh_process(function: Callable[..., Any], *args: Any, **environment: str) -> Any:
    """Run in a new interpreter whose compile caches are empty."""
    with tempfile.TemporaryDirectory() as cache:
        environment |= {"PYTENSOR_FLAGS": f"base_compiledir={cache}", "NUMBA_CACHE_DIR": cache}
        context = multiprocessing.get_context("spawn")
        with mock.patch.dict(os.environ, environment), ProcessPoolExecutor(1, context) as pool:
            return pool.submit(function, *args).result()


def in_parallel(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """Repetitions on all cores, each with one thread."""
    context = multiprocessing.get_context("spawn")
    single = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with mock.patch.dict(os.environ, single), ProcessPoolExecutor(mp_context=context) as pool:
        return list(pool.map(function, items))


def peak_megabytes(function: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the most resident memory above that at the start. Linux only."""

    def status(field: str) -> float:
        with open("/proc/self/status") as lines:
            return next(int(line.split()[1]) for line in lines if line.startswith(field)) / 1024

    with open("/proc/self/clear_refs", "w") as reset:
        reset.write("5")
    start = status("VmRSS")
    return function(), status("VmHWM") - start


def show(title: str, rows: list[dict[str, Any]]) -> None:
    """Print rows as a Markdown table."""
    table = pd.DataFrame(rows).map(
        lambda x: (
            (f"{x:,.0f}" if abs(x) >= 1000 else f"{x:.3g}") if isinstance(x, float) else str(x)
        )
    )
    lines = [list(table.columns), ["---"] * table.shape[1], *table.values]
    print(f"\n{title}\n", *(f"| {' | '.join(line)} |" for line in lines), sep="\n", flush=True)
