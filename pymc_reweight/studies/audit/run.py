"""`audit_priors`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...adapters.registry import adapter_for
from ...backends.choice import takes_backend
from ...backends.workers import evaluating_on
from ...execution import Runner
from ...reporting import Progress, warn
from ...results.quantities import Quantities
from ...results.report import Interval
from ...results.weighting import stored_problems
from ...retarget.effort import LEAST_ESS, USUAL_ESS, Effort, budget_for, checked_min_ess
from ...retarget.priors import checked_fit
from ...retarget.repair import repaired
from ...sampling.potentials import own_potentials
from ..family_curve import require_probability
from ..study import Study
from . import requests
from .alternatives import alternatives_for
from .answers import Answers
from .decisions import Decisions
from .descriptions import describe
from .report import Audit, versions
from .rounds import Rounds
from .subjects import hierarchies_in, reasons_to_skip
from .table import table_of

# A shift is then known to a tenth of an sd, which is enough beside a limit of a half.
_AUDIT_ESS = 150


@takes_backend
def audit_priors(
    idata: Any,
    *,
    model: Any = None,
    var_names: str | Sequence[str] | None = None,
    priors: Any = None,
    quantities: Quantities | None = None,
    conclusions: Quantities | None = None,
    probability: float = 0.95,
    ci_prob: float | None = None,
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: int | None = None,
) -> Audit:
    """Find whether another reasonable prior would change a decision, or any result.

    Args:
        idata: The fit.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows.
        var_names: The variables to report. The default is the free ones, without the standardised
            parts of non-centred terms, and Deterministics of up to 100 elements.
        priors: The priors to audit, in place of all that state a belief: a list of names of
            variables or Potentials, or a dict from names to your own alternatives. These are a
            target as in `change_prior`, a list of them, {label: target}, or None for ours.
        quantities: Functions of the draws to report too, as in `summary`.
        conclusions: {name: function from the draws' Dataset to whether it holds at each draw}.
            The report then leads with whether any alternative reverses each decision.
        probability: The posterior probability that a conclusion needs.
        ci_prob: The mass of the interval whose width is compared.
        min_ess: The ESS that each alternative needs. The default, 150, gives shifts to about
            0.1 sd. One that leaves a conclusion near its level gets at least half of the fit's.
        budget: The most density evaluations for each alternative.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to try them in parallel.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress.
        random_seed: Seeds the moves. Without one, a seed is drawn and reported.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial(prior_sd=2)
        >>> benefit = {"benefit": lambda draws: draws["effect"] > 0}
        >>> audit = pmr.audit_priors(
        ...     idata, model=model, conclusions=benefit, probability=0.975, random_seed=1
        ... )
        >>> bool(audit.decisions.loc["benefit", "flips"])
        True
    """
    require_probability(probability)
    adapter, seed = adapter_for(model), requests.reportable(random_seed)
    fit = checked_fit(idata, adapter, "posterior")
    graph, interval, skipped = fit.graph, Interval.of(ci_prob), reasons_to_skip(fit)
    conclusions = requests.checked_conclusions(fit, conclusions, quantities)
    names = requests.reported_variables(fit, skipped) if var_names is None else var_names
    quantities = requests.all_quantities(quantities, conclusions)
    study = Study.of(fit, names, None, quantities, interval, "auto")
    hierarchies, terms = hierarchies_in(fit, skipped), [*graph.free, *own_potentials(graph)]
    # Other tails redefine the spreads, so they need something else to be compared on.
    with_tails = [x for x in hierarchies if not x.spreads.issuperset(study.variables)]
    owners = {hierarchy.owner for hierarchy in with_tails if hierarchy.is_centred}
    usual = [name for name in terms if name not in skipped or name in owners]
    asked = requests.asked_priors(fit, usual if priors is None else priors)
    min_ess, budget = checked_min_ess(fit, min_ess), budget_for(fit, budget)
    rng = Runner(executor, seed, None).rng
    rough = min_ess or max(LEAST_ESS, min(_AUDIT_ESS, fit.draws.count / 4))
    with Progress(progressbar, delay=0) as progress:
        with evaluating_on(executor):
            # The weights of a usual alternative keep over half of the ESS.
            is_thin = study.before["ess_mean"].min() < min(2 * rough, fit.draws.count / 8)
            # A conclusion's probability needs all the draws that a repair usually makes.
            effort = Effort(progress, rng, min_ess, USUAL_ESS if conclusions else 4 * rough)
            fit = repaired(fit, adapter, budget, effort, is_thin=is_thin)
        # Moving draws cannot make up for a fit that is still unsound, and takes long.
        faults = fit.draws.convergence.faults + fit.draws.approximation_faults + fit.repair.faults
        method = "ratio" if faults or stored_problems(fit.draws) else "auto"
        study = replace(study.on(fit), method=method)
        progress.update(0.0, "building the alternatives")
        trials = {
            (part.label, trial.label): trial
            for part, own in asked.items()
            for trial in own or alternatives_for(fit, part, with_tails)
        }
        rounds = Rounds(
            Answers(study, adapter, budget, executor),
            Decisions.of(study, conclusions, probability),
            Effort(progress, rng, rough),
        )
        rounds.run(trials)
        decisions = rounds.decided(conclusions)
    audited = {part.name for part in asked}
    not_audited = {n: skipped.get(n, "It was not asked for.") for n in terms if n not in audited}
    audit = Audit(
        table=table_of(study, list(asked), hierarchies, rounds.found, rng),
        trials=rounds.found,
        decisions=decisions,
        fitted=study.before.assign(is_probability=study.before.index.isin(study.probabilities)),
        calls={key: trial.call(key[0]) for key, trial in rounds.trials.items()},
        priors={name: describe(graph, name) for name in terms},
        skipped=not_audited | rounds.skipped,
        probability=probability,
        ci_prob=interval.mass,
        random_seed=seed,
        versions=versions(),
    )
    if audit.problems:
        warn(f"Some of the audit's answers are not reliable. {audit.problems[0]}")
    return audit
