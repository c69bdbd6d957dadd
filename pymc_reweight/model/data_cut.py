"""Cut a likelihood's graph where the data enter.

With many rows, a likelihood is nearly Gaussian in the few numbers that feed its linear predictor,
such as a scale times its offsets. It is far from Gaussian in the sampler's own parameters.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs, toposort

from ..arrays import Array
from ..backends.graphs import substitute
from ..backends.program import traced_shapes

FEATURES = "(features)"
# A value with more numbers than this for each parameter has one for each row of the data.
_NUMBERS_PER_PARAMETER = 2


@dataclass(frozen=True)
class DataCut:
    """`features` is a vector graph of the model's variables. `likelihood` is one of `inlet`.

    `rows` is the size of the likelihood's largest array.
    """

    features: Any
    inlet: Any
    likelihood: Any
    rows: int

    @property
    def size(self) -> int:
        return int(self.inlet.type.shape[0])


def cut_where_data_enter(likelihood: Any, example: Mapping[str, Array]) -> DataCut | None:
    """None if the graph cannot be followed, or has nothing larger than its parameters."""
    roots = list(explicit_graph_inputs([likelihood]))
    shapes = traced_shapes([likelihood], example)
    if not shapes or not roots:
        return None
    sizes = {x: int(np.prod(shape)) for x, shape in shapes.items()}
    limit = _NUMBERS_PER_PARAMETER * sum(sizes[root] for root in roots)
    # For each value that is still small: those that stand for it, with nothing lost.
    sources, varying = {root: [root] for root in roots}, set(roots)
    found: dict[Any, None] = {}
    for node in toposort([likelihood]):
        inputs = [x for x in node.inputs if x in varying]
        if not inputs or type(node.op).__name__ in ("Shape", "Shape_i"):
            continue
        varying.update(node.outputs)
        behind = list(dict.fromkeys(y for x in inputs for y in sources.get(x, ())))
        if (
            not all(x in sources for x in inputs)
            or max(map(sizes.__getitem__, node.outputs)) > limit
        ):
            found |= dict.fromkeys(behind)
            continue
        for output in node.outputs:
            # A function of one value, such as a scale's log, adds nothing to that value.
            combines = len(behind) > 1 and output.dtype.startswith("float")
            sources[output] = [output] if combines else behind
    if likelihood in sources:
        return None
    features = list(found)
    inlet = pt.tensor(FEATURES, shape=(sum(sizes[x] for x in features),), dtype="float64")
    ends = np.cumsum([sizes[x] for x in features])
    parts = {
        x: x.type.filter_variable(inlet[end - sizes[x] : end].reshape(shapes[x]).astype(x.dtype))
        for x, end in zip(features, map(int, ends))
    }
    (rest,) = substitute([likelihood], parts)
    # Only their shapes can still be asked for.
    blanks = {x: pt.zeros(shapes[x], x.dtype) for x in explicit_graph_inputs([rest]) if x in shapes}
    flat = pt.concatenate([x.ravel().astype("float64") for x in features])
    return DataCut(flat, inlet, substitute([rest], blanks)[0], max(sizes[x] for x in varying))
