"""Modes that appear once rows are left out, as where heavy tails let data form two clusters.

Each group's likelihood is found once on straight lines through the fit's draws. That gives every
fold's density on those lines.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, working_rows
from ..execution import rows_of
from ..model.regression import regression_in
from ..model.unconstrained import Coordinates
from ..model.usable import first_missing_density
from ..search.straight_lines import columns_of, offsets_of, past_a_valley, steps_along
from ..smc.cloud import cloud_of
from ..weights.container import normalise
from .rows import Rows, possible

_MOST_LINES, _POINTS, _REACH, _MOST_MODES = 30, 241, 1000.0, 3
# All else is held still on a line. Free, it could raise a far mode's mass by several nats.
_LOWER_BY = 12.0


class FarModes:
    def __init__(self, rows: Rows) -> None:
        fit, graph = rows.fit, rows.fit.graph
        self._values: dict[str, Array] = {}
        if regression_in(graph) or first_missing_density(graph, graph.all_terms):
            return
        coordinates = Coordinates(graph)
        points = coordinates.unconstrained(fit.values(graph.free))
        cloud = cloud_of(np.nan_to_num(points), normalise(fit.draws.log_ratios))
        columns = columns_of(coordinates.owners, len(coordinates.owners))
        most = min(_MOST_LINES, max(4, working_rows(_MOST_LINES * _POINTS, rows.count) // _POINTS))
        if not len(columns := columns[~coordinates.discrete[columns]][:most]):
            return
        offsets, steps = offsets_of(_POINTS, _REACH), steps_along(cloud, columns)
        steps *= ~coordinates.discrete
        # A correlation near the draws need not hold as far as another mode.
        alone = steps * (np.arange(steps.shape[1]) == columns[:, None])
        steps = np.vstack([steps, alone[(alone != steps).any(axis=1)]])
        lines = np.concatenate(cloud.reference + offsets[:, None] * steps[:, None])
        with np.errstate(all="ignore"):
            self._values = values = coordinates.constrained(lines)
            others = graph.log_density(name for name in graph.all_terms if name != rows.name)
            rest = others(values)[0] + coordinates.log_jacobian(lines)
            self._groups = np.maximum(rows.log_likelihood(values), -1e10)
        self._whole = possible(np.where(rest < np.inf, rest, np.nan)) + self._groups.sum(axis=1)
        self._widths = np.log(np.gradient(offsets))

    def at(self, powers: Array) -> dict[str, Array] | None:
        """The free variables at the peaks of the posterior with these powers, if any is far.

        The fit's own is among them, since chains may start in another.
        """
        if not self._values:
            return None
        odds, peaks = self._log_odds(powers)
        lines = [k for k in np.argsort(-odds)[:_MOST_MODES] if odds[k] > -_LOWER_BY]
        rows = [k * _POINTS + peaks[k] for k in lines]
        return rows_of(self._values, [*rows, _POINTS // 2]) if rows else None

    def compete(self, ends: Sequence[Array]) -> bool:
        """Whether two modes both have mass anywhere between the posteriors with these powers."""
        if not self._values:
            return False
        odds = np.array([self._log_odds(powers)[0] for powers in ends])
        return bool(((odds.max(axis=0) > -_LOWER_BY) & (odds.min(axis=0) < _LOWER_BY)).any())

    def _log_odds(self, powers: Array) -> tuple[Array, Array]:
        """On each line, those of the highest far peak against the fit's own mode, and its place."""
        left = np.flatnonzero(powers < 1)
        logs = (self._whole - self._groups[:, left] @ (1 - powers[left])).reshape(-1, _POINTS)
        masses, is_apart = logs + self._widths, past_a_valley(logs)
        far, near = (np.where(side, masses, -np.inf) for side in (is_apart, ~is_apart))
        return far.max(axis=1) - logsumexp(near, axis=1), far.argmax(axis=1)
