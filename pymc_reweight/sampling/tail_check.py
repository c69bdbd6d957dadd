"""Look for a tail that importance draws have missed.

A proposal's own draws never land in a thin tail that it misses, so its weights look healthy while
an sd comes out low.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.special import softmax

from ..arrays import Array
from ..model.unconstrained import Coordinates, LogDensity
from ..search.line_jump import LineJump
from ..search.plain_line import plain_line
from ..search.scan import FEWEST_PER_LINE
from ..smc.adaptive_importance import UNSEEN_VARIANCE
from ..smc.cloud import Cloud
from ..smc.particles import Budget, BudgetExhausted
from ..smc.pool import LogFunction
from ..smc.regions import MISSED_MASS, Region
from .start import prober_of
from .target import coordinate_labels, scan_allowance

_MOST_LINES, _MOST_PROBED = 5, 60
# In sds.
_OFFSETS = 2 * np.sinh(np.linspace(-4.5, 4.5, 25))
# A weaker correlation may be noise, which a long step would blow up.
_TIED = 0.2


def jumps_to_tails(
    density: LogDensity, cloud: Cloud, budget: Budget, scans_scales: bool = False
) -> list[Region]:
    """One for each coordinate along which the density has mass or variance beyond `cloud`.

    If it `scans_scales`, also for those whose funnel the coordinates have not removed.
    """
    evaluate, lines = prober_of(density, budget, cloud.reference[None]), []
    coordinates, allowance = density.coordinates, scan_allowance(density, cloud.points)
    labels = coordinate_labels(coordinates)
    with suppress(BudgetExhausted):
        columns = _open_columns(density, cloud, lambda x: evaluate(x).values[:, 0])
        columns += [k for k in _scales(coordinates) if scans_scales and k not in columns]
        del columns[min(_MOST_LINES, allowance // FEWEST_PER_LINE) :]
        for column in columns:
            value, label = partial(_values_along, coordinates, cloud, column), labels[column]
            lines.append(
                plain_line(evaluate, cloud, column, label, allowance // len(columns), value)
            )
    lines = [
        x
        for x in lines
        if x.has_rare_variance or x.bends_the_others or x.holes(cloud.points[:, x.column]).matter()
    ]
    return [LineJump(line, lines) for line in lines]


def _scales(coordinates: Coordinates) -> list[int]:
    graph, owners = coordinates.graph, coordinates.owners
    names = [name for name, shape in coordinates.shapes.items() if np.prod(shape) == 1]
    names = [
        name for name in names if graph.transform(name) and name not in coordinates.scale_names
    ]
    return np.flatnonzero(np.isin(owners, names)).tolist()


def _open_columns(density: LogDensity, cloud: Cloud, log_density: LogFunction) -> list[int]:
    """Those worth a scan, the worst first, by a few points on a straight line along each."""
    owners = density.coordinates.owners
    sizes = np.unique(owners, return_inverse=True, return_counts=True)
    columns = np.argsort(sizes[2][sizes[1]], kind="stable")[:_MOST_PROBED]
    ties = np.array([cloud.correlation_with(column) for column in columns])
    steps = np.where(np.abs(ties) > _TIED, ties, 0) * cloud.points.std(axis=0)
    lines = np.median(cloud.points, axis=0) + _OFFSETS[:, None] * steps[:, None]
    logs = log_density(points := np.concatenate(lines)).reshape(len(columns), -1)
    masses = np.nan_to_num(softmax(logs + np.log(np.gradient(_OFFSETS)), axis=1))
    masses *= cloud.beyond(lines)[np.arange(len(columns)), :, columns] > 0
    drawn, found = (_flat_values(density.coordinates, x) for x in (cloud.points, points))
    squares = np.nan_to_num(np.square(found - drawn.mean(axis=0)) / drawn.var(axis=0), posinf=0)
    variances = (masses * squares.max(axis=1).reshape(masses.shape)).sum(axis=1)
    harms = masses.sum(axis=1) / MISSED_MASS + variances / UNSEEN_VARIANCE
    return [int(columns[k]) for k in np.argsort(-harms) if harms[k] > 1]


def _flat_values(coordinates: Coordinates, points: Array) -> Array:
    values = coordinates.constrained(points).values()
    return np.hstack([value.reshape(len(points), -1) for value in values])


def _values_along(coordinates: Coordinates, cloud: Cloud, column: int, t: Array) -> Array:
    points, name = np.tile(cloud.reference, (len(t), 1)), str(coordinates.owners[column])
    points[:, column], element = t, np.count_nonzero(coordinates.owners[:column] == name)
    return coordinates.constrained(points)[name].reshape(len(t), -1)[:, element]


def least_share(coordinates: Coordinates, points: Array, masses: Array, ratios: Array) -> float:
    """The ESS for each draw that importance sampling gives the worst parameter's mean.

    `points` with these `masses` follow the target, which is `ratios` times the proposal there. The
    proposal's own draws will do, but only others can show a tail that it misses.
    """
    kept = masses > 0
    x = np.hstack([points[kept], _flat_values(coordinates, points[kept])])
    squares = np.square(x - (masses := masses[kept]) @ x)
    shares = masses @ squares / (masses * ratios[kept] @ squares)
    return float(np.nanmin(shares, initial=1 / (masses @ ratios[kept])))
