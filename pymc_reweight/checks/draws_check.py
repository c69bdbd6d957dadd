"""Do the draws follow the model that they came with? Weights take that for granted."""

import numpy as np

from ..distributions.weight_columns import is_faint
from ..io.stray_weights import describe_stray, stray_weights
from ..model.fit import Fit
from ..model.support import support_of
from ..reporting import Findings
from .provenance import has_fitted_data
from .stein import STRAY_SHARE
from .stein_check import FEWEST_DRAWS, draws_misfit
from .stored_density import confirm_terms, matches_stored_total

_MISFIT = (
    "The draws do not follow the model's posterior: they come from other priors or data, or from "
    "an approximation such as ADVI."
)


def check_draws(fit: Fit, terms: list[str], budget: int) -> Findings:
    """Raises if the fit's records show that the model's `terms` are not those that were fitted.

    `budget` is for evaluations of the likelihood, and may be 0. Later changes of the fit reuse
    the findings.
    """
    if (key := (tuple(terms), bool(budget))) not in fit.checks:
        fit.checks[key] = _check(fit, terms, budget)
    return fit.checks[key]


def _odd_columns(fit: Fit) -> Findings:
    """Weights that are not used, or a variable that never moved."""
    found = stray_weights(fit.draws, fit.graph.model.named_vars)
    strays = [name for name, values in found.items() if not is_faint(name, values)]
    if strays and not fit.draws.origin.is_pymc:
        return Findings((describe_stray(strays[0]),))
    if frozen := [name for name in fit.graph.free if _never_moved(fit, name)]:
        return Findings((f"The fit has not converged: {frozen[0]!r} is the same in every draw.",))
    return Findings()


def _check(fit: Fit, terms: list[str], budget: int) -> Findings:
    draws, may_use_likelihood = fit.draws, bool(budget)
    _require_within_bounds(fit)
    confirmed = confirm_terms(fit, terms, may_use_likelihood)
    if draws.approximation_faults:
        return Findings(draws.approximation_faults)
    if edited := draws.edited(fit.graph.free):
        reason = (
            f"The values of {edited[0]!r} were edited in an earlier result, so they no longer "
            "follow the model. Leave its variables as they are, and rescale under a new name."
        )
        return Findings((reason,))
    if draws.is_retargeted or draws.is_prior:
        return Findings()
    if "columns" not in fit.checks:
        fit.checks["columns"] = _odd_columns(fit)
    if fit.checks["columns"].faults:
        return fit.checks["columns"]
    if may_use_likelihood and not _is_vouched_for(fit) and draws_misfit(fit, budget):
        return Findings((_MISFIT,))
    if confirmed:
        return Findings()
    if fit.unexplained_density is not None:
        return fit.unexplained_density
    if not has_fitted_data(fit):
        unchecked = ": it holds other data. The answer is for the fit's."
    elif not may_use_likelihood:
        unchecked = ", which needs a log_prior group in the fit, or method='auto'."
    elif fit.misfits is False:
        unchecked = " exactly, which needs a log density in the fit. A test found no difference."
    else:
        unchecked = ", which needs a log density in the fit."
    return Findings(unchecked=(f"That the draws are this model's{unchecked}",))


def _is_vouched_for(fit: Fit) -> bool:
    """Whether a sampler's own record shows that it sampled this model.

    Other log densities prove less, since they can be computed at any points.
    """
    return fit.draws.origin.is_sampled and fit.draws.stored is None and matches_stored_total(fit)


def _require_within_bounds(fit: Fit) -> None:
    """Another sampler's draws may be those of a transformed variable, under its plain name."""
    graph, draws = fit.graph, fit.draws
    if draws.origin.is_pymc or draws.is_prior or draws.is_retargeted:
        return
    for name in filter(graph.transform, graph.free):
        support = support_of(graph, name)
        if not all(fit.holds(n) and draws.is_quick_to_read(n) for n in [name, *support.parents]):
            continue
        values = fit.values([name, *support.parents], fit.typical_rows(FEWEST_DRAWS))
        (lower, upper), x = support.bounds(values), values[name]
        outside = ((x < lower) | (x > upper)).reshape(len(x), -1).any(axis=1).mean()
        if outside > STRAY_SHARE and support.surface is None:
            raise ValueError(
                f"About {outside:.0%} of the draws of {name!r} lie outside its support, so they "
                "are not this model's. If the sampler worked on a transform of it, such as its "
                "log, transform the draws back."
            )


def _never_moved(fit: Fit, name: str) -> bool:
    if not fit.holds(name) or fit.graph.is_discrete(name) or fit.draws.count < FEWEST_DRAWS:
        return False
    if not fit.draws.is_quick_to_read(name):
        return False
    x = fit.values([name], fit.spread_rows(FEWEST_DRAWS))[name]
    # A simplex of one element, say, has nowhere to go.
    return bool((x == x[0]).all() and np.prod(support_of(fit.graph, name).region.point_shape))
