"""The page's forest plots and curves, as inline SVG.

A forest plot is a table with one small drawing in each row, so its labels wrap and its rows break
across printed pages.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..axis_scale import AxisScale
from .findings import chance
from .markup import Markup, Number, table

_WIDTH, _HEIGHT, _EDGE = 300, 18, 22
_INK, _GREY, _ALARM, _BAND = "#1f5fa8", "#5f6368", "#b3261e", "#e8e8e8"


@dataclass(frozen=True)
class Axis:
    low: float
    high: float
    width: float = _WIDTH

    @classmethod
    def over(cls, values: Any, limits: tuple[float, float] = (-np.inf, np.inf)) -> "Axis":
        finite = np.asarray(values, float)[np.isfinite(np.asarray(values, float))]
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
        room = 0.03 * (high - low) or 0.01 * (abs(low) or 1.0)
        return cls(max(low - room, limits[0]), min(high + room, limits[1]))

    def __call__(self, value: float) -> float:
        share = np.clip((value - self.low) / (self.high - self.low), 0, 1)
        return round(float(_EDGE + (self.width - 2 * _EDGE) * share), 1)

    @property
    def ticks(self) -> list[float]:
        """Three to six round numbers."""
        least = (self.high - self.low) / 5.5
        step = min(x for k in (1, 2, 5, 10) if (x := k * 10 ** np.floor(np.log10(least))) >= least)
        ends = np.ceil(self.low / step - 1e-9), np.floor(self.high / step + 1e-9)
        return [float(f"{k * step:.12g}") + 0.0 for k in np.arange(ends[0], ends[1] + 1)]


def _svg(content: str, width: float = _WIDTH, height: float = _HEIGHT) -> Markup:
    return Markup(f'<svg width="{width}" height="{height}" role="img">{content}</svg>')


def _line(x: Sequence[float], y: Sequence[float], colour: str, style: str = "") -> str:
    points = " ".join(f"{a},{b}" for a, b in zip(x, y))
    return f'<polyline points="{points}" fill="none" stroke="{colour}" {style}/>'


def _label(x: float, y: float, value: float, anchor: str = "middle") -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{value:g}</text>'


def forest(rows: pd.DataFrame, is_probability: bool, level: float | None = None) -> Markup:
    """The first row is as fitted. The columns are those of `summary`, `label`, `note` and `alarm`.

    A probability is drawn with two Monte Carlo errors each way, and any `level` as a dashed line.
    """
    if is_probability:
        lower, upper = (rows["mean"] + k * rows["mcse_mean"].fillna(0) for k in (-2, 2))
        axis = Axis.over([*lower, *upper, np.nan if level is None else level], (0, 1))
    else:
        lower, upper = rows["ci_lower"], rows["ci_upper"]
        axis = Axis.over([*lower, *upper])
    left, right, middle = axis(lower.iloc[0]), axis(upper.iloc[0]), _HEIGHT / 2
    ground = f'<rect x="{left}" width="{right - left:.1f}" height="{_HEIGHT}" fill="{_BAND}"/>'
    ground *= bool(np.isfinite(left + right))
    if level is not None:
        ground += _line([axis(level)] * 2, [0, _HEIGHT], "#000", 'stroke-dasharray="3 3"')
    digits = int(np.clip(2 - np.floor(np.log10(axis.high - axis.low)), 0, 12))
    lines = []
    for k, (row, low, high) in enumerate(zip(rows.itertuples(), lower, upper)):
        colour, marks = _ALARM if row.alarm else _INK if k else _GREY, ""
        if np.isfinite(low + high):
            marks = _line([axis(low), axis(high)], [middle] * 2, colour, 'stroke-width="2"')
        if axis.low <= row.mean <= axis.high:
            marks += f'<circle cx="{axis(row.mean)}" cy="{middle}" r="3.5" fill="{colour}"/>'
        value = f"{row.mean:,.{digits}f} ({low:,.{digits}f} to {high:,.{digits}f})"
        if is_probability:
            value = chance(row.mean, level or 0.5)
            value += f" ± {row.mcse_mean:.3f}" * bool(np.isfinite(row.mcse_mean))
        lines.append(
            [
                row.label,
                _svg(ground + marks),
                Number(value * np.isfinite(row.mean).item()),
                row.note,
            ]
        )
    scale = _svg("".join(_label(axis(tick), 13, tick) for tick in axis.ticks))
    title = "Probability" if is_probability else "Mean (interval)"
    return table(["Prior", scale, title, ""], lines, "forest")


def curve(found: Any) -> Markup:
    """A tipping point's probability along t, with its level and its crossings."""
    points, width, height, floor = found.curve, 560, 220, 190
    scale, t = AxisScale(*points.attrs.get("scale", ())), points.index.to_numpy(float)
    places, errors = scale.place(t), 2 * points["mcse"].fillna(0)
    across = Axis(places[0], places[-1], width - 30)
    ends = [(points["probability"] + k * errors).clip(0, 1) for k in (-1, 1)]
    up = Axis.over([*ends[0], *ends[1], found.probability], (0, 1))

    def x(value: float) -> float:
        return 30 + across(float(scale.place(value)))

    def y(value: float) -> float:
        return round(floor - (floor - 10) * (value - up.low) / (up.high - up.low), 1)

    band = [*zip(map(x, t), map(y, ends[0])), *zip(map(x, t[::-1]), map(y, ends[1][::-1]))]
    parts = [
        f'<polygon points="{" ".join(f"{a},{b}" for a, b in band)}" fill="#d6e4f4"/>',
        _line(list(map(x, t)), list(map(y, points["probability"])), _INK, 'stroke-width="2"'),
        _line([x(t[0]), x(t[-1])], [y(found.probability)] * 2, "#000", 'stroke-dasharray="3 3"'),
        _line([x(t[0]), x(t[0]), x(t[-1])], [10, floor, floor], _GREY),
        *(_line([x(value)] * 2, [10, floor], _ALARM) for value in found.crossings["value"]),
        *(_label(x(t[0]) - 6, y(tick) + 4, tick, "end") for tick in up.ticks),
    ]
    ticks = Axis(t[0], t[-1]).ticks
    if scale.width != np.inf:
        ticks = [float(f"{x:.2g}") for x in scale.t_at(np.linspace(places[0], places[-1], 6))]
    parts += [_label(x(tick), floor + 16, tick) for tick in dict.fromkeys(ticks)]
    parts += [
        f'<text x="{x(t)}" y="{y(p) + 4}" text-anchor="middle" fill="{_ALARM}">&#215;</text>'
        for t, p in points.loc[~points["reliable"], "probability"].dropna().items()
    ]
    parts.append(f'<text x="{x(t[-1]) + 14}" y="{floor + 4}">t</text>')
    return _svg("".join(parts), width + 10, height)
