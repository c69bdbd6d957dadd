"""A proposal for each separate region of an integrand, fitted in rounds to its own draws."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, kish_ess
from ..proposals import ExponentialTilt, LowRankGaussian, Mixture, VonMisesFisherNakagami
from ..proposals.adaptation import Pool, clipped, minimise_variance
from ..proposals.base import Proposal
from ..proposals.pooled import fit_pooled
from ..proposals.subspace import fit_subspace
from ..proposals.surface import Surface
from ..reporting import Progress
from ..threads import single_threaded_blas
from ..weights.container import normalise
from ..weights.pareto import fit_tail
from .design_points import DesignPoint
from .integrand import Integrand

# The effective share of a round whose proposal needs no more fitting.
_GOOD_ENOUGH = 0.3
_SMALLEST_ROUND = 20


@dataclass
class Region:
    """A proposal for one part of the integrand, and all that it has drawn.

    It starts from a `design` point, or from particles that showed its `directions`, or else it
    follows the function's values. `arrivals` counts its rounds that aimed at the integrand itself.
    """

    proposal: Proposal
    pool: Pool
    design: DesignPoint | None = None
    directions: Array | None = None
    log_mass: float = -np.inf
    values: Array = field(default_factory=lambda: np.empty(0))
    log_target: Array = field(default_factory=lambda: np.empty(0))
    arrivals: int = 0
    is_settled: bool = False
    ess_fraction: float = 0.0

    @property
    def follows_values(self) -> bool:
        return self.design is None and self.directions is None

    @property
    def is_flat(self) -> bool:
        return self.follows_values and len(np.unique(self.values)) == 1


class Regions:
    """The `members`, of which the first follows the function's values, and their `rounds`."""

    def __init__(self, integrand: Integrand, progress: Progress) -> None:
        self.integrand, self._inputs, self._progress = integrand, integrand.inputs, progress
        self.members = [Region(self._inputs.base, self._new_pool())]
        self.rounds: list[dict[str, float]] = []
        self.gaussian: LowRankGaussian | None = None

    @property
    def are_several(self) -> bool:
        return len(self.members) > 1

    @property
    def log_total(self) -> float:
        return float(logsumexp([region.log_mass for region in self.members]))

    def add(
        self,
        near: Proposal,
        design: DesignPoint | None = None,
        directions: Array | None = None,
        log_mass: float = -np.inf,
    ) -> Region:
        """A new region, whose first proposal is like `near`."""
        proposal, pool = self.proposal_like(near), self._new_pool()
        self.members.append(Region(proposal, pool, design, directions, log_mass, arrivals=1))
        return self.members[-1]

    def proposal_like(self, near: Proposal) -> Proposal:
        """`near`, a law of standard normal scores, as a proposal for the inputs."""
        if not isinstance(base := self._inputs.base, ExponentialTilt):
            return near
        points = self._inputs.from_scores(near.sample(1000, self.integrand.rng))
        return ExponentialTilt.fit(points, base.distributions)

    def mixture(self) -> Proposal:
        if len(regions := self.members) == 1:
            return regions[0].proposal
        # Neyman's allocation: a region whose weights are uneven needs more draws.
        masses = normalise(self._log_errors())
        # Part is shared equally, since a small region's mass is the least certain.
        shares = 0.85 * masses + 0.15 / len(masses)
        return Mixture([region.proposal for region in regions], shares)

    def noisiest(self) -> Region | None:
        """The region that adds most to the error, unless its proposal needs no more fitting."""
        region = self.members[int(np.argmax(self._log_errors()))]
        return None if region.is_settled else region

    def settle(self, regions: list[Region], most: int) -> None:
        """Up to three rounds of at `most` so many draws each, within what is spare."""
        count = min(most, self.integrand.spare // (4 * len(regions) + 1))
        for region in regions * 3:
            if count >= _SMALLEST_ROUND and not (region.is_settled or region.is_flat):
                self.adapt(region, count)

    def adapt(self, region: Region, count: int) -> None:
        """One round: draw from the region's proposal, and fit it again to all of its draws."""
        goal, pool = self.integrand.goal, region.pool
        spent = self.integrand.evaluations / self.integrand.options.budget
        self._progress.update(spent, f"round {len(self.rounds) + 1}")
        points, batch = self.integrand.draw(region.proposal, count)
        pool.add(region.proposal, points)
        region.values = values = np.append(region.values, batch.values)
        region.log_target = np.append(region.log_target, batch.log_weights)
        log_target = region.log_target + self._log_share(region, pool.points)
        log_h, log_weights = goal.log_integrand(values), log_target - pool.log_density
        self._record((log_h + log_target)[-count:] - region.proposal.logpdf(points))
        if len(logs := np.sort((log_h + log_weights)[np.isfinite(log_h + log_weights)])):
            # One lucky draw must not make the other regions look negligible.
            capped = np.minimum(logs, logs[-min(3, len(logs))])
            region.log_mass = float(logsumexp(capped) - np.log(len(values)))
        arrived = True
        if region.follows_values:
            log_h, self.rounds[-1]["level"], arrived = goal.easier(
                values, log_weights, count, count / 5
            )
        region.arrivals += arrived
        ess_fraction = self.rounds[-1]["ess_fraction"]
        # One heavy draw spoils a round, so earlier rounds count too.
        region.ess_fraction = max(ess_fraction, region.ess_fraction / 2)
        # An early round may be good by luck, so more is asked of it.
        good_enough = _GOOD_ENOUGH * (1 if region.arrivals >= 3 else 2)
        region.is_settled = region.arrivals >= 2 and ess_fraction > good_enough
        alive = np.isfinite(logs := log_h + log_weights)
        if alive.sum() >= 5 and not (region.is_settled or region.is_flat):
            region.proposal = self._next_proposal(region, alive, logs[alive])

    @single_threaded_blas()
    def record_last(self, points: Array, logs: Array) -> None:
        """Note the last batch. No region's own Gaussian describes several, so fit one to it."""
        self._record(logs)
        if self.are_several and self.gaussian and (alive := np.isfinite(logs)).sum() >= 5:
            w, rank = clipped(logs[alive]), self.integrand.options.rank
            self.gaussian = LowRankGaussian.fit(points[alive], weights=w, rank=rank)

    def _record(self, logs: Array) -> None:
        """Note a round, from its log of integrand x weight."""
        hit = np.isfinite(logs).any()
        self.rounds.append(
            {
                "ess_fraction": kish_ess(normalise(logs)) / len(logs) if hit else 0.0,
                "pareto_k": fit_tail(logs).shape if hit else np.nan,
                "evaluations": self.integrand.evaluations,
                "level": np.nan,
            }
        )

    def _log_errors(self) -> Array:
        evenness = np.clip([region.ess_fraction for region in self.members], 0.03, 0.5)
        return [region.log_mass for region in self.members] - np.log(evenness) / 2

    def _new_pool(self) -> Pool:
        return Pool(np.empty((0, self._inputs.dimension)))

    def _log_share(self, region: Region, points: Array) -> Array:
        """How far each point belongs to this region and not to the others."""
        if not self.are_several:
            return np.zeros(len(points))
        logs = [each.proposal.logpdf(points) for each in self.members]
        return region.proposal.logpdf(points) - logsumexp(logs, axis=0)

    def _next_proposal(self, region: Region, alive: Array, logs: Array) -> Proposal:
        pool, directions = (
            region.pool,
            region.design.directions if region.design else region.directions,
        )
        x, log_pool = pool.points[alive], pool.log_density[alive]
        if directions is None or isinstance(self._inputs.base, ExponentialTilt):
            return self._fitted(x, logs, log_pool, Surface(pool.points, region.values))
        ess = kish_ess(w := clipped(logs))
        # A fit to few points only adds to the proposal that drew them.
        parts = [fit_pooled(x, w, ess, directions), region.proposal]
        parts += region.design.beyond_faces if region.design else []
        if ess > 10 * (directions.shape[1] + 2):
            parts.append(self._fitted(x, logs, log_pool, directions))
        return _best_mixture(parts, x, w)

    @single_threaded_blas()
    def _fitted(
        self, x: Array, log_weights: Array, log_pool: Array, guide: Surface | Array
    ) -> Proposal:
        base, options = self._inputs.base, self.integrand.options

        def fit(x: Array, w: Array) -> Proposal:
            if np.count_nonzero(w) < 2:
                return base
            if isinstance(base, ExponentialTilt):
                return Mixture(
                    [ExponentialTilt.fit(x, base.distributions, weights=w), base], [19, 1]
                )
            if options.proposal == "vmfn":
                close = VonMisesFisherNakagami.fit(x, weights=w)
                # Its radius has a lighter tail than the inputs', so a looser copy covers that.
                loose = replace(
                    close, concentration=0.7 * close.concentration, shape=close.shape / 3
                )
                return Mixture([close, loose, base], [14, 5, 1])
            mixture, self.gaussian = fit_subspace(
                x[w > 0], w[w > 0], guide, options.rank, self.integrand.rng
            )
            return mixture

        if options.adaptation == "variance":
            return minimise_variance(fit, x, log_weights, log_pool)
        return fit(x, clipped(log_weights))


def _best_mixture(parts: list[Proposal], x: Array, w: Array) -> Mixture:
    """Shares by how many of the weighted points each part explains, and some for every part."""
    logs = np.array([part.logpdf(x) for part in parts])
    return Mixture(parts, np.exp(logs - logsumexp(logs, axis=0)) @ w + 0.1)
