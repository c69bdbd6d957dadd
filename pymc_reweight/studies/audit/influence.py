"""How a prior stands to the data, judged from the fit's own draws."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from ...arrays import Array
from ...backends.chooser import BatchedFunction
from ...checks.provenance import has_fitted_data
from ...model.fit import Fit
from ...model.parts import Part
from ...model.prior_map import prior_draws
from ...model.usable import first_missing_density
from ...results.divergence import cumulative_jensen_shannon
from ...results.report import column_blocks
from ...retarget.power import summed_over_elements
from ...weights.container import normalise
from ..study import Study

_PRIOR_DRAWS, _MOST_VALUES = 8000, 2**23
# The step of priorsense and ArviZ.
_POWER_STEP = 1.01
# The posterior's variance is known to about this share, which must not pass for information.
_VARIANCE_NOISE = 0.05


@dataclass(frozen=True)
class Standing:
    """For each element of a part, on the scale on which its prior is a standard normal.

    Attributes:
        shares: The posterior's variance there: the share of the information that the prior gave.
        surprises: The chance of data that disagree with the prior this much, if the prior is right.
    """

    shares: Array
    surprises: Array

    @property
    def surprise(self) -> float:
        """That of the worst element, allowing for their number."""
        return float(min(1.0, self.surprises.min() * len(self.surprises)))


def standing_of(fit: Fit, part: Part, weights: Array, rng: np.random.Generator) -> Standing:
    graph = fit.graph
    function = BatchedFunction(graph.at_values([part.expression(graph)]))
    after = fit.evaluate(function)[0].reshape(fit.draws.count, -1)
    count = int(np.clip(_MOST_VALUES // after.shape[1], 1000, _PRIOR_DRAWS))
    try:
        values = prior_draws(graph, function.input_names, count, rng)
    except (ValueError, NotImplementedError):
        # An improper prior gives no information, and no data can surprise it.
        return Standing(np.zeros(after.shape[1]), np.ones(after.shape[1]))
    before = np.sort(function(values)[0].reshape(count, -1), axis=0)
    ranks = [
        sum(np.searchsorted(column, x, side) for side in ("left", "right")) / 2
        for column, x in zip(before.T, after.T)
    ]
    scores = stats.norm.ppf((np.array(ranks).T + 0.5) / (count + 1))
    mean = weights @ scores
    variance = np.minimum(weights @ np.square(scores - mean), 1)
    # Over data from the prior, the posterior's mean varies by as much as its variance has shrunk.
    surprises = 2 * stats.norm.sf(np.abs(mean) / np.sqrt(1 + _VARIANCE_NOISE - variance))
    # Beyond the last of the prior's draws, the scores cannot say how far.
    is_beyond = weights @ ((after < before[0]) | (after > before[-1])) > 0.5
    surprises = np.where(is_beyond, 0.0, surprises)
    if part.name in graph.free and part.index is None:
        surprises = np.where(
            _is_where_prior_is_high(fit, part.name, values, weights), 1.0, surprises
        )
    return Standing(variance, surprises)


def _is_where_prior_is_high(fit: Fit, name: str, prior: dict[str, Array], weights: Array) -> Array:
    """A scale near 0 is in its prior's lowest quantiles, yet at its peak. That is no conflict."""
    function = fit.graph.function(name)
    before, after = function(prior)[0], fit.evaluate(function)[0]
    if before.shape[1:] != prior[name].shape[1:]:
        return np.array(False)
    after = np.where(weights[:, None] > 0, after.reshape(len(after), -1), 0)
    # A flat prior's bounds may be wrong, unless they are those of a probability.
    margin = -1e-6 if ((prior[name] >= 0) & (prior[name] <= 1)).all() else 1e-6
    return weights @ after > np.median(before.reshape(len(before), -1), axis=0) + margin


def local_sensitivity(study: Study, log_density: Array | None) -> Array:
    """For each row, the slope of the cumulative Jensen-Shannon distance in the log of a power.

    This is the measure of Kallioinen, Paananen, Bürkner and Vehtari, "Detecting and diagnosing
    prior and likelihood sensitivity with power-scaling".
    """
    if log_density is None:
        return np.full(len(study.before), np.nan)
    weights = study.sample.weights
    logs = np.where(weights > 0, log_density, 0)
    scaled = [weights * normalise((power - 1) * logs) for power in (_POWER_STEP, 1 / _POWER_STEP)]
    distances = [
        sum(cumulative_jensen_shannon(np.nan_to_num(x), weights, w / w.sum()) for w in scaled)
        for x in column_blocks(study.variables)
    ]
    return np.concatenate(distances) / (2 * np.log2(_POWER_STEP))


def log_prior_of(fit: Fit, part: Part) -> Array | None:
    if not part.has_own_term(fit.graph):
        return None
    terms = fit.evaluate(fit.graph.function(part.name))[0]
    return part.of(terms).reshape(len(terms), -1).sum(axis=1)


def log_likelihood_of(fit: Fit) -> Array | None:
    graph, stored = fit.graph, fit.draws.companion("log_likelihood")
    terms = list(graph.observed) or [n for n in graph.potentials if n not in graph.joint_priors]
    if stored and terms and set(terms) <= set(stored):
        return np.sum([summed_over_elements(stored[name].variable) for name in terms], axis=0)
    if not terms or first_missing_density(graph, terms) or not all(map(fit.holds, graph.free)):
        return None
    return fit.evaluate(graph.log_density(terms))[0] if has_fitted_data(fit) else None
