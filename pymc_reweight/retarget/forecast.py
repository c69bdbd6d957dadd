"""Say early when moving the draws is set to take longer than a refit."""

import numpy as np

from ..io.source import Draws
from ..reporting import warn

# A refit also compiles, and nobody minds a wait shorter than this.
LEAST_SECONDS = 30.0
# The first batches also build and check the graph, so they do not show the pace.
_SKIPPED_BATCHES = 2


class Forecast:
    """An evaluator's observer. It is timed, so it only warns, and never changes an answer."""

    def __init__(self, draws: Draws) -> None:
        self._refit_seconds = draws.origin.seconds
        self.plan(0)

    def plan(self, evaluations: float) -> None:
        """A route begins that should need about this many."""
        self._planned, self._batches, self._count, self._seconds = evaluations, 0, 0, 0.0

    def __call__(self, count: int, seconds: float) -> None:
        self._batches += 1
        if self._batches <= _SKIPPED_BATCHES:
            return
        self._count, self._seconds = self._count + count, self._seconds + seconds
        left = (self._planned - self._count) * self._seconds / max(self._count, 1)
        if self._seconds > 1 and left > max(self._refit_seconds, LEAST_SECONDS):
            warn(
                f"Moving the draws should take about {duration(left)} more, and the fit took "
                f"{duration(self._refit_seconds)}. A refit with with_priors may be quicker. "
                "A lower min_ess, or an executor, would shorten this.",
                UserWarning,
            )
            self._refit_seconds = np.inf


def duration(seconds: float) -> str:
    return f"{seconds:.0f} seconds" if seconds < 120 else f"{seconds / 60:.0f} minutes"
