"""A number with its error and its verdict."""

from dataclasses import dataclass
from typing import Any

from ..results.verdict import Diagnostics, html_table, text_table


@dataclass(frozen=True, repr=False, eq=False)
class Estimate:
    """A Monte Carlo estimate. `float(estimate)` is its value.

    Attributes:
        value: The estimate; NaN if there is none.
        mcse: Its standard error; NaN where Pareto k is too high for one to hold.
        evaluations: The points at which the function or density was evaluated.
        diagnostics: Whether it can be trusted.
        idata: The weighted draws behind it, as a result with the adaptation's history.
    """

    value: float
    mcse: float
    evaluations: int
    diagnostics: Diagnostics
    idata: Any

    def __float__(self) -> float:
        return float(self.value)

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("estimate", f"{self.value:.6g} ± {self.mcse:.2g}"),
            ("evaluations", f"{self.evaluations:,}"),
            *self.diagnostics.rows(),
        ]

    def __repr__(self) -> str:
        return text_table(self._rows())

    def _repr_html_(self) -> str:
        return html_table(self._rows())
