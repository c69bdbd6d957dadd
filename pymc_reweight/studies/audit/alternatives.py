"""The alternatives that an audit tries for one prior."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pymc.distributions.shape_utils import change_dist_size

from ...backends.chooser import BatchedFunction
from ...backends.flags import without_compiler
from ...distributions.foreign import Prior
from ...model.fit import Fit
from ...model.graph import ModelGraph
from ...model.parts import Part, present_prior
from ...model.prior_map import prior_draws
from ...model.support import default_transform, support_of
from .families import form_like, form_of, replacements_of, variations_of
from .forms import SAMPLES, Form, Forms, Given, form, path_between, rounded
from .potentials import is_a_penalty, learnt_powers, power_in
from .replacements import Seen
from .subjects import Hierarchy, has_fixed_scale
from .variations import NARROWER, WIDER, location_and_scale, rescaled

# A prior with no family to vary is raised to these powers.
_POWERS = {"wider": 0.5, "narrower": 2.0}
HEAVY_EFFECTS = "heavier-tailed effects"
# The t that is nearest to a normal has about this scale, so the effects' spread stays the same.
_EFFECTS_FREEDOM, _EFFECTS_SCALE = 4.0, 0.8


@dataclass(frozen=True)
class Trial:
    """One alternative: `priors` as in `change_prior`, or else a `power` of the present prior.

    Attributes:
        code: For each of `priors`, the Python that gives it. The user's own have none.
        path: From t to an alternative between the present prior, at 0, and this one, at 1.
        numbers: Those that describe it, by name.
        redefined: The variables that mean something else under it, and so cannot be compared.
    """

    kind: str
    text: str
    priors: Mapping[str, Any] = field(default_factory=dict)
    code: Mapping[str, str] = field(default_factory=dict)
    power: float = 1.0
    path: Callable[[float], "Trial"] | None = None
    numbers: Mapping[str, float] = field(default_factory=dict)
    redefined: frozenset[str] = frozenset()

    @property
    def label(self) -> str:
        return f"{self.kind}: {self.text}" if self.kind and self.text else self.kind or self.text

    @property
    def is_ours(self) -> bool:
        return self.code.keys() == self.priors.keys()

    def call(self, name: str) -> str:
        """The call that repeats it, for the prior `name`."""
        if not self.priors:
            return f"pmr.power_scale(idata, {self.power:g}, var_names=[{name!r}], model=model)"
        listed = ", ".join(f"{key!r}: {self.code.get(key, '...')}" for key in self.priors)
        note = f"  # {SAMPLES}: those that the prior was made from" * (f", {SAMPLES})" in listed)
        return f"pmr.change_prior(idata, {{{listed}}}, model=model){note}"


def alternatives_for(fit: Fit, part: Part, hierarchies: Iterable[Hierarchy] = ()) -> list[Trial]:
    with without_compiler():
        tails = [_with_heavy_tails(fit.graph, x) for x in hierarchies if x.owner == part.label]
        return [*_usual(fit, part, bool(tails)), *tails]


def present_form(graph: ModelGraph, name: str) -> Form | None:
    return form_of(present_prior(graph, name).dist, f"m[{name!r}]")


def _usual(fit: Fit, part: Part, has_others: bool) -> list[Trial]:
    graph, name = fit.graph, part.name
    if name in graph.potentials:
        return _for_potential(fit, name)
    if any(name in names for names in graph.joint_priors.values()):
        return _powers()
    # The elements of a vector shift together, and so each by less: one sd in all.
    step = 1 / np.sqrt(part.layout(graph).size)
    if part.index is not None or name not in graph.free:
        forms = variations_of(form_like(_prior_draws(graph, part)), step)
        return [_trial(graph, part, kind, new) for kind, new in forms.items()]
    if (prior := present_form(graph, name)) is None:
        return [*_powers(), *(_trial(graph, part, *x) for x in _shifts(graph, part, step).items())]
    if prior.is_fixed or prior.family == "Mixture":
        forms = variations_of(prior, step) | replacements_of(prior, Seen(fit, name))
    else:
        forms = (
            rescaled(prior, location_and_scale(prior)[1]) if has_fixed_scale(graph, name) else {}
        )
    trials, known = [], {prior.code}
    for kind, new in forms.items():
        if new.code not in known:
            known.add(new.code)
            trials.append(_trial(graph, part, kind, new, prior))
    return trials if trials or has_others else _powers()


def _trial(graph: ModelGraph, part: Part, kind: str, new: Form, old: Form | None = None) -> Trial:
    target = new.dist()
    if old is not None:
        present = present_prior(graph, part.name)
        if missing := (present.dist.ndim - target.ndim) * bool(present.dims):
            # Its dims name all of the variable's axes.
            target = change_dist_size(target, (1,) * missing, expand=True)
        if old.family == "Mixture":
            # A component that is known by samples does not know its own bounds.
            target = Prior(target, default_transform(present.dist), present.dims)
        elif present.dims:
            target = Prior(target, dims=present.dims)
    code = f"lambda m: {new.code}" if "m[" in new.code else new.code
    # A learnt weight that the new mixture does without goes back to its own prior.
    unused = graph.parents(part.name) if new.family == "Mixture" and new.is_fixed else ()
    trial = Trial(
        kind, str(new), {part.label: target}, {part.label: code}, redefined=frozenset(unused)
    )
    if (path := path_between(old, new)) is None:
        return trial

    def between(t: float) -> Trial:
        with without_compiler():
            return replace(_trial(graph, part, kind, path(t), old), numbers=path(t).numbers())

    return replace(trial, path=between)


def _powers() -> list[Trial]:
    def at(kind: str, power: float) -> Trial:
        return Trial(
            kind,
            f"the prior to the power {power:.3g}",
            power=power,
            path=lambda t: at(kind, power**t),
            numbers={"power": power},
        )

    return [at(kind, power) for kind, power in _POWERS.items()]


def _for_potential(fit: Fit, name: str) -> list[Trial]:
    """Multiples of it, which widen and narrow a penalty as much as any other prior."""
    powers = learnt_powers(fit, name)
    own = None if powers else power_in(fit.graph.potentials[name])

    def at(kind: str, factor: float) -> Trial:
        return Trial(
            kind,
            f"a power of {factor * own:.3g}" if own else f"{factor:.3g} times the Potential",
            {name: lambda m: np.float64(factor) * m[name]},
            {name: f"lambda m: {factor:.10g} * m[{name!r}]"},
            path=lambda t: at(kind, 1 + t * (factor - 1)),
            numbers={"power": factor * own} if own else {"factor": factor},
        )

    if powers:
        # A multiple would scale its normalising constant too, and the power's own prior is audited.
        return [replace(at("no borrowing", 0.0), path=None, redefined=powers)]
    if own is None:
        scaled = [at("wider", WIDER**-2), at("narrower", NARROWER**-2)]
        # An opinion or an earlier study can be left out, however it is written.
        return scaled if is_a_penalty(fit, name) else [at("without it", 0.0), *scaled]
    factors = {"no borrowing": 0.0, "wider": 0.5}
    if own < 1:
        factors["narrower"] = min(2, 1 / own)
    if own < 0.5:
        factors["full borrowing"] = 1 / own
    return [at(kind, factor) for kind, factor in factors.items()]


def _with_heavy_tails(graph: ModelGraph, hierarchy: Hierarchy) -> Trial:
    name = hierarchy.effects
    normal = present_form(graph, name)
    assert normal is not None
    if isinstance(sd := normal["sigma"], Given):
        factor = _EFFECTS_SCALE
        scale: Any = Given(factor * sd.value, f"{factor} * {sd.text}", f"{factor} * {sd.code}")
    else:
        scale = _EFFECTS_SCALE * sd
    new = form("StudentT", nu=_EFFECTS_FREEDOM, mu=normal["mu"], sigma=scale)
    trial = _trial(graph, Part(name, name), HEAVY_EFFECTS, new, normal)
    return replace(trial, text=f"{name} ~ {new}", redefined=hierarchy.spreads)


def _prior_draws(graph: ModelGraph, part: Part) -> np.ndarray:
    function = BatchedFunction(graph.at_values([part.expression(graph)]))
    return function(prior_draws(graph, function.input_names, 4000, np.random.default_rng(0)))[0]


def _shifts(graph: ModelGraph, part: Part, step: float) -> Forms:
    """For a family that the table lacks, those of a normal with its middle, spread and bounds."""
    name = part.name
    if graph.parents(name) or graph.is_discrete(name) or not part.has_own_term(graph):
        return {}
    support = support_of(graph, name)
    if graph.term(name).ndim < graph.free[name].type.ndim or support.is_cut or support.surface:
        return {}
    x, (lower, upper) = _prior_draws(graph, part), (bound[0] for bound in support.bounds({}))
    low, middle, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
    sd = rounded((high - low) / 2)
    like = form("TruncatedNormal", mu=rounded(middle, sd), sigma=sd, lower=lower, upper=upper)
    return {kind: new for kind, new in variations_of(like, step).items() if "shifted" in kind}
