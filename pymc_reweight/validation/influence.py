"""`influence`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..adapters.registry import adapter_for
from ..arrays import Array, Seed
from ..backends.choice import takes_backend
from ..backends.workers import evaluating_on
from ..execution import Checkpoint, Runner
from ..reporting import Findings, Progress
from ..results.inheritance import inherit
from ..results.quantities import Quantities
from ..results.report import Interval
from ..results.weighting import Weighting
from ..retarget.by_weights import with_strict_tail
from ..retarget.change import Change
from ..retarget.effort import USUAL_ESS, Effort, budget_for, checked_min_ess
from ..retarget.judge import judge
from ..retarget.outcome import Outcome
from ..retarget.priors import checked_fit
from ..smc.particles import Budget, BudgetExhausted
from ..smc.population import Goal
from ..studies.comparison import compared, joined
from ..studies.study import Study, as_text, forks_for, table_from
from ..threads import single_threaded_blas
from .by_weights import BLIND, LeftOut
from .partial import PartialPosteriors
from .setting import checked_rows, on_sound_draws

_NEXT_STEP = "Build the model without these rows, and pass it to change_model or refit it."


@takes_backend
def influence(
    idata: Any,
    *,
    model: Any = None,
    var_name: str | None = None,
    group_by: Any = None,
    var_names: str | Sequence[str] | None = None,
    quantities: Quantities | None = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    ci_kind: str = "eti",
    min_ess: float | None = None,
    budget: int | None = None,
    executor: Any = None,
    resume: Checkpoint | None = None,
    backend: str = "numpy",
    progressbar: bool = True,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """How the posterior moves when each row or group of the data is left out.

    The effects of a group that is left out stay in the model, and return to their prior.

    Args:
        idata: The fit, or an earlier result.
        model: The PyMC, Bambi or pymc-marketing model that `idata` follows.
        var_name: The observed variable whose rows are left out, as in `cross_validate`.
        group_by: Leave out whole groups, as in `cross_validate`.
        var_names: The variables to report; `~name` leaves one out. By default, the parameters.
        quantities: Functions of the draws that get rows of their own, as in `summary`.
        coords: Labels to keep, by dim.
        ci_prob: The mass of the interval.
        ci_kind: As in `summary`.
        min_ess: The ESS that each answer needs. Chains, where they run, go to 1,000 by default.
        budget: The most density evaluations for each row or group.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to run labels in parallel.
        resume: The `checkpoint` of the exception that stopped the same call.
        backend: "numpy", or "jax" to evaluate the model on JAX's default device.
        progressbar: Show progress over the labels.
        random_seed: Seeds the chains. The result does not depend on the executor.

    Returns:
        The table of `sensitivity`, with one label for each row or group, and no Bayes factors.
        `plot_sensitivity` draws it, and `Audit.to_html` includes it.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import eight_schools
        >>> model = eight_schools()
        >>> idata = pmr.sample_importance(model=model, random_seed=1)
        >>> table = pmr.influence(idata, model=model, var_names="mu", random_seed=1)
        >>> table["shift"].idxmin()
        ('G', 'mu')
    """
    adapter = adapter_for(model)
    fit = checked_fit(idata, adapter, "posterior")
    budget, min_ess = budget_for(fit, budget), checked_min_ess(fit, min_ess)
    rows = checked_rows(fit, adapter, var_name, group_by)
    if var_names is None:
        # A Deterministic with a value for each row would make the table grow as their square.
        sizes = {name: fit.draws.dataset[name][0, 0].size for name in fit.draws.names}
        var_names = [n for n in sizes if n in fit.graph.free or n in fit.graph.deterministics]
        var_names = [n for n in var_names if n in fit.graph.free or sizes[n] <= fit.graph.size]
    study = Study.of(fit, var_names, coords, quantities, Interval.of(ci_prob, ci_kind), "auto")
    runner = Runner(executor, random_seed, resume)
    with runner.keeping_progress(), Progress(progressbar) as progress:
        with evaluating_on(executor), single_threaded_blas():
            rows, findings = on_sound_draws(rows, adapter, budget, Effort(progress, runner.rng))
            progress.update(0.05, "weighting the draws")
            left_out = LeftOut(PartialPosteriors(rows), runner.rng)
            answers = _Answers(left_out, min_ess, budget, runner.rng)
        study, null = study.on(rows.fit), Change(rows.fit, rows.fit.graph, [], [])
        forks = forks_for(rows.fit, rows.count)
        if answers.need_chains():
            forks = answers.posteriors.ready_for(rows.count, runner)

        def table(job: tuple[int, np.random.Generator]) -> str:
            with single_threaded_blas(), np.errstate(all="ignore"):
                outcome = answers.without(*job).noting(findings)
                return as_text(compared(study, study.described(null, outcome), np.nan))

        jobs = {str(k): (k, rng) for k, rng in enumerate(runner.rng.spawn(rows.count))}
        (bar,) = progress.parts(1, 0.1, 1.0, "leaving out")
        tables = list(map(table_from, runner.finished(table, jobs, bar, forks)))
    found = joined(study, rows.labels, tables)
    found.attrs["title"] = f"Leaving out each {'row' if group_by is None else rows.groups.dims[0]}"
    return found


class _Answers:
    """The posterior without each group."""

    def __init__(
        self, left_out: LeftOut, min_ess: float | None, budget: int, rng: np.random.Generator
    ) -> None:
        self._left_out, self._min_ess, self._budget = left_out, min_ess, budget
        self.posteriors, self._draws = left_out.posteriors, left_out.rows.fit.draws
        self._fresh = left_out.effects.from_prior(self.posteriors.whole.values, rng)
        self._is_blind = left_out.is_blind.copy()
        for name in self.posteriors.whole.values.keys() - self._fresh.keys():
            # Weights alone would leave such effects as they were with their rows.
            self._is_blind[(owners := left_out.effects.elements_of(name))[owners >= 0]] = True

    def need_chains(self) -> bool:
        groups = range(len(self._is_blind))
        return not (
            self.posteriors.obstacle or all(map(self._suffices, map(self._weighted, groups)))
        )

    def _suffices(self, weighting: Weighting) -> bool:
        return weighting.is_sound and weighting.weights.ess >= (self._min_ess or 0)

    def _weighted(self, group: int) -> Weighting:
        logs = self._left_out.log_weights(group).reshape(self._draws.shape)
        faults = (BLIND,) if self._is_blind[group] else ()
        found = Weighting("ratio", logs, _NEXT_STEP, faults=faults)
        return inherit(with_strict_tail(found), self._draws)

    def without(self, group: int, rng: np.random.Generator) -> Outcome:
        weighting, whole = self._weighted(group), self.posteriors.whole
        outcome = Outcome(weighting, None, self._redrawn(group))
        if self._suffices(weighting):
            return outcome
        if obstacle := self.posteriors.obstacle:
            return outcome if weighting.is_sound else outcome.noting(Findings((obstacle,)))
        powers = (np.arange(len(whole.powers)) != group).astype(float)
        ess = self._min_ess or min(USUAL_ESS, self._draws.count / 2)
        ratios, shape = -self._left_out.plain[:, group], self._draws.shape
        try:
            found = self.posteriors.sample(
                powers, whole, ratios, shape, ess, Budget(self._budget), rng
            )
        except BudgetExhausted:
            fault = f"The budget of {self._budget:,} evaluations ran out."
            return outcome.noting(Findings((fault,)))
        assert found.population is not None
        weighting = judge("chains", found.population, (), Goal(ess))
        return Outcome(replace(weighting, next_step=_NEXT_STEP), None, found.values)

    def _redrawn(self, group: int) -> dict[str, Array] | None:
        """The draws with the group's own effects from their prior. None if it has none."""
        effects, values = self._left_out.effects, self.posteriors.whole.values
        if group not in effects.groups:
            return None
        redrawn = dict(values)
        for name, x in self._fresh.items():
            is_own = (effects.elements_of(name) == group).reshape(x.shape[1:])
            redrawn[name] = np.where(is_own, x, values[name])
        return redrawn
