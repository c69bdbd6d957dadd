"""A prior's worth in observations.

This is the expected local information ratio of Neuenschwander, Weber, Schmidli and O'Hagan: the
mean, under the prior, of its curvature over the Fisher information of one observation. Both are
taken on the scale on which the variable has no bounds. That gives the conjugate value, such as
a + b, also for a flat Beta and for shapes below 1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ...arrays import Array, row_blocks, working_rows
from ...backends.chooser import BatchedFunction
from ...backends.graphs import beneath_views, lowered
from ...checks.provenance import has_fitted_data
from ...model.fit import Fit
from ...model.normalisation import families_in
from ...model.parts import Part
from ...model.prior_map import prior_draws
from ...model.support import support_of
from ...model.usable import family_of
from ...weights.container import normalise


def _normal(mu: Array, sd: Array, d_mu: Array, d_sd: Array) -> Array:
    return (d_mu**2 + 2 * d_sd**2) / sd**2


def _student(nu: Array, mu: Array, sd: Array, d_nu: Array, d_mu: Array, d_sd: Array) -> Array:
    found = ((nu + 1) * d_mu**2 + 2 * nu * d_sd**2) / ((nu + 3) * sd**2)
    return np.where(d_nu == 0, found, np.nan)


def _gamma(shape: Array, scale: Array, d_shape: Array, d_scale: Array) -> Array:
    d_log = d_scale / scale
    return special.polygamma(1, shape) * d_shape**2 + 2 * d_shape * d_log + shape * d_log**2


# From a likelihood's parameters and their slopes, the Fisher information of one row.
_INFORMATION: dict[str, Callable[..., Array]] = {
    "NormalRV": _normal,
    "LogNormalRV": _normal,
    "StudentTRV": _student,
    "GammaRV": _gamma,
    "BernoulliRV": lambda p, d_p: d_p**2 / (p * (1 - p)),
    "BinomialRV": lambda n, p, d_n, d_p: n * d_p**2 / (p * (1 - p)),
    "PoissonRV": lambda mu, d_mu: d_mu**2 / mu,
    "ExponentialRV": lambda scale, d_scale: (d_scale / scale) ** 2,
    "NegBinomialRV": lambda n, p, d_n, d_p: np.where(
        d_n == 0, n * d_p**2 / (p**2 * (1 - p)), np.nan
    ),
}
_NODES, _INFORMATION_NODES = 4000, 33
# A long vector's elements get no figure, since each costs evaluations of the likelihood.
_MOST_VALUES = 2**25
# Under these, as under any prior without bounds, the information is that at the fitted value. On
# a log or logit link it falls so fast in the tails that a wider prior would be worth more.
_NORMAL_ON_THEIR_SCALE = {"LogNormalRV", "LogitNormalRV"}
_NUDGE = 1e-4
# A larger worth shows only that the data say nothing at the fitted value, as under separation.
_MOST_OBSERVATIONS = 1e9
# Where the information has fallen by this many nats, rounding would swamp a curvature beside it.
_DIGITS_LOST = 16.0


@dataclass(frozen=True)
class _Scale:
    """The log or logit scale of one element."""

    lower: float
    upper: float

    @property
    def is_bounded(self) -> bool:
        return bool(np.isfinite([self.lower, self.upper]).any())

    def point(self, x: Array) -> Array:
        sides = np.isfinite([self.lower, self.upper])
        below, above = np.log(x - self.lower), np.log(self.upper - x)
        return below - above if sides.all() else below if sides[0] else -above if sides[1] else x

    def value(self, t: Array) -> Array:
        if np.isfinite(span := self.upper - self.lower):
            return self.lower + span * special.expit(t)
        if np.isfinite(self.lower):
            return self.lower + np.exp(t)
        return self.upper - np.exp(-t) if np.isfinite(self.upper) else t

    def log_jacobian(self, x: Array) -> Array | float:
        bounds = [bound for bound in (self.lower, self.upper) if np.isfinite(bound)]
        return sum((np.log(np.abs(x - bound)) for bound in bounds), 0.0)


def _at(index: tuple[int, ...]) -> Any:
    """One element, in every draw."""
    return (slice(None), *index)


class Worth:
    """`spreads` are the scales of hierarchies, which learn from groups and not from rows."""

    def __init__(self, fit: Fit, spreads: set[str]) -> None:
        self._fit, self._graph, self._spreads = fit, fit.graph, spreads
        self._rows = fit.typical_rows(working_rows(1000, fit.graph.size))

    def of(self, part: Part, rng: np.random.Generator) -> Array:
        """For each element. NaN where the model does not say what one observation is worth."""
        graph, name = self._graph, part.name
        is_potential = name in graph.potentials
        size = 1 if is_potential else part.layout(graph).size
        variables = graph.parents(name) if is_potential else [name]
        if len(variables) != 1 or not self._is_measurable(variable := variables[0], name):
            return np.full(size, np.nan)
        if not is_potential and family_of(graph.free[name]) in ("FlatRV", "HalfFlatRV"):
            return np.zeros(size)
        shape = graph.shape(variable)
        elements = list(np.ndindex(shape)) if part.index is None else [part.index]
        values = len(elements) * (
            _INFORMATION_NODES * self._likelihoods[2] + _NODES * np.prod(shape)
        )
        if len(elements) != size or values > _MOST_VALUES:
            return np.full(size, np.nan)
        try:
            # A Potential has no law of its own, so its curvature is read where the draws are.
            nodes = self._draws(variable) if is_potential else self._prior_draws(name, rng)
        except (ValueError, NotImplementedError):
            return np.full(size, np.nan)
        with np.errstate(all="ignore"):
            found = np.array([self._element(name, variable, k, nodes) for k in elements])
        return np.where(found < _MOST_OBSERVATIONS, found, np.nan)

    def _draws(self, name: str) -> Array:
        return self._fit.values([name], self._rows)[name]

    def _prior_draws(self, name: str, rng: np.random.Generator) -> Array:
        return prior_draws(self._graph, [name], _NODES, rng)[name]

    def _is_measurable(self, variable: str, term: str) -> bool:
        graph = self._graph
        if variable not in graph.free or variable in self._spreads or graph.is_discrete(variable):
            return False
        users = [name for name in graph.observed if variable in graph.parents(name)]
        if not users or not set(users) <= set(self._likelihoods[0]) or graph.parents(variable):
            return False
        support = support_of(graph, variable)
        is_elementwise = term != variable or graph.term(term).ndim == len(graph.shape(variable))
        is_plain = is_elementwise and not (support.is_cut or support.surface or support.parents)
        return is_plain and not any(variable in names for names in graph.joint_priors.values())

    @cached_property
    def _likelihoods(self) -> tuple[list[str], BatchedFunction, int]:
        """The observed variables of a known family, their parameters by row, and the rows."""
        graph, fit = self._graph, self._fit
        usable = all(map(fit.holds, graph.free)) and has_fitted_data(fit)
        names = [n for n, rv in graph.observed.items() if usable and family_of(rv) in _INFORMATION]
        outputs, rows = [], 0
        for name in names:
            base, order = beneath_views(lowered(graph.given_parents(name))[0])
            node, shape = base.owner, [graph.shape(name)[axis] for axis in np.argsort(order)]
            outputs += [pt.broadcast_to(x, shape).astype(float) for x in node.op.dist_params(node)]
            rows += int(np.prod(shape))
        return names, BatchedFunction(outputs), rows

    def _element(self, term: str, name: str, index: tuple[int, ...], draws: Array) -> float:
        graph, where = self._graph, _at(index)
        scale = _Scale(*(float(x[0][index]) for x in support_of(graph, name).bounds({})))
        fitted = np.median(self._draws(name), axis=0)

        def log_density(t: Array) -> Array:
            x = np.repeat(fitted[None], len(t), axis=0)
            x[where] = scale.value(t)
            logs = graph.function(term)({name: x})[0]
            if term != name:
                return logs.reshape(len(t), -1).sum(axis=1)
            return logs[where] + scale.log_jacobian(x[where])

        if not scale.is_bounded and term == name:
            # A mixture of unlike families has no transform, though it may have bounds.
            is_out = np.isneginf(log_density(np.array([-1e-9, 1 + 1e-9])))
            if is_out[0] and draws[where].min() >= 0:
                scale = _Scale(0.0, 1.0 if is_out[1] and draws[where].max() <= 1 else np.inf)
        t = np.unique(scale.point(draws[where]))
        # Next to a bound, a value has too few digits to show a curvature.
        t = t[np.isfinite(t) & np.isclose(scale.point(scale.value(t)), t, rtol=0, atol=1e-9)]
        if len(t) < _INFORMATION_NODES:
            return np.nan
        # The spacing of the draws follows the width of each component of a mixture.
        padded = np.pad(t, 10, mode="edge")
        step = np.minimum(padded[20:] - padded[:-20], 1.0 if scale.is_bounded else np.inf) / 4
        logs = log_density(t)
        curvatures = (2 * logs - log_density(t + step) - log_density(t - step)) / step**2
        masses = logs + np.log(np.gradient(t)) if term == name else np.zeros(len(t))
        if not scale.is_bounded or families_in(graph, name) & _NORMAL_ON_THEIR_SCALE:
            knots = scale.point(fitted[index][None])
        else:
            knots = np.quantile(t, special.ndtr(np.linspace(-3.5, 3.5, _INFORMATION_NODES)))
        blocks = row_blocks(len(knots), 4 * self._likelihoods[2])
        information = np.log(
            np.concatenate([self._per_observation(name, index, scale, knots[b]) for b in blocks])
        )
        if not (known := np.isfinite(information)).any():
            return np.nan
        information = np.interp(t, knots[known], information[known])
        ratios = curvatures * np.exp(-information)
        usable = np.isfinite(ratios + masses) & (information > information.max() - _DIGITS_LOST)
        return float(normalise(masses[usable]) @ ratios[usable]) if usable.any() else np.nan

    @cached_property
    def _medians(self) -> dict[str, Array]:
        draws = map(self._draws, names := self._likelihoods[1].input_names)
        return {key: np.median(x, axis=0)[None].astype(x.dtype) for key, x in zip(names, draws)}

    def _per_observation(self, name: str, index: tuple[int, ...], scale: _Scale, t: Array) -> Array:
        """The mean information of the observations that depend on an element, at each of `t`.

        All else is held at its posterior median. Each trial of a binomial is one observation.
        """
        names, function, _ = self._likelihoods
        values = {key: x.repeat(2 * len(t), axis=0) for key, x in self._medians.items()}
        step = _NUDGE * (1.0 if scale.is_bounded else self._draws(name).std(axis=0)[index])
        values[name][_at(index)] = scale.value(np.concatenate([t - step, t + step]))
        outputs = [np.broadcast_to(x, (2 * len(t), *x.shape[1:])) for x in function(values)]
        total, count = np.zeros(len(t)), 0.0
        for family in (family_of(self._graph.observed[each]) for each in names):
            taken = _INFORMATION[family].__code__.co_argcount // 2
            own, outputs = [x.reshape(2, len(t), -1) for x in outputs[:taken]], outputs[taken:]
            slopes = [(high - low) / (2 * step) for low, high in own]
            rows = np.any([(slope != 0).any(axis=0) for slope in slopes], axis=0)
            total += _INFORMATION[family](*(x.mean(axis=0) for x in own), *slopes)[:, rows].sum(1)
            count += own[0][0, 0, rows].sum() if family == "BinomialRV" else rows.sum()
        return total / count
