"""Chains run on a surrogate for the likelihood, and the real likelihood weights their draws."""

from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from ..arrays import Array, kish_ess
from ..model.data_cut import cut_where_data_enter
from ..model.surrogate import CutLikelihood, SurrogatePosterior
from ..model.unconstrained import Coordinates
from ..search.straight_lines import columns_of, steps_along
from ..smc.chains import Chains
from ..smc.cloud import cloud_of
from ..smc.particles import Budget, BudgetExhausted, Evaluator
from ..smc.population import NotSuited, Population, evenly, has_heavy_tail
from ..smc.regions import Region
from ..weights.container import normalise
from .beyond.probing import Guide
from .change import Change
from .effort import Effort

# With fewer rows for each feature, the likelihood is too far from Gaussian to be worth a try.
_ROWS_PER_FEATURE = 15
# A fit takes time in proportion to the cube of this.
_MOST_FEATURES = 2000
_GRADIENTS_PER_FEATURE, _FEWEST_GRADIENTS = 3, 100
_MOST_FITS = 5
_TEST_POINTS = 100
# Variances of the log weights, which keep about exp(-variance) of the ESS. Below the first, another
# fit would not repay itself. Above the second, chains on the real likelihood are cheaper.
_GOOD_MISFIT, _WORST_MISFIT = 0.5, 1.8
# A fit that leaves more than this share of the last one's misfit is as good as a quadratic gets.
_NO_GAIN = 0.7
# Tails are checked at this multiple of the draws' reach. The quadratic may be so many nats too low
# there, unless the density has fallen by so many, which leaves under 1% of a variance.
_BEYOND, _TOO_LIGHT, _SLIGHT_TAIL = 1.25, 2.0, 7.0
_CHAINS = 128
# Draws this share of the chains' delay apart lose a little to thinning, which the surplus repays.
_SPACING, _SURPLUS = 0.5, 1.2
# The surrogate's own evaluations are cheap, but a sampler that is lost must still stop.
_SURROGATE_BUDGET = 3_000_000


def cut_likelihood_of(change: Change) -> CutLikelihood | None:
    """None unless it has many rows of data for each number that feeds it."""
    example = change.starts(change.new.free, change.fit.probe_rows[:1])
    likelihood = change.target_parts()[1]
    cut = cut_where_data_enter(likelihood, {name: x[0] for name, x in example.items()})
    observed = sum(x.size for x in change.new.data()["observed_data"].values()) or np.inf
    if cut is None or cut.size > min(_MOST_FEATURES, min(cut.rows, observed) / _ROWS_PER_FEATURE):
        return None
    return CutLikelihood(cut)


class Surrogate:
    """`evaluate` is charged for each evaluation of the real likelihood."""

    def __init__(
        self,
        change: Change,
        like: Coordinates,
        likelihood: CutLikelihood,
        evaluate: Evaluator,
        effort: Effort,
    ) -> None:
        self._likelihood, self._evaluate = likelihood, evaluate
        self._rng, self._progress = effort.rng, effort.progress
        self._surrogate = SurrogatePosterior(like, change.target_parts()[0], likelihood.cut)
        self._fitted_points = max(_FEWEST_GRADIENTS, _GRADIENTS_PER_FEATURE * likelihood.cut.size)

    def _features(self, points: Array) -> Array:
        return self._likelihood.features(self._surrogate.density.coordinates.constrained(points))[0]

    def _fit_at(self, points: Array) -> None:
        features = self._features(evenly(points, self._fitted_points))
        self._evaluate.budget.charge(len(features))
        if (quadratic := self._likelihood.quadratic_at(features)) is None:
            raise NotSuited
        self._quadratic = quadratic
        self._surrogate.use(quadratic)

    def _log_weights(self, points: Array) -> Array:
        self._evaluate.budget.charge(len(points))
        features = self._features(points)
        return self._likelihood(features) - self._quadratic(features)

    def _misfit(self, points: Array) -> float:
        logs = self._log_weights(evenly(points, _TEST_POINTS))
        return float(logs.var()) if np.isfinite(logs).all() else np.inf

    def _lacks_a_tail(self, points: Array) -> bool:
        """Whether the real likelihood levels off beyond these draws, where the quadratic falls.

        That of a dispersion does, or of a rate with no events. No draw goes there to show it.
        """
        cloud = cloud_of(points, np.full(len(points), 1 / len(points)))
        columns = columns_of(self._surrogate.density.coordinates.owners, self._fitted_points // 3)
        centre, steps = points.mean(axis=0), steps_along(cloud, columns)
        z = (points - centre)[:, columns] / points[:, columns].std(axis=0)
        ends = _BEYOND * np.array([z.min(axis=0), z.max(axis=0)])
        x = centre + np.vstack([0 * centre, *(ends[..., None] * steps)])
        excess = self._log_weights(x)
        real = excess + self._surrogate.density(x)[:, 0]
        return bool(((excess > excess[0] + _TOO_LIGHT) & (real > real[0] - _SLIGHT_TAIL)).any())

    def draw(
        self,
        old: Array,
        starts: Array,
        shape: tuple[int, int],
        ess: float,
        regions_for: Callable[[Population, Guide], Sequence[Region]],
    ) -> Population:
        """`old` are equally weighted draws of the fit, and `starts` its best for the new model."""
        self._fit_at(old)
        density = self._surrogate.density
        if self._misfit(old[1:]) > 2 * _WORST_MISFIT or not density.has_gradient:
            raise NotSuited
        cheap = Evaluator(density, self._evaluate.discrete, Budget(_SURROGATE_BUDGET))
        # If it is the real budget that runs out, the next step will say so.
        with suppress(BudgetExhausted):
            chains = Chains(cheap, evenly(starts, _CHAINS), old, self._rng, self._progress)
            share = np.exp(-self._follow(chains))
            if self._lacks_a_tail(chains.recent):
                raise NotSuited
            chains.include(regions_for(chains.population(), Guide(density, self._log_weights)))
            return self._weighted(chains, shape, ess, share)
        raise NotSuited

    def _follow(self, chains: Chains) -> float:
        """Refit where the chains go, while that helps. Gives the misfit that is left."""
        last = np.inf
        for fits in range(1, _MOST_FITS + 1):
            chains.settle(roughly=True)
            misfit = self._misfit(chains.recent)
            if misfit < _GOOD_MISFIT or misfit > _NO_GAIN * last or fits == _MOST_FITS:
                break
            self._fit_at(chains.recent)
            chains.restart()
            last = misfit
        if misfit > _WORST_MISFIT:
            raise NotSuited
        return misfit

    def _weighted(
        self, chains: Chains, shape: tuple[int, int], ess: float, share: float
    ) -> Population:
        """`share` is the part of the chains' ESS that the weights are expected to keep."""
        room = shape[0] * shape[1] // chains.size
        chains.run_until(_SURPLUS * ess / share)
        # Real evaluations go to draws that are nearly independent, and leave room for more.
        length = chains.trace.shape[1]
        apart = max(1, int(chains.mixing.delay * _SPACING), -(-3 * length // (2 * max(room, 1))))
        logs = np.empty((chains.size, 0))
        while logs.shape[1] < room and not chains.faults:
            draws = chains.trace[:, ::apart][:, :room]
            found = self._log_weights(np.concatenate(draws[:, logs.shape[1] :]))
            logs, points = np.hstack([logs, found.reshape(chains.size, -1)]), np.concatenate(draws)
            untilted = logs.ravel() + chains.log_weights(points)
            population = Population.laid_out(points, untilted, shape)
            reached = min(population.ess, kish_ess(normalise(logs.ravel())))
            self._progress.update(0.8 * min(1, reached / ess), "weighting the surrogate's draws")
            if reached >= ess and not has_heavy_tail(logs.ravel()):
                return population
            more = np.clip(1.05 * ess / max(reached, 1) - 1, 0.1, 1) * logs.shape[1]
            chains.run(apart * min(int(more) + 1, room - logs.shape[1]))
        raise NotSuited
