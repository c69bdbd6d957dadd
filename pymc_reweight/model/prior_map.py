"""A model's prior as a function of standard normal points (Rosenblatt's transform)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import explicit_graph_inputs
from scipy import special, stats

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import bind, has_named_dims, lowered, placeholder, total
from ..backends.shapes import shape_of
from ..draws.container import single_chain
from ..reporting import warn
from ..targets.quantiles import bisect
from .graph import ModelGraph
from .normalisation import log_prior_mass
from .transforms import is_ordered, is_truncated

_LINEAR = ("NormalRV", "MvNormalRV")
# From normal points (n, size) and the parents' values, to values and a log weight.
Step = Callable[[Array, dict[str, Array]], tuple[Array, Array | float]]


@dataclass(frozen=True)
class PriorMap:
    graph: ModelGraph
    steps: dict[str, tuple[int, Step]]

    @classmethod
    def of(cls, graph: ModelGraph, names: Iterable[str], rng: np.random.Generator) -> "PriorMap":
        """The map for `names` and their ancestors. Refuses an improper prior by name."""
        steps: dict[str, tuple[int, Step]] = {}

        def add(name: str) -> None:
            if name not in steps:
                if any(name in joint for joint in graph.joint_priors.values()):
                    raise ValueError(
                        f"{name!r} has a joint prior, which cannot be sampled forward."
                    )
                log_mass = log_prior_mass(graph, name, rng)[0]
                for parent in graph.function(name).input_names:
                    if parent != name:
                        add(parent)
                with without_compiler():
                    steps[name] = _exact_step(graph, name) or _weighted_step(
                        graph, name, log_mass, rng
                    )

        for name in names:
            add(name)
        return cls(graph, steps)

    @classmethod
    def of_model(cls, model: Any, rng: np.random.Generator) -> "PriorMap":
        graph = ModelGraph(model)
        if not graph.free:
            raise ValueError("The model has no free variables.")
        warn_of_ignored_potentials(graph)
        return cls.of(graph, graph.free, rng)

    @property
    def dimension(self) -> int:
        return sum(size for size, _ in self.steps.values())

    @property
    def has_far_tails(self) -> bool:
        """Whether the map is known to hold beyond a tail probability of 1e-16."""
        return all(type(self.graph.free[name].owner.op).__name__ in _LINEAR for name in self.steps)

    def __call__(self, z: Array) -> tuple[dict[str, Array], Array]:
        """The variables' values, and log weights that are zero where every map is exact."""
        values: dict[str, Array] = {}
        log_weights, start = np.zeros(len(z)), 0
        for name, (size, step) in self.steps.items():
            values[name], log_weight = step(z[:, start : start + size], values)
            log_weights, start = log_weights + log_weight, start + size
        return values, log_weights

    def with_deterministics(self, z: Array) -> tuple[dict[str, Array], Array]:
        values, log_weights = self(z)
        names = tuple(self.graph.deterministics)
        return values | dict(zip(names, self.graph.function(*names)(values))), log_weights

    def to_dataset(self, values: dict[str, Array]) -> xr.Dataset:
        variables = {name: (self.graph.dims(name), x[None]) for name, x in values.items()}
        return single_chain(variables, self.graph.model.coords)


def warn_of_ignored_potentials(graph: ModelGraph) -> None:
    if ignored := [name for name in graph.potentials if name not in graph.joint_priors]:
        warn(
            f"Forward sampling ignores the Potentials {ignored}, so draws from the prior do not "
            "obey "
            "them. To include them, run pm.sample on the model without its observed variables.",
            UserWarning,
        )


def _exact_step(graph: ModelGraph, name: str) -> tuple[int, Step] | None:
    """The conditional quantile function, where there is one."""
    rv, shape = graph.free[name], shape_of(graph.free[name])
    op, kind, size = rv.owner.op, type(rv.owner.op).__name__, int(np.prod(shape))
    if is_ordered(graph.transform(name)) or is_truncated(graph, name) or has_named_dims(rv):
        return None
    if kind in _LINEAR:
        point = placeholder(rv, name)
        centre, spread = op.dist_params(rv.owner)
        if kind == "MvNormalRV":
            point = (pt.linalg.cholesky(spread) @ point[..., None])[..., 0]
        linear = BatchedFunction(
            graph.at_values([centre + (point if kind != "NormalRV" else spread * point)])
        )
        return size, lambda z, parents: (linear({**parents, name: z.reshape(-1, *shape)})[0], 0.0)
    if getattr(op, "ndim_supp", 0):
        return None
    value, (own,) = placeholder(rv, name), graph.given_parents(name)
    try:
        tails = BatchedFunction(
            lowered([f(own, value, warn_rvs=False) for f in (pm.logcdf, pm.logccdf)])
        )
    except NotImplementedError:
        return None
    discrete = graph.is_discrete(name)

    def step(z: Array, parents: dict[str, Array]) -> tuple[Array, float]:
        z = z.reshape(-1, *shape)
        level = special.log_ndtr(-np.abs(z))

        def reached(x: Array) -> Array:
            below, above = tails({**parents, name: np.floor(x).astype(int) if discrete else x})
            known = np.where(z < 0, below, above)
            return np.where(np.isnan(known), x > 0, np.where(z < 0, below >= level, above <= level))

        x = bisect(reached, z.shape, discrete)
        return x.astype(int) if discrete else x, 0.0

    return size, step


def _weighted_step(
    graph: ModelGraph, name: str, log_mass: float, rng: np.random.Generator
) -> tuple[int, Step]:
    """A t distribution in unconstrained space, with the weights that correct it."""
    if graph.is_discrete(name):
        raise ValueError(f"The discrete variable {name!r} has no CDF, so it cannot be an input.")
    rv, transform = graph.free[name], graph.transform(name)
    point = placeholder(graph.model.rvs_to_values[rv], name)
    value, jacobian, forward = point, 0 * point.sum(), rv
    if transform is not None:
        value, jacobian = (
            f(point, *rv.owner.inputs) for f in (transform.backward, transform.log_jac_det)
        )
        forward = transform.forward(rv.sort() if is_ordered(transform) else rv, *rv.owner.inputs)
    value, jacobian = graph.at_values([value, jacobian])
    parents = {root.name: root for root in explicit_graph_inputs([graph.term(name)])}
    (density,) = bind([graph.term(name)], {**parents, name: value})
    function = BatchedFunction([value, total([density, jacobian])])
    with np.errstate(all="ignore"):
        draws = pm.draw(lowered([forward])[0], 2000, random_seed=rng)
    shape, flat = draws.shape[1:], draws.reshape(len(draws), -1)
    flat = flat[np.isfinite(flat).all(axis=1)]
    flat = np.clip(flat, *np.quantile(flat, [0.005, 0.995], axis=0))
    centre, factor = flat.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(flat.T)))
    heavy = stats.t(4 + 2 * np.sqrt(len(centre)))

    def step(z: Array, parents: dict[str, Array]) -> tuple[Array, Array]:
        t = np.sign(z) * heavy.isf(special.ndtr(-np.abs(z)))
        x, logp = function({**parents, name: (centre + t @ factor.T).reshape(-1, *shape)})
        log_proposal = heavy.logpdf(t).sum(axis=1) - np.log(np.diag(factor)).sum()
        return x, np.where(np.isfinite(logp), logp - log_mass - log_proposal, -np.inf)

    return len(centre), step
