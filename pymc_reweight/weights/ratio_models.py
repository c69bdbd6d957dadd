"""Estimators of target density / draws' density from two samples.

Each takes the draws and the target's samples, tunes itself by cross-validation, and returns a
function (draws, samples, points) -> ratio at the points. Tuning uses at most a few thousand of
each, and no step holds more than a fixed block of kernel values.
"""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist, pdist

from ..arrays import Array, row_blocks
from ..distributions.laws import Samples
from .container import normalise
from .kernel_density import KernelDensity, folds_of, thinned
from .kernels import CubeKernel, ExponentialKernel
from .l2_optimal import pooled_axes, to_unit_cube
from .simplex_qp import SolverOptions, solve
from .sites import Sites
from .solvers import Problem

Ratio = Callable[[Array, Array, Array], Array]
Tuned = tuple[Ratio, dict[str, Any]]

_CENTRES, _FOLDS, _TUNING_SIZE = 100, 5, 4000
_WIDTHS = (0.1, 0.2, 0.35, 0.6, 1.0, 1.7, 3.0)


def _typical_distance(y: Array) -> float:
    distances = pdist(thinned(y, 300))
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0


def _basis(points: Array, centres: Array, width: float) -> Array:
    """Gaussian bumps, and a constant so that equal densities are fitted exactly."""
    bumps = np.exp(-np.minimum(cdist(points, centres, "sqeuclidean") / (2 * width**2), 300))
    return np.column_stack([bumps, np.ones(len(points))])


def _over_blocks(points: Array, function: Callable[[Array], Array]) -> list[Array]:
    return [function(points[rows]) for rows in row_blocks(len(points), _CENTRES)]


def _cross_validated(x: Array, y: Array, score: Callable[..., Array]) -> tuple[float, int]:
    """The width, and the index of any second setting, with the best held-out `score`."""
    x, y = thinned(x, _TUNING_SIZE), thinned(y, _TUNING_SIZE)
    x_fold, y_fold = np.arange(len(x)) % _FOLDS, folds_of(y) % _FOLDS
    widths, totals = _typical_distance(y) * np.array(_WIDTHS), []
    for width in widths:
        scores = []
        for k in np.intersect1d(x_fold, y_fold):
            centres = thinned(y[y_fold != k], _CENTRES)
            at_x, at_y = _basis(x, centres, width), _basis(y, centres, width)
            scores.append(
                score(at_x[x_fold != k], at_y[y_fold != k], at_x[x_fold == k], at_y[y_fold == k])
            )
        totals.append(np.mean(scores, axis=0))
    row, column = np.unravel_index(np.argmax(totals), np.shape(totals))
    return float(widths[row]), int(column)


def least_squares(x: Array, y: Array) -> Tuned:
    """uLSIF (Kanamori, Hido and Sugiyama): ridge regression of the ratio on Gaussian bumps."""
    ridges = 10.0 ** np.arange(-5, 1)

    def coefficients(gram: Array, mean: Array, ridge: float) -> Array:
        return np.linalg.solve(
            gram + ridge * np.diag(np.append(np.ones(len(mean) - 1), 1e-6)), mean
        )

    def score(fit_x: Array, fit_y: Array, test_x: Array, test_y: Array) -> Array:
        gram = fit_x.T @ fit_x / len(fit_x)
        fits = np.transpose([coefficients(gram, fit_y.mean(axis=0), ridge) for ridge in ridges])
        at_x, at_y = np.maximum(test_x @ fits, 0), np.maximum(test_y @ fits, 0)
        return at_y.mean(axis=0) - np.square(at_x).mean(axis=0) / 2

    width, choice = _cross_validated(x, y, score)

    def ratio(x: Array, y: Array, points: Array) -> Array:
        centres = thinned(y, _CENTRES)
        gram = sum(_over_blocks(x, lambda p: (b := _basis(p, centres, width)).T @ b)) / len(x)
        mean = sum(_over_blocks(y, lambda p: _basis(p, centres, width).sum(axis=0))) / len(y)
        fit = coefficients(np.asarray(gram), np.asarray(mean), ridges[choice])
        return np.concatenate(
            _over_blocks(points, lambda p: np.maximum(_basis(p, centres, width) @ fit, 0))
        )

    return ratio, {"bandwidth": width, "ridge": float(ridges[choice])}


def likelihood(x: Array, y: Array) -> Tuned:
    """KLIEP (Sugiyama et al.): the positive sum of bumps that makes the samples most likely."""

    def coefficients(mean: Array, at_y: Array, steps: int) -> Array:
        # Each bump times the draws' density is a mixture component, so this is EM for its shares.
        mean = np.maximum(mean, 1e-4 * at_y.mean(axis=0) + 1e-300)
        components, shares = at_y / mean, np.full(len(mean), 1 / len(mean))
        for _ in range(steps):
            shares *= (1 / (components @ shares)) @ components / len(at_y)
            shares = np.maximum(shares, 1e-30)
        return shares / mean

    def score(fit_x: Array, fit_y: Array, test_x: Array, test_y: Array) -> Array:
        fit = coefficients(fit_x.mean(axis=0), fit_y, 40)
        return np.array([np.log(test_y @ fit).mean() - np.log((test_x @ fit).mean())])

    width, _ = _cross_validated(x, y, score)

    def ratio(x: Array, y: Array, points: Array) -> Array:
        centres = thinned(y, _CENTRES)
        mean = sum(_over_blocks(x, lambda p: _basis(p, centres, width).sum(axis=0))) / len(x)
        fit = coefficients(np.asarray(mean), _basis(thinned(y, 2**15), centres, width), 200)
        return np.concatenate(_over_blocks(points, lambda p: _basis(p, centres, width) @ fit))

    return ratio, {"bandwidth": width}


def density_quotient(x: Array, y: Array) -> Tuned:
    """One kernel density estimate over the other."""
    below, above = KernelDensity.fit(x), KernelDensity.fit(y)

    def ratio(x: Array, y: Array, points: Array) -> Array:
        return normalise(above.logpdf(points) - below.logpdf(points))

    return ratio, {"bandwidth": [below.bandwidth, above.bandwidth]}


def _extended(kernel_on: Callable[[Array], Any], ridge: float) -> Ratio:
    """Ridged kernel matching. Its optimality condition gives the weight of any other point."""

    def ratio(x: Array, y: Array, points: Array) -> Array:
        sites = Sites.of(x)
        kernel, target = kernel_on(sites.points), kernel_on(thinned(y, 2**13))
        problem = Problem(
            kernel, kernel.mean_with(target), target.mean_with(target).mean(), ridge / sites.ties
        )
        fit = solve(problem, sites, SolverOptions(tol=1e-3, progressbar=False), "kmm").values
        if points is x:
            return len(x) * fit
        w, elsewhere = np.bincount(sites.of_draw, fit), kernel_on(points)
        level = (problem.times(w) - problem.linear) @ w
        return (
            len(x)
            * np.maximum(level + elsewhere.mean_with(target) - elsewhere.mean_with(kernel, w), 0)
            / ridge
        )

    return ratio


def _cube_kernel(x: Array, y: Array) -> Callable[[Array], CubeKernel]:
    axes = pooled_axes(x, Samples.of(y))
    return lambda points: CubeKernel(to_unit_cube(points, axes), anchored=False)


def ridged_l2o(x: Array, y: Array) -> Tuned:
    ridge = 3.0 * 0.5 ** min(x.shape[1] - 1, 2)
    return _extended(_cube_kernel(x, y), ridge), {"ridge": ridge}


def mean_matching(x: Array, y: Array) -> Tuned:
    """KMM (Huang et al.), with a ridge in place of their cap on the weights.

    Settings are judged by the L2 distance of the weighted draws to held-out samples.
    """
    few_x, few_y, judge = thinned(x, 400), thinned(y, 2000), _cube_kernel(x, y)
    fold, on_x = folds_of(few_y) % 2, judge(few_x)

    def matcher(width: float, ridge: float) -> Ratio:
        return _extended(lambda p: ExponentialKernel.gaussian(p / width), ridge)

    def loss(setting: tuple[float, float]) -> float:
        total = 0.0
        for k in np.unique(fold):
            w = matcher(*setting)(few_x, few_y[fold == k], few_x) / len(few_x)
            total += w @ (on_x.mean_with(on_x, w) - 2 * on_x.mean_with(judge(few_y[fold != k])))
        return total

    width, ridge = min(
        product(_typical_distance(y) * np.array([0.3, 0.6, 1.2]), [0.03, 0.3, 3.0]), key=loss
    )
    return matcher(width, ridge), {"bandwidth": float(width), "ridge": ridge}
