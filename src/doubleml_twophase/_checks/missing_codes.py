"""Find numbers such as -9 or 999 that stand for "missing" rather than for a measurement."""

import re

import numpy as np

from .._common import Array, some_rows

# 7 to 9, 77, 888, 96 to 99, 9998, 99.9 and so on; below zero also -1 to -6.
_CODE = re.compile(r"-?(9+[5-9]|9|6{2,}|7+|8+|9+\.9+)|-[1-6]")
_NINES = re.compile(r"-9+|9{2,}|-?9{2,}\.9+")
_LARGEST_INTEGERS = (2**15 - 1, 2**15, 2**31 - 1, 2**31, 2**63)
_SYSTEM_MISSING_ABOVE = 1e36

_MOST_ROWS = 50_000
_TAIL = 20
_IMPLAUSIBLE_GAP, _IMPLAUSIBLE_LOG_GAP = 12, 8
_REPEATED = 5
# How many times further the values must reach above zero than the codes do below it.
_REACH_BESIDE_ONE_CODE, _REACH_BESIDE_SEVERAL = 5, 50
_NEIGHBOURS = 10
_SPIKE, _SPIKE_IF_UNROUNDED = 10, 3


def find_missing_codes(values: Array) -> list[float]:
    """The values that both look like a code and stand apart from the rest of the column."""
    if ((values == 0) | (values == 1)).all():
        return []
    values = values[~np.isnan(values)]
    if len(values) > _MOST_ROWS:
        values = np.append(values[some_rows(len(values), _MOST_ROWS)], [values.min(), values.max()])
    distinct, counts = np.unique(values, return_counts=True)
    low, high = distinct.searchsorted(-_SYSTEM_MISSING_ABOVE), distinct.searchsorted(_SYSTEM_MISSING_ABOVE, "right")
    found, distinct, counts = [*distinct[:low], *distinct[high:]], distinct[low:high], counts[low:high]
    if len(distinct) < 3:
        return [float(code) for code in found]
    found += [
        *_beyond_a_gap(distinct[::-1], counts[::-1]),
        *_beyond_a_gap(distinct, counts),
        *_negatives(distinct, counts),
        *_spikes(distinct, counts),
        *_far_out(distinct, counts),
    ]
    return sorted({float(code) for code in found})


def _looks_like_code(value: float) -> bool:
    return abs(value) in _LARGEST_INTEGERS or _CODE.fullmatch(_written(value)) is not None


def _written(value: float) -> str:
    """Without the noise that single precision adds to 99.9."""
    return f"{value:.0f}" if value == round(value) else f"{value:.7g}"


def _beyond_a_gap(distinct: Array, counts: Array) -> Array:
    """Codes at the start of ``distinct``, which runs from one end of the column inwards.

    In an exponential tail, the gap after the i-th most extreme unit, times i, is exponential with the same mean for
    every i (Renyi). A code makes its gap far wider than the next ones imply. Top-coding piles units up but does not.
    """
    n_codes = 0
    for first in range(1, len(distinct) - 1):
        code, beyond, inner = distinct[first - 1], counts[:first].sum(), distinct[first : first + _TAIL]
        if not _looks_like_code(code):
            break
        tail = np.repeat(inner, np.minimum(counts[first : first + _TAIL], _TAIL))[:_TAIL]
        step = np.median(np.abs(np.diff(inner)))
        is_apart = beyond * (abs(code - tail[0]) - step) > _IMPLAUSIBLE_GAP * max(_tail_scale(tail, beyond), step / 2)
        if is_apart and code > tail[0] and tail[-1] >= 0:
            # Costs and counts have tails that are exponential only on the log scale.
            logs = np.log1p(tail)
            is_apart = beyond * (np.log1p(code) - logs[0]) > _IMPLAUSIBLE_LOG_GAP * _tail_scale(logs, beyond)
        if is_apart:
            n_codes = first
    return distinct[:n_codes]


def _tail_scale(tail: Array, beyond: int) -> float:
    return float(np.mean(np.abs(np.diff(tail)) * (beyond + np.arange(1, len(tail)))))


def _far_out(distinct: Array, counts: Array) -> Array:
    """A code at the top that one stray value below it hides from the test of the gap.

    It is either ten times the next value, or repeated where a bell-shaped column has run out, as 99 is among ages.
    """
    code, below = distinct[-1], distinct[-2]
    if len(distinct) <= 2 * _NEIGHBOURS or not _looks_like_code(code):
        return distinct[:0]
    ranks = np.cumsum(counts[:-1])
    low, median, high = distinct[np.searchsorted(ranks, np.array([0.1, 0.5, 0.9]) * ranks[-1])]
    sd = (high - median) / 1.28
    is_bell_shaped = 0 < high - median < 1.4 * (median - low)
    has_run_out = is_bell_shaped and counts[-1] >= 3 and code > max(median + 4 * sd, below + sd / 4)
    return distinct[-1:] if has_run_out or code > 10 * below > 0 else distinct[:0]


def _negatives(distinct: Array, counts: Array) -> Array:
    """Small negative codes leave no gap in a count or a cost. A scale from -3 to 3 must not be taken for that."""
    negative = distinct[distinct < 0]
    if not 0 < len(negative) < len(distinct) - 1 or not all(_looks_like_code(value) for value in negative):
        return negative[:0]
    if all(_NINES.fullmatch(_written(value)) for value in negative):
        return negative
    reach = _REACH_BESIDE_ONE_CODE if len(negative) == 1 else _REACH_BESIDE_SEVERAL
    is_repeated = counts[: len(negative)].sum() >= _REPEATED
    return negative if is_repeated and distinct[-1] / reach >= -negative[0] else negative[:0]


def _spikes(distinct: Array, counts: Array) -> list[float]:
    """Nines inside the range that are far commoner than their neighbours. The top may be top-coded."""
    if len(distinct) <= 2 * _NEIGHBOURS or counts.max() < _SPIKE_IF_UNROUNDED:
        return []
    # Among unrounded numbers, a few ties are already no chance.
    is_unrounded = len(distinct) > 0.9 * counts.sum() and np.mean(distinct == distinct.round(1)) < 0.5
    factor, found = _SPIKE_IF_UNROUNDED if is_unrounded else _SPIKE, []
    for j in np.flatnonzero((counts[:-1] >= factor) & ((distinct[:-1] <= -9) | (distinct[:-1] >= 99))):
        if _NINES.fullmatch(_written(distinct[j])):
            neighbours = np.r_[counts[max(j - _NEIGHBOURS, 0) : j], counts[j + 1 : j + 1 + _NEIGHBOURS]]
            if counts[j] >= factor * np.sort(neighbours)[-2]:
                found.append(distinct[j])
    return found
