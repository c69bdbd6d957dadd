"""The old and new priors along each changed coordinate. Nothing here evaluates the likelihood.

Draws miss a region only if its old mass is below a few over their ESS. Its new mass is that times
the ratio of the priors there, so where the ratio is modest, nothing new can hide.
"""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.traversal import explicit_graph_inputs
from scipy.special import logsumexp

from ...arrays import Array, kish_ess, row_blocks, working_rows
from ...backends.flags import without_compiler
from ...backends.graphs import lowered, substitute
from ...model.parts import layout_of
from ...model.regions import POINT
from ...model.regression import has_one_mode
from ...model.spikes import may_have_spikes, numbers_in
from ...model.support import support_of
from ...smc.cloud import has_modes, local_width, sorted_quantiles
from ...weights.container import normalise
from ...weights.resampling import systematic_resample
from ..change import Change

# What the fit itself may have missed can grow by this factor, wherever it is.
HARMLESS_RATIO = np.log(2)
# Elsewhere, ratio x (1 + z^2) may reach this share of the ESS: 3% of the mass or of the variance.
_HARMLESS_SHARE = 0.01
# Where the new prior is this many nats lower than at the draws, only a likelihood that would have
# drawn the old fit there too could lift it.
NEGLIGIBLE_PRIOR = 60.0
# The outermost of a thousand draws lie about five nats down. It is the likelihood that falls if the
# prior makes up less than this, and its tail is light if they lie within this many sds.
_PRIOR_FALL, _LIGHT_TAIL = 2.0, 6.0
# The grid reaches this many widths of the draws.
FARTHEST = 1e9
_OFFSETS = np.geomspace(0.3, FARTHEST, 64)
# A pole or spike is most often at zero.
_NEAR_ZERO = np.geomspace(1e-12, 10, 27)
_BULK = np.arange(0.5, 32) / 32
_TAIL = np.geomspace(1e-4, 1e-2, 5)
_PRIOR_LEVELS = np.concatenate([_TAIL, np.arange(0.5, 200) / 200, 1 - _TAIL])
_PRIOR_DRAWS, _MOST_PRIOR_VALUES = 10_000, 2**20
_POSTERIOR_DRAWS = 1000
# Each coordinate of a multivariate prior costs a pass of its own.
MOST_SEPARATE_LINES = 100


class PriorLines:
    """The coordinates of one variable's transform, with all else held at one draw."""

    def __init__(self, change: Change, name: str, weights: Array) -> None:
        """`weights` carry the draws to the new posterior, as far as they can."""
        self.change, self.name, self._weights = change, name, weights
        fit, new = change.fit, change.new
        self.region, self.discrete = support_of(new, name).region, new.is_discrete(name)
        is_changed = name in change.scanned_variables
        self._power = change.power if change.is_of_priors and is_changed else 1
        if not is_changed:
            self._terms = [new.prior_terms_of([name])] * 2
        elif change.is_of_priors:
            self._terms = [
                [term for term in terms if name in (term, *graph.parents(term))]
                for graph, terms in ((new, change.new_terms), (fit.graph, change.old_terms))
            ]
        else:
            self._terms = [new.prior_terms_of([name]), []]
        pair = new.log_density(self._terms[0]), fit.graph.log_density(self._terms[1])
        inputs = {name, *self.region.maps.parents, *pair[0].input_names, *pair[1].input_names}
        self.parents = sorted(inputs - {name})
        # Not `weights > 0`: far from the new prior, all but a few weights round to zero.
        old_weights = normalise(np.where(change.is_allowed, fit.draws.log_ratios, -np.inf))
        values = change.starts(inputs, self._rows(old_weights))
        points = self.region.forward(values[name].astype(float), values)
        points = points.reshape(len(points), -1)
        self.points = points[(usable := np.isfinite(points).all(axis=1))]
        if usable.any():
            row = np.flatnonzero(usable)[len(self.points) // 2]
            self._held = {key: x[[row]] for key, x in values.items()}
            self._point = points[row]

    def _rows(self, weights: Array) -> Array:
        count = working_rows(min(len(weights), _POSTERIOR_DRAWS), int(np.prod(self.region.shape)))
        return systematic_resample(weights, count, np.random.default_rng(0))

    @property
    def size(self) -> int:
        return self.points.shape[1]

    def is_pinned(self, element: int) -> bool:
        """A point null leaves it a plain pseudo-prior, and nothing that depends on it."""
        pinned = self.change.new.pins.get(self.name)
        return pinned is not None and bool(pinned.all() or pinned.flat[element])

    @cached_property
    def labels(self) -> list[str]:
        if self.region.is_box:
            return layout_of(self.change.new, self.name).labels()
        return [f"{self.name} (coordinate {k} of its transform)" for k in range(self.size)]

    @cached_property
    def is_elementwise(self) -> bool:
        graphs, own = (self.change.new, self.change.fit.graph), [self.name]
        return self.region.is_box and all(
            not terms
            or (terms == own and graph.function(*own)(self._held)[0].shape[1:] == self.region.shape)
            for graph, terms in zip(graphs, self._terms)
        )

    def _inputs(self, points: Array) -> dict[str, Array]:
        held = {k: np.broadcast_to(x, (len(points), *x.shape[1:])) for k, x in self._held.items()}
        x = self.region.backward(points.reshape(-1, *self.region.point_shape), held)
        return held | {self.name: np.round(x).astype(np.int64) if self.discrete else x}

    def _points_along(self, element: int, t: Array) -> Array:
        points = np.tile(self._point, (len(t), 1))
        points[:, element] = t
        return points

    def _logs(self, inputs: dict[str, Array]) -> Array:
        """(new, old) log priors (2, n, size) by element, or (2, n, 1) of the whole variable."""
        change, count = self.change, len(inputs[self.name])
        logs = np.zeros((2, count, self.size if self.is_elementwise else 1))
        for side, graph, terms in zip(logs, (change.new, change.fit.graph), self._terms):
            if terms:
                function = (
                    graph.function(*terms) if self.is_elementwise else graph.log_density(terms)
                )
                side += function(inputs)[0].reshape(count, -1)
        logs[0] *= self._power
        return np.where(np.isfinite(logs), logs, -np.inf)

    @cached_property
    def _are_alike(self) -> bool:
        """Whether all elements have one prior and one transform."""
        if self.size == 1 or not self.is_elementwise:
            return False
        points = np.outer(self.points[:3, 0], np.ones(self.size))
        parts = self.values(points), self._jacobians(points), *self._logs(self._inputs(points))
        return all(np.array_equal(x, x[:, :1].repeat(self.size, axis=1)) for x in parts)

    def _jacobians(self, points: Array) -> Array:
        inputs = self._inputs(points) | {POINT: points.reshape(-1, *self.region.point_shape)}
        (terms,) = self.region.log_jacobian_terms(inputs)
        return terms.reshape(len(terms), -1) if terms.any() else 0 * points

    def _side_by_side(self, t: Array) -> Array:
        """Elements that are alike can each take one of `t`, so a long vector costs no more."""
        return np.resize(t, (-(-len(t) // self.size), self.size))

    def logs_along(self, element: int, t: Array) -> Array:
        """(new, old) log densities (2, n) of one coordinate."""
        if self._are_alike:
            jacobian = self._jacobians(points := self._side_by_side(t)).ravel()[: len(t)]
            logs = self._logs(self._inputs(points)).reshape(2, -1)[:, : len(t)]
        elif len(blocks := row_blocks(len(t), self.size)) > 1:
            return np.hstack([self.logs_along(element, t[block]) for block in blocks])
        else:
            inputs = self._inputs(points := self._points_along(element, t))
            # The other elements add a constant, which the tables do not mind.
            jacobian = self.region.log_jacobian(
                points.reshape(-1, *self.region.point_shape), inputs
            )
            logs = self._logs(inputs)[..., element if self.is_elementwise else 0]
        return logs + np.where(np.isfinite(jacobian), jacobian, -np.inf)

    def values_along(self, element: int, t: Array) -> Array:
        """The parameter's own values, where it has a coordinate to itself."""
        if self._are_alike:
            return self.values(self._side_by_side(t)).ravel()[: len(t)]
        if len(blocks := row_blocks(len(t), self.size)) > 1:
            return np.hstack([self.values_along(element, t[block]) for block in blocks])
        return self.values(self._points_along(element, t))[:, element]

    def values(self, points: Array) -> Array:
        if not self.region.is_box or self.discrete:
            return points
        return self._inputs(points)[self.name].reshape(points.shape).astype(float)

    @cached_property
    def width(self) -> Array:
        return np.ones(self.size) if self.discrete else local_width(self.points)

    @cached_property
    def has_modes(self) -> Array:
        return has_modes(self.points) & (not self.discrete)

    @cached_property
    def _bulk(self) -> Array:
        return np.sort(self.points, axis=0)[np.ceil(_BULK * len(self.points)).astype(int) - 1]

    @cached_property
    def grid(self) -> Array:
        """Rising positions (G, size) at every distance from the draws, and in any spike."""
        offsets, near_zero = (np.outer([*x, *-x], self.width) for x in (_OFFSETS, _NEAR_ZERO))
        parts = [self._bulk, self._bulk[len(_BULK) // 2] + offsets, near_zero, self.landmarks]
        grid = np.sort(np.vstack([*parts, *self._prior_quantiles()]), axis=0)
        if self.region.is_periodic:
            return np.clip(grid, -np.pi, np.pi)
        return np.round(grid) if self.discrete else grid

    @cached_property
    def landmarks(self) -> Array:
        """Positions (L, size) at the numbers in hand-written terms, where a spike may be."""
        new = self.change.new
        written = [name for name in self.change.new_terms if name in new.potentials]
        written += [self.name] * self.may_have_spikes
        numbers = numbers_in(new, written)
        if not self.region.is_box or not len(numbers):
            return np.empty((0, self.size))
        x = np.multiply.outer(numbers, np.ones(self.region.shape))
        return self._points_at(x)

    def _points_at(self, x: Array) -> Array:
        parents = {k: np.broadcast_to(v, (len(x), *v.shape[1:])) for k, v in self._held.items()}
        points = self.region.forward(x, parents).reshape(len(x), -1)
        return np.where(np.isfinite(points), points, self._point)

    @cached_property
    def may_have_spikes(self) -> bool:
        # An oblique prior may be narrow along each coordinate, yet that is a ridge and no spike.
        return not self.change.is_oblique and may_have_spikes(self.change.new, self.name)

    def _prior_quantiles(self) -> Iterator[Array]:
        """From draws, since few priors with spikes have a quantile function."""
        if not self.may_have_spikes:
            return
        count = int(np.clip(_MOST_PRIOR_VALUES // self.size, len(_PRIOR_LEVELS), _PRIOR_DRAWS))
        # Without draws, the rest of the grid must do.
        with suppress(NotImplementedError, KeyError, ValueError), without_compiler():
            (rv,) = lowered(self.change.new.given_parents(self.name))
            held = {
                root: pt.specify_shape(self._held[root.name][0].astype(root.dtype), root.type.shape)
                for root in explicit_graph_inputs([rv])
                if root.name in self.change.new.free
            }
            many = change_dist_size(substitute([rv], held)[0], count, expand=True)
            # A fixed seed: where the search looks must not depend on the caller's.
            with np.errstate(all="ignore"):
                x = pm.draw(many, random_seed=0).astype(float)
            yield np.sort(self._points_at(x), axis=0)[(_PRIOR_LEVELS * count).astype(int)]

    def _on_lines(self, grid: Array) -> Array:
        if self.is_elementwise:
            return self._logs(self._inputs(grid))
        lines = [self._points_along(k, t) for k, t in enumerate(grid.T[:MOST_SEPARATE_LINES])]
        logs = np.concatenate([self._logs(self._inputs(points)) for points in lines], axis=2)
        # The coordinates that are left out count as failing.
        left_out = np.zeros((2, len(grid), self.size - len(lines)))
        left_out[1] = -np.inf
        return np.concatenate([logs, left_out], axis=2)

    @cached_property
    def _at_draws(self) -> Array:
        return self._on_lines(self._bulk)

    @cached_property
    def log_mean_ratio(self) -> Array:
        """That of the new prior over the old at the draws, for each coordinate."""
        new, old = self._at_draws
        with np.errstate(all="ignore"):
            # Without the two largest, since a spike that one draw has hit must not excuse itself.
            ratios = np.sort(np.nan_to_num(new - old, nan=-np.inf), axis=0)[:-2]
            return np.asarray(logsumexp(ratios, axis=0) - np.log(len(ratios)))

    def _held_beyond_the_draws(self, values: Array) -> Array | float:
        """What the old log prior may be taken to be at the grid's `values`, or else -inf.

        Where a regression's likelihood ends the draws, it goes on falling faster than any variance
        grows. So it would hide nothing if the old prior rose with the distance from there on.
        """
        if not has_one_mode(self.change.new, self.name):
            return -np.inf
        places = sorted_quantiles(np.sort(self.points, axis=0), np.array([0, 0.16, 0.5, 0.84, 1]))
        drawn, logs = self.values(places), self._on_lines(places)[1]
        reaches = np.abs(drawn[[0, -1]] - drawn[2])
        is_light = reaches < _LIGHT_TAIL * np.ptp(drawn[1:4], axis=0) / 2
        is_held = is_light & (logs[[0, -1]] > logs[2] - _PRIOR_FALL)
        levels = np.where(is_held, logs[[0, -1]] - np.log(reaches), -np.inf)
        held = np.select([self.grid < places[0], self.grid > places[-1]], list(levels), -np.inf)
        return held + np.log(np.clip(np.abs(values - drawn[2]), 1e-300, 1e300))

    def risks(self) -> tuple[Array, Array]:
        """For each coordinate, the nats by which it fails to rule out new mass, or 0 or less.

        Also its largest log ratio beyond the draws, since those of several coordinates add up.
        """
        if not (self.change.is_of_priors and self.change.has_weights):
            return np.ones(self.size), np.zeros(self.size)
        fit, values = self.change.fit, self.values(self.grid)
        inputs = fit.values([self.name, *self.parents], self._rows(self._weights))
        after = self.region.forward(inputs[self.name].astype(float), inputs).reshape(-1, self.size)
        after = self.values(after[np.isfinite(after).all(axis=1)])
        (new, old), at_draws = self._on_lines(self.grid), self._at_draws
        with np.errstate(all="ignore"):
            ratio = new - np.fmax(old, self._held_beyond_the_draws(values)) - self.log_mean_ratio
            squares = np.square((values - after.mean(axis=0)) / after.std(axis=0))
            mass = new + np.log(np.abs(np.gradient(values, axis=0)))
            level = np.median(at_draws[0], axis=0) + np.log(self.values(self.points).std(axis=0))
            ratio = np.where((new > -np.inf) & ~(mass < level - NEGLIGIBLE_PRIOR), ratio, -np.inf)
            ratio = np.where(np.isnan(ratio), np.inf, ratio)
            leverage = np.log1p(np.nan_to_num(squares, posinf=1e300))
        ess = kish_ess(normalise(fit.draws.log_ratios))
        excess = np.minimum(
            ratio - HARMLESS_RATIO, ratio + leverage - np.log(_HARMLESS_SHARE * ess)
        )
        beyond = (self.grid < self.points.min(axis=0)) | (self.grid > self.points.max(axis=0))
        return excess.max(axis=0), np.where(beyond, ratio, -np.inf).max(axis=0)
