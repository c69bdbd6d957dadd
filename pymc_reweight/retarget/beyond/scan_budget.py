"""Share out a search's evaluations among the suspect coordinates."""

from collections.abc import Mapping

from ...model.unconstrained import LogDensity
from ...sampling.target import scan_allowance
from ...search.scan import FEWEST_PER_LINE, reshaping_cost
from ...smc.cloud import Cloud
from ...smc.particles import Evaluator
from ..effort import is_costly
from .suspect import Suspect

# Tabulating a line's prior takes time in proportion to the model's size.
_FEWEST_LINES, _LINES_TIMES_PARAMETERS = 4, 5000
_RESHAPING_SECONDS = 0.5
_MOST_GUIDED_LINES = 10
# An answer that has cost much is worth this share of its cost again, to have every line scanned.
_SHARE_OF_SPENT = 0.1


def allowances(
    suspects: Mapping[int, Suspect],
    density: LogDensity,
    cloud: Cloud,
    evaluate: Evaluator,
    spent: int,
) -> dict[int, int]:
    """The gradients for each column that is to be scanned. `suspects` has the likeliest first.

    `spent` evaluations have gone into the answer so far.
    """
    dimension, backend = cloud.points.shape[1], density.backend_for(cloud.points)
    columns, total = list(suspects), scan_allowance(density, cloud.points)
    if cloud.rugged:
        # Each spike needs a line of its own, or its weight stays wrong.
        total = max(total, FEWEST_PER_LINE * len(columns))
    else:
        columns = columns[: max(_FEWEST_LINES, _LINES_TIMES_PARAMETERS // dimension)]
    total = max(total, min(FEWEST_PER_LINE * len(columns), int(_SHARE_OF_SPENT * spent)))
    reshaping = len(columns[:_FEWEST_LINES]) * reshaping_cost(dimension)
    too_dear = is_costly(backend.price) and backend.price.of(reshaping) > _RESHAPING_SECONDS
    uncentred = [
        k for k in columns if suspects[k].lines.name not in density.coordinates.scale_names
    ]
    if guided := evaluate.shortfall is not None:
        # Too little to fit the others' spread, which takes seconds even on a guide.
        columns = columns[:_MOST_GUIDED_LINES]
        total = FEWEST_PER_LINE * len(columns)
    elif not (backend.is_slow or too_dear) and any(suspects[k].may_be_a_funnel for k in uncentred):
        # Without the others' spread, a neck or a mouth would be missed.
        total = max(total, reshaping)
    total = min(total, evaluate.budget.limit // (2 * evaluate.gradient_cost))
    columns = columns[: total // FEWEST_PER_LINE]
    shares = {column: total // len(columns) for column in columns}
    if guided or not backend.is_slow:
        # Small steps miss a centred funnel's neck without a sign, so this is paid for at any price.
        for column in [k for k in uncentred if k in shares and suspects[k].is_centred_scale][
            :_FEWEST_LINES
        ]:
            shares[column] = max(shares[column], reshaping_cost(dimension))
    return shares
