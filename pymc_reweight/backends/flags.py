"""PyTensor's global settings."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytensor

from .workers import evaluating_on

# PyTensor's flags are global, and its compiled functions hold state, so threads take turns.
PYTENSOR_LOCK = threading.RLock()


@contextmanager
def without_compiler(mode: Any = "FAST_COMPILE") -> Iterator[None]:
    """PyTensor compiles C even to fold a constant, which takes a second on a cold cache."""
    # Recording where each variable was made takes a tenth of the time to build a graph.
    flags = pytensor.config.change_flags(cxx="", mode=mode, traceback__limit=0)
    # A worker thread would wait for the lock for ever, while this one waited for the worker.
    with PYTENSOR_LOCK, evaluating_on(None), flags:
        yield
