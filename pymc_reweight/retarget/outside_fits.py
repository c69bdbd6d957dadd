"""`as_fit`."""

import sys
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, Seed, as_floats, suggestion
from ..distributions.grids import is_grid
from ..distributions.tables import in_pandas
from ..distributions.weight_columns import (
    is_faint,
    logs_from,
    logs_of_weights,
    names_logs,
    names_weights,
    same_weights,
    weights_among,
)
from ..io.container import container_like, is_container
from ..io.files import is_path, opened
from ..io.gathering import GIVEN_WEIGHTS, gathered
from ..io.lazy import detached
from ..io.sampler_files import WEIGHTS_ATTR
from ..io.source import SOURCE_ATTR, Draws
from ..io.stray_weights import describe_stray
from ..reporting import warn
from ..results.builder import Revision, build_result
from ..results.weighting import Weighting
from ..weights.container import Weights
from ..weights.pareto import checked_log_ratios

# A column with fewer words than this share is one of numbers, and the words are faults.
_STRAY_WORDS = 0.1


def as_fit(
    draws: Any,
    *,
    weights: Any = None,
    log_weights: Any = None,
    model: Any = None,
    random_seed: Seed = None,
) -> Any:
    """An ArviZ container from draws in any form. It serves as a fit, and as a target.

    Args:
        draws: A dict of arrays, with draws first or chains and then draws; a table of any library,
            wide or long; a container; or the path of a table, a workbook, a netCDF file or a
            sampler's output. A list of tables or paths has one for each chain.
        weights: The weights that make the draws follow their model, such as those of nested
            sampling, or the name of their column. False says that no column holds weights.
        log_weights: Their logs, in place of `weights`.
        model: The model that the draws follow, which settles their shapes and gives them its dims
            and labels. Defaults to that of an enclosing `with` block, if there is one.
        random_seed: Seeds the resampling of weighted draws.

    Returns:
        A container with a `posterior`. With weights it is a result, as from `reweight`, but one
        whose draws can still be moved and have an evidence.

    Example:
        >>> import numpy as np
        >>> import pymc_reweight as pmr
        >>> x = np.random.default_rng(0).normal(0, 2, 4000)
        >>> fit = pmr.as_fit({"x": x}, log_weights=x**2 / 8 - (x - 1) ** 2 / 2)
        >>> print(pmr.summary(fit)[["mean", "sd"]].round(1))
           mean   sd
        x   1.0  1.0
    """
    if weights is not None and log_weights is not None:
        raise ValueError("Give weights or log_weights, not both.")
    given = in_pandas(log_weights if weights is None else weights)
    are_logs = log_weights is not None and not isinstance(given, Weights)
    beside = None if isinstance(given, str | bool) else given
    source, adapter = opened(draws), _adapter(model)
    if is_container(source) and (result := Draws.read_as_given(source)).stored is not None:
        if given is not None and given is not False:
            raise ValueError("These draws carry weights already. To add others, use reweight.")
        return container_like(None, result.groups, source.attrs)
    if given is None and isinstance(source, pd.DataFrame):
        given = source.attrs.get(WEIGHTS_ATTR)
    layouts = [] if adapter is None else adapter.layouts()
    groups = gathered(source, beside, layouts)
    groups, logs = _weights_apart(groups, given, are_logs, {layout.name for layout in layouts})
    posterior = groups["posterior"]
    if not posterior.data_vars:
        raise ValueError("The draws hold no variables.")
    if not is_container(source):
        parts = draws if isinstance(draws, list | tuple) else [draws]
        _check_text(posterior, any(map(is_path, parts)))
    groups["posterior"] = posterior.assign_attrs({SOURCE_ATTR: "as_fit"})
    attrs = source.attrs if is_container(source) and not isinstance(source, xr.Dataset) else {}
    fit = Draws.read_as_given(container_like(None, groups, attrs), "posterior")
    if adapter is not None:
        fit = fit.conformed(layouts)
    if model is not None:
        adapter.require_variables(fit)
    groups = {name: _detached(group) for name, group in fit.groups.items()}
    container = container_like(None, groups | {"posterior": _detached(fit.dataset)}, attrs)
    return container if logs is None else _weighted(container, logs, random_seed)


def _adapter(model: Any) -> Any:
    if model is None and (pymc := sys.modules.get("pymc")):
        model = pymc.Model.get_context(error_if_none=False)
    if model is None:
        return None
    # Only this path needs PyMC.
    from ..adapters.registry import adapter_for

    return adapter_for(model)


def _weights_apart(
    groups: dict[str, xr.Dataset], given: Any, are_logs: bool, variables: set[str]
) -> tuple[dict[str, xr.Dataset], Array | None]:
    """The groups without the weights, and the logs of these as (chain, draw)."""
    if given is False:
        return groups, None
    draws = Draws.read_as_given(container_like(None, groups), "posterior")
    homes = {name: x for name in ("weights", "sample_stats") if (x := draws.companion(name))}
    homes["posterior"] = draws.dataset
    columns = {str(n): x for group in homes.values() for n, x in group.items() if x.ndim == 2}
    suspects = weights_among({n: x for n, x in columns.items() if n not in variables})
    if given is None and all(is_faint(name, columns[name]) for name in suspects):
        for name in suspects:
            warn(describe_stray(name), UserWarning)
        return groups, None
    name = given if isinstance(given, str) else GIVEN_WEIGHTS
    if given is None:
        name = _the_weights([n for n in suspects if not is_faint(n, columns[n])])
        are_logs = names_logs(name)
    elif name not in columns:
        problem = "one value for each draw" if name == GIVEN_WEIGHTS else f"a column {name!r}"
        raise ValueError(f"The weights need {problem}. {suggestion(name, columns)}")
    values, label = columns[name].values, "log_weights" if are_logs else "weights"
    logs = (
        checked_log_ratios(logs_from(values, name), label)
        if are_logs
        else logs_of_weights(values, label)
    )
    # A column that only repeats the weights is no variable either.
    used = [name, *(other for other in suspects if same_weights(columns[other].values, logs))]
    rest = {home: groups[home].drop_vars(used, errors="ignore") for home in homes}
    groups = {home: x for home, x in (groups | rest).items() if x.data_vars or home == "posterior"}
    return groups, logs


def _the_weights(suspects: list[str]) -> str:
    if certain := list(filter(names_weights, suspects)):
        return certain[0]
    raise ValueError(
        f"The draws hold {suspects[0]!r}, which may be their weights or a variable. Pass "
        f"weights={suspects[0]!r} or weights=False."
    )


def _check_text(posterior: xr.Dataset, is_from_file: bool) -> None:
    """Refuse words among numbers. In a file, a column of text may be numbers that were not read."""
    for name, array in posterior.items():
        if array.dtype.kind in "OU":
            cells = pd.Series(array.values.ravel()).dropna()
            words = cells[pd.to_numeric(cells, errors="coerce").isna()]
            # Levels such as "1", "2" and "3+" repeat, while numbers in an odd spelling do not.
            is_varied = len(words) < len(cells) < 2 * cells.nunique()
            if len(words) and (len(words) < _STRAY_WORDS * len(cells) or is_varied):
                as_floats(words.to_numpy(), f"The draws of {name!r}")
            if len(words) and is_from_file:
                warn(
                    f"The file's column {name!r} holds text, such as {words.iloc[0]!r}, and not "
                    "numbers. It is kept as a variable of labels.",
                    UserWarning,
                )


def _detached(group: xr.Dataset) -> xr.Dataset:
    variables = {name: detached(array.variable) for name, array in group.data_vars.items()}
    return xr.Dataset(variables, group.coords.copy(deep=True), dict(group.attrs))


def _weighted(container: Any, logs: Array, seed: Seed) -> Any:
    draws = Draws.read_as_given(container, "posterior").rearranged(logs.ravel())
    weighting = Weighting(
        "given",
        draws.in_order(logs.ravel()).reshape(draws.shape),
        "Draw more samples.",
        smooth=False,
    )
    scalars = [x.values.ravel() for x in draws.select().values() if x.ndim == 2]
    if scalars and len(scalars) == len(draws.names) and is_grid(np.column_stack(scalars)):
        # A histogram or a tabulated density is no sample, so it is neither too small nor a chain.
        weighting = replace(weighting, ess_floor=0.1, k_limit=np.inf, inherited=())
    # These describe the very model that the weights lead to, so they are not stale.
    kept = {name: draws.companion(name) for name in ("sample_stats", "log_prior")}
    revision = Revision(groups={name: group for name, group in kept.items() if group})
    return build_result(draws, weighting, revision, np.random.default_rng(seed))
