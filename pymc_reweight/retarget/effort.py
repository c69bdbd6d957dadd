"""How much accuracy an answer is worth, given what its likelihood costs."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..arrays import Array, kish_ess, require_count
from ..backends.protocol import Price
from ..model.fit import Fit
from ..reporting import Progress
from ..smc.population import Goal
from ..weights.autocorrelation import relative_efficiency, slowest_columns
from ..weights.container import normalise

# A likelihood is costly if this many evaluations, in this many batches, would take these seconds.
_MANY_EVALUATIONS, _MANY_BATCHES, _SLOW_SECONDS = 100_000, 2000, 3.0
USUAL_ESS = 1000.0
# Moving goes on to this share of the draws, while that takes no more than these seconds.
_WELCOME_SHARE, _FREE_SECONDS = 0.6, 0.15
# Below this, the error of an error bar makes a verdict meaningless.
LEAST_ESS = 100
_MEASURED_COLUMNS = 200
# Above this many parameters, values alone are too poor a guide.
MOST_FOR_VALUES = 30


@dataclass(frozen=True)
class Effort:
    """`min_ess` is the caller's, if any. Without it, moving needs at most `usual_ess`."""

    progress: Progress
    rng: np.random.Generator
    min_ess: float | None = None
    usual_ess: float = USUAL_ESS

    def goal(self, price: Price, fit: Fit, points: Array | None) -> Goal:
        """By default, no more is needed than the ESS of the fit's own `points`, if given."""
        if self.min_ess is not None:
            return Goal(self.min_ess)
        needed, welcome = self.usual_ess, _WELCOME_SHARE * fit.draws.count
        if points is not None:
            some = points[:, :: -(-points.shape[1] // _MEASURED_COLUMNS)]
            some = some.reshape(*fit.draws.shape, -1)
            efficiency = min(1.0, relative_efficiency(some[..., slowest_columns(some)]).min())
            needed = min(needed, efficiency * kish_ess(normalise(fit.draws.log_ratios)))
        free = 0.0 if price.is_guessed else _FREE_SECONDS / price.draw
        return Goal(min(max(LEAST_ESS, needed), welcome), welcome, free)


def is_costly(price: Price) -> bool:
    return price.of(_MANY_EVALUATIONS, _MANY_BATCHES) >= _SLOW_SECONDS


def budget_for(fit: Fit, budget: int | None) -> int:
    default = max(2_000_000, 500 * fit.draws.count)
    return default if budget is None else require_count(budget, "budget")


def checked_min_ess(fit: Fit, min_ess: float | None) -> float | None:
    if min_ess is None:
        return None
    if isinstance(min_ess, bool) or not isinstance(min_ess, Real) or not min_ess >= LEAST_ESS:
        raise ValueError(f"min_ess must be a number of at least {LEAST_ESS}, not {min_ess!r}.")
    if min_ess > fit.draws.count:
        raise ValueError(
            f"min_ess is {min_ess:,}, but a result keeps the fit's shape, which holds "
            f"{fit.draws.count:,} draws."
        )
    return float(min_ess)
