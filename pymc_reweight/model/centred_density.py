"""A log density whose effects are centred as far as their data warrant.

What the data say of an effect is measured by the density's gradients about a few draws. It belongs
to the likelihood, so it also holds far from those draws, and whether or not they have converged.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array
from ..smc.population import evenly
from ..weights.resampling import systematic_resample
from .centring import Centring, Component
from .effects import LARGEST_BASIS, Effect
from .joint_centring import typical_eigenvectors
from .noise import turned
from .unconstrained import LogDensity
from .vague_centring import at_its_wall, wall_by_gradients

# Each of so many draws is probed in two random directions, both ways.
_PROBED_DRAWS = 16
# Elements whose squared partial correlations add up to this are better seen in another basis.
_COUPLED = 0.25

Density = TypeVar("Density", bound=LogDensity)


def centred_density(
    build: Callable[[Sequence[Effect]], Density],
    effects: Sequence[Effect],
    values: Mapping[str, Array],
    weights: Array,
    budget: float = np.inf,
) -> Density:
    """`build` makes the density for given effects, and `values` are draws with these `weights`.

    It makes at most `budget` evaluations.
    """
    effects = [at_its_wall(effect, values) for effect in effects]
    rows = systematic_resample(weights, _PROBED_DRAWS, np.random.default_rng(0))
    values = {name: x[rows] for name, x in values.items()}
    density = build(effects := with_bases(effects, values))
    walls = {e.name: _wall(density, e, values) for e in effects if e.long_tail}
    bases = _fit(density, values, budget, may_turn=True)
    if bases or any(wall is not None for wall in walls.values()):
        spent = density.evaluations
        effects = [
            e if walls.get(e.name) is None else replace(e, loc=walls[e.name]) for e in effects
        ]
        density = build([replace(e, basis=bases.get(e.name, e.basis)) for e in effects])
        density.evaluations = spent
        _fit(density, values, budget, may_turn=False)
    density.coordinates.evaluations = density.evaluations
    return density


def recentred(density: LogDensity, values: Mapping[str, Array]) -> None:
    """Fit its centrings again, in the bases that they have, at equally weighted `values`."""
    _fit(density, {name: evenly(x, _PROBED_DRAWS) for name, x in values.items()}, np.inf, False)


def with_bases(effects: Sequence[Effect], values: Mapping[str, Array]) -> list[Effect]:
    """Each in the basis that its prior and its noise ask for, at a few draws."""
    found = [
        replace(e, basis=typical_eigenvectors(e, values)) if e.is_joint else e for e in effects
    ]
    return [turned(effect, values) for effect in found]


def _wall(density: LogDensity, effect: Effect, values: Mapping[str, Array]) -> Any:
    coordinates = density.coordinates
    point, own = coordinates.unconstrained(values)[:1], coordinates.owners == effect.name

    def slopes_at(x: Array) -> Array:
        point[0, own] = x.ravel()
        slopes = density.gradients(point)[0, own[~coordinates.discrete]]
        return slopes.reshape(effect.shape)

    return wall_by_gradients(effect, slopes_at) if density.has_gradient else None


def _fit(
    density: LogDensity, values: Mapping[str, Array], budget: float, may_turn: bool
) -> dict[str, Array]:
    """Fit each centring. Gives a basis for the effects whose elements the data tie together."""
    # A fixed seed: the coordinates must not depend on which worker or label asks first.
    coordinates, bases, rng = density.coordinates, {}, np.random.default_rng(0)
    # Children come first, so that a parent sees the data through them.
    for centring in reversed([each for each in coordinates.centrings.values() if each.inputs]):
        effect, usual = centring.effect, coordinates.usual_values(values)
        for part in reversed(centring.components_at(usual[effect.name], values)):
            probe = _Probe(density, centring, part, values)
            left = budget - density.evaluations
            if not density.has_gradient or left < 4 * len(probe.points):
                probe.fit_to_draws()
                continue
            is_coupled = probe.fit_to_gradients(rng) > _COUPLED
            size = effect.shape[0]
            can_turn = len(effect.shape) == 1 and part.scale[0].size == 1 and part.place == (...,)
            if may_turn and is_coupled and can_turn and size <= min(LARGEST_BASIS, left / 4):
                bases[effect.name] = probe.eigenvectors()
    return bases


class _Probe:
    """One component of an effect, while its coordinates are still its standard scores."""

    def __init__(
        self, density: LogDensity, centring: Centring, part: Component, values: Mapping[str, Array]
    ) -> None:
        self._density, self._centring, self._place = density, centring, part.place
        coordinates, effect = density.coordinates, centring.effect
        self.points = coordinates.unconstrained(values)
        self._columns = np.flatnonzero(coordinates.owners == effect.name).reshape(effect.shape)[
            part.place
        ]
        self._among_gradients = (np.cumsum(~coordinates.discrete) - 1)[self._columns]
        self._z, self._scale = np.broadcast_arrays(part.z, part.scale)
        self._loc, self._effects = part.loc, part.loc + part.scale * part.z
        with np.errstate(all="ignore"):
            # Within the spread of the prior, and of the draws.
            self._steps = np.fmin(1, self._effects.std(axis=0) / np.abs(self._scale)) / 2

    def _slopes(self, rows: Array, steps: Array) -> tuple[Array, Array]:
        """Half the fall in the gradient from `-steps` to `steps`, and its mean at the two."""
        points = np.vstack([self.points[rows]] * 2)
        points[:, self._columns] += np.concatenate([steps, -steps])
        gradients = self._density.gradients(points)[:, self._among_gradients]
        above, below = np.split(gradients, 2)
        return (below - above) / 2, (above + below) / 2

    def fit_to_gradients(self, rng: np.random.Generator) -> float:
        """By Hutchinson's estimate of the Hessian's diagonal. Also gives the elements' coupling."""
        rows = np.tile(np.arange(len(self.points)), 2)
        steps = self._steps[rows] * rng.choice([-1, 1], self._steps[rows].shape)
        falls, slopes = self._slopes(rows, steps)
        scale = self._scale[rows]
        with np.errstate(all="ignore"):
            curvatures = falls / steps
            # At a small scale, the prior's own curvature would drown that of the data.
            weights = np.square(np.minimum(scale**2 / np.median(scale**2, axis=0), 1))
            weights /= weights.sum(axis=0)
            precision = np.maximum((weights * (curvatures - 1) / scale**2).sum(axis=0), 0)
            shifts = (slopes + self._z[rows]) / scale + precision * self._effects[rows]
            self._keep(precision, (weights * shifts).sum(axis=0))
            # The two probes of a draw differ only by what the other elements add.
            first, second = np.split(curvatures / (1 + precision * scale**2), 2)
            return float(np.mean(np.square(first - second)) / 2)

    def fit_to_draws(self) -> None:
        """Without gradients, the data are taken to explain whatever the prior does not."""
        with np.errstate(all="ignore"):
            prior = np.median(self._scale, axis=0) ** -2.0
            precision = np.maximum(1 / self._effects.var(axis=0) - prior, 0)
            shift = (prior + precision) * self._effects.mean(axis=0) - prior * self._loc.mean(
                axis=0
            )
        self._keep(precision, shift)

    def _keep(self, precision: Array, shift: Array) -> None:
        usable = np.isfinite(precision + shift) & (precision > 0)
        self._centring.precision[self._place] = np.where(usable, precision, 0)
        self._centring.shift[self._place] = np.where(usable, shift, 0)

    def eigenvectors(self) -> Array:
        """Those of the Hessian at one draw. A prior with one scale is diagonal in any basis."""
        self._keep(*np.zeros((2, len(self._columns))))
        row = np.argsort(np.abs(self._scale[:, 0]))[3 * len(self.points) // 4]
        steps = np.maximum(self._steps[row], 1e-6)
        hessian = self._slopes(np.full(len(steps), row), np.diag(steps))[0] / steps[:, None]
        return np.linalg.eigh(hessian + hessian.T)[1]
