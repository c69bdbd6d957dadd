"""Sensible other priors for a variable: wider, narrower, shifted each way, and heavier-tailed."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors
from scipy import special

from ...arrays import Array, library_of
from ...backends.chooser import BatchedFunction
from ...backends.flags import without_compiler
from ...model.fit import Fit
from ...model.parts import Part, present_prior
from ...model.prior_map import prior_draws
from ...model.sample_prior import Chart, box_chart, central_value
from ...model.support import support_of
from ...model.usable import family_of, missing_density
from ...targets.black_box import custom_distribution
from ...targets.foreign import Prior
from .subjects import has_fixed_scale, parameters_of

# Wider takes three quarters of a prior's information away, and narrower doubles it.
WIDER, NARROWER = 2.0, 0.7
_HEAVY_FREEDOM = 3.0
# A prior with no family to vary is raised to these powers.
_POWERS = {"wider": 0.5, "narrower": 2.0}
_SHOWN_VALUES = 4
# A posterior whose mean is within this many sds of a bound is cut short by it.
_PRESSING = 2.0
# Nearly one sd of the log of a half-Cauchy variable, which doubling would hardly move.
_HEAVY_STEP = 3.0


@dataclass(frozen=True)
class Trial:
    """One alternative: a `target` as in `change_prior`, or else a `power` of the present prior."""

    kind: str
    text: str
    target: Any = None
    power: float = 1.0

    @property
    def label(self) -> str:
        return f"{self.kind}: {self.text}" if self.kind and self.text else self.kind or self.text


@dataclass(frozen=True)
class _Form:
    """A PyMC distribution by its name and arguments."""

    family: str
    arguments: dict[str, Any]

    def dist(self) -> Any:
        floats = {key: np.asarray(x, dtype=float) for key, x in self.arguments.items()}
        return getattr(pm, self.family).dist(**floats)

    def but(self, **changes: Any) -> "_Form":
        return _Form(self.family, self.arguments | changes)

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{k}={_shown(x)}' for k, x in self.arguments.items())})"


def _shown(values: Any) -> str:
    flat = np.ravel(values)
    if np.ptp(flat) == 0 or (flat == flat[0]).all():
        return f"{flat[0]:.3g}"
    more = ", ..." * (len(flat) > _SHOWN_VALUES)
    return f"[{', '.join(f'{x:.3g}' for x in flat[:_SHOWN_VALUES])}{more}]"


# For each operation, the distribution's name and the arguments that its last parameters are.
_FAMILIES = {
    "NormalRV": ("Normal", "mu", "sigma"),
    "StudentTRV": ("StudentT", "nu", "mu", "sigma"),
    "CauchyRV": ("Cauchy", "alpha", "beta"),
    "LaplaceRV": ("Laplace", "mu", "b"),
    "LogisticRV": ("Logistic", "mu", "s"),
    "LogNormalRV": ("LogNormal", "mu", "sigma"),
    "HalfNormalRV": ("HalfNormal", "sigma"),
    "HalfCauchyRV": ("HalfCauchy", "beta"),
    "HalfStudentTRV": ("HalfStudentT", "nu", "sigma"),
    "ExponentialRV": ("Exponential", "scale"),
    "GammaRV": ("Gamma", "alpha", "beta"),
    "InvGammaRV": ("InverseGamma", "alpha", "beta"),
    "BetaRV": ("Beta", "alpha", "beta"),
    "UniformRV": ("Uniform", "lower", "upper"),
    "TruncatedNormalRV": ("TruncatedNormal", "mu", "sigma", "lower", "upper"),
}
Forms = dict[str, _Form]


def _form_of(dist: Any) -> _Form | None:
    if family_of(dist) not in _FAMILIES:
        return None
    family, *names = _FAMILIES[family_of(dist)]
    arguments = dict(zip(names, (x.astype(float) for x in parameters_of(dist)[-len(names) :])))
    if family == "Gamma":
        # The operation holds the scale.
        arguments["beta"] = 1 / arguments["beta"]
    return _Form(family, arguments)


def _by_location_and_scale(form: _Form, step: float) -> Forms:
    (location, centre), (scale, width) = [x for x in form.arguments.items() if x[0] != "nu"][:2]
    forms = {
        "wider": form.but(**{scale: WIDER * width}),
        "narrower": form.but(**{scale: NARROWER * width}),
        "shifted up": form.but(**{location: centre + step * width}),
        "shifted down": form.but(**{location: centre - step * width}),
    }
    if form.family in ("Normal", "StudentT", "Laplace", "Logistic"):
        freedom = _HEAVY_FREEDOM if np.min(form.arguments.get("nu", np.inf)) > 4 else 1.0
        forms["heavier-tailed"] = _Form("StudentT", {"nu": freedom, "mu": centre, "sigma": width})
    return forms


def _loosened(form: _Form, draws: Array) -> Forms:
    """The bounds that the draws press against, moved out by a scale. One at zero stays."""
    reach, bounds = _PRESSING * draws.std(axis=0), {}
    for side, sign in (("lower", -1), ("upper", 1)):
        bound = form.arguments[side]
        presses = (np.abs(draws.mean(axis=0) - bound) < reach) & (bound != 0)
        if presses.any():
            bounds[side] = bound + sign * presses * form.arguments["sigma"]
    return {"looser bounds": form.but(**bounds)} if bounds else {}


def _by_scale(form: _Form, step: float) -> Forms:
    """For a scale, whose prior has its peak at 0. The shifts move that peak, and the median."""
    *_, (scale, width) = form.arguments.items()
    is_heavy = form.family == "HalfCauchy" or np.min(form.arguments.get("nu", np.inf)) <= 4
    forms = {
        "wider": form.but(**{scale: WIDER * width}),
        "narrower": form.but(**{scale: NARROWER * width}),
        "shifted up": _Form(
            "Gamma", {"alpha": 1 + step, "beta": (1 + step) / ((0.8 + 0.3 * step) * width)}
        ),
    }
    if is_heavy:
        forms["shifted up"] = _Form("LogNormal", {"mu": np.log(width) + step / 2, "sigma": 1.5})
        forms["shifted down"] = form.but(**{scale: width / _HEAVY_STEP**step})
        return forms | (
            {}
            if form.family == "HalfCauchy"
            else {"heavier-tailed": _Form("HalfCauchy", {"beta": width})}
        )
    forms["shifted down"] = _Form("Exponential", {"scale": (0.8 - 0.2 * step) * width})
    return forms | {"heavier-tailed": _Form("HalfStudentT", {"nu": _HEAVY_FREEDOM, "sigma": width})}


def _by_shape_and_rate(form: _Form, step: float) -> Forms:
    shape, rate = form.arguments.values()
    # A shape below 1 would put a spike at 0, which is another belief and no mere weakening.
    less = np.maximum(WIDER**-2, np.minimum(1 / shape, 1))
    wider = form.but(alpha=less * shape, beta=np.where(less < 1, less * rate, _scaled(form, WIDER)))
    factor = np.exp(step * np.minimum(np.sqrt(special.polygamma(1, shape)), np.log(WIDER)))
    return {
        "wider": wider,
        "narrower": form.but(alpha=shape / NARROWER**2, beta=rate / NARROWER**2),
        "shifted up": form.but(beta=_scaled(form, factor)),
        "shifted down": form.but(beta=_scaled(form, 1 / factor)),
    }


def _scaled(form: _Form, factor: Any) -> Array:
    """The `beta` that multiplies the variable by `factor`."""
    return form.arguments["beta"] * factor ** (-1 if form.family == "Gamma" else 1)


def _by_counts(form: _Form, step: float) -> Forms:
    a, b = form.arguments.values() if form.family == "Beta" else (1.0, 1.0)
    # Counts below 1 put spikes at the bounds, so only a flat prior is widened to them.
    less = np.maximum(WIDER**-2, 1 / np.minimum(a, b))
    wider = [np.where(less < 1, less * x, np.maximum(x / WIDER, np.minimum(x, 1))) for x in (a, b)]
    wider = [np.where(np.maximum(a, b) > 1, x, x / WIDER) for x in wider]
    odds = np.exp(step * np.sqrt(np.minimum(1 / a + 1 / b, 1)) / 2)
    pairs = {
        "wider": tuple(wider),
        "narrower": (a / NARROWER**2, b / NARROWER**2),
        "shifted up": (a * odds, b / odds),
        "shifted down": (a / odds, b * odds),
    }
    return {kind: _Form("Beta", {"alpha": x, "beta": y}) for kind, (x, y) in pairs.items()}


def _by_bounds(form: _Form, step: float) -> Forms:
    lower, upper = form.arguments.values()
    if (lower == 0).all() and (upper == 1).all():
        return _by_counts(form, step)
    span, middle = upper - lower, (lower + upper) / 2
    forms = {
        kind: _Form("TruncatedNormal", {"mu": mu, "sigma": width * span, **form.arguments})
        for kind, mu, width in [
            ("narrower", middle, 0.25),
            ("shifted up", middle + step * span / 2, 0.5),
            ("shifted down", middle - step * span / 2, 0.5),
        ]
    }
    # Bounds of 0, or of -1 and 1, belong to the parameter and not to a belief about it.
    if (lower == -1).all() and (upper == 1).all():
        return forms
    down, up = (
        np.where(x == 0, 0, np.where(y == 0, 1, 0.5)) for x, y in ((lower, upper), (upper, lower))
    )
    return {"wider": form.but(lower=lower - down * span, upper=upper + up * span), **forms}


_VARIATIONS: dict[str, Callable[[_Form, float], Forms]] = {
    **dict.fromkeys(["HalfNormal", "HalfCauchy", "HalfStudentT", "Exponential"], _by_scale),
    **dict.fromkeys(["Gamma", "InverseGamma"], _by_shape_and_rate),
    "Beta": _by_counts,
    "Uniform": _by_bounds,
}


def alternatives_for(fit: Fit, part: Part) -> list[Trial]:
    graph, name = fit.graph, part.name
    if name in graph.joint_priors or any(name in x for x in graph.joint_priors.values()):
        return _powers()
    # The elements of a vector shift together, and so each by less: one sd in all.
    step = 1 / np.sqrt(part.layout(graph).size)
    with without_compiler():
        if part.index is not None or name not in graph.free:
            return _like_the_draws(fit, part, step)
        prior = present_prior(graph, name)
        if family_of(prior.dist) in ("FlatRV", "HalfFlatRV"):
            return _proper(fit, name)
        if graph.parents(name) and has_fixed_scale(graph, name):
            return _rescaled(prior)
        if graph.parents(name) or not _is_plain_box(fit, name):
            return _powers()
        if (form := _form_of(prior.dist)) is None:
            return _stretched(fit, part, prior, step)
        forms = _VARIATIONS.get(form.family, _by_location_and_scale)(form, step)
        if form.family == "TruncatedNormal" and not prior.dims:
            forms |= _loosened(form, fit.values([name])[name])
        shape = np.ones(prior.dist.ndim, dtype=int)
        return [
            Trial(kind, str(each), Prior(_padded(each, shape), dims=prior.dims))
            for kind, each in forms.items()
        ]


def _padded(form: _Form, ones: Array) -> Any:
    """The distribution with all of the variable's axes, which its dims then name."""
    return form.but(**{k: x * np.ones(ones) for k, x in form.arguments.items()}).dist()


def _is_plain_box(fit: Fit, name: str) -> bool:
    graph = fit.graph
    is_elementwise = graph.term(name).ndim == graph.free[name].type.ndim
    return (
        is_elementwise and not graph.is_discrete(name) and support_of(graph, name).surface is None
    )


def _powers() -> list[Trial]:
    return [Trial(kind, f"the prior to the power {x:g}", power=x) for kind, x in _POWERS.items()]


def _rescaled(prior: Prior) -> list[Trial]:
    """For a prior whose centre is another variable's."""
    family, *names = _FAMILIES[family_of(prior.dist)]
    node = prior.dist.owner
    *kept, scale = node.op.dist_params(node)[-len(names) :]
    return [
        Trial(
            kind,
            f"{factor:g} times the scale",
            Prior(
                getattr(pm, family).dist(**dict(zip(names, [*kept, factor * scale]))),
                dims=prior.dims,
            ),
        )
        for kind, factor in (("wider", WIDER), ("narrower", NARROWER))
    ]


def _proper(fit: Fit, name: str) -> list[Trial]:
    """In place of a flat prior, a weak one of the size that the draws show."""
    size = 10 * np.sqrt(np.mean(np.square(fit.values([name])[name]), axis=0))
    size = np.vectorize(lambda x: float(f"{x:.1g}"))(size)
    is_half = family_of(fit.graph.free[name]) == "HalfFlatRV"
    form = (
        _Form("HalfNormal", {"sigma": size})
        if is_half
        else _Form("Normal", {"mu": 0, "sigma": size})
    )
    return [Trial("narrower", str(form), form.dist())]


def _stretched(fit: Fit, part: Part, prior: Prior, step: float) -> list[Trial]:
    """Any other family, stretched and shifted on the scale on which it has no bounds."""
    graph = fit.graph
    if prior.dims:
        return _powers()
    x = prior_draws(graph, [part.name], 2000, np.random.default_rng(0))[part.name]
    chart = box_chart(x, *(bound[0] for bound in support_of(graph, part.name).own.bounds({})))
    low, middle, high = np.quantile(chart.points, [0.16, 0.5, 0.84], axis=0)
    moves = {
        "wider": (WIDER, 0, f"{WIDER:g} times the spread"),
        "narrower": (NARROWER, 0, f"{NARROWER:g} times the spread"),
        "shifted up": (1.0, step, f"by {step:.2g} of its sd"),
        "shifted down": (1.0, -step, f"by {step:.2g} of its sd"),
    }
    return [
        Trial(
            kind,
            text,
            _moved(prior.dist, chart, factor, middle * (1 - factor) + shift * (high - low) / 2),
        )
        for kind, (factor, shift, text) in moves.items()
    ]


def _moved(dist: Any, chart: Chart, factor: float, offset: Array) -> Prior:
    """The law of `offset + factor * z`, where z is `dist` in the chart's coordinates."""

    def logp(value: Any) -> Any:
        point, jacobian = chart.forward(value)
        source = (point - offset) / factor
        source = source if chart.transform is None else chart.transform.backward(source)
        out = pm.logp(dist, source, warn_rvs=False) + chart.forward(source)[1] - jacobian
        return pt.switch(pt.isnan(out), -np.inf, out - np.log(factor))

    def draw(rng: np.random.Generator, size: tuple[int, ...]) -> Array:
        count = int(np.prod(size)) // chart.points[0].size
        return chart.backward(offset + factor * rng.choice(chart.points, count)).reshape(size)

    return Prior(custom_distribution(logp, draw, central_value(chart), 0), chart.transform)


def _like_the_draws(fit: Fit, part: Part, step: float) -> list[Trial]:
    """For an element or a Deterministic, forms fitted to draws of its present prior."""
    graph = fit.graph
    function = BatchedFunction(graph.at_values([part.expression(graph)]))
    x = function(prior_draws(graph, function.input_names, 4000, np.random.default_rng(0)))[0]
    is_positive = (x > 0).all()
    low, middle, high = np.quantile(np.log(x) if is_positive else x, [0.16, 0.5, 0.84], axis=0)
    form = _Form(
        "LogNormal" if is_positive else "Normal", {"mu": middle, "sigma": (high - low) / 2}
    )
    return [
        Trial(k, str(each), each.dist()) for k, each in _by_location_and_scale(form, step).items()
    ]


def describe(fit: Fit, name: str) -> str:
    """The prior that a variable has now, in a few words."""
    graph, rv = fit.graph, fit.graph.free[name]
    family = _FAMILIES.get(family_of(rv), [family_of(rv).removesuffix("RV").strip("_")])[0]
    if missing_density(graph, name) or len(graph.sharing_density(name)) > 1:
        return family
    if parents := graph.parents(name):
        return f"{family}, given {', '.join(parents)}"
    return str(_form_of(present_prior(graph, name).dist) or family)


def describe_target(target: Any) -> str:
    """A user's own alternative, in a few words."""
    is_pymc = library_of(target) == "pytensor" and hasattr(
        getattr(target.owner, "op", None), "dist_params"
    )
    if is_pymc and not any(x.name for x in ancestors([target]) if x.owner):
        return str(_form_of(target) or family_of(target).removesuffix("RV"))
    if library_of(target) == "scipy" and hasattr(target, "dist"):
        values = [*map(_shown, target.args), *(f"{k}={_shown(x)}" for k, x in target.kwds.items())]
        return f"{target.dist.name}({', '.join(values)})"
    is_printable = library_of(target) in ("preliz", "pymc_extras", "bambi")
    return re.sub(r"\x1b\[\d+m", "", str(target)) if is_printable else ""
