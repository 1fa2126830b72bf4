"""Find numbers such as -9 or 999 that stand for "missing" rather than for a measurement."""

import re

import numpy as np

from .._common import Array

# 7 to 9, 77, 888, 96 to 99, 9998, 99.9 and so on; below zero also -1 to -6.
_CODE = re.compile(r"-?(9+[5-9]|9|6{2,}|7+|8+|9+\.9+)|-[1-6]")
_NINES = re.compile(r"-9+|9{2,}|-?9{2,}\.9+")
_LARGEST_INTEGERS = (2**15 - 1, 2**15, 2**31 - 1, 2**31, 2**63)
_SYSTEM_MISSING_ABOVE = 1e36

_MOST_ROWS = 50_000
_TAIL = 20
_IMPLAUSIBLE_GAP = 12
_NEIGHBOURS = 10
_SPIKE = 10


def find_missing_codes(values: Array) -> list[float]:
    """The values that both look like a code and stand apart from the rest of the column."""
    values = values[~np.isnan(values)]
    if len(values) > _MOST_ROWS:
        values = np.append(values[:: -(-len(values) // _MOST_ROWS)], [values.min(), values.max()])
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 3:
        return []
    found = [
        *_beyond_a_gap(distinct[::-1], counts[::-1]),
        *_beyond_a_gap(distinct, counts),
        *_lone_negative(distinct, counts),
        *_spikes(distinct, counts),
    ]
    return sorted({float(code) for code in found})


def _looks_like_code(value: float) -> bool:
    if abs(value) in _LARGEST_INTEGERS or abs(value) > _SYSTEM_MISSING_ABOVE:
        return True
    return _CODE.fullmatch(_written(value)) is not None


def _written(value: float) -> str:
    """Without the noise that single precision adds to 99.9."""
    return f"{value:.0f}" if value == round(value) else f"{value:.7g}"


def _beyond_a_gap(distinct: Array, counts: Array) -> Array:
    """Codes at the start of ``distinct``, which runs from one end of the column inwards.

    In an exponential tail of scale s, c units lie beyond an empty gap g with probability exp(-c g / s). Top-coding
    piles units up but leaves no gap, and a long tail has a large s.
    """
    n_codes = 0
    for first in range(1, len(distinct) - 1):
        if not _looks_like_code(distinct[first - 1]):
            break
        inner = distinct[first : first + _TAIL]
        if abs(inner[0]) > _SYSTEM_MISSING_ABOVE:
            continue
        tail = np.repeat(inner, np.minimum(counts[first : first + _TAIL], _TAIL))[:_TAIL]
        step = np.median(np.abs(np.diff(inner)))
        scale = max(np.abs(tail - tail[-1]).mean(), step / 2)
        if abs(distinct[first - 1] - inner[0]) - step > _IMPLAUSIBLE_GAP * scale / counts[:first].sum():
            n_codes = first
    return distinct[:n_codes]


def _lone_negative(distinct: Array, counts: Array) -> Array:
    """A repeated -1 in a count or a cost leaves no gap. A scale from -1 to 1 is not taken for that."""
    is_alone = distinct[0] < 0 <= distinct[1] and counts[0] >= 5 and distinct[-1] / 5 >= -distinct[0]
    return distinct[: int(is_alone and _looks_like_code(distinct[0]))]


def _spikes(distinct: Array, counts: Array) -> list[float]:
    """Nines inside the range that are far commoner than their neighbours. The top may be top-coded."""
    if len(distinct) <= 2 * _NEIGHBOURS:
        return []
    found = []
    for j in np.flatnonzero(counts[:-1] >= _SPIKE):
        if _NINES.fullmatch(_written(distinct[j])):
            neighbours = np.r_[counts[max(j - _NEIGHBOURS, 0) : j], counts[j + 1 : j + 1 + _NEIGHBOURS]]
            if counts[j] >= _SPIKE * np.sort(neighbours)[-2]:
                found.append(distinct[j])
    return found
