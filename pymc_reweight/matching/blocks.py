"""The targets of `match_marginals`, each beside the columns of the draws that must follow it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from ..distributions.conversion import as_law
from ..distributions.laws import Law, Samples, is_distribution, is_pymc, marginals_of
from ..distributions.layout import Layout, is_labelled
from ..distributions.samples import read_samples
from ..distributions.shares import Shares, as_shares
from ..io.source import Draws
from ..weights.rounding import is_continuous
from ..weights.sample_set import SampleSet
from .levels import Coding
from .matcher import Block

# Nobody lists the counts of more levels than this without their labels.
_MANY_LEVELS = 100


def target_blocks(
    draws: Draws, names: tuple[str, ...], target: Any, rng: np.random.Generator
) -> list[Block]:
    layouts = [Layout.of(draws.variable(name)) for name in names]
    codings = [Coding.of(draws, name) for name in names]
    x, label = np.hstack([coding.x for coding in codings]), ", ".join(map(repr, names))
    listed = isinstance(target, list | tuple) and any(map(is_distribution, target))
    law: Law
    fault, shares = None, None
    if listed or is_distribution(target):
        law = _distribution_for(target, layouts, codings, rng)
    elif callable(target) and not isinstance(target, stats.gaussian_kde):
        raise TypeError(
            f"The target for {label} is a function or class. Pass a distribution; a prior that "
            "depends on other variables needs change_prior."
        )
    else:
        if (shares := as_shares(target, names)) is not None:
            codings, law = _from_shares(shares, codings)
        else:
            codings, law, fault = _from_samples(target, layouts, codings)
        if law.points.shape[1] == 1:
            law = marginals_of(law) * x.shape[1]
        if shares is not None and isinstance(law, list):
            law = [replace(marginal, discrete=True) for marginal in law]
    labels = [element for layout in layouts for element in layout.labels()]
    columns = [coding for coding in codings for _ in range(coding.x.shape[1])]
    if isinstance(law, Samples) or len(names) > 1:
        return [Block(labels, x, law, columns, shares is not None, fault)]
    return [
        Block([name], x[:, [k]], [law[k]], [columns[k]], shares is not None, fault)
        for k, name in enumerate(labels)
    ]


def _from_shares(shares: Shares, codings: Sequence[Coding]) -> tuple[list[Coding], Samples]:
    for coding in codings:
        if len(codings) > 1 and coding.x.shape[1] > 1:
            raise ValueError(f"Joint shares need scalar variables, and {coding.name!r} is not one.")
        if is_continuous(coding.x[:, 0]) and len(np.unique(coding.x)) > len(shares.shares):
            raise ValueError(
                f"The target for {coding.name!r} reads as the shares of levels, but its draws are "
                "continuous. Give a distribution, or an array of samples."
            )
    pairs = [
        coding.with_levels_of(shares.levels.iloc[:, k].to_numpy())
        for k, coding in enumerate(codings)
    ]
    points = np.column_stack([numbers for _, numbers in pairs])
    return [coding for coding, _ in pairs], Samples(points, shares.shares, shares.size)


def _from_samples(
    target: Any, layouts: Sequence[Layout], codings: Sequence[Coding]
) -> tuple[list[Coding], Samples, str | None]:
    given = read_samples(target, layouts, any(coding.levels is not None for coding in codings))
    pairs = [coding.with_levels_of(part) for coding, part in zip(codings, given.parts)]
    points = replace(given, parts=[numbers for _, numbers in pairs]).flat
    x, label = np.hstack([coding.x for coding in codings]), ", ".join(repr(c.name) for c in codings)
    x = x.reshape(-1, points.shape[1])
    if not (x % 1).any() and (points % 1).any() and abs(points.sum() - 1) < 0.025 <= points.max():
        raise ValueError(
            f"The target for {label} looks like shares, but does not say of which levels. Give a "
            "dict such as {0: 0.3, 1: 0.7}."
        )
    levels = np.unique(x)
    is_one_each = points.shape[1] == 1 and len(points) in (len(levels), levels[-1] + 1)
    if (
        is_one_each
        and not (x % 1).any()
        and 4 * len(levels) < len(x)
        and len(points) < _MANY_LEVELS
        and given.weights is None
    ):
        raise ValueError(
            f"The target for {label} has one value for each level, so it may be samples or counts. "
            "Give a dict from levels to counts, as `value_counts()` does for samples."
        )
    continuous = np.array([is_continuous(column) for column in x.T])
    try:
        # No draw is beyond its variable's bounds, so these keep the end cells within them.
        bounds = x.min(axis=0), x.max(axis=0)
        samples = SampleSet.of(points, given.weights, all(continuous)).unrounded(bounds, continuous)
    except ValueError as error:
        raise ValueError(f"Cannot use the target for {label}: {error}.") from error
    fault = samples.shortfall and f"The samples for {label} {samples.shortfall}"
    law = Samples(samples.points, samples.weights, samples.size)
    return [coding for coding, _ in pairs], law, fault


def _distribution_for(
    target: Any, layouts: list[Layout], codings: Sequence[Coding], rng: np.random.Generator
) -> Law:
    for coding in codings:
        if coding.levels is not None:
            raise ValueError(
                f"The draws of {coding.name!r} are text, and a distribution does not say which "
                f"number is which level. Give shares, such as {{{coding.levels[0]!r}: 0.3, ...}}."
            )
    try:
        return _broadcast_law(target, layouts, rng)
    except ValueError as error:
        label = ", ".join(repr(layout.name) for layout in layouts)
        raise ValueError(f"Cannot use the target for {label}. {error}") from error


def _broadcast_law(target: Any, layouts: list[Layout], rng: np.random.Generator) -> Law:
    size = sum(layout.size for layout in layouts)
    shape = layouts[0].shape
    if len(layouts) == 1 and shape and _may_have_names(target):
        # Only this path needs PyMC.
        from ..distributions.marginals import law_by_name

        if (named := law_by_name(target, layouts[0], rng)) is not None:
            return named
    # A vector of marginals broadcasts along a matrix, as parameters do in PyMC.
    for trailing in range(1, len(shape)) if len(layouts) == 1 else ():
        try:
            law = as_law(target, int(np.prod(shape[-trailing:])), rng)
        except ValueError:
            continue
        if isinstance(law, list):
            return law * (size // len(law))
    return as_law(target, size, rng)


def _may_have_names(target: Any) -> bool:
    parameters = [*getattr(target, "args", ()), *getattr(target, "kwds", {}).values()]
    return is_pymc(target) or any(map(is_labelled, parameters))
