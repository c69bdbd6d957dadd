"""The table of families: how each is read from a graph, and what is tried in its place."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.traversal import ancestors

from ...arrays import Array
from ...backends.graphs import has_named_dims, is_random
from ...backends.shapes import evaluate_constant, shape_of
from ...distributions.black_box import KNOWN_BY_SAMPLES
from ...model.usable import family_of
from . import replacements as replace
from . import variations as vary
from .forms import SAMPLES, Form, Forms, Given, form, rounded
from .replacements import Seen

_COMPONENT_DRAWS = 300


@dataclass(frozen=True)
class Family:
    """`arguments` name the last parameters of its operation.

    `varied` gives its alternatives from its own numbers, and `replaced` from the fit's draws too.
    """

    name: str
    arguments: str
    varied: Callable[[Form, float], Forms] = lambda prior, step: {}
    replaced: Callable[[Form, Seen], Forms] = lambda prior, seen: {}


def _by_components(prior: Form, step: float) -> Forms:
    parts = prior["comp_dists"]
    dists = [part.dist() if isinstance(part, Form) else part.value for part in parts]
    if any(map(_has_parents, dists)):
        return {}
    draws = [pm.draw(dist, _COMPONENT_DRAWS, random_seed=0) for dist in dists]
    widths = [np.ptp(np.quantile(x, [0.1, 0.9], axis=0), axis=0).mean() for x in draws]
    forms = vary.by_weights(prior, int(np.argmax(widths)))
    for k, (part, x) in enumerate(zip(parts, draws)):
        part = part if isinstance(part, Form) else form_like(x)
        for kind, new in variations_of(part, step).items():
            # Another family or other bounds could leave the mixture without one support.
            if new.family == part.family and _bounds(new) == _bounds(part):
                forms[f"part {k + 1} {kind}"] = prior.but(
                    comp_dists=[*parts[:k], new, *parts[k + 1 :]]
                )
    return forms


def _bounds(prior: Form) -> list[Any]:
    return [np.ravel(prior.arguments.get(side, ())).tolist() for side in ("lower", "upper")]


def _by_eta_and_sds(prior: Form, step: float) -> Forms:
    sds = prior["sd_dist"]
    varied = variations_of(sds, prior["n"] ** -0.5) if isinstance(sds, Form) else {}
    return vary.by_eta(prior, step) | {k: prior.but(sd_dist=x) for k, x in varied.items()}


_LOCATION = vary.by_location_and_scale, replace.for_location
_SCALE = vary.by_scale, replace.for_scale
_SHAPE = vary.by_shape_and_rate, replace.for_shape_and_rate
# By the class of the operation that draws from it.
FAMILIES = {
    "NormalRV": Family("Normal", "mu sigma", *_LOCATION),
    "StudentTRV": Family("StudentT", "nu mu sigma", *_LOCATION),
    "CauchyRV": Family("Cauchy", "alpha beta", *_LOCATION),
    "LaplaceRV": Family("Laplace", "mu b", *_LOCATION),
    "LogisticRV": Family("Logistic", "mu s", *_LOCATION),
    "GumbelRV": Family("Gumbel", "mu beta", *_LOCATION),
    "SkewNormalRV": Family("SkewNormal", "mu sigma alpha", *_LOCATION),
    "LogitNormalRV": Family("LogitNormal", "mu sigma", vary.by_location_and_scale),
    "LogNormalRV": Family(
        "LogNormal", "mu sigma", vary.by_location_and_scale, replace.for_log_location
    ),
    "TruncatedNormalRV": Family(
        "TruncatedNormal",
        "mu sigma lower upper",
        vary.by_location_and_scale,
        replace.for_truncation,
    ),
    "HalfNormalRV": Family("HalfNormal", "sigma", *_SCALE),
    "HalfCauchyRV": Family("HalfCauchy", "beta", *_SCALE),
    "HalfStudentTRV": Family("HalfStudentT", "nu sigma", *_SCALE),
    "ExponentialRV": Family("Exponential", "scale", *_SCALE),
    "GammaRV": Family("Gamma", "alpha beta", *_SHAPE),
    "InvGammaRV": Family("InverseGamma", "alpha beta", *_SHAPE),
    "WeibullBetaRV": Family("Weibull", "alpha beta", vary.by_weibull_scale),
    "BetaRV": Family("Beta", "alpha beta", vary.by_counts),
    "UniformRV": Family("Uniform", "lower upper", vary.by_bounds, replace.for_bounds),
    "FlatRV": Family("Flat", "", replaced=replace.for_flat),
    "HalfFlatRV": Family("HalfFlat", "", replaced=replace.for_flat),
    "DirichletRV": Family("Dirichlet", "a", vary.by_concentration),
    "MvNormalRV": Family("MvNormal", "mu cov", vary.by_covariance),
    "ZeroSumNormalRV": Family(
        "ZeroSumNormal", "sigma shape", lambda prior, step: vary.rescaled(prior, "sigma")
    ),
    "LKJCorrRV": Family("LKJCorr", "n eta", vary.by_eta),
    "_LKJCholeskyCovRV": Family("LKJCholeskyCov", "n eta sd_dist", _by_eta_and_sds),
    "MixtureRV": Family("Mixture", "w comp_dists", _by_components),
}
_BY_NAME = {family.name: family for family in FAMILIES.values()}
# The last axes of these arguments mean something, even where all their values are equal.
_CORE_AXES = {("Dirichlet", "a"): 1, ("Mixture", "w"): 1, ("MvNormal", "mu"): 1}
_CORE_AXES[("MvNormal", "cov")] = 2


def variations_of(prior: Form, step: float) -> Forms:
    """By kind. Unless it is a mixture, all of the prior's arguments must be numbers."""
    is_usable = prior.is_fixed or prior.family == "Mixture"
    return _BY_NAME[prior.family].varied(prior, step) if is_usable else {}


def replacements_of(prior: Form, seen: Seen) -> Forms:
    return _BY_NAME[prior.family].replaced(prior, seen) if prior.is_fixed else {}


def form_like(x: Array) -> Form:
    """A plain distribution with the middle and the spread of these draws."""
    if ((x > 0) & (x < 1)).all():
        mean = x.mean(axis=0)
        counts = mean * (1 - mean) / x.var(axis=0) - 1
        return form("Beta", alpha=rounded(mean * counts), beta=rounded((1 - mean) * counts))
    is_positive = (x > 0).all()
    low, middle, high = np.quantile(np.log(x) if is_positive else x, [0.16, 0.5, 0.84], axis=0)
    sd = rounded((high - low) / 2)
    return form("LogNormal" if is_positive else "Normal", mu=rounded(middle, sd, 2), sigma=sd)


def form_of(dist: Any, code: str = "") -> Form | None:
    """None for a family that the table lacks. `code` gets `dist` from a model `m`."""
    if (family := FAMILIES.get(family_of(dist))) is None:
        return None
    node, names = dist.owner, family.arguments.split()
    parameters = list(node.op.dist_params(node))
    if family.name == "Mixture":
        parameters = [parameters[0], parameters[1:]]

    def read(name: str, x: Any) -> Any:
        if isinstance(x, list):
            return [read("sd_dist", each) for each in x]
        own = f"{code}.owner.inputs[{node.inputs.index(x)}]"
        if name == "sd_dist":
            is_samples = family_of(x) == KNOWN_BY_SAMPLES
            text, own = (SAMPLES, SAMPLES) if is_samples else (name_of(x), own)
            return form_of(x, own) or Given(x, text, own)
        return _given(x, own) if _has_parents(x) else _number(x, family.name, name)

    arguments = dict(zip(names, map(read, names, parameters[len(parameters) - len(names) :])))
    if family.name == "Gamma":
        # The operation holds the scale.
        scale = arguments["beta"]
        if isinstance(scale, Given):
            return None
        arguments["beta"] = rounded(1 / scale, digits=12)
    if family.name == "ZeroSumNormal":
        arguments |= {"shape": shape_of(dist), "n_zerosum_axes": node.op.ndim_supp}
    if family.name == "Mixture" and len(arguments["comp_dists"]) == 1:
        return _unstacked(arguments["w"], arguments["comp_dists"][0], shape_of(parameters[1][0]))
    return Form(family.name, arguments)


def name_of(dist: Any) -> str:
    family = FAMILIES.get(family_of(dist))
    return family.name if family else family_of(dist).removesuffix("RV").strip("_")


def _has_parents(x: Any) -> bool:
    """Whether a named random variable feeds it. Data and Deterministics of data do not count."""
    return any(each.name and is_random([each]) for each in ancestors([x]))


def _given(x: Any, code: str) -> Given:
    inner = x
    while not inner.name and type(inner.owner.op).__name__ in ("DimShuffle", "Cast"):
        inner = inner.owner.inputs[0]
    if (
        inner.name
        and not has_named_dims(inner)
        and inner.type.shape == x.type.shape[x.ndim - inner.ndim :]
    ):
        return Given(x, inner.name, f"m[{inner.name!r}]")
    return Given(x, "as before", code)


def _number(x: Any, family: str, name: str) -> Any:
    (value,) = evaluate_constant(x)
    if name == "n":
        return int(value.flat[0])
    value = np.asarray(value, float)
    if not (core := _CORE_AXES.get((family, name), 0)):
        return _collapsed(value)
    first = value[(0,) * (value.ndim - core)]
    return first if (value == first).all() else value


def _collapsed(values: Array) -> Array:
    return np.asarray(values.flat[0]) if (values == values.flat[0]).all() else values


def _unstacked(weights: Any, stacked: Any, shape: tuple[int, ...]) -> Form | None:
    """A mixture whose components lie along the last axis of one distribution."""
    if not isinstance(stacked, Form) or stacked.family in ("MvNormal", "Dirichlet"):
        return None
    if not all(isinstance(x, np.ndarray) for x in stacked.arguments.values()):
        return None
    arguments = {name: np.broadcast_to(x, shape) for name, x in stacked.arguments.items()}
    parts = [
        Form(stacked.family, {name: _collapsed(x[..., k]) for name, x in arguments.items()})
        for k in range(shape[-1])
    ]
    return Form("Mixture", {"w": weights, "comp_dists": parts})
