"""Weights that give blocks of columns their target laws, and the verdict on them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array, require_choice
from ..distributions.laws import Law, Samples, marginals_of
from ..io.source import Draws
from ..results.baseline import TARGET_LEVELS
from ..results.controls import matched_controls
from ..results.errors import Controls
from ..results.weighting import Weighting, stored_sample
from ..weights.container import Weights, log_of, normalise
from ..weights.coverage import convergence_problem, tolerable_mass, uncovered_mass
from ..weights.hermite import DEFAULT_RIDGE, mehler_weights
from ..weights.l2_optimal import l2o_weights
from ..weights.raking import neighbourhoods, rake
from ..weights.simplex_qp import SolverOptions
from ..weights.sites import Sites
from ..weights.stratification import in_support, strata_weights
from ..weights.voronoi import voronoi_weights
from .levels import Coding

METHODS = ("auto", "l2o", "wasserstein", "mehler", "strata")
_TAKEN_BY = {
    "ridge": ("l2o", "mehler"),
    "bandwidth": ("mehler",),
    "strata": ("strata",),
    "max_draws": ("l2o",),
}
# In target sds: the most by which a moment of the matched variables may miss.
_MISMATCH_LIMIT = 0.1
_DRAWS_PER_CELL = 16


@dataclass(frozen=True)
class Block:
    """Columns of the draws (n, d) that must follow `law` jointly.

    Attributes:
        codings: For each column, what its numbers stand for.
        by_shares: The law was given as a list of levels, each with its share.
        fault: What is wrong with the samples that the law was given by.
    """

    labels: list[str]
    x: Array
    law: Law
    codings: Sequence[Coding] = ()
    by_shares: bool = False
    fault: str | None = None

    @property
    def label(self) -> str:
        return ", ".join(map(repr, self.labels[:5])) + ", ..." * (len(self.labels) > 5)


@dataclass(frozen=True)
class Matcher:
    """A method and its tuning."""

    method: str
    ridge: float | None = None
    bandwidth: float | None = None
    strata: Any = None
    max_draws: int | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        require_choice(self.method, METHODS, "method")
        for option, methods in _TAKEN_BY.items():
            if getattr(self, option) is not None and self.method not in ("auto", *methods):
                raise ValueError(
                    f"{option} is an option of method {methods[0]!r}, not {self.method!r}."
                )

    def chosen(self, blocks: list[Block], draws: Draws) -> "Matcher":
        if self.method != "auto":
            return self
        for option, methods in reversed(_TAKEN_BY.items()):
            if getattr(self, option) is not None:
                return replace(self, method=methods[0])
        columns = sum(block.x.shape[1] for block in blocks)
        smooth = all(
            isinstance(b.law, list) and not any(m.discrete or m.atoms for m in b.law)
            for b in blocks
        )
        if (
            smooth
            and columns == len(blocks) <= 2
            and draws.count <= 20_000
            and already_follow(blocks, draws)
        ):
            # All that is left to gain is variance, and Mehler weights give up the least ESS for it.
            return replace(self, method="mehler")
        # Between levels, proportional fitting gives each its share exactly.
        by_levels = all(map(_has_few_levels, blocks))
        return replace(self, method="wasserstein" if columns == 1 or by_levels else "l2o")

    def solve(self, blocks: list[Block], rng: np.random.Generator) -> Weights:
        if self.method == "wasserstein":
            return voronoi_weights(blocks[0].x, blocks[0].law, rng, scale=True)
        if self.method == "strata":
            return strata_weights(blocks[0].x, blocks[0].law, self.strata, rng)
        pairs = [(block.x, block.law) for block in blocks]
        options = SolverOptions(progressbar=self.progressbar, max_draws=self.max_draws)
        if self.method == "mehler":
            return mehler_weights(
                pairs, options, self.bandwidth, DEFAULT_RIDGE if self.ridge is None else self.ridge
            )
        several = sum(x.shape[1] for x, _ in pairs) > 1 and self.max_draws is None
        return l2o_weights(
            pairs, options, ridge=0.1 * several if self.ridge is None else self.ridge
        )


def already_follow(blocks: list[Block], draws: Draws) -> bool:
    """Whether the draws differ from their targets by no more than chance."""
    values = matched_controls([(block.x, block.law) for block in blocks], 60 * len(blocks)).values
    sample = stored_sample(draws)
    return bool((np.abs(sample.mean(values)) <= 4 * sample.mcse(values)).all())


def matched_weighting(
    draws: Draws, blocks: list[Block], matcher: Matcher, rng: np.random.Generator
) -> Weighting:
    alive = _supported(blocks, draws.alive)
    base = normalise(draws.log_ratios[alive])
    live = [replace(block, x=block.x[alive]) for block in blocks]
    matcher = matcher.chosen(blocks, draws)
    run = _runs(live)
    heads = np.unique(run, return_index=True)[1]
    once = [replace(block, x=block.x[heads]) for block in live]
    separately = len(live) > 1 and matcher.method in ("wasserstein", "strata")
    fits = [matcher.solve([b], rng) for b in once] if separately else [matcher.solve(once, rng)]
    matched = fits[0].values
    if separately or len(heads) < len(run) or np.ptp(base) > 1e-9 * base.max():
        # A mass for each distinct draw would erase the weights and repeats that the draws carry.
        # They are put back within small cells, whose masses stay as matched.
        shares = [fit.values for fit in fits] * (1 if separately else len(live))
        start = base * (np.all(shares, axis=0) if separately else matched)[run]
        cells = [_cells(block) for block in once]
        matched = rake(start, [(c[run], np.bincount(c, share)) for c, share in zip(cells, shares)])
        if matcher.max_draws is not None:
            matched = np.bincount(heads[run], matched, len(run))
    weights = np.zeros(draws.count)
    weights[alive] = matched
    controls = matched_controls([(b.x, b.law) for b in blocks], 1 / (matched @ matched))
    uncovered = [_uncovered(block, draws.alive) for block in blocks]
    faults = [problem for fit in fits if (problem := convergence_problem(fit))]
    faults += [block.fault for block in blocks if block.fault]
    faults += _coverage_faults(blocks, uncovered) or _mismatch_faults(live, controls, weights)
    return Weighting(
        matcher.method,
        log_of(weights).reshape(draws.shape),
        "Use more draws, or draws from a wider distribution.",
        smooth=False,
        guarded=True,
        faults=tuple(faults),
        settings={**fits[0].settings, "matched": [block.labels for block in blocks]},
        target_quantiles={
            label: marginal.ppf(TARGET_LEVELS)
            for block in blocks
            for label, marginal in zip(block.labels, marginals_of(block.law))
        },
        controls=controls,
        # A user who asks for few draws has chosen a low ESS, and the match is checked directly.
        ess_floor=matcher.max_draws and 1.0,
        k_limit=matcher.max_draws and np.inf,
        uncovered_mass=max(uncovered),
        distance=max(fit.distance or 0.0 for fit in fits),
    )


def _uncovered(block: Block, alive: Array) -> float:
    if not block.by_shares:
        return uncovered_mass(block.x[alive], block.law)
    levels = _levels_of(block)
    return float(levels.weights[~_are_among(levels.points, block.x[alive])].sum())


def _levels_of(block: Block) -> Samples:
    return block.law if isinstance(block.law, Samples) else block.law[0].nodes


def _are_among(points: Array, others: Array) -> Array:
    site = Sites.of(np.vstack([points, others])).of_draw
    return np.isin(site[: len(points)], site[len(points) :])


def _supported(blocks: list[Block], alive: Array) -> Array:
    """The live draws that every distribution allows. A ridge would leave the others some weight."""
    allowed = alive.copy()
    for block in blocks:
        if block.by_shares:
            levels = _levels_of(block)
            allowed &= _are_among(block.x, levels.points[levels.weights > 0])
        for column, marginal in zip(block.x.T, block.law if isinstance(block.law, list) else []):
            if marginal.atoms is None:
                allowed &= in_support(column, marginal)
    # With next to none, the coverage check has more to say than an error would.
    return allowed if allowed.sum() >= 2 else alive


def _is_discrete(block: Block) -> bool:
    return block.by_shares or not (block.x % 1).any()


def _has_few_levels(block: Block) -> bool:
    return _is_discrete(block) and len(Sites.of(block.x).points) * _DRAWS_PER_CELL <= len(block.x)


def _runs(blocks: list[Block]) -> Array:
    """A number for each row, shared by neighbouring rows that repeat one draw."""
    x = np.hstack([block.x for block in blocks])
    if all(map(_is_discrete, blocks)):
        return np.arange(len(x))
    return np.cumsum(np.append(False, (x[1:] != x[:-1]).any(axis=1)))


def _cells(block: Block) -> Array:
    """Groups of near draws, within which their present weights keep their proportions."""
    sites = Sites.of(block.x)
    if _is_discrete(block):
        return sites.of_draw
    size = min(_DRAWS_PER_CELL, len(sites.points) // 16 + 1)
    return neighbourhoods(sites.points, size)[sites.of_draw]


def _coverage_faults(blocks: list[Block], uncovered: list[float]) -> list[str]:
    worst, limit = int(np.argmax(uncovered)), tolerable_mass(len(blocks[0].x))
    if uncovered[worst] <= limit:
        return []
    return [
        f"The draws of {blocks[worst].label} do not cover {uncovered[worst]:.1%} of the target's "
        f"mass (limit {limit:.1%})."
    ]


def _mismatch_faults(blocks: list[Block], controls: Controls, weights: Array) -> list[str]:
    mismatch = float(np.abs(weights @ controls.values).max())
    if mismatch <= _MISMATCH_LIMIT:
        return []
    labels = ", ".join(block.label for block in blocks[:5])
    return [
        f"The draws do not cover the target for {labels}: a weighted moment misses it by "
        f"{mismatch:.2f} sd (limit {_MISMATCH_LIMIT})."
    ]
