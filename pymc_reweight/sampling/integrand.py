"""A black-box function of random inputs, evaluated within a budget."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Array, require_choice, require_count
from ..execution import Runner, one_value_each, rows_of
from ..proposals.base import Proposal
from ..proposals.gaussian import require_rank
from .inputs import Inputs

_SMALLEST_BUDGET = 100
# The share of the budget that searches and particles must leave for the proposals' draws.
LAST_SHARE = 0.2


class Goal(Protocol):
    """What is integrated: h, which is the function itself or the indicator of an event."""

    def log_integrand(self, values: Array) -> Array:
        """log |h| for the function's values."""

    def easier(
        self, values: Array, log_weights: Array, fresh: int, needed: float
    ) -> tuple[Array, float, bool]:
        """The log of a stand-in for |h| that can be fitted, its level, and whether it is |h|."""

    def excess(self, values: Array, usual: Array) -> Array:
        """Positive where the values are of a kind that matters, and unlike the `usual` ones."""


@dataclass(frozen=True)
class Options:
    budget: int
    proposal: str
    adaptation: str
    rank: int | str

    def __post_init__(self) -> None:
        object.__setattr__(self, "budget", require_count(self.budget, "budget", _SMALLEST_BUDGET))
        require_choice(self.proposal, ["gaussian", "vmfn", "tilt"], "proposal")
        require_choice(self.adaptation, ["cross_entropy", "variance"], "adaptation")
        require_rank(self.rank)


@dataclass(frozen=True)
class Batch:
    """The function's argument and values, and log(input density / proposal density)."""

    argument: Any
    values: Array
    log_weights: Array

    @classmethod
    def joined(cls, parts: Sequence["Batch"]) -> "Batch":
        arguments, *others = zip(*(vars(part).values() for part in parts))
        if isinstance(first := arguments[0], Mapping):
            by_name = {name: np.concatenate([x[name] for x in arguments]) for name in first}
            return cls(by_name, *map(np.concatenate, others))
        return cls(np.concatenate(arguments), *map(np.concatenate, others))


class Integrand:
    """The function, its inputs' law and its goal. Its batches hold the inputs' log density."""

    def __init__(
        self,
        fn: Callable[[Any], Any],
        vectorized: bool,
        goal: Goal,
        inputs: Inputs,
        options: Options,
        runner: Runner,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function, not {type(fn).__name__}.")
        self.goal, self.inputs, self.options, self._runner = goal, inputs, options, runner
        self._before = runner.evaluations
        self._evaluate = runner.recorded(fn, vectorized, one_value_each)

    @property
    def rng(self) -> np.random.Generator:
        return self._runner.rng

    @property
    def evaluations(self) -> int:
        """Those of its own run, which may follow others."""
        return self._runner.evaluations - self._before

    @property
    def remaining(self) -> int:
        return self.options.budget - self.evaluations

    @property
    def spare(self) -> int:
        """What searches and particles may still use."""
        return max(self.remaining - int(LAST_SHARE * self.options.budget), 0)

    def at(self, points: Array) -> Batch:
        argument, log_correction = self.inputs.realise(points)
        log_target = self.inputs.base.logpdf(points) + log_correction
        return Batch(argument, self._evaluate(argument), log_target)

    def draw(self, proposal: Proposal, count: int) -> tuple[Array, Batch]:
        """Points that an estimate will use, so the function must be defined at each."""
        batch = self.at(points := proposal.sample(count, self.rng))
        if (missing := np.isnan(batch.values)).any():
            with np.printoptions(threshold=8, precision=4):
                example = str(rows_of(batch.argument, missing.argmax()))
            raise ValueError(
                f"The function returned NaN at {missing.sum()} of {len(missing)} points, such as "
                f"{example}. Leaving them out would bias the answer: return a number everywhere."
            )
        return points, batch
