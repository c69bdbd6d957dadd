"""A model's log-density terms and Deterministics, as graphs of its variables' own values."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pymc.logprob.basic import conditional_logp
from pytensor.graph.traversal import ancestors, explicit_graph_inputs

from ..arrays import Array, suggestion
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import (
    REARRANGING,
    beneath_views,
    bind,
    kind_of,
    lowered,
    placeholder,
    substitute,
    total,
)
from ..backends.links import with_stable_links
from ..backends.rewrites import (
    has_overflow,
    stabilised,
    with_wide_literals,
    without_parameter_checks,
)
from ..backends.shapes import evaluate_constant, shape_of

# The usual priors, whose formulas are stable as PyMC writes them. Rewriting one takes as long as
# the rest of an answer by weights.
PLAIN_FAMILIES = {"NormalRV", "HalfNormalRV", "LogNormalRV", "StudentTRV", "HalfStudentTRV"}
PLAIN_FAMILIES |= {"CauchyRV", "HalfCauchyRV", "LaplaceRV", "ExponentialRV", "GammaRV"}
PLAIN_FAMILIES |= {"InvGammaRV", "UniformRV", "BetaRV"}
_STABLE_FAMILIES = PLAIN_FAMILIES | {"BernoulliRV", "BinomialRV", "PoissonRV"}
_STABLE_FAMILIES |= {"FlatRV", "HalfFlatRV"}
# No rewrite makes a graph of these more accurate.
_ARITHMETIC = {"Add", "Sub", "Neg", "Mul", "TrueDiv", "Reciprocal", "Pow", "Sqr", "Sqrt", "Abs"}
_ARITHMETIC |= {"Sign", "Dot", "Sum", "CumOp", "Cast", *REARRANGING}
_ARITHMETIC |= {"Join", "MakeVector", "Alloc", "Second", "Shape", "ScalarFromTensor"}


class NoDensity(ValueError):
    """A variable has no density that could be evaluated."""


class ModelGraph:
    """Graphs whose inputs are named after the model's free variables, in constrained space."""

    def __init__(self, model: Any, like: "ModelGraph | None" = None) -> None:
        """It has the same inputs as `like` where it can, so that they can share their terms."""
        self.model = model
        self.free = {rv.name: rv for rv in model.free_RVs}
        self.observed = {rv.name: rv for rv in model.observed_RVs}
        self.potentials = {variable.name: variable for variable in model.potentials}
        self.deterministics = {variable.name: variable for variable in model.deterministics}
        known = {name: like._values[rv] for name, rv in like.free.items()} if like else {}
        self._values: dict[Any, Any] = {
            rv: known[name]
            if name in known and known[name].type == rv.type
            else placeholder(rv, name)
            for name, rv in self.free.items()
        }
        self._like = like if set(self._values.values()) == set(known.values()) else None
        self._values |= {rv: model.rvs_to_values[rv] for rv in self.observed.values()}
        self.known_terms: dict[str, Any] = {}
        self._as_derived: dict[str, Any] = {}
        self._stable: dict[str, Any] = {}
        self._plain: dict[str, bool] = {}
        self._lenders: dict[str, ModelGraph] = {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self.supports: dict[str, Any] = {}
        self.missing_densities: dict[str, str | None] = {}
        self._functions: dict[tuple[str, ...], BatchedFunction] = {}

    def borrow(self, other: "ModelGraph", names: Iterable[str]) -> None:
        """Take these terms, which are known to be the same, from `other` when they are needed."""
        self._lenders |= dict.fromkeys(names, other)

    def lender_of(self, name: str) -> "ModelGraph | None":
        return self._lenders.get(name)

    def _as_own(self, borrowed: Any) -> Any:
        return borrowed if self._like else bind([borrowed], self._inputs)[0]

    def _sole_lender(self, names: Iterable[str]) -> "ModelGraph | None":
        lenders = set(map(self.lender_of, names))
        return lenders.pop() if len(lenders) == 1 else None

    @cached_property
    def _inputs(self) -> dict[str, Any]:
        inputs = explicit_graph_inputs([self._values[rv] for rv in self.free.values()])
        return {x.name: x for x in inputs}

    @cached_property
    def imputed(self) -> list[str]:
        """Free variables that stand for missing data."""
        names = [f"{name.removesuffix('_observed')}_unobserved" for name in self.observed]
        return [name for name in names if name in self.free]

    @property
    def joint_priors(self) -> dict[str, tuple[str, ...]]:
        """The Potentials that `with_priors` made, and the variables that each is the prior of."""
        tags = {name: variable.tag for name, variable in self.potentials.items()}
        return {name: tag.prior_of for name, tag in tags.items() if hasattr(tag, "prior_of")}

    @property
    def pins(self) -> dict[str, Array]:
        """For each variable that a point null has cut loose, which of its elements it fixes."""
        return {name: rv.tag.pinned for name, rv in self.free.items() if hasattr(rv.tag, "pinned")}

    @property
    def fixed(self) -> list[str]:
        """The Deterministics that were free variables, until a number replaced their prior."""
        return [name for name, x in self.deterministics.items() if hasattr(x.tag, "is_fixed")]

    @property
    def prior_terms(self) -> list[str]:
        return [name for name in self.free if name not in self.imputed] + list(self.joint_priors)

    @property
    def all_terms(self) -> list[str]:
        return [*self.free, *self.observed, *self.potentials]

    def require_free(self, name: Any) -> Any:
        """The variable `name`, if it can take a prior."""
        if name in self.observed or name in self.imputed or f"{name}_observed" in self.observed:
            raise ValueError(f"{name!r} is observed data, so it has a likelihood and no prior.")
        if name in self.model.named_vars and name not in self.free:
            raise ValueError(f"{name!r} is data or a Potential, not a random variable.")
        if name not in self.free:
            hint = suggestion(name, [*self.free, *self.deterministics])
            raise ValueError(f"The model has no variable {name!r}. {hint}")
        return self.free[name]

    def is_discrete(self, name: str) -> bool:
        return np.dtype(self.free[name].dtype).kind != "f"

    def transform(self, name: str) -> Any:
        return self.model.rvs_to_transforms.get(self.free[name])

    def shape(self, name: str) -> tuple[int, ...]:
        if lender := self.lender_of(name):
            return lender.shape(name)
        if name not in self._shapes:
            self._shapes[name] = shape_of(self.model.named_vars[name])
        return self._shapes[name]

    @cached_property
    def size(self) -> int:
        """How many numbers the free variables hold."""
        return sum(int(np.prod(self.shape(name))) for name in self.free)

    def dims(self, name: str) -> tuple[str | None, ...]:
        named = self.model.named_vars_to_dims.get(name)
        return tuple(named or [None] * self.model.named_vars[name].type.ndim)

    def dims_for(self, name: str, shape: tuple[int, ...]) -> tuple[str | None, ...]:
        """The dims of values of this shape. PyMC never checks those given to a Deterministic."""
        dims = (*self.dims(name), *[None] * len(shape))[: len(shape)]
        lengths = [len(self.model.coords.get(dim) or range(n)) for dim, n in zip(dims, shape)]
        return tuple(dim if n == length else None for dim, n, length in zip(dims, shape, lengths))

    def at_values(self, outputs: Sequence[Any]) -> list[Any]:
        return lowered(substitute(outputs, self._values))

    def given_parents(self, name: str) -> list[Any]:
        """The random variable `name`, with its parents replaced by their values."""
        variable = self.model.named_vars[name]
        return substitute(
            [variable], {rv: v for rv, v in self._values.items() if rv is not variable}
        )

    def sharing_density(self, name: str) -> list[str]:
        """The random variables that have a density only together with `name`, itself included.

        Those that depend on a marginalised variable do, as do observed and missing parts of one.
        """
        return self._drawn_together[beneath_views(self.model.named_vars[name])[0].owner]

    @cached_property
    def _drawn_together(self) -> dict[Any, list[str]]:
        groups: dict[Any, list[str]] = {}
        for rv in self._values:
            groups.setdefault(beneath_views(rv)[0].owner, []).append(rv.name)
        return groups

    def term(self, name: str) -> Any:
        """The elementwise log density of one variable or Potential, without a Jacobian.

        This is the graph as PyMC derives it, before any stabilising rewrite.
        """
        if name in self._lenders and name not in self.known_terms:
            self.known_terms[name] = self._as_own(self._lenders[name].term(name))
        if name not in self.known_terms:
            with without_compiler():
                for key, term in self._derive(name).items():
                    self._as_derived[key] = lowered([term])[0]
                    term = with_wide_literals(self._as_derived[key])
                    checked = self.model.check_bounds
                    self.known_terms[key] = term if checked else without_parameter_checks(term)
        return self.known_terms[name]

    def overflowing(self) -> list[str]:
        """Of the terms derived so far, those whose literal numbers overflow in PyMC itself."""
        return [name for name, term in self._as_derived.items() if has_overflow(term)]

    def _derive(self, name: str) -> dict[str, Any]:
        if name in self.potentials:
            return {name: self.at_values([self.potentials[name]])[0]}
        names = self.sharing_density(name)
        own = [self.model.named_vars[key] for key in names]
        parents = self._values.copy()
        values = [parents.pop(rv) for rv in own]
        if self._is_plain(name):
            return {name: pm.logp(substitute(own, parents)[0], values[0])}
        try:
            terms = conditional_logp(dict(zip(substitute(own, parents), values)), warn_rvs=False)
        except (NotImplementedError, RuntimeError) as error:
            raise NoDensity(f"PyMC has no log density for {name!r}.") from error
        return {key: terms[value] for key, value in zip(names, values)}

    def _is_plain(self, name: str) -> bool:
        """Whether it has a formula that needs no rewrites, of sums and products under one link."""
        if name not in self._plain:
            rv = self.free.get(name, self.observed.get(name))
            self._plain[name] = (
                rv is not None
                and kind_of(rv.owner.op) in _STABLE_FAMILIES
                and all(
                    x.owner is None or x in self._values or kind_of(x.owner.op) in _ARITHMETIC
                    for parameter in rv.owner.op.dist_params(rv.owner)
                    for x in ancestors([self._beneath_link(parameter)], blockers=self._values)
                )
            )
        return self._plain[name]

    def _beneath_link(self, x: Any) -> Any:
        while x.owner and kind_of(x.owner.op) in ("DimShuffle", "Identity", "ViewOp"):
            x = x.owner.inputs[0]
        return x.owner.inputs[0] if x.owner and kind_of(x.owner.op) in ("Exp", "Sigmoid") else x

    def parents(self, name: str) -> list[str]:
        """The other free variables that the term `name` depends on."""
        return [key for key in self.log_density([name]).input_names if key != name]

    def with_ancestors(self, names: Iterable[str]) -> list[str]:
        """These free variables and all that their priors depend on, in the model's order."""
        found, pending = set(), list(names)
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += [
                    key for term in self.prior_terms_of([name]) for key in self.parents(term)
                ]
        return [name for name in self.free if name in found]

    def prior_terms_of(self, names: Iterable[str]) -> list[str]:
        """The terms that make up the prior of these variables."""
        own = list(names)
        return own + [term for term, joint in self.joint_priors.items() if set(joint) & set(own)]

    def function(self, *names: str) -> BatchedFunction:
        """Elementwise log densities of variables and Potentials, and values of Deterministics."""
        if lender := self._sole_lender(names):
            return lender.function(*names)
        if names not in self._functions:
            outputs = list(map(self.stable_output, names))
            self._functions[names] = BatchedFunction(outputs, as_they_are=True)
        return self._functions[names]

    def output(self, name: str) -> Any:
        if name in self.deterministics:
            return self.at_values([self.deterministics[name]])[0]
        return self.term(name)

    def stable_output(self, name: str) -> Any:
        if name in self._lenders and name not in self._stable:
            self._stable[name] = self._as_own(self._lenders[name].stable_output(name))
        if name not in self._stable:
            output = self.output(name)
            rewrite = with_stable_links if self._is_plain(name) else stabilised
            (self._stable[name],) = rewrite([output])
        return self._stable[name]

    def log_density(self, names: Iterable[str]) -> BatchedFunction:
        """The sum of the terms `names`, one value for each draw."""
        key = ("", *names)
        if lender := self._sole_lender(key[1:]):
            return lender.log_density(key[1:])
        if key not in self._functions:
            output = total(map(self.stable_output, key[1:]))
            self._functions[key] = BatchedFunction([output], as_they_are=True)
        return self._functions[key]

    def data(self) -> dict[str, dict[str, Array]]:
        """The model's data as ArviZ stores it, by group."""
        values = {name: self._values[rv] for name, rv in self.observed.items()}
        constant = {
            variable.name: variable
            for variable in self.model.data_vars
            if variable not in values.values()
        }
        return {
            group: dict(zip(graphs, evaluate_constant(*lowered(list(graphs.values())))))
            for group, graphs in (("observed_data", values), ("constant_data", constant))
        }

    def data_group(self, group: str) -> xr.Dataset:
        arrays = {}
        for name, values in self.data()[group].items():
            values = np.atleast_1d(values) if group == "observed_data" else values
            dims = [
                dim or f"{name}_dim_{i}"
                for i, dim in enumerate(self.dims(name) or [None] * values.ndim)
            ]
            coords = {
                d: list(self.model.coords.get(d) or range(n)) for d, n in zip(dims, values.shape)
            }
            arrays[name] = xr.DataArray(values, coords, dims)
        return xr.Dataset(arrays)


def with_stable_terms(outputs: Sequence[Any], graphs: Iterable[ModelGraph]) -> list[Any]:
    """`outputs`, with each term of these models that they hold in its stable form."""
    owners = {term: (graph, name) for graph in graphs for name, term in graph.known_terms.items()}
    held = [x for x in ancestors(outputs, blockers=owners) if x in owners]
    return substitute(outputs, {x: owners[x][0].stable_output(owners[x][1]) for x in held})
