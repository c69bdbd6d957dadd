"""Sensible other priors for a variable: wider, narrower, shifted each way, and heavier-tailed."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ...arrays import Array, library_of
from ...backends.chooser import BatchedFunction
from ...backends.flags import without_compiler
from ...distributions.black_box import custom_distribution
from ...distributions.foreign import Prior
from ...model.fit import Fit
from ...model.parts import Part, present_prior
from ...model.prior_map import prior_draws
from ...model.sample_prior import Chart, box_chart, central_value
from ...model.support import support_of
from ...model.usable import family_of, missing_density
from .families import FAMILIES, NARROWER, WIDER, Form, form_of, loosened, shown, variations_of
from .subjects import has_fixed_scale

# A prior with no family to vary is raised to these powers.
_POWERS = {"wider": 0.5, "narrower": 2.0}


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
        if (form := form_of(prior.dist)) is None:
            return _stretched(fit, part, prior, step)
        forms = variations_of(form, step)
        if form.family == "TruncatedNormal" and not prior.dims:
            forms |= loosened(form, fit.values([name])[name])
        shape = np.ones(prior.dist.ndim, dtype=int)
        return [
            Trial(kind, str(each), Prior(_padded(each, shape), dims=prior.dims))
            for kind, each in forms.items()
        ]


def _padded(form: Form, ones: Array) -> Any:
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
    family, *names = FAMILIES[family_of(prior.dist)]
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
        Form("HalfNormal", {"sigma": size}) if is_half else Form("Normal", {"mu": 0, "sigma": size})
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
    form = Form("LogNormal" if is_positive else "Normal", {"mu": middle, "sigma": (high - low) / 2})
    return [Trial(k, str(each), each.dist()) for k, each in variations_of(form, step).items()]


def describe(fit: Fit, name: str) -> str:
    """The prior that a variable has now, in a few words."""
    graph, rv = fit.graph, fit.graph.free[name]
    family = FAMILIES.get(family_of(rv), [family_of(rv).removesuffix("RV").strip("_")])[0]
    if missing_density(graph, name) or len(graph.sharing_density(name)) > 1:
        return family
    if parents := graph.parents(name):
        return f"{family}, given {', '.join(parents)}"
    return str(form_of(present_prior(graph, name).dist) or family)


def describe_target(target: Any) -> str:
    """A user's own alternative, in a few words."""
    is_pymc = library_of(target) == "pytensor" and hasattr(
        getattr(target.owner, "op", None), "dist_params"
    )
    if is_pymc and not any(x.name for x in ancestors([target]) if x.owner):
        return str(form_of(target) or family_of(target).removesuffix("RV"))
    if library_of(target) == "scipy" and hasattr(target, "dist"):
        values = [*map(shown, target.args), *(f"{k}={shown(x)}" for k, x in target.kwds.items())]
        return f"{target.dist.name}({', '.join(values)})"
    is_printable = library_of(target) in ("preliz", "pymc_extras", "bambi")
    return re.sub(r"\x1b\[\d+m", "", str(target)) if is_printable else ""
