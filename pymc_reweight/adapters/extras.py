"""Models from pymc-extras. They are PyMC models, so most of them need nothing from here."""

import sys
from collections.abc import Mapping
from typing import Any

from ..backends.graphs import beneath_views
from ..model.graph import ModelGraph
from ..model.swap import swap_priors
from .base import Adapter, Alternative, derives_from, names_in


class Marginalised(Adapter):
    """A model from `marginalize`.

    A variable that was summed out, or that depends on one, has no term of its own. Its prior is
    changed in the full model, which is then marginalised again.
    """

    @staticmethod
    def accepts(model: Any) -> bool:
        return Adapter.accepts(model) and bool(_marginal_ops(model))

    def with_priors(self, priors: Mapping[Any, Any]) -> Any:
        if self._are_plain(priors):
            return super().with_priors(priors)
        return self._through_full_model(priors)[0]

    def alternative(self, priors: Mapping[Any, Any]) -> Alternative:
        if self._are_plain(priors):
            return super().alternative(priors)
        model, summed_out = self._through_full_model(priors)
        # What `recover_marginals` adds to a fit.
        recovered = frozenset([*summed_out, *(f"lp_{name}" for name in summed_out)])
        return Alternative(model, stale=recovered)

    def _are_plain(self, priors: Mapping[Any, Any]) -> bool:
        known = self.model.named_vars
        names = [name for name in names_in(priors) if name in known or "[" not in name]
        return all(name in known and name not in _marginal_ops(self.model) for name in names)

    def _through_full_model(self, priors: Mapping[Any, Any]) -> tuple[Any, list[str]]:
        import pymc_extras

        if any("Laplace" in type(op).__name__ for op in _marginal_ops(self.model).values()):
            raise ValueError(
                f"The priors of {sorted(names_in(priors))} cannot change inside a Laplace "
                "approximation. Pass a second marginalised model as the priors."
            )
        # `unmarginalize` lives beside `marginalize`, in a module that differs by release.
        full = sys.modules[pymc_extras.marginalize.__module__].unmarginalize(self.model)
        summed_out = [rv.name for rv in full.free_RVs if rv.name not in self.model.named_vars]
        swapped = swap_priors(ModelGraph(full), priors, copy_data=True)
        try:
            return pymc_extras.marginalize(swapped, summed_out), summed_out
        except NotImplementedError as error:
            raise ValueError(
                f"pymc-extras cannot sum {summed_out} out under the new priors. Give each a "
                "pm.Bernoulli.dist, pm.Categorical.dist or pm.DiscreteUniform.dist."
            ) from error


def _marginal_ops(model: Any) -> dict[str, Any]:
    """For each variable that depends on a marginalised one, the operation that draws both."""
    ops = {rv.name: beneath_views(rv)[0].owner.op for rv in model.basic_RVs}
    return {
        name: op
        for name, op in ops.items()
        if any(cls.__name__ == "MarginalRV" for cls in type(op).__mro__)
    }


def advice_for_state_space(thing: Any) -> str | None:
    if not derives_from(thing, "pymc_extras.statespace.core.statespace"):
        return None
    return "It holds no priors: pass the pm.Model in which you called build_statespace_graph."
