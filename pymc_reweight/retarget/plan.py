"""Which steps a method takes, and in what order."""

from collections.abc import Callable
from dataclasses import dataclass

from ..weights.sample_density import ESTIMATORS
from .effort import MOST_FOR_VALUES

# A quadratic through values needs points in proportion to the square of the parameters.
_FEW_FOR_VALUES = 14


@dataclass(frozen=True)
class Route:
    """How a method weights the draws, and whether it `moves` them."""

    estimator: str = "ratio"
    moves: bool = False
    needs_samples: bool = False


ROUTES = {
    "auto": Route(moves=True),
    "ratio": Route(),
    **{name: Route(name, needs_samples=True) for name in ("kde", *ESTIMATORS)},
    "l2o": Route("l2o"),
    "wasserstein": Route("wasserstein"),
    "moment_match": Route(moves=True),
    "bridge": Route(moves=True),
}
METHODS = tuple(ROUTES)


def plan(
    dimension: int, is_smooth: bool, needs_chains: bool, has_gradient: Callable[[], bool]
) -> tuple[str, ...]:
    """The steps that `auto` tries after weights, cheapest first.

    A posterior `is_smooth` if it has no known spike, separate mode or discrete variable. A gradient
    is slow to build, so `has_gradient` is asked only where it decides. It `needs_chains` if the
    fit's draws cannot check a proposal's tails, or if one of its own chains may be stuck.
    """
    if not is_smooth:
        return "chains", "bridge"
    is_small = dimension <= _FEW_FOR_VALUES or (dimension <= MOST_FOR_VALUES and not has_gradient())
    first = ("importance",) if is_small and not needs_chains else ()
    return *first, "stand_in", "chains", "bridge"
