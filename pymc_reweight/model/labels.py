"""The labels of a mixture's components, which its likelihood cannot tell apart.

Chains seldom swap them, so a fit most often shows one labelling of many. That is harmless while the
priors treat all components alike.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations, islice, permutations, product

import numpy as np
from pytensor.graph.traversal import ancestors
from scipy.special import logsumexp

from ..arrays import Array
from ..proposals.gaussian import positive_scale
from .graph import ModelGraph
from .support import support_of, transforms_admit
from .usable import first_missing_density

Values = Mapping[str, Array]
_MOST_COMPONENTS, _MOST_GUESSES = 12, 256
# The evidence sums over every order of the labels, at this many draws.
_MOST_COUNTED, _COUNTED_DRAWS = 6, 200
_SWAPS_PER_COMPONENT = 10
# Draws show one labelling if no more than this share of them lie nearer to another.
_FEW_TURNED = 0.01
# A swap leads to mass that the draws miss if the posterior there is this far above their density.
_UNSEEN_NATS = 3.0


@dataclass(frozen=True)
class Labels:
    """`count` components. `axes` gives the axes of each variable that run over them.

    A discrete variable with no such axis holds labels as its values.
    """

    count: int
    axes: Mapping[str, tuple[int, ...]]

    def are_ordered(self, graph: ModelGraph) -> bool:
        """Whether a transform admits only one order."""
        return any(support_of(graph, name).region.order for name in self.axes)

    def reordered(self, values: Values, orders: Array) -> dict[str, Array]:
        """Each draw with its components in the order that its row of `orders` gives."""
        found = dict(values)
        for name, axes in self.axes.items():
            x = values[name]
            for axis in axes:
                shape = np.where(np.arange(1, x.ndim) == axis + 1, self.count, 1)
                x = np.take_along_axis(x, orders.reshape(-1, *shape), axis + 1)
            if not axes:
                x = np.take_along_axis(orders.argsort(), x.reshape(len(x), -1), 1).reshape(x.shape)
            found[name] = x
        return found

    def shuffled(self, values: Values, rng: np.random.Generator) -> dict[str, Array]:
        size = len(next(iter(values.values()))), self.count
        return self.reordered(values, rng.random(size).argsort())

    def swapped(self, values: Values, rng: np.random.Generator) -> dict[str, Array]:
        """Two labels of each draw change places, unless the same one is picked twice."""
        rows = np.arange(len(next(iter(values.values()))))
        orders = np.tile(np.arange(self.count), (len(rows), 1))
        first, second = rng.integers(self.count, size=(2, len(rows)))
        orders[rows, first], orders[rows, second] = second, first
        return self.reordered(values, orders)

    def aligned(self, values: Values, old: Values) -> Values:
        """`values` in the labelling that the `old` draws show, if they show only one."""
        mean, scale = self._centre_and_scale(old)

        def folded(values: Values) -> tuple[Values, Array]:
            distances = np.square((self._flat(values) - mean) / scale).sum(axis=1)
            has_turned = np.zeros(len(distances), dtype=bool)
            for pair in [*combinations(range(self.count), 2)] * (self.count - 1):
                order = np.arange(self.count)
                order[[*pair]] = pair[::-1]
                other = self.reordered(values, np.tile(order, (len(distances), 1)))
                found = np.square((self._flat(other) - mean) / scale).sum(axis=1)
                is_nearer, distances = found < distances, np.minimum(found, distances)
                values, has_turned = _chosen(is_nearer, other, values), has_turned | is_nearer
            return values, has_turned

        if folded(old)[1].mean() > _FEW_TURNED:
            return values
        found, has_turned = folded(values)
        return found if has_turned.mean() > _FEW_TURNED else values

    def _flat(self, values: Values) -> Array:
        return np.hstack([values[name].reshape(len(values[name]), -1) for name in self.axes])

    def _centre_and_scale(self, values: Values) -> tuple[Array, Array]:
        x = self._flat(values)
        return x.mean(axis=0), positive_scale(x.std(axis=0), x.mean(axis=0))

    def in_all_orders(self, graph: ModelGraph, values: Values, rng: np.random.Generator) -> Values:
        """Posterior draws of some labellings as draws of them all. It needs no likelihood."""
        logs = _log_prior(graph, values)
        for _ in range(_SWAPS_PER_COMPONENT * self.count):
            found = _log_prior(graph, proposed := self.swapped(values, rng))
            accepted = -rng.exponential(size=len(logs)) < found - logs
            logs = np.where(accepted, found, logs)
            values = _chosen(accepted, proposed, values)
        return values

    def _log_nearness(self, values: Values, draws: Values) -> Array:
        """By a Gaussian that stands for where `draws` are."""
        mean, scale = self._centre_and_scale(draws)
        return -np.square((self._flat(values) - mean) / scale).sum(axis=1) / 2

    def log_unseen_factor(self, graph: ModelGraph, values: Values) -> tuple[float, float]:
        """The log of the whole posterior's mass over that where these draws are, and its error.

        Orders that the draws visit count only once. It is NaN if there are too many others.
        """
        if self.are_ordered(graph):
            return 0.0, 0.0
        swapped = self.swapped(values, np.random.default_rng(0))
        surprises = [
            _log_prior(graph, x) - self._log_nearness(x, values) for x in (swapped, values)
        ]
        if np.mean(np.subtract(*surprises) > _UNSEEN_NATS) < _FEW_TURNED:
            return 0.0, 0.0
        if self.count > _MOST_COUNTED:
            return np.nan, np.inf
        some = {name: x[:: -(-len(x) // _COUNTED_DRAWS)] for name, x in values.items()}
        priors, nearness, size = [], [], len(self._flat(some))
        for order in permutations(range(self.count)):
            other = self.reordered(some, np.tile(order, (size, 1)))
            priors.append(_log_prior(graph, other))
            nearness.append(self._log_nearness(other, values))
        logs = logsumexp(priors - priors[0], axis=0) - logsumexp(nearness - nearness[0], axis=0)
        factors = np.exp(logs - logs.max())
        error = factors.std() / factors.mean() / np.sqrt(size)
        return float(logs.max() + np.log(factors.mean())), float(error)


def _chosen(rows: Array, first: Values, second: Values) -> dict[str, Array]:
    return {name: np.where(rows, first[name].T, x.T).T for name, x in second.items()}


def _log_prior(graph: ModelGraph, values: Values) -> Array:
    logs = graph.log_density(graph.prior_terms)(values)[0]
    return np.where(transforms_admit(graph, graph.free, values) & ~np.isnan(logs), logs, -np.inf)


def may_have_labels(graph: ModelGraph) -> bool:
    """Whether its likelihood is a mixture, or is written by hand and so could be one."""
    operations = (x.owner.op for x in ancestors(graph.observed.values()) if x.owner)
    families = " ".join({type(getattr(op, "core_op", op)).__name__ for op in operations})
    is_written = graph.potentials.keys() > graph.joint_priors.keys() or "Custom" in families
    return is_written or "Mixture" in families or any(map(graph.is_discrete, graph.free))


def labels_of(graph: ModelGraph, values: Values) -> Labels | None:
    """Those whose swap leaves the likelihood as it is at `values`, which are a few draws."""
    terms = [name for name in graph.all_terms if name not in graph.prior_terms]
    guesses = list(islice(_guesses(graph, values), _MOST_GUESSES))
    if not guesses or not terms or first_missing_density(graph, graph.all_terms):
        return None
    likelihood, rows = graph.log_density(terms), len(next(iter(values.values())))

    def change_in(density: Callable[[Values], list[Array]], guess: Labels) -> float:
        turned = guess.reordered(values, np.tile(np.roll(np.arange(guess.count), 1), (rows, 1)))
        both = {name: np.concatenate([x, turned[name]]) for name, x in values.items()}
        try:
            before, after = np.broadcast_to(density(both)[0], 2 * rows).reshape(2, -1)
        except Exception:
            # A user's own Op may refuse values in the wrong places, which are then no labels.
            return np.inf
        with np.errstate(invalid="ignore"):
            return float(np.nan_to_num(abs(after - before) / (1 + abs(before)), nan=np.inf).max())

    guesses = [guess for guess in guesses if guess.axes.keys() & set(likelihood.input_names)]
    found = [guess for guess in guesses if change_in(likelihood, guess) < 1e-7]
    # Only the priors say whether a component's own hyperparameters go with it.
    prior = graph.log_density(graph.prior_terms)
    return min(found, key=lambda guess: change_in(prior, guess), default=None)


def _guesses(graph: ModelGraph, values: Values) -> Iterator[Labels]:
    """Each way to pick axes of one length, those that pick the most first."""
    lengths = {n for name in graph.free for n in graph.shape(name) if 1 < n <= _MOST_COMPONENTS}
    for count in sorted(lengths):
        choices: dict[str, list[tuple[int, ...] | None]] = {}
        for name in graph.free:
            axes = tuple(k for k, n in enumerate(graph.shape(name)) if n == count)
            options = list(dict.fromkeys([axes, *((k,) for k in axes)])) if axes else []
            if graph.is_discrete(name) and np.isin(values[name], range(count)).all():
                options.append(())
            choices[name] = [*options, None]
        for picked in product(*choices.values()):
            chosen = {name: x for name, x in zip(choices, picked) if x is not None}
            if any(chosen.values()):
                yield Labels(count, chosen)
