"""Sums and products of very many terms.

PyTensor's rewrites flatten nested sums into one operation, but its Python code for an operation
takes at most 32 operands, outputs included.
"""

from collections.abc import Sequence
from typing import Any

from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.scalar.basic import Add, Mul
from pytensor.tensor.elemwise import Elemwise

_MOST_INPUTS = 31


def is_wide(node: Any) -> bool:
    many = len(node.inputs) > _MOST_INPUTS and isinstance(node.op, Elemwise)
    return many and isinstance(node.op.scalar_op, Add | Mul)


def in_groups(op: Any, terms: Sequence[Any], dtype: str) -> Any:
    """The sum or product `op` of the terms, as a tree of operations that PyTensor can run."""
    # A group of small integers must not overflow, where the whole would not.
    terms = [term.astype(dtype) for term in terms]
    while len(terms) > 1:
        groups = [terms[i : i + _MOST_INPUTS] for i in range(0, len(terms), _MOST_INPUTS)]
        terms = [op(*group) if len(group) > 1 else group[0] for group in groups]
    return terms[0]


@node_rewriter([Elemwise])
def _split(fgraph: Any, node: Any) -> list[Any] | None:
    return [in_groups(node.op, node.inputs, node.outputs[0].dtype)] if is_wide(node) else None


SPLIT_WIDE = in2out(_split, name="split_wide")
