"""Jumps to the mirror images of the draws, which no small step may reach.

A likelihood that only sees x^2 has a second mode beyond a lifted bound, and a mixture has one for
each order of its labels.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...arrays import Array
from ...model.graph import ModelGraph
from ...model.labels import Values
from ...model.regression import regression_in
from ...model.support import support_of
from ...model.unconstrained import Coordinates
from ...smc.cloud import APART
from ...smc.kernels.base import log_acceptance, metropolis
from ...smc.particles import Evaluator, Particles
from ...smc.population import Population, evenly
from ...smc.regions import MISSED_MASS, TRIAL_JUMPS, Region
from ..change import Change

# A random map of the variables' values that is as likely as its inverse, and keeps volumes.
Mirror = Callable[[Values, np.random.Generator], Values]


class Symmetry(Region):
    has_modes = True

    def __init__(self, label: str, mirror: Mirror, coordinates: Coordinates) -> None:
        self.label, self._mirror, self._coordinates = label, mirror, coordinates

    def _proposed(self, points: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        coordinates = self._coordinates
        with np.errstate(all="ignore"):
            images = coordinates.unconstrained(self._mirror(coordinates.constrained(points), rng))
        images = np.where(np.isfinite(images).all(axis=1, keepdims=True), images, points)
        return images, coordinates.log_jacobian(points) - coordinates.log_jacobian(images)

    def missed_by(
        self, population: Population, evaluate: Evaluator, rng: np.random.Generator
    ) -> str | None:
        # Chains that jump have extra draws in a rare mode, whose image may matter too.
        drawn = population.visited if population.regions else population.cloud.points
        points = evenly(drawn, TRIAL_JUMPS)
        images, volume = self._proposed(points, rng)
        if not (new := population.cloud.beyond(images).max(axis=1) > APART).any():
            return None
        logs = log_acceptance(evaluate(points[new]), evaluate(images[new]), volume[new])
        # So far from the draws, even a little mass moves a mean.
        if np.exp(np.minimum(logs, 0)).sum() / len(points) < MISSED_MASS / 10:
            return None
        return f"The draws miss a mode of the new posterior, with {self.label}."

    def step(
        self, evaluate: Evaluator, particles: Particles, rng: np.random.Generator, tune: bool
    ) -> Particles:
        images, volume = self._proposed(particles.points, rng)
        return metropolis(particles, evaluate(images), volume, rng)[0]


def mirrors_of(change: Change) -> list[tuple[str, Mirror]]:
    """Those that the change makes worth a look, each with its description."""
    found: list[tuple[str, Mirror]] = []
    if labels := change.labels:
        names = ", ".join(map(repr, labels.axes))
        found.append((f"the labels of {names} swapped", labels.swapped))
    wider = [] if regression_in(change.new) else change.wider
    for name in sorted(set(wider).intersection(change.variables)):
        old, new = support_of(change.fit.graph, name), support_of(change.new, name)
        if change.new.is_discrete(name):
            continue
        if not old.region.is_box and not new.region.order:
            found.append((f"{name!r} in another order", partial(_shuffled, name)))
        if not new.surface and not old.parents:
            bounds = [limit[0] for limit in old.bounds({}) if np.isfinite(limit).all()]
            text = f"{name!r} reflected in its old bound"
            found += [(text, partial(_reflected, name, bound)) for bound in bounds]
    return found


def wraps_of(graph: ModelGraph, names: list[str]) -> Iterator[tuple[str, Mirror]]:
    """A phase with a uniform prior can have a mode that goes on from one bound at the other."""
    for name in names:
        support = support_of(graph, name)
        if support.region.is_box and not (support.parents or graph.is_discrete(name)):
            low, high = (limit[0] for limit in support.bounds({}))
            if np.isfinite(high - low).all():
                yield f"{name!r} at its other bound", partial(_reflected, name, (low + high) / 2)


def _shuffled(name: str, values: Values, rng: np.random.Generator) -> Values:
    return {**values, name: rng.permuted(values[name], axis=-1)}


def _reflected(name: str, bound: Array, values: Values, rng: np.random.Generator) -> Values:
    x = values[name]
    # A fair coin, since a certain swap between equal modes would never mix.
    flipped = rng.random(x.shape) < min(0.5, 2 / x[0].size)
    return {**values, name: np.where(flipped, 2 * bound - x, x)}
