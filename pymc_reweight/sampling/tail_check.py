"""Look for a tail that importance draws have missed.

A proposal's own draws never land in a thin tail that it misses, so its weights look healthy while
an sd comes out low.
"""

from contextlib import suppress
from functools import partial

import numpy as np
from scipy.special import softmax

from ..arrays import Array
from ..model.graph import ModelGraph
from ..model.normalisation import IMPROPER_FAMILIES, families_in
from ..model.spikes import may_have_spikes, numbers_in
from ..model.support import support_of
from ..model.unconstrained import Coordinates, LogDensity
from ..search.line_jump import LineJump
from ..search.plain_line import plain_line
from ..search.scan import FEWEST_PER_LINE
from ..search.straight_lines import (
    REACH,
    VALLEY,
    columns_of,
    offsets_of,
    past_a_valley,
    steps_along,
)
from ..smc.adaptive_importance import UNSEEN_VARIANCE
from ..smc.cloud import Cloud, cloud_of, local_width
from ..smc.particles import Budget, BudgetExhausted
from ..smc.pool import LogFunction
from ..smc.regions import MISSED_MASS, Region
from .start import prober_of
from .target import coordinate_labels, scan_allowance

_MOST_LINES, _MOST_PROBED = 5, 60
# The first look takes this share of a search's allowance, for a number of points between these.
_LOOK_SHARE, _POINTS_PER_LINE = 0.02, (41, 201)
# No sampler would find a plateau that lies this many nats down.
_OUT_OF_REACH = 50.0
# Distances in sds between which any proper tail falls, and a value that only an overflow gives.
_VERY_FAR, _HUGE = (1e7, 1e10), 1e100
# A Gaussian has an sd of one width, and a Cauchy sample one of tens.
_STREWN = 10.0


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
        peaks = open_columns(density, cloud, lambda x: evaluate(x).values[:, 0], allowance)
        columns = [*peaks, *(k for k in _scales(coordinates) if scans_scales and k not in peaks)]
        del columns[min(_MOST_LINES, allowance // FEWEST_PER_LINE) :]
        for column in columns:
            value, label = partial(_values_along, coordinates, cloud, column), labels[column]
            share, marks = allowance // len(columns), peaks.get(column, [])
            lines.append(
                plain_line(evaluate, cloud, column, label, share, value, False, marks, REACH)
            )
    lines = [
        x
        for x in lines
        if peaks.get(x.column)
        or x.has_rare_variance
        or x.bends_the_others
        or x.holes(cloud.points[:, x.column]).matter()
    ]
    return [LineJump(line, lines) for line in lines]


def _scales(coordinates: Coordinates) -> list[int]:
    graph, owners = coordinates.graph, coordinates.owners
    names = [name for name, shape in coordinates.shapes.items() if np.prod(shape) == 1]
    names = [
        name for name in names if graph.transform(name) and name not in coordinates.scale_names
    ]
    return np.flatnonzero(np.isin(owners, names)).tolist()


def open_columns(
    density: LogDensity, cloud: Cloud, log_density: LogFunction, allowance: int
) -> dict[int, list[float]]:
    """Those worth a scan, the worst first, with any peaks on a straight line along each."""
    columns = columns_of(density.coordinates.owners, _MOST_PROBED)
    centre, steps = np.median(cloud.points, axis=0), steps_along(cloud, columns)
    offsets = offsets_of(int(np.clip(allowance * _LOOK_SHARE / len(columns), *_POINTS_PER_LINE)))
    lines = centre + offsets[:, None] * steps[:, None]
    logs = log_density(points := np.concatenate(lines)).reshape(len(columns), -1)
    masses = np.nan_to_num(softmax(logs + np.log(np.gradient(offsets)), axis=1))
    # A draw or two in a further mode do not weigh it.
    is_apart = past_a_valley(logs)
    masses *= is_apart | (cloud.beyond(lines)[np.arange(len(columns)), :, columns] > 0)
    drawn, found = (_flat_values(density.coordinates, x) for x in (cloud.points, points))
    squares = np.nan_to_num(np.square(found - drawn.mean(axis=0)) / drawn.var(axis=0), posinf=0)
    variances = (masses * squares.max(axis=1).reshape(masses.shape)).sum(axis=1)
    harms = masses.sum(axis=1) / MISSED_MASS + variances / UNSEEN_VARIANCE
    # Draws that are strewn far about their peak cover its tails, but may not weigh them rightly.
    own = cloud.points[:, columns]
    harms += own.std(axis=0) > _STREWN * local_width(own)
    peaks = _spikes(density.coordinates, cloud, log_density)
    for k in (k for k in np.argsort(-harms) if harms[k] >= 1):
        peak = lines[k, (masses[k] * is_apart[k]).argmax(), columns[k]]
        peaks.setdefault(int(columns[k]), []).extend([peak] * bool(is_apart[k].any()))
    return peaks


def _spikes(
    coordinates: Coordinates, cloud: Cloud, log_density: LogFunction
) -> dict[int, list[float]]:
    """By column, the numbers in a prior at which the density has a narrow peak that may matter."""
    graph, found = coordinates.graph, {}
    for name in coordinates.names:
        region = support_of(graph, name).region
        if name in coordinates.centrings or not (may_have_spikes(graph, name) and region.is_box):
            continue
        numbers = np.multiply.outer(np.append(numbers_in(graph, [name]), 0), np.ones(region.shape))
        at = coordinates.constrained(np.tile(cloud.reference, (len(numbers), 1)))
        marks = region.forward(numbers, at).reshape(len(numbers), -1)
        for column, own in zip(np.flatnonzero(coordinates.owners == name)[:_MOST_PROBED], marks.T):
            own, sd = np.unique(own[np.isfinite(own)]), cloud.points[:, column].std()
            # Each number, a little to either side of it, and the draws' own place.
            t = np.append(own + sd * np.array([[0], [-0.3], [0.3]]), cloud.reference[column])
            step = steps_along(cloud, np.array([column]))[0] / sd
            logs = log_density(cloud.reference + np.outer(t - t[-1], step))
            on, *beside = logs[:-1].reshape(3, -1)
            is_spike = (on > np.max(beside, axis=0) + VALLEY) & (
                on > logs[-1] + np.log(MISSED_MASS)
            )
            if is_spike.any():
                found[int(column)] = own[is_spike].tolist()
    return found


def has_flat_priors(graph: ModelGraph) -> bool:
    return any(families_in(graph, name) & IMPROPER_FAMILIES for name in graph.free)


def runs_off(density: LogDensity, points: Array) -> tuple[str, ...]:
    """A sentence if an improper prior lets the mass go on growing far beyond these draws."""
    coordinates = density.coordinates
    if not has_flat_priors(coordinates.graph):
        return ()
    cloud = cloud_of(points, np.full(len(points), 1 / len(points)))
    columns = columns_of(coordinates.owners, _MOST_PROBED)
    centre, tied = np.median(points, axis=0), steps_along(cloud, columns)
    alone = np.where(np.arange(len(centre)) == columns[:, None], tied, 0)
    steps = np.vstack([tied, -tied, alone, -alone])
    # The log mass of one e-fold of the distance, at two distances.
    near, far = (density(centre + t * steps)[:, 0] + np.log(t) for t in _VERY_FAR)
    is_growing = (far > near) & (far > density(centre[None])[0, 0] - _OUT_OF_REACH)
    names = coordinates.owners[columns[np.flatnonzero(is_growing) % len(columns)]].tolist()
    names += [n for n, x in coordinates.constrained(points).items() if np.abs(x).max() > _HUGE]
    text = "The posterior may be improper: its mass goes on growing far along {}."
    return tuple(text.format(name) for name in names[:1])


def _flat_values(coordinates: Coordinates, points: Array) -> Array:
    values = coordinates.constrained(points).values()
    return np.hstack([value.reshape(len(points), -1) for value in values])


def _values_along(coordinates: Coordinates, cloud: Cloud, column: int, t: Array) -> Array:
    points, name = np.tile(cloud.reference, (len(t), 1)), str(coordinates.owners[column])
    points[:, column], element = t, np.count_nonzero(coordinates.owners[:column] == name)
    return coordinates.constrained(points)[name].reshape(len(t), -1)[:, element]


def least_share(coordinates: Coordinates, points: Array, masses: Array, ratios: Array) -> float:
    """The ESS for each draw that importance sampling gives the worst mean or variance.

    `points` with these `masses` follow the target, which is `ratios` times the proposal there. The
    proposal's own draws will do, but only others can show a tail that it misses.
    """
    kept = masses > 0
    x = np.hstack([points[kept], _flat_values(coordinates, points[kept])])
    squares = np.square(x - (masses := masses[kept]) @ x)
    squares = np.hstack([squares, np.square(squares - masses @ squares)])
    shares = masses @ squares / (masses * ratios[kept] @ squares)
    return float(np.nanmin(shares, initial=1 / (masses @ ratios[kept])))
