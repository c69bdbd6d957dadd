"""What a reviewer would put in place of a vague prior. Only the fit can show the scale for that."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors, toposort

from ...arrays import Array
from ...backends.chooser import BatchedFunction
from ...backends.graphs import beneath_views, has_named_dims, kind_of
from ...model.fit import Fit
from ...model.usable import family_of
from .forms import Form, Forms, form, rounded
from .operations import values_of
from .variations import is_vague, location_and_scale

DATA_SCALE = "on the data's scale"
# A prior is very wide if one on the data's scale would be this many times narrower.
_VERY_WIDE = 4.0
# The usual scale of a weakly informative prior on a log odds ratio, or a log rate ratio.
_USUAL_LOG_RATIO = 2.5
# For each likelihood, the link of its last parameter.
_LINKS = dict.fromkeys(["BernoulliRV", "BinomialRV", "NegBinomialRV"], pm.math.logit)
_LINKS |= dict.fromkeys(["PoissonRV", "ExponentialRV", "WeibullBetaRV", "GammaRV"], pt.log)
# There is one slope for each element and row. So many rows leave no coefficient wild.
_MOST_SLOPES = 2**23
# A posterior whose mean is within this many sds of a bound is cut short by it.
_PRESSING = 2.0
# Jeffreys' prior adds half an event to each rate. Among more rates, that is no longer vague.
_MOST_JEFFREYS = 10


@dataclass(frozen=True)
class Seen:
    """What the fit shows of the variable `name`."""

    fit: Fit
    name: str

    @cached_property
    def draws(self) -> Array:
        return self.fit.values([self.name], self.fit.typical_rows(2000))[self.name]

    def scale_about(self, centre: Array) -> Array:
        """The sd of a weakly informative normal prior, for each element."""
        near, usual = np.quantile(np.abs(self.draws - centre), [0.025, 0.68], axis=0)
        # Where few events leave a coefficient wild, its predictor knows the scale better.
        by_link = np.maximum(_USUAL_LOG_RATIO / self._predictor_spreads(), near)
        return rounded(np.fmin(2 * usual, by_link), digits=2)

    @property
    def positive_scale(self) -> Array:
        return rounded(2 * np.median(self.draws, axis=0), digits=2)

    def _predictor_spreads(self) -> Array:
        """How much the predictor of each element varies over the rows. NaN if it has none."""
        graph, shape = self.fit.graph, self.draws.shape[1:]
        links = [link for rv in graph.observed.values() if (link := _on_its_link(rv)) is not None]
        size, unknown = self.draws[0].size, np.full(shape, np.nan)
        rows = sum(np.prod(graph.shape(name)) for name in graph.observed) if links else 0
        if not 0 < size * rows <= _MOST_SLOPES:
            return unknown
        function = BatchedFunction(graph.at_values([pt.concatenate([x.ravel() for x in links])]))
        names = function.input_names
        if self.name not in names or not all(n in graph.free and self.fit.holds(n) for n in names):
            return unknown
        values = self.fit.values(names, np.repeat(self.fit.typical_rows(1), size + 1))
        steps = 1e-3 * self.draws.std(axis=0).ravel()
        values[self.name] = values[self.name] + np.diag(steps, -1)[:, :-1].reshape(-1, *shape)
        with np.errstate(all="ignore"):
            predictors = function(values)[0]
            slopes = (predictors[1:] - predictors[0]) / steps[:, None]
        if not (slopes := slopes[:, np.isfinite(slopes).all(axis=0)]).size:
            return unknown
        low, high = slopes.min(axis=1, keepdims=True), slopes.max(axis=1, keepdims=True)
        gap = (high - low)[:, 0]
        is_binary = (np.minimum(slopes - low, high - slopes).max(axis=1) < 1e-3 * gap) | (gap == 0)
        varies = gap > 1e-3 * np.abs(slopes).max(axis=1)
        spreads = np.where(varies, np.where(is_binary, gap, slopes.std(axis=1)), np.nan)
        return spreads.reshape(shape)

    @property
    def is_under_a_root(self) -> bool:
        """Whether the model takes its square root, as of a variance or a precision."""
        graph = self.fit.graph
        free = list(graph.free.values())
        return any(
            graph.free[self.name] in ancestors(node.inputs[:1], blockers=free)
            for node in toposort([*graph.model.basic_RVs, *graph.potentials.values()])
            if (kind := kind_of(node.op)) == "Sqrt"
            or (kind == "Pow" and _is_a_half(values_of(node.inputs[1])))
        )


def _is_a_half(exponent: Array | None) -> bool:
    return exponent is not None and bool((np.abs(exponent) == 0.5).all())


def _on_its_link(rv: Any) -> Any:
    if has_named_dims(rv):
        return None
    if family_of(rv) == "CensoredRV":
        return _on_its_link(rv.owner.inputs[0])
    node, link = beneath_views(rv)[0].owner, _LINKS.get(family_of(rv))
    return link and link(node.op.dist_params(node)[-1])


def _if_narrower(new: Form, scale: Array, old_scale: Array) -> Forms:
    return {DATA_SCALE: new} if (_VERY_WIDE * scale < old_scale).any() else {}


def for_location(prior: Form, seen: Seen) -> Forms:
    centre, width = (prior[name] for name in location_and_scale(prior))
    scale = np.minimum(seen.scale_about(centre), width)
    return _if_narrower(form("Normal", mu=centre, sigma=scale), scale, width)


def for_log_location(prior: Form, seen: Seen) -> Forms:
    usual = np.quantile(np.abs(np.log(seen.draws) - prior["mu"]), 0.68, axis=0)
    scale = np.minimum(rounded(np.maximum(2 * usual, 1), digits=2), prior["sigma"])
    return _if_narrower(prior.but(sigma=scale), scale, prior["sigma"])


def for_scale(prior: Form, seen: Seen) -> Forms:
    *_, width = prior.arguments.values()
    scale = np.minimum(seen.positive_scale, width)
    return _if_narrower(form("HalfNormal", sigma=scale), scale, width)


def for_flat(prior: Form, seen: Seen) -> Forms:
    if prior.family == "HalfFlat":
        return {DATA_SCALE: form("HalfNormal", sigma=seen.positive_scale)}
    return {DATA_SCALE: form("Normal", mu=0, sigma=seen.scale_about(np.zeros(())))}


def for_bounds(prior: Form, seen: Seen) -> Forms:
    lower, upper = prior["lower"], prior["upper"]
    if (lower == 0).all() and (upper == 1).all():
        return {}
    centre = np.clip(0.0, lower, upper)
    scale = seen.positive_scale if (lower == 0).all() else seen.scale_about(centre)
    new = form("TruncatedNormal", mu=centre, sigma=scale, lower=lower, upper=upper)
    return _if_narrower(new, scale, upper - lower)


def for_truncation(prior: Form, seen: Seen) -> Forms:
    """The bounds that the draws press against are moved out by a scale. One at zero stays."""
    reach, bounds = _PRESSING * seen.draws.std(axis=0), {}
    for side, sign in (("lower", -1), ("upper", 1)):
        presses = (np.abs(seen.draws.mean(axis=0) - prior[side]) < reach) & (prior[side] != 0)
        if presses.any():
            bounds[side] = prior[side] + sign * presses * prior["sigma"]
    scale = np.minimum(2 * seen.scale_about(prior["mu"]), prior["sigma"])
    forms = _if_narrower(prior.but(sigma=scale), scale, prior["sigma"])
    return forms | ({"looser bounds": prior.but(**bounds)} if bounds else {})


def for_shape_and_rate(prior: Form, seen: Seen) -> Forms:
    """An inverse gamma is a Gamma on the reciprocal, so the two are treated alike."""
    is_inverse, shape, rate = prior.family == "InverseGamma", prior["alpha"], prior["beta"]
    x, forms = seen.draws ** (-1.0 if is_inverse else 1.0), {}
    low, high = np.quantile(x, [0.025, 0.95], axis=0)
    # On a precision, even a shape of 1 is a strong belief in a small sd.
    is_on_the_scale = (_VERY_WIDE * high * rate > 1).all() and not seen.is_under_a_root
    if not is_vague(prior) and (np.max(shape) > 1 or is_on_the_scale):
        return {}
    if is_vague(prior):
        # The shapes of many rates act as events, and must not add up to more than a few.
        most = np.maximum(max(0.1, 1 / x[0].size), 2 * shape)
        for kind, least in (("narrower", 0.0), ("much narrower", 0.1)):
            new = np.clip(10 * shape, least, most)
            # A rate that left no mass where the data are would be a blunder, and no alternative.
            usual = rate * new / shape
            new_rate = np.where(usual * low.max() > 3, np.maximum(1 / low.max(), rate), usual)
            forms[kind] = prior.but(alpha=new, beta=new_rate)
    if seen.is_under_a_root:
        # The square of a half-normal variable is a Gamma of shape one half.
        sd = rounded(2 * np.quantile(x, 0.1, axis=0) ** -0.5, digits=1)
        root = f"sqrt({seen.name})" if is_inverse else f"1 / sqrt({seen.name})"
        family = "Gamma" if is_inverse else "InverseGamma"
        return forms | {f"half-normal on {root}": form(family, alpha=0.5, beta=0.5 / sd**2)}
    if is_inverse:
        return forms | {DATA_SCALE: form("HalfNormal", sigma=seen.positive_scale)}
    if not is_vague(prior):
        return {DATA_SCALE: prior.but(beta=rounded(shape / high, digits=2))}
    return forms | ({"Jeffreys": prior.but(alpha=0.5)} if x[0].size <= _MOST_JEFFREYS else {})
