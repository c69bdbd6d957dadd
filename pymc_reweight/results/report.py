"""`summary` and `diagnose`."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_floats, row_blocks
from ..draws.container import draws_of
from ..draws.source import Draws
from ..draws.stray_weights import warn_of_stray_weights
from ..reporting import warn
from ..targets.layout import Layout
from .errors import WeightedSample
from .inheritance import inherit
from .tails import SHAPE_LIMIT, variance_tail_shapes
from .verdict import PARETO_K_LIMIT, Diagnostics
from .weighting import stored_diagnostics, stored_sample, stored_weighting


def diagnose(result: Any) -> Diagnostics:
    """Say whether `result` can be trusted and, if not, what to do next.

    Works on any result of this package, also after a round trip through netCDF.
    """
    draws = Draws.read(draws_of(result))
    if draws.stored is None and draws.is_from_as_fit:
        return inherit(stored_weighting(draws), draws).diagnostics
    if draws.stored is None:
        raise ValueError(
            "These draws have no 'weights' group. Pass a result of change_prior, match_marginals, "
            "reweight or another function of pymc_reweight."
        )
    return stored_diagnostics(draws)


def summary(
    result: Any,
    *,
    var_names: str | Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    group: str | None = None,
) -> pd.DataFrame:
    """Weighted summaries, free of resampling noise, indexed as `az.summary` is.

    Args:
        result: A result of this package. Any other draws get equal weights.
        var_names: The variables to show; `~name` leaves one out.
        coords: Labels to keep, by dim.
        ci_prob: The mass of the equal-tailed interval. Defaults to ArviZ's `stats.ci_prob`.
        group: The draws to describe. Defaults to the group that was reweighted.

    Returns:
        Columns `mean`, `sd`, `ci_lower`, `ci_upper`, `mcse_mean`, `mcse_sd`, `ess_mean` and
        `heavy_tail`. The errors count weights and autocorrelation. They are NaN where no error bar
        holds: above a Pareto k of 0.7, and where `heavy_tail` is 1. That marks a parameter whose
        sd does not exist or rests on a few extreme draws. Its interval still holds.
    """
    draws = Draws.read(draws_of(result), group)
    levels = interval_levels(ci_prob)
    diagnostics = stored_diagnostics(draws)
    variables, known = draws.select(var_names, coords), stored_weighting(draws).heavy_tails
    warn_of_stray_weights(draws)
    _name_what_is_left_out(draws, var_names)
    table = summary_table(variables, stored_sample(draws), levels, diagnostics, known)
    if not diagnostics.reliable:
        warn(diagnostics.advice)
    elif len(heavy := table.index[table["heavy_tail"] == 1]):
        warn(
            f"The tails of {_listed(heavy)} are too heavy for a mean and sd to be trusted, so "
            "these have no error bars. Report the interval.",
            UserWarning,
        )
    return table


def _name_what_is_left_out(draws: Draws, var_names: Any) -> None:
    names = [var_names] if isinstance(var_names, str) else list(var_names or [])
    if any(name in draws.names for name in names):
        return
    shown = draws.select()
    left = [str(n) for n in draws.dataset.data_vars if n not in shown and f"~{n}" not in names]
    if left:
        warn(
            f"The summary leaves out {_listed(left)}: only numbers with a value at each draw have "
            "a mean.",
            UserWarning,
        )


def interval_levels(ci_prob: float | None) -> Array:
    if ci_prob is None:
        import arviz as az

        ci_prob = az.rcParams["stats.ci_prob"]
    if not 0 < ci_prob < 1:
        raise ValueError(f"ci_prob must lie between 0 and 1, not {ci_prob}.")
    return np.array([1 - ci_prob, 1 + ci_prob]) / 2


def column_blocks(variables: Mapping[str, xr.DataArray]) -> Iterator[Array]:
    """The draws as (n, k) blocks of bounded size, in the order of their labels."""
    pending: list[Array] = []
    for name, array in variables.items():
        count = array.shape[0] * array.shape[1]
        parts = [array.variable]
        if array.ndim > 2 and array.size:
            blocks = row_blocks(array.shape[2], array.size // array.shape[2])
            parts = [array.variable[:, :, block] for block in blocks]
        for part in parts:
            pending.append(as_floats(part.values, f"The draws of {name!r}").reshape(count, -1))
            if sum(block.size for block in pending) > 2**20:
                yield np.hstack(pending)
                pending = []
    if pending:
        yield np.hstack(pending)


def labels_of(variables: Mapping[str, xr.DataArray]) -> list[str]:
    return [label for array in variables.values() for label in Layout.of(array).labels()]


def summary_table(
    variables: Mapping[str, xr.DataArray],
    sample: WeightedSample,
    levels: Array,
    diagnostics: Diagnostics,
    heavy_tails: Sequence[str] = (),
) -> pd.DataFrame:
    if not variables:
        raise ValueError("var_names leaves no variable to describe.")
    rows = np.vstack([_describe(x, sample, levels) for x in column_blocks(variables)])
    errors = ["mcse_mean", "mcse_sd", "ess_mean"]
    columns = ["mean", "sd", "ci_lower", "ci_upper", *errors, "heavy_tail"]
    table = pd.DataFrame(rows, index=labels_of(variables), columns=columns)
    if len(spoilt := table.index[table["mean"].isna()]):
        warn(
            f"NaN or infinite values at draws that carry weight: {_listed(spoilt)}. Their rows are "
            "NaN.",
            UserWarning,
        )
    table.loc[table.index.isin(heavy_tails), "heavy_tail"] = 1.0
    table.loc[(table["heavy_tail"] == 1) | (diagnostics.pareto_k > PARETO_K_LIMIT), errors] = np.nan
    return table


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(labels[:5]) + (f" and {len(labels) - 5} more" if len(labels) > 5 else "")


def _describe(x: Array, sample: WeightedSample, levels: Array) -> Array:
    finite: Array = np.all(np.isfinite(sample.live(x)), axis=0)
    x = np.where(finite, sample.live(x), 0.0)
    # On a unit scale no square overflows, and a constant has no rounding noise.
    origin = x[sample.weights.argmax()]
    scaled = sample.live(x - origin)
    unit = np.abs(scaled).max(axis=0)
    scaled /= np.where(unit > 0, unit, 1)
    sd, mcse = sample.sd(scaled), sample.mcse(scaled)
    with np.errstate(divide="ignore", invalid="ignore"):
        mcse_sd = np.where(sd > 0, sample.mcse(sample.centred(scaled) ** 2) / (2 * sd), 0)
        ess = (sd / mcse) ** 2
    mean, interval = origin + unit * sample.mean(scaled), sample.quantiles(x, levels)
    # A number, not a bool, so that the table stays one array of floats.
    heavy = variance_tail_shapes(sample.centred(scaled), sample.weights) > SHAPE_LIMIT
    rows = np.column_stack([mean, unit * sd, *interval, unit * mcse, unit * mcse_sd, ess, heavy])
    return np.where(finite[:, None], rows, np.nan)
