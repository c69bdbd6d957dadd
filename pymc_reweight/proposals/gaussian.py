"""A Gaussian that differs from a spherical one in a few directions, and its heavy-tailed twin."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_triangular
from scipy.special import gammaln

from ..arrays import Array, Seed, kish_ess, require_choice, require_count
from .base import as_rows, sample_size, weighted_points
from .spectrum import Spectrum, eigenpairs, ell, gap_rank, held_out_variances, stands_out


def require_rank(rank: Any) -> None:
    if isinstance(rank, str):
        require_choice(rank, ["auto", "gap", "full"], "rank")
    else:
        require_count(rank, "rank", 0)


@dataclass(frozen=True, eq=False, repr=False)
class LowRankGaussian:
    """N(mean, S (base I + U diag(variances - base) U') S). A point costs O(d k).

    Attributes:
        mean: Shape (d,).
        directions: U, orthonormal columns of shape (d, k).
        variances: The variance along each direction, shape (k,).
        base: The variance in every other direction.
        scale: The diagonal of S.
        spectrum: After a fit, every sample eigenvalue in order of l, and the noise band.
    """

    mean: Array
    directions: Array
    variances: Array
    base: float = 1.0
    scale: Array | float = 1.0
    spectrum: Spectrum | None = None

    @classmethod
    def standard(cls, dimension: int) -> "LowRankGaussian":
        return cls(np.zeros(dimension), np.zeros((dimension, 0)), np.zeros(0))

    @classmethod
    def fit(
        cls,
        x: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        rank: int | str = "auto",
        project: str = "eigen",
        base: float | str = 1.0,
        standardise: bool = False,
    ) -> "LowRankGaussian":
        """Minimise the Kullback-Leibler divergence from weighted points, at a given rank.

        Args:
            x: Points (n, d). There may be fewer than d.
            weights: Their weights (n,).
            rank: An int; "gap", the largest drop in l; "full"; or "auto", which keeps the
                directions that improve the fit to held-out points, with their held-out variances.
            project: "eigen", or "mean" for the single direction of the mean.
            base: The variance of all other directions, or "fit" to estimate it. Eigenvalues are
                ranked by l(v / base).
            standardise: Divide each column by its sd first, as a posterior needs.
        """
        require_rank(rank)
        require_choice(project, ["eigen", "mean"], "project")
        if base != "fit" and (isinstance(base, str) or not 0 < base < np.inf):
            raise ValueError(f"base must be positive or 'fit', not {base!r}.")
        points, w = weighted_points(x, weights)
        mean, dimension = w @ points, points.shape[1]
        scale = positive_scale(np.sqrt(w @ np.square(points - mean)), mean) if standardise else 1.0
        centred = (points - mean) / scale
        total = max(float(w @ np.square(centred).sum(axis=1)), 1e-300)
        level = total / dimension if base == "fit" else float(base)
        if project == "mean":
            if not mean.any():
                raise ValueError("The mean is zero, so it has no direction.")
            direction = (mean / scale / np.linalg.norm(mean / scale))[:, None]
            variance = w @ np.square(centred @ direction)
            level = _rest(total, variance, dimension, level) if base == "fit" else level
            return cls(mean, direction, variance, level, scale)
        if not isinstance(rank, str) and rank > dimension:
            raise ValueError(f"rank is {rank}, but the points have only {dimension} dimensions.")
        eigenvalues, vectors = eigenpairs(centred, w)
        variances, errors = eigenvalues, None
        if rank == "auto":
            variances, errors = held_out_variances(centred, w, len(eigenvalues))
        for _ in range(5 if base == "fit" else 1):
            order = np.argsort(-ell(variances / level))
            if errors is not None:
                kept = order[stands_out(variances / level, errors, dimension)[order]]
            elif rank == "gap":
                kept = order[: gap_rank(ell(variances / level)[order])]
            else:
                kept = order[: None if rank == "full" else int(rank)]
            level = _rest(total, variances[kept], dimension, level) if base == "fit" else level
        spectrum = Spectrum.of(eigenvalues, level, dimension, kish_ess(w))
        return cls(mean, vectors[:, kept], variances[kept], level, scale, spectrum)

    @classmethod
    def from_gradients(cls, x: Array, gradients: Array, factor: float = 1.0) -> "LowRankGaussian":
        """Minimise the Fisher divergence, given the log density's gradient at each point.

        The fit to a Gaussian then has no sampling noise (Seyboldt, Carlson and Carpenter).
        Variances within `factor` of the base are left at the base.
        """
        count, dimension = x.shape
        mean, slope = x.mean(axis=0), gradients.mean(axis=0)
        spread = positive_scale(x.std(axis=0), mean)
        # A nearly constant gradient, as in a Laplace density, says nothing about the scale.
        scale = np.sqrt(spread / np.maximum(gradients.std(axis=0), 0.5 / spread))
        x, g, basis = (x - mean) / scale, (gradients - slope) * scale, None
        if dimension > min(1.5 * count, 800):
            # Too few points, or too costly, for every direction: use those that a few span.
            step = -(-count // min(200, max(1, dimension // 4), max(25, 2**20 // dimension)))
            x, g = x[::step], g[::step]
            basis = np.linalg.qr(np.vstack([x, g]).T)[0]
            x, g = x @ basis, g @ basis
        ridge = 1e-7 * np.eye(x.shape[1]) * (1 if count > 2 * dimension else 100)
        root = np.linalg.cholesky(g.T @ g / len(g) + ridge + np.diag(np.all(g == 0, axis=0)))
        # The geometric mean of cov(x) and the inverse of cov(g).
        values, vectors = np.linalg.eigh(root.T @ (x.T @ x / len(x) + ridge) @ root)
        root = solve_triangular(root.T, vectors * np.maximum(values, 1e-12) ** 0.25)
        variances, vectors = np.linalg.eigh(root @ root.T)
        variances = np.maximum(variances, 1e-12)
        order = np.argsort(-ell(variances))
        kept = order[np.abs(np.log(variances[order])) > np.log(factor)]
        directions = vectors[:, kept] if basis is None else basis @ vectors[:, kept]
        spectrum = Spectrum(variances[order], 1.0, (1 / factor, factor))
        fit = cls(mean, directions, variances[kept], 1.0, scale, spectrum)
        return replace(fit, mean=mean + fit.colour(fit.colour_transposed(slope[None]))[0])

    @property
    def rank(self) -> int:
        return len(self.variances)

    @property
    def covariance(self) -> Array:
        """The dense (d, d) matrix."""
        return self.colour(self.colour_transposed(np.eye(len(self.mean))))

    def _stretched(self, z: Array, power: float) -> Array:
        z = z if self.base == 1 else z * self.base**power
        stretch = (self.variances / self.base) ** power - 1
        return z + (z @ self.directions * stretch) @ self.directions.T if self.rank else z

    def colour(self, z: Array) -> Array:
        """L z for each row, where L L' is the covariance."""
        return self._stretched(z, 0.5) * self.scale

    def colour_transposed(self, z: Array) -> Array:
        return self._stretched(z * self.scale, 0.5)

    def whiten(self, x: ArrayLike) -> Array:
        return self._stretched((as_rows(x, len(self.mean)) - self.mean) / self.scale, -0.5)

    @property
    def half_log_determinant(self) -> float:
        inner = np.log(self.variances).sum() + (len(self.mean) - self.rank) * np.log(self.base)
        return float(inner / 2 + np.log(np.broadcast_to(self.scale, self.mean.shape)).sum())

    def sample(self, n: int, rng: Seed = None) -> Array:
        """`n` points, shape (n, d)."""
        n = sample_size(n, len(self.mean))
        return self.mean + self.colour(np.random.default_rng(rng).normal(size=(n, len(self.mean))))

    def logpdf(self, x: ArrayLike) -> Array:
        """The log density at points (n, d)."""
        constant = self.half_log_determinant + len(self.mean) * np.log(2 * np.pi) / 2
        return -self._squared_distance(x) / 2 - constant

    def _squared_distance(self, x: ArrayLike) -> Array:
        """The squared length of each whitened point, with one copy of the points."""
        y = as_rows(x, len(self.mean)) - self.mean
        y /= self.scale
        along = np.square(y @ self.directions)
        across = np.einsum("ij,ij->i", y, y) - along.sum(axis=1) if self.rank < y.shape[1] else 0.0
        return along @ (1 / self.variances) + np.maximum(across, 0) / self.base

    def __repr__(self) -> str:
        return f"LowRankGaussian(d={len(self.mean)}, rank={self.rank}, base={self.base:.3g})"


def with_factor(mean: Array, factor: Array) -> LowRankGaussian:
    """The Gaussian whose covariance is factor' factor."""
    scale = np.linalg.norm(factor, axis=0)
    variances, directions = np.linalg.eigh((factor / scale).T @ (factor / scale))
    return LowRankGaussian(mean, directions, np.maximum(variances, 1e-14), 1.0, scale)


def positive_scale(scale: Array | float, centre: Array | float) -> Array:
    """A usable scale where all points share one value."""
    return np.where(scale > 1e-14 * np.abs(centre), scale, 1e-3 * (np.abs(centre) + 1))


def _rest(total: float, kept: Array, dimension: int, otherwise: float) -> float:
    """The mean variance of the directions that are not kept."""
    left = total - kept.sum()
    return (
        left / (dimension - len(kept))
        if len(kept) < dimension and left > 1e-12 * total
        else otherwise
    )


@dataclass(frozen=True, eq=False)
class StudentT:
    """A multivariate t with `df` degrees of freedom, located and scaled as `gaussian`."""

    gaussian: LowRankGaussian
    df: float = 4.0

    def __post_init__(self) -> None:
        if not 0 < self.df < np.inf:
            raise ValueError(f"df must be positive, not {self.df}.")

    def sample(self, n: int, rng: Seed = None) -> Array:
        rng, mean = np.random.default_rng(rng), self.gaussian.mean
        n = sample_size(n, len(mean))
        radius = np.sqrt(self.df / rng.chisquare(self.df, (n, 1)))
        return mean + self.gaussian.colour(radius * rng.normal(size=(n, len(mean))))

    def logpdf(self, x: ArrayLike) -> Array:
        dimension = len(self.gaussian.mean)
        shape = (self.df + dimension) / 2
        constant = gammaln(shape) - gammaln(self.df / 2) - dimension * np.log(np.pi * self.df) / 2
        distance = self.gaussian._squared_distance(x)
        return constant - self.gaussian.half_log_determinant - shape * np.log1p(distance / self.df)
