"""Columns that hold single elements, such as `theta[A]` and `theta.1`, as whole variables."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .layout import WRITTEN_LABELS, Layout, is_numbering

_IN_BRACKETS = re.compile(r"([^\[]+)\[(.+)\]")
# Stan's `theta.1.2`, and what R makes of `theta[1,2]`.
_DOTTED = re.compile(r"(.*?[^-+.\d].*?)((?:\.\d+)+)\.?")
_NUMBERS_AFTER_UNDERSCORES = r"((?:__?\d+)+)_?"


def assembled(
    columns: Mapping[str, xr.DataArray], layouts: Sequence[Layout]
) -> dict[str, xr.DataArray]:
    """The variables, in the order of their first columns. An incomplete set stays as it is."""
    known = {layout.name: layout for layout in layouts}
    groups: dict[str, dict[str, str | tuple[int, ...] | None]] = {}
    for name, column in columns.items():
        base, element = (name, None) if column.ndim > 2 else _parsed(name, known)
        if base != name and base in columns:
            base, element = name, None
        groups.setdefault(base, {})[name] = element
    variables: dict[str, xr.DataArray] = {}
    for base, elements in groups.items():
        parts = {name: columns[name] for name in elements}
        whole = None if base in parts else _whole(base, elements, parts, known.get(base))
        variables |= parts if whole is None else {base: whole}
    return variables


def _parsed(name: str, known: Mapping[str, Layout]) -> tuple[str, str | tuple[int, ...] | None]:
    """The variable's name, and the text in the brackets or the numbers after the dots."""
    if name in known:
        return name, None
    for base, layout in known.items():
        if layout.shape and name.startswith(base):
            rest = name[len(base) :]
            if rest.startswith("[") and rest.endswith("]"):
                return base, rest[1:-1]
            if re.fullmatch(_NUMBERS_AFTER_UNDERSCORES, rest):
                return base, ",".join(re.findall(r"\d+", rest))
    if match := _IN_BRACKETS.fullmatch(name):
        return match[1], match[2]
    if match := _DOTTED.fullmatch(name):
        return match[1], tuple(map(int, match[2].split(".")[1:]))
    return name, None


def _whole(
    base: str,
    elements: Mapping[str, str | tuple[int, ...] | None],
    parts: Mapping[str, xr.DataArray],
    layout: Layout | None,
) -> xr.DataArray | None:
    dotted = all(isinstance(element, tuple) for element in elements.values())
    keys = [_key(element, layout) for element in elements.values()]
    axes = _axes(keys)
    if axes is None and not dotted and (layout is None or len(layout.shape) == 1):
        # The commas may belong to the labels.
        keys = [(str(element),) for element in elements.values()]
        has_text = any(re.search(r"[^\d,\s]", str(key[0])) for key in keys)
        axes = _axes(keys) if has_text else None
    if axes is None:
        return None
    first = next(iter(parts.values()))
    values = np.stack([part.values for part in parts.values()], axis=-1)
    places = [axis.get_indexer([key[k] for key in keys]) for k, axis in enumerate(axes)]
    order = np.argsort(np.ravel_multi_index(places, list(map(len, axes))))
    dims = [f"{base}_dim_{k}" for k in range(len(axes))]
    coords = {
        dim: xr.Variable(dim, axis.to_numpy(), {WRITTEN_LABELS: 1})
        for dim, axis in zip(dims, axes)
        # Stan's numbers are positions, and no labels.
        if not (dotted and is_numbering(axis))
    }
    values = values[..., order].reshape(*first.shape, *map(len, axes))
    return xr.DataArray(values, {**first.coords, **coords}, [*first.dims, *dims])


def _key(element: str | tuple[int, ...] | None, layout: Layout | None) -> tuple[str | int, ...]:
    if isinstance(element, tuple):
        return element
    whole = layout is not None and len(layout.shape) == 1 and re.search(r"[^\d,\s]", str(element))
    labels = [label.strip() for label in ([str(element)] if whole else str(element).split(","))]
    return tuple(int(x) if re.fullmatch(r"0|-?[1-9]\d*", x) else x for x in labels)


def _axes(keys: list[tuple[str | int, ...]]) -> list[pd.Index] | None:
    """The labels of each axis, if the keys hold every combination of them once."""
    if len(set(map(len, keys))) > 1 or len(set(keys)) < len(keys):
        return None
    axes = [pd.Index(list(dict.fromkeys(labels))) for labels in zip(*keys)]
    axes = [axis.sort_values() if axis.dtype.kind == "i" else axis for axis in axes]
    return axes if np.prod(list(map(len, axes))) == len(keys) else None
