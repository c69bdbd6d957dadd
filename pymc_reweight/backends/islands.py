"""Loop over only that part of a graph which cannot be batched.

A mask or a recursion may give each draw an array of its own length. An island runs from there to
the first value whose shape is fixed, such as a sum.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import DenseTensorType

from .graphs import substitute
from .pointwise import Interpreted
from .protocol import LOOPED_NODE_SECONDS


class Island(Op):
    """`output` at one draw of `inputs`. It costs as much as `loops` plain looped operations."""

    def __init__(self, inputs: Sequence[Any], output: Any) -> None:
        blanks = {x: x.type() for x in inputs}
        backend = Interpreted(substitute([output], blanks))
        self._function = backend.at_one_draw(list(blanks.values()))
        self._type = output.type
        self.loops = int(np.ceil(backend.own_seconds / LOOPED_NODE_SECONDS))

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [self._type()])

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        (storage[0][0],) = self._function(*inputs)


def with_islands(outputs: Sequence[Any], culprit: Any) -> list[Any] | None:
    """The graphs with the node `culprit` inside islands, or None if that cannot be done."""
    if culprit is None or isinstance(culprit.op, Island):
        return None
    loose: set[Any] = set()
    shores: list[Any] = []
    for node in toposort(outputs):
        if node is culprit or loose.intersection(node.inputs):
            for x in node.outputs:
                if isinstance(x.type, DenseTensorType) and None not in x.type.shape:
                    shores.append(x)
                else:
                    loose.add(x)
    if not shores or loose.intersection(outputs):
        return None
    graphs = list(outputs)
    # Last first, so that each replacement leaves the earlier shores in the graph.
    for shore in shores[::-1]:
        inputs = _inputs_of(shore, loose)
        graphs = substitute(graphs, {shore: Island(inputs, shore)(*inputs)})
    return graphs


def _inputs_of(shore: Any, loose: set[Any]) -> list[Any]:
    found: dict[Any, None] = {}
    pending = list(shore.owner.inputs)
    while pending:
        if (x := pending.pop()) not in found:
            found[x] = None
            pending += x.owner.inputs if x in loose else []
    return [x for x in found if x not in loose and not isinstance(x, Constant)]
