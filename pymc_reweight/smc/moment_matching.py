"""Moment matching (Paananen et al., "Implicitly adaptive importance sampling").

An affine map gives the draws the mean and covariance that their weights imply, and they are
weighted again where they land. The moments come from tempered weights, since degenerate ones give
noise.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial, reduce

import numpy as np
from scipy.linalg import solve_triangular

from ..arrays import Array, kish_ess
from ..reporting import Progress
from ..weights.container import normalise
from ..weights.resampling import tempering_power
from .particles import BudgetExhausted, Evaluator, tempered

_FITTING_ESS, _ENOUGH_ESS = 0.15, 0.8
# Up to here, fitting a map to its own draws biases a mean by less than its error.
_FEW_DIMENSIONS = 10


@dataclass(frozen=True)
class AffineMap:
    """Takes `columns` from x to `new_mean` + `factor` (x - `old_mean`).

    `factor` is a lower triangle, or the diagonal of one.
    """

    columns: Array
    old_mean: Array
    new_mean: Array
    factor: Array

    @property
    def log_volume(self) -> float:
        return float(np.log(self.factor if self.factor.ndim == 1 else np.diag(self.factor)).sum())

    def applied(self, points: Array) -> Array:
        offsets, moved = points[:, self.columns] - self.old_mean, points.copy()
        offsets = offsets * self.factor if self.factor.ndim == 1 else offsets @ self.factor.T
        moved[:, self.columns] = self.new_mean + offsets
        return moved

    def undone(self, points: Array) -> Array:
        offsets, moved = points[:, self.columns] - self.new_mean, points.copy()
        if self.factor.ndim == 1:
            offsets = offsets / self.factor
        else:
            offsets = solve_triangular(self.factor, offsets.T, lower=True).T
        moved[:, self.columns] = self.old_mean + offsets
        return moved


Maps = tuple[AffineMap, ...]


@dataclass(frozen=True)
class Matched:
    """Mapped draws. They fall into equal parts, and `maps` holds those that each part took."""

    points: Array
    log_ratios: Array
    evaluations: int
    maps: tuple[Maps, ...] = ((),)

    def origins(self, points: Array, rows: Array) -> tuple[Array, Array]:
        """`points` taken back through the maps of the draws `rows`, with those maps' log volume."""
        origins, log_volumes = points.copy(), np.zeros(len(points))
        parts = np.array_split(np.arange(len(self.points)), len(self.maps))
        for part, maps in zip(parts, self.maps):
            own = np.isin(rows, part)
            for step in reversed(maps):
                origins[own] = step.undone(origins[own])
                log_volumes[own] += step.log_volume
        return origins, log_volumes

    @property
    def quality(self) -> float:
        """Rises as the weights even out, and still does so where their ESS is stuck near 1."""
        if not np.isfinite(self.log_ratios).any():
            return 0.0
        finite = np.isfinite(self.log_ratios).mean()
        return finite * tempering_power(self.log_ratios, 0.5, limit=100.0)

    @property
    def ess_fraction(self) -> float:
        return kish_ess(normalise(self.log_ratios)) / len(self.log_ratios)


def match_moments(
    evaluate: Evaluator, points: Array, log_base: Array, rounds: int, progress: Progress
) -> list[Matched]:
    """The draws after each accepted map. `log_base` weights `points` to the starting density."""
    start = evaluate(points)
    with np.errstate(invalid="ignore"):
        offset = np.where(
            np.isfinite(start.values).all(axis=1), log_base - tempered(start.values, 0), -np.inf
        )
        logs = np.where(np.isfinite(offset), offset + start.values[:, 0], -np.inf)
    first = Matched(points, logs, evaluate.spent)
    if np.count_nonzero(~evaluate.discrete) <= _FEW_DIMENSIONS:
        return _fitted(evaluate, first, offset, rounds, progress)
    # Maps with this many numbers flatten the weights of the very draws that they were fitted to,
    # which biases the answer. So each half of the draws takes the other half's maps.
    halves = np.array_split(np.arange(len(points)), 2)
    moved, logs = points.copy(), logs.copy()
    taken: list[Maps] = [(), ()]
    with suppress(BudgetExhausted):
        for side, (own, other) in enumerate((halves, halves[::-1])):
            half = Matched(points[own], first.log_ratios[own], evaluate.spent)
            (maps,) = _fitted(evaluate, half, offset[own], rounds, progress)[-1].maps
            carried = reduce(lambda x, step: step.applied(x), maps, points[other])
            logs[other] = _log_ratios(evaluate, carried, offset[other], maps)
            moved[other], taken[1 - side] = carried, maps
    return [first, Matched(moved, logs, evaluate.spent, tuple(taken))]


def _log_ratios(evaluate: Evaluator, mapped: Array, offset: Array, maps: Maps) -> Array:
    return offset + sum(step.log_volume for step in maps) + evaluate(mapped).values[:, 0]


def _fitted(
    evaluate: Evaluator, first: Matched, offset: Array, rounds: int, progress: Progress
) -> list[Matched]:
    """The draws after each accepted map."""
    steps = [first]
    with suppress(BudgetExhausted):
        while len(steps) <= rounds and steps[-1].quality and steps[-1].ess_fraction < _ENOUGH_ESS:
            current = steps[-1]
            progress.update(len(steps) / rounds, f"moment matching: ESS {current.ess_fraction:.0%}")
            for step in _maps(current, ~evaluate.discrete):
                moved, maps = step.applied(current.points), (*current.maps[0], step)
                logs = _log_ratios(evaluate, moved, offset, maps)
                trial = Matched(moved, logs, evaluate.spent, (maps,))
                if trial.quality > 1.01 * current.quality:
                    steps.append(trial)
                    break
            else:
                break
    return steps


def _maps(draws: Matched, columns: Array) -> Iterator[AffineMap]:
    """Maps that match the covariance, then the variances, then only the mean."""
    x = draws.points[:, columns]
    count, dimension = x.shape
    if dimension == 0 or count < 10:
        return
    w = normalise(tempering_power(draws.log_ratios, _FITTING_ESS) * draws.log_ratios)
    old_mean, new_mean = x.mean(axis=0), w @ x
    centred, weighted = x - old_mean, np.sqrt(w)[:, None] * (x - new_mean)
    stretching = partial(AffineMap, columns, old_mean, new_mean)
    # The noise of a covariance costs about d^2 / (2 ESS) nats.
    if dimension**2 < 2 * kish_ess(w):
        with suppress(np.linalg.LinAlgError):
            before = np.linalg.cholesky(centred.T @ centred / count)
            after = np.linalg.cholesky(weighted.T @ weighted)
            yield stretching(solve_triangular(before, after.T, lower=True, trans="T").T)
    spreads = np.linalg.norm(weighted, axis=0), centred.std(axis=0)
    if spreads[0].all() and spreads[1].all():
        yield stretching(spreads[0] / spreads[1])
    yield stretching(np.ones(dimension))
