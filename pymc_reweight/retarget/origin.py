"""Do the draws follow the model that they came with? Weights take that for granted."""

import numpy as np

from ..draws.source import APPROXIMATE, Draws
from ..draws.stray_weights import describe_stray, stray_weights
from ..model.fit import Fit
from ..model.provenance import has_fitted_data
from ..model.score_check import FEWEST_DRAWS, draws_misfit
from ..model.stored_density import confirm_terms
from ..model.support import support_of
from ..reporting import Findings
from ..targets.weight_columns import is_faint
from .change import Change

# Rounding in a file can put a few draws past a bound.
_STRAY_SHARE = 0.02


def check_origin(change: Change, may_use_likelihood: bool) -> Findings:
    """Raises if the draws are another model's. Later changes of the fit reuse the findings."""
    fit, named = change.fit, change.alternative and change.alternative.named
    # A prior that is asked for and already there may have been edited in after the fit.
    asked = fit.graph.prior_terms if change.alternative and not named else named or ()
    terms = [name for name in fit.graph.all_terms if name in asked or name in change.old_terms]
    if (key := (tuple(terms), may_use_likelihood)) not in fit.checks:
        fit.checks[key] = _check(fit, terms, may_use_likelihood)
    return fit.checks[key]


def _check(fit: Fit, terms: list[str], may_use_likelihood: bool) -> Findings:
    _require_within_bounds(fit)
    confirmed = confirm_terms(fit, terms, may_use_likelihood)
    if fit.draws.is_approximation:
        return Findings((APPROXIMATE,))
    if edited := fit.draws.edited(fit.graph.free):
        reason = (
            f"The values of {edited[0]!r} were edited in an earlier result, so they no longer "
            "follow the model. Leave its variables as they are, and rescale under a new name."
        )
        return Findings((reason,))
    if fit.draws.is_retargeted or fit.draws.is_prior:
        return Findings()
    found = stray_weights(fit.draws, fit.graph.model.named_vars)
    strays = [name for name, values in found.items() if not is_faint(name, values)]
    if strays and not fit.draws.is_from_pymc:
        return Findings((describe_stray(strays[0]),))
    if frozen := [name for name in fit.graph.free if _never_moved(fit, name)]:
        return Findings((f"The fit has not converged: {frozen[0]!r} is the same in every draw.",))
    if may_use_likelihood and _is_doubtful(fit.draws, confirmed) and draws_misfit(fit):
        reason = "The draws do not follow the model's posterior, as those of ADVI would not."
        return Findings((reason,))
    if confirmed:
        return Findings()
    if fit.unexplained_density is not None:
        return fit.unexplained_density
    if not has_fitted_data(fit):
        other = "That the draws are this model's: it holds other data. The answer is for the fit's."
        return Findings(unchecked=(other,))
    stored = "a log density" if may_use_likelihood else "a log_prior group"
    return Findings(
        unchecked=(f"That the draws are this model's, which needs {stored} in the fit.",)
    )


def _require_within_bounds(fit: Fit) -> None:
    """Another sampler's draws may be those of a transformed variable, under its plain name."""
    graph, draws = fit.graph, fit.draws
    if draws.is_from_pymc or draws.is_prior or draws.is_retargeted:
        return
    for name in filter(graph.transform, graph.free):
        support = support_of(graph, name)
        if not all(fit.holds(n) and draws.is_quick_to_read(n) for n in [name, *support.parents]):
            continue
        values = fit.values([name, *support.parents], fit.typical_rows(FEWEST_DRAWS))
        (lower, upper), x = support.bounds(values), values[name]
        outside = ((x < lower) | (x > upper)).reshape(len(x), -1).any(axis=1).mean()
        if outside > _STRAY_SHARE and support.surface is None:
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


def _is_doubtful(draws: Draws, confirmed: bool) -> bool:
    """Whether no sampler vouches for the draws: a lone chain, or a table without a log density."""
    if draws.is_from_as_fit and not draws.is_from_pymc:
        return not confirmed or draws.stored is not None
    return not draws.is_sampled and draws.shape[0] == 1
