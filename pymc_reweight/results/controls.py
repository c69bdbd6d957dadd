"""Functions of matched variables whose target mean is known: the test of a match, and its gain."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from ..arrays import Array
from ..distributions.laws import Law, Marginal, Samples, marginals_of
from .errors import Controls

_MOST_CONTROLS = 120


def matched_controls(blocks: Sequence[tuple[Array, Law]], ess: float) -> Controls:
    """Piecewise linear functions of each column, and products of columns with a joint target.

    Each has mean 0 and variance 1 under its target, so its weighted mean is a mismatch in sds.
    """
    columns = sum(x.shape[1] for x, _ in blocks)
    room = min(_MOST_CONTROLS, ess / 15)
    knots = int(np.clip(room / columns - 1, 0, 15))
    values, noise = [], []
    for x, law in blocks:
        marginals = marginals_of(law)
        pairs = list(combinations(range(x.shape[1]), 2))[: int(room)]
        if isinstance(law, Samples):
            parts = [
                (
                    _features(x, marginals, knots, pairs),
                    _features(law.points, marginals, knots, pairs),
                    law,
                )
            ]
        else:
            parts = [
                (
                    _features(x[:, [k]], [m], knots, []),
                    _features(m.nodes.points, [m], knots, []),
                    m.nodes,
                )
                for k, m in enumerate(marginals)
            ]
        linear = []
        for at_draws, at_target, target in parts:
            mean = target.weights @ at_target
            covariance = (at_target - mean).T * target.weights @ (at_target - mean)
            sd = np.sqrt(np.diag(covariance))
            sd = np.where(sd > 1e-9, sd, np.inf)
            values.append((at_draws - mean) / sd)
            noise.append(covariance / np.outer(sd, sd) / target.size)
            linear.append(values[-1][:, :1])
        if not isinstance(law, Samples) and pairs:
            # Independent under the target, so their products have mean 0 too.
            values.append(np.hstack([linear[i] * linear[j] for i, j in pairs]))
            noise.append(np.zeros((len(pairs), len(pairs))))
    return Controls(np.hstack(values), block_diag(*noise))


def _features(
    x: Array, marginals: Sequence[Marginal], knots: int, pairs: Sequence[tuple[int, int]]
) -> Array:
    features, linear = [], []
    levels = np.concatenate(
        [[1e-6, 0.16, 0.5, 0.84, 1 - 1e-6], np.arange(1, knots + 1) / (knots + 1)]
    )
    for column, marginal in zip(x.T, marginals):
        low, left, centre, right, high, *cuts = marginal.ppf(levels)
        width = (right - left) or (high - low) or 1.0
        # Clipped, so that the mean exists whatever the target's tails.
        low, high = max(low, centre - 10 * width), min(high, centre + 10 * width)
        linear.append((np.clip(column, low, high) - centre) / width)
        inner = (np.unique([cut for cut in cuts if low < cut < high]) - centre) / width
        features += [linear[-1], *(np.abs(linear[-1] - cut) for cut in inner)]
    return np.column_stack(features + [linear[i] * linear[j] for i, j in pairs])
