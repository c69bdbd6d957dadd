"""`match_marginals`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Seed
from ..distributions.samples import target_items
from ..io.source import Draws
from ..io.stray_weights import warn_of_stray_weights
from ..results.builder import Revision, build_result
from ..results.gain import describe_gain
from ..results.inheritance import inherit
from .blocks import target_blocks
from .lost_levels import lost_levels
from .matcher import Matcher, already_follow, matched_weighting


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
        targets: {name: distribution, samples, or {level: share}}. Separate keys, and the elements
            of a vector with a univariate target, are matched one by one and their dependence is
            left free. A tuple of names, a multivariate distribution, or samples of a whole vector
            is a joint target.
        group: The draws to weight: the posterior, else the prior.
        method: "wasserstein", "l2o", "mehler" or "strata". Where the draws follow the targets
            already, "auto" takes "mehler", to reduce variance. Otherwise it takes "wasserstein"
            for one scalar or for discrete variables, and "l2o" for more.
        ridge: The penalty on uneven weights in "l2o" (0 for one scalar, else 0.1) and "mehler".
        bandwidth: The smoothing in "mehler".
        strata: The number of strata, or their edges, in "strata".
        max_draws: Keep at most this many draws, with "l2o".
        progressbar: Show progress on long runs.
        random_seed: Seeds the resampling, and any samples that represent a target.

    Example:
        >>> from scipy import stats
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> matched = pmr.match_marginals(idata, {"effect": stats.norm(2, 0.5)}, random_seed=1)
        >>> print(pmr.summary(matched)[["mean", "sd"]].round(1))
                mean   sd
        effect   2.0  0.5
    """
    matcher = Matcher(method, ridge, bandwidth, strata, max_draws, progressbar)
    draws, rng = Draws.read(idata, group), np.random.default_rng(random_seed)
    items = target_items(targets, "targets")
    matched = [name for names, _ in items for name in names]
    blocks = [block for item in items for block in target_blocks(draws, *item, rng)]
    warn_of_stray_weights(draws, matched)
    weighting = inherit(matched_weighting(draws, blocks, matcher, rng), draws)
    remarks = lost_levels(blocks, draws.alive, weighting.weights.values, max_draws is None)
    if weighting.diagnostics.reliable and max_draws is None and already_follow(blocks, draws):
        remarks.append(describe_gain(draws, weighting.sample, matched))
    if weighting.diagnostics.reliable:
        weighting = replace(weighting, remark=" ".join(remarks))
    else:
        weighting = replace(weighting, next_step=" ".join([*remarks, weighting.next_step]))
    return build_result(draws, weighting, Revision({"tilted_by": "match_marginals"}), rng)
