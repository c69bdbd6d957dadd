"""Adaptive importance sampling of a black-box function: rounds of fitting, then a fresh batch."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from ..arrays import Array, kish_ess, require_choice, require_count
from ..execution import Runner, one_value_each, rows_of
from ..proposals import ExponentialTilt, LowRankGaussian, Mixture, VonMisesFisherNakagami
from ..proposals.adaptation import Pool, clipped, minimise_variance
from ..proposals.base import Proposal
from ..proposals.gaussian import require_rank
from ..proposals.subspace import fit_subspace
from ..proposals.surface import Surface
from ..reporting import Progress
from ..threads import single_threaded_blas
from ..weights.container import normalise
from ..weights.pareto import fit_tail
from .inputs import Inputs

SMALLEST_BUDGET = 100
_GOOD_ENOUGH = 0.3
# The final batch is kept, so its size bounds the memory.
_MOST_VALUES = 2**29


class Goal(Protocol):
    def log_integrand(self, values: Array) -> Array:
        """log |h| for the function's values."""

    def easier(
        self, values: Array, log_weights: Array, fresh: int, needed: float
    ) -> tuple[Array, float, bool]:
        """The log of a stand-in for |h| that can be fitted, its level, and whether it is |h|."""


@dataclass(frozen=True)
class Options:
    budget: int
    proposal: str
    adaptation: str
    rank: int | str

    def __post_init__(self) -> None:
        object.__setattr__(self, "budget", require_count(self.budget, "budget", SMALLEST_BUDGET))
        require_choice(self.proposal, ["gaussian", "vmfn", "tilt"], "proposal")
        require_choice(self.adaptation, ["cross_entropy", "variance"], "adaptation")
        require_rank(self.rank)


@dataclass(frozen=True)
class Batch:
    """The function's argument and values, and log(input density / proposal density)."""

    argument: Any
    values: Array
    log_weights: Array


@dataclass
class Sampler:
    inputs: Inputs
    options: Options
    runner: Runner
    rounds: list[dict[str, float]] = field(default_factory=list)
    gaussian: LowRankGaussian | None = None

    def run(
        self, fn: Callable[[Any], Any], vectorized: bool, goal: Goal, progress: Progress
    ) -> Batch:
        inputs, budget, rng = self.inputs, self.options.budget, self.runner.rng
        if not callable(fn):
            raise TypeError(f"fn must be a function, not {type(fn).__name__}.")
        if budget * inputs.dimension > _MOST_VALUES:
            raise ValueError(
                f"budget x inputs is {budget * inputs.dimension:,}, above the limit of "
                f"{_MOST_VALUES:,}. Average several runs with a smaller budget and other seeds."
            )
        evaluate = self.runner.recorded(fn, vectorized, one_value_each)

        def draw(proposal: Proposal, count: int) -> tuple[Array, Batch]:
            progress.update(self.runner.evaluations / budget, f"round {len(self.rounds) + 1}")
            points = proposal.sample(count, rng)
            argument, log_correction = inputs.realise(points)
            values = _defined(evaluate(argument), argument)
            return points, Batch(argument, values, inputs.base.logpdf(points) + log_correction)

        size = int(
            min(
                max(budget / 20, min(300, budget / 8), min(2 * inputs.dimension, budget / 8)),
                5000 + 5 * inputs.dimension,
            )
        )
        pool, proposal = Pool(np.empty((0, inputs.dimension))), inputs.base
        values, log_target, arrivals = np.empty(0), np.empty(0), 0
        while self.runner.evaluations + size <= budget * (0.5 if arrivals else 0.75):
            points, batch = draw(proposal, size)
            self._record(goal, batch, proposal.logpdf(points))
            pool.add(proposal, points)
            values, log_target = (
                np.append(values, batch.values),
                np.append(log_target, batch.log_weights),
            )
            log_weights = log_target - pool.log_density
            log_h, self.rounds[-1]["level"], arrived = goal.easier(
                values, log_weights, size, size / 5
            )
            arrivals += arrived
            alive = np.isfinite(log_h + log_weights)
            if arrivals >= 3 and self.rounds[-1]["ess_fraction"] > _GOOD_ENOUGH:
                break
            if alive.sum() >= 5:
                surface = Surface(pool.points, values)
                proposal = self._fitted(
                    pool.points[alive],
                    (log_h + log_weights)[alive],
                    pool.log_density[alive],
                    surface,
                )
        points, batch = draw(proposal, budget - self.runner.evaluations)
        self._record(goal, batch, log_proposal := proposal.logpdf(points))
        return Batch(batch.argument, batch.values, batch.log_weights - log_proposal)

    @single_threaded_blas()
    def _fitted(self, x: Array, log_weights: Array, log_pool: Array, surface: Surface) -> Proposal:
        base = self.inputs.base

        def fit(x: Array, w: Array) -> Proposal:
            if np.count_nonzero(w) < 2:
                return base
            if isinstance(base, ExponentialTilt):
                return Mixture(
                    [ExponentialTilt.fit(x, base.distributions, weights=w), base], [19, 1]
                )
            if self.options.proposal == "vmfn":
                close = VonMisesFisherNakagami.fit(x, weights=w)
                # Its radius has a lighter tail than the inputs', so a looser copy covers that.
                loose = replace(
                    close, concentration=0.7 * close.concentration, shape=close.shape / 3
                )
                return Mixture([close, loose, base], [14, 5, 1])
            mixture, self.gaussian = fit_subspace(
                x[w > 0], w[w > 0], surface, self.options.rank, self.runner.rng
            )
            return mixture

        if self.options.adaptation == "variance":
            return minimise_variance(fit, x, log_weights, log_pool)
        return fit(x, clipped(log_weights))

    def _record(self, goal: Goal, batch: Batch, log_proposal: Array) -> None:
        logs = goal.log_integrand(batch.values) + batch.log_weights - log_proposal
        hit = np.isfinite(logs).any()
        self.rounds.append(
            {
                "ess_fraction": kish_ess(normalise(logs)) / len(logs) if hit else 0.0,
                "pareto_k": fit_tail(logs).shape if hit else np.nan,
                "evaluations": self.runner.evaluations,
                "level": np.nan,
            }
        )


def _defined(values: Array, argument: Any) -> Array:
    if (missing := np.isnan(values)).any():
        with np.printoptions(threshold=8, precision=4):
            example = str(rows_of(argument, missing.argmax()))
        raise ValueError(
            f"The function returned NaN at {missing.sum()} of {len(values)} points, such as "
            f"{example}. Leaving them out would bias the answer: return a number everywhere."
        )
    return values
