"""What the chooser asks of a back end."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from pymc.logprob.utils import ParameterValueError

from ..arrays import Array

# What PyTensor raises at a draw where the graph has no value, such as a label past the last
# component of a mixture. Back ends give NaN for that draw.
OUTSIDE_DOMAIN = (IndexError, np.linalg.LinAlgError, AssertionError, ParameterValueError)


class HandOver(Exception):
    """This back end cannot stand for the graph, so the next one must run it."""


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
        loop_seconds: The time for each draw that compiling would save.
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

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]: ...
