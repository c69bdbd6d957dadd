"""Turn a graph into the one that PyMC would compile.

PyMC writes its densities plainly, such as log(1 - sigmoid(x)), and leaves it to PyTensor's rewrites
to make them stable. Without those, a Bernoulli at logit 40 has no density.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Constant
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from .elementwise import array_function
from .flags import without_compiler
from .graphs import substitute
from .wide import sealed, unsealed

# All of PyMC's rewrites but those that only serve a compiler.
PYMC_REWRITES = RewriteDatabaseQuery(
    include=["fast_run", "local_check_parameter_to_ninf_switch"],
    exclude=["fusion", "inplace", "BlasOpt", "cxx_only"],
)
# In PyTensor's order of rewrites, the mathematics is settled before this position.
_END_OF_MATHEMATICS = 4
# Sharing a factorisation between solves, and overwriting a Scan's history, have no batched form.
_FOR_ONE_DRAW = (
    "reuse_decomposition_multiple_solves",
    "scan_split_non_sequence_decomposition_and_solve",
    "scan_save_mem",
)


@cache
def _rewriter() -> Any:
    query = PYMC_REWRITES.excluding(*_FOR_ONE_DRAW)
    return optdb.query(query, position_cutoff=_END_OF_MATHEMATICS)


def stabilised(outputs: Sequence[Any]) -> list[Any]:
    """The graphs after PyMC's rewrites. An invalid parameter then gives -inf, and no error."""
    outputs = _rewritten(outputs)
    if any(_hides_a_graph(node.op) for node in toposort(outputs)):
        # PyTensor would rewrite these inner graphs as it compiled them.
        outputs = _rewritten(_inlined(outputs, {}))
    return outputs


def stabilised_body(scan: Any) -> tuple[list[Any], list[Any]]:
    """The inputs and outputs of a Scan's inner graph, which PyTensor rewrites as it compiles."""
    inputs = [x.type() for x in scan.inner_inputs]
    return inputs, stabilised(_inlined(scan.inner_outputs, dict(zip(scan.inner_inputs, inputs))))


def _rewritten(outputs: Sequence[Any]) -> list[Any]:
    with without_compiler():
        graph = FunctionGraph(outputs=sealed(outputs), clone=True, copy_inputs=False)
        _rewriter().rewrite(graph)
    return unsealed(graph.outputs)


def _hides_a_graph(op: Any) -> bool:
    """PyTensor's own, such as its log-sum-exp, are written in a stable form."""
    own = type(op).__module__.startswith("pytensor.tensor")
    return isinstance(op, OpFromGraph) and not own


def _inlined(outputs: Sequence[Any], memo: dict[Any, Any]) -> list[Any]:
    for node in toposort(outputs):
        inputs = [memo.get(x, x) for x in node.inputs]
        if _hides_a_graph(node.op):
            results = _inlined(node.op.inner_outputs, dict(zip(node.op.inner_inputs, inputs)))
        else:
            results = node.op.make_node(*inputs).outputs
        memo.update(zip(node.outputs, results))
    return [memo.get(output, output) for output in outputs]


def without_parameter_checks(output: Any) -> Any:
    """The graph of a model with `check_bounds=False`."""
    while checks := {
        x: x.owner.inputs[0]
        for x in ancestors([output])
        if x.owner and isinstance(x.owner.op, CheckParameterValue)
    }:
        (output,) = substitute([output], checks)
    return output


def with_wide_literals(output: Any) -> Any:
    """The graph with its arithmetic on literal numbers done in 64 bits.

    PyMC may store the literal 100 as int8, so that its square overflows.
    """
    exact = _exact_literals(output)
    memo: dict[Any, Any] = {}
    for node in toposort([output]):
        if node.outputs[0] in exact:
            continue
        inputs = [memo.get(x, x) for x in node.inputs]
        if _is_arithmetic(node) and node.outputs[0].dtype == "float64":
            # Wider inputs leave this node's type as it is, and so the rest of the graph too.
            inputs = [_constant(exact[x], x) if x in exact else x for x in inputs]
        if inputs != node.inputs:
            memo.update(zip(node.outputs, node.clone_with_new_inputs(inputs, False).outputs))
    return memo.get(output, output)


def has_overflow(output: Any) -> bool:
    """Whether arithmetic on literal whole numbers leaves the range of their type."""
    return any(
        np.dtype(x.dtype).kind in "iu" and not np.iinfo(x.dtype).min <= n <= np.iinfo(x.dtype).max
        for x, n in _exact_literals(output).items()
    )


def _exact_literals(output: Any) -> dict[Any, Any]:
    """The value, in 64 bits, of each variable that is computed from literal numbers alone."""
    exact: dict[Any, Any] = {}
    for node in toposort([output]):
        literals = [exact[x] if x in exact else _literal(x) for x in node.inputs]
        if isinstance(node.op, DimShuffle) and literals[0] is not None:
            exact[node.outputs[0]] = literals[0]
        elif _is_arithmetic(node) and None not in literals:
            function, _ = array_function(node.op.scalar_op, [_wide(node.outputs[0].dtype)])
            with np.errstate(all="ignore"):
                exact[node.outputs[0]] = function(*map(np.asarray, literals)).item()
    return exact


def _is_arithmetic(node: Any) -> bool:
    if not isinstance(node.op, Elemwise) or len(node.outputs) > 1:
        return False
    real = all(np.dtype(x.dtype).kind in "biuf" for x in (*node.inputs, *node.outputs))
    return real and type(node.op.scalar_op).__name__ != "Cast"


def _literal(variable: Any) -> Any:
    data = variable.data if isinstance(variable, Constant) else None
    return data.item() if isinstance(data, np.ndarray) and data.size == 1 else None


def _wide(dtype: str) -> str:
    return {"b": "bool", "i": "int64", "u": "int64", "f": "float64"}[np.dtype(dtype).kind]


def _constant(value: Any, like: Any) -> Any:
    return pt.constant(np.full((1,) * like.ndim, value, _wide(like.dtype)), dtype=_wide(like.dtype))
