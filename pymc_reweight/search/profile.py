"""Follow a density along one coordinate, with the other parameters on their ridge.

The result is that coordinate's marginal density far beyond the draws, and a way to carry a draw
there. Slopes from a regression on the draws only start the search, since they do not extrapolate.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..smc.cloud import Cloud
from ..smc.particles import Evaluator
from .optimisers import climb, fit_gaussians
from .spreads import DenseSpread, DiagonalSpread, Spread
from .tables import floored

# Above this many parameters, a matrix at each knot costs too much time and memory.
DENSE_DIMENSION = 300
_CENTRE_ROUNDS, _KNOT_ROUNDS = 12, 8
# A factor this ill-conditioned has lost its narrow directions to rounding.
_WORST_CONDITION = 1e13
# A correlation below this changes a coordinate's sd by under 2%.
_TIED = 0.2


@dataclass(frozen=True)
class Path:
    """The `centres` (G, R) of the columns `rest` at rising `positions`, and the scatter there."""

    rest: Array
    positions: Array
    centres: Array
    spread: Spread

    def centre(self, t: Array) -> Array:
        place = np.interp(t, self.positions, np.arange(len(self.positions)))
        left = np.minimum(np.nan_to_num(place).astype(int), max(len(self.positions) - 2, 0))
        right = np.minimum(left + 1, len(self.positions) - 1)
        return self.centres[left] + (place - left)[:, None] * (
            self.centres[right] - self.centres[left]
        )


class Ridge:
    """A scan in progress. `profile` is the log marginal density at each of `path.positions`.

    Where the climb is `unfinished`, the profile is only a lower bound.
    """

    def __init__(self, evaluate: Evaluator, cloud: Cloud, column: int) -> None:
        self._evaluate, self._column, self._reference = evaluate, column, cloud.reference
        others = ~evaluate.discrete & (np.arange(len(cloud.reference)) != column)
        ties, rugged = cloud.correlation_with(column), list(cloud.rugged)
        others[rugged] &= np.abs(ties[rugged]) > _TIED
        self._rest, self._among_gradients = np.flatnonzero(others), others[~evaluate.discrete]
        self.follows = bool(others.any()) and evaluate.has_gradient
        ties = ties[self._rest]
        self._slopes = ties * cloud.scales[self._rest] / cloud.scales[column]
        # One fixed direction, taken both ways, stands for the scatter at each position.
        self._probe: Array = np.random.default_rng(0).choice([-1.0, 1.0], len(self._rest))
        self.origin = cloud.reference[[column]]
        self._knots: dict[float, Array] = {}
        spread = self._spread_of(cloud, ties)
        if isinstance(spread, DiagonalSpread) and len(self._rest):
            # Scales alone would scatter far too widely where the data bind several coordinates.
            self._probe = spread.whiten(self.origin, self._residual(cloud)[None])[0]
        self.path = Path(self._rest, self.origin, cloud.reference[None, self._rest], spread)
        self.profile, self.unfinished = np.empty(0), np.empty(0, dtype=bool)

    def _residual(self, cloud: Cloud) -> Array:
        """How one draw near the origin lies off the ridge. It has the others' true correlations."""
        offsets = cloud.points - cloud.points.mean(axis=0)
        distances = np.abs(cloud.points[:, self._column] - self.origin)
        # The reference itself was chosen for lying close to the ridge.
        offset = offsets[np.where(distances > 0, distances, np.inf).argmin()]
        return offset[self._rest] - offset[self._column] * self._slopes

    def _spread_of(self, cloud: Cloud, ties: Array) -> Spread:
        scales = cloud.scales[self._rest]
        if not 0 < len(scales) <= DENSE_DIMENSION:
            return DiagonalSpread(scales * np.sqrt(np.maximum(1 - ties**2, 1e-6)))
        given = cloud.correlation[np.ix_(self._rest, self._rest)] - np.outer(ties, ties)
        variances, axes = np.linalg.eigh(given)
        factor = scales[:, None] * (axes * np.sqrt(np.maximum(variances, 1e-12)) @ axes.T)
        return DenseSpread(self.origin, factor[None])

    @property
    def can_reshape(self) -> bool:
        return self.follows and isinstance(self.path.spread, DenseSpread)

    def points(self, t: Array, centres: Array) -> Array:
        points = self._reference[None].repeat(len(t), axis=0)
        points[:, self._column], points[:, self._rest] = t, centres
        return points

    def _at(self, t: Array, centres: Array) -> tuple[Array, Array]:
        found = self._evaluate(self.points(t, centres), self.follows)
        if found.gradients is None:
            return found.values[:, 0], np.zeros_like(centres)
        return found.values[:, 0], found.gradients[:, 0, self._among_gradients]

    def _scatter(self, t: Array, centres: Array) -> tuple[Array, Array]:
        """All positions with their centres moved one way, and then the other."""
        offsets = self.path.spread.colour(t, self._probe[None].repeat(len(t), axis=0))
        return np.concatenate([t, t]), np.concatenate([centres + offsets, centres - offsets])

    def _about(self, t: Array, centres: Array) -> tuple[Array, Array]:
        """The estimate of the log marginal density, and its whitened gradient in the centres."""
        if not len(self._rest):
            return self._at(t, centres)
        spread, count = self.path.spread, len(t)
        values, slopes = self._at(*self._scatter(t, centres))
        height = (values[:count] + values[count:]) / 2 + spread.log_volume(t)
        return height, spread.colour_transposed(t, (slopes[:count] + slopes[count:]) / 2)

    def start(self, reshape: bool) -> None:
        """Settle at the draws themselves. Their scatter is too wide if their ridge is curved."""
        if reshape:
            self.reshape(self.origin, _CENTRE_ROUNDS)
        elif len(self._rest):
            peak = self._at(self.origin, self.path.centres)[0] + self.path.spread.log_volume(
                self.origin
            )
            for _ in range(_CENTRE_ROUNDS):
                # A Gaussian scatter costs half a nat in each dimension.
                if self._about(self.origin, self.path.centres)[0] > peak - len(self._rest) - 1:
                    break
                self._probe = self._probe / 2
        self.settle_again()

    def _settled(self, t: Array, floors: Array) -> tuple[Array, Array, Array]:
        path = self.path
        centres = path.centre(t)
        heights, slopes = self._about(t, centres)
        beyond = t - np.clip(t, path.positions[0], path.positions[-1])
        if len(self._rest) and len(rows := np.flatnonzero(beyond)):
            straight = centres[rows] + np.outer(beyond[rows], self._slopes)
            found, found_slopes = self._about(t[rows], straight)
            better = found > heights[rows]
            rows = rows[better]
            centres[rows], heights[rows] = straight[better], found[better]
            slopes[rows] = found_slopes[better]

        def moved(rows: Array, z: Array) -> tuple[Array, Array]:
            return self._about(t[rows], centres[rows] + path.spread.colour(t[rows], z))

        z, heights, unfinished = climb(moved, heights, slopes, floors)
        centres = centres + path.spread.colour(t, z)
        if self._evaluate.shortfall is not None:
            shortfalls = self._evaluate.shortfall_at(self.points(*self._scatter(t, centres)))
            heights = heights + shortfalls.reshape(2, -1).mean(axis=0)
        return centres, floored(heights), unfinished

    def extend(self, t: Array, floors: Array) -> None:
        """Add positions. One whose profile is clearly below its floor gets less work."""
        new, path = ~np.isin(t, self.path.positions), self.path
        if not new.any():
            return
        centres, heights, unfinished = self._settled(t[new], floors[new])
        order = np.argsort(positions := np.append(path.positions, t[new]))
        centres = np.vstack([path.centres, centres])[order]
        self.path = Path(self._rest, positions[order], centres, path.spread)
        self.profile = np.append(self.profile, heights)[order]
        self.unfinished = np.append(self.unfinished, unfinished)[order]

    def settle_again(self, floors: Array | None = None) -> None:
        t = self.path.positions
        centres, self.profile, self.unfinished = self._settled(
            t, np.full(len(t), -np.inf) if floors is None else floors
        )
        self.path = Path(self._rest, t, centres, self.path.spread)

    def reshape(self, knots: Array, rounds: int = _KNOT_ROUNDS) -> None:
        """Fit the scatter at `knots`, which are among the positions. The profile is then stale."""
        path, size = self.path, len(self._rest)
        knots = np.setdiff1d(knots, list(self._knots))
        if not len(knots):
            return
        factors = path.spread.colour(np.repeat(knots, size), np.tile(np.eye(size), (len(knots), 1)))
        centres, factors, bounds = fit_gaussians(
            lambda rows, x: self._at(knots[rows], x),
            path.centre(knots),
            factors.reshape(-1, size, size).mT,
            rounds,
        )
        rows_of_one = factors / np.linalg.norm(factors, axis=2, keepdims=True)
        kept = np.isfinite(bounds) & np.isfinite(rows_of_one).all(axis=(1, 2))
        kept[kept] = np.linalg.cond(rows_of_one[kept]) < _WORST_CONDITION
        if not kept.any():
            return
        self._knots |= dict(zip(knots[kept], factors[kept]))
        placed = path.centres.copy()
        placed[np.searchsorted(path.positions, knots[kept])] = centres[kept]
        order = sorted(self._knots)
        spread = DenseSpread(np.array(order), np.array([self._knots[t] for t in order]))
        self.path = Path(self._rest, path.positions, placed, spread)
