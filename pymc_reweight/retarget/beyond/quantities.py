"""The marginals of derived quantities that have a new prior. No likelihood is evaluated here.

The ratio of the priors depends on such a quantity alone. So its new marginal is its old one, which
is taken to be Gaussian, times that ratio.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pytensor.tensor as pt

from ...arrays import Array
from ...backends.chooser import BatchedFunction
from ...model.parts import Part
from ...model.unconstrained import Coordinates
from ...search.marginal import Marginal
from ...search.quantity_jump import QuantityJump, Slide
from ...search.tables import LOG_ZERO, Table, resolved
from ...smc.cloud import Cloud
from ..change import Change
from .prior_lines import numbers_in

# In sds of the old draws: how far a table goes, and how near to a possible spike it starts.
_REACH, _NEAREST = 12.0, 1e-9


def quantity_jumps(change: Change, coordinates: Coordinates, old: Cloud) -> Iterator[QuantityJump]:
    graph = change.new
    for term in change.derived_terms:
        parts = [Part.named(graph, label) for label in graph.potentials[term].tag.derived]
        flat = pt.concatenate([part.expression(graph).ravel() for part in parts])
        labels = [label for part in parts for label in part.layout(graph).labels()]
        function = BatchedFunction(graph.at_values([flat]))

        def elements(points: Array, function: BatchedFunction = function) -> Array:
            return function(coordinates.constrained(points))[0]

        if not np.isfinite(drawn := elements(old.points)).all():
            continue
        # Each direction moves one element, and on average leaves the others where they are.
        offsets, moves = (x - x.mean(axis=0) for x in (drawn, old.points))
        directions = np.linalg.lstsq(offsets, moves)[0] * ~coordinates.discrete
        nudged = elements(old.reference + np.diag(old.scales * ~coordinates.discrete))
        inputs = ~np.isclose(nudged, elements(old.reference[None]), rtol=1e-12, atol=0)
        for k in np.flatnonzero(inputs.any(axis=0) & (drawn.std(axis=0) > 0)):
            slide = Slide(partial(_column, elements, int(k)), directions[k], drawn[:, k].std())
            if table := _table(change, term, coordinates, slide, old.reference, drawn[:, k].mean()):
                marginal = Marginal(
                    label=labels[k],
                    table=table,
                    values=table.middles,
                    cut_short=np.zeros(len(table.masses), dtype=bool),
                    is_partial=True,
                )
                yield QuantityJump(marginal, slide, inputs[:, k])


def _column(function: Callable[[Array], Array], k: int, points: Array) -> Array:
    return function(points)[:, k]


def _table(
    change: Change, term: str, coordinates: Coordinates, slide: Slide, start: Array, mean: float
) -> Table | None:
    ratio = change.new.log_density([term])

    def log_density(t: Array) -> Array:
        points, has_arrived = slide.to(np.tile(start, (len(t), 1)), t)
        logs = ratio(coordinates.constrained(points))[0] - np.square((t - mean) / slide.scale) / 2
        return np.where(has_arrived, logs, -np.inf)

    steps = slide.scale * np.append(0, np.geomspace(_NEAREST, 1, 10))
    landmarks = np.append(0, numbers_in(change.new, [term]))
    nodes = mean + slide.scale * np.linspace(-_REACH, _REACH, 97)
    landmarks = landmarks[(nodes[0] < landmarks) & (landmarks < nodes[-1])]
    with np.errstate(all="ignore"):
        nodes, logs = resolved(
            log_density, np.union1d(nodes, np.add.outer(landmarks, [steps, -steps]))
        )
    return Table.through(nodes, logs) if logs.max() > LOG_ZERO else None
