"""Compare our log density and gradient with PyMC's `compile_logp` and `compile_dlogp`."""

import warnings
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.compile.mode import Mode
from pytensor.gradient import NullTypeGradError
from pytensor.graph.traversal import ancestors

from pymc_reweight.backends.flags import without_compiler
from pymc_reweight.backends.protocol import OUTSIDE_DOMAIN
from pymc_reweight.backends.wide import SPLIT_WIDE
from pymc_reweight.model.graph import ModelGraph, total
from pymc_reweight.model.support import support_of
from pymc_reweight.model.unconstrained import LogDensity

# PyMC's rewrites without its compiler, which would take seconds for each graph.
INTERPRETED = Mode("vm", "fast_run").excluding("cxx_only", "fusion", "inplace", "BlasOpt")
INTERPRETED = INTERPRETED.register((SPLIT_WIDE, 99))
BULK, TAILS = 5, 5
INVALID_ROW = 2


@dataclass
class Comparison:
    faults: list = field(default_factory=list)
    values: int = 0
    gradients: int = 0
    # Draws where we differ, but where the last digits of the draw change PyMC's answer as much.
    ill_conditioned: int = 0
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
    terms = list(map(graph.term, graph.all_terms))
    density = LogDensity(graph, [total(terms)])
    points = points_for(density, rng, typical)
    single = any(getattr(x, "dtype", "") == "float32" for x in ancestors(terms) if x.owner)
    tolerance = 1e-4 if single else 1e-7
    try:
        pymc = _pymc(model, density, compiled)
        expected, slopes = pymc(points)
    except OverflowError:
        # The interpreter refuses to wrap small integers, and compiled code does wrap them.
        pymc = _pymc(model, density, True)
        expected, slopes = pymc(points)
    found, finite = Comparison(), np.isfinite(expected[:, 0])

    if np.isnan(expected).all():
        # PyMC has a value nowhere, and an error is then our answer too.
        with suppress(*OUTSIDE_DOMAIN):
            found.faults += ["a density where PyMC has none"] * int(
                np.isfinite(density(points)).any()
            )
        found.batched = True
        return found

    def check(what, ours, rows, part):
        theirs = (expected, slopes)[part]
        for row in np.flatnonzero(rows & _differ(ours, theirs, tolerance)):
            nudged = points[row] * (1 + 1e-14 * rng.normal(size=(8, points.shape[1])))
            nudged = np.where(density.coordinates.discrete, points[row], nudged)
            if _differ(pymc(nudged)[part], theirs[row], tolerance).any():
                found.ill_conditioned += 1
            else:
                found.faults.append(f"{what}, row {row}: {ours[row]}, not {theirs[row]}")

    check("density", density(points), True, 0)
    found.values, found.batched = int(finite.sum()), density.is_batched(points)
    if slopes is not None and not density.has_gradient:
        found.faults.append("PyMC has a gradient and we have none")
    elif slopes is not None:
        values, gradients = density.with_gradients(points)
        defined = finite & np.isfinite(slopes).all(axis=1)
        check("density beside the gradient", values, True, 0)
        check("gradient", gradients, defined, 1)
        found.gradients = int(defined.sum())
        found.gradient_batched = density.is_batched(points, with_gradients=True)
    return found


def _differ(ours, theirs, tolerance):
    """By row. Sums are reordered, so they agree to a share of their largest term."""
    size = 10 + np.abs(np.where(np.isfinite(theirs), theirs, 0)).max(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        close = np.abs(ours - theirs) <= tolerance * size
    return ~(close | (~np.isfinite(ours) & ~np.isfinite(theirs))).all(axis=1)


def _pymc(model, density, compiled):
    """PyMC's densities (n, 1) and gradients (n, d) or None, as a function of flat points."""

    @contextmanager
    def quietly():
        settings = nullcontext() if compiled else without_compiler(INTERPRETED)
        with settings, np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            yield

    mode, dlogp = None if compiled else INTERPRETED, None
    with quietly():
        logp = model.compile_logp(mode=mode)
        with suppress(NotImplementedError, NullTypeGradError):
            dlogp = model.compile_dlogp(mode=mode)

    def evaluate(flat):
        columns = list(zip(model.value_vars, density.coordinates.split(flat).values()))
        points = [{v.name: np.array(x[i], v.dtype) for v, x in columns} for i in range(len(flat))]
        width = np.count_nonzero(~density.coordinates.discrete)
        with quietly():
            values = np.array([_or_nan(logp, point, 1) for point in points])
            return values, dlogp and np.array([_or_nan(dlogp, point, width) for point in points])

    return evaluate


def _or_nan(function, point, width):
    try:
        return np.ravel(function(point)).astype(float)
    except (AssertionError, IndexError, np.linalg.LinAlgError, ParameterValueError):
        return np.full(width, np.nan)
