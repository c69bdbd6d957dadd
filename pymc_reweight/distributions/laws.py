"""Targets as the array methods see them: independent marginals, or weighted samples."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr, ndtri

from ..arrays import Array, as_points, as_probabilities, kish_ess, library_of
from .quantiles import solve_scores

# Samples that stand in for a distribution where a method needs points.
STAND_IN_SAMPLES = 2**16


@dataclass(frozen=True)
class Samples:
    """Points (m, d) with weights. `size` is infinite where they represent the law exactly."""

    points: Array
    weights: Array
    size: float

    @classmethod
    def of(cls, points: ArrayLike, weights: ArrayLike | None = None) -> "Samples":
        values = as_points(points, "target")
        mass = as_probabilities(weights, len(values), "target_weights")
        return cls(values[mass > 0], mass[mass > 0], kish_ess(mass))


@dataclass(frozen=True)
class Marginal:
    """A law on the line. `size` is the number of samples behind it, if it is empirical."""

    cdf: Callable[[Array], Array]
    sf: Callable[[Array], Array]
    ppf: Callable[[Array], Array]
    discrete: bool = False
    atoms: Samples | None = None
    from_scores: Callable[[Array], Array] | None = None

    @property
    def size(self) -> float:
        return np.inf if self.atoms is None else self.atoms.size

    @cached_property
    def nodes(self) -> Samples:
        """Rising points and weights that integrate a function against this law."""
        if self.atoms is not None:
            return self.atoms
        edges = np.linspace(-5.5, 5.5, 2049)
        points = self.ppf(ndtr((edges[1:] + edges[:-1]) / 2))
        mass = np.diff(ndtr(edges))
        if self.discrete:
            few = points[-1] - points[0] < STAND_IN_SAMPLES and not (points % 1).any()
            points = np.arange(points[0], points[-1] + 1) if few else np.unique(points)
            mass = np.maximum(np.diff(self.cdf(points), prepend=0), 0)
        keep = np.isfinite(points) & (mass > 0)
        return Samples(points[keep, None], mass[keep] / mass[keep].sum(), np.inf)

    def masses(self, edges: Array) -> Array:
        """Masses of the len(edges) + 1 cells (a, b] that rising `edges` cut the line into."""
        split = int(np.searchsorted(edges, self.ppf(np.array([0.5]))[0]))
        below, above = self.cdf(edges[:split]), self.sf(edges[split:])
        middle = 1 - (below[-1] if len(below) else 0) - (above[0] if len(above) else 0)
        cells = [np.diff(below, prepend=0), np.array([middle]), -np.diff(above, append=0)]
        return np.maximum(np.concatenate(cells), 0)

    def at_scores(self, z: Array) -> Array:
        """The quantiles at standard normal scores `z`."""
        return self.from_scores(z) if self.from_scores else self.ppf(ndtr(np.clip(z, -37, 8)))

    @property
    def has_far_tail(self) -> bool:
        """Whether quantiles still rise past the last probability that 1 - CDF can hold."""
        near, far, farther = self.at_scores(np.array([5.0, 9.0, 12.0]))
        return farther - far > 1e-6 * (far - near) or far - near <= 1e-3 * abs(far)

    def normal_scores(self, x: Array) -> Array:
        below = self.cdf(x)
        return np.where(below < 0.5, ndtri(below), -ndtri(self.sf(x)))


Law: TypeAlias = Samples | list[Marginal]


def empirical_marginal(values: Array, weights: Array, size: float) -> Marginal:
    points, tie = np.unique(values, return_inverse=True)
    mass = np.bincount(tie, weights)
    below = np.concatenate([[0], np.cumsum(mass)])
    above = np.concatenate([np.cumsum(mass[::-1])[::-1], [0]])
    return Marginal(
        lambda x: below[np.searchsorted(points, x, side="right")],
        lambda x: above[np.searchsorted(points, x, side="right")],
        lambda q: points[np.searchsorted(below[1:-1], q - 1e-12)],
        discrete=not (points % 1).any(),
        atoms=Samples(points[:, None], mass, size),
    )


def marginals_of(law: Law) -> list[Marginal]:
    if isinstance(law, list):
        return law
    return [empirical_marginal(column, law.weights, law.size) for column in law.points.T]


def samples_of(law: Law, rng: np.random.Generator, count: int = STAND_IN_SAMPLES) -> Samples:
    """`law` as points; scrambled Sobol points where it is a distribution."""
    if isinstance(law, Samples):
        return law
    uniform = stats.qmc.Sobol(len(law), rng=rng).random_base2(int(np.ceil(np.log2(count))))
    uniform = np.clip(uniform, 1e-12, 1 - 1e-12)
    points = np.column_stack([marginal.ppf(u) for marginal, u in zip(law, uniform.T)])
    size = min(marginal.size for marginal in law)
    return Samples(points, np.full(len(points), 1 / len(points)), size)


def is_pymc(target: Any) -> bool:
    """Whether this is a PyMC distribution, or an object that creates one, such as a `Prior`."""
    return library_of(target) == "pytensor" or hasattr(target, "create_variable")


def is_distribution(target: Any) -> bool:
    return (
        isinstance(target, Marginal)
        or is_pymc(target)
        or hasattr(target, "cdf")
        or hasattr(target, "rvs")
    )


def scipy_law(target: Any, rng: np.random.Generator) -> Law:
    """The law of a distribution that has the methods of SciPy's, as PreliZ's do too."""
    if not getattr(target, "is_frozen", True):
        raise ValueError(f"The target {target} has no parameters yet.")
    if not hasattr(target, "ppf") and not hasattr(target, "icdf"):
        points = np.asarray(target.rvs(STAND_IN_SAMPLES, random_state=rng))
        return Samples.of(points.reshape(STAND_IN_SAMPLES, -1))
    ppf = getattr(target, "ppf", None) or target.icdf
    sf = getattr(target, "sf", None) or getattr(target, "ccdf", lambda x: 1 - target.cdf(x))
    median = np.asarray(ppf(0.5))
    if np.isnan(median).any():
        raise ValueError("The target's parameters are invalid: its median is NaN.")

    def element(function: Callable[[Array], Array], index: int) -> Callable[[Array], Array]:
        def evaluate(x: Array) -> Array:
            if len(x) == 0:
                return np.empty(0)
            values = function(x.reshape(-1, *[1] * median.ndim))
            return np.asarray(values, dtype=float).reshape(len(x), -1)[:, index]

        return evaluate

    isf = getattr(target, "isf", None) or getattr(target, "iccdf", None)

    def from_scores(index: int) -> Callable[[Array], Array]:
        def evaluate(z: Array) -> Array:
            # Each tail from its own side, since a probability near 1 has no digits left.
            x, tail = np.empty(len(z)), ndtr(-np.minimum(np.abs(z), 37))
            x[z <= 0] = element(ppf, index)(tail[z <= 0])
            x[z > 0] = element(isf or (lambda p: ppf(1 - np.maximum(p, 1e-15))), index)(tail[z > 0])
            if (lost := ~np.isfinite(x)).any():
                tails = element(target.cdf, index), element(sf, index)
                x[lost] = solve_scores(*tails, z[lost], is_discrete(target))
            return x

        return evaluate

    return [
        Marginal(
            element(target.cdf, i),
            element(sf, i),
            element(ppf, i),
            discrete=is_discrete(target),
            from_scores=from_scores(i),
        )
        for i in range(median.size)
    ]


def scipy_parameters(target: Any) -> dict[str, Array]:
    """A frozen SciPy distribution's parameters by name, with `loc` and `scale`."""
    names = [*(target.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1, **dict(zip(names, target.args)), **target.kwds}
    return {name: np.asarray(value, dtype=float) for name, value in given.items()}


def is_discrete(target: Any) -> bool:
    """Whether a SciPy or PreliZ distribution lives on separate points."""
    return (
        isinstance(getattr(target, "dist", target), stats.rv_discrete)
        or getattr(target, "kind", None) == "discrete"
        or any(base.__name__ == "DiscreteDistribution" for base in type(target).__mro__)
    )
