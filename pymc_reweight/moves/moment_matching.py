"""Moment matching (Paananen et al., "Implicitly adaptive importance sampling").

An affine map gives the draws the mean and covariance that their weights imply, and they are
weighted again where they land. The moments come from tempered weights, since degenerate ones give
noise.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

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
class Matched:
    points: Array
    log_ratios: Array
    evaluations: int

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
        return _fitted(evaluate, first, offset, points[:0], rounds, progress)[0]
    # Maps with this many numbers flatten the weights of the very draws that they were fitted to,
    # which biases the answer. So each half of the draws takes the other half's maps.
    halves = np.array_split(np.arange(len(points)), 2)
    moved, logs = points.copy(), logs.copy()
    with suppress(BudgetExhausted):
        for own, other in (halves, halves[::-1]):
            half = Matched(points[own], first.log_ratios[own], evaluate.spent)
            _, carried, volume = _fitted(
                evaluate, half, offset[own], points[other], rounds, progress
            )
            logs[other] = offset[other] + volume + evaluate(carried).values[:, 0]
            moved[other] = carried
    return [first, Matched(moved, logs, evaluate.spent)]


def _fitted(
    evaluate: Evaluator,
    first: Matched,
    offset: Array,
    passengers: Array,
    rounds: int,
    progress: Progress,
) -> tuple[list[Matched], Array, float]:
    """Each accepted map's draws; and `passengers` under all the maps, with their log Jacobian."""
    steps, continuous, count, volume = [first], ~evaluate.discrete, len(first.points), 0.0
    with suppress(BudgetExhausted):
        while len(steps) <= rounds and steps[-1].quality and steps[-1].ess_fraction < _ENOUGH_ESS:
            current = steps[-1]
            progress.update(len(steps) / rounds, f"moment matching: ESS {current.ess_fraction:.0%}")
            everyone = np.vstack([current.points, passengers])
            for mapped, log_determinant in _maps(everyone[:, continuous], current.log_ratios):
                moved = everyone.copy()
                moved[:, continuous] = mapped
                logs = offset + volume + log_determinant + evaluate(moved[:count]).values[:, 0]
                trial = Matched(moved[:count], logs, evaluate.spent)
                if trial.quality > 1.01 * current.quality:
                    steps.append(trial)
                    passengers, volume = moved[count:], volume + log_determinant
                    break
            else:
                break
    return steps, passengers, volume


def _maps(everyone: Array, log_ratios: Array) -> Iterator[tuple[Array, float]]:
    """Images that match the covariance, then the variances, then only the mean.

    The first rows of `everyone` have `log_ratios`, and only they are fitted to.
    """
    x = everyone[: len(log_ratios)]
    count, dimension = x.shape
    if dimension == 0 or count < 10:
        return
    w = normalise(tempering_power(log_ratios, _FITTING_ESS) * log_ratios)
    mean, offsets = w @ x, everyone - x.mean(axis=0)
    centred = offsets[:count]
    weighted = np.sqrt(w)[:, None] * (x - mean)
    # The noise of a covariance costs about d^2 / (2 ESS) nats.
    if dimension**2 < 2 * kish_ess(w):
        with suppress(np.linalg.LinAlgError):
            before = np.linalg.cholesky(centred.T @ centred / count)
            after = np.linalg.cholesky(weighted.T @ weighted)
            image = solve_triangular(before, offsets.T, lower=True).T @ after.T
            yield mean + image, np.log(np.diag(after) / np.diag(before)).sum()
    spreads = np.linalg.norm(weighted, axis=0), centred.std(axis=0)
    if spreads[0].all() and spreads[1].all():
        yield mean + offsets * (spreads[0] / spreads[1]), np.log(spreads[0] / spreads[1]).sum()
    yield mean + offsets, 0.0
