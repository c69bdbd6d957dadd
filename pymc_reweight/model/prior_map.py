"""A model's prior as a function of standard normal points (Rosenblatt's transform)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import explicit_graph_inputs
from pytensor.tensor.random.op import RandomVariable
from scipy import special, stats

from ..arrays import Array
from ..backends.chooser import BatchedFunction
from ..backends.flags import without_compiler
from ..backends.graphs import beneath_views, bind, has_named_dims, lowered, placeholder, total
from ..backends.shapes import shape_of
from ..distributions.quantiles import bisect
from ..io.container import dataset_of
from ..reporting import warn
from ..weights.container import normalise
from ..weights.resampling import systematic_resample
from .graph import ModelGraph
from .normalisation import IMPROPER_FAMILIES, exact_log_mass, families_in
from .regions import POINT
from .support import support_of
from .usable import require_own_density

_LINEAR = ("NormalRV", "MvNormalRV")
# Beyond two for each dimension, the draws that give a usable covariance.
_FEWEST_DRAWS = 20
# From normal points (n, size) and the parents' values, to values and a log weight.
Step = Callable[[Array, dict[str, Array]], tuple[Array, Array | float]]


@dataclass(frozen=True)
class PriorMap:
    """`log_mass` is that of a prior which transforms have cut, and is taken off the weights."""

    graph: ModelGraph
    steps: dict[str, tuple[int, Step]]
    log_mass: float = 0.0

    @classmethod
    def of(
        cls,
        graph: ModelGraph,
        names: Iterable[str],
        rng: np.random.Generator,
        may_draw: bool = False,
    ) -> "PriorMap":
        """The map for `names` and their ancestors. Refuses an improper prior by name.

        If it `may_draw`, most variables ignore the points and are drawn at random, for speed.
        """
        steps: dict[str, tuple[int, Step]] = {}

        def add(name: str) -> None:
            if name not in steps:
                if any(name in joint for joint in graph.joint_priors.values()) and not (
                    may_draw and _is_derived(graph, name)
                ):
                    raise ValueError(
                        f"{name!r} has a joint prior, which cannot be sampled forward."
                    )
                drawn = drawn_step(graph, name, rng) if may_draw else None
                if drawn is None:
                    exact_log_mass(graph, name)
                require_own_density(graph, name)
                for parent in [*graph.parents(name), *support_of(graph, name).parents]:
                    add(parent)
                with without_compiler():
                    steps[name] = (
                        drawn or _exact_step(graph, name) or _weighted_step(graph, name, rng)
                    )

        for name in names:
            add(name)
        return cls(graph, steps)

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
        log_weights, start = np.full(len(z), -self.log_mass), 0
        for name, (size, step) in self.steps.items():
            values[name], log_weight = step(z[:, start : start + size], values)
            log_weights, start = log_weights + log_weight, start + size
        return values, log_weights

    def with_deterministics(self, z: Array) -> tuple[dict[str, Array], Array]:
        values, log_weights = self(z)
        names = tuple(self.graph.deterministics)
        return values | dict(zip(names, self.graph.function(*names)(values))), log_weights

    def to_dataset(self, values: dict[str, Array]) -> xr.Dataset:
        variables = {
            name: (self.graph.dims_for(name, x.shape[1:]), x[None]) for name, x in values.items()
        }
        return dataset_of(variables, self.graph.model.coords)


def prior_draws(
    graph: ModelGraph, names: Iterable[str], count: int, rng: np.random.Generator
) -> dict[str, Array]:
    """Equally weighted draws of these variables and their ancestors."""
    names = set(graph.with_ancestors(names))
    terms = [term for term, joint in graph.joint_priors.items() if names.intersection(joint)]
    prior = PriorMap.of(graph, [name for name in graph.free if name in names], rng, may_draw=True)
    with np.errstate(all="ignore"):
        values, logs = prior(rng.normal(size=(count, prior.dimension)))
    if terms:
        logs = logs + np.nan_to_num(
            graph.log_density(terms)(values)[0], nan=-np.inf, neginf=-np.inf
        )
    rows = systematic_resample(normalise(logs), count, rng)
    return {name: x[rows] for name, x in values.items()}


def _is_derived(graph: ModelGraph, name: str) -> bool:
    """Whether the variable still has its own prior, which a derived quantity's only tilts."""
    terms = [term for term, joint in graph.joint_priors.items() if name in joint]
    return all(hasattr(graph.potentials[term].tag, "derived") for term in terms)


def drawn_step(graph: ModelGraph, name: str, rng: np.random.Generator) -> tuple[int, Step] | None:
    """All draws in one call of the distribution's own generator, where it has one."""
    rv, shape = graph.free[name], shape_of(graph.free[name])
    if support_of(graph, name).is_cut or families_in(graph, name) & IMPROPER_FAMILIES:
        return None
    with without_compiler():
        base, order = beneath_views(lowered(graph.given_parents(name))[0])
    op, own_shape = base.owner.op, tuple(shape[axis] for axis in np.argsort(order))
    is_plain = isinstance(op, RandomVariable) and not op.ndim_supp and not any(op.ndims_params)
    if not is_plain and (graph.parents(name) or not hasattr(op, "ndim_supp")):
        return None

    def step(z: Array, parents: dict[str, Array]) -> tuple[Array, float]:
        if graph.parents(name):
            found = BatchedFunction(list(op.dist_params(base.owner)))(parents)
            padded = [
                x.reshape(len(x), *[1] * (len(shape) + 1 - x.ndim), *x.shape[1:]) for x in found
            ]
            dist = op(*padded, size=(len(z), *own_shape))
        else:
            dist = change_dist_size(base, len(z), expand=True)
        with without_compiler():
            x = pm.draw(dist, random_seed=rng).astype(rv.dtype)
        return x.transpose(0, *(1 + axis for axis in order)), 0.0

    return 0, step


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
    if support_of(graph, name).is_cut or has_named_dims(rv):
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


def _weighted_step(graph: ModelGraph, name: str, rng: np.random.Generator) -> tuple[int, Step]:
    """A t distribution in unconstrained space, with the weights that correct it."""
    if graph.is_discrete(name):
        raise ValueError(f"The discrete variable {name!r} has no CDF, so it cannot be an input.")
    region = support_of(graph, name).region
    (point,) = (x for x in explicit_graph_inputs([region.maps.backward]) if x.name == POINT)
    parents = {root.name: root for root in explicit_graph_inputs([graph.term(name)])}
    value = region.maps.backward.astype(graph.free[name].dtype)
    (density,) = bind([graph.term(name)], {**parents, name: value})
    volume = region.log_volume(region.maps.log_jacobian, point)
    function = BatchedFunction([value, total([density, volume])])
    centre, factor = _spread(graph, name, rng)
    heavy = stats.t(4 + 2 * np.sqrt(len(centre)))

    def step(z: Array, parents: dict[str, Array]) -> tuple[Array, Array]:
        t = np.sign(z) * heavy.isf(special.ndtr(-np.abs(z)))
        x, logp = function(
            {POINT: (centre + t @ factor.T).reshape(-1, *region.point_shape), **parents}
        )
        log_proposal = heavy.logpdf(t).sum(axis=1) - np.log(np.diag(factor)).sum()
        return x, np.where(np.isfinite(logp), logp - log_proposal, -np.inf)

    return len(centre), step


def _spread(graph: ModelGraph, name: str, rng: np.random.Generator) -> tuple[Array, Array]:
    """The mean of the prior's draws in unconstrained space, and a factor of their covariance."""
    region = support_of(graph, name).region
    names, size = [name, *region.maps.parents], int(np.prod(region.point_shape))
    try:
        with np.errstate(all="ignore"):
            x, *parents = pm.draw(lowered([graph.free[n] for n in names]), 2000, random_seed=rng)
    except NotImplementedError:
        flat = np.empty((0, size))
    else:
        x = np.sort(x)[..., :: region.order] if region.order else x
        flat = region.forward(x, dict(zip(names[1:], parents))).reshape(len(x), -1)
        flat = flat[np.isfinite(flat).all(axis=1)]
    if len(flat) < _FEWEST_DRAWS + 2 * size:
        # The weights still correct this guess, at a cost in ESS.
        return np.zeros(size), 2 * np.eye(size)
    flat = np.clip(flat, *np.quantile(flat, [0.005, 0.995], axis=0))
    return flat.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(flat.T)))
