"""Alternate between weighting points by their outputs and perturbing them in the inputs.

Without a Jacobian, a point's weight is the volume up to its k-th nearest output (Algorithm 1). With
one, it is the Jacobian over the density that the point came from (Algorithm 2). Every round's
points stay in the pool, and the design is chosen from all of them.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import stats

from ..arrays import Array, as_floats, kish_ess, require_count
from ..reporting import Progress
from ..weights.resampling import systematic_resample
from .perturbation import Perturbation, local_widths
from .selection import inclusion_chances, neighbour_volumes, spread_selection

_MOST_ROUNDS, _MOST_NEIGHBOURS = 30, 1000
# Shares of the target: what too few points can stand for, and what a round newly finds.
SHORTFALL_LIMIT, _SETTLED_SHORTFALL, _SETTLED_CHANGE = 0.1, 0.02, 0.03
_CLUSTERED = 0.05
_NO_LEAD = 1e-150


@dataclass(frozen=True)
class Tuning:
    iterations: int | None
    bandwidth: float | None
    uniform_share: float
    cap: float
    neighbours: int

    def __post_init__(self) -> None:
        object.__setattr__(self, "neighbours", require_count(self.neighbours, "neighbours"))
        if self.neighbours > _MOST_NEIGHBOURS:
            raise ValueError(f"neighbours is above the limit of {_MOST_NEIGHBOURS:,}. Try 5 to 20.")
        if self.iterations is not None:
            object.__setattr__(self, "iterations", require_count(self.iterations, "iterations", 0))
        if self.bandwidth is not None and not 0 < self.bandwidth <= 1:
            raise ValueError(f"bandwidth is a share of the box's side, so not {self.bandwidth}.")
        if not 0 < self.uniform_share <= 1 or not self.cap >= 1:
            raise ValueError("uniform_share must lie in (0, 1], and cap be at least 1.")


@dataclass
class Filler:
    """`evaluate` maps points of the unit box to (outputs, Jacobians or None), NaN if it fails."""

    evaluate: Callable[[Array], tuple[Array, Array | None]]
    density: Callable[[Array], Array] | None
    tuning: Tuning
    rng: np.random.Generator
    points: list[Array] = field(default_factory=list)
    outputs: list[Array] = field(default_factory=list)
    failed: list[Array] = field(default_factory=list)
    history: list[dict[str, float]] = field(default_factory=list)
    settled: bool = False
    _targets: list[Array] = field(default_factory=list)
    _ratios: list[Array] = field(default_factory=list)

    def run(self, dimension: int, count: int, progress: Progress) -> Array:
        """The design, as row numbers in the stacked `points`."""
        first = stats.qmc.Sobol(dimension, rng=self.rng).random_base2(int(np.ceil(np.log2(count))))
        fresh, source, widths, calm = first[:count], np.ones(count), np.ones(1), 0
        rounds = _MOST_ROUNDS if self.tuning.iterations is None else self.tuning.iterations
        for round_ in range(rounds + 1):
            progress.update(round_ / (self.tuning.iterations or round_ + 3), f"round {round_}")
            self._add(fresh, source)
            points, outputs, weights = (
                np.vstack(self.points),
                np.vstack(self.outputs),
                self._weights(),
            )
            size = min(count, len(points))
            chosen = spread_selection(outputs, inclusion_chances(weights, size), size, self.rng)
            calm = calm + 1 if self._note(weights, count, widths) else 0
            self.settled = calm >= 2
            if round_ == rounds or (self.settled and self.tuning.iterations is None):
                break
            parents, copies = np.unique(
                systematic_resample(weights, count, self.rng), return_counts=True
            )
            if self.tuning.bandwidth is None:
                # A few parents would breed tight clusters, so their children are spread further.
                widths = np.minimum(
                    local_widths(points[parents], points[chosen])
                    * (1 + self.history[-1]["clustered"]),
                    1,
                )
            else:
                widths = np.full((len(parents), dimension), float(self.tuning.bandwidth))
            step = Perturbation(
                points[parents], widths, copies / count, self.tuning.uniform_share, self.tuning.cap
            )
            fresh = step.sample(count, self.rng)
            source = step.density(fresh) if self._ratios else source
        return self.rng.permutation(chosen)

    def _add(self, points: Array, source: Array) -> None:
        outputs, jacobians = self.evaluate(points)
        good = np.isfinite(outputs).all(axis=1) & (jacobians is None or np.isfinite(jacobians))
        self.failed.append(points[~good])
        self.points.append(points[good])
        self.outputs.append(outputs[good])
        target = np.ones(good.sum())
        if self.density is not None:
            target = as_floats(self.density(outputs[good]), "density").ravel()
            if len(target) != good.sum() or not (np.isfinite(target) & (target >= 0)).all():
                raise ValueError(
                    "density must return one finite, non-negative value for each output."
                )
        self._targets.append(target)
        if jacobians is not None:
            self._ratios.append(target * jacobians[good] / source[good])

    def _weights(self) -> Array:
        """Weights of all points. Their sum estimates the target's total mass on the manifold."""
        if self._ratios:
            worth = np.array([kish_ess(r / r.max()) if r.any() else 0.0 for r in self._ratios])
            totals = np.array([ratios.sum() for ratios in self._ratios])
            mass = np.average(
                totals / (len(self.failed[0]) + len(self.points[0])), weights=worth + 1e-300
            )
            parts = [
                r * (share / (total or 1)) for r, share, total in zip(self._ratios, worth, totals)
            ]
            weights = np.concatenate(parts) * mass / (worth.sum() or 1)
        else:
            outputs = np.vstack(self.outputs)
            dimension = min(outputs.shape[1], self.points[0].shape[1])
            weights = np.concatenate(self._targets) * neighbour_volumes(
                outputs, dimension, self.tuning.neighbours
            )
        # With no lead yet, every point is as good a place to look from as any other.
        return weights if weights.any() else np.full(len(weights), _NO_LEAD)

    def _note(self, weights: Array, count: int, widths: Array) -> bool:
        """Record the round, and say whether it left the design as it was."""
        mass, shares = weights.sum(), weights / weights.sum()
        shortfall = (
            1.0 if weights.max() == _NO_LEAD else float(np.maximum(shares - 1 / count, 0).sum())
        )
        change = abs(np.log(mass / self.history[-1]["volume"])) if self.history else np.inf
        self.history.append(
            {
                "evaluations": sum(map(len, self.points + self.failed)),
                "ess_fraction": kish_ess(shares) / len(shares),
                "volume": mass,
                "shortfall": shortfall,
                "bandwidth": float(np.median(widths)),
                "clustered": int(kish_ess(shares) < _CLUSTERED * count),
            }
        )
        return shortfall < _SETTLED_SHORTFALL and change < _SETTLED_CHANGE + 2 / np.sqrt(
            kish_ess(shares) * len(self.history)
        )
