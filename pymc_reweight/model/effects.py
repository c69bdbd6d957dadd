"""An effect, and the location and scale that each family of prior gives it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import explicit_graph_inputs
from scipy.fft import dct
from scipy.linalg import block_diag

from ..arrays import Array
from ..backends.flags import without_compiler
from ..backends.graphs import beneath_views, lowered
from ..backends.shapes import evaluate_constant
from .graph import ModelGraph
from .support import support_of


def _dirichlet(a: Any) -> tuple[Any, Any]:
    return (pt.log(a) - pt.log(a).mean(axis=-1, keepdims=True))[..., :-1], a[..., :-1] ** -0.5


def _truncated_normal(mu: Any, sigma: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """From the mode and the curvature of the log distance to each bound that it has."""
    loc, scale = 0 * mu, 0 * sigma
    has_lower, has_upper = (bool(np.isfinite(x).all()) for x in evaluate_constant(lower, upper))
    for room, sign in [(mu - lower, 1)] * has_lower + [(upper - mu, -1)] * has_upper:
        log_mode = pt.arcsinh(room / (2 * sigma))
        loc += (sign if has_lower else 1) * (pt.log(sigma) + log_mode)
        scale += (1 + pt.exp(2 * log_mode)) ** -0.5
    # Bounds that only some elements have are left out.
    return (loc, scale) if has_lower or has_upper else (mu, sigma)


# From a family's parameters, its location and scale in unconstrained space. The scale is the
# inverse root of the Fisher information, so that a standardised effect has a mean curvature of 1.
_FAMILIES: dict[str, Callable[..., tuple[Any, Any]]] = {
    "NormalRV": lambda mu, sigma: (mu, sigma),
    "LogNormalRV": lambda mu, sigma: (mu, sigma),
    "SkewNormalRV": lambda mu, sigma, alpha: (mu, sigma),
    "GumbelRV": lambda mu, beta: (mu, beta),
    "LaplaceRV": lambda mu, b: (mu, b),
    "LogisticRV": lambda mu, s: (mu, 3**0.5 * s),
    "CauchyRV": lambda alpha, beta: (alpha, 2**0.5 * beta),
    "StudentTRV": lambda nu, mu, sigma: (mu, sigma * pt.sqrt((nu + 3) / (nu + 1))),
    "ZeroSumNormalRV": lambda sigma, shape: (0 * sigma, sigma),
    "GammaRV": lambda alpha, scale: (pt.log(alpha * scale), alpha**-0.5),
    "InvGammaRV": lambda alpha, beta: (pt.log(beta / alpha), alpha**-0.5),
    "CARRV": lambda mu, w, alpha, tau, _: (mu, (tau * w.sum(axis=-1)) ** -0.5),
    "DirichletRV": _dirichlet,
    "TruncatedNormalRV": _truncated_normal,
    "BetaRV": lambda a, b: (pt.log(a / b), pt.sqrt((a + b + 1) / (a * b))),
}
# An exponential rounds its argument, and a large shape's terms cancel to the square of the scale.
_LEAST_SCALES = dict.fromkeys(["LogNormalRV", "TruncatedNormalRV"], 1e-12)
_LEAST_SCALES |= dict.fromkeys(["GammaRV", "InvGammaRV", "BetaRV", "DirichletRV"], 1e-6)
ZERO = pt.constant(np.float64(0))
_ADDITIVE = {"NormalRV", "LogNormalRV", "SkewNormalRV", "GumbelRV", "LaplaceRV", "LogisticRV"}
_ADDITIVE |= {"CauchyRV", "StudentTRV"}
_MULTIVARIATE = ("MvNormalRV", "MvStudentTRV")
# Each correlated component adds its own steps to the graph.
MOST_COMPONENTS = 6
# A basis is a dense matrix, which every evaluation multiplies by.
LARGEST_BASIS = 1000


class Noise(NamedTuple):
    """Graphs of the data's precision for an effect, and of that times their mean.

    `share` is their sd over their size. With a `coupling`, the precision multiplies that matrix.
    """

    precision: Any
    shift: Any
    share: Any
    coupling: Array | None = None


@dataclass(frozen=True, eq=False)
class Effect:
    """A variable that enters the model as `loc + scale * z`, with z of a fixed law.

    Attributes:
        shape: That of the variable's unconstrained values.
        loc, scale: Graphs of the model's variables.
        unit: If the effect is non-centred, the variable itself is `unit * z`.
        axis: The axis of any correlated components, -1 or -2. `scale` is then a triangular factor.
        basis: A matrix that keeps volumes. `scale` then applies to the last axis in that basis.
        least_scale: Below this, rounding swamps the variable's density even at a `loc` of 0.
        order, gains: In a series, `gains` times its first `order` values adds to `loc`.
        is_joint: `scale` is a covariance of the last axis, which is too long for `axis`.
        noise: What its data say of it, where that can be read from the graph.
        is_cholesky: It is a packed Cholesky factor, whose rows are their own scales.
        long_tail: For rates under a vague prior, the side on which their logs have one: -1 or 1.
    """

    name: str
    shape: tuple[int, ...]
    loc: Any
    scale: Any
    unit: float | None = None
    axis: int | None = None
    basis: Array | None = None
    least_scale: float = 0.0
    order: int = 0
    gains: Any = None
    is_joint: bool = False
    noise: Noise | None = None
    is_cholesky: bool = False
    long_tail: int = 0

    @property
    def is_centred(self) -> bool:
        return self.unit is None

    @property
    def narrows(self) -> bool:
        """Whether it has a funnel in the model's own coordinates."""
        return (self.is_centred and not self.long_tail) or self.noise is not None

    @cached_property
    def dual(self) -> Array:
        """Values times this are their elements in the `basis`."""
        assert self.basis is not None
        is_orthogonal = not self.noise or self.noise.coupling is None
        return self.basis if is_orthogonal else np.linalg.inv(self.basis).T

    @property
    def scale_names(self) -> set[str]:
        return {self.name} if self.is_cholesky else names_in([self.scale, *(self.noise or ())[:1]])

    @property
    def parents(self) -> set[str]:
        return names_in([self.loc, self.scale, self.gains, *(self.noise or ())[:2]])


def law_of(graph: ModelGraph, name: str) -> Effect | None:
    """The variable's own prior, if that is a known family under its usual transform."""
    support = support_of(graph, name)
    with without_compiler():
        rv, order = beneath_views(lowered(graph.given_parents(name))[0])
        if support.region is not support.own or rv.owner is None:
            return None
        family, shape = type(rv.owner.op).__name__, support.region.point_shape
        # A CAR's matrix may be sparse.
        is_dense = not any(hasattr(x.type, "format") for x in rv.owner.inputs)
        if family in _FAMILIES and is_dense and not support.parents:
            loc, scale = (_arranged(x, order) for x in _location_and_scale(rv))
            return Effect(name, shape, loc, scale, least_scale=_LEAST_SCALES.get(family, 0.0))
        if order != tuple(sorted(order)):
            return None
        if family in _MULTIVARIATE:
            return _multivariate(name, shape, *_parameters(rv)[-2:])
        if family == "AutoRegressiveRV":
            return _autoregression(name, shape, rv)
        if family == "RandomWalkRV" and shape[-1] <= LARGEST_BASIS:
            return _random_walk(name, shape, *rv.owner.op.dist_params(rv.owner)[:2])
    return None


def observed_law(graph: ModelGraph, name: str) -> tuple[Any, Any, Any] | None:
    """The graphs of the data, and of their location and scale, if the noise is additive."""
    with without_compiler():
        rv, order = beneath_views(lowered(graph.given_parents(name))[0])
        family = rv.owner and type(rv.owner.op).__name__
        if family not in _ADDITIVE:
            return None
        (y,) = graph.at_values([graph.observed[name]])
        loc, scale = (_arranged(x, order) for x in _location_and_scale(rv))
    return (pt.log(y) if family == "LogNormalRV" else y), loc, scale


def _parameters(rv: Any) -> list[Any]:
    return [pt.cast(x, "float64") for x in rv.owner.op.dist_params(rv.owner)]


def _location_and_scale(rv: Any) -> tuple[Any, Any]:
    return _FAMILIES[type(rv.owner.op).__name__](*_parameters(rv))


def _arranged(x: Any, order: tuple[int, ...]) -> Any:
    return pt.atleast_Nd(x, n=len(order)).transpose(order)


def _multivariate(name: str, shape: tuple[int, ...], mean: Any, covariance: Any) -> Effect | None:
    if shape[-1] <= MOST_COMPONENTS:
        return Effect(name, shape, mean, pt.linalg.cholesky(covariance), axis=-1)
    if shape[-1] > LARGEST_BASIS or len(shape) > 2 or not all(covariance.broadcastable[:-2]):
        return None
    return Effect(name, shape, mean, covariance[(0,) * (covariance.ndim - 2)], is_joint=True)


def _random_walk(name: str, shape: tuple[int, ...], first: Any, steps: Any) -> Effect | None:
    """In the cosine basis, a walk's prior makes each frequency independent of the others."""
    if type(steps.owner.op).__name__ not in _FAMILIES:
        return None
    # PyMC keeps the steps' axis first.
    drift, step, start, spread = (
        pt.moveaxis(pt.atleast_Nd(x, n=len(shape)), 0, -1)
        for x in (*_location_and_scale(steps), *_law_of_first(first))
    )
    if not (drift.broadcastable[-1] and step.broadcastable[-1]):
        return None
    k = np.arange(shape[-1])
    # The first frequency is the walk's mean, which only its first value's prior holds.
    gain = np.append(0, 0.5 / np.sin(np.pi * k[1:] / (2 * len(k))))
    basis = dct(np.eye(len(k)), norm="ortho")
    scale = step * gain + spread * np.sqrt(len(k)) * (k == 0)
    return Effect(name, shape, start + drift * k, scale, basis=basis)


def _law_of_first(first: Any) -> tuple[Any, Any]:
    is_known = type(first.owner.op).__name__ in _FAMILIES
    return _location_and_scale(first) if is_known else (ZERO, ZERO + 1)


def _autoregression(name: str, shape: tuple[int, ...], rv: Any) -> Effect | None:
    """Given its first values, each frequency of the rest has about the sd of its spectrum."""
    op, (rho, sigma, first) = rv.owner.op, rv.owner.op.dist_params(rv.owner)[:3]
    if (size := shape[-1] - (order := op.ar_order)) < 1:
        return None
    rho = pt.atleast_Nd(pt.cast(rho, "float64"), n=len(shape))
    constant, rho = (rho[..., :1], rho[..., 1:]) if op.constant_term else (0 * rho[..., :1], rho)
    means = _conditional_means(pt.concatenate([rho, constant], axis=-1), order, size)
    scale, basis = pt.shape_padright(sigma) * np.ones(size), None
    if size <= LARGEST_BASIS:
        angles = np.pi * np.outer(1 + np.arange(order), np.arange(size)) / size
        response = (1 - pt.dot(rho, np.cos(angles))) ** 2 + pt.dot(rho, np.sin(angles)) ** 2
        # Near a unit root, a short series does not wander as far as its spectrum would allow.
        scale /= pt.sqrt(response + size**-2.0)
        basis = block_diag(np.eye(order), dct(np.eye(size), norm="ortho"))
    loc, scale = (
        pt.concatenate(
            [head + np.zeros((*shape[:-1], order)), tail + np.zeros((*shape[:-1], size))], -1
        )
        for head, tail in zip(_law_of_first(first), (means[..., -1], scale))
    )
    gains = pt.concatenate([0 * means[..., [0] * order, :], means], axis=-2)[..., order - 1 :: -1]
    return Effect(name, shape, loc, scale, basis=basis, gains=gains, order=order)


def _conditional_means(coefficients: Any, order: int, size: int) -> Any:
    """A row for each later value, which acts on the first ones, the latest first, and on a 1."""
    shift = np.eye(order + 1, k=-1)
    shift[-1] = np.eye(order + 1)[-1]
    rows = coefficients[..., None, :]
    step = shift + np.eye(order + 1, 1) * rows
    for _ in range((size - 1).bit_length()):
        rows, step = pt.concatenate([rows, rows @ step], axis=-2), step @ step
    return rows[..., :size, :]


def names_in(graphs: list[Any]) -> set[str]:
    return {x.name for x in explicit_graph_inputs([g for g in graphs if g is not None])}
