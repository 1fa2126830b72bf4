"""The report's figures, as inline SVG. They take any number of rows, and escape the text they are given.

Lengths and places are in the SVG's units, with x from the left edge and y down from the top. A shape is an SVG element.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from html import escape
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common import Array

Point = tuple[float, float]

# Okabe and Ito's, which stay apart for colour-blind readers.
_BLUE = "#0072b2"
_VERMILION = "#d55e00"
_COLOURS = (_BLUE, _VERMILION, "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000")
_INK = "#1d2430"
_GREY = "#6b7585"
_LIGHT_GREY = "#c3cad4"
_FAINT = "#e6e9ee"
_WHITE = "#fff"

_WIDTH = 720
_MARGIN = 24
_ROW_HEIGHT = 20
_HEADER_HEIGHT = _ROW_HEIGHT + 8  # Above a plot, for its legend or its title.
_AXIS_HEIGHT = 44  # Below a plot, for the labels of the ticks and the title of the axis.
_STRIP_HEIGHT = 80  # Of each histogram.
_TALLEST_BAR = _STRIP_HEIGHT - 10  # Leaves a gap below the histogram above.
_CURVES_HEIGHT = 260
_LINE_SPACING = 14  # The least distance between the labels of two curves, so that they do not overlap.
_LETTER_WIDTH = 6.5  # A guess at the mean, since only the browser knows the font.
_LONGEST_LABEL = 46  # In characters. A longer label is cut, so that it leaves room for the plot.

_PADDING = 0.05  # An axis reaches this share of the values' range beyond them, so that no mark lies on its end.
_N_TICKS = 6  # An axis has about so many.
_ROUND_STEPS = np.array([1, 2, 5, 10])  # The distance between ticks is a power of ten times one of these.
_ROUNDING = 1e-9  # A tick is kept if it misses the end of its axis by less than this share of a step.
_SMALLEST_PEAK = 1e-9  # Stands for the largest share of a histogram whose bars are all withheld.


@dataclass(frozen=True)
class _Scale:
    """The linear map from values between ``low`` and ``high`` to places between ``start`` and ``end``."""

    low: float
    high: float
    start: float
    end: float

    @classmethod
    def around(cls, values: Array, start: float, end: float) -> "_Scale":
        """A scale with room for zero and for every finite value."""
        finite = np.append(values[np.isfinite(values)], 0)
        span = np.ptp(finite)
        padding = _PADDING * span if span > 0 else _PADDING
        return cls(finite.min() - padding, finite.max() + padding, start, end)

    def __call__(self, value: float) -> float:
        """The value's place. One beyond the scale is put at its end."""
        share = (np.clip(value, self.low, self.high) - self.low) / (self.high - self.low)
        return round(float(self.start + share * (self.end - self.start)), 1)

    def ticks(self) -> Array:
        """The multiples of a round step that lie on the scale. The step is the nearest, by ratio, to an even split."""
        even_step = (self.high - self.low) / _N_TICKS
        round_steps = 10 ** np.floor(np.log10(even_step)) * _ROUND_STEPS
        step = round_steps[np.abs(np.log(round_steps / even_step)).argmin()]
        first = np.ceil(self.low / step - _ROUNDING)
        last = np.floor(self.high / step + _ROUNDING)
        return np.asarray(step * np.arange(first, last + 1))


def _svg(shapes: Iterable[str], height: float, description: str) -> str:
    head = f'viewBox="0 0 {_WIDTH} {height:.0f}" role="img" aria-label="{escape(description)}"'
    return f"<svg {head}>{''.join(shapes)}</svg>"


def _text(x: float, y: float, text: str, anchor: str = "middle", colour: str = _INK) -> str:
    """Text whose letters are centred on the height ``y``."""
    baseline = y + 4
    return f'<text x="{x:.1f}" y="{baseline:.1f}" text-anchor="{anchor}" fill="{colour}">{escape(text)}</text>'


def _short(label: object) -> str:
    """A label that fits. A long one is cut in the middle, since a level or an arm comes at its end."""
    text = str(label)
    if len(text) <= _LONGEST_LABEL:
        return text
    half = _LONGEST_LABEL // 2
    return f"{text[: half - 1]}…{text[-half:]}"


def _room_for(labels: Iterable[object]) -> float:
    """The width of the longest label, with a margin."""
    return _LETTER_WIDTH * max(len(_short(label)) for label in labels) + _MARGIN


def _points(points: Iterable[Point]) -> str:
    return " ".join(f"{x:.1f},{y:.1f}" for x, y in points)


def _line(points: Iterable[Point], colour: str, width: float = 1, dashed: bool = False) -> str:
    dashes = ' stroke-dasharray="4 3"' if dashed else ""
    return f'<polyline points="{_points(points)}" fill="none" stroke="{colour}" stroke-width="{width}"{dashes}/>'


def _vertical_line(x: float, top: float, bottom: float, colour: str, dashed: bool = False) -> str:
    return _line([(x, top), (x, bottom)], colour, dashed=dashed)


def _horizontal_line(left: float, right: float, y: float, colour: str, width: float = 1) -> str:
    return _line([(left, y), (right, y)], colour, width)


def _dot(x: float, y: float, colour: str, hollow: bool = False) -> str:
    fill = _WHITE if hollow else colour
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3.5" stroke="{colour}" fill="{fill}"/>'


def _horizontal_axis(x: _Scale, top: float, bottom: float, title: str) -> list[str]:
    """A grid line and a label at each tick, the axis itself, and its title."""
    ticks = x.ticks()
    shapes = [_vertical_line(x(tick), top, bottom, _FAINT) for tick in ticks]
    shapes += [_text(x(tick), bottom + 12, f"{tick:zg}") for tick in ticks]
    shapes.append(_horizontal_line(x.start, x.end, bottom, _GREY))
    shapes.append(_text((x.start + x.end) / 2, bottom + 32, title))
    return shapes


def _vertical_axis(y: _Scale, left: float, right: float) -> list[str]:
    """A grid line and a label at each tick. The line at zero is darker."""
    shapes = []
    for tick in y.ticks():
        colour = _GREY if tick == 0 else _FAINT
        shapes.append(_horizontal_line(left, right, y(tick), colour))
        shapes.append(_text(left - 6, y(tick), f"{tick:zg}", "end"))
    return shapes


class _Rows(NamedTuple):
    """The layout of a figure with a row for each label. ``heights`` (n_labels,) are the middles of the rows."""

    labels: pd.Index
    x: _Scale
    heights: Array
    top: float
    bottom: float


def _lay_out_rows(labels: pd.Index, values: Array, top: float) -> _Rows:
    """Rows from ``top`` down, whose scale has room for all the ``values``."""
    x = _Scale.around(values.ravel(), _room_for(labels), _WIDTH - _MARGIN)
    heights = top + _ROW_HEIGHT * (np.arange(len(labels)) + 0.5)
    bottom = top + _ROW_HEIGHT * len(labels)
    return _Rows(labels, x, heights, top, bottom)


def _frame(rows: _Rows, title: str) -> list[str]:
    """The axis under the rows, a line at zero, and the rows' labels."""
    shapes = _horizontal_axis(rows.x, rows.top, rows.bottom, title)
    shapes.append(_vertical_line(rows.x(0), rows.top, rows.bottom, _GREY))
    for label, y in zip(rows.labels, rows.heights, strict=True):
        shapes.append(_text(rows.x.start - 8, y, _short(label), "end"))
    return shapes


def intervals(table: pd.DataFrame, title: str) -> str:
    """A forest plot of the table's estimates. An unbounded interval runs to the edge."""
    values = table[["estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=float)
    rows = _lay_out_rows(table.index, values, top=4)
    x = rows.x
    shapes = _frame(rows, title)
    for y, (estimate, lower, upper) in zip(rows.heights, values, strict=True):
        shapes.append(_horizontal_line(x(lower), x(upper), y, _BLUE, width=2))
        shapes.append(_dot(x(estimate), y, _BLUE))
    return _svg(shapes, rows.bottom + _AXIS_HEIGHT, "The effects with their 95% intervals")


def balance(table: pd.DataFrame, limit: float, legend: tuple[str, str], title: str) -> str:
    """A Love plot. The table's two columns are the values before and after weighting, and ``legend`` names them.

    Dashes mark ``limit``, and its negative too if any value is negative.
    """
    values = table.to_numpy(dtype=float)
    limits = [limit, -limit] if (values < 0).any() else [limit]
    rows = _lay_out_rows(table.index, np.append(values, limits), top=_HEADER_HEIGHT)
    x = rows.x
    shapes = _frame(rows, title)
    shapes += [_vertical_line(x(value), rows.top, rows.bottom, _GREY, dashed=True) for value in limits]
    for y, (before, after) in zip(rows.heights, values, strict=True):
        colour = _VERMILION if abs(after) > limit else _BLUE
        shapes.append(_horizontal_line(x(before), x(after), y, _LIGHT_GREY))
        shapes.append(_dot(x(before), y, _GREY, hollow=True))
        shapes.append(_dot(x(after), y, colour))
    shapes += _balance_legend(legend, limit, x.start)
    return _svg(shapes, rows.bottom + _AXIS_HEIGHT, "The balance of the covariates")


def _balance_legend(legend: tuple[str, str], limit: float, left: float) -> list[str]:
    """The three kinds of dot with their names, in a line that starts at ``left``."""
    before, after = legend
    shapes = []
    for name, colour in [(before, _GREY), (after, _BLUE), (f"Still beyond {limit:g}", _VERMILION)]:
        shapes.append(_dot(left + 4, 10, colour, hollow=colour == _GREY))
        shapes.append(_text(left + 12, 10, name, "start"))
        left += _room_for([name])
    return shapes


def histograms(shares: Mapping[str, Array], low: float, high: float, title: str) -> str:
    """A histogram for each name, from its shares in equal bins from ``low`` to ``high``. All are on one scale."""
    x = _Scale(low, high, _room_for(shares), _WIDTH - _MARGIN)
    bottom = _STRIP_HEIGHT * len(shares)
    peaks = [bin_shares.max() for bin_shares in shares.values()]
    peak = max(_SMALLEST_PEAK, *peaks)
    shapes = _horizontal_axis(x, 0, bottom, title)
    base = 0
    for name, colour in zip(shares, cycle(_COLOURS)):
        base += _STRIP_HEIGHT
        shapes += _bars(shares[name] / peak * _TALLEST_BAR, x, base, colour)
        shapes.append(_horizontal_line(x.start, x.end, base, _GREY))
        shapes.append(_text(x.start - 8, base - 12, _short(name), "end"))
    return _svg(shapes, bottom + _AXIS_HEIGHT, f"Histograms: {title}")


def _bars(heights: Array, x: _Scale, base: float, colour: str) -> list[str]:
    """Bars of these ``heights`` (n_bins,), which stand on ``base`` and fill the scale. Empty bins get none."""
    bin_width = (x.end - x.start) / len(heights)
    bars = []
    for j in np.flatnonzero(heights):
        place = f'x="{x.start + j * bin_width:.1f}" y="{base - heights[j]:.1f}"'
        size = f'width="{bin_width - 1:.1f}" height="{heights[j]:.1f}"'
        bars.append(f'<rect {place} {size} fill="{colour}"/>')
    return bars


class _CurveEnd(NamedTuple):
    """Where a curve's label belongs. These sort from the top down."""

    height: float
    name: str
    colour: str


def curves(tables: Mapping[str, pd.DataFrame], time_title: str, title: str) -> str:
    """A labelled curve for each table, which has an estimate and its interval by time."""
    top = _HEADER_HEIGHT
    bottom = top + max(_CURVES_HEIGHT, _ROW_HEIGHT * len(tables))
    last_time = max(table.index.max() for table in tables.values())
    x = _Scale(0, last_time, 2 * _MARGIN, _WIDTH - _room_for(tables))
    y = _risk_scale(tables.values(), bottom, top)
    shapes = _horizontal_axis(x, top, bottom, time_title)
    shapes.append(_text(4, 10, title, "start"))
    shapes += _vertical_axis(y, x.start, x.end)
    ends = []
    for (name, table), colour in zip(tables.items(), cycle(_COLOURS)):
        shapes += _curve(table, x, y, colour)
        ends.append(_CurveEnd(y(table["estimate"].iloc[-1]), name, colour))
    labels, lowest_label = _curve_labels(ends, x.end + 10)
    height = max(bottom + _AXIS_HEIGHT, lowest_label + _ROW_HEIGHT)
    return _svg(shapes + labels, height, f"{title} over time")


def _risk_scale(tables: Iterable[pd.DataFrame], bottom: float, top: float) -> _Scale:
    """A vertical scale with room for every interval. It starts at zero, unless an interval reaches below that."""
    limits = np.concatenate([table[["ci_lower", "ci_upper"]].to_numpy().ravel() for table in tables])
    scale = _Scale.around(limits, bottom, top)
    if limits.min() < 0:
        return scale
    return _Scale(0, scale.high, bottom, top)


def _curve(table: pd.DataFrame, x: _Scale, y: _Scale, colour: str) -> list[str]:
    """The band, dashes from the origin to the first estimate, the curve, and the last estimate with its interval."""
    estimates = _path(table["estimate"], x, y)
    lower = _path(table["ci_lower"], x, y)
    upper = _path(table["ci_upper"], x, y)
    origin = (x(0), y(0))
    last_x, last_y = estimates[-1]
    return [
        f'<polygon points="{_points(lower + upper[::-1])}" fill="{colour}" opacity="0.18"/>',
        _line([origin, estimates[0]], colour, dashed=True),
        _line(estimates, colour, width=2),
        _line([lower[-1], upper[-1]], colour),
        _dot(last_x, last_y, colour),
    ]


def _path(values: pd.Series, x: _Scale, y: _Scale) -> list[Point]:
    """The places of values that are indexed by time."""
    return [(x(time), y(value)) for time, value in values.items()]


def _curve_labels(ends: list[_CurveEnd], left: float) -> tuple[list[str], float]:
    """A label beside each curve's end, moved down if it would overlap the one above; and the height of the lowest."""
    labels = []
    height = -np.inf
    for end in sorted(ends):
        height = max(end.height, height + _LINE_SPACING)
        labels.append(_text(left, height, _short(end.name), "start", end.colour))
    return labels, height
