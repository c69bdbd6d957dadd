"""The log density of rows that were left out, as a ratio of two normalising constants.

One is that of the posterior without those rows, and the other that with them. Both come from a pool
of the fit's draws and of chains that run where the pool falls short. Between two posteriors that do
not overlap, chains run with the rows' likelihood at a power.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp

from ..arrays import Array
from ..smc.family import Family
from ..smc.particles import Budget, BudgetExhausted
from ..smc.population import Population, is_well_covered
from ..weights.autocorrelation import variance_of_sum
from ..weights.container import normalise
from ..weights.pareto import hill_shape, psis
from .own_effects import OwnEffects
from .partial import PartialPosteriors, Sample
from .rows import IMPOSSIBLE

# The Monte Carlo error, in nats, at which a score is good enough.
GOOD_ERROR = 0.1
_DRAWS_PER_ESS, _MOST_RUNS = 4, 16
# Neighbours overlap well if their Jeffreys divergence is below this.
_WELL_LINKED = 1.5
_MOST_COLUMNS, _MODEST_WEIGHT = 20, 0.005


class Score(NamedTuple):
    """`fault` says why it cannot be trusted, and is empty if it can."""

    elpd: float
    mcse: float
    pareto_k: float
    method: str
    fault: str = ""


def score_by_weights(logs: Array, log_likelihood: Array, chains: int, method: str) -> Score:
    """From draws whose log weights without the rows are `logs`."""
    smoothed, with_rows = psis(logs), normalise(logs + log_likelihood)
    with np.errstate(divide="ignore"):
        elpd = logsumexp(np.log(smoothed.values) + log_likelihood)
    error = np.sqrt(variance_of_sum((with_rows - smoothed.values)[:, None], chains)[0])
    shape = smoothed.pareto_k or 0.0
    # Without a finite variance, the score comes out too high by several of its errors.
    is_modest = smoothed.values.max() < _MODEST_WEIGHT
    is_good = error <= GOOD_ERROR and (shape < 0.5 or (is_modest and hill_shape(logs) < 0.5))
    fault = "" if is_good else f"Weights fail, with a Pareto k of {shape:.2f}."
    return Score(float(elpd), float(error), shape, method, fault)


@dataclass
class _Member:
    """A sample, with the log likelihood (n, k) of the groups that are not always in."""

    sample: Sample
    powers: Array
    logs: Array
    integrated: Array | None = None

    def log_density(self, powers: Array) -> Array:
        """The part that differs among the pool's posteriors."""
        return np.where((self.logs <= IMPOSSIBLE) @ (powers > 0), -np.inf, self.logs @ powers)

    @property
    def faults(self) -> tuple[str, ...]:
        return self.sample.population.findings.faults if self.sample.population else ()

    @property
    def population(self) -> Population:
        """Its points are those likelihoods, whose ESS is the one that matters."""
        x = np.column_stack([self.logs[:, :_MOST_COLUMNS], self.logs.sum(axis=1)])
        low, middle, high = np.quantile(x, [0.16, 0.5, 0.84], axis=0)
        points = expit((x - middle) / np.maximum(high - low, 1e-300))
        return Population(points, self.sample.log_weights, self.sample.chains)


class Scorer:
    """Scores some of the `groups` without others. It keeps the samples that may serve again."""

    def __init__(
        self,
        posteriors: PartialPosteriors,
        groups: Array,
        fitted: Array,
        effects: OwnEffects | None,
        ess: float,
        budget: int,
        rng: np.random.Generator,
    ) -> None:
        """`fitted` is the log likelihood of the groups at the fit's draws."""
        self._posteriors, self._groups, self._effects = posteriors, groups, effects
        self._ess, self._budget, self._rng = ess, Budget(budget), rng
        self._members = [_Member(posteriors.whole, np.ones(len(groups)), fitted)]
        self._family: Family | None = None

    def score(self, kept: int, scored: slice) -> Score:
        """That of the groups `scored`, given only the first `kept` of them and all other rows."""
        without = (np.arange(len(self._groups)) < kept).astype(float)
        added = np.zeros(len(without))
        added[scored] = 1
        found = Score(np.nan, np.nan, np.nan, "chains", "The chains' draws do not overlap.")
        ends = [without, without + added]
        # Weights cannot bring back a mode that has no draws.
        has_modes = self._posteriors.far_modes.compete([*map(self._for_all_groups, ends)])
        try:
            # Only draws without the rows can show all that those rule out.
            for end in ends if has_modes else ends[: len(self._members) == 1]:
                if not self._at(end):
                    self._run(end)
            for _ in range(_MOST_RUNS):
                if faults := [fault for each in self._members for fault in each.faults]:
                    return self._pooled(without, added)._replace(fault=faults[0])
                if not (found := self._pooled(without, added)).fault:
                    break
                integrated = None if has_modes else self._integrated(without, scored)
                if integrated and not integrated.fault:
                    return integrated
                if (powers := self._next(without, added)) is None:
                    return found._replace(fault="")
                self._run(powers)
        except BudgetExhausted:
            fault = f"The budget of {self._budget.limit:,} evaluations ran out. Raise budget."
            return found._replace(fault=fault)
        finally:
            self._forget(without)
        return found

    def _forget(self, without: Array) -> None:
        """Keep the fit, and the last sound sample with no more rows than these."""
        earlier = [m for m in self._members[1:] if (m.powers <= without).all() and not m.faults]
        if len(kept := [self._members[0], *earlier[-1:]]) < len(self._members):
            self._members, self._family = kept, None

    def _for_all_groups(self, powers: Array) -> Array:
        whole = np.ones(self._posteriors.rows.count)
        whole[self._groups] = powers
        return whole

    def _run(self, powers: Array) -> None:
        near = min(
            self._members,
            key=lambda m: np.subtract(*np.quantile(m.logs @ (powers - m.powers), [0.9, 0.1])),
        )
        shape, ratios = (1, int(_DRAWS_PER_ESS * self._ess)), near.logs @ (powers - near.powers)
        sample = self._posteriors.sample(
            self._for_all_groups(powers),
            near.sample,
            ratios,
            shape,
            self._ess,
            self._budget,
            self._rng,
        )
        logs = self._posteriors.rows.log_likelihood(sample.values, self._groups)
        self._members.append(_Member(sample, powers, logs))
        self._family = None

    def _pooled(self, without: Array, added: Array) -> Score:
        members = self._members
        if self._family is None:
            logs = [np.array([m.log_density(each.powers) for each in members]) for m in members]
            self._family = Family(members[0].population, logs[0])
            for k in range(1, len(members)):
                self._family.add(k, members[k].population, logs[k])
        ends = without, without + added
        old, new = (
            self._family.log_weights_for(np.concatenate([m.log_density(x) for m in members]))
            for x in ends
        )
        value, error = self._family.log_ratio_of(new, old)
        is_served = all(self._at(x) or is_well_covered(logs) for x, logs in zip(ends, (old, new)))
        fault = "" if is_served and error <= GOOD_ERROR else "The chains' draws do not overlap."
        return Score(value, error, np.nan, "chains", fault)

    def _at(self, powers: Array) -> _Member | None:
        return next((m for m in self._members if np.array_equal(m.powers, powers)), None)

    def _integrated(self, without: Array, scored: slice) -> Score | None:
        """From the draws without the rows alone, if those have effects of their own."""
        effects, member, groups = self._effects, self._at(without), self._groups[scored]
        if not (effects and member and len(groups) == 1 and groups[0] in effects.groups):
            return None
        sample = member.sample
        if member.integrated is None:
            member.integrated = effects.log_likelihood(sample.values, self._rng, are_fitted=False)
        logs = member.integrated[:, np.searchsorted(effects.groups, groups[0])]
        found = score_by_weights(sample.log_weights, logs, 1, "chains")
        return (
            found._replace(pareto_k=np.nan) if is_well_covered(sample.log_weights + logs) else None
        )

    def _next(self, without: Array, added: Array) -> Array | None:
        """The powers to run next: either end, then between the neighbours that overlap least."""
        for end in (without, without + added):
            if not self._at(end):
                return end
        levels = sorted(
            (power, *np.quantile(m.logs @ added, [0.16, 0.5, 0.84]))
            for m in self._members
            if np.array_equal(m.powers, without + (power := m.powers[added.argmax()]) * added)
        )
        low, high = max(pairwise(levels), key=lambda x: (x[1][0] - x[0][0]) * (x[1][2] - x[0][2]))
        if low[1] <= IMPOSSIBLE:
            # No power of the likelihood softens a bound, so only more draws can help.
            return without
        if (high[0] - low[0]) * (high[2] - low[2]) < _WELL_LINKED:
            return None
        # The log likelihood's spread falls about as the inverse of the power.
        roots = np.sqrt([low[3] - low[1], high[3] - high[1]])
        share = np.clip(roots[1] / roots.sum(), 1e-3, 0.5)
        return np.asarray(without + (low[0] + share * (high[0] - low[0])) * added)
