"""What the chooser asks of a back end."""

from collections.abc import Mapping
from typing import Protocol

from ..arrays import Array


class NotVectorisable(Exception):
    """The graph has a loop of its own, or shapes that change from draw to draw."""


class Backend(Protocol):
    """A graph's outputs as a function of {input name: array with draws first}.

    Attributes:
        loop_seconds: The time for each draw that compiling would save. Costs are fixed, not
            timed, so that a seed always takes the same path.
        is_slow: Whether a draw costs a call to Python, or a millisecond of arithmetic.
    """

    name: str
    loop_seconds: float
    is_slow: bool

    def __call__(self, values: Mapping[str, Array], count: int) -> list[Array]: ...
