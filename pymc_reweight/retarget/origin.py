"""Do the draws follow the model that they came with? Weights take that for granted."""

import numpy as np
from scipy import stats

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

_FEWEST_DRAWS, _MOST_DRAWS, _MOST_COLUMNS = 100, 1000, 200
# In standard errors. Mean-field draws pass every one of thousands of such tests.
_CHANCE = 5.5


def check_origin(change: Change, may_use_likelihood: bool) -> Findings:
    """Raises if the draws are another model's. Later changes of the fit reuse the findings."""
    fit, key = change.fit, (tuple(change.old_terms), may_use_likelihood)
    if key not in fit.checks:
        fit.checks[key] = _check(fit, change.old_terms, may_use_likelihood)
    return fit.checks[key]


def _check(fit: Fit, terms: list[str], may_use_likelihood: bool) -> Findings:
    confirmed = confirm_terms(fit, terms, may_use_likelihood)
    if fit.draws.is_approximation:
        return Findings((APPROXIMATE,))
    if fit.draws.history or fit.draws.is_prior:
        return Findings()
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


def _doubtful_points(fit: Fit) -> Array | None:
    """Unconstrained draws, if no sampler vouches for them and they could be an approximation's."""
    draws, graph = fit.draws, fit.graph
    if draws.is_sampled or draws.count < _FEWEST_DRAWS or not all(map(fit.holds, graph.free)):
        return None
    if any(graph.is_discrete(name) or support_of(graph, name).obstacle for name in graph.free):
        return None
    values = fit.values(graph.free, fit.spread_rows(_MOST_DRAWS))
    parts = [support_of(graph, name).region.forward(x, values) for name, x in values.items()]
    points = np.hstack([part.reshape(len(part), -1) for part in parts]).astype(float)
    if not np.isfinite(points).all() or not np.ptp(points, axis=0).all():
        return None
    if draws.shape[0] > 1 and not _looks_mean_field(points[:, :_MOST_COLUMNS]):
        return None
    usable = has_fitted_data(fit) and not first_missing_density(graph, graph.all_terms)
    return points if usable else None


def _looks_mean_field(points: Array) -> bool:
    """Whether the columns are several independent Gaussians."""
    if points.shape[1] < 2:
        return False
    correlations = np.corrcoef(points.T) - np.eye(points.shape[1])
    scores = correlations, stats.skew(points) / 6**0.5, stats.kurtosis(points) / 24**0.5
    return all(np.abs(score).max() * np.sqrt(len(points)) < _CHANCE for score in scores)
