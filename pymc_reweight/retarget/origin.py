"""Do the draws follow the model that they came with? Weights take that for granted."""

import numpy as np

from ..arrays import Array
from ..draws.convergence import Findings
from ..draws.source import APPROXIMATE
from ..model.fit import Fit
from ..model.provenance import has_fitted_data
from ..model.stored_density import confirm_terms
from ..model.support import support_of
from ..model.usable import first_missing_density
from ..moves.stein import misfit
from ..sampling.target import posterior_density
from .change import Change

_FEWEST_DRAWS, _MOST_DRAWS = 100, 1000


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
    confirmed = confirm_terms(fit, terms, may_use_likelihood)
    if fit.draws.is_approximation:
        return Findings((APPROXIMATE,))
    if fit.draws.history or fit.draws.is_prior:
        return Findings()
    if frozen := [name for name in fit.graph.free if _never_moved(fit, name)]:
        return Findings((f"The fit has not converged: {frozen[0]!r} is the same in every draw.",))
    if may_use_likelihood and (points := _doubtful_points(fit)) is not None:
        density = posterior_density(fit.graph)
        if density.has_gradient and misfit(points, density.with_gradients(points)[1][:, 0]):
            reason = "The draws do not follow the model's posterior, as those of ADVI would not."
            return Findings((reason,))
    if confirmed:
        return Findings()
    stored = "a log density" if may_use_likelihood else "a log_prior group"
    return Findings(
        unchecked=(f"That the draws are this model's, which needs {stored} in the fit.",)
    )


def _never_moved(fit: Fit, name: str) -> bool:
    if not fit.holds(name) or fit.graph.is_discrete(name) or fit.draws.count < _FEWEST_DRAWS:
        return False
    if not fit.draws.is_quick_to_read(name):
        return False
    x = fit.values([name], fit.spread_rows(_FEWEST_DRAWS))[name]
    # A simplex of one element, say, has nowhere to go.
    return bool((x == x[0]).all() and np.prod(support_of(fit.graph, name).region.point_shape))


def _doubtful_points(fit: Fit) -> Array | None:
    """Unconstrained draws, if they are a lone chain that no sampler vouches for."""
    draws, graph = fit.draws, fit.graph
    if (
        draws.is_sampled
        or draws.shape[0] > 1
        or draws.count < _FEWEST_DRAWS
        or not all(map(fit.holds, graph.free))
    ):
        return None
    if not all(map(draws.is_quick_to_read, graph.free)):
        return None
    if any(graph.is_discrete(name) or support_of(graph, name).obstacle for name in graph.free):
        return None
    values = fit.values(graph.free, fit.spread_rows(_MOST_DRAWS))
    parts = [support_of(graph, name).region.forward(x, values) for name, x in values.items()]
    points = np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float)
    if not np.isfinite(points).all() or not np.ptp(points, axis=0).all():
        return None
    usable = has_fitted_data(fit) and not first_missing_density(graph, graph.all_terms)
    return points if usable else None
