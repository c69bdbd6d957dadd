"""`power_scale` (Kallioinen, Paananen, Bürkner and Vehtari, on power-scaling sensitivity)."""

import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array, Seed, require_choice, row_blocks, suggestion
from ..backends.choice import takes_backend
from ..io.lazy import read_rows
from ..io.source import Draws
from ..io.stray_weights import warn_of_stray_weights
from ..reporting import Progress, warn
from ..results.builder import Revision, build_result
from ..results.weighting import Weighting


@takes_backend
def power_scale(
    idata: Any,
    alpha: float,
    *,
    component: str = "prior",
    var_names: str | Sequence[str] | None = None,
    model: Any = None,
    method: str = "auto",
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """The posterior with the prior or the likelihood raised to the power `alpha`.

    Below 1 the component is weakened, and above 1 strengthened.

    Args:
        idata: The fit. Without a model it needs a `log_prior` or `log_likelihood` group.
        alpha: A positive power.
        component: "prior" or "likelihood".
        var_names: The variables whose terms are scaled; by default all of the component's. In a
            hierarchical model, name the top-level priors. A Potential is scaled only if named.
        model: The model, or that of the enclosing `with` block. With a model, "auto"
            moves the draws where weights are not enough.
        method: "auto", "ratio", "moment_match" or "bridge", as in `change_prior`.
        min_ess: The ESS at which moving stops, as in `change_prior`.
        budget: The most density evaluations that moving the draws may use.
        executor: Where a costly likelihood is evaluated, as in `change_prior`.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress while draws are moved.
        random_seed: Seeds the moves and the resampling.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> half = pmr.power_scale(idata, 0.5, component="likelihood", model=model, random_seed=1)
        >>> pmr.summary(half)["sd"].round(1).item()
        1.4
    """
    require_choice(component, ["prior", "likelihood"], "component")
    require_choice(method, ["auto", "ratio", "moment_match", "bridge"], "method")
    if np.ndim(alpha) or isinstance(alpha, str) or not 0 < alpha < np.inf:
        raise ValueError(f"alpha must be one positive number, not {alpha!r}.")
    alpha, rng = float(alpha), np.random.default_rng(random_seed)
    if model is None and (pymc := sys.modules.get("pymc")):
        model = pymc.Model.get_context(error_if_none=False)
    if model is None:
        if method not in ("auto", "ratio"):
            raise ValueError(f"method={method!r} moves the draws, so it needs model=.")
        if min_ess is not None:
            raise ValueError("min_ess says when to stop moving the draws, which needs model=.")
        return _from_stored(Draws.read(idata, "posterior"), alpha, component, var_names, rng)

    # Only this path needs PyMC.
    from ..adapters.registry import adapter_for
    from ..backends.workers import evaluating_on
    from ..checks.provenance import require_same_data
    from ..model.usable import missing_density, require_densities
    from .change import Change
    from .effort import Effort, budget_for, checked_min_ess
    from .engine import answer
    from .priors import checked_fit
    from .problem import Problem
    from .repair import repaired
    from .revision import result_of

    fit = checked_fit(idata, adapter := adapter_for(model), "posterior")
    graph = fit.graph
    own = graph.prior_terms if component == "prior" else list(graph.observed)
    terms = _chosen(var_names, own, list(graph.potentials), component)
    if component == "prior" and not var_names:
        skipped = [name for name in terms if missing_density(graph, name)]
        if skipped and skipped != terms:
            terms = [name for name in terms if name not in skipped]
            warn(
                f"{skipped} have no usable density, so only the other priors are scaled.",
                UserWarning,
            )
    require_densities(graph, terms, "So it cannot be raised to a power.")
    for name in set(terms).intersection([*graph.free, *graph.observed]):
        if left_out := set(graph.sharing_density(name)) - set(terms) - set(graph.imputed):
            raise ValueError(
                f"{name!r} has a density only together with {sorted(left_out)}, so it cannot be "
                "scaled alone. Name other terms in var_names."
            )
    if component == "likelihood":
        require_same_data(fit)
        if set(terms).intersection(fit.draws.history.get("likelihood_power", ())):
            raise ValueError(
                "These draws already follow a power of this likelihood, which the model does not "
                "have. Start again from the original fit, with the product of the powers."
            )
    budget, min_ess = budget_for(fit, budget), checked_min_ess(fit, min_ess)
    with Progress(progressbar, delay=0) as progress, evaluating_on(executor):
        effort = Effort(progress, rng, min_ess)
        change = Change(repaired(fit, adapter, budget, effort, method), graph, terms, terms, alpha)
        outcome = answer(Problem(change, budget), method, effort)
    return result_of(change, outcome, rng, _revision(fit.draws, component, terms, alpha))


def _chosen(var_names: Any, default: list[str], extra: list[str], component: str) -> list[str]:
    names = [var_names] if isinstance(var_names, str) else list(var_names or default)
    if not names:
        raise ValueError(f"There is no {component} term to scale. Name a Potential in var_names.")
    for name in names:
        if name not in default + extra:
            hint = suggestion(name, default + extra)
            raise ValueError(f"The {component} has no term {name!r}. {hint}")
    return list(dict.fromkeys(names))


def _revision(draws: Draws, component: str, terms: list[str], alpha: float) -> Revision:
    if alpha == 1:
        return Revision()
    if component == "prior":
        return Revision({"prior_power": alpha}, new_model=True)
    powers = dict(draws.history.get("likelihood_power", {}))
    powers |= {name: powers.get(name, 1.0) * alpha for name in terms}
    return Revision({"tilted_by": "power_scale", "likelihood_power": powers})


def _from_stored(
    draws: Draws, alpha: float, component: str, var_names: Any, rng: np.random.Generator
) -> Any:
    group = f"log_{component}"
    warn_of_stray_weights(draws)
    stored = draws.companion(group)
    if stored is None:
        raise ValueError(
            f"There is no {group!r} group that lines up with the draws. Pass model=, or add the "
            f"group to the original fit with pm.stats.compute_{group}."
        )
    terms = _chosen(var_names, list(map(str, stored.data_vars)), [], component)
    powers = draws.history.get("likelihood_power", {}) if component == "likelihood" else {}
    density = sum(
        powers.get(name, 1.0) * summed_over_elements(stored[name].variable) for name in terms
    )
    bad = ~np.isfinite(density) & draws.alive
    if bad.any():
        raise ValueError(f"{group} of {terms} is NaN or infinite at {bad.sum()} draws.")
    logs = draws.log_ratios + (alpha - 1) * np.where(draws.alive, density, 0)
    faults = []
    intercepts = [name for name in terms if "intercept" in name.lower()]
    if component == "prior" and intercepts and "modeling_interface" in draws.dataset.attrs:
        faults.append(
            f"The stored log_prior of {intercepts[0]!r} may be wrong: Bambi computes it after it "
            "has shifted the intercept."
        )
    weighting = Weighting(
        "ratio",
        logs.reshape(draws.shape),
        "Pass model= so that the draws can be moved, or take alpha closer to 1.",
        faults=tuple(faults),
        unchecked=("Mass beyond the draws, such as another mode. Pass model= to look for it.",),
        settings={"changed": terms},
    )
    priors = draws.companion("log_prior")
    if priors and component == "prior":
        priors = priors.assign({name: alpha * priors[name] for name in terms})
    revision = replace(_revision(draws, component, terms, alpha), groups={"log_prior": priors})
    return build_result(draws, weighting, revision, rng)


def summed_over_elements(variable: Any) -> Array:
    count = variable.shape[0] * variable.shape[1]
    rows = [np.arange(count)[block] for block in row_blocks(count, variable.size // count)]
    return np.concatenate(
        [read_rows(variable, at).reshape(len(at), -1).sum(1, float) for at in rows]
    )
