"""`log_evidence`."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import gammaln

from ..adapters.groups import posterior_groups
from ..adapters.registry import adapter_for, fit_of
from ..arrays import Seed, require_choice, require_count
from ..backends.choice import takes_backend
from ..checks.draws_check import check_draws
from ..checks.provenance import require_recorded_model, require_same_data
from ..checks.stein_check import NO_LIMIT
from ..checks.stored_density import require_stored_density
from ..io.source import Draws
from ..model.fit import Fit
from ..proposals.gaussian import require_rank
from ..reporting import Progress
from ..results.history import adaptation_group, fresh_result
from ..results.inheritance import verdict_on
from ..results.weighting import Weighting, stored_sample
from ..retarget.effort import Effort, budget_for
from ..retarget.repair import repaired
from ..sampling.bridge_sampling import FEWEST_DRAWS, MCSE_LIMIT, log_integral
from ..sampling.estimate import Estimate
from ..sampling.potentials import (
    ROLES,
    describe_roles,
    log_share_left,
    own_potentials,
    potentials_in_prior,
)
from ..sampling.prior_mass import log_prior_mass
from ..sampling.stored_integral import stored_integral
from ..sampling.target import (
    centred_posterior,
    coordinate_labels,
    dimension_of,
    equally_weighted,
    require_posterior,
    require_room,
)
from .bayes_factor import typical_draws

_NEXT_STEP = "Use a longer fit, more draws, or a model whose posterior is closer to a Gaussian."
_SAMPLE_FIRST = "Pass draws of the model itself, as from pm.sample or sample_importance(pilot=fit)."


@takes_backend
def log_evidence(
    idata: Any,
    *,
    model: Any = None,
    draws: int | None = None,
    method: str = "auto",
    rank: int | str = "auto",
    potentials: str = "auto",
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Estimate:
    """Estimate the log marginal likelihood from an existing fit.

    A proposal is fitted to the first half of each chain, and the estimate uses fresh draws from it
    and the second half. Ordered and truncated priors are normalised, and improper ones refused.
    Every order of a mixture's labels counts, whichever the draws show. A result of
    `sample_importance` holds its own evidence, which the default options only read.

    Args:
        idata: Draws from the model's posterior.
        model: The PyMC, Bambi or pymc-marketing model. Defaults to the enclosing `with` block.
        draws: Fresh draws from the proposal: 20,000, or fewer above 800 parameters.
        method: "auto" or "bridge" for bridge sampling, or "importance" for the fresh draws alone.
        rank: The proposal's rank: an int, "auto", "gap" or "full".
        potentials: Whether Potentials belong to the "likelihood" or to the "prior", which is then
            renormalised. "auto" takes those that only forbid a region as prior.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress on long runs.
        random_seed: Seeds the proposal's draws.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> round(float(pmr.log_evidence(idata, model=model, random_seed=1)), 1)
        -3.3
    """
    require_choice(method, ["auto", "importance", "bridge"], "method")
    require_choice(potentials, ROLES, "potentials")
    require_rank(rank)
    adapter, rng = adapter_for(model), np.random.default_rng(random_seed)
    fit = fit_of(Draws.read(idata, "posterior"), adapter)
    if tilt := fit.draws.history.get("tilted_by"):
        raise ValueError(
            f"These draws carry weights from {tilt}, so they are not the model's posterior."
        )
    if fit.draws.count < FEWEST_DRAWS:
        raise ValueError(
            f"The evidence needs at least {FEWEST_DRAWS} draws, not {fit.draws.count}."
        )
    with Progress(progressbar) as progress:
        require_recorded_model(fit)
        require_same_data(fit)
        require_posterior(fit.graph)
        log_mass, mass_error = log_prior_mass(fit.graph, fit.graph.free, rng)
        in_prior = potentials_in_prior(fit.graph, potentials, fit)
        log_share, share_error = log_share_left(fit.graph, in_prior, rng)
        size = dimension_of(fit.graph)
        count = default_draws(size) if draws is None else require_count(draws, "draws", 100)
        require_room(count, size)
        require_stored_density(fit)
        log_mass, mass_error = log_mass + log_share, float(np.hypot(mass_error, share_error))
        is_plain = (draws, method, rank) == (None, "auto", "auto") and not fit.labels
        if is_plain and (stored := stored_integral(fit)) and stored[1] <= MCSE_LIMIT:
            remark = describe_roles(own_potentials(fit.graph), in_prior)
            verdict = verdict_on(fit.draws)
            verdict = replace(verdict, advice=remark) if remark and verdict.reliable else verdict
            error = float(np.hypot(stored[1], mass_error))
            return Estimate(stored[0] - log_mass, error, 0, verdict, idata)
        fit = repaired(fit, adapter, budget_for(fit, None), Effort(progress, rng))
        checked = check_draws(fit, fit.graph.all_terms, NO_LIMIT)
        density = centred_posterior(
            fit.graph, fit.values(fit.graph.free), stored_sample(fit.draws).weights
        )
        progress.update(0.3, "evidence")
        found = log_integral(density, equally_weighted(fit, density, rng), count, method, rank, rng)
    log_labels, labels_error, uncounted = _labellings(fit, rng)
    source = verdict_on(fit.draws)
    inherited = fit.draws.convergence.faults + fit.repair.faults or checked.faults
    if not (inherited or source.reliable):
        inherited = ("The draws are not reliable themselves.",)
    weighting = Weighting(
        found.method,
        found.log_weights[None],
        _SAMPLE_FIRST if checked.faults else _NEXT_STEP,
        faults=tuple(dict.fromkeys([*checked.faults, *found.faults, *inherited, *uncounted])),
        unchecked=tuple(dict.fromkeys(source.unchecked + checked.unchecked)),
        remark=describe_roles(own_potentials(fit.graph), in_prior),
        guarded=True,
        ess_floor=100.0,
    )
    rounds = [
        {
            "ess_fraction": weighting.diagnostics.ess_fraction,
            "pareto_k": weighting.diagnostics.pareto_k,
            "evaluations": density.evaluations,
        }
    ]
    values = density.coordinates.constrained(found.points)
    groups = posterior_groups(adapter, fit.graph, values, (1, len(found.points)))
    result = fresh_result(
        groups,
        weighting,
        adaptation_group(rounds, found.candidate.gaussian, coordinate_labels(density.coordinates)),
        rng,
        adapter.stored_attrs(),
    )
    mcse = float(np.linalg.norm([found.mcse, mass_error, labels_error]))
    return Estimate(
        found.value + log_labels - log_mass,
        mcse,
        density.evaluations + fit.repair.evaluations,
        weighting.diagnostics,
        result,
    )


def _labellings(fit: Fit, rng: np.random.Generator) -> tuple[float, float, tuple[str, ...]]:
    """What a mixture's other labellings add to the log evidence, its error, and any fault."""
    if not (labels := fit.labels):
        return 0.0, 0.0, ()
    factor, error = labels.log_unseen_factor(fit.graph, typical_draws(fit, rng))
    if np.isfinite(factor):
        return factor, error, ()
    fault = (
        f"The evidence leaves out the other orders of the mixture's {labels.count} components. If "
        f"their priors are alike and the draws show one order, add {gammaln(labels.count + 1):.2f}."
    )
    return 0.0, 0.0, (fault,)


def default_draws(dimension: int) -> int:
    return int(np.clip(2**24 // dimension, 2000, 20_000))
