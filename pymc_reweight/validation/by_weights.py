"""Leave out each group by weights on the fit's own draws, and say where those will not do."""

from functools import cached_property

import numpy as np
from scipy.special import logsumexp

from ..arrays import Array, row_blocks
from ..model.support import support_of
from ..model.usable import first_missing_density
from .own_effects import OwnEffects
from .partial import PartialPosteriors
from .rows import possible

BLIND = "Without these rows, there is mass beyond the draws."
_PROBES, _PROBE_SDS = 1000, 3.0
# In nats below a draw: where the fit has no draws, and where a posterior still has some mass.
_UNSEEN, _LIKELY = 10.0, 3.0


class LeftOut:
    """`plain` is the log likelihood (draw, group), and `integrated` that without own effects."""

    def __init__(self, posteriors: PartialPosteriors, rng: np.random.Generator) -> None:
        self.posteriors, self.rows = posteriors, (rows := posteriors.rows)
        fit = rows.fit
        self.effects, values = OwnEffects(rows), fit.values(fit.graph.free)
        self.plain = self.integrated = rows.log_likelihood(values)
        if len(self.effects.groups):
            self.integrated = self.plain.copy()
            self.integrated[:, self.effects.groups] = self.effects.log_likelihood(values, rng, True)

    def log_weights(self, group: int) -> Array:
        return np.asarray(self.rows.fit.draws.log_ratios - self.integrated[:, group])

    @cached_property
    def is_blind(self) -> Array:
        """For each group, whether it alone keeps the draws from a place that has mass without it.

        Weights then look healthy and are wrong, as where the largest value bounds a parameter.
        """
        rows, fit, graph = self.rows, self.rows.fit, self.rows.fit.graph
        found = np.isin(np.arange(rows.count), self.effects.stuck)
        found |= [self.posteriors.has_far_mode_without(group) for group in range(rows.count)]
        others = [name for name in graph.all_terms if name != rows.name]
        if first_missing_density(graph, others):
            return found
        drawn = np.resize(fit.typical_rows(_PROBES), _PROBES)
        before, rest = fit.values(graph.free, drawn), graph.log_density(others)
        with np.errstate(all="ignore"):
            after = self._nudged(before)
            gains = possible(rest(after)[0]) - rest(before)[0]
            for block in row_blocks(_PROBES, rows.count):
                some = {name: x[block] for name, x in after.items()}
                changes = np.maximum(rows.log_likelihood(some) - self.plain[drawn[block]], -1e6)
                whole = gains[block] + changes.sum(axis=1)
                found |= (whole[whole < -_UNSEEN, None] - changes[whole < -_UNSEEN] > -_LIKELY).any(
                    0
                )
        return found

    def _nudged(self, values: dict[str, Array]) -> dict[str, Array]:
        """Each draw with a step in one element. The variables take turns."""
        graph, rng = self.rows.fit.graph, np.random.default_rng(0)
        names = [name for name in graph.free if (self.effects.elements_of(name) < 0).any()]
        moved = {name: x.copy() for name, x in values.items()}
        for turn, name in enumerate(names):
            region, own = support_of(graph, name).region, slice(turn, None, len(names))
            points = region.forward(values[name].astype(float), values).reshape(_PROBES, -1).copy()
            allowed = np.flatnonzero(self.effects.elements_of(name)[: points.shape[1]] < 0)
            columns = rng.choice(allowed, len(draws := np.arange(_PROBES)[own]))
            sds = np.maximum(points.std(axis=0), graph.is_discrete(name) / 2)[columns]
            points[draws, columns] += _PROBE_SDS * sds * rng.normal(size=len(draws))
            x = region.backward(points.reshape(-1, *region.point_shape), values)[own]
            if graph.is_discrete(name):
                # An index must stay within its table.
                is_index = values[name].min() >= 0 and values[name].max() > values[name].min()
                x = np.clip(x.round(), 0, values[name].max()) if is_index else values[name][own]
            moved[name][own] = x
        return moved


def log_mean(log_weights: Array, logs: Array) -> Array:
    """The log of the weighted mean of exp(`logs`), for each column."""
    return np.asarray(logsumexp(log_weights[:, None] + logs, axis=0) - logsumexp(log_weights))
