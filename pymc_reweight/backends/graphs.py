"""Edit and compare PyTensor graphs, leaving the originals alone."""

import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, explicit_graph_inputs, toposort
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i
from scipy import sparse

from .flags import PYTENSOR_LOCK, without_compiler

_OWN_MODULES = tuple(
    [f"pytensor.{name}" for name in ("tensor", "scalar", "sparse", "xtensor", "scan", "compile")]
    + ["pytensor.raise_op", "pytensor.gradient", "pymc.logprob", "pymc.distributions", "pymc.math"]
)
# Each only moves the values of its first input about.
REARRANGING = {"DimShuffle", "SpecifyShape", "ViewOp", "Identity", "Reshape"}
REARRANGING |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_RELABELLING = ("XTensorFromTensor", "TensorFromXTensor", "SpecifyShape", "ViewOp")


def kind_of(op: Any) -> str:
    """The class name of an operation, or of the one that it applies to each element."""
    return type(getattr(op, "scalar_op", None) or getattr(op, "core_op", op)).__name__


def substitute(outputs: Sequence[Any], replacements: Mapping[Any, Any]) -> list[Any]:
    """New graphs with the replacements made all at once. The originals are left alone."""
    memo = dict(replacements)
    # Remaking a node can set PyTensor's flags, and put back those that another thread had set.
    with PYTENSOR_LOCK:
        for node in toposort(outputs, blockers=list(memo)):
            if any(variable in memo for variable in node.inputs):
                inputs = [memo.get(variable, variable) for variable in node.inputs]
                clone = node.clone_with_new_inputs(inputs, False)
                for old, new in zip(node.outputs, clone.outputs):
                    memo.setdefault(old, new)
    return [memo.get(output, output) for output in outputs]


def node_by_node(outputs: Sequence[Any], results_of: Callable[[Any], Any]) -> list[Any]:
    """New graphs, with `results_of(node)` in place of each node's outputs."""
    memo: dict[Any, Any] = {}
    for node in toposort(outputs):
        inputs = [memo.get(x, x) for x in node.inputs]
        new = node if inputs == node.inputs else node.clone_with_new_inputs(inputs, False)
        memo.update(zip(node.outputs, results_of(new)))
    return [memo.get(output, output) for output in outputs]


def with_own_scans(outputs: Sequence[Any]) -> list[Any]:
    """Graphs that may be compiled. PyTensor 3 would leave our inner function on a caller's Scan."""

    def own(node: Any) -> Any:
        if type(node.op).__name__ == "Scan" and hasattr(node.op, "clone_with_inner_graph"):
            return node.op.clone_with_inner_graph(node.op.fgraph).make_node(*node.inputs).outputs
        return node.outputs

    return node_by_node(outputs, own)


def bind(outputs: Sequence[Any], inputs: Mapping[str, Any]) -> list[Any]:
    """`outputs` with other graphs in place of the inputs of these names."""
    return substitute(outputs, {root: inputs[root.name] for root in explicit_graph_inputs(outputs)})


def has_named_dims(variable: Any) -> bool:
    """Whether this is a `pymc.dims` variable."""
    return hasattr(variable.type, "dims")


def placeholder(like: Any, name: str) -> Any:
    plain = pt.TensorType(like.type.dtype, like.type.shape)(name)
    return with_named_dims(plain, like) if has_named_dims(like) else plain


def with_named_dims(plain: Any, like: Any) -> Any:
    from pytensor.xtensor import as_xtensor

    return as_xtensor(plain, dims=like.type.dims)


def lowered_around(variable: Any, kept: Iterable[Any]) -> Any:
    """`variable` in plain tensor operations on the variables `kept`, which stay as they are."""
    kept = set(kept)
    used = [x for x in ancestors([variable], blockers=kept) if x in kept]
    stand_ins = {x: placeholder(x, str(i)) for i, x in enumerate(used)}
    plain = lowered(substitute([variable], stand_ins))
    return bind(plain, {str(i): x.values if has_named_dims(x) else x for i, x in enumerate(used)})[
        0
    ]


def lowered(outputs: Sequence[Any]) -> list[Any]:
    """The graphs in plain tensor operations."""
    if not any(map(has_named_dims, ancestors(outputs))):
        return list(outputs)
    plain = [output.values if has_named_dims(output) else output for output in outputs]
    with without_compiler():
        return list(rewrite_graph(clone_replace(plain), include=("lower_xtensor",)))


def total(terms: Iterable[Any]) -> Any:
    zero = pt.zeros((), dtype="float64")
    sums = [term.sum(dtype="float64") for term in terms]
    return pt.add(zero, *sums) if sums else zero


def roots_of_values(outputs: Sequence[Any]) -> list[Any]:
    """The roots whose values matter to `outputs`, and not only their shapes."""
    shapes = [x for x in ancestors(outputs) if x.owner and isinstance(x.owner.op, Shape | Shape_i)]
    return [x for x in ancestors(outputs, blockers=shapes) if x.owner is None]


def has_foreign_code(outputs: Sequence[Any]) -> bool:
    """Whether it calls code of a user's or of another library, which may do anything."""
    for node in toposort(outputs):
        kind = type(getattr(node.op, "core_op", node.op))
        is_known = kind.__module__.startswith(_OWN_MODULES) and "FromFunction" not in kind.__name__
        inner = getattr(node.op, "inner_outputs", None)
        if not is_known or (inner and has_foreign_code(inner)):
            return True
    return False


def is_random(outputs: Sequence[Any]) -> bool:
    return any(isinstance(root.type, RandomType) for root in roots_of_values(outputs))


def beneath_views(variable: Any) -> tuple[Any, tuple[int, ...]]:
    """The unnamed variable that this one only transposes or relabels, and the order of its axes."""
    order = tuple(range(variable.type.ndim))
    while variable.owner is not None:
        op, inner = variable.owner.op, variable.owner.inputs[0]
        if inner.name or inner.owner is None:
            break
        if isinstance(op, DimShuffle) and op.is_transpose:
            order = tuple(op.new_order[axis] for axis in order)
        elif type(op).__name__.removeprefix("Measurable") not in _RELABELLING:
            break
        variable = inner
    return variable, order


def same_computation(first: Any, second: Any) -> bool:
    """Whether two graphs apply the same operations to equal data and like-named inputs."""
    numbers: dict[Any, int] = {}

    def number(output: Any) -> int:
        known: dict[Any, int] = {}

        def of(variable: Any) -> int:
            if variable not in known:
                known[variable] = numbers.setdefault(_identity(variable), len(numbers))
            return known[variable]

        for node in toposort([output]):
            inputs = tuple(map(of, node.inputs))
            for i, variable in enumerate(node.outputs):
                known[variable] = numbers.setdefault((node.op, i, inputs), len(numbers))
        return of(output)

    return number(first) == number(second)


def _identity(root: Any) -> Any:
    value = (
        root.get_value(borrow=True) if hasattr(root, "get_value") else getattr(root, "data", root)
    )
    if isinstance(root.type, RandomType):
        return "random numbers"
    if value is root:
        return root.name
    if isinstance(value, np.ndarray | np.generic):
        return _digest(value)
    if sparse.issparse(value):
        cells = value.tocoo()
        return value.shape, *map(_digest, (cells.row, cells.col, cells.data))
    return repr(value) if value is None or isinstance(value, slice) else id(value)


def _digest(value: Any) -> Any:
    return value.dtype.str, value.shape, hashlib.sha256(value.tobytes()).digest()
