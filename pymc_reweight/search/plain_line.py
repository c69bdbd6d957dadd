"""A scan of one coordinate's tails, for which no prior is set apart."""

from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..smc.cloud import Cloud, local_width
from .line import Line
from .prober import Prober
from .scan import Question, Scan


def plain_line(
    evaluate: Prober,
    cloud: Cloud,
    column: int,
    label: str,
    allowance: int,
    value: Callable[[Array], Array] = np.asarray,
    is_rough: bool = False,
    landmarks: Sequence[float] = (),
    reach: float = 300.0,
) -> Line:
    """In about `allowance` gradients. `value` gives the parameter's own at each position.

    The scan goes as far as `reach` widths of the draws, and visits the `landmarks`.
    """
    centre, width = cloud.reference[column], local_width(cloud.points[:, column])
    nodes = centre + width * np.sinh(np.linspace(-1, 1, 201) * np.arcsinh(reach))
    ends, marks = (nodes[0], nodes[-1]), np.array(landmarks, float)
    question = Question(
        np.union1d(nodes, marks), ends, marks, value, np.zeros_like, lambda x: x.profile
    )
    scan = Scan(evaluate, cloud, column, [question], allowance, may_ripple=False)
    table = scan.table(question)
    return Line(
        column=column,
        label=label,
        path=scan.ridge.path,
        table=table,
        values=value(table.middles),
        cut_short=np.zeros(len(table.masses), dtype=bool),
        is_rough=is_rough,
    )
