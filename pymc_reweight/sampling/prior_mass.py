"""The total mass of a prior that transforms have cut.

PyMC samples such a prior without renormalising it. Where the cut depends on a variable's parents,
it reshapes their distribution too, so the mass is that of them all together.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pymc as pm
from pymc.distributions.shape_utils import change_dist_size

from ..backends.flags import without_compiler
from ..backends.graphs import lowered, total
from ..model.graph import ModelGraph
from ..model.normalisation import Unnormalised, exact_log_mass, has_point_mass
from ..model.prior_map import PriorMap
from ..model.support import support_of
from ..model.unconstrained import LogDensity
from ..reporting import SILENT
from ..smc.particles import Budget, BudgetExhausted
from ..smc.population import Goal
from ..threads import single_threaded_blas
from .bridge_sampling import log_integral
from .sampler import settled_chains
from .start import tempered_from_afar

_COUNTED_VALUES = 2**22
# With fewer draws inside the region, their share errs by more than 2%.
_FEWEST_INSIDE = 2500
_START_BUDGET, _PROPOSAL_DRAWS = 3_000_000, 20_000
# In nats. A prior that is measured worse than this may well be improper.
LARGEST_ERROR = 0.1
_CHAIN_DRAWS = 4000


def log_prior_mass(
    graph: ModelGraph, names: Iterable[str], rng: np.random.Generator
) -> tuple[float, float]:
    """The log mass of the prior of `names`, and its error. `names` hold all they are `tied_to`."""
    exact = {name: exact_log_mass(graph, name) for name in names}
    groups: list[set[str]] = []
    for name in (name for name, mass in exact.items() if mass is None):
        family = set(graph.with_ancestors([name]))
        touching = [group for group in groups if group & family]
        groups = [group for group in groups if not group & family] + [family.union(*touching)]
    measured = [_measured(graph, [n for n in graph.free if n in group], rng) for group in groups]
    known = sum(mass or 0.0 for name, mass in exact.items() if not any(name in g for g in groups))
    values, errors = np.reshape(measured, (-1, 2)).T
    return float(known + values.sum()), float(np.linalg.norm(errors))


def tied_to(graph: ModelGraph, names: Iterable[str]) -> set[str]:
    """`names`, with the variables whose mass cannot be taken apart from theirs."""
    tied = set(names)
    cut = [n for n in graph.free if graph.transform(n) and support_of(graph, n).is_cut]
    candidates = {name: set(graph.with_ancestors([name])) for name in {*cut, *tied}}
    while joining := [
        family
        for name, family in candidates.items()
        if family & tied and not family <= tied and exact_log_mass(graph, name) is None
    ]:
        tied = tied.union(*joining)
    return tied


def normalised_prior(graph: ModelGraph, names: Iterable[str], rng: np.random.Generator) -> PriorMap:
    """A map to the prior of `names` whose weights have a mean of 1."""
    tied = tied_to(graph, graph.with_ancestors(names))
    prior = PriorMap.of(graph, [name for name in graph.free if name in tied], rng)
    return replace(prior, log_mass=log_prior_mass(graph, prior.steps, rng)[0])


def _measured(graph: ModelGraph, names: list[str], rng: np.random.Generator) -> tuple[float, float]:
    counted = _share_inside(graph, names[0], rng) if len(names) == 1 else None
    if found := counted or integrated_prior(graph, names, [], rng):
        return found
    unknown = [name for name in names if exact_log_mass(graph, name) is None]
    raise Unnormalised(
        f"The transform of {', '.join(map(repr, unknown))} cuts off a share of the prior that "
        "cannot be measured. Use pm.Truncated, or identical priors for ordered values."
    )


def _share_inside(
    graph: ModelGraph, name: str, rng: np.random.Generator
) -> tuple[float, float] | None:
    """By counting the distribution's own draws, where enough of them fall in the region."""
    rv, support = graph.free[name], support_of(graph, name)
    # PyTensor draws some multivariate distributions one value at a time.
    univariate = graph.term(name).ndim == rv.ndim
    if not univariate or support.surface or has_point_mass(graph, name):
        return None
    count = _COUNTED_VALUES // max(4, int(np.prod(support.region.shape)))
    try:
        with without_compiler():
            x = pm.draw(change_dist_size(lowered([rv])[0], count, expand=True), random_seed=rng)
    except NotImplementedError:
        return None
    inside = support.region.contains(x, {})
    if inside.sum() < _FEWEST_INSIDE:
        return None
    return float(np.log(inside.mean())), float(np.sqrt((1 - inside.mean()) / inside.sum()))


def integrated_prior(
    graph: ModelGraph, names: list[str], potentials: list[str], rng: np.random.Generator
) -> tuple[float, float] | None:
    """As the evidence of a model with only these priors and Potentials. None if that fails."""
    if not names or any(map(graph.is_discrete, names)):
        return None
    terms = [*graph.prior_terms_of(names), *potentials]
    density = LogDensity(graph, [total(map(graph.term, terms))], names)
    try:
        with single_threaded_blas():
            budget = Budget(_START_BUDGET)
            points = tempered_from_afar(density, budget, rng, SILENT)
            chains = settled_chains(density, points, _CHAIN_DRAWS / 2, budget, rng, SILENT)
            rough = chains.draw((1, _CHAIN_DRAWS), Goal(_CHAIN_DRAWS / 2))
        found = log_integral(density, rough.points[None], _PROPOSAL_DRAWS, "bridge", "auto", rng)
    except (BudgetExhausted, ValueError):
        return None
    if rough.findings.faults or found.faults or not found.mcse < LARGEST_ERROR:
        return None
    return found.value, found.mcse
