"""Random failures with several causes. The causes are independent, so the answers are exact."""

from collections.abc import Callable

import numpy as np
from scipy import stats

from .events import Integral

KINDS = (
    "like units",
    "unlike units",
    "nonlinear units",
    "indicator",
    "clipped or mixed",
    "both sides",
    "curved",
    "non-normal inputs",
    "expectation",
    "round",
    "band",
    "parallel",
)
_NONLINEAR = (np.expm1, np.tanh, lambda m: m**3, np.cbrt)
_FLAT = (np.sign, lambda m: np.clip(m, -0.5, 0.0) + (m > 0), lambda m: np.maximum(m, 0), np.ceil)
_LAWS = (stats.expon(), stats.lognorm(0.5), stats.gumbel_r(), stats.t(5), stats.weibull_min(2))


def several_causes(
    kind: str, seed: int, inputs: int | None = None, causes: int | None = None
) -> Integral:
    """Causes 3.5 to 4.7 sd out, along random directions. Odd seeds ask for `below`."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    if kind in ("round", "band", "parallel"):
        return _beside_planes(kind, rng, inputs, causes)
    width = 2 if kind in ("curved", "non-normal inputs") else 1
    size = inputs or int(rng.choice([2 * width, 10, 30, 100, 100]))
    count = causes or int(rng.integers(2, min(8, size // width) + 1))
    axes, levels = stats.ortho_group.rvs(size, random_state=rng).T, rng.uniform(3.5, 4.7, count)
    units = np.ones(count) if kind == "like units" else 10 ** rng.uniform(-3, 3, count)
    chances, law = stats.norm.sf(levels), size

    def margins(x: np.ndarray) -> np.ndarray:
        y = x @ axes[: 2 * count].T
        if kind == "non-normal inputs":
            return x[:, :count] + paired * x[:, count : 2 * count] - limits
        if kind == "curved":
            return y[:, :count] + bends * y[:, count:] ** 2 - levels
        return y[:, :count] - levels

    if kind == "both sides":
        axes[1:count:2] = -axes[: count - 1 : 2]
    elif kind == "curved":
        bends, grid = rng.uniform(-0.3, 0.15, count), np.linspace(-9, 9, 3601)[:, None]
        chances = (stats.norm.pdf(grid) * stats.norm.sf(levels - bends * grid**2)).sum(0) * 0.005
    elif kind == "non-normal inputs":
        # An exponential input fails by its sum with another, and any other input alone.
        law = [_LAWS[k] for k in rng.integers(len(_LAWS), size=size)]
        law[count : 2 * count] = [_LAWS[0]] * count
        paired = np.array([each is _LAWS[0] for each in law[:count]])
        sums = [stats.gamma(2) if pair else each for pair, each in zip(paired, law)]
        limits = np.array([each.isf(chance) for each, chance in zip(sums, chances)])
    elif kind == "expectation":
        losses = units * (stats.norm.pdf(levels) - levels * chances)
        # Each loss is paid beyond its level. For odd seeds, a smooth part is as large as them all.
        smooth = seed % 2 * losses.sum()
        return Integral(
            lambda x: np.maximum(margins(x), 0) @ units + smooth * np.exp(x[:, 0] / 2 - 1 / 8),
            size,
            losses.sum() + smooth,
        )
    scales: dict[str, tuple[Callable[..., np.ndarray], ...]] = {
        "nonlinear units": _NONLINEAR,
        "clipped or mixed": (*_FLAT, np.positive),
    }
    options = scales.get(kind, (np.positive,))
    warps = [options[k] for k in rng.integers(len(options), size=count)]
    sign = -1 if seed % 2 else 1

    def score(x: np.ndarray) -> np.ndarray:
        worst = np.max([u * warp(m) for u, warp, m in zip(units, warps, margins(x).T)], axis=0)
        return sign * ((worst > 0) * 1.0 if kind == "indicator" else worst)

    # The two sides of one direction exclude each other.
    if kind == "both sides":
        chances = np.add.reduceat(chances, np.arange(0, count, 2))
    exact = -np.expm1(np.log1p(-chances).sum())
    return Integral(score, law, exact, *((None, 0.0) if seed % 2 else (0.0, None)))


def _beside_planes(
    kind: str, rng: np.random.Generator, inputs: int | None, causes: int | None
) -> Integral:
    """A cause that no plane describes, and up to three that are planes. A third are rotated."""
    size = inputs or int(rng.choice([10, 30, 60, 100]))
    planes = causes - 1 if causes else int(rng.integers(1, 4))
    levels, units = rng.uniform(3.8, 4.5, planes), 10 ** rng.uniform(-3, 3, planes + 1)
    axes = stats.ortho_group.rvs(size, random_state=rng) if rng.random() < 1 / 3 else np.eye(size)
    chance, half_width = 10 ** rng.uniform(-5, -4), rng.uniform(0.1, 0.5)
    squares, parts = min(rng.choice([2, 3, 5, 10, 100]), size - planes), rng.integers(3, 7)

    def margin(y: np.ndarray) -> np.ndarray:
        if kind == "round":
            return np.square(y[:, :squares]).sum(axis=1) - stats.chi2.isf(chance, squares)
        if kind == "parallel":
            return y[:, :parts].min(axis=1) - stats.norm.isf(chance ** (1 / parts))
        return half_width - np.abs(y[:, 0] - stats.norm.isf(chance) - half_width)

    def score(x: np.ndarray) -> np.ndarray:
        y = x @ axes
        return (units * np.column_stack([y[:, :planes] - levels, margin(y[:, planes:])])).max(1)

    beyond = stats.norm.sf(stats.norm.isf(chance) + 2 * half_width) if kind == "band" else 0.0
    chances = np.append(stats.norm.sf(levels), chance - beyond)
    return Integral(score, size, -np.expm1(np.log1p(-chances).sum()), 0.0, None)
