"""Spikes on no coordinate's line: one that a whole vector shares, or that follows a parent.

Draws from the new prior land in them. The model's density there, against that at the answer's own
draws, estimates their mass.
"""

from collections.abc import Mapping

import numpy as np
from pymc.pytensorf import compile as compile_draws
from pytensor.graph.traversal import explicit_graph_inputs

from ..arrays import Array
from ..backends.flags import without_compiler
from ..backends.graphs import lowered
from ..model.graph import ModelGraph
from ..model.normalisation import families_in
from ..model.support import support_of
from ..model.unconstrained import Coordinates
from ..moves.lines import MISSED_MASS
from ..moves.particles import BudgetExhausted, Evaluator
from ..proposals.gaussian import LowRankGaussian
from ..reporting import Findings
from .prior_lines import PriorLines

_DRAWS = 1000
# A prior density this many nats above that at every draw is in a spike that they all miss.
_ABOVE_THE_DRAWS = 2.0


def may_hide_spikes(lines: PriorLines) -> bool:
    families = families_in(lines.change.new, lines.name)
    mixed = any("Mixture" in family or "Custom" in family for family in families)
    on_its_lines = lines.is_elementwise and not lines.parents
    by_samples = any(name == lines.name for name, *_ in lines.change.sample_priors)
    return mixed and not (on_its_lines or by_samples or lines.discrete) and lines.change.power == 1


def hidden_spikes(
    names: list[str], coordinates: Coordinates, evaluate: Evaluator, draws: Array
) -> Findings:
    """`draws` (n, D) are the answer's."""
    for name in names:
        try:
            with np.errstate(all="ignore"):
                share, place = _missed_share(name, coordinates, evaluate, draws)
        except (NotImplementedError, BudgetExhausted):
            return Findings(unchecked=(f"Narrow spikes in the new prior of {name!r}.",))
        if share > MISSED_MASS:
            where = np.array2string(place, precision=3, threshold=6, separator=", ")
            fault = (
                f"The draws miss a spike in the new prior of {name!r}, as at {where}, that holds "
                f"roughly {share:.0%} of the new posterior."
            )
            return Findings((fault,))
    return Findings()


def _missed_share(
    name: str, coordinates: Coordinates, evaluate: Evaluator, draws: Array
) -> tuple[float, Array]:
    """The share of the posterior in spikes that the draws miss, and a value within them."""
    prior, own = coordinates.graph.log_density([name]), coordinates.owners == name
    highest = prior(coordinates.constrained(draws))[0].max()
    before = draws[:: -(-len(draws) // _DRAWS)]
    values = coordinates.constrained(before)
    values[name] = _drawn_given_parents(coordinates.graph, name, values)
    after, log_prior = coordinates.unconstrained(values), prior(values)[0]
    rows = (log_prior > highest + _ABOVE_THE_DRAWS) & np.isfinite(after).all(axis=1)
    if not rows.any():
        return 0.0, np.empty(0)
    # A Gaussian stands for the draws' own normalised density, which fixes the model's constant.
    gaussian = LowRankGaussian.fit(draws[:, own], rank="full", base="fit", standardise=True)
    seen = evaluate(before[rows]).values[:, 0] - gaussian.logpdf(before[rows][:, own])
    region = support_of(coordinates.graph, name).region
    log_prior += region.log_jacobian(after[:, own].reshape(-1, *region.point_shape), values)
    logs = evaluate(after[rows]).values[:, 0] - log_prior[rows] - seen
    odds = np.exp(np.minimum(np.nan_to_num(logs, nan=-np.inf), 100)).sum() / len(before)
    return odds / (1 + odds), values[name][rows][np.nanargmax(logs)]


def _drawn_given_parents(graph: ModelGraph, name: str, values: Mapping[str, Array]) -> Array:
    with without_compiler():
        (rv,) = lowered(graph.given_parents(name))
        parents = [root for root in explicit_graph_inputs([rv]) if root.name in graph.free]
        # A fixed seed: where the search looks must not depend on the caller's.
        draw = compile_draws(parents, rv, random_seed=0)
        return np.array(
            [
                draw(*(np.asarray(values[root.name][row], root.dtype) for root in parents))
                for row in range(len(values[name]))
            ],
            dtype=float,
        )
