"""Other libraries' distributions as unnamed PyMC distributions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pymc.distributions.transforms import simplex
from pymc.util import UNSET
from pytensor.graph.traversal import ancestors
from scipy.stats import gaussian_kde

from ..arrays import Array, library_of
from ..backends.graphs import beneath_views, has_named_dims, lowered_around
from .black_box import ArrayFunction, custom_distribution
from .extras import from_factory
from .laws import is_discrete, scipy_parameters
from .layout import Layout, is_labelled
from .named_dims import Named, aligned_parameter
from .transforms import interval_transform


@dataclass(frozen=True)
class Prior:
    """A plain distribution, and its transform unless PyMC's default serves.

    Attributes:
        dims: The names of its axes, where it is to be lined up with a variable by name.
    """

    dist: Any
    transform: Any = UNSET
    dims: tuple[str, ...] = ()


def as_prior(target: Any, layout: Layout | None = None, named: Named | None = None) -> Prior | None:
    """`target` as a PyMC distribution, or None if it is not a distribution at all.

    Labelled parameters are lined up with `layout`. `named` are the variables that it may depend on.
    """
    library, named = library_of(target), named or {}
    if isinstance(target, Prior):
        return target
    if library == "pytensor":
        return _from_pytensor(target, named)
    if isinstance(target, tuple) and target and library_of(target[0]) == "pytensor":
        # LKJCholeskyCov.dist returns (chol, corr, stds), all views of one packed variable.
        for variable in ancestors(target[:1]):
            if variable.owner and "LKJCholeskyCov" in type(variable.owner.op).__name__:
                return Prior(variable)
    if hasattr(target, "create_variable"):
        dist, dims = from_factory(target, layout, named)
        return _from_pytensor(dist, named) if has_named_dims(dist) else Prior(dist, dims=dims)
    if library == "preliz":
        return _from_preliz(target)
    if library == "scipy" and not isinstance(target, gaussian_kde):
        return _from_scipy(with_aligned_parameters(target, layout))
    return None


def _from_pytensor(dist: Any, named: Iterable[Any]) -> Prior:
    named = set(named)
    if dist.owner is None or dist in named:
        raise ValueError("it must be an unnamed distribution, such as pm.Normal.dist(0, 1)")
    if not has_named_dims(dist):
        return Prior(dist)
    base, order = beneath_views(lowered_around(dist, named))
    return Prior(base, dims=tuple(dist.type.dims[axis] for axis in np.argsort(order)))


def with_aligned_parameters(target: Any, layout: Layout | None) -> Any:
    """A frozen SciPy distribution, made again if any of its parameters has labels."""
    given = getattr(target, "args", ()), getattr(target, "kwds", {})
    if layout is None or not any(map(is_labelled, [*given[0], *given[1].values()])):
        return target
    names = layout.axis_names
    return target.dist(
        *(aligned_parameter(x, layout, names, names) for x in given[0]),
        **{key: aligned_parameter(x, layout, names, names) for key, x in given[1].items()},
    )


def scratch_model() -> Any:
    """A context that catches the variables that a library or a user's function registers."""
    return pm.Model(model=None)


def _from_preliz(target: Any) -> Prior:
    if not target.is_frozen:
        raise ValueError(f"{target} has no parameters yet")
    if any(map(is_labelled, getattr(target, "params", ()))):
        raise ValueError("PreliZ does not align labelled parameters; use scipy.stats or a Prior")
    try:
        with scratch_model():
            return Prior(target.to_pymc("prior"))
    except (AttributeError, TypeError, ValueError):
        # PreliZ has families that PyMC lacks.
        return _univariate(target, target.logpdf, target.support, target.ppf)


_SCIPY_FAMILIES: dict[str, Callable[..., Any]] = {
    "norm": lambda loc, scale: pm.Normal.dist(loc, scale),
    "t": lambda df, loc, scale: pm.StudentT.dist(df, mu=loc, sigma=scale),
    "cauchy": lambda loc, scale: pm.Cauchy.dist(loc, scale),
    "laplace": lambda loc, scale: pm.Laplace.dist(loc, scale),
    "logistic": lambda loc, scale: pm.Logistic.dist(loc, scale),
    "uniform": lambda loc, scale: pm.Uniform.dist(loc, loc + scale),
}
# PyMC's versions of these start at zero.
_UNSHIFTED_FAMILIES: dict[str, Callable[..., Any]] = {
    "halfnorm": lambda scale: pm.HalfNormal.dist(scale),
    "halfcauchy": lambda scale: pm.HalfCauchy.dist(scale),
    "expon": lambda scale: pm.Exponential.dist(1 / scale),
    "gamma": lambda a, scale: pm.Gamma.dist(a, 1 / scale),
    "invgamma": lambda a, scale: pm.InverseGamma.dist(a, scale),
    "lognorm": lambda s, scale: pm.LogNormal.dist(np.log(scale), s),
}


def _from_scipy(target: Any) -> Prior:
    kind = type(target).__name__
    if kind.endswith("_gen") and hasattr(target, "freeze"):
        if target.numargs:
            raise ValueError(f"freeze scipy.stats.{target.name} by calling it with its parameters")
        target = target.freeze()
    if kind == "multivariate_normal_frozen":
        return Prior(pm.MvNormal.dist(target.mean, cov=target.cov))
    if kind == "multivariate_t_frozen":
        return Prior(pm.MvStudentT.dist(target.df, mu=target.loc, scale=target.shape))
    if kind == "dirichlet_frozen":
        return Prior(pm.Dirichlet.dist(target.alpha), simplex)
    ppf = getattr(target, "ppf", None) or getattr(target, "icdf", None)
    if ppf is None:
        raise ValueError(f"scipy's {kind} is not supported; pass a PyMC distribution or samples")
    if np.isnan(ppf(0.5)).any():
        raise ValueError("its parameters are invalid")
    family = getattr(getattr(target, "dist", None), "name", None)
    if family in _SCIPY_FAMILIES or family in _UNSHIFTED_FAMILIES:
        given = scipy_parameters(target)
        if family in _SCIPY_FAMILIES:
            return Prior(_SCIPY_FAMILIES[family](**given))
        if not given.pop("loc").any():
            return Prior(_UNSHIFTED_FAMILIES[family](**given))
    logpdf = target.logpmf if is_discrete(target) else target.logpdf
    return _univariate(target, logpdf, target.support(), ppf)


def _univariate(target: Any, logpdf: Any, support: Any, ppf: Callable[..., Array]) -> Prior:
    dtype = np.int64 if is_discrete(target) else np.float64
    dist = custom_distribution(
        ArrayFunction(logpdf, 0),
        lambda rng, size: np.asarray(ppf(rng.random(size)), dtype=dtype),
        np.asarray(ppf(0.5), dtype=dtype),
        0,
    )
    return Prior(dist, None if is_discrete(target) else interval_transform(*support))
