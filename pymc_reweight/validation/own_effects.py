"""Integrate out the effects that only one group's rows depend on.

Without its rows, such an effect returns to its prior, which no weights on the fit's draws of it can
reach. So the group's likelihood is averaged over that prior, given all other parameters. All groups
are integrated side by side, since none affects another.

The integral is by importance sampling from a Laplace approximation. Where the fit's own draw is one
of the points, the estimate's reciprocal is unbiased, so a poor approximation adds only noise.
"""

from collections.abc import Mapping
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import logsumexp

from ..arrays import Array, row_blocks
from ..model.prior_map import drawn_step
from ..model.support import support_of
from .dependence import NONE
from .ownership import Owned, most_in_a_group, owned_part
from .rows import Rows, possible, summing_matrix

# The evaluations for a curvature grow with the square of the first.
_MOST_EFFECTS, _MOST_VALUES = 6, 64
_FREEDOM, _POINTS_BESIDE_OWN, _FRESH_POINTS = 8.0, 3, 8
_MOST_NEWTON_STEPS, _TRIAL_DRAWS = 6, 50


class OwnEffects:
    """`groups` are those whose effects are integrated out.

    The `stuck` ones have discrete effects that are not, and which weights cannot be trusted with.
    """

    def __init__(self, rows: Rows) -> None:
        self._rows, self._graph = rows, rows.fit.graph
        found = [e for name in self._graph.parents(rows.name) if (e := owned_part(rows, name))]
        discrete = [e for e in found if self._graph.is_discrete(e.name)]
        self._effects: list[Owned] = []
        for effect in sorted(discrete or found, key=lambda e: most_in_a_group([e])):
            if most_in_a_group([*self._effects, effect]) <= (1 if discrete else _MOST_EFFECTS):
                self._effects += [effect] * (len(self._values_of(effect)) <= _MOST_VALUES)
        left = [e.owners for e in discrete if all(e is not kept for kept in self._effects)]
        self.stuck = np.setdiff1d(np.concatenate([[], *left]), [NONE]).astype(int)
        owners = np.concatenate([np.empty(0, int), *(e.owners for e in self._effects)])
        self.groups, places = np.unique(owners[owners >= 0], return_inverse=True)
        # The effects are held as (slot, draw, group). These say where each element goes.
        self._places = pd.Series(places).groupby(places).cumcount().to_numpy(), places
        self._slots = int(self._places[0].max(initial=-1)) + 1

    def elements_of(self, name: str) -> Array:
        """The group that integrates out each element of the variable, or NONE."""
        blank = np.full(int(np.prod(self._graph.shape(name))), NONE)
        return next((e.owners for e in self._effects if e.name == name), blank)

    def from_prior(self, values: dict[str, Array], rng: np.random.Generator) -> dict[str, Array]:
        """New draws of each of these variables given the rest, where it has a generator."""
        steps = {e.name: drawn_step(self._graph, e.name, rng) for e in self._effects}
        count = len(next(iter(values.values())))
        return {name: x[1](np.empty((count, 0)), values)[0] for name, x in steps.items() if x}

    def log_likelihood(
        self, values: Mapping[str, Array], rng: np.random.Generator, are_fitted: bool
    ) -> Array:
        """That of each of `groups` (n, k). Effects that `are_fitted` were drawn given its rows."""
        found = np.empty((count := len(next(iter(values.values()))), len(self.groups)))
        width = max(self._rows.layout.size, len(self.groups) * self._slots**2)
        for block in row_blocks(count * bool(len(self.groups)), width, 2**18):
            some = {name: x[block] for name, x in values.items()}
            with np.errstate(all="ignore"):
                if self._graph.is_discrete(self._effects[0].name):
                    found[block] = self._summed(some)
                else:
                    found[block] = self._integrated(some, rng, are_fitted)
        return found

    def _values_of(self, effect: Owned) -> Array:
        """The whole numbers that the draws span, if it is discrete."""
        if not self._graph.is_discrete(effect.name):
            return np.empty(0)
        x = self._rows.fit.values([effect.name])[effect.name]
        return np.arange(x.min(), x.max() + 1)

    def _summed(self, values: dict[str, Array]) -> Array:
        zeros = np.zeros_like(self._gathered(values))
        numbers = np.unique(np.concatenate([self._values_of(e) for e in self._effects]))
        return np.asarray(logsumexp([self._joint(values, zeros + k) for k in numbers], axis=0))

    def _gathered(self, values: Mapping[str, Array]) -> Array:
        """The effects (slot, draw, group) in unconstrained space, with 0 in the empty slots."""
        parts = [
            support_of(self._graph, e.name).region.forward(values[e.name].astype(float), values)
            for e in self._effects
        ]
        flat = np.hstack(
            [x.reshape(len(x), -1)[:, e.owners >= 0] for x, e in zip(parts, self._effects)]
        )
        points = np.zeros((self._slots, len(flat), len(self.groups)))
        points[self._places[0], :, self._places[1]] = flat.T
        return points

    @cached_property
    def _sums(self) -> list[tuple[Array, Array]]:
        """For each effect, the matrices that add up its prior and its Jacobian by group."""
        count = self._rows.count
        return [
            tuple(summing_matrix(x, count)[self.groups] for x in (e.prior_owners, e.owners))
            for e in self._effects
        ]

    def _joint(self, values: dict[str, Array], points: Array) -> Array:
        """The log density (draw, group) of each group's rows and of its effects at `points`."""
        flat, values, start = points[self._places[0], :, self._places[1]].T, dict(values), 0
        # An empty slot has a standard normal prior, and nothing depends on it.
        is_empty = np.ones((self._slots, 1, len(self.groups)))
        is_empty[self._places[0], :, self._places[1]] = 0
        total = -(is_empty * (np.square(points) + np.log(2 * np.pi))).sum(axis=0) / 2
        for effect, (by_prior, by_element) in zip(self._effects, self._sums):
            name, own = effect.name, effect.owners >= 0
            region, old = support_of(self._graph, name).region, values[name]
            t = region.forward(old.astype(float), values).reshape(len(old), -1).copy()
            t[:, own], start = flat[:, start : start + own.sum()], start + int(own.sum())
            x = region.backward(point := t.reshape(old.shape), values)
            values[name] = x.astype(old.dtype)
            if self._graph.transform(name) is not None:
                slopes = (region.backward(point + 1e-6, values) - x).reshape(len(x), -1) / 1e-6
                total += (by_element @ possible(np.log(np.abs(slopes))).T).T
            prior = possible(self._graph.function(name)(values)[0]).reshape(len(x), -1)
            total += (by_prior @ prior.T).T
        return np.asarray(total + self._rows.log_likelihood(values, self.groups))

    @cached_property
    def _marginals(self) -> tuple[Array, Array]:
        """The median and sd (slot, 1, group) of the fit's draws."""
        fit = self._rows.fit
        x = self._gathered(fit.values(self._graph.free, fit.typical_rows(500)))
        sd = x.std(axis=1, keepdims=True)
        return np.median(x, axis=1, keepdims=True), np.where(sd > 0, sd, 1)

    def _newton_step(
        self, values: dict[str, Array], centre: Array, sd: Array
    ) -> tuple[Array, Array]:
        """The next centre, and a lower factor (slot, slot, draw, group) of the precision."""
        slots, at = range(self._slots), self._joint(values, centre)
        steps = np.eye(self._slots)[..., None, None] * sd
        above, below = (
            np.array([self._joint(values, centre + s * x) for x in steps]) for s in (1, -1)
        )
        curvature = np.zeros((self._slots, *centre.shape))
        curvature[slots, slots] = 2 * at - above - below
        for j, i in combinations(slots, 2):
            both = self._joint(values, centre + steps[i] + steps[j])
            curvature[i, j] = above[i] + above[j] - at - both
        factor = _cholesky(curvature) / sd[:, None]
        move = _solved(factor, _solved(factor, (above - below) / (2 * sd)), transposed=True)
        reach = 4 * self._marginals[1]
        return centre + np.clip(np.nan_to_num(move), -reach, reach), factor

    def _laplace(self, values: dict[str, Array], steps: int) -> tuple[Array, Array, float]:
        """It must not depend on the draws' own effects. Also gives the last step's size in sds."""
        centre, sd = self._marginals
        centre = centre.repeat(len(next(iter(values.values()))), axis=1)
        for _ in range(steps):
            before, (centre, factor) = centre, self._newton_step(values, centre, sd)
            sd = 1 / np.sqrt(np.square(factor).sum(axis=1))
        return centre, factor, float(np.quantile(np.abs(centre - before) / sd, 0.99))

    @cached_property
    def _newton_steps(self) -> int:
        fit = self._rows.fit
        values = fit.values(self._graph.free, fit.typical_rows(_TRIAL_DRAWS))
        enough = (k for k in range(1, _MOST_NEWTON_STEPS) if self._laplace(values, k + 1)[2] < 0.5)
        return next(enough, _MOST_NEWTON_STEPS)

    def _integrated(
        self, values: dict[str, Array], rng: np.random.Generator, are_fitted: bool
    ) -> Array:
        centre, factor, _ = self._laplace(values, self._newton_steps)
        count = _POINTS_BESIDE_OWN if are_fitted else _FRESH_POINTS
        scores = list(rng.standard_t(_FREEDOM, (count, *centre.shape)))
        if are_fitted:
            own = self._gathered(values)
            # The empty slots have no draws yet.
            own = np.where(own == 0, rng.normal(size=own.shape), own)
            scores.append(np.einsum("ijng,ing->jng", factor, own - centre))
        level = np.log(np.diagonal(factor)).sum(axis=-1) + self._slots * stats.t.logpdf(0, _FREEDOM)
        logs = [
            self._joint(values, centre + _solved(factor, z, transposed=True))
            + (_FREEDOM + 1) / 2 * np.log1p(np.square(z) / _FREEDOM).sum(axis=0)
            for z in scores
        ]
        return np.asarray(np.logaddexp.reduce(logs, axis=0) - np.log(len(logs)) - level)


def _cholesky(matrices: Array) -> Array:
    """Of the lower triangles of (k, k, ...). A flat or convex direction gets a small curvature."""
    factor = np.zeros_like(matrices)
    for j in range(len(matrices)):
        rest = np.nan_to_num(matrices[j:, j] - (factor[j:, :j] * factor[j, :j]).sum(axis=1))
        factor[j, j] = np.sqrt(np.clip(rest[0], 0.05, 1e12))
        factor[j + 1 :, j] = np.where(rest[0] > 0.05, rest[1:], 0) / factor[j, j]
    return factor


def _solved(factor: Array, b: Array, transposed: bool = False) -> Array:
    """By substitution, for many small systems at once."""
    x = np.zeros_like(b)
    for i in range(len(b))[:: -1 if transposed else 1]:
        x[i] = (b[i] - ((factor[:, i] if transposed else factor[i]) * x).sum(axis=0)) / factor[i, i]
    return x
