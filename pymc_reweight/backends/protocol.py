"""What the chooser asks of a back end."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from pymc.logprob.utils import ParameterValueError

from ..arrays import Array

# What PyTensor raises at a draw where the graph has no value, such as a label past the last
# component of a mixture. Back ends give NaN for that draw.
OUTSIDE_DOMAIN = (IndexError, np.linalg.LinAlgError, AssertionError, ParameterValueError)


class HandOver(Exception):
    """This back end cannot stand for the graph, so the next one must run it."""


class Backend(Protocol):
    """A graph's outputs as a function of {input name: array with draws first}.

    Attributes:
        loop_seconds: The time for each draw that compiling would save. Costs are fixed, not
            timed, so that a seed always takes the same path.
        elements: The numbers computed for each draw, where that is known.
        calls: The calls to NumPy for each batch, however few its draws.
        is_slow: Whether a draw costs a call to Python or a millisecond of arithmetic, or a batch
            costs thousands of calls.
    """

    name: str
    loop_seconds: float
    elements: int
    calls: int
    is_slow: bool

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]: ...
