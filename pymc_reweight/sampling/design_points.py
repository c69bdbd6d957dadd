"""Find each separate part of a region of standard normal space, by its point nearest the origin.

That is the design point of first-order reliability analysis. Points from a widened law fall in
every part, whatever the units of the function that defines the region. From one of them, the search
goes to the boundary and follows its tangent planes towards the origin (Hasofer, Lind, Rackwitz and
Fiessler's iteration). The planes account for the other points beyond them, and the next search
starts from one that is left.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from ..arrays import Array

# Positive inside the region. Only its sign need mean anything.
Margin = Callable[[Array], Array]

_MOST_STEPS, _BISECTIONS, _MOST_DIRECTIONS = 5, 5, 3
# In sds: how well a plane must predict the boundary, and how near to it a point counts as beyond.
_TOLERANCE, _SLACK = 0.05, 0.5
# As a share of its distance. It is within any band that is thick enough for wide points to meet.
_JUST_INSIDE = 4e-4


@dataclass(frozen=True)
class DesignPoint:
    """A point just inside the region, and the boundary's unit normals (k, d) on the way to it.

    It `is_nearest` if the search ended where the planes foretold, and did not stall.
    """

    point: Array
    normals: Array
    is_nearest: bool = False

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.point))

    @property
    def axis(self) -> Array:
        return self.point / self.distance

    @property
    def directions(self) -> Array:
        """Orthonormal columns: the axis, then the directions in which the boundary bends."""
        turns = self.normals - np.outer(self.normals @ self.axis, self.axis)
        _, sizes, bends = np.linalg.svd(turns, full_matrices=False)
        return np.column_stack([self.axis, *bends[sizes > 0.05][: _MOST_DIRECTIONS - 1]])

    def joined(self, other: "DesignPoint") -> "DesignPoint":
        """The nearer of two points of one part, with all that is known of its boundary."""
        point = self.point if self.distance <= other.distance else other.point
        return DesignPoint(point, np.vstack([self.normals, other.normals]))


class Search:
    """The `starts` are points in the region that no plane accounts for yet.

    `known` holds directions (d, k) in which a part has been found already.
    """

    def __init__(
        self, margin: Margin, starts: Array, known: Array, rng: np.random.Generator
    ) -> None:
        self._margin, self.starts, self._known, self._rng = margin, starts, known, rng

    def next_design_point(self) -> DesignPoint | None:
        """Search from a start that is near, and owes little to the directions known so far."""
        owed = np.square(self.starts @ self._known).sum(axis=1)
        chosen = (owed + 4 * np.square(self.starts).mean(axis=1)).argmin()
        start, self.starts = self.starts[chosen], np.delete(self.starts, chosen, axis=0)
        if (point := self._entry(start)) is None:
            return None
        found = self._descend(point)
        self._known = np.hstack([self._known, found.directions])
        return found

    def _descend(self, point: Array) -> DesignPoint:
        normals: list[Array] = []
        offsets, best, was_foretold = [], point, False
        while len(normals) < _MOST_STEPS:
            if (normal := self._normal_from_values(point)) is None:
                normal = self._normal_from_signs(point)
            normals.append(normal)
            offsets.append(float(normal @ point))
            if (step := self._step(point, np.array(normals), np.array(offsets))) is None:
                break
            point, was_foretold = step
            has_gained = np.linalg.norm(point) < np.linalg.norm(best) - _TOLERANCE
            best = min(best, point, key=lambda each: each @ each)
            # The first steps may only reach the other faces of a corner.
            if was_foretold or not (has_gained or len(normals) < 3):
                break
        found = DesignPoint(best, np.array(normals), was_foretold)
        for normal, offset in zip([*normals, found.axis], [*offsets, found.distance]):
            # A plane that is nearer than the design point also cuts off much that is outside.
            if offset > found.distance - _TOLERANCE:
                self.starts = self.starts[self.starts @ normal < offset - _SLACK]
        return found

    def _step(self, point: Array, normals: Array, offsets: Array) -> tuple[Array, bool] | None:
        """The next boundary point, and whether it is where the tangent planes said it would be."""
        distance, foot = np.linalg.norm(point), max(offsets[-1], 1.0) * normals[-1]
        corner = _nearest_beyond(normals, np.maximum(offsets, 1.0))
        aims = [foot] if corner is None or np.allclose(corner, foot) else [foot, corner]
        for aim in (*aims, point + 0.6 * (aims[-1] - point)):
            length = np.linalg.norm(aim)
            found = self._entry(min(1.5, (distance + _TOLERANCE) / length) * aim)
            # The points along that line may have stepped over a thin band.
            found = self._entry(aim) if found is None else found
            if found is not None:
                is_whole = any(aim is each for each in aims)
                return found, is_whole and bool(abs(np.linalg.norm(found) - length) < _TOLERANCE)
        found = self._entry(1.5 * (point + 0.25 * (aims[-1] - point)))
        return None if found is None else (found, False)

    def _entry(self, end: Array) -> Array | None:
        """The point at which the line from the origin to `end` first enters the region."""
        # Just off both ends: the origin may be singular, and the end has been paid for.
        shares = np.linspace(0.01, 1.001, 9)
        inside = self._margin(shares[:, None] * end) > 0
        if not (enters := inside[1:] & ~inside[:-1]).any():
            return None
        for _ in range(5):
            shares = np.linspace(shares[enters.argmax()], shares[enters.argmax() + 1], 5)
            enters = np.append(self._margin(shares[1:-1, None] * end) > 0, True)
        return shares[enters.argmax() + 1] * end

    def _normal_from_values(self, point: Array) -> Array | None:
        """The gradient just inside the region, where no other part's margin can be the largest."""
        centre, step = (1 + _JUST_INSIDE) * point, _JUST_INSIDE / 2
        here, further = self._margin(np.array([centre, (1 + 2 * _JUST_INSIDE) * point]))
        # A margin that is flat, or jumps at the boundary, need not slope as the boundary does.
        if not (0 < here < further < np.inf and here < 10 * (further - here)):
            return None
        gradient = self._margin(centre + step * np.eye(len(point))) - here
        size = np.abs(gradient).max()
        return gradient / size / np.linalg.norm(gradient / size) if 0 < size < np.inf else None

    def _normal_from_signs(self, point: Array) -> Array:
        """Bisect for the boundary's slope along each of a set of directions across the ray."""
        dimension, distance = len(point), np.linalg.norm(point)
        ray = point / distance
        if dimension == 1:
            return ray
        # Along random directions all slopes are of one size, which the distance foretells.
        frame = np.column_stack([ray, self._rng.normal(size=(dimension, dimension - 1))])
        across = np.linalg.qr(frame)[0].T[1:]
        usual, step = distance / (4 * np.sqrt(dimension)), 0.1 * np.sqrt(dimension)
        angles = np.zeros(dimension - 1)
        for k in range(_BISECTIONS):
            moves = across + np.outer(usual * np.tan(angles), ray)
            inside = self._margin(point + step * moves) > 0
            angles += np.where(inside, -1, 1) * np.pi / 2 ** (k + 2)
        normal = ray - usual * np.tan(angles) @ across
        return normal / np.linalg.norm(normal)


def _nearest_beyond(normals: Array, offsets: Array) -> Array | None:
    """The shortest x with normals x >= offsets, if there is one, by non-negative least squares."""
    system = np.vstack([normals.T, offsets])
    target = np.append(np.zeros(normals.shape[1]), 1.0)
    residual = system @ nnls(system, target)[0] - target
    return -residual[:-1] / residual[-1] if residual[-1] < -1e-6 else None
