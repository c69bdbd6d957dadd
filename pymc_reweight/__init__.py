"""Change the prior of a PyMC fit without a refit, and learn when the answer can be trusted."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .reporting import UnreliableWeightsWarning

if TYPE_CHECKING:
    from . import proposals as proposals
    from . import weights as weights
    from .evidence.hypotheses import log_bayes_factor as log_bayes_factor
    from .evidence.marginal_likelihood import log_evidence as log_evidence
    from .execution import Checkpoint as Checkpoint
    from .filling.design import Design as Design
    from .filling.design import fill_space as fill_space
    from .matching.marginals import match_marginals as match_marginals
    from .plots.comparison import plot_design as plot_design
    from .plots.comparison import plot_sensitivity as plot_sensitivity
    from .plots.conclusions import plot_audit as plot_audit
    from .plots.conclusions import plot_tipping_point as plot_tipping_point
    from .plots.degeneracy import plot_adaptation as plot_adaptation
    from .plots.degeneracy import plot_spectrum as plot_spectrum
    from .plots.degeneracy import plot_weights as plot_weights
    from .plots.shift import plot_shift as plot_shift
    from .results.report import diagnose as diagnose
    from .results.report import summary as summary
    from .results.verdict import Diagnostics as Diagnostics
    from .retarget.models import change_model as change_model
    from .retarget.models import with_data as with_data
    from .retarget.outside_fits import as_fit as as_fit
    from .retarget.power import power_scale as power_scale
    from .retarget.priors import change_prior as change_prior
    from .retarget.priors import with_priors as with_priors
    from .retarget.user_weights import reweight as reweight
    from .sampling.estimate import Estimate as Estimate
    from .sampling.integrals import expectation as expectation
    from .sampling.integrals import rare_event as rare_event
    from .sampling.posterior import sample_importance as sample_importance
    from .studies.audit.report import Audit as Audit
    from .studies.audit.run import audit_priors as audit_priors
    from .studies.prior_grid import sensitivity as sensitivity
    from .studies.tipping import TippingPoint as TippingPoint
    from .studies.tipping import tipping_point as tipping_point
    from .validation.cross_validation import cross_validate as cross_validate
    from .validation.influence import influence as influence

__version__ = "0.1.0"

# Each name loads its module on first use, which keeps PyMC and Matplotlib out of the import.
_HOMES = {
    "weights": "weights",
    "proposals": "proposals",
    "Checkpoint": "execution",
    "Design": "filling.design",
    "fill_space": "filling.design",
    "Estimate": "sampling.estimate",
    "log_evidence": "evidence.marginal_likelihood",
    "expectation": "sampling.integrals",
    "rare_event": "sampling.integrals",
    "sample_importance": "sampling.posterior",
    "Diagnostics": "results.verdict",
    "diagnose": "results.report",
    "summary": "results.report",
    "log_bayes_factor": "evidence.hypotheses",
    "TippingPoint": "studies.tipping",
    "tipping_point": "studies.tipping",
    "Audit": "studies.audit.report",
    "audit_priors": "studies.audit.run",
    "plot_audit": "plots.conclusions",
    "plot_tipping_point": "plots.conclusions",
    "as_fit": "retarget.outside_fits",
    "change_prior": "retarget.priors",
    "with_priors": "retarget.priors",
    "change_model": "retarget.models",
    "with_data": "retarget.models",
    "match_marginals": "matching.marginals",
    "power_scale": "retarget.power",
    "sensitivity": "studies.prior_grid",
    "reweight": "retarget.user_weights",
    "cross_validate": "validation.cross_validation",
    "influence": "validation.influence",
    "plot_design": "plots.comparison",
    "plot_sensitivity": "plots.comparison",
    "plot_adaptation": "plots.degeneracy",
    "plot_spectrum": "plots.degeneracy",
    "plot_weights": "plots.degeneracy",
    "plot_shift": "plots.shift",
}

__all__ = ["UnreliableWeightsWarning"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(f"{__name__}.{_HOMES[name]}")
    return module if name == _HOMES[name] else getattr(module, name)


def __dir__() -> list[str]:
    return sorted(__all__)
