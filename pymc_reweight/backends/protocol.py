"""What the chooser asks of a back end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from pymc.logprob.utils import ParameterValueError

from ..arrays import Array

# What PyTensor raises at a draw where the graph has no value, such as a label past the last
# component of a mixture. Back ends give NaN for that draw.
OUTSIDE_DOMAIN = (IndexError, np.linalg.LinAlgError, AssertionError, ParameterValueError)
# One call to PyTensor's Python code for an operation.
LOOPED_NODE_SECONDS = 1e-5


class HandOver(Exception):
    """This back end cannot stand for the graph. `node` is to blame, if any one is."""

    def __init__(self, reason: str, node: Any = None) -> None:
        super().__init__(reason)
        self.node = node


@dataclass(frozen=True)
class Price:
    """The rough seconds for each `draw`, and for a `batch` of any size.

    Prices are counted, not timed, so that a seed always takes the same path. Where Python or
    compiled code runs each draw, the price `is_guessed`.
    """

    draw: float
    batch: float
    is_guessed: bool = False

    def of(self, draws: int, batches: int = 1) -> float:
        return self.draw * draws + self.batch * batches


class Backend(Protocol):
    """A graph's outputs as a function of {input name: array with draws first}.

    Attributes:
        loop_seconds: The time for each draw that goes to looping in Python.
        elements: The numbers computed for each draw, where that is known.
        price: What it costs to run.
        is_slow: Whether a draw costs a call to Python or a millisecond of arithmetic, or a batch
            costs thousands of calls.
    """

    name: str
    loop_seconds: float
    elements: int
    price: Price
    is_slow: bool

    def __call__(self, values: Mapping[str, Array], count: int, first: int = 0) -> list[Array]:
        """The outputs from number `first` on."""

    def wasted_seconds(self, count: int) -> float:
        """What compiled code would save on a batch of this size."""
