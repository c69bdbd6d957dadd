"""Jumps along a scanned coordinate, with the other parameters carried along their ridge."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..smc.particles import Evaluator
from ..smc.population import Population
from .line import Line
from .table_jump import TURNED, TableJump

# Among more lines than this, a long tail alone is better left to Hamiltonian steps.
_FEW_LINES = 4


class LineJump(TableJump):
    """Jumps along `line`, one of all `lines`. Any that is inside its spike is not carried."""

    def __init__(self, line: Line, lines: Sequence[Line]) -> None:
        super().__init__(line)
        self._line, self.column = line, line.column
        self._spiked = [each for each in lines if each.has_spike and each.column in line.path.rest]
        is_one_of_few = len(lines) <= _FEW_LINES
        self.held = [line.column] * line.has_spike
        self.stiff = [line.column] * is_one_of_few
        is_mild = line.has_rare_variance or line.bends_the_others
        is_severe = line.has_odd_shape or line.has_spike or line.has_modes
        self.is_awkward = is_severe or (is_mild and is_one_of_few)
        if line.is_guided:
            self.is_awkward, self.has_rare_variance = line.has_modes, False
        self.has_modes = line.has_modes and not line.has_spike

    def missed_by(
        self, population: Population, evaluate: Evaluator, rng: np.random.Generator
    ) -> str | None:
        # A partial table can tell that a spike matters, but not how much.
        if population.is_original and self._line.is_partial and self._line.has_spike:
            return f"The draws cannot weigh the spike in the new prior of {self._line.label}."
        if self._line.is_guided:
            return self.missed_afar(population)
        return super().missed_by(population, evaluate, rng)

    def positions(self, points: Array) -> Array:
        return points[:, self._line.column]

    def moved(self, points: Array, end: Array, carried: Array) -> tuple[Array, Array]:
        line, moved, volume = self._line, points.copy(), np.zeros(len(points))
        moved[:, line.column] = np.round(end) if line.discrete else end
        if len(line.path.rest):
            rows = np.flatnonzero(carried)
            block, turned = np.ix_(rows, line.path.rest), carried[rows] == TURNED
            with np.errstate(all="ignore"):
                moved[block], volume[rows] = self._carry(
                    points[block], points[rows, line.column], moved[rows, line.column], turned
                )
        return moved, volume

    def _carry(self, others: Array, start: Array, end: Array, turned: Array) -> tuple[Array, Array]:
        path = self._line.path
        if not self._spiked:
            return path.carry(others, start, end, turned)
        moved = others + path.at(end)[0] - path.at(start)[0]
        reversible = np.ones(len(moved), dtype=bool)
        for line in self._spiked:
            k = np.searchsorted(path.rest, line.column)
            was_in, is_in = (line.in_spike(x[:, k]) for x in (others, moved))
            moved[was_in, k] = others[was_in, k]
            reversible &= was_in | ~is_in
        return moved, np.where(reversible, 0.0, -np.inf)
