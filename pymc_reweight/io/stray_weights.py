"""Weights that came in among the draws, where nothing would read them."""

from collections.abc import Collection

import xarray as xr

from ..arrays import Array
from ..distributions.weight_columns import names_weights, same_weights, weights_among
from ..reporting import warn
from .container import SAMPLE_DIMS
from .source import Draws

# Every scalar is read to judge it, so not all of a fit that has very many.
_MOST_SCALARS = 200


def stray_weights(draws: Draws, variables: Collection[str] = ()) -> dict[str, xr.DataArray]:
    """What looks like weights and is not among the known `variables`."""
    if draws.stored is not None or draws.is_from_as_fit:
        return {}
    groups = [draws.dataset, draws.companion("sample_stats"), draws.companion("weights")]
    scalars = [
        (str(name), array)
        for group in groups
        for name, array in (group or {}).items()
        if array.dims == SAMPLE_DIMS and name not in variables
    ]
    judged = dict(scalars[:_MOST_SCALARS] + scalars[-_MOST_SCALARS:])
    return {name: judged[name] for name in weights_among(judged)}


def describe_stray(name: str) -> str:
    argument = "log_weights" if "log" in name.lower() else "weights"
    return (
        f"The draws hold {name!r}, which looks like weights and is not used. To use it, pass "
        f"pmr.as_fit(draws, {argument}={name!r}). If it is a variable, pass "
        "pmr.as_fit(draws, weights=False)."
    )


def warn_of_stray_weights(
    draws: Draws, variables: Collection[str] = (), used: Array | None = None
) -> None:
    """For a call without a model. `used` are the log weights that it was given."""
    found = [
        name
        for name, values in stray_weights(draws, variables).items()
        # In a fit by PyMC, `weight` is most likely one of the model's variables.
        if (names_weights(name) or not draws.origin.is_pymc)
        and (used is None or not same_weights(values.values.ravel(), used))
    ]
    if found:
        warn(describe_stray(found[0]), UserWarning)
