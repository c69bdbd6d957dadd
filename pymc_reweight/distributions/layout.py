"""The axes and labels of a variable, and other arrays lined up with them."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array
from ..reporting import warn

# On a dim's coordinate: its numbers were written as labels, and are not merely ArviZ's positions.
WRITTEN_LABELS = "written_labels"


@dataclass(frozen=True)
class Layout:
    """The axes of one draw of a variable. A dim is None where it has no name."""

    name: str
    dims: tuple[str | None, ...]
    shape: tuple[int, ...]
    coords: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, variable: xr.DataArray) -> "Layout":
        """The layout of an array whose first two dims are chain and draw."""
        dims = tuple(map(str, variable.dims[2:]))
        coords = {dim: variable.indexes[dim] for dim in dims if dim in variable.indexes}
        return cls(str(variable.name), dims, variable.shape[2:], coords)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    @property
    def axis_names(self) -> list[str]:
        return [dim or f"{self.name}_dim_{axis}" for axis, dim in enumerate(self.dims)]

    @property
    def axis_labels(self) -> list[pd.Index]:
        """Positions stand in where an axis has no labels."""
        return [
            as_index(self.coords.get(dim or "", range(length)))
            for dim, length in zip(self.dims, self.shape)
        ]

    def labels(self) -> list[str]:
        """One label for each element, as in `az.summary`."""
        if not self.shape:
            return [self.name]
        axes = [np.asarray(labels) for labels in self.axis_labels]
        return [f"{self.name}[{', '.join(map(str, element))}]" for element in product(*axes)]

    def ordered(
        self, array: xr.DataArray, leading: Sequence[Any], what: str = "draws"
    ) -> xr.DataArray:
        """`array` with the dims `leading` first, then this variable's dims and labels in order.

        Only samples may have labels to spare.
        """
        own = self.dims_in(array, leading)
        array = array.transpose(*leading, *own)
        found = array.shape[len(leading) :]
        if len(found) != len(self.shape) or (what == "draws" and found != self.shape):
            raise self._wrong_shape(found, what)
        for axis, dim in enumerate(own):
            if (positions := self.positions(array, dim, axis, what)) is not None:
                array = array.isel({dim: positions})
        if array.shape[len(leading) :] != self.shape:
            raise self._wrong_shape(found, what)
        return array

    def relabelled(self, array: xr.DataArray) -> xr.DataArray | None:
        """Draws with this variable's dims and labels. None if they have named dims of their own."""
        if array.ndim == 2 and self.shape and self.size == 1:
            # A table has no way to show a dim of length 1.
            values = array.values.reshape(*array.shape, *self.shape)
        elif array.ndim > 2 and all(map(_is_automatic, array.dims[2:])):
            is_column = not self.shape and array.size == np.prod(array.shape[:2])
            values = (
                array.squeeze(array.dims[2:]) if is_column else self.ordered(array, array.dims[:2])
            ).values
        else:
            return None
        coords = dict(zip(self.axis_names, self.axis_labels))
        return xr.DataArray(values, coords, [*array.dims[:2], *self.axis_names], attrs=array.attrs)

    def _wrong_shape(self, found: tuple[int, ...], what: str) -> ValueError:
        return ValueError(f"{self.name!r} has shape {self.shape}, but its {what} have {found}.")

    def dims_in(self, array: xr.DataArray, leading: Sequence[Any]) -> list[Any]:
        """The array's dim for each axis: by name, else by labels, else by position."""
        rest = [dim for dim in array.dims if dim not in leading]
        if len(rest) != len(self.shape):
            return rest
        if all(_is_automatic(dim) for dim in rest):
            rest.sort(key=lambda dim: int(str(dim).rpartition("_")[2]))
        found: dict[int, Any] = {
            axis: dim for axis, dim in enumerate(self.axis_names) if dim in rest
        }
        for axis in sorted(set(range(len(rest))) - set(found)):
            free = [dim for dim in rest if dim not in found.values()]
            if holders := [dim for dim in free if self.is_labelled_by(array, dim, axis)]:
                found[axis] = holders[0]
        others = iter([dim for dim in rest if dim not in found.values()])
        return [found[axis] if axis in found else next(others) for axis in range(len(rest))]

    def is_labelled_by(self, array: xr.DataArray, dim: Any, axis: int) -> bool:
        """Whether `dim` has this axis's labels, and they are more than a numbering."""
        wanted = self.axis_labels[axis]
        if dim not in array.indexes or is_numbering(wanted):
            return False
        return bool((positions_in(array.indexes[dim], wanted) >= 0).all())

    def positions(self, array: xr.DataArray, dim: Any, axis: int, what: str) -> Array | None:
        """Where `dim` holds each label of the axis. None if it is in order already."""
        if dim not in array.indexes:
            return None
        found, wanted = array.indexes[dim], self.axis_labels[axis]
        if found.equals(wanted):
            return None
        written, name = WRITTEN_LABELS in array[dim].attrs, self.axis_names[axis]
        is_position = found.equals(pd.RangeIndex(len(found))) and not written
        has_labels = self.dims[axis] in self.coords and not (
            _is_automatic(name) and is_numbering(wanted)
        )
        if (is_position and dim != name) or not (has_labels or written or _is_automatic(dim)):
            return None
        subject = f"The {what} of {self.name!r}"
        positions = positions_in(found, wanted)
        by_numbers = is_numbering(found) and (written or dim != name or _is_automatic(dim))
        if (positions >= 0).all() and not (by_numbers and len(found) > len(wanted)):
            if len(spare := found.delete(positions)):
                warn(f"{subject} also hold {list(spare[:5])}, which it does not have.", UserWarning)
            return positions
        if by_numbers:
            return np.argsort(_as_numbers(found))
        if not written and not has_labels:
            return None
        if not written and dim != name and (positions < 0).all() and len(found) == len(wanted):
            warn(
                f"{subject} have other labels along {dim!r} than it has along {name!r}, so they "
                "are taken in order.",
                UserWarning,
            )
            return None
        raise _lacking(found, wanted, positions, f"{what} of {self.name!r}", name)


def _is_automatic(dim: Any) -> bool:
    return re.fullmatch(r".*_dim_\d+", str(dim)) is not None


def as_index(labels: Any) -> pd.Index:
    return pd.Index(list(labels) if isinstance(labels, tuple) else labels)


def _as_numbers(labels: pd.Index) -> Array:
    return np.asarray(pd.to_numeric(labels.map(str), errors="coerce"), dtype=float)


def is_numbering(labels: pd.Index) -> bool:
    """Whether the labels count from 0 or from 1, in any order."""
    if isinstance(labels, pd.MultiIndex) or not len(labels):
        return False
    numbers = np.sort(_as_numbers(labels))
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def positions_in(found: pd.Index, wanted: pd.Index) -> Array:
    """Where each wanted label is, or -1. Text also matches the number or date that it spells."""
    best = np.full(len(wanted), -1)
    spellings: list[Any] = [
        lambda labels: labels.map(lambda label: str(label).strip()),
        lambda labels: pd.Index(labels.map(str).astype(float)),
    ]
    if {"date", "datetime", "datetime64"} & {found.inferred_type, wanted.inferred_type}:
        spellings.append(lambda labels: pd.to_datetime(labels.map(str), format="ISO8601"))
    for spelt in spellings:
        with suppress(ValueError, TypeError, pd.errors.InvalidIndexError):
            positions = spelt(found).get_indexer(spelt(wanted))
            if (positions >= 0).sum() > (best >= 0).sum():
                best = positions
        if (best >= 0).all():
            break
    return best


def _lacking(
    found: pd.Index, wanted: pd.Index, positions: Array, what: str, dim: Any
) -> ValueError:
    missing = f"lack the labels {list(wanted[positions < 0][:5])}"
    reason = missing if found.is_unique else "have repeated labels"
    return ValueError(f"The {what} {reason} along {dim!r}. They have {list(found[:5])}.")


def by_label(array: Any, dim: Any, labels: Any, what: str) -> Any:
    """`array` with `dim` in the order of `labels`."""
    found, wanted = array.indexes[dim], as_index(labels)
    if found.equals(wanted):
        return array
    if found.dtype == wanted.dtype and found.is_unique:
        positions = found.get_indexer(wanted)
    elif found.map(str).equals(wanted.map(str)):
        return array
    else:
        positions = positions_in(found, wanted)
    if (positions < 0).any():
        raise _lacking(found, wanted, positions, what, dim)
    return array.isel({dim: positions})


def is_labelled(value: Any) -> bool:
    return isinstance(value, xr.DataArray | pd.Series | pd.DataFrame) and value.ndim > 0
