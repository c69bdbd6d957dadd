"""The difference between the model that draws follow and the one that they should."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import ancestors

from ..adapters.base import Alternative, names_in
from ..arrays import AllWeightsZero, Array
from ..backends.chooser import BatchedFunction
from ..backends.graphs import same_computation, substitute, total
from ..checks.funnels import has_funnel
from ..checks.provenance import require_same_data
from ..checks.stored_density import stored_likelihood
from ..model.fit import Fit
from ..model.graph import ModelGraph, NoDensity
from ..model.hierarchies import centred_effects, effects_of, vague_effects
from ..model.labels import Labels
from ..model.normalisation import families_in, has_point_mass
from ..model.regression import regression_in
from ..model.scatter import scattered
from ..model.support import same_region, support_of, transforms_admit
from ..model.usable import missing_density, require_densities, same_process
from ..model.wider import (
    has_wider_support,
    is_clear_of_old_bounds,
    may_forbid,
    reaches_further,
    require_same_surface,
)
from ..reporting import warn
from ..sampling.prior_mass import log_prior_mass, tied_to
from ..smc.population import evenly
from ..weights.sample_density import SampleDensity

# A term's name, its prior known by samples, and a function. That gives points in the samples'
# space, and the share of the term's density that they have at each, which is below 1 in a mixture.
SamplePrior = tuple[str, SampleDensity, BatchedFunction]


@dataclass(frozen=True)
class Change:
    """The log ratio is `power` x the new terms, less the old terms. All other terms cancel.

    `keeps_data` says that the new model is known to share the old one's data and Deterministics.
    """

    fit: Fit
    new: ModelGraph
    old_terms: list[str]
    new_terms: list[str]
    power: float = 1.0
    keeps_data: bool = True
    alternative: Alternative | None = None
    has_same_variables: ClassVar[bool] = True

    @classmethod
    def to(cls, fit: Fit, alternative: Alternative, new: ModelGraph) -> "Change":
        """`new` is the alternative's graph, which must have the fit's free variables."""
        old = fit.graph
        named = alternative.named and {*alternative.named, *old.joint_priors, *new.joint_priors}
        if named:
            new.borrow(old, set(old.all_terms).intersection(new.all_terms) - named)
        candidates = set(named or {*old.all_terms, *new.all_terms})
        if fit.draws.is_prior:
            candidates &= {*old.prior_terms, *new.prior_terms}
        changed = {name for name in candidates if not same_term(old, new, name)}
        before, after = ([name for name in g.all_terms if name in changed] for g in (old, new))
        change = cls(fit, new, before, after, keeps_data=bool(named), alternative=alternative)
        for graph, terms in ((old, before), (new, after)):
            require_densities(graph, terms, "So its change cannot be weighed. Refit the new model.")
        for name in change.variables:
            require_same_surface(old, new, name)
            if has_point_mass(new, name) and not has_point_mass(old, name):
                warn(
                    f"The new prior of {name!r} has a point mass, which continuous draws cannot "
                    "hold. The answer leaves it out, as a refit by NUTS would. To count it, use a "
                    "narrow spike, as in pm.NormalMixture.",
                    UserWarning,
                )
        if named:
            terms = [*map(old.term, change.old_terms), *map(new.term, change.new_terms)]
            data = {variable.name for variable in old.model.data_vars}
            require_same_data(fit, {x.name for x in ancestors(terms) if x.name in data})
        return change

    @property
    def variables(self) -> list[str]:
        return [name for name in self.new_terms if name in self.new.free]

    @property
    def presumed_terms(self) -> list[str]:
        """The old model's terms that the draws must follow for the ratio to be right."""
        graph, named = self.fit.graph, self.alternative and self.alternative.named
        # A prior that is asked for and already there may have been edited in after the fit.
        asked = graph.prior_terms if self.alternative and not named else named or ()
        return [name for name in graph.all_terms if name in asked or name in self.old_terms]

    def warn_of_unnamed(self, priors: Mapping[Any, Any]) -> None:
        """A library may rescale its automatic priors to suit those that were named."""
        named = tuple(names_in(priors))
        if others := [name for name in self.variables if not name.startswith(named)]:
            warn(
                f"The model's library also changed the priors of {others}, and the answer counts "
                "that. To change only what you name, give PyMC distributions.",
                UserWarning,
            )

    @cached_property
    def is_of_priors(self) -> bool:
        """Whether only priors change, so that the ratio costs no likelihood."""
        priors = {*self.fit.graph.prior_terms, *self.new.prior_terms}
        return priors.issuperset([*self.old_terms, *self.new_terms])

    @cached_property
    def direct_variables(self) -> list[str]:
        """The free variables that have a new prior, or feed another term that has changed."""
        others = ((self.fit.graph, self.old_terms), (self.new, self.new_terms))
        fed = {
            name
            for graph, terms in others
            for term in terms
            if term not in graph.free
            for name in graph.parents(term)
        }
        return [name for name in self.new.free if name in fed or name in self.variables]

    @cached_property
    def scanned_variables(self) -> list[str]:
        """The direct variables that keep their usual coordinates, which a scan needs.

        Effects do not if they have a funnel, or if the data's terms change. Nor do those of a
        regression. Their only far modes are where one breaks away from the rest, and the search
        looks for those by other means.
        """
        names = self.direct_variables
        funnels = [name for name in names if has_funnel(self.fit, name)]
        effects = centred_effects(self.new, funnels) + vague_effects(self.new, names)
        if (
            self.changes_likelihood
            or not self.has_same_variables
            or (self.is_of_priors and not self.fit.draws.is_prior and regression_in(self.new))
        ):
            effects += effects_of(self.new, [name for name in names if name not in self.wider])
        centred = {effect.name for effect in effects}
        return [name for name in names if name not in centred]

    @property
    def derived_terms(self) -> list[str]:
        """The new Potentials that give a derived quantity its prior."""
        tags = {name: potential.tag for name, potential in self.new.potentials.items()}
        return [name for name in self.new_terms if hasattr(tags.get(name), "derived")]

    @cached_property
    def is_oblique(self) -> bool:
        """Whether all that changes is the prior of quantities derived from several numbers."""
        sizes = (np.prod(self.new.shape(name)) for name in self.direct_variables)
        return self.new_terms == self.derived_terms and bool(sum(sizes) > 1)

    @cached_property
    def labels(self) -> Labels | None:
        """Those of a mixture, if the change treats its components unalike or lifts their order."""
        fit = self.fit
        if fit.draws.is_prior or not (labels := fit.labels) or not self.old_terms + self.new_terms:
            return None
        if labels.are_ordered(self.new):
            return None
        values = self.starts(self.new.free, evenly(np.flatnonzero(self.is_allowed), 20))
        shuffled = labels.shuffled(values, np.random.default_rng(0))
        is_alike = np.allclose(self.log_ratio_at(values), self.log_ratio_at(shuffled))
        return None if is_alike and not set(self.wider) & set(labels.axes) else labels

    def in_old_labelling(self, moved: Mapping[str, Array]) -> Mapping[str, Array]:
        """Undo swaps of labels that the change treats alike, which would hide its effect."""
        fit = self.fit
        if fit.draws.is_prior or not fit.labels or self.labels or fit.labels.are_ordered(self.new):
            return moved
        return fit.labels.aligned(moved, fit.values(fit.graph.free, fit.typical_rows(1000)))

    @property
    def changes_likelihood(self) -> bool:
        observed = {*self.fit.graph.observed, *self.new.observed}
        return self.new is not self.fit.graph and bool(
            observed & {*self.old_terms, *self.new_terms}
        )

    def ratio_graph(self) -> Any:
        new = total(map(self.new.term, self.new_terms))
        if self.new is self.fit.graph:
            return (self.power - 1) * new
        return new - total(map(self.fit.graph.term, self.old_terms))

    def terms_of(self, graph: ModelGraph) -> list[str]:
        """The terms of the density that the draws follow under `graph`."""
        return graph.prior_terms + graph.imputed if self.fit.draws.is_prior else graph.all_terms

    def start_graph(self) -> Any:
        return total(map(self.fit.graph.term, self.terms_of(self.fit.graph)))

    def target_graph(self) -> Any:
        density = total(map(self.new.term, self.terms_of(self.new)))
        return density + self.ratio_graph() if self.new is self.fit.graph else density

    def target_parts(self) -> tuple[Any, Any]:
        """The target's graph in two: the priors, and the terms that hold the data."""
        new, terms = self.new, self.terms_of(self.new)
        scaled = self.new_terms if new is self.fit.graph else []
        parts = {n: self.power * new.term(n) if n in scaled else new.term(n) for n in terms}
        priors = [parts.pop(name) for name in new.prior_terms]
        return total(priors), total(parts.values())

    def log_ratio_at(self, values: Mapping[str, Array]) -> Array:
        new, old = (
            graph.log_density(terms)(values)[0]
            for graph, terms in ((self.new, self.new_terms), (self.fit.graph, self.old_terms))
        )
        with np.errstate(invalid="ignore"):
            return self.power * new - old

    @cached_property
    def log_ratios(self) -> Array:
        """log(new / old) at each draw."""
        fit, alive = self.fit, self.fit.draws.alive
        before = None if self.is_of_priors else stored_likelihood(fit, self.old_terms)
        before = self._sum(fit.graph, self.old_terms) if before is None else before
        if not np.isfinite(before[alive]).all():
            name = next(
                n for n in self.old_terms if not np.isfinite(self._sum(fit.graph, [n])[alive]).all()
            )
            raise ValueError(
                f"The model's log density for {name!r} is not finite at "
                f"{np.count_nonzero(~np.isfinite(before[alive]))} of the draws, so they cannot "
                "come from this model. Pass the model that was fitted."
            )
        after = before if self.new is fit.graph else self._sum(self.new, self.new_terms)
        # An expression such as log(x) gives NaN outside its domain, where there is no density.
        after = np.where(alive & ~np.isnan(after) & self._allowed(), after, -np.inf)
        if np.isposinf(after).any():
            raise ValueError(f"The new log density of {self._label} is +inf at some draws.")
        return self.power * after - np.where(alive, before, 0)

    @property
    def _label(self) -> str:
        return ", ".join(map(repr, self.new_terms))

    @cached_property
    def has_weights(self) -> bool:
        """Whether the new model allows any of the draws."""
        return bool(np.isfinite(self.log_ratios).any())

    def require_weights(self) -> None:
        if not self.has_weights:
            raise AllWeightsZero(
                f"All weights are zero: the new density of {self._label} is zero or undefined at "
                "every draw. Check its parameters, or refit with with_priors."
            )

    def starts(self, names: Iterable[str], rows: Array | None = None) -> dict[str, Array]:
        """Where moving begins: at the draws, or near them if none is allowed."""
        if self.has_weights:
            return self.fit.values(names, rows)
        return {
            name: self._scattered[0][name][slice(None) if rows is None else rows] for name in names
        }

    @cached_property
    def is_allowed(self) -> Array:
        """Which of the `starts` the new model allows."""
        return np.isfinite(self.log_ratios) if self.has_weights else self._scattered[1]

    @cached_property
    def _scattered(self) -> tuple[dict[str, Array], Array]:
        found = scattered(self.fit, self.new, self.direct_variables, self.new_terms)
        if found is None:
            self.require_weights()
        assert found is not None
        return found

    def _sum(self, graph: ModelGraph, terms: list[str]) -> Array:
        return self.fit.evaluate(graph.log_density(terms))[0]

    def _allowed(self) -> Array:
        """Draws that the new transforms admit, since a density does not know of them."""
        allowed = np.ones(self.fit.draws.count, dtype=bool)
        for name in self.variables:
            old, new = support_of(self.fit.graph, name), support_of(self.new, name)
            # Forward sampling ignores transforms, so only a newly added order binds prior draws.
            binds = not self.fit.draws.is_prior or (new.region.order and not old.region.order)
            if binds and new.is_cut and not same_region(old.region, new.region):
                allowed &= transforms_admit(self.new, [name], self.fit.values([name, *new.parents]))
        return allowed

    @cached_property
    def wider(self) -> list[str]:
        """The terms under which the new model reaches where the old one cannot."""
        old, new = self.fit.graph, self.new
        if new is old:
            return []
        others = [name for name in self.old_terms if name not in old.free and may_forbid(old, name)]
        needed = {
            *old.log_density(self.old_terms).input_names,
            *new.log_density(self.new_terms).input_names,
        }
        for name in list(needed) if others else ():
            needed.update(new.log_density([name]).input_names)
        needed.update(self.variables)
        for name in list(needed):
            needed.update(support_of(old, name).parents, support_of(new, name).parents)
        draws = self.fit.values(sorted(needed), self.fit.probe_rows)
        wider = [name for name in self.variables if has_wider_support(old, new, name, draws)]
        if others and reaches_further(old, new, others, self.new_terms, draws):
            wider += others
        return wider

    @cached_property
    def wider_far_off(self) -> list[str]:
        """Those of `wider` that gain ground only far from the draws, as a heavier tail does."""
        old, new = self.fit.graph, self.new

        def is_far(name: str) -> bool:
            parents = [key for graph in (old, new) for key in graph.parents(name)]
            parents += [key for graph in (old, new) for key in support_of(graph, name).parents]
            values = self.fit.values({name, *parents}, np.flatnonzero(self.fit.draws.alive))
            return is_clear_of_old_bounds(old, new, name, values)

        names = [name for name in self.wider if name in self.variables and self.is_of_priors]
        return [name for name in names if name in self.scanned_variables and is_far(name)]

    @cached_property
    def sample_priors(self) -> list[SamplePrior]:
        return self.sample_priors_in(self.new_terms)

    def sample_priors_in(self, terms: list[str]) -> list[SamplePrior]:
        nodes = {
            variable.owner: name
            for name in terms
            for variable in ancestors([self.new.term(name)])
            if variable.owner
            and isinstance(getattr(variable.owner.op, "source", None), SampleDensity)
        }
        return [
            (name, node.op.source, BatchedFunction([*node.inputs, self._share_of(node, name)]))
            for node, name in nodes.items()
        ]

    def _share_of(self, node: Any, name: str) -> Any:
        if name not in self.new.free or "MixtureRV" not in families_in(self.new, name):
            return pt.ones(())
        term, own = self.new.term(name), node.outputs[0]
        (rest,) = substitute(
            [term], {own: pt.full_like(node.inputs[0][..., 0], -np.inf, dtype=own.dtype)}
        )
        return -pt.expm1(rest - term)

    @property
    def changed_potentials(self) -> list[str]:
        """Those that may be prior or likelihood."""
        old, new = self.fit.graph, self.new
        potentials = {*old.potentials, *new.potentials} - {*old.joint_priors, *new.joint_priors}
        return sorted(potentials & {*self.old_terms, *self.new_terms})

    def log_mass_ratio(self, rng: np.random.Generator) -> tuple[float, float]:
        """The log of the new priors' mass over the old ones', without Potentials, and its error."""
        old, new = self.fit.graph, self.new
        joint = old.joint_priors | new.joint_priors
        names = {*self.variables, *(n for term in self.new_terms for n in joint.get(term, ()))}
        names |= old.free.keys() - new.free.keys()

        def within(graph: ModelGraph) -> list[str]:
            return sorted(names.intersection(graph.free))

        while (tied := tied_to(old, within(old)) | tied_to(new, within(new))) != names:
            names = tied
        after, before = (log_prior_mass(graph, within(graph), rng) for graph in (new, old))
        return after[0] - before[0], float(np.hypot(after[1], before[1]))


def same_term(old: ModelGraph, new: ModelGraph, name: str) -> bool:
    if name not in old.all_terms or name not in new.all_terms:
        return False
    if new.lender_of(name) is old:
        return True
    if name in old.free and not same_region(*(support_of(g, name).region for g in (old, new))):
        return False
    try:
        same = same_computation(old.term(name), new.term(name))
    except NoDensity:
        return same_process(old, new, name)
    if same and name in old.free and missing_density(old, name):
        return same_process(old, new, name)
    return same
