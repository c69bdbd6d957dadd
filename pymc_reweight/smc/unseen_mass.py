"""The target's mass in places that moment-matched draws do not reach.

A map fixes the draws' mean and covariance, and keeps the rest of their shape. A funnel that the
target lacks then leaves a hole. No draw lies there to get a large weight, so Pareto k looks well.
Markov chains that start at the draws do find the hole: there, the ratio of the target's density to
the draws' is higher than at any draw.
"""

import numpy as np

from ..arrays import Array
from ..weights.container import normalise
from ..weights.resampling import systematic_resample
from .kernels.crank_nicolson import CrankNicolson
from .kernels.hamiltonian import Hamiltonian
from .moment_matching import Matched
from .particles import Evaluator, tempered

# A share of 2.5% then shows as 1% or less in under 2 runs of 100.
_PROBES = 500
# Enough to cross a posterior that is nearly Gaussian, as a matched one is.
_SWEEPS, _SWEEPS_BY_GRADIENTS = 8, 3
# Above this many dimensions a fitted t distribution is too rough a guide.
_GRADIENT_DIMENSION = 30
# Log ratios that differ by less are equal but for rounding, even in single precision.
_ROUNDING = 1e-3
# Mass that is missed lies in a tail, about this many sds from the mean.
_USUAL_DISTANCE = 2.5


def unseen_mass(
    evaluate: Evaluator, matched: Matched, log_base: Array, rng: np.random.Generator
) -> float:
    """The share of the target whose ratio passes that of every draw.

    `log_base` is as for `match_moments`. Discrete values stay as they are, as the maps leave them.
    """
    if not any(matched.maps):
        return 0.0
    rows = rng.permutation(systematic_resample(normalise(matched.log_ratios), _PROBES, rng))
    continuous = ~evaluate.discrete
    by_gradients = continuous.sum() > _GRADIENT_DIMENSION and evaluate.has_gradient
    kernel = Hamiltonian(continuous, ~continuous) if by_gradients else CrankNicolson(continuous)
    kernel.adapt(probes := evaluate(matched.points[rows], by_gradients))
    for _ in range(_SWEEPS_BY_GRADIENTS if by_gradients else _SWEEPS):
        probes = kernel.step(evaluate, probes, rng, tune=True)
    origins, log_volumes = matched.origins(probes.points, rows)
    log_ratios = probes.values[:, 0] + log_volumes - tempered(evaluate(origins).values, 0)
    return float(np.mean(log_ratios > np.max(matched.log_ratios - log_base) + _ROUNDING))


def unseen_mass_limit(ess: float) -> float:
    """The share that would move a mean by one Monte Carlo error."""
    return float(1 / (_USUAL_DISTANCE * np.sqrt(ess)))
