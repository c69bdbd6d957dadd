"""Spikes on no coordinate's line: one that a whole vector shares, or that follows a parent.

Draws from the new prior land in them.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from pymc.pytensorf import compile as compile_draws
from pytensor.graph.traversal import explicit_graph_inputs

from ...arrays import Array
from ...backends.flags import without_compiler
from ...backends.graphs import lowered
from ...model.normalisation import families_in
from ...model.support import support_of
from ...model.unconstrained import Coordinates
from ...proposals.gaussian import LowRankGaussian, StudentT
from ...smc.kernels.base import log_acceptance, metropolis
from ...smc.particles import Evaluator, Particles
from ...smc.population import Population, evenly
from ...smc.regions import MISSED_MASS, Region
from .prior_lines import PriorLines

_DRAWS = 1000
# A prior density this many nats above that at nearly every draw is in a spike.
_ABOVE_THE_DRAWS, _NEARLY_ALL = 2.0, 0.99
_FREEDOM = 8.0
# The lengths of the parents' steps, in their sds.
_STEPS = (0.0, 1.5, 2.5)


def may_hide_spikes(lines: PriorLines) -> bool:
    families = families_in(lines.change.new, lines.name)
    mixed = any("Mixture" in family or "Custom" in family for family in families)
    on_its_lines = lines.is_elementwise and not lines.parents
    by_samples = any(name == lines.name for name, *_ in lines.change.sample_priors)
    return mixed and not (on_its_lines or by_samples or lines.discrete) and lines.change.power == 1


class Redraw(Region):
    """Draws the variable `name` anew: from its prior given its parents, or like its other draws."""

    def __init__(self, name: str, coordinates: Coordinates) -> None:
        self.label, self._name, self._coordinates = f"a spike in {name!r}", name, coordinates
        self._own = coordinates.owners == name
        parents = [n for n in coordinates.graph.parents(name) if n != name]
        self._parents = np.isin(coordinates.owners, parents) & ~coordinates.discrete
        self.held = list(np.flatnonzero(self._own | self._parents))

    @cached_property
    def _draw(self) -> tuple[Callable[..., Array], list[tuple[str, str]]]:
        """The function, and the name and type of each of its inputs."""
        graph = self._coordinates.graph
        with without_compiler():
            (rv,) = lowered(graph.given_parents(self._name))
            parents = [root for root in explicit_graph_inputs([rv]) if root.name in graph.free]
            # A fixed seed: where the search looks must not depend on the caller's.
            return compile_draws(parents, rv, random_seed=0), [(x.name, x.dtype) for x in parents]

    def _from_prior(self, points: Array) -> Array:
        (draw, parents), values = self._draw, self._coordinates.constrained(points)
        rows = ([np.asarray(values[n][k], kind) for n, kind in parents] for k in range(len(points)))
        values[self._name] = np.array([draw(*row) for row in rows], dtype=float)
        found = np.where(self._own, self._coordinates.unconstrained(values), points)
        return np.where(np.isfinite(found).all(axis=1, keepdims=True), found, points)

    def _log_prior(self, points: Array) -> Array:
        graph, values = self._coordinates.graph, self._coordinates.constrained(points)
        region = support_of(graph, self._name).region
        volume = region.log_jacobian(points[:, self._own].reshape(-1, *region.point_shape), values)
        return graph.log_density([self._name])(values)[0] + volume

    def _fit(self, points: Array) -> StudentT:
        fit = LowRankGaussian.fit(points[:, self._own], rank="full", base="fit", standardise=True)
        return StudentT(fit, _FREEDOM)

    def features(self, points: Array) -> list[Array]:
        return [np.maximum(self._log_prior(points), -1e100)]

    def missed_by(
        self, population: Population, evaluate: Evaluator, rng: np.random.Generator
    ) -> str | None:
        before = evenly(population.cloud.points, _DRAWS)
        after, level = self._from_prior(before), np.quantile(self._log_prior(before), _NEARLY_ALL)
        if not (rows := (log_prior := self._log_prior(after)) > level + _ABOVE_THE_DRAWS).any():
            return None
        # The draws' own normalised density fixes the model's constant.
        correction = self._fit(before).logpdf(before[rows][:, self._own]) - log_prior[rows]
        logs = log_acceptance(evaluate(before[rows]), evaluate(after[rows]), correction)
        odds = np.exp(np.minimum(logs, 100)).sum() / len(before)
        if (share := odds / (1 + odds)) <= MISSED_MASS:
            return None
        place = self._coordinates.constrained(after[rows][[logs.argmax()]])[self._name][0]
        where = np.array2string(place, precision=3, threshold=6, separator=", ")
        return (
            f"The draws miss a spike in the new prior of {self._name!r}, as at {where}, that holds "
            f"roughly {share:.0%} of the new posterior."
        )

    def adapt(self, particles: Particles) -> None:
        self._usual = self._fit(particles.points)
        sds = particles.points.std(axis=0) * self._parents
        self._steps = sds / np.sqrt(self._parents.sum() or 1)

    def _log_proposal(self, points: Array) -> Array:
        return np.logaddexp(self._log_prior(points), self._usual.logpdf(points[:, self._own]))

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        # The parents move too, or a particle inside a spike that follows them never could.
        noise = self._steps * rng.normal(size=particles.points.shape)
        points = particles.points + rng.choice(_STEPS, (len(noise), 1)) * noise
        points[:, self._own] = self._usual.sample(len(points), rng)
        if (rows := rng.random(len(points)) < 0.5).any():
            points[rows] = self._from_prior(points[rows])
        with np.errstate(invalid="ignore"):
            correction = self._log_proposal(particles.points) - self._log_proposal(points)
        return metropolis(particles, evaluate(points), correction, rng)[0]
