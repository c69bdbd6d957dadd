"""Markov jumps into the places that a new prior has opened, which no small step may reach.

A likelihood that only sees x^2 has a second mode beyond a lifted bound, and a mixture has one for
each order of its labels.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..arrays import Array
from ..model.support import support_of
from ..model.unconstrained import Coordinates
from ..moves.bridge import Jump
from ..moves.markov import metropolis
from ..moves.particles import Evaluator, Particles
from .change import Change


def jump_beyond(
    change: Change, coordinates: Coordinates, evaluate: Evaluator, rng: np.random.Generator
) -> Jump | None:
    """A kernel that reflects values through lifted bounds, and shuffles those no longer ordered."""
    proposals: list[tuple[str, Callable[[Array], Array]]] = []
    for name in sorted(set(change.wider).intersection(change.variables)):
        old, new = support_of(change.fit.graph, name), support_of(change.new, name)
        if change.new.is_discrete(name):
            continue
        if not old.region.is_box and not new.region.order:
            proposals.append((name, partial(rng.permuted, axis=-1)))
        if not new.surface and not old.parents:
            bounds = [limit[0] for limit in old.bounds({}) if np.isfinite(limit).all()]
            proposals += [(name, partial(_reflected, bound=bound, rng=rng)) for bound in bounds]

    def jump(particles: Particles) -> Particles:
        for name, propose in proposals:
            values = coordinates.constrained(particles.points)
            points = coordinates.unconstrained({**values, name: propose(values[name])})
            points = np.where(
                np.isfinite(points).all(axis=1, keepdims=True), points, particles.points
            )
            volume = coordinates.log_jacobian(particles.points) - coordinates.log_jacobian(points)
            particles = metropolis(particles, evaluate(points), 1.0, volume, rng)[0]
        return particles

    return jump if proposals else None


def _reflected(x: Array, bound: Array, rng: np.random.Generator) -> Array:
    # A fair coin, since a certain swap between equal modes would never mix.
    flipped = rng.random(x.shape) < min(0.5, 2 / x[0].size)
    return np.where(flipped, 2 * bound - x, x)
