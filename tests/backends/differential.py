"""Compare our log density and gradient with PyMC's `compile_logp` and `compile_dlogp`."""

import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
from pytensor.compile.mode import Mode
from pytensor.graph.traversal import ancestors

from pymc_reweight.backends.flags import without_compiler
from pymc_reweight.model.graph import ModelGraph, total
from pymc_reweight.model.support import support_of
from pymc_reweight.model.unconstrained import LogDensity

# PyMC's rewrites without its compiler, which would take seconds for each graph.
INTERPRETED = Mode("vm", "fast_run").excluding("cxx_only", "fusion")
BULK, TAILS = 5, 5
INVALID_ROW = 2


@dataclass
class Comparison:
    faults: list = field(default_factory=list)
    values: int = 0
    gradients: int = 0
    # Whether the density, and then its gradient too, ran in NumPy with no loop over draws.
    batched: bool = False
    gradient_batched: bool = False


def points_for(density, rng, typical=None):
    """Draws in the bulk, of which one is invalid, and draws 5 to 40 units out in the tails."""
    owners = density.coordinates.owners
    bulk = rng.normal(0, 0.5, (BULK, len(owners)))
    far = rng.uniform(5, 40, (TAILS, len(owners))) * rng.choice([-1, 1], (TAILS, len(owners)))
    # Some coordinates stay near, or most models would have no density at any of these.
    points = np.vstack([bulk, np.where(rng.random(far.shape) < 0.4, far, bulk)])
    graph, whole = density.coordinates.graph, density.coordinates.discrete
    points[:, whole] = points[:, whole] > 0
    if typical is not None and graph.transform("x") is None:
        # Nothing else would keep x within its support.
        points[: None if whole.any() else BULK, owners == "x"] = np.ravel(typical)
    for name in graph.free:
        if support_of(graph, name).region.is_periodic:
            # PyMC's density repeats for ever, and ours is that of one turn.
            points[:, owners == name] = (points[:, owners == name] + np.pi) % (2 * np.pi) - np.pi
    points[:, owners == "gate"] = 1
    points[INVALID_ROW, owners == "gate"] = -1
    return points


def compare(model, rng, compiled=False, typical=None):
    graph = ModelGraph(model)
    density = LogDensity(graph, [total(map(graph.term, graph.all_terms))])
    points = points_for(density, rng, typical)
    expected, slopes = _pymc(model, density.coordinates.split(points), compiled)
    single = any(getattr(x, "dtype", "") == "float32" for x in ancestors([model.logp()]) if x.owner)
    # Sums are reordered, so they agree to a share of their largest term, not of their result.
    tolerance = 1e-4 if single else 1e-7
    found = Comparison()
    ours = density(points)[:, 0]
    _check(found, "density", ours, expected, tolerance)
    found.values = int(np.isfinite(expected).sum())
    found.batched = density.is_batched(points)
    if slopes is None:
        return found
    if not density.has_gradient:
        found.faults.append("PyMC has a gradient and we have none")
        return found
    ours, gradients = density.with_gradients(points)
    # As in PyMC's NUTS, this value is rewritten twice, and may be finite further out.
    further = np.isfinite(ours[:, 0]) & ~np.isfinite(expected) & (np.arange(len(points)) >= BULK)
    _check(
        found, "density with gradient", np.where(further, -np.inf, ours[:, 0]), expected, tolerance
    )
    for row in np.flatnonzero(np.isfinite(expected) & np.isfinite(slopes).all(axis=1)):
        found.gradients += 1
        size = np.abs(slopes[row]).max() + 1
        if not np.abs(gradients[row, 0] - slopes[row]).max() <= 10 * tolerance * size:
            found.faults.append(f"gradient, row {row}: {gradients[row, 0]}, not {slopes[row]}")
    found.gradient_batched = density.is_batched(points, with_gradients=True)
    return found


def _check(found, what, ours, expected, tolerance):
    expected = np.where(np.isfinite(expected), expected, -np.inf)
    for row in np.flatnonzero(~np.isclose(ours, expected, rtol=tolerance, atol=10 * tolerance)):
        found.faults.append(f"{what}, row {row}: {ours[row]}, not {expected[row]}")


def _pymc(model, parts, compiled):
    points = [
        {var.name: np.asarray(x[i], var.dtype) for var, x in zip(model.value_vars, parts.values())}
        for i in range(BULK + TAILS)
    ]
    mode = None if compiled else INTERPRETED
    settings = nullcontext() if compiled else without_compiler(INTERPRETED)
    with settings, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        logp = model.compile_logp(mode=mode)
        values = np.array([_or_nan(logp, point) for point in points], dtype=float)
        try:
            dlogp = model.compile_dlogp(mode=mode)
        except (NotImplementedError, TypeError):
            return values, None
        return values, np.array(np.broadcast_arrays(*(_or_nan(dlogp, point) for point in points)))


def _or_nan(function, point):
    try:
        return function(point)
    except (ArithmeticError, AssertionError, IndexError, ValueError):
        return np.nan
