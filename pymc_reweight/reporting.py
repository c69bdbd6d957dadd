"""Findings, warnings and progress bars."""

import inspect
import os
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from typing import Any, Self

_PACKAGE = os.path.dirname(__file__) + os.sep

# Each redraw is a message to the notebook, and more of them would slow it down.
_REDRAW_SECONDS = 0.2


@dataclass(frozen=True)
class Findings:
    """Reasons for distrust, and the checks that could not be made."""

    faults: tuple[str, ...] = ()
    unchecked: tuple[str, ...] = ()


class UnreliableWeightsWarning(UserWarning):
    """The answer cannot be trusted. The message gives the reason and the next step."""


def warn(message: str, category: type[Warning] = UnreliableWeightsWarning) -> None:
    """Warn at the first frame outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


class Progress:
    """A progress bar that appears once the work has taken `delay` seconds.

    It shows the time left at the recent pace and, once `counting` is set, the evaluations so far.
    """

    def __init__(self, enabled: bool, *, delay: float = 0.5) -> None:
        self._due = time.monotonic() + delay if enabled else float("inf")
        self._bar: Any = None
        self._output: Any = None
        self.counting: Callable[[], int] | None = None

    def update(self, fraction: float, description: str) -> None:
        if time.monotonic() < self._due:
            return
        if self._bar is None:
            from rich import progress

            self._bar = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.TextColumn("{task.fields[count]}", markup=False),
                progress.TimeElapsedColumn(),
                progress.TextColumn("left"),
                progress.TimeRemainingColumn(),
            )
            self._task = self._bar.add_task(description, total=1.0, count=_Count(self))
            if self._bar.console.is_jupyter and not find_spec("ipywidgets"):
                # Without widgets, rich would print a warning at every redraw.
                self._output = import_module("IPython.display").display(self._bar, display_id=True)
            else:
                self._bar.start()
        self._bar.update(self._task, completed=min(fraction, 0.999), description=description)
        if self._output is not None:
            self._output.update(self._bar)
            self._due = time.monotonic() + _REDRAW_SECONDS

    def parts(self, count: int, low: float, high: float, title: str) -> list["Progress"]:
        """Bars for `count` jobs, which take turns to fill this one from `low` to `high`.

        `title` has a `{}` for which job it is.
        """
        width = (high - low) / max(count, 1)
        return [
            _Part(self, low + k * width, width, title.format(f"{k + 1} of {count}"))
            for k in range(count)
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: Any, *_: Any) -> None:
        if self._bar is not None:
            if failure is None:
                self._bar.update(self._task, completed=1.0)
            if self._output is None:
                self._bar.stop()
            else:
                self._output.update(self._bar)


class _Part(Progress):
    def __init__(self, whole: Progress, low: float, width: float, title: str) -> None:
        super().__init__(False)
        self._whole, self._low, self._width, self._title = whole, low, width, title

    def update(self, fraction: float, description: str) -> None:
        self._whole.counting = self.counting
        self._whole.update(self._low + fraction * self._width, f"{self._title}: {description}")


class _Count:
    """Read whenever the bar is redrawn, so it moves between updates too."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def __str__(self) -> str:
        counting = self._progress.counting
        return "" if counting is None else f"{counting():,} evaluations"


SILENT = Progress(False)
