"""`summary` and `diagnose`."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array, as_floats, require_choice, row_blocks
from ..distributions.layout import Layout
from ..io.container import draws_of
from ..io.convergence import disagreeing
from ..io.edits import advice_on_edits
from ..io.source import Draws
from ..io.stray_weights import warn_of_stray_weights
from ..reporting import warn
from ..weights.sample_set import FEWEST_EFFECTIVE
from .errors import WeightedSample
from .inheritance import verdict_on
from .nearby import Nearby
from .quantities import Quantities, with_quantities
from .tails import SHAPE_LIMIT, variance_tail_shapes
from .verdict import PARETO_K_LIMIT, Diagnostics
from .weighting import stored_sample, stored_weighting

_END_ERRORS = ["mcse_ci_lower", "mcse_ci_upper"]
_MOMENT_ERRORS = ["mcse_mean", "mcse_sd", "ess_mean"]
_COLUMNS = ["mean", "sd", "ci_lower", "ci_upper", *_MOMENT_ERRORS, "heavy_tail", *_END_ERRORS]


def diagnose(result: Any) -> Diagnostics:
    """Say whether `result` can be trusted and, if not, what to do next.

    Works on any result of this package, also after a round trip through netCDF.

    Example:
        >>> import pymc as pm
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> priors = {"effect": pm.Normal.dist(0, 1)}
        >>> new = pmr.change_prior(idata, priors, model=model, random_seed=1)
        >>> pmr.diagnose(new).reliable
        True
    """
    draws = Draws.read(draws_of(result))
    if draws.stored is None and not draws.is_from_as_fit:
        raise ValueError(
            "These draws have no 'weights' group. Pass a result of change_prior, match_marginals, "
            "reweight or another function of pymc_reweight."
        )
    return verdict_on(draws)


def summary(
    result: Any,
    *,
    var_names: str | Sequence[str] | None = None,
    coords: Mapping[str, Any] | None = None,
    ci_prob: float | None = None,
    ci_kind: str = "eti",
    quantities: Quantities | None = None,
    group: str | None = None,
) -> pd.DataFrame:
    """Weighted summaries, free of resampling noise, indexed as `az.summary` is.

    Args:
        result: A result of this package. Any other draws get equal weights.
        var_names: The variables to show; `~name` leaves one out.
        coords: Labels to keep, by dim.
        ci_prob: The mass of the interval. Defaults to ArviZ's `stats.ci_prob`.
        ci_kind: "eti" for the equal-tailed interval, or "hdi" for the shortest.
        quantities: {name: function of the draws' Dataset}, each of which gets a row. The mean of a
            truth value is its probability. With `var_names=[]`, these are the only rows.
        group: The draws to describe. Defaults to the group that was reweighted.

    Returns:
        Columns `mean`, `sd`, `ci_lower`, `ci_upper`, `mcse_mean`, `mcse_sd`, `ess_mean`,
        `heavy_tail`, `mcse_ci_lower` and `mcse_ci_upper`. The errors count weights and
        autocorrelation. They are NaN above a Pareto k of 0.7, where no error bar holds.
        `heavy_tail` is 1 for a parameter whose sd does not exist or rests on a few extreme draws.
        Only its interval then has errors. With `quantities`, a column `reliable` gives each row's
        verdict.

    Example:
        >>> import pymc_reweight as pmr
        >>> from pymc_reweight.demo import small_trial
        >>> model, idata = small_trial()
        >>> table = pmr.summary(idata, quantities={"P(benefit)": lambda draws: draws["effect"] > 0})
        >>> print(table[["mean", "sd"]].round(1))
                    mean   sd
        effect       2.4  1.0
        P(benefit)   1.0  0.1
    """
    draws = Draws.read(draws_of(result), group)
    interval = Interval.of(ci_prob, ci_kind)
    diagnostics = verdict_on(draws)
    variables = with_quantities(draws, var_names, coords, quantities)
    known = stored_weighting(draws).heavy_tails
    warn_of_stray_weights(draws)
    if set(variables) - set(quantities or ()):
        _name_what_is_left_out(draws, var_names)
    marks, count = [], sum(x.size for x in variables.values()) // draws.count

    def compare_chains(x: Array) -> None:
        if diagnostics.reliable and not draws.is_prior:
            marks.append(disagreeing(x.reshape(*draws.shape, -1), count, draws.origin.is_sampled))

    sample = stored_sample(draws)
    table = summary_table(
        variables, sample, interval, diagnostics, known, quantities, compare_chains
    )
    is_stuck = table["ess_mean"] < min(FEWEST_EFFECTIVE, diagnostics.ess / 8)
    if marks:
        is_stuck |= np.concatenate(marks)
    if quantities:
        table["reliable"] = diagnostics.reliable & table["mcse_mean"].notna() & ~is_stuck
    if not diagnostics.reliable:
        warn(diagnostics.advice)
    elif is_stuck.any():
        warn(
            f"For {_listed(table.index[is_stuck])}, R-hat is too high or the ESS is below "
            f"{FEWEST_EFFECTIVE}. Check that the fit has converged there."
        )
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
    if draws.added:
        warn(
            f"The summary leaves out {_listed(draws.added)}. {advice_on_edits(draws.group)}",
            UserWarning,
        )
    shown = draws.select()
    left = [str(n) for n in draws.dataset.data_vars if n not in shown and f"~{n}" not in names]
    if left:
        warn(
            f"The summary leaves out {_listed(left)}: only numbers with a value at each draw have "
            "a mean.",
            UserWarning,
        )


@dataclass(frozen=True)
class Interval:
    mass: float
    is_shortest: bool = False

    @classmethod
    def of(cls, ci_prob: float | None, ci_kind: str = "eti") -> "Interval":
        require_choice(ci_kind, ["eti", "hdi"], "ci_kind")
        if ci_prob is None:
            import arviz as az

            ci_prob = az.rcParams["stats.ci_prob"]
        if not 0 < ci_prob < 1:
            raise ValueError(f"ci_prob must lie between 0 and 1, not {ci_prob}.")
        return cls(ci_prob, ci_kind == "hdi")

    @property
    def levels(self) -> Array:
        """Those of the equal-tailed interval's ends."""
        return np.array([1 - self.mass, 1 + self.mass]) / 2

    def ends(self, x: Array, sample: WeightedSample) -> tuple[Array, Array]:
        """With their Monte Carlo errors."""
        if self.is_shortest:
            return sample.shortest_interval(x, self.mass)
        return sample.quantiles_with_errors(x, self.levels)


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
    interval: Interval,
    diagnostics: Diagnostics,
    heavy_tails: Sequence[str] = (),
    quantities: Quantities | None = None,
    also: Callable[[Array], None] = lambda x: None,
) -> pd.DataFrame:
    """`also` is given each block of draws, which may be slow to read a second time."""
    if not variables:
        raise ValueError("var_names leaves no variable to describe.")
    blocks = []
    for x in column_blocks(variables):
        blocks.append(_describe(x, sample, interval))
        also(x)
    events = labels_of({n: variables[n] for n in quantities or () if variables[n].dtype == bool})
    labels = pd.Index(labels_of(variables))
    return _marked(np.vstack(blocks), labels, events, sample, diagnostics, heavy_tails)


def nearby_table(
    nearby: Nearby,
    old: pd.DataFrame,
    events: Sequence[str],
    sample: WeightedSample,
    diagnostics: Diagnostics,
    heavy_tails: Sequence[str],
) -> pd.DataFrame:
    """The rough summary of the draws that `old` describes, under weights near their own."""
    mean, sd, mcse = nearby.moments(sample.weights)
    ends, none = nearby.quantiles(sample.weights), np.nan * sd
    with np.errstate(divide="ignore", invalid="ignore"):
        rows = [mean, sd, *ends, mcse, none, (sd / mcse) ** 2, old["heavy_tail"], none, none]
    return _marked(np.column_stack(rows), old.index, events, sample, diagnostics, heavy_tails)


def _marked(
    rows: Array,
    labels: pd.Index,
    events: Sequence[str],
    sample: WeightedSample,
    diagnostics: Diagnostics,
    heavy_tails: Sequence[str],
) -> pd.DataFrame:
    """The `rows` as a table, without the errors that do not hold."""
    table = dict(zip(_COLUMNS, rows.T))
    if len(spoilt := labels[np.isnan(table["mean"])]):
        warn(
            f"NaN or infinite values at draws that carry weight: {_listed(spoilt)}. Their rows are "
            "NaN.",
            UserWarning,
        )
    # The next draw may show an event that none has. In a tail, it may weigh as much as any.
    one_draw = max(1 / diagnostics.ess, sample.weights.max())
    table["mcse_mean"] = np.maximum(table["mcse_mean"], one_draw * labels.isin(events))
    table["heavy_tail"][labels.isin(heavy_tails)] = 1.0
    for column in _MOMENT_ERRORS:
        table[column][table["heavy_tail"] == 1] = np.nan
    if diagnostics.pareto_k > PARETO_K_LIMIT:
        table |= dict.fromkeys(_MOMENT_ERRORS + _END_ERRORS, np.nan * table["mean"])
    return pd.DataFrame(np.column_stack(list(table.values())), labels, _COLUMNS)


def _listed(labels: Sequence[str]) -> str:
    return ", ".join(labels[:5]) + (f" and {len(labels) - 5} more" if len(labels) > 5 else "")


def _describe(x: Array, sample: WeightedSample, interval: Interval) -> Array:
    """A rough sample gives the error of the mean alone."""
    x = sample.live(x)
    finite: Array = np.all(np.isfinite(x), axis=0)
    if not finite.all():
        x = np.where(finite, x, 0.0)
    alive = x if sample.weights.all() else x[sample.weights > 0]
    origin, low, high = x[sample.weights.argmax()], alive.min(axis=0), alive.max(axis=0)
    # On a unit scale no square overflows, and a constant has no rounding noise.
    scaled, unit = sample.live(x - origin), np.maximum(high - origin, origin - low)
    scaled /= np.where(unit > 0, unit, 1)
    sd, mcse, centred = sample.sd(scaled), sample.mcse(scaled), sample.centred(scaled)
    # Rounding must not carry a mean past its values, as a probability past 1.
    mean = np.clip(origin + unit * sample.mean(scaled), low, high)
    with np.errstate(divide="ignore", invalid="ignore"):
        ess = (sd / mcse) ** 2
        if sample.is_rough:
            ends, mcse_sd = sample.quantiles(x, interval.levels), np.nan * sd
            end_errors = np.nan * ends
        else:
            mcse_sd = np.where(sd > 0, sample.mcse(centred**2) / (2 * sd), 0)
            ends, end_errors = interval.ends(x, sample)
    # A number, not a bool, so that the table stays one array of floats.
    heavy = variance_tail_shapes(centred, sample.weights) > SHAPE_LIMIT
    rows = np.column_stack(
        [mean, unit * sd, *ends, unit * mcse, unit * mcse_sd, ess, heavy, *end_errors]
    )
    return np.where(finite[:, None], rows, np.nan)
