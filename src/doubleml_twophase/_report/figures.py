"""The report's figures, as inline SVG. They take any number of rows, and escape the text they are given."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape
from itertools import cycle

import numpy as np
import pandas as pd

from .._common import Array

# Okabe and Ito's, which stay apart for colour-blind readers.
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_INK, _GREY, _FAINT = "#1d2430", "#6b7585", "#e6e9ee"
_WIDTH, _MARGIN, _ROW, _AXIS = 720, 24, 20, 44
_LETTER, _LONGEST_LABEL = 6.5, 46
_STRIP, _CURVES = 80, 260
_TICKS = 6


@dataclass(frozen=True)
class _Scale:
    """From values between ``low`` and ``high`` to places between ``start`` and ``end``."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: Array, start: float, end: float) -> "_Scale":
        """With room for zero and every finite value."""
        finite = np.append(values[np.isfinite(values)], 0)
        room = 0.05 * (np.ptp(finite) or 1)
        return cls(finite.min() - room, finite.max() + room, start, end)

    def __call__(self, value: float) -> float:
        share = (np.clip(value, self.low, self.high) - self.low) / (self.high - self.low)
        return round(float(self.start + share * (self.end - self.start)), 1)

    def ticks(self) -> Array:
        rough = (self.high - self.low) / _TICKS
        steps = 10 ** np.floor(np.log10(rough)) * np.array([1, 2, 5, 10])
        step = steps[np.abs(np.log(steps / rough)).argmin()]
        return np.asarray(step * np.arange(np.ceil(self.low / step - 1e-9), np.floor(self.high / step + 1e-9) + 1))


def _svg(shapes: Iterable[str], height: float, description: str) -> str:
    head = f'viewBox="0 0 {_WIDTH} {height:.0f}" role="img" aria-label="{escape(description)}"'
    return f"<svg {head}>{''.join(shapes)}</svg>"


def _text(x: float, y: float, text: str, anchor: str = "middle", colour: str = _INK) -> str:
    return f'<text x="{x:.1f}" y="{y + 4:.1f}" text-anchor="{anchor}" fill="{colour}">{escape(text)}</text>'


def _short(label: object) -> str:
    """Cut in the middle, since a level or an arm comes at the end."""
    text, half = str(label), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def _room_for(labels: Iterable[object]) -> float:
    return _LETTER * max(len(_short(label)) for label in labels) + _MARGIN


def _points(points: Iterable[tuple[float, float]]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _line(points: Iterable[tuple[float, float]], colour: str, width: float = 1, dashed: bool = False) -> str:
    dashes = ' stroke-dasharray="4 3"' * dashed
    return f'<polyline points="{_points(points)}" fill="none" stroke="{colour}" stroke-width="{width}"{dashes}/>'


def _dot(x: float, y: float, colour: str, hollow: bool = False) -> str:
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3.5" stroke="{colour}" fill="{"#fff" if hollow else colour}"/>'


def _axis(x: _Scale, top: float, bottom: float, title: str) -> list[str]:
    shapes = [_line([(x(tick), top), (x(tick), bottom)], _FAINT) for tick in x.ticks()]
    shapes += [_text(x(tick), bottom + 12, f"{tick:zg}") for tick in x.ticks()]
    return [
        *shapes,
        _line([(x.start, bottom), (x.end, bottom)], _GREY),
        _text((x.start + x.end) / 2, bottom + 32, title),
    ]


def _rows(labels: pd.Index, values: Array, top: float, title: str) -> tuple[_Scale, Array, list[str]]:
    """The frame of a figure with a line for each label: its scale, the lines' heights, and its shapes."""
    x = _Scale.around(values.ravel(), _room_for(labels), _WIDTH - _MARGIN)
    heights, bottom = top + _ROW * (np.arange(len(labels)) + 0.5), top + _ROW * len(labels)
    shapes = [*_axis(x, top, bottom, title), _line([(x(0), top), (x(0), bottom)], _GREY)]
    shapes += [_text(x.start - 8, y, _short(label), "end") for label, y in zip(labels, heights, strict=True)]
    return x, heights, shapes


def intervals(table: pd.DataFrame, title: str) -> str:
    """An unbounded interval runs to the edge."""
    values = table[["estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=float)
    x, heights, shapes = _rows(table.index, values, 4, title)
    for y, (estimate, low, high) in zip(heights, values, strict=True):
        shapes += [_line([(x(low), y), (x(high), y)], _COLOURS[0], 2), _dot(x(estimate), y, _COLOURS[0])]
    return _svg(shapes, heights[-1] + _ROW / 2 + _AXIS, "The effects with their 95% intervals")


def balance(table: pd.DataFrame, limit: float, legend: tuple[str, str], title: str) -> str:
    """The columns are the values before and after. Dashes mark ``limit`` on each side that has values."""
    values, top = table.to_numpy(dtype=float), _ROW + 8
    limits = [limit, -limit][: 1 + int((values < 0).any())]
    x, heights, shapes = _rows(table.index, np.append(values, limits), top, title)
    bottom = heights[-1] + _ROW / 2
    shapes += [_line([(x(one), top), (x(one), bottom)], _GREY, dashed=True) for one in limits]
    for y, (before, after) in zip(heights, values, strict=True):
        shapes += [_line([(x(before), y), (x(after), y)], "#c3cad4"), _dot(x(before), y, _GREY, hollow=True)]
        shapes.append(_dot(x(after), y, _COLOURS[int(abs(after) > limit)]))
    keys = [(legend[0], _GREY), (legend[1], _COLOURS[0]), (f"Still beyond {limit:g}", _COLOURS[1])]
    left = x.start
    for name, colour in keys:
        shapes += [_dot(left + 4, 10, colour, hollow=colour == _GREY), _text(left + 12, 10, name, "start")]
        left += _room_for([name])
    return _svg(shapes, bottom + _AXIS, "The balance of the covariates")


def histograms(shares: Mapping[str, Array], low: float, high: float, title: str) -> str:
    """A strip for each name, from its shares in equal bins. All are on one scale."""
    x, bottom = _Scale(low, high, _room_for(shares), _WIDTH - _MARGIN), _STRIP * len(shares)
    tallest, shapes = max(1e-9, *(own.max() for own in shares.values())), _axis(x, 0, bottom, title)
    for k, ((name, own), colour) in enumerate(zip(shares.items(), cycle(_COLOURS))):
        base, step = _STRIP * (k + 1), (x.end - x.start) / len(own)
        for j in np.flatnonzero(own):
            height = own[j] / tallest * (_STRIP - 10)
            place = f'x="{x.start + j * step:.1f}" y="{base - height:.1f}"'
            shapes.append(f'<rect {place} width="{step - 1:.1f}" height="{height:.1f}" fill="{colour}"/>')
        shapes += [_line([(x.start, base), (x.end, base)], _GREY), _text(x.start - 8, base - 12, _short(name), "end")]
    return _svg(shapes, bottom + _AXIS, f"Histograms: {title}")


def curves(tables: Mapping[str, pd.DataFrame], time_title: str, title: str) -> str:
    """Each table has an estimate and its interval by time. Dashes join the first to the origin."""
    limits = np.concatenate([own[["ci_lower", "ci_upper"]].to_numpy().ravel() for own in tables.values()])
    top, end = _ROW + 8, max(own.index.max() for own in tables.values())
    bottom = top + max(_CURVES, _ROW * len(tables))
    x, y = _Scale(0, end, 2 * _MARGIN, _WIDTH - _room_for(tables)), _Scale.around(limits, bottom, top)
    y = y if limits.min() < 0 else _Scale(0, y.high, bottom, top)
    shapes = [*_axis(x, top, bottom, time_title), _text(4, 10, title, "start")]
    for tick in y.ticks():
        shapes.append(_line([(x.start, y(tick)), (x.end, y(tick))], _FAINT if tick else _GREY))
        shapes.append(_text(x.start - 6, y(tick), f"{tick:zg}", "end"))
    ends = []
    for (name, own), colour in zip(tables.items(), cycle(_COLOURS)):
        middle, low, high = (
            [(x(time), y(value)) for time, value in zip(own.index, own[column], strict=True)]
            for column in ("estimate", "ci_lower", "ci_upper")
        )
        shapes.append(f'<polygon points="{_points(low + high[::-1])}" fill="{colour}" opacity="0.18"/>')
        shapes += [_line([(x(0), y(0)), middle[0]], colour, dashed=True), _line(middle, colour, 2)]
        shapes += [_line([low[-1], high[-1]], colour), _dot(*middle[-1], colour)]
        ends.append((middle[-1][1], name, colour))
    place = -np.inf
    for height, name, colour in sorted(ends):
        place = max(height, place + 14)
        shapes.append(_text(x.end + 10, place, _short(name), "start", colour))
    return _svg(shapes, max(bottom + _AXIS, place + _ROW), f"{title} over time")
