"""Find each separate part of a region of standard normal space, by its point nearest the origin.

That is the design point of first-order reliability analysis. Points from a widened law fall in
every part, whatever the units of the function that defines the region. From one of them, the search
takes a tangent plane of the boundary, and aims at the nearest point beyond it. If the region starts
before that point, the search goes on from there (Hasofer, Lind, Rackwitz and Fiessler's iteration).
If it does not, the part has another face, and the next aim lies beyond both (Kelley's cutting
planes). The faces account for the other points beyond them, and the next search starts from one
that is left.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import orth
from scipy.optimize import nnls

from ..arrays import Array
from ..proposals.base import Proposal
from ..proposals.polyhedron import BeyondPlanes
from ..proposals.shell import BeyondSphere
from .ellipsoid import Ellipsoid
from .wide_look import REACH

# Positive inside the region. Only its sign need mean anything.
Margin = Callable[[Array], Array]

_MOST_STEPS, _MOST_DIRECTIONS, _MOST_RETRIED = 10, 12, 500
# So many starts are tried without the known directions, while those are fewer than so many.
_PROJECTED, _MOST_PROJECTED = 60, 16
# A descent ends once it has bisected for this many slopes.
_MOST_SLOPES = 250
# In sds: how well the planes must predict the boundary, and how near a point counts as beyond one.
_TOLERANCE, _SLACK = 0.05, 0.5
# An ellipsoid's far side is sought up to this multiple of the near side's distance. So many draws
# check it, to within this share of its radius.
_FARTHER, _ELLIPSOID_DRAWS, _ELLIPSOID_SLACK = 2.0, 20, 0.005
# The net share of a normal that must point away from the origin before that is paid for.
_OUTWARD = 0.95
# As a share of the line that found it. It is within any band that wide points can meet.
_JUST_INSIDE = 4e-4


@dataclass(frozen=True)
class DesignPoint:
    """The nearest point beyond the planes with unit normals `faces` (k, d), all of which it meets.

    `normals` are those of all the planes that the search took.
    """

    point: Array
    faces: Array
    normals: Array

    @property
    def distance(self) -> float:
        return float(np.linalg.norm(self.point))

    @property
    def axis(self) -> Array:
        return self.point / self.distance

    @property
    def offsets(self) -> Array:
        return self.faces @ self.point

    @property
    def directions(self) -> Array:
        """Orthonormal columns: the axis, then the directions in which the boundary bends."""
        turns = self.normals - np.outer(self.normals @ self.axis, self.axis)
        _, sizes, bends = np.linalg.svd(turns, full_matrices=False)
        return np.column_stack([self.axis, *bends[sizes > 0.05][: _MOST_DIRECTIONS - 1]])

    @property
    def beyond_faces(self) -> list[Proposal]:
        """Proposals for the faces as they are, and as they may be if bisection placed them.

        A single face that bends may go on around the origin, but comes no nearer to it.
        """
        most, directions = self.distance + 2, self.directions
        parts: list[Proposal] = [
            BeyondPlanes(self.faces, self.offsets - slack, most) for slack in (0.01, 0.25)
        ]
        if len(self.faces) == 1 and directions.shape[1] > 1:
            parts.append(BeyondSphere(directions, self.distance - _TOLERANCE))
        return parts

    def accounts_for(self, points: Array) -> Array:
        return np.min(points @ self.faces.T - self.offsets, axis=1) > -_SLACK

    def joined(self, other: "DesignPoint") -> "DesignPoint":
        """The nearer of two points of one part, with all that is known of its boundary."""
        best = other if other.distance < self.distance - _TOLERANCE else self
        return replace(best, normals=np.vstack([self.normals, other.normals]))


@dataclass(frozen=True)
class PointOnEllipsoid(DesignPoint):
    """Nearly the nearest point of an `ellipsoid`, beyond which all is in the region."""

    ellipsoid: Ellipsoid

    @property
    def directions(self) -> Array:
        return self.ellipsoid.tilted.directions

    @property
    def beyond_faces(self) -> list[Proposal]:
        return [self.ellipsoid.tilted, BeyondSphere(self.directions, self.distance - _TOLERANCE)]

    def accounts_for(self, points: Array) -> Array:
        return self.ellipsoid.radii(points) > 1 - _ELLIPSOID_SLACK


class Search:
    """The `starts` are points in the region that no plane accounts for yet.

    `known` holds directions (d, k) in which a part has been found already.
    """

    def __init__(
        self, margin: Margin, starts: Array, known: Array, rng: np.random.Generator
    ) -> None:
        self._margin, self.starts, self._known, self._rng = margin, starts, known, rng
        self._involved, self._rank = np.zeros(starts.shape[1], bool), 0

    def next_design_point(self) -> DesignPoint | None:
        """Search from a start that is near, and owes little to the directions known so far."""
        owed = np.square(self.starts @ self._known).sum(axis=1)
        # Those that are inside with some inputs at their medians owe nothing to those inputs.
        chosen = np.lexsort([owed + 4 * np.square(self.starts).mean(axis=1), self.starts.all(1)])[0]
        start, self.starts = self.starts[chosen], np.delete(self.starts, chosen, axis=0)
        # A line to a point that is barely inside would run along the boundary.
        start = 1.3 * start if self._margin(1.3 * start[None])[0] > 0 else start
        if found := self._descend(start):
            self._known = np.hstack([self._known, found.directions])
            self.starts = self.starts[~found.accounts_for(self.starts)]
        return found

    def look_past(self, found: DesignPoint) -> bool:
        """Take a known part out of the starts that stay inside without it. Say if that led on.

        A curved part leaves many starts that lead back to it. These lead elsewhere, and go first.
        Its inputs go to their medians. If it has most of them, its directions are removed too.
        """
        slopes = np.abs(found.normals).max(axis=0)
        involved = self._involved | (slopes > 0.2 / np.sqrt(len(slopes)))
        # Starts that have inputs at their medians already can gain nothing.
        if self.starts.all(axis=1).any() and self._involved.sum() < involved.sum() < len(involved):
            self._involved, tried = involved, self.starts[:_MOST_RETRIED]
            tried[np.ix_(self._margin(tried * ~involved) > 0, involved)] = 0.0
        return bool(involved.mean() > 0.5) and self._project_starts()

    def _on_ellipsoid(self, point: Array, normal: Array) -> PointOnEllipsoid | None:
        """If the boundary with this `normal` is one, as its far side and a few draws must show.

        The starts behind it then move to just inside, where only other parts are.
        """
        # Its slopes point away from the origin, but for the few that its offset turns.
        outward = normal * point
        if np.count_nonzero(normal) < 2 or outward.sum() < _OUTWARD * np.abs(outward).sum():
            return None
        # At an input's median, the boundary's slope shows nothing of its bend.
        ray = np.where(point == 0, self._rng.normal(size=len(point)), point) * (normal != 0)
        if not (far := self._tangent_along(-ray)):
            return None
        near = (ray, normal) if point[normal != 0].all() else self._tangent_along(ray)
        if not (near and (shape := Ellipsoid.through(*map(np.array, zip(near, far))))):
            return None
        draws = shape.moved(shape.tilted.sample(_MOST_RETRIED, self._rng) * shape.inputs, 1.0)
        if not (self._margin((1 + _ELLIPSOID_SLACK) * draws[:_ELLIPSOID_DRAWS]) > 0).all():
            return None
        behind = self.starts[shape.radii(self.starts) > 1 - _ELLIPSOID_SLACK][:_MOST_RETRIED]
        if len(behind := shape.moved(behind, 1 - 2 * _ELLIPSOID_SLACK)):
            self.starts = np.vstack([behind[self._margin(behind) > 0], self.starts])
        nearest = draws[np.square(draws).sum(axis=1).argmin()]
        faces = shape.normal_at(nearest)[None]
        return PointOnEllipsoid(nearest, faces, faces, shape)

    def _tangent_along(self, ray: Array) -> tuple[Array, Array] | None:
        """Where a multiple of `ray` enters the region, and the normal there."""
        point = self._entry(0 * ray, min(_FARTHER, REACH / np.abs(ray).max()) * ray)
        normal = None if point is None else self._normal_from_values(point, point)
        return None if point is None or normal is None else (point, normal)

    def _project_starts(self) -> bool:
        """Remove the known directions, if there are new ones. Say if any start stays inside."""
        known, tried = orth(self._known, _TOLERANCE), self.starts[:_PROJECTED]
        if not (len(tried) and self._rank < known.shape[1] < min(len(known), _MOST_PROJECTED)):
            return False
        rest, self._rank = tried - tried @ known @ known.T, known.shape[1]
        stays = self._margin(rest) > 0
        tried[stays] = rest[stays]
        return bool(stays.any())

    def _descend(self, inside: Array) -> DesignPoint | None:
        """None unless the boundary proves to be where the planes from the `first` on foretell."""
        normals, offsets, first = np.empty((0, len(inside))), np.empty(0), 0
        outside, slopes = 0 * inside, 0
        point = self._entry(outside, inside)
        while point is not None and len(normals) < _MOST_STEPS and slopes < _MOST_SLOPES:
            inward = inside - outside if outside.any() else point
            if (normal := self._normal_from_values(point, inward)) is None:
                normal, slopes = self._normal_from_signs(point, inward), slopes + len(point)
            elif not len(normals) and (closed := self._on_ellipsoid(point, normal)):
                return closed
            normals, offsets = np.vstack([normals, normal]), np.append(offsets, normal @ point)
            if (corner := _nearest_beyond(normals[first:], offsets[first:])) is None:
                break
            found, outside = DesignPoint(*corner, normals), 0 * inside
            ends = np.outer([-_TOLERANCE, _TOLERANCE], found.axis) + found.point
            if list(self._margin(ends) > 0) == [False, True]:
                return found
            # The points along a long line may step over a thin band.
            if (point := self._entry(outside, 1.5 * found.point)) is None:
                point = self._entry(outside, found.point)
            error = np.inf if point is None else np.linalg.norm(point) - found.distance
            if abs(error) < _TOLERANCE:
                return found
            if point is None:
                point = self._entry(outside := found.point, inside)
            elif error < 0:
                # All that lies beyond such a plane is in the region.
                self.starts = self.starts[~found.accounts_for(self.starts)]
                first, inside = len(normals), found.point
        return None

    def _entry(self, start: Array, end: Array) -> Array | None:
        """The point at which the line from `start` to `end` first enters the region."""
        # Just off both ends: the origin may be singular, and the end has been paid for.
        shares = np.linspace(0.01, 1.001, 9)
        inside = self._margin(start + shares[:, None] * (end - start)) > 0
        if start.any():
            shares, inside = np.append(0.0, shares), np.append(False, inside)
        if not (enters := inside[1:] & ~inside[:-1]).any():
            return None
        for _ in range(7):
            shares = np.linspace(shares[enters.argmax()], shares[enters.argmax() + 1], 5)
            enters = np.append(self._margin(start + shares[1:-1, None] * (end - start)) > 0, True)
        return start + shares[enters.argmax() + 1] * (end - start)

    def _normal_from_values(self, point: Array, inward: Array) -> Array | None:
        """The gradient just inside, where no other part's margin can be the largest.

        Or else just outside, where no other face's margin can be the least.
        """
        for shift in _JUST_INSIDE * np.array([1, -1]):
            centre = point + shift * inward
            values = self._margin(np.array([centre, centre + shift * inward]))
            here, further = np.sign(shift) * values
            # A margin that is flat, or jumps at the boundary, need not slope as the boundary does.
            if 0 < here < further < np.inf and here < 10 * (further - here):
                gradient = self._gradient(centre, values[0])
                if 0 < (size := np.abs(gradient).max()) < np.inf:
                    return gradient / size / np.linalg.norm(gradient / size)
        return None

    def _gradient(self, centre: Array, value: float) -> Array:
        """Up to a factor. One evaluation can show that no input at its median matters."""
        steps, rest = _JUST_INSIDE / 2 * np.eye(len(centre)), centre == 0
        if rest.sum() > 1:
            moved = centre + self._rng.normal(size=rest.sum()) @ steps[rest]
            rest &= self._margin(moved[None])[0] == value
        else:
            rest[:] = False
        gradient = np.zeros(len(centre))
        gradient[~rest] = self._margin(centre + steps[~rest]) - value
        return gradient

    def _normal_from_signs(self, point: Array, inward: Array) -> Array:
        """Bisect for the boundary's slope along each of a set of directions across `inward`."""
        dimension, distance = len(point), np.linalg.norm(inward)
        ray = inward / distance
        if dimension == 1:
            return ray
        # Along random directions all slopes are of one size, which the distance foretells.
        frame = np.column_stack([ray, self._rng.normal(size=(dimension, dimension - 1))])
        across = np.linalg.qr(frame)[0].T[1:]
        usual, step = distance / (4 * np.sqrt(dimension)), 0.03 * np.sqrt(dimension)
        angles = np.zeros(dimension - 1)
        for k in range(7 if dimension <= 30 else 5):
            moves = across + np.outer(usual * np.tan(angles), ray)
            inside = self._margin(point + step * moves) > 0
            angles += np.where(inside, -1, 1) * np.pi / 2 ** (k + 2)
        normal = ray - usual * np.tan(angles) @ across
        return normal / np.linalg.norm(normal)


def _nearest_beyond(normals: Array, offsets: Array) -> tuple[Array, Array] | None:
    """The shortest x with normals x >= offsets, and the normals of the planes that it meets.

    It comes from non-negative least squares. None if there is no such x, or it is the origin.
    """
    system = np.vstack([normals.T, offsets])
    target = np.append(np.zeros(normals.shape[1]), 1.0)
    residual = system @ (pulls := nnls(system, target)[0]) - target
    if residual[-1] > -1e-3 or not pulls.any():
        return None
    return -residual[:-1] / residual[-1], normals[pulls > 0]
