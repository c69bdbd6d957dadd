"""The verdict on draws that have been moved."""

from collections.abc import Sequence

import numpy as np

from ..reporting import Findings
from ..results.verdict import ess_limit
from ..results.weighting import Weighting
from ..smc.population import Goal, Population
from ..smc.regions import NAMED_REGIONS
from ..weights.sample_set import FEWEST_EFFECTIVE
from .placement import REFIT


def judge(method: str, population: Population, missed: Sequence[str], goal: Goal) -> Weighting:
    """Sound if its step found no fault, it has `missed` no region, and its weights are healthy."""
    count = len(population.points)
    # Few draws that are nearly independent are as good as a refit of that size.
    least = max(FEWEST_EFFECTIVE, min(ess_limit(count), goal.needed / 2))
    weighting = Weighting(
        method,
        np.reshape(population.log_weights, (population.chains, -1)),
        REFIT,
        smooth=False,
        guarded=True,
        efficiency=population.efficiency,
        ess_floor=least,
        replicates=population.replicates,
    )
    return weighting.noting(Findings(tuple(missed[:NAMED_REGIONS]))).noting(population.findings)
