"""Jumps along a scanned coordinate, with the other parameters carried along their ridge."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..smc.kernels.base import Frame
from .line import Line
from .table_jump import TableJump

# Among more lines than this, a long tail alone is better left to Hamiltonian steps.
_FEW_LINES = 4
# Jumps that are accepted less often than this cannot move a coordinate alone.
_LEAST_ACCEPTANCE = 0.15


class LineJump(TableJump):
    """Jumps along `line`, one of all `lines`. Any that is inside its spike is not carried."""

    def __init__(self, line: Line, lines: Sequence[Line]) -> None:
        super().__init__(line)
        self._line = line
        self._spiked = [each for each in lines if each.has_spike and each.column in line.path.rest]
        self.held = [line.column] if line.has_spike else []
        self.has_modes = line.has_separate_parts and not line.has_spike
        is_mild = line.has_rare_variance or line.bends_the_others
        is_severe = line.has_odd_shape or line.has_spike or line.has_narrow_peak
        self.is_awkward = is_severe or (is_mild and len(lines) <= _FEW_LINES)

    @property
    def frame(self) -> Frame | None:
        line = self._line
        is_usable = line.carries_all and not line.is_rigid and self.acceptance > _LEAST_ACCEPTANCE
        return line if is_usable and line.bends_the_others else None

    def positions(self, points: Array) -> Array:
        return points[:, self._line.column]

    def moved(self, points: Array, end: Array, carried: Array) -> tuple[Array, Array]:
        line, moved, volume = self._line, points.copy(), np.zeros(len(points))
        moved[:, line.column] = np.round(end) if line.discrete else end
        if len(line.path.rest):
            block = np.ix_(carried, line.path.rest)
            with np.errstate(all="ignore"):
                moved[block], volume[carried] = self._carry(
                    points[block], points[carried, line.column], moved[carried, line.column]
                )
        return moved, volume

    def _carry(self, others: Array, start: Array, end: Array) -> tuple[Array, Array]:
        """The other parameters at the same place about their ridge, and the map's log Jacobian."""
        path = self._line.path
        if not self._spiked:
            spread, offsets = path.spread, others - path.centre(start)
            moved = path.centre(end) + spread.colour(end, spread.whiten(start, offsets))
            return moved, spread.log_volume(end) - spread.log_volume(start)
        moved = others + path.centre(end) - path.centre(start)
        reversible = np.ones(len(moved), dtype=bool)
        for line in self._spiked:
            k = np.searchsorted(path.rest, line.column)
            before, after = (line.in_spike(x[:, k]) for x in (others, moved))
            moved[before, k] = others[before, k]
            reversible &= before | ~after
        return moved, np.where(reversible, 0.0, -np.inf)
