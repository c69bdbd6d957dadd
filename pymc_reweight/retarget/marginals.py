"""`match_marginals`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Seed
from ..draws.source import Draws
from ..results.builder import Revision, build_result
from ..results.gain import describe_gain
from ..results.inheritance import inherit
from ..targets.laws import Law, Samples, as_law, is_distribution, is_pymc, marginals_of
from ..targets.samples import Layout, is_labelled, read_samples, target_items
from .matching import Block, Matcher, already_follow, matched_weighting


def match_marginals(
    idata: Any,
    targets: Mapping[Any, Any],
    *,
    group: str | None = None,
    method: str = "auto",
    ridge: float | None = None,
    bandwidth: float | None = None,
    strata: Any = None,
    max_draws: int | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
) -> Any:
    """Weight draws so that the named variables follow `targets`. Needs no model.

    On a posterior this overrides what the data said about those variables. To ask what another
    prior would have given, use `change_prior`.

    Args:
        idata: An ArviZ container. Deterministics can be matched too.
        targets: {name: distribution or samples}. Separate keys, and the elements of a vector with
            a univariate target, are matched one by one and their dependence is left free. A tuple
            of names, a multivariate distribution, or samples of a whole vector is a joint target.
        group: The draws to weight: the posterior, else the prior.
        method: "wasserstein", "l2o", "mehler" or "strata". Where the draws follow the targets
            already, "auto" takes "mehler", to reduce variance. Otherwise it takes "wasserstein"
            for one scalar and "l2o" for more.
        ridge: The penalty on uneven weights in "l2o" (0 for one scalar, else 0.1) and "mehler".
        bandwidth: The smoothing in "mehler".
        strata: The number of strata, or their edges, in "strata".
        max_draws: Keep at most this many draws, with "l2o".
        progressbar: Show progress on long runs.
        random_seed: Seeds the resampling, and any samples that represent a target.

    Example:
        >>> new = match_marginals(prior_draws, {"mu": stats.norm(1, 2)})  # doctest: +SKIP
    """
    matcher = Matcher(method, ridge, bandwidth, strata, max_draws, progressbar)
    draws, rng = Draws.read(idata, group), np.random.default_rng(random_seed)
    blocks = [
        block
        for names, target in target_items(targets, "targets")
        for block in target_blocks(draws, names, target, rng)
    ]
    weighting = inherit(matched_weighting(draws, blocks, matcher, rng), draws)
    if weighting.diagnostics.reliable and max_draws is None and already_follow(blocks, draws):
        matched = [name for names, _ in target_items(targets, "targets") for name in names]
        weighting = replace(weighting, remark=describe_gain(draws, weighting.sample, matched))
    return build_result(draws, weighting, Revision({"tilted_by": "match_marginals"}), rng)


def target_blocks(
    draws: Draws, names: tuple[str, ...], target: Any, rng: np.random.Generator
) -> list[Block]:
    layouts = [Layout.of(draws.variable(name)) for name in names]
    x = np.hstack([draws.values(name).reshape(draws.count, -1) for name in names]).astype(float)
    label = ", ".join(map(repr, names))
    listed = isinstance(target, list | tuple) and any(map(is_distribution, target))
    law: Law
    if listed or is_distribution(target):
        try:
            law = _distribution_for(target, layouts, rng)
        except ValueError as error:
            raise ValueError(f"Cannot use the target for {label}. {error}") from error
    elif callable(target):
        raise TypeError(
            f"The target for {label} is a function or class. Pass a distribution; a prior that "
            "depends on other variables needs change_prior."
        )
    else:
        law = Samples.of(np.hstack([p.reshape(len(p), -1) for p in read_samples(target, layouts)]))
        if law.points.shape[1] == 1:
            law = marginals_of(law) * x.shape[1]
    labels = [element for layout in layouts for element in layout.labels()]
    if isinstance(law, Samples) or len(names) > 1:
        return [Block(labels, x, law)]
    return [Block([name], x[:, [k]], [law[k]]) for k, name in enumerate(labels)]


def _distribution_for(target: Any, layouts: list[Layout], rng: np.random.Generator) -> Law:
    size = sum(layout.size for layout in layouts)
    shape = layouts[0].shape
    if len(layouts) == 1 and shape and _may_have_names(target):
        # Only this path needs PyMC.
        from ..targets.marginals import law_by_name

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
