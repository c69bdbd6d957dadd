"""PyTensor's global settings."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytensor

# PyTensor's flags are global, and its compiled functions hold state, so threads take turns.
PYTENSOR_LOCK = threading.RLock()


@contextmanager
def without_compiler(mode: Any = "FAST_COMPILE") -> Iterator[None]:
    """PyTensor compiles C even to fold a constant, which takes a second on a cold cache."""
    with PYTENSOR_LOCK, pytensor.config.change_flags(cxx="", mode=mode):
        yield
