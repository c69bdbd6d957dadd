"""The evidence and Bayes factor of a model without data, which are both 0 in logs."""

from dataclasses import dataclass

import numpy as np

import pymc_reweight as pmr
from pymc_reweight.backends.chooser import BatchedFunction
from pymc_reweight.backends.flags import without_compiler
from tests.helpers import posterior

CHAINS, STEPS = 2000, 400


class NoSuchModel(Exception):
    """PyMC cannot sample this pairing either."""


def prior_draws(model, rng):
    """Independent draws: the ends of many random walks on the density that PyMC itself builds."""
    rv, point = model["x"], model.rvs_to_values[model["x"]]
    try:
        with without_compiler():
            value = model.rvs_to_transforms[rv].backward(point, *rv.owner.inputs)
            function = BatchedFunction([model.logp(), value])
            shape = model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs).shape.eval()
            # A transform that is made for another length fails only when it runs.
            back = model.rvs_to_transforms[rv].forward(value, *rv.owner.inputs)
            BatchedFunction([back], as_they_are=True)({point.name: np.ones((1, *shape))})
    except (IndexError, NotImplementedError, ValueError) as error:
        raise NoSuchModel from error

    def evaluate(points):
        logp, x = function({point.name: points})
        return np.where(np.isfinite(logp), logp, -np.inf), x

    points = rng.normal(size=(20 * CHAINS, *shape))
    points = points[np.isfinite(evaluate(points)[0])]
    if len(points) < 20:
        raise NoSuchModel
    points = points[rng.integers(len(points), size=CHAINS)]
    logp = evaluate(points)[0]
    for _ in range(STEPS):
        step = rng.choice([0.03, 0.3, 1.5], (CHAINS, 1)) * rng.normal(size=points.shape)
        proposed = evaluate(points + step)[0]
        moves = np.log(rng.random(CHAINS)) < proposed - logp
        points, logp = points + moves[:, None] * step, np.where(moves, proposed, logp)
    return posterior(x=evaluate(points)[1])


@dataclass
class Nulls:
    """Each estimate in units of its error; NaN where it is refused or flagged."""

    evidence: float
    bayes_factor: float
    refusal: str = ""


def nulls(model, new_prior, rng):
    fit, options = (
        prior_draws(model, rng),
        {"model": model, "random_seed": rng, "progressbar": False},
    )
    try:
        evidence = pmr.log_evidence(fit, draws=4000, **options)
    except ValueError as error:
        return Nulls(np.nan, np.nan, str(error))
    table = pmr.sensitivity(fit, {"new": {"x": new_prior}}, **options)
    factor = table["log_bayes_factor"].iloc[0]
    # The mean of the ratio errs as its ESS says, and each prior's measured mass by 2% at most.
    ess = pmr.diagnose(pmr.change_prior(fit, {"x": new_prior}, method="ratio", **options)).ess
    error = np.sqrt(max(1 / ess - 1 / CHAINS, 0) + 2 * 0.02**2)
    reliable = evidence.diagnostics.reliable
    return Nulls(evidence.value / evidence.mcse if reliable else np.nan, factor / error)
