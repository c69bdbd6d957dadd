"""Coordinates for a covariance's Cholesky factor: log sds, and correlations that ignore them.

In PyMC's own, a row's entries all shrink with its sd, which is a funnel.
"""

from collections.abc import Mapping
from math import isqrt
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ..arrays import Array
from .centring import Centring, Component
from .effects import Effect
from .joint_centring import JointCentring
from .vague_centring import VagueCentring


class CholeskyCentring(Centring):
    """A diagonal entry becomes its row's log sd, and any other asinh(entry / diagonal).

    For two variables, that is Fisher's transform of their correlation. It needs no fitting.
    """

    def __init__(self, effect: Effect) -> None:
        self.effect, self.inputs = effect, []
        rows, columns = np.tril_indices(isqrt(2 * effect.shape[0]))
        self._is_off = rows != columns
        # For each entry: the place of its row's diagonal, and which entries share that row.
        self._diagonal = np.flatnonzero(~self._is_off)[rows]
        self._same_row = 1.0 * (rows[:, None] == rows)

    def input_values(self, count: int) -> dict[str, Array]:
        return {}

    def backward(self, point: Any) -> tuple[Any, Any]:
        ratios = pt.sinh(point * self._is_off)
        log_diagonal = point[self._diagonal] - pt.log1p(pt.dot(ratios**2, self._same_row)) / 2
        x = pt.switch(self._is_off, pt.exp(log_diagonal) * ratios, log_diagonal)
        volume = (log_diagonal * self._is_off + pt.log1p(ratios**2) / 2).sum()
        return point.type.filter_variable(x.astype(point.dtype)), volume

    def forward(self, x: Array, values: Mapping[str, Array]) -> Array:
        ratios, log_sds = self._ratios_and_log_sds(x)
        return np.where(self._is_off, np.arcsinh(ratios), log_sds)

    def components_at(self, x: Array, values: Mapping[str, Array]) -> list[Component]:
        sds = np.exp(self._ratios_and_log_sds(x)[1][:, self._is_off])
        return [Component((self._is_off,), 0.0, sds, x[:, self._is_off] / sds)]

    def widths_at(self, x: Array, values: Mapping[str, Array]) -> list[tuple[Array, Array]]:
        return [(c.scale * c.z, c.scale) for c in self.components_at(x, values)]

    def is_near_rounding(self, x: Array, values: Mapping[str, Array]) -> Array:
        return np.zeros(len(x), bool)

    def _ratios_and_log_sds(self, x: Array) -> tuple[Array, Array]:
        ratios = self._is_off * x * np.exp(-(log_diagonal := x[:, self._diagonal]))
        return ratios, log_diagonal + np.log1p(ratios**2 @ self._same_row) / 2


def centring_for(effect: Effect) -> Centring:
    if effect.is_cholesky:
        return CholeskyCentring(effect)
    if effect.long_tail:
        return VagueCentring(effect)
    return JointCentring(effect) if effect.is_joint else Centring(effect)
