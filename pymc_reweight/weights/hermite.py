"""Mehler weights (Rousset, Xu and Zitt, "Reducing variance by reweighting samples").

The weighted draws are smoothed by an Ornstein-Uhlenbeck kernel of variance h, and brought closest
to the standard Gaussian in chi-squared distance. That matches the mean of the k-th Hermite
polynomial with importance (1 - h)^k, so a large h suits smooth functions and a small one suits
steps.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtri

from ..arrays import AllWeightsZero, Array, Seed
from ..distributions.conversion import points_and_law
from ..distributions.laws import Law, Marginal, Samples, marginals_of
from .container import Weights
from .coverage import announced, uncovered_mass
from .kernels import ExponentialKernel, SumKernel
from .resampling import evenly_resampled
from .simplex_qp import SolverOptions, require_affordable, solve
from .sites import Sites
from .solvers import Problem

DEFAULT_RIDGE = 1.0
# The kernel's diagonal grows as exp(z^2 / 2), and a draw this far out would get no weight anyway.
_FARTHEST_SCORE = 6.0


def mehler(
    x: ArrayLike,
    target: Any = None,
    *,
    bandwidth: float | None = None,
    ridge: float = DEFAULT_RIDGE,
    solver: str = "auto",
    target_weights: ArrayLike | None = None,
    tol: float = 0.02,
    max_iter: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Weights:
    """Minimise the Mehler-smoothed chi-squared distance, plus ridge x sum(w^2), over the simplex.

    Any continuous target is matched through its normal scores, and several dimensions through the
    product kernel.

    Args:
        x: Draws, shape (n,) or (n, d).
        target: A continuous distribution, a list of d, or samples. The default is N(0, I).
        bandwidth: The paper's h, between 0 and 1. The default is 0.7 n^(-2 / (d + 4)).
        ridge: The paper's delta. A larger one gives more even weights.
        solver: As in `l2o`. "auto" starts from a low-rank Newton solution.
        target_weights: Weights (m,) of the target's samples.
        tol: As in `l2o`.
        max_iter: A cap on the solver's iterations.
        progressbar: Show progress on long runs.
        random_seed: Seeds the samples that represent a multivariate distribution.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> x = np.random.default_rng(0).normal(size=100)
        >>> bool(abs(np.asarray(pmr.weights.mehler(x)) @ x) < 0.1 * abs(x.mean()))
        True
    """
    target, rng = stats.norm() if target is None else target, np.random.default_rng(random_seed)
    points, law = points_and_law(x, target, rng, target_weights)
    options = SolverOptions(solver, tol, max_iter, progressbar)
    return announced(mehler_weights([(points, law)], options, bandwidth, ridge))


def mehler_weights(
    blocks: list[tuple[Array, Law]], options: SolverOptions, bandwidth: float | None, ridge: float
) -> Weights:
    """Match each block of columns to its law, and leave the dependence between blocks free."""
    count, widths = len(blocks[0][0]), [x.shape[1] for x, _ in blocks]
    require_affordable(count, limit=200_000**2)
    h = 0.7 * count ** (-2 / (max(widths) + 4)) if bandwidth is None else bandwidth
    if not 0 < h < 1 or not 0 <= ridge < np.inf:
        raise ValueError(f"bandwidth must lie in (0, 1) and ridge be >= 0, not {h} and {ridge}.")
    scores = np.hstack([_scores(x, marginals_of(law)) for x, law in blocks])
    inside = (np.abs(scores) < _FARTHEST_SCORE).all(axis=1)
    if not inside.any():
        raise AllWeightsZero("All weights are zero: no draw lies where the target has mass.")
    sites = Sites.of(scores[inside])
    kernels = [_kernel(z, h) for z in np.hsplit(sites.points, np.cumsum(widths)[:-1])]
    linear, constant = np.zeros(len(sites.points)), 0.0
    for kernel, (x, law) in zip(kernels, blocks):
        mean, pairs = np.ones(len(linear)), 1.0
        if isinstance(law, Samples) and x.shape[1] > 1:
            # Dependent columns do not have independent normal scores, so the means are measured.
            other = _kernel(_scores(evenly_resampled(law, 8192), marginals_of(law)), h)
            mean, pairs = kernel.mean_with(other), other.mean_with(other).mean()
        linear, constant = linear + mean, constant + pairs
    problem = Problem(SumKernel(kernels), linear, constant, ridge / sites.ties)
    fit, values = (
        solve(problem, sites, options, "mehler", bandwidth=h, ridge=ridge),
        np.zeros(count),
    )
    values[inside] = fit.values
    return replace(fit, values=values, uncovered_mass=max(uncovered_mass(*b) for b in blocks))


def _scores(x: Array, marginals: list[Marginal]) -> Array:
    columns = []
    for column, marginal in zip(x.T, marginals):
        if marginal.discrete:
            raise ValueError("Mehler weights need a continuous target. Use strata or wasserstein.")
        if marginal.atoms is None:
            columns.append(marginal.normal_scores(column))
        else:
            points, mass = marginal.atoms.points[:, 0], marginal.atoms.weights
            columns.append(ndtri(np.interp(column, points, np.cumsum(mass) - mass / 2, 0, 1)))
    return np.column_stack(columns)


def _kernel(z: Array, bandwidth: float) -> ExponentialKernel:
    """Mehler's kernel at twice the smoothing time, since both arguments are smoothed."""
    rho = 1 - bandwidth
    gap = 1 - rho**2
    offsets = -(rho**2) * np.square(z).sum(axis=1) / (2 * gap) - z.shape[1] * np.log(gap) / 4
    return ExponentialKernel(z * np.sqrt(rho / gap), offsets)
