"""L2-optimal weights (Amaral, Allaire and Willcox).

The weights bring the draws' empirical CDF closest, in L2 on the unit cube, to the target's CDF.
That distance is a kernel distance with kernel prod(1 - max(u, v)). It depends on which corner the
CDF starts from; averaged over all corners, the kernel is proportional to prod(1 - |u - v|).
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array, Seed, as_floats, require_choice, require_finite
from ..distributions.conversion import points_and_law
from ..distributions.laws import Law, Marginal, Samples, marginals_of
from .container import Weights
from .coverage import announced, uncovered_mass
from .kernels import CubeKernel, SumKernel
from .simplex_qp import SolverOptions, require_affordable, solve
from .sites import Sites
from .solvers import Problem
from .unit_cube import Axis, CdfIntegrals


def l2o(
    x: ArrayLike,
    target: Any,
    *,
    kernel: str = "symmetric",
    solver: str = "auto",
    ridge: float = 0.0,
    bounds: ArrayLike | None = None,
    target_weights: ArrayLike | None = None,
    step: str = "away",
    max_draws: int | None = None,
    tol: float = 0.02,
    max_iter: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Weights:
    """Minimise the integral of (F_w - F_target)^2, plus a ridge, over the simplex.

    One dimension without a ridge has a closed form. Otherwise a compiled solver runs in O(n)
    memory, and warns if it stops short of `tol`. Tied draws share their weight.

    Args:
        x: Draws, shape (n,) or (n, d).
        target: A distribution, a list of d independent ones, or samples (m,) or (m, d).
        kernel: "symmetric", or the paper's "anchored", which changes with a column's sign.
        solver: "pairwise", which "auto" takes as the fastest; "frank_wolfe"; or "dai_fletcher".
        ridge: Penalty on sum(w^2), in units of the kernel's mean diagonal. It buys ESS.
        bounds: (lower, upper), or one such row for each column: the box that maps to the unit
            cube. The default is the range of the draws and samples, with heavy tails compressed.
        target_weights: Weights (m,) of the target's samples.
        step: Frank-Wolfe's step: "fixed" at 2 / (k + 2), "exact", or exact with "away" steps.
        max_draws: Keep at most this many draws, by stopping Frank-Wolfe early. "auto" then gives
            those draws their best weights. For when the next step is expensive.
        tol: Stop once the objective is certain to be within this share of its optimum. The bound
            is loose: at the default the true excess is about 0.005%.
        max_iter: A cap on the solver's iterations.
        progressbar: Show progress on long runs.
        random_seed: Seeds the samples that represent a multivariate distribution.

    Returns:
        Weights whose `distance` is the square root of the integral.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> from scipy import stats
        >>> np.asarray(pmr.weights.l2o([0.0, 0.2, 1.0], stats.uniform()))
        array([0.1, 0.5, 0.4])
    """
    options = SolverOptions(solver, tol, max_iter, progressbar, step, max_draws)
    points, law = points_and_law(x, target, np.random.default_rng(random_seed), target_weights)
    axes = None if bounds is None else _axes_within(bounds, points)
    return announced(l2o_weights([(points, law)], options, kernel=kernel, ridge=ridge, axes=axes))


def l2o_weights(
    blocks: list[tuple[Array, Law]],
    options: SolverOptions,
    *,
    kernel: str = "symmetric",
    ridge: float = 0.0,
    axes: list[Axis] | None = None,
) -> Weights:
    """Match each block of columns to its law, and leave the dependence between blocks free."""
    require_choice(kernel, ["symmetric", "anchored"], "kernel")
    if not 0 <= ridge < np.inf:
        raise ValueError(f"ridge must be zero or positive, not {ridge}.")
    x = np.hstack([columns for columns, _ in blocks])
    sites = Sites.of(x)
    if x.shape[1] == 1 and ridge == 0 and options.solver == "auto" and not options.max_draws:
        law = blocks[0][1]
        weights = _closed_form(sites, marginals_of(law)[0], (axes or pooled_axes(x, law))[0])
    else:
        samples = max(len(law.points) if isinstance(law, Samples) else 0 for _, law in blocks)
        require_affordable(len(sites.points), samples if x.shape[1] > len(blocks) else 0)
        splits = np.cumsum([columns.shape[1] for columns, _ in blocks])[:-1]
        kernels, linear, constant = zip(
            *(
                _kernel_terms(points, law, axes or pooled_axes(columns, law), kernel == "anchored")
                for points, (columns, law) in zip(np.hsplit(sites.points, splits), blocks)
            )
        )
        diagonal = np.mean([part.diagonal.mean() for part in kernels])
        problem = Problem(
            SumKernel(kernels), np.sum(linear, axis=0), sum(constant), ridge * diagonal / sites.ties
        )
        weights = solve(problem, sites, options, "l2o", kernel=kernel, ridge=ridge)
        if kernel == "symmetric":
            # The mean over corners is half the kernel in each dimension.
            distance = (weights.distance or 0.0) / np.sqrt(2 ** (x.shape[1] / len(blocks)))
            weights = replace(weights, _distance=lambda: distance)
    return replace(weights, uncovered_mass=max(uncovered_mass(*block) for block in blocks))


def pooled_axes(x: Array, law: Law) -> list[Axis]:
    if isinstance(law, Samples):
        return [Axis.spanning(column) for column in np.vstack([x, law.points]).T]
    # Evenly spaced quantiles stand for a sample of the target as large as the draws.
    count = min(len(x), 2048)
    levels = np.concatenate([[0.5 / len(x), 1 - 0.5 / len(x)], np.arange(0.5, count) / count])
    return [Axis.spanning(np.append(column, part.ppf(levels))) for column, part in zip(x.T, law)]


def to_unit_cube(points: Array, axes: list[Axis]) -> Array:
    return np.column_stack([axis.to_unit(column) for axis, column in zip(axes, points.T)])


def _axes_within(bounds: ArrayLike, x: Array) -> list[Axis]:
    box, dimension = as_floats(bounds, "bounds"), x.shape[1]
    require_finite(box, "bounds")
    if box.shape not in ((2,), (1, 2), (dimension, 2), (2, dimension)):
        raise ValueError(f"bounds must have shape (2,) or ({dimension}, 2), not {box.shape}.")
    # Rows are (lower, upper) pairs. A (lowers, uppers) pair is read only where that cannot hold.
    for reading in (box.reshape(-1, box.shape[-1]), box.T):
        if reading.shape in ((1, 2), (dimension, 2)):
            low, high = np.broadcast_to(reading, (dimension, 2)).T
            if (low < high).all() and (low <= x.min(axis=0)).all() and (x <= high).all():
                return [Axis(*pair) for pair in zip(low, high)]
    raise ValueError(
        f"bounds must be (lower, upper) pairs around the draws, which run from {x.min(axis=0)} "
        f"to {x.max(axis=0)}."
    )


def _closed_form(sites: Sites, marginal: Marginal, axis: Axis) -> Weights:
    """Between neighbours, the best constant for the weighted CDF is the mean of the target's."""
    x = sites.points[:, 0]
    u = axis.to_unit(x)
    integrals = CdfIntegrals.between(u, marginal, axis)
    widths = integrals.below + integrals.above
    inner = np.divide(
        integrals.below[1:-1], widths[1:-1], out=marginal.cdf(x[:-1]).copy(), where=widths[1:-1] > 0
    )
    level = np.concatenate([[0], inner, [1]])
    squared = integrals.of_square - 2 * level @ integrals.below + level**2 @ widths
    return Weights(
        sites.shared(np.diff(level)),
        "l2o",
        {"solver": "closed_form"},
        gap=0.0,
        _distance=lambda: np.sqrt(max(squared, 0.0)),
    )


def _kernel_terms(
    x: Array, law: Law, axes: list[Axis], anchored: bool
) -> tuple[CubeKernel, Array, float]:
    """The kernel, its mean under the target at each draw, and its mean over target pairs."""
    u = to_unit_cube(x, axes)
    kernel = CubeKernel(u, anchored)
    if isinstance(law, Samples) and x.shape[1] > 1:
        target = CubeKernel(to_unit_cube(law.points, axes), anchored)
        pairs = target.mean_with(target, law.weights) @ law.weights
        return kernel, kernel.mean_with(target, law.weights), float(pairs)
    linear, constant = np.ones(len(x)), 1.0
    for column, marginal, axis in zip(u.T, marginals_of(law), axes):
        if axis.low == axis.high:
            continue
        sites, site = np.unique(column, return_inverse=True)
        integrals = CdfIntegrals.between(sites, marginal, axis)
        total, cdf_before = integrals.below.sum(), np.cumsum(integrals.below)[site]
        if anchored:
            linear *= total - cdf_before
            constant *= integrals.of_square
        else:
            linear *= 1 - cdf_before - (integrals.above.sum() - np.cumsum(integrals.above)[site])
            constant *= 1 - 2 * (total - integrals.of_square)
    return kernel, linear, constant
