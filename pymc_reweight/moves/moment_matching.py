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
    steps = [Matched(points, logs, evaluate.spent)]
    continuous = ~evaluate.discrete
    with suppress(BudgetExhausted):
        while len(steps) <= rounds and steps[-1].quality and steps[-1].ess_fraction < _ENOUGH_ESS:
            current = steps[-1]
            progress.update(len(steps) / rounds, f"moment matching: ESS {current.ess_fraction:.0%}")
            for mapped, log_determinant in _maps(current.points[:, continuous], current.log_ratios):
                moved = current.points.copy()
                moved[:, continuous] = mapped
                logs = offset + log_determinant + evaluate(moved).values[:, 0]
                trial = Matched(moved, logs, evaluate.spent)
                if trial.quality > 1.01 * current.quality:
                    steps.append(trial)
                    offset = offset + log_determinant
                    break
            else:
                break
    return steps


def _maps(x: Array, log_ratios: Array) -> Iterator[tuple[Array, float]]:
    """Images of `x` that match the covariance, then the variances, then only the mean."""
    count, dimension = x.shape
    if dimension == 0 or count < 10:
        return
    w = normalise(tempering_power(log_ratios, _FITTING_ESS) * log_ratios)
    mean, centred = w @ x, x - x.mean(axis=0)
    weighted = np.sqrt(w)[:, None] * (x - mean)
    # The noise of a covariance costs about d^2 / (2 ESS) nats.
    if dimension**2 < 2 * kish_ess(w):
        with suppress(np.linalg.LinAlgError):
            before = np.linalg.cholesky(centred.T @ centred / count)
            after = np.linalg.cholesky(weighted.T @ weighted)
            image = solve_triangular(before, centred.T, lower=True).T @ after.T
            yield mean + image, np.log(np.diag(after) / np.diag(before)).sum()
    spreads = np.linalg.norm(weighted, axis=0), centred.std(axis=0)
    if spreads[0].all() and spreads[1].all():
        yield mean + centred * (spreads[0] / spreads[1]), np.log(spreads[0] / spreads[1]).sum()
    yield mean + centred, 0.0
