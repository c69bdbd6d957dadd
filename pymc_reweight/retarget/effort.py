"""How much accuracy an answer is worth, given what its likelihood costs."""

from dataclasses import dataclass
from numbers import Real

import numpy as np

from ..arrays import Array, kish_ess, require_count
from ..backends.protocol import Price
from ..model.fit import Fit
from ..reporting import Progress
from ..weights.autocorrelation import relative_efficiency
from ..weights.container import normalise

# The bridge makes about this many evaluations, more for each parameter, in this many batches.
_BRIDGE_EVALUATIONS, _PER_PARAMETER, _BRIDGE_BATCHES = 100_000, 1000, 2000
# Along a curved ridge it makes three times as many or more, and each is a gradient, worth four.
_BENT_FACTOR = 12
# Seconds that it would take, above which a likelihood counts as costly. With few parameters the
# other routes are much quicker, so they take over sooner.
_SLOW_BRIDGE, _SLOW_BRIDGE_FOR_MANY = 3.0, 4.5
# A quadratic through values needs points in proportion to the square of the parameters.
FEW_FOR_VALUES = 14
COSTLY_ESS = 1000
# The share of the draws that the bridge usually reaches. A fit's shape holds little more.
USUAL_SHARE = 0.6
# Routes that evaluate each draw only once go on, up to these, while that takes no noticeable time.
_FREE_ESS, _FREE_SECONDS = {"importance": 2400, "stand_in": 1000}, 0.15
# Below this, the error of an error bar makes a verdict meaningless.
LEAST_ESS = 100
_MEASURED_COLUMNS = 200
# Above this many parameters, values alone are too poor a guide.
MOST_FOR_VALUES = 30


@dataclass(frozen=True)
class Effort:
    """`min_ess` is the caller's, if any."""

    progress: Progress
    rng: np.random.Generator
    min_ess: float | None = None

    def goal(self, price: Price, fit: Fit, points: Array, is_bent: bool = False) -> float | None:
        """The ESS at which moving stops. None if evaluations are too cheap to be worth saving."""
        evaluations = bridge_evaluations(points.shape[1]) * (_BENT_FACTOR if is_bent else 1)
        seconds = price.of(evaluations, _BRIDGE_BATCHES)
        limit = _SLOW_BRIDGE if points.shape[1] <= FEW_FOR_VALUES else _SLOW_BRIDGE_FOR_MANY
        if self.min_ess is not None or seconds < limit:
            return self.min_ess
        chains = points[:, :: -(-points.shape[1] // _MEASURED_COLUMNS)].reshape(
            *fit.draws.shape, -1
        )
        own = min(1.0, relative_efficiency(chains).min()) * kish_ess(
            normalise(fit.draws.log_ratios)
        )
        return max(LEAST_ESS, min(COSTLY_ESS, own, USUAL_SHARE * fit.draws.count))

    def raised(self, goal: float, route: str, price: Price, fit: Fit) -> float:
        """A default `goal`, with what more this route can give for free."""
        free = min(
            _FREE_ESS.get(route, 0), _FREE_SECONDS / price.draw, USUAL_SHARE * fit.draws.count
        )
        return self.min_ess or max(goal, free)


def bridge_evaluations(dimension: int) -> int:
    return _BRIDGE_EVALUATIONS + _PER_PARAMETER * dimension


def is_dear(price: Price) -> bool:
    """Whether even the shortest bridge would be slow."""
    return price.of(_BRIDGE_EVALUATIONS, _BRIDGE_BATCHES) >= _SLOW_BRIDGE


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
