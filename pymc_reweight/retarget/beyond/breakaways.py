"""What heavy tails let a hierarchy's effects do, since no scan follows those.

One whose data lie far from the rest may leave them for a mode of its own, across a valley that is
tens of nats deep. One whose data bound it on one side alone gets a long tail on the other.
"""

from itertools import product

import numpy as np
from scipy.special import logsumexp

from ...arrays import Array, row_blocks
from ...model.parts import layout_of
from ...model.regression import regression_in
from ...model.support import support_of
from ...model.usable import family_of
from ...model.vague_centring import vague_rates
from ...search.line import Line
from ...search.plain_line import plain_line
from ...search.tables import LOG_ZERO
from ...smc.cloud import Cloud
from ...smc.particles import BudgetExhausted
from ..change import Change
from ..problem import Problem
from .elements import element_harms
from .probing import BUDGET_SHARE, prober_for

# An effect moves by these many of its sds, on either side. Each stands for about as long a stretch.
_OFFSETS = np.outer([-1, 1], 2.0 ** np.arange(0, 16.5, 0.5))
# All else is held at one draw. Free, it could raise a far mode's mass by several nats.
_LOWER_BY = 12.0
# The quantile of the scale at that draw.
_LARGE = 0.9
# Of so many effects, every choice that could break away together gets a point.
_MOST_TOGETHER = 3
# Among so many, only those are followed that show something when all move out at once.
_MANY_EFFECTS = 30
# Small steps are slow in a tail long before draws miss it. This is a share of what they may miss.
_LONG_TAIL, _ALLOWANCE = 0.1, 1000


def may_break_away(change: Change) -> list[str]:
    """The effects that no scan follows, and which new tails of their prior or data may let go."""
    graph = change.new
    is_loose = change.changes_likelihood and not regression_in(graph)
    return [
        name
        for name in (change.direct_variables if change.changes_likelihood else change.variables)
        if name not in change.scanned_variables
        if is_loose or family_of(graph.free[name]) != "NormalRV"
        # A covariance's factor has coordinates of its own too, but its entries are no effects.
        if "LKJ" not in family_of(graph.free[name]) and not vague_rates(graph, name)
        if support_of(graph, name).region.is_box
    ]


def long_tails(problem: Problem, name: str, cloud: Cloud) -> list[Line]:
    """Scans of the few elements of `name` that owe most of their variance to a far tail."""
    coordinates, budget = problem.coordinates, problem.budget.part(BUDGET_SHARE)
    if (centring := coordinates.centrings.get(name)) and centring.effect.basis is not None:
        return []
    harms = np.nan_to_num(element_harms(problem, cloud, name, held=cloud.reference[None]))
    evaluate = prober_for(problem.placement.density, cloud, budget)
    columns = np.flatnonzero(coordinates.owners == name)
    labels = layout_of(coordinates.graph, name).labels()
    lines = [
        plain_line(evaluate, cloud, columns[k], labels[k], _ALLOWANCE, is_rough=problem.is_rough)
        for k in np.argsort(-harms)[:_MOST_TOGETHER]
        if harms[k] > _LONG_TAIL
    ]
    # Modes are for `breakaways`, which moves several at once.
    return [line for line in lines if not line.has_modes]


def breakaways(problem: Problem, name: str, cloud: Cloud) -> Array:
    """Points in the far modes that elements of `name` meet, as each alone moves out."""
    coordinates, budget = problem.coordinates, problem.budget.part(BUDGET_SHARE)
    evaluate = prober_for(problem.placement.density, cloud, budget)
    region = support_of(coordinates.graph, name).region
    drawn = coordinates.constrained(cloud.points)
    unbounded, row = region.forward(drawn[name], drawn), len(cloud.points) // 2
    if centring := coordinates.centrings.get(name):
        # An effect leaves most easily where the hierarchy's scale is large.
        scales = np.abs(centring.components_at(unbounded, drawn)[0].scale)
        row = np.argsort(scales.reshape(len(scales), -1).mean(axis=1))[int(_LARGE * len(scales))]
    centre = {key: x[[row]] for key, x in drawn.items()}
    usual, sds = unbounded[row].ravel(), unbounded.std(axis=0).ravel()

    def points_at(x: Array) -> Array:
        values = {key: value.repeat(len(x), axis=0) for key, value in centre.items()}
        values[name] = region.backward(x.reshape(-1, *region.point_shape), values)
        return np.nan_to_num(coordinates.unconstrained(values))

    tried = np.arange(len(usual))
    if len(usual) >= _MANY_EFFECTS and (not centring or centring.effect.basis is None):
        harms = element_harms(problem, cloud, name, held=cloud.points[[row]])
        tried = tried[~(harms < 1)]
    if len(tried) * _OFFSETS.size > budget.left:
        raise BudgetExhausted
    logs = np.full((len(usual), *_OFFSETS.shape), LOG_ZERO)
    for block in row_blocks(len(tried), _OFFSETS.size * cloud.points.shape[1]):
        x = np.tile(usual, (len(elements := tried[block]), _OFFSETS.size, 1))
        x[np.arange(len(x)), :, elements] += np.outer(sds[elements], _OFFSETS)
        logs[elements] = (
            evaluate(points_at(np.concatenate(x))).values[:, 0].reshape(-1, *_OFFSETS.shape)
        )
    masses = logs + np.log(np.abs(_OFFSETS))
    is_rising = np.diff(logs, prepend=np.inf) > 1e-6
    # Those that rise from the start have only begun off their own mode's peak.
    is_rising &= np.logical_or.accumulate(np.diff(logs, prepend=-np.inf) < 0, axis=2)
    far = np.where(is_rising, masses, -np.inf).reshape(len(usual), -1)
    shares = far.max(axis=1) - logsumexp(masses[..., :2], axis=(1, 2))
    loose = [k for k in np.argsort(-shares)[:_MOST_TOGETHER] if shares[k] > -_LOWER_BY]
    if not loose:
        return cloud.points[:0]
    choices = np.array(list(product([0, 1], repeat=len(loose)))[1:])
    x = np.tile(usual, (len(choices), 1))
    x[:, loose] += choices * sds[loose] * _OFFSETS.ravel()[far[loose].argmax(axis=1)]
    return points_at(x)
