"""Sums and products of very many terms.

PyTensor's rewrites flatten nested sums into one operation, in time that grows with the square of
their length. Its Python code for an operation then takes at most 32 operands, outputs included.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from .graphs import node_by_node

_MOST_INPUTS = 31
# The slope in one factor is the product of the others, so products get the smaller groups.
_GROUPS = {"Add": (pt.add, 8), "Mul": (pt.mul, 2)}


def is_wide(node: Any) -> bool:
    return len(node.inputs) > _MOST_INPUTS and _operation(node) in _GROUPS


def sealed(outputs: Sequence[Any]) -> list[Any]:
    """The graphs with each long sum or product as a tree of short ones that rewrites keep apart."""
    nodes = list(toposort(outputs))
    uses = Counter([*outputs, *(x for node in nodes for x in node.inputs)])
    links: set[Any] = set()
    long = {}
    for node in reversed(nodes):
        if node not in links and _chain_of(node):
            terms = _terms(node, uses, links)
            # The logarithm of a sum of exponentials is made stable as a whole.
            if sum(_operation(x.owner) != "Exp" for x, _ in terms) > _MOST_INPUTS:
                long[node] = terms
    if not long:
        return list(outputs)
    memo: dict[Any, Any] = {}
    for node in nodes:
        inputs = [memo.get(x, x) for x in node.inputs]
        if node in long:
            parts = [(memo.get(x, x).astype("float64"), sign) for x, sign in long[node]]
            op, width = _GROUPS[_chain_of(node)]
            signed = [x if sign > 0 else -x for x, sign in parts]
            memo[node.outputs[0]] = _tree(op, signed, width, Seal())
        elif inputs != node.inputs:
            memo.update(zip(node.outputs, node.clone_with_new_inputs(inputs, False).outputs))
    return [memo.get(output, output) for output in outputs]


def seal(x: Any) -> Any:
    """`x`, which rewrites will not merge with what uses it."""
    return Seal()(x)


def unsealed(outputs: Sequence[Any]) -> list[Any]:
    return node_by_node(outputs, lambda n: n.inputs if isinstance(n.op, Seal) else n.outputs)


class Seal(Op):
    """The identity, which no rewrite sees through."""

    __props__ = ()

    def make_node(self, x: Any) -> Any:
        return Apply(self, [x], [x.type()])

    def perform(self, node: Any, inputs: Any, storage: Any) -> None:
        storage[0][0] = inputs[0].copy()

    def infer_shape(self, *args: Any) -> Any:
        return args[-1]

    def pullback(self, inputs: Any, outputs: Any, slopes: Any) -> Any:
        return [self(slopes[0])]

    # Its name in PyTensor 2.
    L_op = pullback


def _operation(node: Any) -> str:
    return type(node.op.scalar_op).__name__ if node and isinstance(node.op, Elemwise) else ""


def _chain_of(node: Any) -> str:
    """Whether the node is part of a sum or a product of doubles, and of which."""
    name = _operation(node).replace("Sub", "Add")
    return name if name in _GROUPS and node.outputs[0].dtype == "float64" else ""


def _terms(top: Any, uses: Counter[Any], links: set[Any]) -> list[tuple[Any, int]]:
    """The terms and signs of the chain that ends in `top`. Its nodes are added to `links`."""
    terms, pending = [], [(top.outputs[0], 1)]
    while pending:
        x, sign = pending.pop()
        if x.owner is top or (uses[x] == 1 and _chain_of(x.owner) == _chain_of(top)):
            links.add(x.owner)
            signs = [sign, -sign] if _operation(x.owner) == "Sub" else [sign] * len(x.owner.inputs)
            pending += reversed(list(zip(x.owner.inputs, signs)))
        else:
            terms.append((x, sign))
    return terms


def _tree(op: Any, terms: list[Any], width: int, finish: Callable[[Any], Any]) -> Any:
    while len(terms) > 1:
        groups = [terms[i : i + width] for i in range(0, len(terms), width)]
        terms = [finish(op(*group)) if len(group) > 1 else group[0] for group in groups]
    return terms[0]


@node_rewriter([Elemwise])
def _split(fgraph: Any, node: Any) -> list[Any] | None:
    if not is_wide(node):
        return None
    # A group of small integers must not overflow, where the whole would not.
    terms = [x.astype(node.outputs[0].dtype) for x in node.inputs]
    return [_tree(node.op, terms, _MOST_INPUTS, lambda x: x)]


SPLIT_WIDE = in2out(_split, name="split_wide")
