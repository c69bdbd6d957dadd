"""Users' functions of the draws, as variables that get rows of their own."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from ..io.container import SAMPLE_DIMS, aligned, with_chain_and_draw
from ..io.source import Draws

Quantities: TypeAlias = Mapping[str, Callable[[xr.Dataset], Any]]
# Enough that a median of these alone puts some on its other side.
_FEW_DRAWS = 25


def with_quantities(
    draws: Draws, var_names: Any, coords: Any, quantities: Quantities | None
) -> dict[str, xr.DataArray]:
    """The chosen variables, then the quantities. An empty `var_names` then chooses none."""
    if quantities is None:
        return draws.select(var_names, coords)
    if not isinstance(quantities, Mapping):
        raise TypeError("quantities must be a dict such as {'P(b > 0)': lambda d: d['b'] > 0}.")
    wants_none = var_names is not None and not len(var_names) and bool(quantities)
    variables = {} if wants_none else draws.select(var_names, coords)
    for name, function in quantities.items():
        if name in variables:
            raise ValueError(f"The quantity {name!r} has the name of a variable. Rename it.")
        variables[str(name)] = _evaluated(str(name), function, draws)
    return variables


def _evaluated(name: str, function: Any, draws: Draws) -> xr.DataArray:
    if not callable(function):
        raise TypeError(f"The quantity {name!r} must be a function of the draws' Dataset.")
    try:
        values = function(draws.dataset.copy())
    except KeyError as error:
        error.add_note(f"In the quantity {name!r}. The draws hold {draws.names[:12]}.")
        raise
    if isinstance(values, xr.DataArray) and set(SAMPLE_DIMS) <= set(values.dims):
        array = aligned(with_chain_and_draw(values, name), draws.dataset, f"values of {name!r}")
    elif not isinstance(values, xr.DataArray | xr.Dataset) and np.shape(values)[:2] == draws.shape:
        extra = [f"{name}_dim_{axis}" for axis in range(np.ndim(values) - 2)]
        array = xr.DataArray(values, dims=[*SAMPLE_DIMS, *extra])
    else:
        raise ValueError(
            f"The quantity {name!r} must give a value for each draw, with the dims chain and draw. "
            "Do not average: for a probability, return whether the event holds."
        )
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"The quantity {name!r} must give numbers or truth values, not {array.dtype}."
        )
    if isinstance(values, xr.DataArray | np.ndarray) and _mixes_draws(function, draws, values):
        raise ValueError(
            f"The quantity {name!r} depends on other draws, as a mean or median over them does, "
            "and that would ignore their weights. Compute that number first."
        )
    return array.rename(name)


def _mixes_draws(function: Any, draws: Draws, values: Any) -> bool:
    """Whether the first few draws get other values when they are alone."""
    few = draws.dataset.isel(draw=slice(_FEW_DRAWS))
    try:
        alone, again = function(few.copy()), function(few.copy())
    except Exception:
        # It is tied to all the draws in some other way, such as by an array of their shape.
        return False
    among = (
        values.isel(draw=slice(_FEW_DRAWS)) if hasattr(values, "dims") else values[:, :_FEW_DRAWS]
    )
    # A function that draws random numbers differs each time.
    if np.shape(alone) != among.shape or not np.array_equal(alone, again, equal_nan=True):
        return False
    return not np.allclose(alone, among, equal_nan=True, rtol=1e-4)
