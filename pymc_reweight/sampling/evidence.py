"""`log_evidence`."""

from typing import Any

import numpy as np

from ..adapters.registry import adapter_for, fit_of
from ..arrays import Array, Seed, require_choice, require_count
from ..draws.source import Draws
from ..model.fit import Fit
from ..model.graph import ModelGraph
from ..model.provenance import require_recorded_model, require_same_data
from ..model.stored_density import require_stored_density
from ..model.unconstrained import LogDensity
from ..proposals.gaussian import require_rank
from ..reporting import Progress
from ..results.history import adaptation_group, fresh_result
from ..results.weighting import Weighting, stored_diagnostics, stored_sample
from ..weights.container import normalise
from ..weights.resampling import systematic_resample
from .bridge_sampling import FEWEST_DRAWS, log_integral
from .estimate import Estimate
from .prior_mass import log_prior_mass, normalised_prior
from .target import posterior_density, posterior_groups, require_room

_PRIOR_DRAWS = 2**16


def log_evidence(
    idata: Any,
    *,
    model: Any = None,
    draws: int | None = None,
    method: str = "auto",
    rank: int | str = "auto",
    potentials: str = "auto",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Estimate:
    """Estimate the log marginal likelihood from an existing fit.

    A proposal is fitted to the first half of each chain, and the estimate uses fresh draws from it
    and the second half. Ordered and truncated priors are normalised, and improper ones refused.

    Args:
        idata: Draws from the model's posterior.
        model: The PyMC, Bambi or pymc-marketing model. Defaults to the enclosing `with` block.
        draws: Fresh draws from the proposal: 20,000, or fewer above 800 parameters.
        method: "importance", "bridge" for bridge sampling, or "auto" for the one with less error.
        rank: The proposal's rank: an int, "auto", "gap" or "full".
        potentials: Whether Potentials belong to the "likelihood" or to the "prior", which is then
            renormalised. "auto" takes those that only forbid a region as prior.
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
    require_choice(potentials, ["auto", "likelihood", "prior"], "potentials")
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
        density = posterior_density(fit.graph)
        log_mass, mass_error, remark = _prior_mass(fit.graph, potentials, rng)
        count = default_draws(density) if draws is None else require_count(draws, "draws", 100)
        require_room(count, density)
        require_stored_density(fit)
        progress.update(0.3, "evidence")
        found = log_integral(density, equally_weighted(fit, density, rng), count, method, rank, rng)
    source = stored_diagnostics(fit.draws)
    weighting = Weighting(
        found.method,
        found.log_weights[None],
        "Use a longer fit, more draws, or a model whose posterior is closer to a Gaussian.",
        faults=found.faults
        + fit.draws.convergence.faults
        + (() if source.reliable else ("The draws are not reliable themselves.",)),
        unchecked=source.unchecked + fit.draws.convergence.unchecked,
        remark=remark,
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
    groups = posterior_groups(adapter, fit.graph, density.coordinates.constrained(found.points))
    result = fresh_result(
        groups,
        weighting,
        adaptation_group(rounds, found.candidate.gaussian),
        rng,
        adapter.stored_attrs(),
    )
    mcse = float(np.hypot(found.mcse, mass_error))
    return Estimate(
        found.value - log_mass, mcse, density.evaluations, weighting.diagnostics, result
    )


def default_draws(density: LogDensity) -> int:
    return int(np.clip(2**24 // len(density.coordinates.owners), 2000, 20_000))


def equally_weighted(fit: Fit, density: LogDensity, rng: np.random.Generator) -> Array:
    """The draws as unconstrained points (chain, draw, D)."""
    rows = systematic_resample(stored_sample(fit.draws).weights, fit.draws.count, rng)
    points = density.coordinates.unconstrained(fit.values(fit.graph.free, rows))
    if (outside := ~np.isfinite(points)).any():
        name = str(density.coordinates.owners[outside.any(axis=0).argmax()])
        raise ValueError(
            f"Draws of {name!r} lie outside its support, so they are not this model's."
        )
    return points.reshape(*fit.draws.shape, -1)


def _prior_mass(
    graph: ModelGraph, potentials: str, rng: np.random.Generator
) -> tuple[float, float, str]:
    """The log of the prior's total mass, its error, and a remark on how Potentials were read."""
    masses, errors = np.array(log_prior_mass(graph, graph.free, rng))[:, None]
    names = [name for name in graph.potentials if name not in graph.joint_priors]
    if not names:
        return masses.sum(), float(np.linalg.norm(errors)), ""
    in_prior = names if potentials == "prior" else []
    if potentials == "auto":
        in_prior = [name for name in names if _is_constraint(graph, name, rng)]
    remark = " ".join(
        f"The Potentials {chosen} were counted as {role}."
        for role, chosen in (
            ("prior", in_prior),
            ("likelihood", [n for n in names if n not in in_prior]),
        )
        if chosen
    )
    if in_prior:
        logs = _at_prior_draws(graph, in_prior, _PRIOR_DRAWS, rng).sum(axis=0)
        if np.isneginf(logs).all() or np.square(normalise(logs)).sum() > 1 / 200:
            raise ValueError(
                f"The Potentials {in_prior} leave too little of the prior to measure its mass. Use "
                "pm.Truncated, or potentials='likelihood' for the unnormalised evidence."
            )
        masses = np.append(masses, np.logaddexp.reduce(logs) - np.log(len(logs)))
        errors = np.append(errors, normalise(logs).std() * np.sqrt(len(logs)))
    return masses.sum(), float(np.linalg.norm(errors)), remark


def _at_prior_draws(
    graph: ModelGraph, names: list[str], count: int, rng: np.random.Generator
) -> Array:
    """Two rows: the Potentials' sum at draws from the prior, and those draws' own log weights."""
    function = graph.log_density(names)
    prior = normalised_prior(graph, function.input_names, rng)
    values, log_weights = prior(rng.normal(size=(count, prior.dimension)))
    return np.stack(
        np.broadcast_arrays(
            np.nan_to_num(function(values)[0], nan=-np.inf, neginf=-np.inf), log_weights
        )
    )


def _is_constraint(graph: ModelGraph, name: str, rng: np.random.Generator) -> bool:
    values = _at_prior_draws(graph, [name], 4096, rng)[0]
    allowed = values[np.isfinite(values)]
    return len(allowed) < len(values) and not allowed.any()
