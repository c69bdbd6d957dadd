"""`change_prior` and `with_priors`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..adapters.base import Adapter
from ..adapters.registry import adapter_for, alternative_for, checked_priors, fit_of, is_model
from ..arrays import Seed, require_choice
from ..backends.choice import takes_backend
from ..backends.workers import evaluating_on
from ..checks.provenance import require_recorded_model
from ..io.source import Draws
from ..model.fit import Fit
from ..model.prior_map import warn_of_ignored_potentials
from ..reporting import Progress
from .effort import Effort, budget_for, checked_min_ess
from .other_variables import change_to
from .plan import METHODS
from .repair import answer_with_repair
from .revision import result_of


@takes_backend
def change_prior(
    idata: Any,
    priors: Any,
    *,
    model: Any = None,
    group: str = "posterior",
    method: str = "auto",
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """The draws that a fit under other priors would have given.

    Args:
        idata: The fit, or an earlier result.
        priors: {name: target}, or a second model with the same free variables, whose likelihood
            and data may differ too. A target is a PyMC `.dist()`, a SciPy or PreliZ distribution, a
            pymc-extras `Prior`, a function of the model that returns a `.dist()`, or samples. A
            tuple of names takes a joint target. A name may also be one element, as in "b[1]", or a
            Deterministic. The parameters then keep their old prior, conditional on its value. A
            list of (weight, target) pairs is a mixture. A Potential's name takes a function of
            the model that returns its new value.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows. Defaults to the
            enclosing `with` block.
        group: "posterior" or "prior".
        method: "auto" tries weights, then ever costlier ways to move the draws, and stops at the
            first that is reliable, also in a search for mass beyond the draws. "ratio", "l2o" and
            "wasserstein" only weight the draws, and never evaluate an unchanged likelihood.
            "moment_match" and "bridge", which is sequential Monte Carlo, move them, and search too.
            "kde", "kmm", "ulsif" and "kliep" weight them under a prior known by samples; "auto"
            uses "kde".
        min_ess: The ESS at which moving stops. The default is 1,000, or the fit's own if that is
            less. It goes on to 60% of the draws where that takes no noticeable time.
        budget: The most density evaluations that searching and moving may use. The default is 500
            for each draw, and at least 2,000,000.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, for a costly likelihood's
            evaluations. The answer is the same as without, up to rounding.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress while draws are moved.
        random_seed: Seeds the moves and the resampling.

    Returns:
        A container like `idata`. `summary` describes it and `diagnose` judges it.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> priors = {"effect": pm.Normal.dist(0, 1)}
        >>> new = pmr.change_prior(idata, priors, model=model, random_seed=1)
        >>> print(pmr.summary(new)[["mean", "sd"]].round(1))
                mean   sd
        effect   1.2  0.7
    """
    require_choice(method, METHODS, "method")
    adapter = adapter_for(model)
    fit = checked_fit(idata, adapter, group)
    rng = np.random.default_rng(random_seed)
    with Progress(progressbar, delay=0) as progress, evaluating_on(executor):
        budget, min_ess = budget_for(fit, budget), checked_min_ess(fit, min_ess)
        change = change_to(fit, alternative_for(adapter, priors))
        effort = Effort(progress, rng, min_ess)
        change, outcome = answer_with_repair(change, adapter, budget, effort, method)
    return result_of(change, outcome, rng)


def with_priors(model: Any, priors: Mapping[Any, Any]) -> Any:
    """A new model with these priors, for predictions, a refit, or re-targeting a result again.

    `priors` is as in `change_prior`. Each variable keeps its shape and dims and gets the transform
    of its new prior. The original model is not changed, and shares no `pm.Data` with the new one. A
    model of Bambi or pymc-marketing gives one of its own kind, not yet fitted.

    A prior on a Deterministic, or a joint one, becomes a Potential. `pm.sample` counts it, but
    `pm.draw` and `pm.sample_prior_predictive` do not.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> sceptical = pmr.with_priors(model, {"effect": pm.Normal.dist(0, 1)})
        >>> round(pm.draw(sceptical["effect"], 1000, random_seed=1).std())
        1
    """
    return priors if is_model(priors) else adapter_for(model).with_priors(checked_priors(priors))


def checked_fit(idata: Any, adapter: Adapter, group: str) -> Fit:
    fit = fit_of(Draws.read(idata, group), adapter)
    require_recorded_model(fit)
    if fit.draws.is_prior:
        warn_of_ignored_potentials(fit.graph)
    return fit
